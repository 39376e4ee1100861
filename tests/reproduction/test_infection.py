"""Which terms count as new infections, however the modeller brackets them."""

import pytest
import sympy as sp

import episweep as es
from episweep.reproduction.runs import epidemic_of

NAMES = {name: sp.Symbol(name, real=True) for name in ["S", "I", "M", "b", "g", "e", "N", "k"]}


def model(rate, infected=("I",)):
    parameters = {"b": 2, "g": 1, "e": 0.5, "N": 10, "k": 0}
    return es.Model(f"S' = 1 - S\nM' = I - M\nI' = {rate}", parameters, {"S": 1, "M": 0, "I": 1}, infected)


@pytest.mark.parametrize(
    ("rate", "new"),
    [
        ("b*S*I - g*I", "b*S*I"),
        ("I*(b*S - g)", "b*S*I"),
        ("-(g - b*S)*I", "b*S*I"),
        ("g*I*(b*S - 1)", "g*b*S*I"),
        ("b*S*I*(1 - e*M) - g*I", "b*S*I*(1 - e*M)"),
        ("b*I*(N - I - M) - g*I", "b*I*(N - I - M)"),
        ("(1 - e)*b*S*I - (g + k*(S + I))*I", "(1 - e)*b*S*I"),
        ("-(e - 1)*b*S*I - g*I", "(1 - e)*b*S*I"),
        ("I*(b*S + e) - g*I", "b*S*I"),
        ("k*S*I - g*I", "k*S*I"),
        ("I*(b*(N - I) - g)", "b*I*(N - I)"),
    ],
)
def test_new_infections(rate, new):
    built = model(rate)
    split = epidemic_of(built).infection
    assert sp.expand(split.new_infections[2] - sp.sympify(new, NAMES)) == 0
    assert sp.expand(split.new_infections[2] + split.transitions[2] - built.system.rates[2]) == 0


@pytest.mark.parametrize(
    ("rate", "infected", "message"),
    [
        ("b*S*I - g*I", (), "which states are infected"),
        ("-g*I", ["I"], "new_infections"),
        ("b*S*I + e*M - g*I", ["I"], r"dI/dt is e\*M while nobody is infected"),
    ],
)
def test_models_without_an_r0(rate, infected, message):
    with pytest.raises(es.InputError, match=message):
        es.simulate(model(rate, infected), None, ["R0"])
