"""What steers an integration kernel, beyond what is compiled in."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numba import float64, int8, types, void

from episweep_kernels.jit import inlined
from episweep_kernels.simd import larger, rough_log2, rough_power_of_2, smaller, where

EPSILON = sys.float_info.epsilon
TIMES = 4
"""How many times one lane interpolates at once. The saved times are padded with as many infinities."""
STIFF = 100
"""In place of a status, for a run that is to be done again by the stiff method."""
FORGETFUL = 101
"""The same, for a run that is to be done again with more room for its past."""
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
GAUSS = 0.5 * np.r_[_POINTS + 1, _WEIGHTS]
"""Gauss's four points between 0 and 1, and then their weights."""


class Control(NamedTuple):
    start: float
    first: float
    """The step to try first."""
    longest: float
    """The longest step; or the step, if it is fixed."""
    rtol: float
    max_steps: float
    strain: float
    """A run is stiff if stability limits more than this share of its steps…"""
    patience: float
    """…and it needs more than this many to reach the end."""


def integrate_signature(saved: int) -> Any:
    table = float64[:, ::1]
    # parameters, initial, times, the tables of waits, and room for the past
    batch = types.Tuple((table, table, float64[::1], float64[::1], float64[:, :, ::1]))
    results = types.Tuple(
        (types.UniTuple(table, max(saved, 1)), table, int8[::1])
    )  # saved, summaries, status
    return void(float64[::1], batch, results, types.BaseTuple.from_types([float64] * 7, Control))


@inlined
def resize(asked: Any, taken: Any, norm: Any, order: float, control: Control) -> Any:
    """The next step, after one whose error, of this order in its length, was `norm` times the tolerance."""
    factor = 0.88 * rough_power_of_2(rough_log2(norm) * (-1.0 / order))
    factor = where(norm < 1e300, larger(smaller(factor, 3.0), 0.2), 0.2)
    step = smaller(smaller(asked, taken) * factor, control.longest)
    return where(step > 1e-300, step, 0.0)
