"""Which flows a model's rates are made of."""

import pytest
import sympy as sp

import episweep as es
from episweep.model.files import bundled_models

NAMES = {name: sp.Symbol(name, real=True) for name in "SEIARWbgmpsk"}


@pytest.mark.parametrize("name", bundled_models())
def test_each_rate_is_its_inflows_less_its_outflows(name):
    system = es.load_model(name).system
    for state, rate in zip(system.states, system.rates, strict=True):
        net = sum(((flow.target == state) - (flow.source == state)) * flow.rate for flow in system.flows)
        assert sp.expand(net - rate) == 0


@pytest.mark.parametrize(
    "equations",
    [
        "C' = s*E; S' = m - b*S*W - m*S; E' = b*S*W - s*E; I' = p*s*E - (g + m)*I; A' = (1 - p)*s*E; "
        "R' = g*I; W' = k*I - k*W",
        "new = b*S*W; S' = m*(1 - S) - new; E' = -(s*E - W*b*S); C' = s*E; I' = s*p*E - g*I - m*I; "
        "A' = -(p - 1)*s*E; R' = g*I; W' = k*(I - W)",
    ],
)
def test_sources_and_targets_however_the_terms_are_bracketed(equations):
    model = es.Model(equations.replace("; ", "\n"), dict.fromkeys("bgmpsk", 0.5), dict.fromkeys("CSEIARW", 1))
    expected = {
        "None S": "m",
        "S None": "m*S",
        "S E": "b*S*W",
        "E I": "p*s*E",
        "E A": "(1 - p)*s*E",
        "I R": "g*I",
        "I None": "m*I",
        "None W": "k*I",
        "W None": "k*W",
        "None C": "s*E",
    }
    found = {f"{flow.source} {flow.target}": sp.expand(flow.rate) for flow in model.system.flows}
    assert found == {key: sp.expand(sp.sympify(rate, NAMES)) for key, rate in expected.items()}
