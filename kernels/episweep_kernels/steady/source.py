"""Generates the model's side of the steady-state solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from episweep_kernels.calculus import derivative, gains_and_losses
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


def terms_source(system: System, infection: Infection) -> str:
    """Fills `Field.terms`: for each part and state, the derivatives and then the rate."""
    states, constants = numbered("y", len(system.states)), _constants(system)
    terms = [
        constants.hoist(term)
        for rate in system.anonymous(infection.new_infections + infection.transitions)
        for term in (*(derivative(rate, {state: sp.S.One}) for state in states), rate)
    ]
    return _callback(system, terms, constants)


def flows_source(system: System) -> str:
    """Fills an array with each rate's gains and losses in turn."""
    constants = _constants(system)
    non_negative = set(system.anonymous(set(system.states) - system.signed))
    rates = map(constants.hoist, system.anonymous(system.rates))
    return _callback(system, [part for e in rates for part in gains_and_losses(e, non_negative)], constants)


def cells_source(system: System, cells: Sequence[sp.Expr]) -> str:
    """Fills an array with any expressions."""
    constants = _constants(system)
    return _callback(system, list(map(constants.hoist, system.anonymous(cells))), constants)


def _constants(system: System) -> Constants:
    # Hoisting collects like terms, so births b*N and deaths mu*N cancel exactly where b = mu.
    return Constants(numbered("p", len(system.parameters)))


def _callback(system: System, expressions: Sequence[sp.Expr], constants: Constants) -> str:
    cells = {cell: e for cell, e in enumerate(expressions) if e != 0}
    return render(
        "callback",
        states=range(len(system.states)),
        parameters=range(len(system.parameters)),
        cells=list(cells),
        body=share_subexpressions(list(cells.values())),
        constants=share_subexpressions(list(constants.symbols), prefix="k"),
    )
