"""Estimates and intervals, against published values, closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.integrate import odeint

import episweep as es
from episweep.errors import noting
from episweep.fitting.likelihoods import LIKELIHOODS

SCHOOL = es.Model(
    "new = beta*S*I/763\nS' = -new\nI' = new - gamma*I", {"beta": 1, "gamma": 0.5}, {"S": 762, "I": 1}, ["I"]
)
IN_BED = pd.DataFrame(
    {"day": range(1, 15), "bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
)
RATES = {"beta": es.uniform(0.1, 5), "gamma": es.uniform(0.05, 2)}
CONSTANT = es.Model("X' = 0\nlevel = a*X", {"a": 1}, {"X": 1})


def fitted(*arguments, **options):
    """The table of estimates, and the warnings."""
    with noting() as warnings:
        fit = es.fit(*arguments, **options)
    return fit["estimate"].to_dataset().to_dataframe(), " ".join(warnings), fit


def test_the_boarding_school_by_least_squares():
    table, warnings, fit = fitted(SCHOOL, IN_BED, {"bed": "I"}, RATES)
    np.testing.assert_allclose(table["value"], [1.669226, 0.443450, 1.669226 / 0.443450], rtol=2e-6)
    residuals = fit["fitted"]["bed"] - fit["observed_data"]["bed"]
    assert fit.attrs["aic"] == pytest.approx(
        6 - 2 * stats.norm(0, np.sqrt(np.mean(residuals**2))).logpdf(residuals).sum()
    )
    assert not warnings


def test_the_boarding_school_as_poisson_counts():
    with pytest.warns(es.RunWarning, match="times as wide as poisson allows.*negative_binomial"):
        found = es.fit(SCHOOL, IN_BED, {"bed": "poisson(I)"}, RATES)["estimate"]
    np.testing.assert_allclose(found["value"][:2], [1.689435, 0.476116], atol=1e-6)
    np.testing.assert_allclose([found["lower"][0], found["upper"][0]], [1.65975, 1.71965], atol=1e-5)
    assert [found.log_likelihood, found.aic] == pytest.approx([-76.28908, 156.57816], abs=1e-5)

    def drop(r0):
        def cost(gamma):
            rates = lambda y, _: [-r0 * gamma * y[0] * y[1] / 763, gamma * y[1] * (r0 * y[0] / 763 - 1)]  # noqa: E731
            return -stats.poisson.logpmf(
                IN_BED["bed"], odeint(rates, [762, 1], range(15), rtol=1e-10)[1:, 1]
            ).sum()

        return optimize.minimize_scalar(cost, (0.4, 0.5)).fun - 76.28908

    assert [drop(float(found[end][2])) for end in ("lower", "upper")] == pytest.approx(
        [1.92073] * 2, abs=2e-3
    )


def test_the_boarding_school_as_negative_binomial_counts():
    table, warnings, fit = fitted(
        SCHOOL, IN_BED, {"bed": "negative_binomial(I, size=k)"}, RATES | {"k": es.loguniform(1, 1000)}
    )
    np.testing.assert_allclose(table["value"][:3], [1.726641, 0.541046, 11.974], rtol=1e-5)
    assert (fit.attrs["log_likelihood"], warnings) == (pytest.approx(-60.83501, abs=1e-5), "")


def test_densities_and_scores_against_scipy():
    y, mean, other = np.array([0.0, 3, 40]), np.array([0.2, 5, 31]), np.array([0.5, 7, 1e7])
    cases = {
        "poisson": (y, (mean,), lambda m: stats.poisson.logpmf(y, m)),
        "negative_binomial": (y, (mean, other), lambda m, k: stats.nbinom.logpmf(y, k, k / (k + m))),
        "binomial": (y, (y + 2, mean / 40), lambda n, p: stats.binom.logpmf(y, n, p)),
        "normal": (y, (mean, other), lambda m, sd: stats.norm.logpdf(y, m, sd)),
        "lognormal": (y + 1, (mean, other), lambda m, sd: stats.lognorm.logpdf(y + 1, sd, scale=m)),
    }
    for name, (values, arguments, density) in cases.items():
        own = LIKELIHOODS[name]
        np.testing.assert_allclose(own.log_density(values, *arguments), density(*arguments), rtol=1e-7)
        for k, (score, _) in enumerate(own.scores(values, *arguments)):
            moved = 1 - k if name == "binomial" else k
            ends = [[x * (1 + h * (i == moved)) for i, x in enumerate(arguments)] for h in (1e-4, -1e-4)]
            rise = np.subtract(*(own.log_density(values, *end) for end in ends))
            np.testing.assert_allclose(
                score, rise / np.subtract(*(own.coordinates(*end)[k] for end in ends)), rtol=1e-4, atol=1e-3
            )


def test_about_95_percent_of_intervals_hold_the_truth():
    random, times = np.random.default_rng(1), np.arange(15)
    means = (
        0.5 * es.simulate(SCHOOL.with_values(beta=1.6), times, ["new_per_interval"])["new_per_interval"][1:]
    )
    truth, hits, covered = np.array([1.6, 0.5, 0.5, 3.2]), [], []
    for _ in range(100):
        data = {"day": times[1:], "cases": random.poisson(means), "bed": np.nan}
        data["bed"] = random.poisson(es.simulate(SCHOOL.with_values(beta=1.6), times, ["I"])["I"][1:])
        observe = {"cases": "poisson(rho*new_per_interval)", "bed": "poisson(I)"}
        table, _, fit = fitted(SCHOOL, data, observe, RATES | {"rho": es.uniform(0, 1)}, starts=2)
        hits.append((table["lower"] < truth) & (truth < table["upper"]))
        covered.append((fit["fitted"]["cases_lower"] < means) & (means < fit["fitted"]["cases_upper"]))
    assert np.mean(hits, axis=0) == pytest.approx(0.95, abs=0.06)
    assert [np.mean(hits), np.mean(covered)] == pytest.approx([0.95, 0.95], abs=0.03)


def test_only_a_product_is_identifiable_but_r0_is_known():
    model = es.Model(
        "new = c*p*S*I/763\nS' = -new\nI' = new - gamma*I",
        {"c": 9, "p": 0.1, "gamma": 0.5, "idle": 1},
        SCHOOL.initial,
        ["I"],
    )
    ranges = {
        "c": es.uniform(1, 20),
        "p": es.uniform(0, 1),
        "gamma": RATES["gamma"],
        "idle": es.uniform(0, 2),
    }
    table, warnings, _ = fitted(model, IN_BED, {"bed": "I"}, ranges)
    assert "cannot tell c and p apart" in warnings and "nothing about idle" in warnings
    assert table.loc[["c", "p", "idle"], ["lower", "upper"]].isna().all(axis=None)
    np.testing.assert_allclose(
        table.loc[["gamma", "R0"]], fitted(SCHOOL, IN_BED, {"bed": "I"}, RATES)[0][1:], rtol=1e-4
    )


def test_a_best_value_on_a_bound_and_an_open_side():
    table, warnings, _ = fitted(
        SCHOOL, IN_BED, {"bed": "I"}, {"beta": es.uniform(0.1, 1.6), "gamma": es.uniform(0.41, 2)}
    )
    assert "beta is on its upper bound, 1.6" in warnings and "do not bound gamma from below" in warnings
    assert table.isna().to_numpy()[:2].tolist() == [[False, False, True], [False, True, False]]


def test_no_cases_give_an_upper_limit():
    table, warnings, _ = fitted(
        CONSTANT, {"t": [1, 2], "T": [0, 0]}, {"T": "poisson(level)"}, {"a": es.uniform(0, 5)}
    )
    assert "on its lower bound" in warnings and "nothing about" not in warnings
    np.testing.assert_allclose(table.loc["a"], [0, np.nan, 1.92073 / 2], rtol=1e-3)


def test_two_optima_are_both_in_the_interval():
    data = {"t": [1, 2, 3, 4], "y": [3.9, 4.1, 4, 4]}
    table, warnings, _ = fitted(CONSTANT, data, {"y": "normal(level^2, sd=0.2)"}, {"a": es.uniform(-5, 5)})
    assert "Other values fit about as well" in warnings
    np.testing.assert_allclose(
        table.loc["a", ["lower", "upper"]], np.sqrt(4.196) * np.array([-1, 1]), rtol=1e-4
    )


def test_few_starts_that_agree_are_reported():
    times = np.linspace(0.5, 30, 60)
    data = {"t": times, "y": np.sin(4.2 * times)}
    _, warnings, _ = fitted(
        CONSTANT, data, {"y": "normal(sin(level*t), sd=1)"}, {"a": es.uniform(0, 6)}, starts=4
    )
    assert "of 4 starts reached the best fit" in warnings


def test_data_without_noise_give_the_truth_back():
    exact = es.simulate(SCHOOL.with_values(beta=1.3, I_initial=3), np.arange(20), ["I"], rtol=1e-12)
    table, warnings, _ = fitted(SCHOOL, exact, {"I": "I"}, RATES | {"I_initial": es.loguniform(0.01, 100)})
    np.testing.assert_allclose(table, np.outer([1.3, 0.5, 3, 2.6 * 765 / 763], [1, 1, 1]), rtol=1e-4)
    assert not warnings


def test_delays_groups_series_and_events_together():
    model = es.Model(
        """
        new[a] = beta*season*(1 - effect*closed)*S[a]*sum(C[a,b]*I[b], b)/1e5
        S[a]' = -new[a]
        I[a]' = lag(new[a], tau) - I[a]/4
        closed' = 0
        """,
        {"beta": 0.4, "tau": 2, "effect": 0.6, "day": 30.5, "C": [[3, 1], [1, 2]]},
        {"S": 5e4, "I": 5, "closed": 0},
        groups={"age": {"index": ["a", "b"], "labels": ["0-19", "20+"]}},
        series={"season": {"time": [-9, 99], "value": [1.2, 0.8]}},
        events={"closure": {"at": "day", "set": {"closed": 1}}},
    )
    run = es.simulate(model, np.arange(0, 70, 3), ["new_per_interval", "I"], rtol=1e-9)
    data = xr.Dataset({"young": run["new_per_interval"][0].drop_vars("age"), "ill": run["I"].sum("age")})
    observe = {"young": "normal(new_per_interval[0-19], sd=5)", "ill": "normal(sum(I[a], a), sd=5)"}
    ranges = {
        "beta": es.uniform(0.1, 1),
        "tau": es.uniform(0, 5),
        "effect": es.uniform(0, 1),
        "day": es.uniform(15, 50),
    }
    table, warnings, _ = fitted(model, data, observe, ranges, starts=8, rtol=1e-7)
    np.testing.assert_allclose(table["value"], [0.4, 2, 0.6, 30.5], rtol=1e-3)
    assert ((table["lower"] < table["value"]) & (table["value"] < table["upper"])).all() and not warnings


def test_runs_that_fail_are_only_bad_points():
    model = es.Model("X' = r*X^2\nY' = 0", {"r": 0.01}, {"X": 1, "Y": "2 - X_initial"})
    data = {"t": [1, 2, 3, 4], "x": 1 / (1 / 1.5 - 0.1 * np.arange(1, 5))}
    ranges = {"r": es.uniform(0, 3), "X_initial": es.uniform(0, 9)}
    np.testing.assert_allclose(
        fitted(model, data, {"x": "lognormal(X, 0.05)"}, ranges)[0]["value"], [0.1, 1.5], rtol=1e-5
    )


def test_a_proportion_has_the_likelihood_ratio_interval():
    data = {"t": [1, 2, 5], "tested": [40, np.nan, 60], "positive": [3, np.nan, 9]}
    table, _, fit = fitted(CONSTANT, data, {"positive": "binomial(tested, level)"}, {"a": es.uniform(0, 1)})
    value, *limits = stats.binom.logpmf(12, 100, table.loc["a"])
    assert [table.loc["a", "value"], *(value - limits)] == pytest.approx([0.12, 1.92073, 1.92073], rel=1e-3)
    np.testing.assert_allclose(fit["fitted"]["positive"], [4.8, np.nan, 7.2], rtol=1e-6)


def test_counts_that_do_not_cover_their_intervals_are_recognised():
    times = np.arange(41) / 2
    new = es.simulate(SCHOOL, times, ["new_per_interval"])["new_per_interval"].values.round()
    data, observe = pd.DataFrame({"day": times, "y": new})[1:], {"y": "poisson(new_per_interval)"}
    assert "cumulative" in fitted(SCHOOL, data.assign(y=data["y"].cumsum()), observe, RATES, starts=4)[1]
    assert "seem to be missing" in fitted(SCHOOL, data.drop([20, 21, 26]), observe, RATES, starts=4)[1]
    data.loc[22, "y"] += new[20:22].sum()
    assert not fitted(SCHOOL, data.drop([20, 21]), observe, RATES, starts=4)[1]


@pytest.mark.parametrize(("expression", "warns"), [("763 - S", True), ("S", False), ("I", False)])
def test_cumulative_counts_are_recognised(expression, warns):
    run = es.simulate(SCHOOL, np.arange(7), ["S", "I"])
    data = {"day": range(7), "y": eval(expression, {name: run[name].values for name in "SI"}).round()}
    assert (
        "_per_interval" in fitted(SCHOOL, data, {"y": f"poisson({expression})"}, RATES, starts=4)[1]
    ) == warns
