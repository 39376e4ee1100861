"""R0 as the spectral radius of FV⁻¹ (van den Driessche and Watmough 2002)."""

import math

import numpy as np

from episweep_kernels.jit import allocating, compiled, square
from episweep_kernels.steady.field import ENTRY, NEW, REST, Field, evaluate_limit
from episweep_kernels.steady.linear import Indices, factor, solve, spectral_radius
from episweep_system.arrays import Floats


@compiled
def reproduction_number(field: Field, members: Indices) -> float:
    """Over the infected `members`, at the state last evaluated.

    NaN unless F is non-negative and V is a non-singular M-matrix.
    """
    terms, scratch, m = field.terms, field.scratch, len(members)
    v, swaps, column = square(scratch.first, m), scratch.swaps, scratch.vectors[0]
    unbounded, entries = False, 0
    for a, i in enumerate(members):
        column[a] = 1.0
        entries += field.roles[i] & ENTRY != 0
        rounding = 1e-13 * abs(terms[REST, i, i])
        for b, j in enumerate(members):
            v[a, b] = -terms[REST, i, j]
            if not (terms[NEW, i, j] >= -rounding and (a == b or v[a, b] <= rounding)):
                return math.nan
            unbounded |= terms[NEW, i, j] == math.inf
    if factor(v, swaps) == 0:
        return math.nan
    solve(v, swaps, column)
    for a in range(m):  # With these signs, V is an M-matrix just if V⁻¹ takes a positive vector to one.
        if not 0.0 < column[a] < math.inf:
            return math.nan
    if unbounded:  # as for I^p with p < 1
        return math.inf

    # The rows of F that are zero add only zero eigenvalues.
    offspring, parent = square(scratch.second, entries), 0
    for source in members:
        if field.roles[source] & ENTRY:
            for a, i in enumerate(members):
                column[a] = 1.0 if i == source else 0.0
            solve(v, swaps, column)
            child = 0
            for target in members:
                if field.roles[target] & ENTRY:
                    offspring[child, parent] = 0.0
                    for b, j in enumerate(members):
                        offspring[child, parent] += terms[NEW, target, j] * column[b]
                    child += 1
            parent += 1
    if entries > 2:
        return spectral_radius(scratch, offspring)
    if entries < 2:
        return offspring[0, 0] if entries else 0.0
    mean, spread = 0.5 * (offspring[0, 0] + offspring[1, 1]), 0.5 * (offspring[0, 0] - offspring[1, 1])
    return mean + math.sqrt(max(spread * spread + offspring[0, 1] * offspring[1, 0], 0.0))


@allocating
def early_mix(field: Field, x: Floats, members: Indices) -> Floats:
    """The proportions of the infected `members` in an infection that just sustains itself near x.

    That is the Perron vector of V⁻¹F. One step of inverse iteration, from just above its eigenvalue,
    gives it. The result is followed by that eigenvalue.
    """
    m = len(members)
    evaluate_limit(field, x)
    radius = reproduction_number(field, members)
    matrix, swaps, mix = np.empty((m, m)), np.empty(m, np.int64), np.ones(m + 1)
    for a, i in enumerate(members):
        for b, j in enumerate(members):
            matrix[a, b] = -field.terms[REST, i, j] - field.terms[NEW, i, j] / (radius * (1.0 + 1e-6))
    mix[m] = math.nan
    if factor(matrix, swaps) != 0:
        solve(matrix, swaps, mix)
        mix[m] = radius
    return mix
