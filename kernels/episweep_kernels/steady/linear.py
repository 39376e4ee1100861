"""Dense linear algebra at the sizes of a compartmental model."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from episweep_kernels.jit import call, compiled
from episweep_system.arrays import Floats

Indices = NDArray[np.int64]


class Scratch(NamedTuple):
    """Room for matrices of up to n + 1 rows, so that what is done for every run allocates nothing."""

    dgeev: int
    """The address of LAPACK's routine for eigenvalues."""
    first: Floats
    second: Floats
    vectors: Floats
    swaps: Indices
    integers: NDArray[np.int32]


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
    for value in values.flat:
        top = max(top, abs(value)) if value == value else math.inf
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
def find_eigenvalues(scratch: Scratch, a: Floats) -> bool:
    """Put the real and imaginary parts into the first two `scratch.vectors`. `a` is overwritten."""
    n, vectors, integers = len(a), scratch.vectors, scratch.integers
    if largest(a) == math.inf:
        return False
    if n == 1:
        vectors[0, 0], vectors[1, 0] = a[0, 0], 0.0
        return True
    integers[0], integers[1], integers[2] = n, vectors[2:].size, ord("N") * 0x01010101
    size, length, no, failed = integers[0:], integers[1:], integers[2:], integers[3:]
    real, imaginary, work = vectors[0], vectors[1], vectors[2]
    call(
        scratch.dgeev, (no, no, size, a, size, real, imaginary, work, size, work, size, work, length, failed)
    )
    return failed[0] == 0


@compiled
def spectral_radius(scratch: Scratch, a: Floats) -> float:
    """`a` is overwritten. NaN if LAPACK cannot tell."""
    if not find_eigenvalues(scratch, a):
        return math.nan
    radius = 0.0
    for i in range(len(a)):
        radius = max(radius, math.hypot(scratch.vectors[0, i], scratch.vectors[1, i]))
    return radius
