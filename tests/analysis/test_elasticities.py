import numpy as np
import pytest

import episweep as es
from reference import CASES, STUDY, model_of
from textbook import TEXTBOOK


def by_name(values):
    return values.to_series().to_dict()


@pytest.mark.parametrize("name", [name for name in CASES if "R0_elasticity" in CASES[name]])
def test_references(name):
    model = model_of(name)
    expected = {key: 0 for key, value in model.parameters.items() if value == 0} | CASES[name][
        "R0_elasticity"
    ]
    assert by_name(es.elasticities(model)["R0"]) == pytest.approx(expected, abs=1e-6)


def test_endemic_tuberculosis():
    found = es.elasticities(es.load_model("svlit"), ["I_endemic"])
    assert by_name(found["I_endemic"]) == pytest.approx(STUDY["I_endemic_elasticity"], abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*a count has no steady value")
@pytest.mark.parametrize("name", TEXTBOOK)
def test_against_finite_differences(name):
    model = TEXTBOOK[name]
    outputs = ["R0", *(f"{state}_endemic" for state in model.states)]
    found = es.elasticities(model, outputs)
    for parameter, value in model.parameters.items():
        result = es.sweep(model, es.grid(**{parameter: value * np.exp([-1e-5, 1e-5])}), outputs)
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = np.diff(np.log(result[outputs].to_dataarray()))[:, 0] / 2e-5
        np.testing.assert_allclose(
            found.sel(parameter=parameter).to_dataarray(), expected, atol=1e-6, rtol=1e-6
        )


SIS = es.Model(
    "new = beta*S*I\nS' = gamma*I - new\nI' = new - gamma*I",
    {"N": 100, "beta": 0.01, "period": 4, "gamma": "1/period"},
    {"S": "N - I_initial", "I": 1},
    ["I"],
)


def test_formulas_and_conserved_totals_follow_over_a_design():
    design = es.grid(beta=[0.001, 0.005, 0.01], N=[100, 200])
    found = es.elasticities(SIS, ["R0", "I_endemic", "new_endemic"], design)
    assert found["R0"].dims == ("beta", "N", "parameter")
    r0 = (4 * found["beta"] * found["N"]).values[..., None]
    excess = np.where(r0 > 1, 1 / (r0 - 1), np.nan)  # I = N - gamma/beta
    level = [1, 0, 0, 0] + excess * [1, 1, 1, -1]
    np.testing.assert_allclose(found["R0"], np.broadcast_to([1, 1, 1, -1], (3, 2, 4)), rtol=1e-9)
    np.testing.assert_allclose(found["I_endemic"], level, rtol=1e-9)
    np.testing.assert_allclose(found["new_endemic"], np.add(level, [0, 0, -1, 1]), atol=1e-9)
    assert not found["status"].any()


def test_initial_values_and_a_declared_disease_free_state():
    found = es.elasticities(es.load_model("sir"), parameters=["S_initial", "I_initial"])
    initial = es.load_model("sir").initial
    np.testing.assert_allclose(found["R0"], [initial["S"] / 1000, initial["I"] / 1000], rtol=1e-7)
    model = es.Model(
        "S' = S - b*S*I\nI' = b*S*I - I", {"b": 1, "K": 3}, {"S": 1, "I": 1}, ["I"], disease_free={"S": "K^2"}
    )
    np.testing.assert_allclose(es.elasticities(model)["R0"], [1, 2], rtol=1e-8)


def test_r0_has_no_derivative_where_two_strains_tie():
    model = TEXTBOOK["superinfection"].with_values(b1=0.25, a1=0.2)
    assert es.elasticities(model)["R0"].isnull().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": ["I_peak"]}, "no elasticity of 'I_peak'"),
        ({"outputs": ["regime"]}, "no elasticity of 'regime'"),
        ({"parameters": ["bta"]}, "did you mean 'beta'"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(es.InputError, match=message):
        es.elasticities(SIS, **arguments)
