"""Conserved totals, found run by run: a model may be closed only where mu = 0, or where b = mu."""

import math
from typing import NamedTuple

import numpy as np

from episweep_kernels.jit import allocating, compiled
from episweep_kernels.steady.field import INFECTED, SUSCEPTIBLE, TALLY, Field, evaluate, term
from episweep_kernels.steady.linear import assign, dot, largest
from episweep_system.arrays import Flags, Floats

# Far apart, so that a term behind a min or a max shows at one of them.
_PROBES = (1.0, 1e-4, 30.0)
_GOLDEN = 0.6180339887498949


class Laws(NamedTuple):
    """Where `bound[i]`, the equation of state i gives way to weights[i]·x = totals[i].

    weights[i] is 1 at i and 0 at every other bound state.
    """

    bound: Flags
    weights: Floats
    totals: Floats


@allocating
def find_laws(field: Field, x: Floats, without: int) -> Laws:
    """The totals that the flow keeps at their values at x, while states with a role in `without` are 0."""
    n = len(x)
    rows = _null_combinations(_sample_directions(field, n, without))
    laws = Laws(np.zeros(n, np.bool_), np.zeros((n, n)), np.zeros(n))
    owners = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        # A law should settle a tally if it has one, and else a large uninfected state: it is then
        # no small difference of large numbers.
        best, best_row, best_rank = 0, k, (-1, 0.0)
        for row in range(k, len(rows)):
            top = largest(rows[row])
            for i in range(n):
                if abs(rows[row, i]) < 1e-10 * top:
                    rows[row, i] = 0.0
                    continue
                kind = 2 if field.roles[i] & TALLY else 0 if field.roles[i] & INFECTED else 1
                rank = (kind, abs(rows[row, i]) / top * (abs(x[i]) + 1e-9 * field.scale))
                if rank > best_rank:
                    best, best_row, best_rank = i, row, rank
        _eliminate(rows, k, best_row, best, 0)
        owners[k] = best
    for k in range(len(rows)):
        hold(laws, owners[k], 0.0)
        assign(laws.weights[owners[k]], rows[k])
    set_totals(laws, x)
    return laws


@compiled
def hold(laws: Laws, i: int, value: float) -> None:
    """Fix state i at a value, in place of any law of its own."""
    for k in range(len(laws.bound)):
        laws.weights[i, k] = 0.0
        laws.totals[k] -= laws.weights[k, i] * value
        laws.weights[k, i] = 0.0
    laws.bound[i], laws.weights[i, i], laws.totals[i] = True, 1.0, value


@compiled
def hold_tallies(field: Field, laws: Laws, x: Floats) -> None:
    for i in range(len(x)):
        if field.roles[i] & TALLY and not laws.bound[i]:
            hold(laws, i, x[i])


@compiled
def set_totals(laws: Laws, x: Floats) -> None:
    for i in range(len(x)):
        laws.totals[i] = dot(laws.weights[i], x)


@allocating
def restore_totals(field: Field, laws: Laws, x: Floats) -> None:
    """Bring x to the laws' totals, through the susceptible states in proportion where a law has any."""
    n = len(x)
    share = np.empty(n)
    for _ in range(100):  # Laws that share no state need one pass.
        settled = True
        for i in range(n):
            gap = laws.totals[i] - dot(laws.weights[i], x)
            if abs(gap) <= 1e-14 * abs(laws.totals[i]):
                continue
            settled = False
            for j in range(n):
                free = field.roles[j] & SUSCEPTIBLE and not field.roles[i] & TALLY
                share[j] = laws.weights[i, j] * abs(x[j]) if free else 0.0
            if largest(share) == 0.0:
                share[i] = 1.0
            step = gap / dot(laws.weights[i], share)
            for j in range(n):
                x[j] += step * share[j]
        if settled:
            return


@allocating
def _sample_directions(field: Field, n: int, without: int) -> Floats:
    """Columns of rates and of the Jacobian at scattered states. A conserved total is normal to them all."""
    directions = np.zeros((n, len(_PROBES) * (n + 1)))
    x, column = np.empty(n), np.empty(n)
    for k, size in enumerate(_PROBES):
        for i in range(n):
            spread = 0.25 + (1 + i + k * n) ** 2 * _GOLDEN % 1.0
            x[i] = 0.0 if field.roles[i] & without else field.scale * size * spread
        evaluate(field, x)
        for j in range(n + 1):
            for i in range(n):
                column[i] = 0.0 if field.roles[i] & without else term(field.terms, i, j)
            top = largest(column)
            if 0.0 < top < math.inf and (j == n or not field.roles[j] & without):
                for i in range(n):
                    directions[i, k * (n + 1) + j] = column[i] / top
    return directions


@allocating
def _null_combinations(directions: Floats) -> Floats:
    """The combinations of rows that vanish, by elimination with full pivoting."""
    n, m = directions.shape
    table = np.zeros((n, m + n))
    for i in range(n):
        top = largest(directions[i]) or 1.0
        for j in range(m):
            table[i, j] = directions[i, j] / top
        table[i, m + i] = 1.0 / top
    rank = 0
    while rank < n:
        best_row, best_column, best = 0, 0, 0.0
        for i in range(rank, n):
            for j in range(m):
                if abs(table[i, j]) > best:
                    best_row, best_column, best = i, j, abs(table[i, j])
        if best < 1e-12:
            break
        _eliminate(table, rank, best_row, best_column, rank)
        rank += 1
    combinations = np.empty((n - rank, n))
    for i in range(rank, n):
        for j in range(n):
            combinations[i - rank, j] = table[i, m + j]
    return combinations


@compiled
def _eliminate(table: Floats, k: int, row: int, column: int, first: int) -> None:
    """Make `row` the k-th, scale it to 1 at `column`, and clear that column from row `first` on."""
    pivot = table[row, column]
    for j in range(table.shape[1]):
        table[row, j], table[k, j] = table[k, j], table[row, j] / pivot
    for i in range(first, len(table)):
        multiple = table[i, column]
        if i != k and multiple != 0.0:
            for j in range(table.shape[1]):
                table[i, j] -= multiple * table[k, j]
