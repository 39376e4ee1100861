"""Linear stability, leaving out the zero eigenvalues that conserved totals force."""

import math

from episweep_kernels.jit import call, compiled, square
from episweep_kernels.steady.census import THRESHOLD
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import COUNT, DEPENDS_ON_HISTORY, LINE, MARGINS, NEW, REST, Field, term
from episweep_kernels.steady.hurwitz import NEUTRAL, STABLE, UNDECIDED, UNSTABLE, hurwitz_verdict
from episweep_kernels.steady.linear import factor, largest, spectral_radius
from episweep_system.arrays import Floats

_MOST_FOR_HURWITZ = 9  # Beyond this, rounding nearly always leaves its verdict open.


@compiled
def stability(field: Field, laws: Laws, x: Floats) -> int:
    """At x, the state last evaluated. NEUTRAL where the largest real part is lost in rounding."""
    if field.delays.linearise:
        return delayed_stability(field, laws, x)
    scratch, m = field.scratch, 0
    for bound in laws.bound:
        m += not bound
    jacobian = square(scratch.first, m)
    _reduce(field, laws, 0.0, jacobian)
    if _is_dominated(jacobian):
        return STABLE
    verdict = hurwitz_verdict(jacobian, scratch.vectors) if m <= _MOST_FOR_HURWITZ else NEUTRAL
    if verdict != NEUTRAL:
        return verdict
    if largest(jacobian) == math.inf:
        return UNSTABLE

    rounding, doubtful = 4e-15 * m * spectral_radius(scratch, jacobian), 0
    for real in scratch.vectors[0, :m]:
        if real > rounding:
            return UNSTABLE
        doubtful += not real < -rounding
    if doubtful != 1:
        return NEUTRAL if doubtful else STABLE
    # One real eigenvalue is too small to see beside the others. The determinant still shows its sign.
    votes = 0
    for shift in (-1e-12, 1e-12):
        _reduce(field, laws, shift, jacobian)
        votes += factor(jacobian, scratch.swaps) * (-1 if m % 2 else 1)
    return STABLE if votes == 2 else UNSTABLE if votes == -2 else NEUTRAL


@compiled
def delayed_stability(field: Field, laws: Laws, x: Floats) -> int:
    delays, verdict = field.delays, UNSTABLE
    call(delays.linearise, (x, field.parameters, delays.cells))
    for side in (1.0, -1.0):  # the roots to the right of a line just beside the imaginary axis
        delays.query[LINE], delays.query[MARGINS] = 0.0, -side
        call(delays.counter, (delays.query, delays.cells, laws.weights, delays.tables))
        count = delays.query[COUNT]
        if count == 0.0:
            return STABLE if side > 0.0 else NEUTRAL
        verdict = UNDECIDED if count == DEPENDS_ON_HISTORY or count == math.inf else UNSTABLE
    return verdict


@compiled
def disease_free_verdict(field: Field, laws: Laws, x: Floats, r0: float) -> int:
    """R0 decides, but for delays: a delayed loss can overshoot, whatever R0 is."""
    verdict = NEUTRAL if abs(r0 - 1.0) <= THRESHOLD else STABLE if r0 < 1.0 else UNSTABLE
    if field.delays.linearise and verdict != UNSTABLE:
        found = delayed_stability(field, laws, x)
        if found == UNDECIDED or (found == UNSTABLE and r0 < 1.0 - 1e-6 and field.delays.query[COUNT] > 0.0):
            return found
    return verdict


@compiled
def _reduce(field: Field, laws: Laws, shift: float, jacobian: Floats) -> None:
    """The Jacobian of the free states, the bound ones following their laws. `shift` moves its diagonal."""
    terms, n, row = field.terms, len(laws.bound), 0
    for i in range(n):
        if laws.bound[i]:
            continue
        column = 0
        for j in range(n):
            if laws.bound[j]:
                continue
            entry = term(terms, i, j)
            for k in range(n if len(jacobian) < n else 0):
                if laws.weights[k, j] != 0.0:
                    entry -= term(terms, i, k) * laws.weights[k, j]
            jacobian[row, column] = entry
            column += 1
        if shift != 0.0:
            jacobian[row, row] += shift * (abs(terms[NEW, i, i]) + abs(terms[REST, i, i]))
        row += 1


@compiled
def _is_dominated(a: Floats) -> bool:
    """Whether each column's diagonal outweighs the rest, which keeps Gershgorin's discs left of 0."""
    for j in range(len(a)):
        others = 0.0
        for i in range(len(a)):
            others += abs(a[i, j]) if i != j else 0.0
        if not others * (1.0 + 1e-12) < -a[j, j]:
            return False
    return True
