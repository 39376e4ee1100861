"""Finds endemic equilibria by following them up from no infection.

Multiply the new infections by a gain. At each level of infection some gain gives an equilibrium: 1/R0
at first, and more as the susceptible run short. Those equilibria form a curve, and the model's own
lie where the gain is 1. Following the curve in logarithms finds them whether stable or not, however
close R0 is to 1, and in a population of any size.

A point of the curve is the state followed by log(gain).
"""

import math

import numpy as np

from episweep_kernels.jit import allocating, compiled, spliced
from episweep_kernels.steady.census import Census, enter
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import (
    ENTRY,
    NEW,
    REST,
    SIGNED,
    Field,
    evaluate,
    total,
)
from episweep_kernels.steady.linear import assign, dot, factor, largest, solve
from episweep_kernels.steady.next_generation import early_mix
from episweep_system.arrays import Flags, Floats

# Shares of the population. The later ones are for a gain that still falls towards no infection, as it
# does for I^p with p < 1: its root can lie arbitrarily low.
_STARTS = (1e-20, 1e-80, 1e-280)
_NOISE = 1e-13  # in log(gain)
_NEAR = 1.5  # Within this of 0, any wiggle of log(gain) may be a pair of roots.
_STEPS = 600


@allocating
def follow(field: Field, laws: Laws, disease_free: Floats, occupied: Flags, census: Census) -> bool:
    """Add the equilibria on one curve to the census. False if the curve was lost before its end."""
    n, population = len(disease_free), field.scale
    for amount in disease_free:
        population += abs(amount)
    point, tangent = np.empty(n + 1), np.empty(n + 1)
    ahead, onward = np.empty(n + 1), np.empty(n + 1)
    for start in _STARTS:
        if not _start(field, laws, disease_free, occupied, start * population, point, tangent):
            return False
        if not (point[n] > 0.0 and tangent[n] > 1e-6):
            break

    length = 12.0
    for _ in range(_STEPS):
        if not _step(field, laws, occupied, point, tangent, length, ahead, onward):
            length /= 2.0
            if length < 1e-6:
                return False
            continue
        if length > 1e-7 and _may_hide_roots(point[n], ahead[n], length * tangent[n], length * onward[n]):
            length /= 2.0
            continue
        if (point[n] < 0.0) != (ahead[n] < 0.0) and max(abs(point[n]), abs(ahead[n])) > _NOISE:
            root = _locate(field, laws, occupied, point, tangent, length, ahead[n])
            if not abs(root[n]) < 1e-9:
                return False
            enter(field, census, root[:n])

        # While a curve is straight, its bend grows like exp(distance).
        bend = 1e-9
        for i in range(n + 1):
            bend = max(bend, abs(onward[i] - tangent[i]) / (1.0 - math.exp(-length)))
        length = min(12.0, 4.0 * length, max(math.log(0.5 / bend), min(1.0, 0.5 / math.sqrt(bend))))
        if abs(ahead[n]) < _NEAR:
            length = min(length, max(0.35, math.log(0.05 / max(bend, abs(onward[n])))))
        assign(point, ahead)
        assign(tangent, onward)

        level = total(field, point[:n], ENTRY) / population
        hopeless = point[n] > (_NEAR if level > 4.0 else 7.0) and tangent[n] > 0.0
        if hopeless or not 0.1 * start < level < 1e12:
            return point[n] > 0.0 or level < 1.0
    return False


@spliced
def _start(
    field: Field,
    laws: Laws,
    disease_free: Floats,
    occupied: Flags,
    level: float,
    point: Floats,
    tangent: Floats,
) -> bool:
    n = len(disease_free)
    members, m = np.empty(n, np.int64), 0
    for i in field.carriers:
        members[m] = i
        m += occupied[i] and not laws.bound[i]
    members = members[:m]
    for i in range(n):
        point[i] = level if occupied[i] and disease_free[i] == 0.0 else disease_free[i]
        tangent[i] = 0.0
    mix = early_mix(field, point[:n], members)
    if not 0.0 < mix[-1] < math.inf:
        return False
    for a, i in enumerate(members):
        point[i], tangent[i] = level * mix[a] / largest(mix[:-1]), 1.0
    point[n] = -math.log(mix[-1])
    return _correct(field, laws, occupied, point, tangent.copy(), tangent, math.inf)


@compiled
def _unit(field: Field, point: Floats, i: int) -> float:
    """What counts as a change of 1 in state i: its own size, unless it may cross 0."""
    return abs(point[i]) + 1e-3 * field.scale if field.roles[i] & SIGNED else point[i]


