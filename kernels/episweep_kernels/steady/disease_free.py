"""The disease-free state at which R0 is taken."""

import math

import numpy as np

from episweep_kernels.jit import compiled, spliced
from episweep_kernels.steady.conservation import Laws, find_laws, hold, hold_tallies, restore_totals
from episweep_kernels.steady.field import INFECTED, TALLY, Field, evaluate, term
from episweep_kernels.steady.relaxation import relax
from episweep_kernels.steady.stability import UNSTABLE, stability
from episweep_kernels.system import Flags, Floats


@compiled
def cured(field: Field, laws: Laws, origins: Flags, initial: Floats) -> Floats:
    """The initial state with its infected counted as susceptible, keeping every conserved total."""
    x = initial.copy()
    for i in range(len(x)):
        if field.roles[i] & INFECTED:
            x[i], pool = 0.0, 0.0
            for j in range(len(x)):  # Shared by size, or equally among empty origins.
                pool += initial[j] + 1e-300 if origins[i, j] else 0.0
            for j in range(len(x)):
                x[j] += initial[i] * ((initial[j] + 1e-300) / pool) if origins[i, j] else 0.0
    restore_totals(field, laws, x)
    return x


@compiled
def settle_uninfected(field: Field, x: Floats, given: Floats) -> bool:
    """Move x to where it comes to rest without infection. States that are not NaN in `given` stay put."""
    laws = find_laws(field, x, INFECTED)
    hold_tallies(field, laws, x)
    for i in range(len(x)):
        if given[i] == given[i] and not laws.bound[i]:
            hold(laws, i, given[i])
    return relax(field, laws, x) and stability(field, laws, x) != UNSTABLE


@compiled
def stays_disease_free(field: Field, x: Floats) -> bool:
    """False if infection arrives unprompted, as from imports, or from a state wrongly left as uninfected."""
    evaluate(field, x)
    for i in range(len(x)):
        for j in range(len(x) + 1):
            if field.roles[i] & INFECTED and (j == len(x) or not field.roles[j] & INFECTED):
                inflow = term(field.terms, i, j)
                if abs(inflow) > 0.0 or (j == len(x) and math.isnan(inflow)):
                    return False
    return True


@spliced
def another_history(field: Field, laws: Laws, x: Floats) -> Floats:
    """A disease-free state with the same totals as x. It differs from x in all that depends on history."""
    n = len(x)
    other, free = x.copy(), np.full(n, math.nan)
    if _count_untallied(field, find_laws(field, x, INFECTED)) > _count_untallied(field, laws) + _infected(
        field
    ):
        for i in range(n):
            if not field.roles[i] & INFECTED:
                other[i] = (0.6 + 0.3 * math.sin(i + 1.0)) * x[i] + 0.01 * field.scale / (n + i)
        restore_totals(field, laws, other)
        if not settle_uninfected(field, other, free):
            for i in range(n):
                other[i] = 0.0 if field.roles[i] & INFECTED else math.nan
    return other


@compiled
def _count_untallied(field: Field, laws: Laws) -> int:
    count = 0
    for i in range(len(laws.bound)):
        count += laws.bound[i] and not field.roles[i] & TALLY
    return count


@compiled
def _infected(field: Field) -> int:
    count = 0
    for role in field.roles:
        count += role & INFECTED != 0 and not role & TALLY
    return count
