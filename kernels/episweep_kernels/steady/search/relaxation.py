"""Finds the equilibrium that a state runs into, by pseudo-transient continuation.

Implicit Euler steps lengthen as far as the equations stay nearly linear over them, and end as Newton's
method (Kelley and Keyes 1998). The result is a root, however slowly a trajectory would approach it.
"""

import math

import numpy as np

from episweep_kernels.jit import allocating
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import SIGNED, Field, evaluate, term
from episweep_kernels.steady.linear import assign, dot, factor, largest, solve
from episweep_system.arrays import Floats

_ATTEMPTS = 300


@allocating
def relax(field: Field, laws: Laws, x: Floats) -> bool:
    """Move x to a root, and say whether that worked."""
    n = len(x)
    for i in range(n):  # An empty compartment might stay so on a boundary that repels.
        if x[i] == 0.0 and not laws.bound[i]:
            x[i] = 1e-6 * field.scale
    evaluate(field, x)
    pace = 1e-300  # one over the length of the Euler step
    for i in range(n):
        if not laws.bound[i] and abs(term(field.terms, i, i)) < math.inf:
            pace = max(pace, abs(term(field.terms, i, i)))
    slowest = 1e-18 * pace

    trial = np.empty(n)
    for _ in range(_ATTEMPTS):
        if _euler_step(field, laws, x, 0.0, trial):
            noise = 1e-14 * max(field.scale, largest(trial))
            converged = True
            for i in range(n):
                converged &= abs(trial[i] - x[i]) <= 1e-9 * abs(trial[i]) + noise
            assign(x, trial)
            if converged:
                _settle_zeros(field, x, noise)
                return True
        elif _euler_step(field, laws, x, pace, trial):
            assign(x, trial)
            pace /= 3.0
            if pace < slowest:  # At rest, yet Newton's method fails: the root is not isolated.
                return False
        else:
            pace = max(4.0 * pace, 1e-12)
    return False


@allocating
def _euler_step(field: Field, laws: Laws, x: Floats, pace: float, trial: Floats) -> bool:
    """A linearly implicit step of 1/pace into `trial`. False if it is too long to trust."""
    n, terms = len(x), field.terms
    matrix, swaps, step, error = np.empty((n, n)), np.empty(n, np.int64), np.empty(n), np.empty(n)
    evaluate(field, x)
    for i in range(n):
        if laws.bound[i]:
            assign(matrix[i], laws.weights[i])
            step[i] = laws.totals[i] - dot(laws.weights[i], x)
            continue
        for j in range(n):
            slope = term(terms, i, j)  # I^p has none at I = 0.
            matrix[i, j] = -slope if math.isfinite(slope) or x[j] != 0.0 else 0.0
        matrix[i, i] += pace
        step[i] = term(terms, i, n)
    # With a negative determinant, the step outruns a growing mode and heads for a saddle.
    if factor(matrix, swaps) <= 0:
        return False
    solve(matrix, swaps, step)

    slack = 1e-9 * field.scale
    for i in range(n):
        trial[i] = x[i] + step[i]
        if laws.bound[i] and dot(laws.weights[i], laws.weights[i]) == 1.0:
            trial[i] = laws.totals[i]
        elif trial[i] < 0.0 and not field.roles[i] & SIGNED:
            if trial[i] < -0.1 * x[i] - 1e-5 * slack:
                return False
            trial[i] = -trial[i]  # A slight overshoot of 0 is reflected: 0 itself might be a trap.
    evaluate(field, trial)
    for i in range(n):
        error[i] = 0.0 if laws.bound[i] else term(terms, i, n) - pace * step[i]
    solve(matrix, swaps, error)
    trusted = largest(trial) < 1e100
    for i in range(n):
        trusted &= abs(error[i]) <= 0.3 * max(abs(x[i]), abs(trial[i])) + slack
    return trusted


@allocating
def _settle_zeros(field: Field, x: Floats, noise: float) -> None:
    """Set to 0 the compartments that are within rounding of it, unless something would flow into them."""
    found = x.copy()
    for i in range(len(x)):
        if abs(x[i]) <= noise:
            x[i] = 0.0
    for _ in range(len(x)):
        evaluate(field, x)
        restored = False
        for i in range(len(x)):
            if x[i] != found[i] and abs(term(field.terms, i, len(x))) > 0.0:
                x[i], restored = found[i], True
        if not restored:
            return
