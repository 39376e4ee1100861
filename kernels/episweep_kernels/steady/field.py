"""One run's vector field: its rates and their derivatives at any state."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep_kernels.jit import allocating, call, compiled, spliced
from episweep_kernels.steady.linear import Indices, Scratch, assign, largest
from episweep_system.arrays import Floats

# The bits of `Field.roles`.
INFECTED = 1
ENTRY = 2  # receives new infections
SUSCEPTIBLE = 4
SIGNED = 8
TALLY = 16  # no other state depends on it, as with cumulative cases: it need not come to rest

NEW, REST = 0, 1

# `Delays.query` has the linearisation's sizes, a line Re λ = LINE + MARGINS·MARGIN, and then the answer.
LINE, MARGINS, COUNT, FREQUENCY, MARGIN, UNIT, QUERY = range(3, 10)
# In place of a COUNT of the roots to the right of the line:
DEPENDS_ON_HISTORY, BRANCH_CUT = -1.0, 1e9


class Delays(NamedTuple):
    """For the stability of a system whose rates, as `Field` has them, are those of a delayed one at rest."""

    linearise: int
    """The address of the function that fills `cells`; 0 if there are no delays."""
    counter: int
    """And of the one that answers `query`."""
    cells: Floats
    query: Floats
    tables: Floats


class Field(NamedTuple):
    address: int
    parameters: Floats
    roles: NDArray[np.int8]
    carriers: Indices
    """The infected states that are not tallies."""
    scale: float
    """The size of the largest compartment."""
    scratch: Scratch
    terms: Floats
    """[NEW or REST, i, j] is that part of rate i differentiated by state j; the part itself if j = n."""
    delays: Delays


@spliced
def at_run(field: Field, parameters: Floats, initial: Floats, terms: Floats) -> Field:
    scale = largest(initial) or 1.0
    return Field(
        field.address, parameters, field.roles, field.carriers, scale, field.scratch, terms, field.delays
    )


@compiled
def evaluate(field: Field, x: Floats) -> None:
    call(field.address, (x, field.parameters, field.terms))


@compiled
def term(terms: Floats, i: int, j: int) -> float:
    """Entry [i, j] of the Jacobian, or rate i if j = n."""
    return terms[NEW, i, j] + terms[REST, i, j]


@compiled
def evaluate_limit(field: Field, x: Floats) -> None:
    """`evaluate`, but a derivative that comes out as 0·∞ is taken as the empty infected states near 0."""
    terms, n = field.terms, len(x)
    evaluate(field, x)
    for part in range(2):
        for i in range(n):
            for j in range(n):
                if math.isnan(terms[part, i, j]):
                    _take_limits(field, x)
                    return


@allocating
def _take_limits(field: Field, x: Floats) -> None:
    n, cells = len(x), field.terms.reshape(field.terms.size)
    near, nudged = np.empty((2, len(cells))), np.empty(n)
    for k in range(2):
        for i in range(n):
            nudged[i] = 1e-75 ** (k + 1) if field.roles[i] & INFECTED and x[i] == 0.0 else x[i]
        evaluate(field, nudged)
        assign(near[k], cells)
    evaluate(field, x)
    for cell in range(len(cells)):
        if math.isnan(cells[cell]) and cell % (n + 1) != n:
            close, closer = near[0, cell], near[1, cell]
            if abs(closer - close) <= 1e-12 * abs(close):
                cells[cell] = closer
            else:
                cells[cell] = 0.0 if abs(closer) < abs(close) else closer * math.inf


@compiled
def is_root(field: Field, x: Floats) -> bool:
    """Whether every rate, but for the tallies', vanishes beside the flows that make it up."""
    terms, n = field.terms, len(x)
    evaluate(field, x)
    for i in range(n):
        flows = 0.0
        for j in range(n):
            if x[j] != 0.0:
                flows += (abs(terms[NEW, i, j]) + abs(terms[REST, i, j])) * abs(x[j])
        if not field.roles[i] & TALLY and not abs(term(terms, i, n)) <= 1e-8 * flows:
            return False
    return True


@compiled
def total(field: Field, x: Floats, role: int) -> float:
    amount = 0.0
    for i in range(len(x)):
        if field.roles[i] & role:
            amount += x[i]
    return amount


@compiled
def burden(field: Field, x: Floats) -> float:
    """The number infected."""
    amount = 0.0
    for i in field.carriers:
        amount += x[i]
    return amount


@compiled
def stays_disease_free(field: Field) -> bool:
    """At the state last evaluated. False if infection arrives from imports, or from an uninfected state."""
    n = len(field.roles)
    for i in field.carriers:
        for j in range(n + 1):
            if j == n or not field.roles[j] & INFECTED:
                inflow = term(field.terms, i, j)
                if abs(inflow) > 0.0 or (j == n and math.isnan(inflow)):
                    return False
    return True
