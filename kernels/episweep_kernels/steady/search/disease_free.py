"""The disease-free state at which R0 is taken."""

import math

import numpy as np

from episweep_kernels.jit import allocating, spliced
from episweep_kernels.steady.conservation import Laws, find_laws, hold, hold_tallies, restore_totals
from episweep_kernels.steady.field import INFECTED, TALLY, Field, evaluate_limit
from episweep_kernels.steady.hurwitz import UNDECIDED, UNSTABLE
from episweep_kernels.steady.search.relaxation import relax
from episweep_kernels.steady.stability import stability
from episweep_system.arrays import Flags, Floats


@allocating
def cured(field: Field, origins: Flags, initial: Floats) -> Floats:
    """The initial state with its infected counted as susceptible."""
    x = initial.copy()
    for i in range(len(x)):
        if field.roles[i] & INFECTED:
            x[i], pool = 0.0, 0.0
            for j in range(len(x)):  # Shared by size, or equally among empty origins.
                pool += initial[j] + 1e-300 if origins[i, j] else 0.0
            for j in range(len(x)):
                x[j] += initial[i] * ((initial[j] + 1e-300) / pool) if origins[i, j] else 0.0
    return x


@allocating
def settle_uninfected(field: Field, x: Floats, given: Floats) -> bool:
    """Move x to where it comes to rest without infection, and evaluate the field there.

    States that are not NaN in `given` stay put.
    """
    laws = find_laws(field, x, INFECTED)
    hold_tallies(field, laws, x)
    is_given = False
    for i in range(len(x)):
        if not math.isnan(given[i]):
            hold(laws, i, given[i])
            is_given = True
    if not relax(field, laws, x):
        return False
    evaluate_limit(field, x)
    verdict = stability(field, laws, x)
    return verdict != UNSTABLE and (verdict != UNDECIDED or is_given)


@allocating
def is_continuum(field: Field, laws: Laws, x: Floats) -> bool:
    """Whether more totals are conserved without infection than with it, as S is in a closed SIR."""
    healthy, extra = find_laws(field, x, INFECTED), 0
    for i in range(len(x)):
        if not field.roles[i] & TALLY:
            extra += int(healthy.bound[i]) - int(laws.bound[i])
    return extra > len(field.carriers)


@spliced
def another_history(field: Field, laws: Laws, x: Floats) -> Floats:
    """A disease-free state with the same totals as x. It differs from x in all that depends on history."""
    n, other = len(x), x.copy()
    for i in range(n):
        if not field.roles[i] & INFECTED:
            other[i] = (0.6 + 0.3 * math.sin(i + 1.0)) * x[i] + 0.01 * field.scale / (n + i)
    restore_totals(field, laws, other)
    if not settle_uninfected(field, other, np.full(n, math.nan)):
        for i in range(n):
            other[i] = 0.0 if field.roles[i] & INFECTED else math.nan
    return other
