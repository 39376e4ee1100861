"""R0 does not depend on how a model is typed."""

import numpy as np
import pytest
import sympy as sp

import episweep as es
from episweep.model.files import bundled_models
from test_published import PUBLISHED
from textbook import ALARM, MALARIA, TEXTBOOK

MODELS = (
    TEXTBOOK
    | {"malaria": MALARIA, "alarm": ALARM}
    | {paper: model for paper, (model, _) in PUBLISHED.items()}
)
MODELS |= {name: model for name in bundled_models() if not (model := es.load_model(name)).delayed_terms}
FORMS = {"multiplied out": lambda e: sp.expand_mul(e, deep=True), "factored": sp.factor_terms}


def r0(model):
    return float(es.simulate(model, None, ["R0_computed"])["R0_computed"])


@pytest.mark.parametrize("name", MODELS)
def test_with_numbers_for_names_and_other_brackets(name):
    model = MODELS[name]
    numbers = {s: sp.Float(model.parameters[s.name]) for s in model.system.parameters}
    for form in FORMS.values():
        for values in ({}, numbers):
            pairs = zip(model.states, model.system.rates, strict=True)
            text = "\n".join(f"{state}' = {form(rate.xreplace(values))}" for state, rate in pairs)
            retyped = es.Model(
                text.replace("Max", "max").replace("Min", "min"),
                model.parameters,
                model.initial,
                model.infected,
            )
            assert r0(retyped) == pytest.approx(r0(model), rel=1e-9), text


def test_deaths_from_crowding_are_no_part_of_infection():
    humans = np.roots([-1e-7, 7.666e-5 - 4.212e-5, 0.03285]).max()
    mosquitoes, death = (0.4 - 0.1429) / 2.279e-4, 4.212e-5 + 1e-7 * humans
    bites = 0.6 * 18 / (0.6 * mosquitoes + 18 * humans)
    to_humans = 0.1 / 0.5 * 0.02 * bites * humans / 0.4
    infectious = (0.8333 + 0.08333 * 0.003704 / (0.0146 + death)) / (0.003704 + death + 3.454e-4)
    assert r0(MALARIA) ** 2 == pytest.approx(
        to_humans * 0.08333 / (0.08333 + death) * bites * mosquitoes * infectious
    )
