"""The options of the plain Numba functions that serve every model, and the primitives that they share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable
from numba.np.arrayobj import populate_array

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy"}
"""Division by zero gives an infinity, and raises nothing."""


def compiled(function: Function) -> Function:
    """A function for other compiled functions to call. It neither makes nor returns an array.

    It is inlined: Numba passes an array as seven words or more, which took 60% of the time of an R0.
    """
    return register_jitable(**OPTIONS, forceinline=True)(function)


def allocating(function: Function) -> Function:
    """A function for other compiled functions to call, which may make arrays."""
    return register_jitable(**OPTIONS)(function)


def spliced(function: Function) -> Function:
    """A function near the top of a deep call tree, compiled as part of its caller.

    LLVM optimises all that a function calls again with it, so each level of calls adds seconds.
    """
    return numba.njit(**OPTIONS, inline="always")(function)


@intrinsic
def call(typing_context: Any, address: Any, arrays: Any) -> Any:
    """call(address, (a, b, …)) runs the C function at `address` on the data of the arrays.

    An address is a plain integer, so one compiled and cached solver serves every model.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], i)).data
            for i, kind in enumerate(arrays)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, arrays), generate


@intrinsic
def square(typing_context: Any, cells: Any, size: Any) -> Any:
    """square(cells, m) is an m-by-m matrix in the memory of `cells`, which must outlive it."""
    matrix = numba.float64[:, ::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, width = context.make_array(matrix)(context, builder), values[1].type(8)
        data = context.make_array(cells)(context, builder, values[0]).data
        strides = [builder.mul(values[1], width), width]
        populate_array(array, data, [values[1]] * 2, strides, width, meminfo=None)
        return array._getvalue()

    return matrix(cells, numba.intp), generate
