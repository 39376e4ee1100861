"""Explicit vectors for Numba, so that code for many runs side by side reads like code for one.

A `view` of a workspace gives a `Vector` for each row. Arithmetic, comparisons and the functions of `math`
then work lane by lane, and `where` takes the place of `if`. The same code works on plain floats.
"""

from episweep_kernels.simd import elementary  # noqa: F401 (extends math.exp and the others to vectors)
from episweep_kernels.simd.elementary import rough_log2, rough_power_of_2
from episweep_kernels.simd.masks import (
    anywhere,
    bits,
    count_leading,
    larger,
    maximum,
    minimum,
    pop,
    smaller,
    where,
)
from episweep_kernels.simd.views import forget, lane, part, registers, rows, view

__all__ = [
    "anywhere",
    "bits",
    "count_leading",
    "forget",
    "lane",
    "larger",
    "maximum",
    "minimum",
    "part",
    "pop",
    "registers",
    "rough_log2",
    "rough_power_of_2",
    "rows",
    "smaller",
    "view",
    "where",
]
