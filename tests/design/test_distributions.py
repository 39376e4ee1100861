import math

import numpy as np
import pytest
from SALib.sample import fast_sampler, morris, shapley, sobol
from scipy import stats

import episweep as es

SHARES = (np.arange(200_000) + 0.5) / 200_000
SVLIT = es.load_model("svlit")


@pytest.mark.parametrize(
    ("distribution", "mean", "sd"),
    [
        (es.normal(mean=-3, sd=2), -3, 2),
        (es.lognormal(mean=3, sd=1), 3, 1),
        (
            es.lognormal(median=2, log_sd=0.5),
            2 * math.exp(0.125),
            2 * math.sqrt(math.exp(0.5) - math.exp(0.25)),
        ),
        (
            es.lognormal(log_mean=-1, log_sd=0.1),
            math.exp(-0.995),
            math.sqrt(math.exp(-1.98) - math.exp(-1.99)),
        ),
        (es.triangular(low=0, mode=0, high=3), 1, math.sqrt(0.5)),
        (es.gamma(mean=3, sd=1), 3, 1),
        (es.gamma(shape=4, mean=3), 3, 1.5),
        (es.gamma(shape=4, scale=3), 12, 6),
        (es.gamma(shape=4, rate=2), 2, 1),
        (es.beta(mean=0.7, sd=0.1), 0.7, 0.1),
        (es.beta(a=2, b=3), 0.4, 0.2),
        (es.truncated(es.normal(mean=0, sd=1), low=0), math.sqrt(2 / math.pi), math.sqrt(1 - 2 / math.pi)),
        (es.truncated(stats.expon(scale=2), low=5), 7, 2),
        (es.truncated(stats.Uniform(a=0, b=9), high=6), 3, math.sqrt(3)),
        (
            es.truncated(es.loguniform(1e-3, 10), 1, math.e),
            math.e - 1,
            math.sqrt((math.e - 1) * (3 - math.e) / 2),
        ),
        (es.within(SVLIT, "Lambda", percent=30)["Lambda"], 10, math.sqrt(3)),
    ],
)
def test_means_and_deviations(distribution, mean, sd):
    values = distribution.quantile(SHARES)
    assert [values.mean(), values.std()] == pytest.approx([mean, sd], rel=2e-4)


def test_within_leaves_out_what_is_zero_or_follows_a_formula():
    model = es.Model("X' = a + b + c + d", {"a": -2, "b": 0, "c": "2*a", "d": "1/4"}, {"X": 1})
    ranges = es.within(model, percent=50)
    assert {name: spread.support for name, spread in ranges.items()} == {"a": (-3, -1), "d": (0.125, 0.375)}


@pytest.mark.parametrize(
    ("make", "draw"),
    [
        (es.morris, morris.sample),
        (es.fast, fast_sampler.sample),
        (es.shapley, shapley.sample),
        (es.sobol, lambda *given, seed: sobol.sample(*given, seed=seed, calc_second_order=False)),
    ],
)
def test_samples_are_salibs(make, draw):
    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[-1, 3], [0, 1], [5, 6]]}
    options = {"groups": {"g": ["a", "c"]}} if make in (es.sobol, es.morris) else {}
    ranges = {name: es.uniform(*ends) for name, ends in zip("abc", problem["bounds"], strict=True)}
    design = make(ranges, 128, 0, **options)
    theirs = draw(problem | ({"groups": ["g", "b", "g"]} if options else {}), 128, seed=0)
    np.testing.assert_allclose(np.transpose(list(design.values(0, design.runs).values())), theirs, atol=1e-14)


ONE = {"a": es.uniform(0, 1), "b": es.uniform(0, 1), "c": es.uniform(0, 1)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: es.normal(0, 1), r"normal takes \(mean=, sd=\); its arguments must be named"),
        (lambda: es.lognormal(mean=1, log_sd=1), "does not define it"),
        (lambda: es.gamma(mean=-1, sd=1), "the mean of gamma must be above 0"),
        (lambda: es.beta(mean=0.5, sd=0.5), "no beta distribution"),
        (lambda: es.triangular(low=0, mode=2, high=1), "must lie from 0 to 1"),
        (lambda: es.truncated(es.uniform(0, 1), low=2), "next to nothing"),
        (lambda: es.lhs({"a": stats.norm}, 9), "with its arguments given"),
        (lambda: es.lhs({"a": stats.norm(0, -1)}, 9), "has no values"),
        (lambda: es.within(SVLIT.with_values(p=0), "p", percent=9), "p is 0"),
        (lambda: es.morris(ONE, 9, levels=5), "odd"),
        (lambda: es.fast(ONE, 64), "above 64"),
        (lambda: es.sobol(ONE, 8, groups={"g": ["a"], "h": ["a"]}), "in two groups"),
        (lambda: es.sobol(ONE, 8, groups={"a": ["b", "c"]}), "name of a parameter"),
        (lambda: es.sobol(ONE, 8, groups={"g": ["d"]}), "unknown varied parameter"),
        (
            lambda: es.sweep(SVLIT, es.lhs({"mu": es.normal(mean=9, sd=1)}, 9), ["R0"]),
            "of mu reaches -inf.*truncate",
        ),
        (
            lambda: es.sweep(SVLIT, es.lhs(es.within(SVLIT, percent=50), 9), ["R0"]),
            "of l reaches .* max of 1",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(es.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("distribution", "weights"),
    [
        (es.truncated(stats.poisson(1), high=5), {k: stats.poisson(1).pmf(k) for k in range(6)}),
        (es.truncated(stats.poisson(3), 1.5, 4), {k: stats.poisson(3).pmf(k) for k in (2, 3, 4)}),
        (es.truncated(es.truncated(stats.randint(0, 9), low=2), high=3), {2: 1, 3: 1}),
        (stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5])), {0.5: 0.2, 2: 0.3, 7: 0.5}),
        (es.truncated(stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.3, 0.5])), high=3), {0.5: 0.2, 2: 0.3}),
    ],
)
def test_a_discrete_distribution_keeps_its_values_at_both_bounds(distribution, weights):
    values, counts = np.unique(es.lhs({"k": distribution}, 4000).values(0, 4000)["k"], return_counts=True)
    assert values.tolist() == list(weights)
    np.testing.assert_allclose(
        counts / 4000, np.divide(list(weights.values()), sum(weights.values())), atol=1e-3
    )


def test_a_histogram_is_a_distribution():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)
    assert es.lhs({"k": histogram}, 1000).values(0, 1000)["k"].mean() == pytest.approx(1.25, abs=1e-3)
