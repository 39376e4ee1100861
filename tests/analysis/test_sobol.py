import math

import numpy as np
import pytest
import xarray as xr
from SALib.analyze import sobol as salib

import episweep as es

ISHIGAMI = es.Model(
    "X' = 0\ny = t*(sin(a) + 7*sin(b)^2 + k*c^4*sin(a))\nflat = sin(a)^2 + cos(a)^2\nroot = sqrt(3 + a)",
    {"a": 0, "b": 0, "c": 0, "k": 0.1},
    {"X": 0},
)
OUTPUTS = ["y", "y_final", "flat_final", "root_final"]


def sweep(n=64, grid=None, out=None, **options):
    design = es.sobol(dict.fromkeys("abc", es.uniform(-math.pi, math.pi)), n=n, **options)
    return es.sweep(ISHIGAMI, grid * design if grid else design, OUTPUTS, [0, 1], dt=1, out=out)


def test_ishigami_in_closed_form():
    indices = es.sensitivity(sweep(8192, second_order=True), ["y_final"])["y_final"]
    a, b, ac = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    variance = a + b + ac
    np.testing.assert_allclose(indices["S1"], np.array([a, b, 0]) / variance, atol=0.005)
    np.testing.assert_allclose(indices["ST"], np.array([a + ac, b, ac]) / variance, atol=0.005)
    assert indices["S2"].sel(parameter="a", other_parameter="c") == pytest.approx(ac / variance, abs=0.01)


def test_indices_and_intervals_are_salibs_also_from_a_file(tmp_path):
    sweep(seed=5, out=tmp_path / "r.nc").close()
    with xr.open_dataset(tmp_path / "r.nc") as result:
        ours = es.sensitivity(result, "y_final")["y_final"]
        problem = {"num_vars": 3, "names": list("abc")}
        theirs = salib.analyze(problem, result["y_final"].values, calc_second_order=False, seed=5)
    for key in ("S1", "S1_conf", "ST", "ST_conf"):
        np.testing.assert_array_equal(ours[key], theirs[key])


def test_seed_zero_repeats():
    xr.testing.assert_identical(*(es.sensitivity(sweep(seed=0), ["y"]) for _ in range(2)))


def test_constant_outputs_give_zeros_and_other_dimensions_are_kept():
    indices = es.sensitivity(sweep(grid=es.grid(k=[0, 0.1])), ["y", "flat_final"])
    total = indices["y"]["ST"]
    assert total.dims == ("k", "time", "parameter")
    assert total.sel(time=1, parameter="c").values.astype(bool).tolist() == [False, True]
    assert not total.sel(time=0).any()
    assert not indices["flat_final"]["ST"].any()
    assert "constant" in indices["flat_final"].attrs["note"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r, r"root_final has no finite value in \d+ of 320 runs, at a -3.\d+ to -3"),
        (lambda r: r.isel(run=slice(160)), "has 160 runs"),
        (lambda r: r.sortby("a"), "order"),
        (lambda r: r.sortby("a").assign_coords(run=r["run"].values), "order"),
        (lambda r: r["y"], "whole Dataset"),
        (lambda r: es.sweep(ISHIGAMI, es.grid(a=[1, 2]), OUTPUTS, [0, 1], dt=1), "sampled design"),
    ],
)
def test_what_salib_would_silently_get_wrong_is_refused(spoil, message):
    with pytest.raises(es.InputError, match=message):
        es.sensitivity(spoil(sweep()))
