"""The non-negative roots of a polynomial whose coefficients are known to within a relative error."""

import math

from episweep_kernels.jit import compiled
from episweep_system.arrays import Floats

# The rows of a polynomial's table. GROSS is each coefficient as it would be if none of its terms cancelled.
NET, GROSS, ROOTS, ERRORS, _DERIVED, _DERIVED_GROSS, _TURNS = range(7)
ROWS = 7

MARGIN = 100.0
"""A sign is trusted if the value is this many times its estimated error."""


@compiled
def find_roots(table: Floats, degree: int, error: float, positive: bool) -> int:
    """Fill ROOTS and their relative ERRORS. Returns their number, or -1 if rounding leaves that open."""
    if degree == 1 and min(abs(table[NET, 0]), abs(table[NET, 1])) > 0.0:  # by far the commonest
        gross = 0.5 * (table[GROSS, 0] / abs(table[NET, 0]) + table[GROSS, 1] / abs(table[NET, 1]))
        table[ROOTS, 0], table[ERRORS, 0] = -table[NET, 0] / table[NET, 1], error * gross
        return int(table[ROOTS, 0] > 0.0) if MARGIN * error * gross < 0.5 else -1
    low, high = 0, degree
    while high >= 0 and table[GROSS, high] == 0.0:
        high -= 1
    while low < high and table[GROSS, low] == 0.0:
        low += 1
    if high < 0:
        return -1
    for end in (low, high):
        if not abs(table[NET, end]) > MARGIN * error * table[GROSS, end]:
            return -1

    # Each derivative's roots bracket those of the one before.
    count = 0
    for order in range(high - low - 1, -1, -1):
        size = high - low - order
        for k in range(size + 1):
            multiple = 1.0
            for j in range(order):
                multiple *= k + j + 1
            table[_DERIVED, k] = multiple * table[NET, low + order + k]
            table[_DERIVED_GROSS, k] = multiple * table[GROSS, low + order + k]
        count = _roots_between_turns(table, size, count, MARGIN * error if order == 0 else 0.0)
    for k in range(count):
        _, slope, gross = _horner(table, high - low, table[ROOTS, k])
        table[ERRORS, k] = error * max(1.0, 0.5 * gross / abs(slope * table[ROOTS, k]))
    if low > 0 and not positive and count >= 0:
        table[ROOTS, count], table[ERRORS, count] = 0.0, error
        count += 1
    return count


@compiled
def _roots_between_turns(table: Floats, degree: int, turns: int, doubt: float) -> int:
    """Replace the derivative's positive ROOTS by those of _DERIVED. -1 if it may have a double root."""
    first, last = table[_DERIVED, 0], table[_DERIVED, degree]
    if degree == 1:
        table[ROOTS, 0] = -first / last
        return 1 if table[ROOTS, 0] > 0.0 else 0
    if degree == 2:
        middle = table[_DERIVED, 1]
        discriminant = middle * middle - 4.0 * first * last
        gross = table[_DERIVED_GROSS, 1] ** 2 + 4.0 * table[_DERIVED_GROSS, 0] * table[_DERIVED_GROSS, 2]
        if turns > 0 and first * last > 0.0 and not abs(discriminant) >= doubt * gross:
            return -1
        half = -0.5 * (middle + math.copysign(math.sqrt(discriminant), middle))
        low, high = min(half / last, first / half), max(half / last, first / half)
        table[ROOTS, 0], table[ROOTS, 1] = (low if low > 0.0 else high), high
        return int(low > 0.0) + int(high > 0.0)
    top = 0.0
    for k in range(degree + 1):
        top = max(top, abs(table[_DERIVED, k]))
    for k in range(turns):
        table[_TURNS, k] = table[ROOTS, k]
    # Cauchy's bounds on the roots' sizes.
    left, table[_TURNS, turns] = max(0.25 * abs(first) / top, 1e-300), 4.0 * top / abs(last)
    count, falls = 0, (first if first != 0.0 else _horner(table, degree, left)[0]) > 0.0
    for k in range(turns + 1):
        right, value = table[_TURNS, k], last
        if k < turns:
            value, _, gross = _horner(table, degree, right)
            if doubt > 0.0 and not abs(value) > doubt * gross:
                return -1
        if (value > 0.0) != falls:
            table[ROOTS, count] = _bracketed_root(table, degree, left, right, falls)
            count += 1
        left, falls = right, value > 0.0
    return count


@compiled
def _bracketed_root(table: Floats, degree: int, left: float, right: float, falls: bool) -> float:
    """Bisection of the logarithm, and Newton's method once its steps are short."""
    x = math.sqrt(left) * math.sqrt(right)
    for _ in range(200):
        value, slope, gross = _horner(table, degree, x)
        left, right = (x, right) if (value > 0.0) == falls else (left, x)
        guess = x - value / slope
        if abs(value) <= 2e-16 * gross or abs(guess - x) <= 1e-15 * x:
            return guess if left <= guess <= right else x
        x = guess if max(left, 0.7 * x) < guess < min(right, 2.0 * x) else math.sqrt(left) * math.sqrt(right)
    return x


@compiled
def _horner(table: Floats, degree: int, x: float) -> tuple[float, float, float]:
    value = slope = gross = 0.0
    for k in range(degree, -1, -1):
        slope = slope * x + value
        value = value * x + table[_DERIVED, k]
        gross = gross * x + table[_DERIVED_GROSS, k]
    return value, slope, gross
