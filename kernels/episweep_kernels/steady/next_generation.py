"""R0 as the spectral radius of FV⁻¹ (van den Driessche and Watmough 2002)."""

import math

import numpy as np

from episweep_kernels.jit import compiled
from episweep_kernels.steady.field import ENTRY, NEW, REST, Field, evaluate_limit
from episweep_kernels.steady.linear import Indices, abscissa, factor, largest, solve
from episweep_kernels.system import Floats


@compiled
def reproduction_number(field: Field, x: Floats, members: Indices) -> float:
    """Over the infected states in `members`. NaN unless F is non-negative and V a non-singular M-matrix."""
    evaluate_limit(field, x)
    terms, m = field.terms, len(members)
    v, swaps, column = np.empty((m, m)), np.empty(m, np.int64), np.ones(m)
    unbounded = False
    for a, i in enumerate(members):
        rounding = 1e-13 * abs(terms[REST, i, i])
        for b, j in enumerate(members):
            v[a, b] = -terms[REST, i, j]
            if not (terms[NEW, i, j] >= -rounding and (a == b or v[a, b] <= rounding)):
                return math.nan
            unbounded |= terms[NEW, i, j] == math.inf
    if factor(v, swaps) == 0:
        return math.nan
    solve(v, swaps, column)
    for stay in column:  # With these signs, V is an M-matrix just if V⁻¹ takes a positive vector to one.
        if not 0.0 < stay < math.inf:
            return math.nan
    if unbounded:  # as for I^p with p < 1
        return math.inf

    # The rows of F that are zero add only zero eigenvalues.
    entries = [a for a in range(m) if field.roles[members[a]] & ENTRY]
    offspring = np.zeros((len(entries), len(entries)))
    for parent, source in enumerate(entries):
        for a in range(m):
            column[a] = 1.0 if a == source else 0.0
        solve(v, swaps, column)
        for child, target in enumerate(entries):
            for b in range(m):
                offspring[child, parent] += terms[NEW, members[target], members[b]] * column[b]
    if largest(offspring.reshape(offspring.size)) == 0.0:
        return 0.0
    # A non-negative matrix has its spectral radius as its rightmost eigenvalue.
    return abscissa(field.dgeev, offspring)


@compiled
def early_mix(field: Field, x: Floats, members: Indices) -> Floats:
    """The proportions of the infected `members` in an infection that just sustains itself near x.

    That is the Perron vector of V⁻¹F. One step of inverse iteration, from just above its eigenvalue,
    gives it. The result is followed by that eigenvalue.
    """
    m = len(members)
    radius = reproduction_number(field, x, members)
    matrix, swaps, mix = np.empty((m, m)), np.empty(m, np.int64), np.ones(m + 1)
    for a, i in enumerate(members):
        for b, j in enumerate(members):
            matrix[a, b] = -field.terms[REST, i, j] - field.terms[NEW, i, j] / (radius * (1.0 + 1e-6))
    mix[m] = math.nan
    if factor(matrix, swaps) != 0:
        solve(matrix, swaps, mix)
        mix[m] = radius
    return mix
