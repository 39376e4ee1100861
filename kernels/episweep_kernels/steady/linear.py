"""Dense linear algebra at the sizes of a compartmental model."""

import math

import numpy as np
from numpy.typing import NDArray

from episweep_kernels.jit import call, compiled
from episweep_kernels.system import Floats

Indices = NDArray[np.int64]


@compiled
def assign(target: Floats, source: Floats) -> None:
    """target[:] = source, at a fraction of the time to compile."""
    for i in range(len(target)):
        target[i] = source[i]


@compiled
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def largest(values: Floats) -> float:
    """The largest magnitude; infinite if any value is NaN."""
    top = 0.0
    for i in range(len(values)):
        top = max(top, abs(values[i])) if values[i] == values[i] else math.inf
    return top


@compiled
def factor(a: Floats, swaps: Indices) -> int:
    """LU in place, with partial pivoting. Returns the determinant's sign, or 0 if there is none.

    LAPACK's overhead for a call exceeds the whole cost of this at five or six rows.
    """
    n, sign = len(a), 1
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(a[i, k]) > abs(a[best, k]):
                best = i
        swaps[k] = best
        if best != k:
            sign = -sign
            for j in range(n):
                a[k, j], a[best, j] = a[best, j], a[k, j]
        if not 0.0 < abs(a[k, k]) < math.inf:
            return 0
        if a[k, k] < 0.0:
            sign = -sign
        for i in range(k + 1, n):
            if a[i, k] != 0.0:
                a[i, k] = multiple = a[i, k] / a[k, k]
                for j in range(k + 1, n):
                    a[i, j] -= multiple * a[k, j]
    return sign


@compiled
def solve(lu: Floats, swaps: Indices, b: Floats) -> None:
    """Overwrite b with the solution, given the output of `factor`."""
    n = len(lu)
    for i in range(n):
        b[i], b[swaps[i]] = b[swaps[i]], b[i]
    for i in range(n):
        total = b[i]
        for j in range(i):
            total -= lu[i, j] * b[j]
        b[i] = total
    for i in range(n - 1, -1, -1):
        total = b[i]
        for j in range(i + 1, n):
            total -= lu[i, j] * b[j]
        b[i] = total / lu[i, i]


@compiled
def abscissa(dgeev: int, a: Floats) -> float:
    """The largest real part of the eigenvalues of `a`, which is overwritten. NaN if LAPACK cannot tell."""
    n = len(a)
    if largest(a.reshape(n * n)) == math.inf:
        return math.nan
    if n <= 1:
        return a[0, 0] if n else -math.inf
    space = np.empty(10 * n)
    real, imaginary, work = space[:n], space[n:], space[2 * n :]
    integers = np.empty(3, np.int32)
    integers[0], integers[1] = n, 8 * n
    size, length, failed = integers[0:], integers[1:], integers[2:]
    no = np.empty(1, np.uint8)
    no[0] = ord("N")
    call(dgeev, (no, no, size, a, size, real, imaginary, work, size, work, size, work, length, failed))
    top = -math.inf
    for i in range(n):
        top = max(top, real[i])
    return math.nan if failed[0] else top
