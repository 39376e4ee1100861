"""Looks for equilibria on each face of the orthant that the flow does not leave.

On a face, the logarithm of each state's gains over its losses is nearly piecewise linear in the logarithms
of the states. Damped Gauss–Newton steps on it converge from afar, to unstable roots too, at any scale.
"""

import math

import numpy as np

from episweep_kernels.jit import allocating, call, compiled
from episweep_kernels.steady.census import Census, enter
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import INFECTED, SIGNED, TALLY, Field, evaluate, term
from episweep_kernels.steady.linear import assign, dot, factor, largest, solve
from episweep_system.arrays import Flags, Floats

_ITERATIONS = 80
_NUDGE = 1e-7


@allocating
def spread(field: Field, x: Floats, occupied: Flags) -> None:
    """Mark the states that are not 0 in x, and those that they would come to fill."""
    n, filled = len(x), x.copy()
    spreading = True
    while spreading:
        evaluate(field, filled)
        spreading = False
        for i in range(n):
            if filled[i] == 0.0 and (abs(term(field.terms, i, n)) > 0.0 or field.roles[i] & SIGNED):
                filled[i], spreading = 1e-9 * field.scale * (0.5 + _scatter(i, 0)), True
    for i in range(n):
        occupied[i] = filled[i] != 0.0


@allocating
def explore(
    field: Field,
    flows: int,
    laws: Laws,
    typical: Floats,
    effort: tuple[int, tuple[int, int], bool],
    census: Census,
) -> None:
    """`effort` is the most faces, the range of the starts on each, and whether disease-free faces count.

    `flows` is the address of the function that gives each rate's gains and losses.
    """
    most, starts, with_disease_free = effort
    n = len(typical)
    faces, x, count = np.zeros((most + 1, n), np.bool_), np.empty(n), 0
    face = -1  # At first, add the smallest face and the whole orthant; later, each face plus one state.
    while face < count:
        for added in range(n if face >= 0 else 2):
            for i in range(n):
                filled = (faces[face, i] or i == added) if face >= 0 else added == 1
                x[i] = 1e-9 * field.scale * (0.5 + _scatter(i, 0)) if filled else 0.0
            if count < most and not (face >= 0 and faces[face, added]):
                spread(field, x, faces[count])
                count += _is_new(field, faces, count)
        face += 1

    for face in range(count):
        wanted = with_disease_free
        for i in field.carriers:
            wanted |= faces[face, i]
        for start in range(starts[0], starts[1] if wanted else 0):
            _place(field, faces[face], typical, start, x)
            if _converge(field, flows, laws, faces[face], x):
                enter(field, census, x)


@compiled
def _is_new(field: Field, faces: Flags, last: int) -> bool:
    for i in range(faces.shape[1]):
        faces[last, i] |= bool(field.roles[i] & TALLY)
    for face in range(last):
        same = True
        for i in range(faces.shape[1]):
            same &= faces[face, i] == faces[last, i]
        if same:
            return False
    return True


@compiled
def _scatter(i: int, start: int) -> float:
    """A number between 0 and 1 that looks random, and is the same on every machine."""
    bits = (i * 7919 + start * 104_729 + 12_345) % 1_000_003
    for _ in range(3):
        bits = (bits * bits + 40_503 * i + 17 * start + 1) % 2_147_483_629
    return bits / 2_147_483_629


@compiled
def _place(field: Field, occupied: Flags, typical: Floats, start: int, x: Floats) -> None:
    """The infected start together, mostly high. Later starts stray further from the `typical` sizes."""
    infection = 10.0 ** (1.0 - 7.5 * ((0.35 + start * 0.618034) % 1.0) ** 2)
    decades = min(0.25 * start, 1.0 + start % 8)
    for i in range(len(x)):
        size = field.scale * infection if field.roles[i] & INFECTED else abs(typical[i]) or 0.1 * field.scale
        x[i] = size * 10.0 ** (decades * (1.6 * _scatter(i, start) - 1.0)) if occupied[i] else 0.0
        if field.roles[i] & TALLY:
            x[i] = typical[i]
        elif field.roles[i] & SIGNED and _scatter(i + len(x), start) < 0.5:
            x[i] = -x[i]


