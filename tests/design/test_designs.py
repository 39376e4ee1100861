import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from SALib.sample import fast_sampler
from SALib.sample import sobol as salib

import episweep as es


def rows(design, start=0, stop=None):
    return np.transpose(list(design.values(start, stop or design.runs).values()))


def test_a_grid_holds_every_combination():
    design = es.grid(a=[1, 2], b=range(3), c=np.array([0.5, 0.25]))
    assert rows(design).tolist() == [list(row) for row in itertools.product([1, 2], range(3), [0.5, 0.25])]
    np.testing.assert_array_equal(rows(design, 5, 9), rows(design)[5:9])


def test_a_table_is_a_copy_of_a_dict_or_a_dataframe():
    columns = {"a": np.array([1.0, 2.0]), "b": [3, 4]}
    designs = es.table(columns), es.table(pd.DataFrame(columns, index=[7, 5]))
    columns["a"][0] = 99
    assert [rows(design).tolist() for design in designs] == [[[1, 3], [2, 4]]] * 2


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("seed", [0, 7])
def test_sobol_samples_are_salibs(seed, second_order):
    distributions = {"a": es.uniform(-1, 3), "b": es.loguniform(0.01, 10), "c": es.uniform(0, 1)}
    problem = {
        "num_vars": 3,
        "names": list(distributions),
        "bounds": [[-1, 3], [0.01, 10], [0, 1]],
        "dists": ["unif", "logunif", "unif"],
    }
    expected = salib.sample(problem, 16, calc_second_order=second_order, seed=seed)
    np.testing.assert_allclose(rows(es.sobol(distributions, 16, seed, second_order)), expected, rtol=1e-13)


UNIT = dict.fromkeys("abcde", es.uniform(0, 1))
CUBE = {"num_vars": 5, "names": list(UNIT), "bounds": [[0, 1]] * 5}


@pytest.mark.parametrize(
    ("make", "direct", "n"),
    [
        (es.sobol, partial(salib.sample, calc_second_order=False), 2**14),
        (es.fast, fast_sampler.sample, 20_001),
    ],
)
def test_samples_drawn_in_batches_are_salibs(make, direct, n):
    np.testing.assert_allclose(rows(make(UNIT, n, seed=3)), direct(dict(CUBE), n, seed=3), atol=1e-12)


def test_batches_of_walks_do_not_repeat():
    starts = rows(es.shapley(UNIT, 20_000))[::6]
    assert len(np.unique(starts[:, 0])) == 20_000


@pytest.mark.parametrize("n", [2, 3, 10, 97, 70_001])
def test_a_latin_hypercube_has_one_run_in_each_stratum(n):
    design = es.lhs(UNIT, n, seed=n)
    np.testing.assert_array_equal(np.sort(rows(design), axis=0) * n // 1, np.c_[(np.arange(n),) * 5])
    np.testing.assert_array_equal(
        rows(es.grid(z=[0, 1]) * design, n - 1, n + 1)[:, 1:], rows(design)[[-1, 0]]
    )


@pytest.mark.parametrize("n", [12, 500])
def test_its_columns_are_as_independent_as_random_shuffles(n):
    pairs = np.triu_indices(5, 1)
    chance = [np.corrcoef(rows(es.lhs(UNIT, n, seed)).T)[pairs] for seed in range(200)]
    assert np.mean(np.square(chance)) * (n - 1) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: es.grid(), "varies nothing"),
        (lambda: es.grid(a=[]), "one or more numbers"),
        (lambda: es.grid(a=[[1, 2], [3, 4]]), "flat list"),
        (lambda: es.grid(a=[1, float("nan")]), "value 2 of a must be finite"),
        (lambda: es.grid(a=[1, "2"]), "value 2 of a must be a number"),
        (lambda: es.grid(a=[1, True]), "must be a number"),
        (lambda: es.grid(a=np.ma.array([1, 2], mask=[0, 1])), "value 2 of a must be finite"),
        (lambda: es.grid(a=[1]) * es.table({"a": [1]}), "varies 'a' twice"),
        (lambda: es.table({"a": [1]}) * es.table({"b": [1]}), "along 'run'"),
        (lambda: es.table({"a": [1, 2], "b": [1]}), "b has 1 values, but a has 2"),
        (lambda: es.table(pd.DataFrame([[1, 2]], columns=["a", "a"])), "two columns named 'a'"),
        (lambda: rows(es.table(pd.DataFrame({"a": pd.array([1, None], "Float64")}))), "row 2, column 'a'"),
        (lambda: es.uniform(2, 1), "must be the lower"),
        (lambda: es.loguniform(0, 1), "above 0"),
        (lambda: es.sobol({"a": (0, 1)}, n=8), "needs a distribution"),
        (lambda: es.sobol({"a": es.uniform(0, 1)}, n=8.5), "whole number"),
        (lambda: es.sobol({"a": es.uniform(0, 1)}, n=8, seed=-1), "seed"),
    ],
)
def test_bad_designs(make, message):
    with pytest.raises(es.InputError, match=message):
        make()
