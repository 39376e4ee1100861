"""R0 as a formula, and the errors for models that have none."""

import re
import tomllib

import numpy as np
import pytest
import sympy as sp

import episweep as es
from reference import CASES, model_of
from textbook import TEXTBOOK


def parsed(text, model):
    return sp.sympify(text.replace("^", "**"), {name: sp.Symbol(name) for name in model.parameters})


@pytest.mark.parametrize("name", CASES)
def test_reference_formulas(name):
    model = model_of(name)
    formula, expected = model.r0(), parsed(CASES[name]["R0_formula"], model)
    assert float(formula.subs(model.parameters)) == pytest.approx(CASES[name]["R0"], rel=1e-12)
    rng = np.random.default_rng(0)
    values = {key: value * rng.uniform(0.9, 1) for key, value in model.parameters.items()}
    assert float(formula.subs(values)) == pytest.approx(float(expected.subs(values)), rel=1e-12)
    assert sp.count_ops(formula) <= sp.count_ops(expected) + 6


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("cholera", "H*a*e/(K*m*r)"),
        ("reinfection", "b*k/((k + mu)*(d + mu + r))"),
        ("leaky_vaccine", "b*(w + s*f)/(g*(w + f))"),
        ("media", "L*b/(mu*(g + mu))"),
        ("capped_treatment", "A*b/(d*(d + g + k))"),
        ("superinfection", "Max(L*b1/(mu*(a1 + mu)), L*b2/(mu*(a2 + mu)))"),
        ("dengue", "sqrt(A*bh*bv*k/(mv**2*(g + mh)*(k + mv)))/100"),
        ("fatal_with_waning", "b/(g + m)"),
        ("fox_rabies", "K*beta*sigma/((alpha + b + r)*(b + r + sigma))"),
        ("allee", "K*b/m"),
        ("vertical", "beta/(b + g - q*b)"),
    ],
)
def test_textbook_formulas_come_as_printed(name, expected):
    assert TEXTBOOK[name].r0() == parsed(expected, TEXTBOOK[name])


def test_disease_free_states_that_need_a_square_root_or_a_logarithm():
    model = TEXTBOOK["within_host"].with_values(r=0.05)
    cells = 1500 / 0.1 * (0.03 + np.sqrt(0.03**2 + 4 * 0.05 * 10 / 1500))
    assert float(model.r0().subs(model.parameters)) == pytest.approx(500 * 2.4e-5 * cells / 2.4)
    equations = "S' = b*S*exp(-a*S) - m*S - c*S*I\nI' = c*S*I - I"
    ricker = es.Model(equations, {"a": 0.1, "b": 2, "c": 1, "m": 1}, {"S": 5, "I": 1}, ["I"])
    assert ricker.r0() == parsed("c*log(b/m)/a", ricker)


def groups(contact):
    lines = [
        f"I{i}' = (1 - I{i})*({' + '.join(f'{contact(i, j)}*I{j}' for j in range(3))}) - g*I{i}"
        for i in range(3)
    ]
    names = [f"I{i}" for i in range(3)]
    return es.Model("\n".join(lines), {"a": 2, "g": 1}, dict.fromkeys(names, 0.1), names)


def test_three_groups_have_a_formula_only_if_their_mixing_is_simple():
    a, g = sp.symbols("a g")
    assert sp.simplify(groups(lambda i, j: f"{i + 1}*a^{j}").r0() - (1 + 2 * a + 3 * a**2) / g) == 0
    assert groups(lambda i, j: "a" if j == (i + 1) % 3 else 0).r0() == sp.root(a**3 / g**3, 3)
    with pytest.raises(es.InputError, match="R0 is 4, but has no formula"):
        groups(lambda i, j: "a" if i == j else 1).r0()


def test_a_closed_population_given_by_a_parameter():
    equations = "force = b*I\nS' = -force*S\nI' = force*S - g*I\nR' = g*I"
    model = es.Model(equations, {"b": 1, "g": 2, "N": 9}, {"S": "N - I_initial", "I": 2, "R": 0}, ["I"])
    assert model.r0() == parsed("b*N/g", model)


def test_births_that_equal_deaths_only_in_value():
    equations = "N = S + I + R,\nS' = b*N - c*S*I/N - m*S,\nI' = c*S*I/N - (g + m)*I,\nR' = g*I - m*R"
    model = es.Model(equations, {"b": 0.02, "m": 0.02, "c": 2, "g": 1}, {"S": 999, "I": 1, "R": 0}, ["I"])
    assert model.r0() == parsed("c/(g + m)", model)


FAULTS = [
    ("E' = b*S*I - E\nI' = E + q*I - g*I*E - I*g", {}, r"the term q\*I in dI/dt creates infected", 1 + 3),
    (
        "E' = b*S*I - q*I/6 - E\nI' = E - g*I",
        {},
        r"the term -q\*I/6 in dE/dt is a loss that grows with another infected state, I",
        0.5,
    ),
    (
        "E' = b*S*I - E\nI' = E - g*I - q*I",
        {"E": "b*S*I", "I": "-q*I"},
        r"-q\*I in dI/dt.* F is negative",
        0.25,
    ),
]


@pytest.mark.parametrize(("rates", "new", "message", "repaired"), FAULTS)
def test_a_fault_names_its_term_and_a_declaration_that_mends_it(rates, new, message, repaired):
    arguments = (
        "S' = 1 - S - b*S*I\n" + rates,
        {"b": 1, "q": 3, "g": 1},
        {"S": 1, "E": 0, "I": 0.1},
        ["E", "I"],
    )
    model = es.Model(*arguments, new_infections=new)
    for analysis in (es.Model.r0, es.elasticities, lambda m: es.sweep(m, es.grid(b=[1, 2]), ["R0"])):
        with pytest.raises(es.InputError, match=message) as error:
            analysis(model)
    declaration = tomllib.loads(re.search("new_infections = .*", str(error.value))[0])
    assert es.simulate(es.Model(*arguments, **declaration), None, ["R0"])["R0"] == pytest.approx(repaired)


def test_a_fault_in_some_runs_is_named_in_their_warning():
    with pytest.warns(es.RunWarning, match=r"1 of 2 runs failed.* the term b\*q\*I in dI/dt"):
        result = es.sweep(TEXTBOOK["vertical"], es.grid(q=[0.2, 5]), ["R0"])
    assert result["status"].values.tolist() == [0, 5]


def test_infection_that_never_ends():
    with pytest.raises(es.InputError, match="V is singular"):
        es.Model("S' = -S*I\nI' = S*I", {}, {"S": 1, "I": 0.1}, ["I"]).r0()