@allocating
def _converge(field: Field, flows: int, laws: Laws, occupied: Flags, x: Floats) -> bool:
    """Levenberg and Marquardt's method. True if it leaves x at an isolated root."""
    n = len(x)
    gaps, ahead, parts = np.empty(2 * n), np.empty(2 * n), np.zeros(2 * n)
    slopes, matrix, swaps = np.zeros((n, 2 * n)), np.empty((n, n)), np.empty(n, np.int64)
    step, trial = np.zeros(n), np.empty(n)
    misfit, damping, moved = _imbalance(field, flows, laws, occupied, x, parts, gaps), 1e-2, True
    for _ in range(_ITERATIONS):
        if not misfit < math.inf or damping > 1e3:
            return False
        for j in range(n if moved else 0):
            if occupied[j] and not field.roles[j] & TALLY:
                assign(trial, x)
                trial[j] = _moved(field, j, x[j], _NUDGE)
                _imbalance(field, flows, laws, occupied, trial, parts, ahead)
                for i in range(2 * n):
                    slopes[j, i] = (ahead[i] - gaps[i]) / _NUDGE
        final = misfit < 1e-24
        for i in range(n):
            for j in range(n):
                matrix[i, j] = dot(slopes[i], slopes[j])
            idle = not occupied[i] or field.roles[i] & TALLY
            matrix[i, i] += 1.0 if idle else 0.0 if final else damping * min(1.0, misfit)
            step[i] = -dot(slopes[i], gaps)
        if factor(matrix, swaps) == 0:
            return False
        if final:
            isolated = True
            for i in range(n):
                isolated &= abs(matrix[i, i]) > 1e-12
            return isolated
        solve(matrix, swaps, step)
        shrink = min(1.0, 4.0 / largest(step))
        for i in range(n):
            trial[i] = _moved(field, i, x[i], shrink * step[i])
        reached = _imbalance(field, flows, laws, occupied, trial, parts, ahead)
        moved = reached < misfit
        if moved:
            if reached > 0.9999 * misfit and damping < 1e-4:
                return False
            assign(x, trial)
            assign(gaps, ahead)
            misfit = reached
        damping *= 0.2 if moved else 30.0
    return False


@compiled
def _moved(field: Field, i: int, value: float, step: float) -> float:
    if field.roles[i] & SIGNED:
        return value + step * (abs(value) + 1e-3 * field.scale)
    return value * math.exp(step)


@compiled
def _imbalance(
    field: Field, flows: int, laws: Laws, occupied: Flags, x: Floats, parts: Floats, gaps: Floats
) -> float:
    """Fill `gaps`, for the rates and then the laws, and return the sum of their squares."""
    n = len(x)
    call(flows, (x, field.parameters, parts))
    for i in range(n):
        gain, loss = parts[2 * i], parts[2 * i + 1]
        gaps[i] = gaps[n + i] = 0.0
        if field.roles[i] & TALLY:
            continue
        if field.roles[i] & SIGNED:  # At a root, its gains and losses may both be 0.
            gaps[i] = math.asinh((gain - loss) / field.scale)
        elif occupied[i] and gain != loss:
            gaps[i] = math.log(gain / loss)
        if laws.bound[i]:
            gain, loss = max(-laws.totals[i], 0.0), max(laws.totals[i], 0.0)
            for j in range(n):
                gain += max(laws.weights[i, j] * x[j], 0.0)
                loss += max(-laws.weights[i, j] * x[j], 0.0)
            gaps[n + i] = math.log(gain / loss) if gain != loss else 0.0
    return dot(gaps, gaps)
