"""Choosing between lanes, and visiting those that need attention."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from episweep_kernels.jit import inlined
from episweep_kernels.simd.vectors import Mask, widest


@intrinsic
def where(typing_context: Any, test: Any, a: Any, b: Any) -> Any:
    """a if test else b, lane by lane."""
    result = widest(test, a, b)
    choice = test if isinstance(test, Mask) else types.boolean
    return result(choice, result, result), lambda _, builder, __, values: builder.select(*values)


def _extreme(symbol: str) -> Any:
    @intrinsic
    def extreme(typing_context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(builder.fcmp_ordered(symbol, *values), *values)

        result = widest(a, b)
        return result(result, result), generate

    return extreme


# One instruction each. If either argument is NaN, they give the second.
larger, smaller = _extreme(">"), _extreme("<")


@inlined
def maximum(a: Any, b: Any) -> Any:
    """Like `larger`, but NaN if either is."""
    return where(a != a, a, larger(a, b))


@inlined
def minimum(a: Any, b: Any) -> Any:
    """Like `smaller`, but NaN if either is."""
    return where(a != a, a, smaller(a, b))


@intrinsic
def bits(typing_context: Any, mask: Any) -> Any:
    """The lanes in which `mask` holds, as the bits of a whole number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(getattr(mask, "width", 1))), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def _trailing_zeros(typing_context: Any, number: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], ir.IntType(1)(0))


@inlined
def anywhere(mask: Any) -> bool:
    return bits(mask) != 0


@inlined
def count_leading(mask: Any) -> int:
    """How many lanes `mask` holds in, from the first on."""
    return _trailing_zeros(~bits(mask))


@inlined
def pop(marks: int) -> tuple[int, int]:
    """The first lane among some `bits`, and the others."""
    return _trailing_zeros(marks), marks & (marks - 1)
