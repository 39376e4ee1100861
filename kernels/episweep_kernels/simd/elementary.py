"""exp, log, sin, cos, tanh and powers of vectors, where Numba would call the C library one lane at a time.

Each reduces its argument to a short range and sums a Taylor series there. They are good to a few units in
the last place; a power, to that times the logarithm of its result.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from episweep_kernels.jit import inlined, lanewise
from episweep_kernels.simd.masks import anywhere, larger, smaller, where
from episweep_kernels.simd.vectors import Vector, from_leading_bits, fused, leading_bits

# Each constant is its nearest float plus a remainder.
_LN2, _LN2_REST = math.log(2), 2.3190468138462996e-17
_PI_REST = 1.2246467991473532e-16
_BIAS, _MANTISSA = 1023.0, 52

# Highest power first.
_EXPM1 = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, 0, -1))
_ATANH = tuple(1 / (2 * k + 1) for k in range(10, 0, -1))


@inlined
def rough_log2(x: Any) -> Any:
    """Within 0.09, for choosing steps: the bits of a float are nearly its logarithm."""
    return leading_bits(x, 32) * 2.0**-20 - _BIAS


@inlined
def rough_power_of_2(x: Any) -> Any:
    """The inverse of `rough_log2`."""
    return from_leading_bits((smaller(larger(x, -_BIAS), _BIAS) + _BIAS) * 2.0**20, 32)


@inlined
def _polynomial(x: Any, coefficients: Any) -> Any:
    total = coefficients[0] * x + coefficients[1]
    for k in range(2, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def _two_to(n: Any) -> Any:
    return from_leading_bits(n + _BIAS, _MANTISSA)


@inlined
def _reduced_exp(x: Any) -> Any:
    """n and e for which exp(x) = 2ⁿ(1 + e)."""
    n = math.floor(x * (1.0 / _LN2) + 0.5)
    r = fused(n, -_LN2, x) - n * _LN2_REST
    return n, r + r * r * _polynomial(r, _EXPM1)


@lanewise
def _exp(x: Any) -> Any:
    n, e = _reduced_exp(smaller(710.0, larger(-746.0, x)))
    half = math.floor(0.5 * n)  # 2ⁿ itself may be out of range.
    return (1.0 + e) * _two_to(half) * _two_to(n - half)


@lanewise
def _tanh(x: Any) -> Any:
    n, e = _reduced_exp(smaller(40.0, 2.0 * abs(x)))
    expm1 = _two_to(n) * e + (_two_to(n) - 1.0)
    return where(x < 0.0, -expm1, expm1) / (expm1 + 2.0)


@lanewise
def _log(x: Any) -> Any:
    shift = where(x < 1.0, 64.0, -64.0)  # clear of both ends of the range
    scaled = x * _two_to(shift)
    n = leading_bits(scaled * math.sqrt(2.0), _MANTISSA) - _BIAS
    mantissa = scaled * _two_to(-n)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = 2.0 * (s + s * (s * s) * _polynomial(s * s, _ATANH))
    result = (n - shift) * _LN2 + ((n - shift) * _LN2_REST + series)
    return where(x > 0.0, where(x < math.inf, result, x), where(x == 0.0, -math.inf, math.nan))


@lanewise
def _wave(x: Any, lead: float) -> Any:
    """sin(x + lead·π)."""
    n = math.floor(x * (1.0 / math.pi) + (lead + 0.5))
    r = fused(n - lead, -math.pi, x) - (n - lead) * _PI_REST
    r = where(_is_even(n), r, -r)
    return r + r * (r * r) * _polynomial(r * r, _SINE)


@inlined
def _is_even(n: Any) -> Any:
    return math.floor(0.5 * n) == 0.5 * n


@lanewise
def _power(x: Any, y: Any) -> Any:
    result = where(y == 0.0, 1.0, _exp(y * _log(abs(x))))
    if anywhere(x < 0.0):
        signed = where(_is_even(y), result, where(_is_even(y + 1.0), -result, math.nan))
        return where(x < 0.0, signed, result)
    return result


def _extend(function: Any, implementation: Callable[[Any], Any]) -> None:
    # Not inline="always": Numba 0.68 then loses the values of some of the caller's variables.
    overload(function, jit_options={"forceinline": True})(
        lambda x: implementation if isinstance(x, Vector) else None
    )


_extend(math.exp, lambda x: _exp(x))
_extend(math.log, lambda x: _log(x))
_extend(math.tanh, lambda x: _tanh(x))
_extend(math.sin, lambda x: _wave(x, 0.0))
_extend(math.cos, lambda x: _wave(x, 0.5))


@overload(operator.pow, jit_options={"forceinline": True})
def _choose_power(x, y):  # type: ignore[no-untyped-def]  # Numba compares annotations with the lambdas'.
    if (isinstance(x, Vector) or isinstance(y, Vector)) and not isinstance(y, types.Integer):
        return lambda x, y: _power(where(True, x, y), where(True, y, x))
    return None
