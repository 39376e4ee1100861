"""The bundled models, at default settings, against independent solutions."""

import numpy as np
import pytest

import episweep as es
from reference import BUNDLED, CASES, DELAYED, STUDY, model_of


@pytest.mark.parametrize("name", BUNDLED | DELAYED)
def test_bundled_values_are_the_references(name):
    model, case = model_of(name), (BUNDLED | DELAYED)[name]
    assert (model.parameters, model.initial) == (case["parameters"], case["initial"])
    assert list(model.infected) == case["infected"]
    assert all(entry.doc and entry.unit and entry.min == 0 for entry in model.inputs.values())


@pytest.mark.parametrize("method", ["rk4", "taylor", "stiff"])
@pytest.mark.parametrize("name", CASES)
def test_trajectories(name, method):
    case, model = CASES[name], model_of(name)
    if name == "stiff" and method != "stiff":
        with pytest.warns(es.RunWarning, match="stiff"):
            assert (
                es.simulate(model, case["times"], model.states, method=method, max_steps=10_000)["I"][1:]
                .isnull()
                .all()
            )
        return
    result = es.simulate(model, case["times"], model.states, method=method)
    largest = np.max(list(case["trajectory"].values()))
    for state, expected in case["trajectory"].items():
        # In deep_trough, I falls to 1e-110 and must return on time.
        within = {"rel": 0.01, "abs": 0} if name == "deep_trough" else {"rel": 1e-5, "abs": 1e-9 * largest}
        assert result[state].values == pytest.approx(expected, **within)
    assert result.attrs["runs_by_method"] == f'{{"{method}": 1}}'


@pytest.mark.parametrize("name", CASES)
def test_r0_and_endemic_levels(name):
    case, model = CASES[name], model_of(name)
    result = es.simulate(model, None, ["R0", *(f"{state}_endemic" for state in model.states)])
    assert float(result["R0"]) == pytest.approx(case["R0"], rel=1e-12)

    def preference(equilibrium):
        return equilibrium["growth"] < 0, sum(equilibrium["state"][state] for state in case["infected"])

    burnt_out = {"S": np.nan, "I": 0, "R": np.nan}
    expected = max(case["equilibria"], key=preference)["state"] if "equilibria" in case else burnt_out
    for state, level in expected.items():
        np.testing.assert_allclose(result[f"{state}_endemic"], level, rtol=1e-9)


@pytest.mark.parametrize("name", DELAYED)
def test_delayed_models(name):
    case, model = DELAYED[name], model_of(name)
    levels = [f"{state}_endemic" for state in model.states]
    result = es.simulate(model, case["times"], [*model.states, "R0", "regime", *levels])
    for state, expected in case["trajectory"].items():
        np.testing.assert_allclose(result[state], expected, rtol=1e-5)
        np.testing.assert_allclose(result[f"{state}_endemic"], case["endemic"][state], rtol=1e-9)
    assert float(result["R0"]) == pytest.approx(case["R0"], rel=1e-12)
    assert result["regime"] == (case["R0"] > 1)


def test_endemic_tuberculosis_against_omega():
    result = es.sweep(es.load_model("svlit"), es.grid(omega=STUDY["omega"]), ["I_endemic"])
    np.testing.assert_allclose(result["I_endemic"], STUDY["I_endemic"], rtol=1e-9)
