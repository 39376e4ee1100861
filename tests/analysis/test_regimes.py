"""Models whose long run is easy to get wrong: continua, several disease-free states, cycles and folds."""

import numpy as np
import pytest

import episweep as es
from textbook import ALARM, MALARIA, TEXTBOOK, typed

IMITATION = typed(  # Bauch (2005)
    "S' = mu*(1 - x) - beta*S*I - mu*S; I' = beta*S*I - (g + mu)*I; x' = k*x*(1 - x)*(w*I - 1)",
    "beta=1, g=0.1, mu=0.02, k=1, w=50",
    "S=0.1, I=1e-3, x=0.5",
    "I",
)


def test_a_line_of_endemic_states():
    model = typed("S' = -beta*S*I - mu*S; I' = beta*S*I", "beta=0.5, mu=0.01", "S=100, I=1", "I")
    result = es.simulate(model, None, ["regime", "I_endemic", "S_endemic"])
    assert (result["regime"], result["status"], result["S_endemic"]) == (1, 0, 0)
    assert np.isnan(result["I_endemic"])
    found = es.equilibria(model)
    assert found["isolated"][found["endemic"]].values.tolist() == [False]


def test_every_disease_free_state_is_listed():
    found = es.equilibria(IMITATION)[["S", "I", "x"]].to_dataarray().T
    expected = [[0, 0, 1], [1, 0, 0], [0.12, 0.02, 0.76], [0.12, 0.88 / 6, 0]]
    np.testing.assert_allclose(found, expected, atol=1e-14)


def test_past_a_hopf_point_the_level_is_that_within_the_cycle():
    model = IMITATION.with_values(mu=1 / 18250, w=5000)
    result = es.sweep(model, es.grid(k=np.geomspace(1e-5, 1e-2, 25)), ["regime", "I_endemic"])
    np.testing.assert_allclose(result["I_endemic"], 2e-4)
    assert set(result["regime"].values) == {1, 3}


def test_a_sweep_misses_no_stable_state_of_malaria():
    rng = np.random.default_rng(3)
    values = {
        name: value * np.exp(rng.uniform(-1.2, 1.2, 1500)) for name, value in MALARIA.parameters.items()
    }
    result = es.sweep(MALARIA, es.table(values), ["R0", "regime", "Ih_endemic"])
    assert (result["status"] == 0).all()
    assert (result["regime"][result["R0"] > 1] > 0).all()
    # A missed state would hide among the disease-free runs that are nearest to the threshold.
    for run in np.argsort(-result["R0"].where(result["R0"] < 1, 0).values)[:150:6]:
        found = es.equilibria(MALARIA.with_values(**{name: x[run] for name, x in values.items()}))
        assert result["Ih_endemic"][run] == pytest.approx(float(found["Ih"][found["stable"]].max()))


@pytest.mark.parametrize(
    "model",
    [
        TEXTBOOK["capped_treatment"].with_values(
            A=7.0767, d=0.15449, b=0.022848, g=0.30538, k=0.26982, cap=2.9709
        ),
        ALARM.with_values(beta=3.521e-7, m=2.6345e-6, c=0.047784, gamma=0.014028),
    ],
)
def test_a_stable_state_close_beside_a_saddle(model):
    assert es.equilibria(model)["stable"].sum() == 2
    assert es.simulate(model, None, ["regime"])["regime"] == 2


def test_a_backward_bifurcation_up_to_its_fold():
    """The endemic levels are the roots of a quadratic (Kribs-Zaleta and Velasco-Hernández 2000)."""
    model = typed(
        "S' = mu - beta*S*I - (mu + phi)*S + c*I + theta*V; I' = beta*(S + sigma*V)*I - (mu + c)*I; "
        "V' = phi*S - sigma*beta*V*I - (mu + theta)*V",
        "beta=3, mu=0.01, phi=0.5, c=1, theta=0.02, sigma=0.2",
        "S=0.9, I=0.1, V=0",
        "I",
    )
    beta = np.linspace(1, 5, 4001)
    a, b, c = 0.2 * beta, 0.2 * (1.01 - beta) + 0.13, 1.01 * 0.53 / beta - 0.13
    with np.errstate(invalid="ignore"):
        level = np.fmax((np.sqrt(b * b - 4 * a * c) - b) / (2 * a), 0)
    result = es.sweep(model, es.grid(beta=beta), ["regime", "I_endemic"])
    np.testing.assert_allclose(result["I_endemic"], level, rtol=1e-8)
    np.testing.assert_array_equal(result["regime"], np.where(c < 0, 1, 2 * (level > 0)))
    assert (result["regime"] == 2).sum() > 500


@pytest.mark.parametrize("name", ["leaky_vaccine", "superinfection", "dengue", "fox_rabies", "patches"])
def test_no_number_depends_on_the_other_runs_of_its_chunk(name):
    model, rng = TEXTBOOK[name], np.random.default_rng(5)
    design = es.table(
        {key: value * np.exp(rng.uniform(-1, 0.5, 600)) for key, value in model.parameters.items()}
    )
    outputs = ["R0", "regime", f"{model.infected[-1]}_endemic"]
    whole, cut = (es.sweep(model, design, outputs, chunk_size=size) for size in (600, 37))
    assert whole.identical(cut)