@compiled
def _step(
    field: Field,
    laws: Laws,
    occupied: Flags,
    point: Floats,
    tangent: Floats,
    length: float,
    ahead: Floats,
    onward: Floats,
) -> bool:
    n = len(point) - 1
    for i in range(n):
        if field.roles[i] & SIGNED:
            ahead[i] = point[i] + length * tangent[i] * _unit(field, point, i)
        else:
            ahead[i] = point[i] * math.exp(length * tangent[i])
    ahead[n] = point[n] + length * tangent[n]
    return _correct(field, laws, occupied, ahead, tangent, onward, 0.4)


@allocating
def _correct(
    field: Field, laws: Laws, occupied: Flags, point: Floats, heading: Floats, tangent: Floats, leash: float
) -> bool:
    """Newton's method back onto the curve, across `heading`. False if it pulls harder than `leash`."""
    n, terms = len(point) - 1, field.terms
    matrix, swaps, change = np.empty((n + 1, n + 1)), np.empty(n + 1, np.int64), np.empty(n + 1)
    for _ in range(8 if leash < math.inf else 40):
        evaluate(field, point)
        gain = math.exp(point[n])
        for i in range(n):
            for j in range(n):
                if laws.bound[i] or not occupied[i]:
                    entry = laws.weights[i, j]
                else:
                    entry = gain * terms[NEW, i, j] + terms[REST, i, j]
                matrix[i, j] = entry * _unit(field, point, j) if occupied[j] else 0.0
            if not occupied[i]:
                for j in range(n + 1):
                    matrix[i, j] = 1.0 if i == j else 0.0
                change[i] = 0.0
            elif laws.bound[i]:
                matrix[i, n], change[i] = 0.0, laws.totals[i] - dot(laws.weights[i], point)
            else:
                matrix[i, n] = gain * terms[NEW, i, n]
                change[i] = -matrix[i, n] - terms[REST, i, n]
            weight = 1.0 / largest(matrix[i])
            change[i] *= weight
            for j in range(n + 1):
                matrix[i, j] *= weight
            matrix[n, i] = heading[i]
        matrix[n, n] = change[n] = 0.0
        if factor(matrix, swaps) == 0:
            return False
        solve(matrix, swaps, change)
        pull = largest(change)
        if not pull < leash:
            return False
        for i in range(n):
            signed = field.roles[i] & SIGNED
            point[i] += _unit(field, point, i) * (change[i] if signed else max(change[i], -0.999))
        point[n] += max(-1.0, min(1.0, change[n]))
        # What is left is about pull², and need only be small beside the distance from a gain of 1.
        if pull <= max(1e-8, min(0.03, 0.03 * math.sqrt(abs(point[n])))):
            for i in range(n + 1):
                tangent[i] = 1.0 if i == n else 0.0
            solve(matrix, swaps, tangent)
            speed = largest(tangent[:n])
            for i in range(n + 1):
                tangent[i] /= speed
            return 0.0 < speed < math.inf
    return False


@compiled
def _may_hide_roots(start: float, end: float, start_slope: float, end_slope: float) -> bool:
    """Whether log(gain) might cross 0 more often within a step than its ends show."""
    steepest, rise = max(abs(start_slope), abs(end_slope)), end - start
    if steepest < _NOISE or (start * end > 0.0 and min(abs(start), abs(end)) > 0.5 * steepest):
        return False
    return not (start_slope * rise > 0.0 and end_slope * rise > 0.0 and steepest < 3.0 * abs(rise))


@allocating
def _locate(
    field: Field, laws: Laws, occupied: Flags, point: Floats, tangent: Floats, length: float, end: float
) -> Floats:
    """The point of a step where the gain is 1, by regula falsi with the Anderson–Björck scaling."""
    n = len(point) - 1
    root, unused = np.empty(n + 1), np.empty(n + 1)
    kept, kept_value, latest, latest_value = 0.0, point[n], length, end
    for _ in range(60):
        distance = (kept * latest_value - latest * kept_value) / (latest_value - kept_value)
        if not _step(field, laws, occupied, point, tangent, distance, root, unused):
            root[n] = math.nan
            break
        if abs(root[n]) < 4e-16 or abs(distance - latest) < 1e-13:
            break
        if (root[n] < 0.0) != (latest_value < 0.0):
            kept, kept_value = latest, latest_value
        else:
            shrink = 1.0 - root[n] / latest_value
            kept_value *= shrink if shrink > 0.0 else 0.5
        latest, latest_value = distance, root[n]
    return root
