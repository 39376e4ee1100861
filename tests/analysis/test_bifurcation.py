"""Thresholds and special points, against closed forms."""

import numpy as np
import pytest

import episweep as es
from reference import model_of
from textbook import TEXTBOOK, scipy_rates


def special(diagram):
    kinds = zip(diagram["special_kind"].values, diagram["special_direction"].values, strict=True)
    return [way or kind for kind, way in kinds], pytest.approx(
        diagram["special_value"].values.tolist(), rel=1e-8
    )


def test_thresholds():
    measles = es.load_model("seir_measles")
    assert (
        es.threshold(measles, "p", bounds=(0, 1))
        == es.threshold(measles, "p")
        == pytest.approx(0.86, rel=1e-13)
    )
    assert es.threshold(measles, "p", (0.86, 1)) == pytest.approx(0.86, rel=1e-13)
    assert es.threshold(es.load_model("sir"), "beta", (0, 1e6)) == pytest.approx(1e-4, rel=1e-13)
    start = es.threshold(es.load_model("sir").with_values(I_initial=1), "S_initial", (0, 1000))
    assert start == pytest.approx(1000 / 3 - 1)


@pytest.mark.parametrize(
    ("model", "parameter", "bounds", "message"),
    [
        (
            "seir_measles",
            "p",
            (0, 0.8),
            "does not cross 1 for p from 0 to 0.8: it stays between 1.429 and 7.143",
        ),
        ("seir_measles", "p", (0, 2), "above its max"),
        ("seir_measles", "p", (1, 0), "the lower first"),
        ("seir_measles", "beta", None, "give bounds"),
        ("seir_measles", "bta", (0, 1), "did you mean 'beta'"),
        ("sirs_power", "p", (0.5, 2), "jumps past 1 at p = 1"),
    ],
)
def test_no_threshold(model, parameter, bounds, message):
    with pytest.raises(es.InputError, match=message):
        es.threshold(es.load_model(model), parameter, bounds)


def test_two_thresholds_are_both_named():
    model = es.Model("I' = 5*v*I*(1 - I) - (4 + v^2)*I", {"v": 2}, {"I": 0.1}, ["I"])
    with pytest.raises(es.InputError, match="more than once, at v = 1, 4"):
        es.threshold(model, "v", (0, 9))
    diagram = es.bifurcation(model, "v", (0, 9))
    assert special(diagram) == (["forward", "forward"], [1, 4])


def test_tuberculosis_goes_forward_along_true_equilibria():
    model = es.load_model("svlit")
    diagram = es.bifurcation(model, "beta", bounds=(0.001, 0.1))
    assert special(diagram) == (["forward"], [0.02 * 15 / 76])
    assert diagram.attrs["direction"] == "forward"
    rates = scipy_rates(model)
    for point in diagram.drop_dims("special").to_dataframe().to_dict("records"):
        state, parameters = (
            [point.get(k, v) for k, v in t.items()] for t in (model.initial, model.parameters)
        )
        np.testing.assert_allclose(rates(state, parameters), 0, atol=1e-10)
        assert point["stable"] == (point["R0"] < 1 - 1e-12 or point["I"] > 0)
    endemic = diagram["beta"][diagram["branch"] == 1]
    assert (endemic.min(), endemic.max()) == (diagram["special_value"].item(), 0.1)


def test_a_leaky_vaccine_goes_backward_to_its_fold():
    # The fold is Kribs-Zaleta and Velasco-Hernández's: where the quadratic for I has a double root.
    f, g, w, s = 0.5, 1, 0.01, 0.1
    fold = (s * g - w - s * f + 2 * np.sqrt(g * s * (1 - s) * f)) / s
    diagram = es.bifurcation(TEXTBOOK["leaky_vaccine"], "b", (0, 20))
    assert special(diagram) == (["fold", "backward"], [fold, g * (f + w) / (w + s * f)])


def test_a_fold_that_never_meets_the_disease_free_state():
    diagram = es.bifurcation(es.load_model("sirs_power", "quadratic"), "beta", (0, 0.01))
    assert special(diagram) == (["fold"], [(4.8 + np.sqrt(4.8**2 + 4e4 * 0.0064)) / 2e4])
    assert diagram.attrs["direction"] == ""


def test_hopf_points():
    # Rosenzweig's paradox of enrichment: S* = 15, and stability is lost at K = 2 S* + 1/alpha1.
    assert special(es.bifurcation(model_of("oscillating"), "K", (1, 200))) == (["forward", "hopf"], [15, 40])
    kinds, values = special(es.bifurcation(TEXTBOOK["allee"], "m", (0.01, 2)))
    assert (kinds, values) == (["transcritical", "hopf", "forward"], [0.1, 0.55, 1])


def test_a_fold_at_the_kink_of_a_min():
    kinds, values = special(es.bifurcation(TEXTBOOK["capped_treatment"], "A", (10, 20)))
    assert (kinds, values) == (["forward", "fold"], [11, 13.2])


def test_an_isolated_loop():
    model = es.Model("I' = I*(1 - (I - 2)^2 - (a - 3)^2)", {"a": 3}, {"I": 1})
    diagram = es.bifurcation(model, "a", (0, 6))
    assert special(diagram) == (["fold", "fold"], [2, 4])
    assert diagram["branch"].max() == 1


@pytest.mark.parametrize("size", [1, 1e9])
def test_births_that_balance_deaths(size):
    model = TEXTBOOK["vertical"].with_values(S_initial=0.9 * size, I_initial=0.1 * size)
    assert special(es.bifurcation(model, "beta", (0.02 / size, 4 / size))) == (["forward"], [0.19 / size])


def test_a_continuum_has_no_branches():
    with pytest.raises(es.InputError, match="continuum"):
        es.bifurcation(es.load_model("sir"), "r", (0.1, 1))
