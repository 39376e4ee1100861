"""A model's triangular form, as the tables that the kernel reads."""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import sympy as sp

from episweep_kernels.steady.algebra.elimination import Triangulation, triangulate
from episweep_kernels.steady.algebra.polynomials import Intractable, Polynomial, Polynomials
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.linear import Indices
from episweep_system.arrays import Floats
from episweep_system.system import System


class Tables(NamedTuple):
    """A coefficient is a sum of terms, and a term is a number times some constants. Lists end at a -1."""

    numbers: Floats
    factors: Indices
    """[term] lists its constants."""
    sums: Indices
    """[term] is its coefficient."""
    guards: Indices
    """[guard] lists its coefficients."""
    levels: Indices
    """[chain, level] is the state, the degree in it, whether it is positive, and a range of `monomials`."""
    monomials: Indices
    """[monomial] is its coefficient, its power of the level's state, and a list of its other states."""


@dataclass(frozen=True)
class Algebra:
    tables: Tables
    constants: tuple[sp.Expr, ...]
    """In the parameters, and in the states, which here stand for their initial values."""
    laws: dict[int, sp.Matrix]
    """The weights of each conserved total, by the state whose equation it replaces."""

    def holding(self, n: int, held: Iterable[int]) -> Laws:
        """The laws, less their totals, with some further states held."""
        weights = np.zeros((n, n))
        for owner, law in self.laws.items():
            weights[owner] = list(law)
        for i in held:
            weights[:, i], weights[i, i] = 0.0, 1.0
        return Laws(weights.diagonal() != 0, weights, np.zeros(n))


def derive_algebra(system: System, infected: Set[int], tallies: Set[int], endemic: bool) -> Algebra | None:
    """For all equilibria if `endemic`, else for the disease-free ones. None if there is no such form."""
    if system.signed:
        return None
    try:
        laws = conserved_totals(system.states, system.rates, infected)
        if any(owner in infected or any(law[i] for i in tallies) for owner, law in laws.items()):
            return None
        totals = {owner: sp.Dummy() for owner in laws}
        amounts = {owner: law.dot(system.states) for owner, law in laws.items()}
        equations = {i: rate for i, rate in enumerate(system.rates) if i not in tallies}
        equations |= {owner: amounts[owner] - total for owner, total in totals.items()}
        if not endemic:
            empty = {system.states[i]: sp.S.Zero for i in infected}
            equations = {
                i: system.states[i] if i in infected else e.xreplace(empty) for i, e in equations.items()
            }
        ring = Polynomials(system.states, list(equations.values()))
        tables = _tabulate(ring, triangulate(ring, equations))
    except (Intractable, OverflowError):
        return None
    starts = {total: amounts[owner] for owner, total in totals.items()}
    return Algebra(tables, tuple(constant.xreplace(starts) for constant in ring.constants), laws)


def conserved_totals(
    states: Sequence[sp.Symbol], rates: Sequence[sp.Expr], infected: Set[int]
) -> dict[int, sp.Matrix]:
    """Those that hold for all values of the parameters. Each has a state of its own, uninfected if it can."""
    order = sorted(range(len(states)), key=lambda i: i in infected)
    weights, owners = Polynomials(states, rates).vanishing_sums([rates[i] for i in order]).rref()
    return {
        order[owner]: weights[row, [order.index(i) for i in range(len(states))]]
        for row, owner in enumerate(owners)
    }


def _tabulate(ring: Polynomials, form: Triangulation) -> Tables:
    n, coefficients = len(ring.states), dict[Polynomial, int]()

    def index(coefficient: Polynomial) -> int:
        return coefficients.setdefault(coefficient, len(coefficients))

    levels = [level for chain in form.chains for level in chain]
    if not levels:
        raise Intractable
    polynomials = [
        [
            [index(c), powers[level.state], *(i for i in _repeated(powers) if i != level.state)]
            for powers, c in ring.by_states(level.polynomial).items()
        ]
        for level in levels
    ]
    descriptions = [
        [level.state, level.polynomial.degree(level.state), level.positive, end - len(monomials), end]
        for level, monomials, end in zip(levels, polynomials, accumulate(map(len, polynomials)), strict=True)
    ]
    guards = [list(map(index, guard)) for guard in form.guards]
    terms = [(k, powers[n:], number) for c, k in coefficients.items() for powers, number in c.terms()]
    return Tables(
        numbers=np.array([float(number) for _, _, number in terms]),
        factors=_padded([_repeated(powers) for _, powers, _ in terms]),
        sums=np.array([k for k, _, _ in terms], np.int64),
        guards=_padded(guards),
        levels=np.array(descriptions, np.int64).reshape(len(form.chains), -1, 5),
        monomials=_padded([monomial for monomials in polynomials for monomial in monomials]),
    )


def _repeated(powers: Iterable[int]) -> list[int]:
    return [i for i, power in enumerate(powers) for _ in range(power)]


def _padded(lists: Sequence[Sequence[int]]) -> Indices:
    table = np.full((len(lists), 1 + max(map(len, lists), default=0)), -1, np.int64)
    for row, items in zip(table, lists, strict=True):
        row[: len(items)] = items
    return table
