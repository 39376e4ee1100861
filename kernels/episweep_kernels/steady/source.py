"""Generates the model's side of the steady-state solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from episweep_kernels.calculus import derivative
from episweep_kernels.lowering import Constants, share_subexpressions
from episweep_kernels.system import System, numbered
from episweep_kernels.templating import render


@dataclass(frozen=True)
class Infection:
    """How a system's states take part in infection. Each tuple follows the order of the states."""

    infected: tuple[bool, ...]
    new_infections: tuple[sp.Expr, ...]
    transitions: tuple[sp.Expr, ...]
    """The rest of each rate."""
    origins: tuple[frozenset[int], ...]
    """For an infected state, the susceptible states that its members came from."""
    susceptible: tuple[bool, ...]


def emit_source(system: System, infection: Infection, quantities: Sequence[sp.Expr]) -> str:
    states = numbered("y", len(system.states))
    # The layout of `Field.terms`: for each part and state, the derivatives and then the rate.
    terms = [
        term
        for rate in system.anonymous(infection.new_infections + infection.transitions)
        for term in (*(derivative(rate, {state: sp.S.One}) for state in states), rate)
    ]
    functions = {"terms": terms, "quantities": system.anonymous(quantities)}
    parameters = numbered("p", len(system.parameters))
    return render(
        "callbacks",
        states=range(len(states)),
        parameters=range(len(parameters)),
        functions={name: _lower(expressions, parameters) for name, expressions in functions.items()},
    )


def _lower(expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> dict[str, object]:
    # Hoisting collects like terms, so births b*N and deaths mu*N cancel exactly where b = mu.
    constants = Constants(parameters)
    cells = {cell: constants.hoist(e) for cell, e in enumerate(expressions) if e != 0}
    return {
        "cells": list(cells),
        "body": share_subexpressions(list(cells.values())),
        "constants": share_subexpressions(list(constants.symbols), prefix="k"),
    }
