"""Populations that grow or shrink are analysed in their fractions."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq

import episweep as es
from episweep.command import main
from textbook import typed

FATAL = typed(
    "N = S + I + R; S' = w*R - beta*S*I/N; I' = beta*S*I/N - (g + x)*I; R' = g*I - w*R; prevalence = I/N",
    f"beta=0.3, g=0.1, w={1 / 180}, x=1e-4",
    "S=1e6, I=10, R=0",
    "I",
)
GROWING = typed(
    "N = S + I + R; S' = b*N - beta*S*I/N - (d + v)*S; I' = beta*S*I/N - (d + g)*I; R' = g*I + v*S - d*R; "
    "prevalence = I/N",
    "b=0.03, d=0.03, beta=0.5, g=0.3, v=0.01",
    "S=990, I=10, R=0",
    "I",
)


def fatal_prevalence(beta=0.3, g=0.1, w=1 / 180, x=1e-4):
    """Each fraction also grows at x·i, because the population shrinks at that rate."""
    return brentq(lambda i: (g + x - x * i) / beta + i + g * i / (w - x * i) - 1, 0, 0.5, xtol=1e-16)


def test_deaths_from_the_disease_do_not_end_it():
    with pytest.warns(
        es.RunWarning, match=r"I_endemic: a count has no steady value.*fraction = I/\(S \+ I \+ R\)"
    ):
        result = es.simulate(FATAL, None, ["R0", "regime", "I_endemic", "prevalence_endemic"])
    assert (result["regime"], result["status"]) == (1, 0)
    assert result["prevalence_endemic"] == pytest.approx(0.03504983, abs=5e-9)
    assert np.isnan(result["I_endemic"])
    assert result["R0"] == pytest.approx(0.3 / 0.1001)
    assert result["R0"].attrs["basis"] == "fractions"


def test_the_equilibria_and_elasticities_of_the_fractions():
    found, level = es.equilibria(FATAL), fatal_prevalence()
    np.testing.assert_allclose(found["I"], [0, 1_000_010 * level])
    np.testing.assert_allclose(found["population_growth"], [0, -1e-4 * level])
    assert found["stable"].values.tolist() == [False, True]
    elasticities = es.elasticities(FATAL, ["prevalence_endemic"])["prevalence_endemic"]
    for name, value in FATAL.parameters.items():
        low, high = (fatal_prevalence(**{name: value * np.exp(step)}) for step in (-1e-5, 1e-5))
        assert elasticities.sel(parameter=name) == pytest.approx(np.log(high / low) / 2e-5, abs=1e-8)
    diagram = es.bifurcation(FATAL, "beta", (0.05, 0.3))
    np.testing.assert_allclose(diagram["special_value"], [0.1001])


def test_a_count_has_its_level_in_the_runs_that_keep_their_size():
    with pytest.warns(es.RunWarning, match="ask for fraction_endemic"):
        result = es.sweep(FATAL, es.grid(x=[0, 1e-4]), ["R0", "I_endemic"])
    np.testing.assert_allclose(result["I_endemic"], [1_000_010 * fatal_prevalence(x=0), np.nan])
    assert result["R0"].attrs["basis"] == "disease_free fractions"


@pytest.mark.parametrize("births", [0.03, 0.05, 0.02])
def test_r0_whether_or_not_births_equal_deaths(births):
    model = GROWING.with_values(b=births)
    b, d, beta, g, v = sp.symbols("b d beta g v")
    assert sp.simplify(model.r0() - beta * b / ((b + v) * (d + g))) == 0
    found = es.elasticities(model)["R0"].sel(parameter=["b", "d"])
    np.testing.assert_allclose(found, [0.01 / (births + 0.01), -0.03 / 0.33])
    assert es.threshold(model, "beta", (0, 2)) == pytest.approx((births + 0.01) * 0.33 / births)


def test_the_infected_fraction_must_outgrow_the_population():
    beta = np.array([0.3, 0.41, 0.5])  # R0 is 1 at 0.396, and the fraction persists from 0.42
    with pytest.warns(es.RunWarning, match="I_endemic"):
        result = es.sweep(
            GROWING.with_values(b=0.05), es.grid(beta=beta), ["regime", "prevalence_endemic", "I_endemic"]
        )
    assert result["regime"].values.tolist() == [0, 0, 1]
    np.testing.assert_allclose(result["prevalence_endemic"], [0, 0, 0.05 / 0.35 - 0.06 / 0.5])
    np.testing.assert_allclose(result["I_endemic"], [0, np.nan, np.nan])


def test_the_starter_study_and_show(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(GROWING.to_toml())
    assert main(["new", "m.toml"]) == 0
    (tmp_path / "study.toml").write_text(capsys.readouterr().out.replace("4096", "64"))
    assert main(["run", "study.toml", "--no-report"]) == 0
    assert "failed" not in capsys.readouterr().err
    (tmp_path / "m.toml").write_text(FATAL.to_toml())
    assert main(["show", "m.toml"]) == 0
    shown = capsys.readouterr().out
    for expected in ("disease-free fractions", "population growth", "prevalence*"):
        assert expected in shown


def test_the_phase_portrait_leads_to_the_equilibrium_of_the_fractions():
    ax = es.plot.phase_portrait(FATAL.with_values(x=0.05), "S", "I")
    path, stable = (
        next(line for line in ax.lines if line.get_label() == name)
        for name in ("from the model's start", "stable")
    )
    np.testing.assert_allclose(path.get_xydata()[-1], stable.get_xydata()[0], rtol=1e-2)
