"""The vector functions, against NumPy."""

import math

import numba
import numpy as np
import pytest

from episweep_kernels.simd import view

SPECIAL = [
    0.0,
    1.0,
    -1.0,
    2.0,
    -3.0,
    0.5,
    5e-324,
    1e-310,
    1.7e308,
    np.inf,
    -np.inf,
    np.nan,
    709.7,
    -745.0,
    710.0,
    -800.0,
]


@numba.njit
def apply(x, y, out):
    for first in range(0, len(x), 4):
        a, b = view(x, 4, 1)[first], view(y, 4, 1)[first]
        for row, result in enumerate(
            (math.exp(a), math.log(a), math.tanh(a), math.sin(a), math.cos(a), a**b)
        ):
            view(out[row], 4, 1)[first] = result


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-300, 8, 4000) * rng.choice([-1, 1], 4000)
    x = np.concatenate([np.repeat(SPECIAL, 4), rng.uniform(-700, 700, 4000), rng.uniform(0, 3, 4000), sizes])
    y = np.resize([0, 3, -2, 0.7], len(x))
    found = np.empty((6, len(x)))
    apply(x, y, found)
    for ours, function in zip(found, (np.exp, np.log, np.tanh), strict=False):
        np.testing.assert_allclose(ours, function(x), rtol=1e-15, atol=1e-323)
    moderate = ~(np.abs(x) > 1e12) | np.isinf(x)
    for ours, function in zip(found[3:], (np.sin, np.cos), strict=False):
        np.testing.assert_allclose(ours[moderate], function(x[moderate]), rtol=1e-15, atol=1e-22)
    finite = np.isfinite(x)
    np.testing.assert_allclose(found[5][finite], (x**y)[finite], rtol=3e-13, atol=1e-320)
