"""The JIT options, set in one place, and the primitives that kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from episweep_kernels.compiler import CompactCompiler, once_per_type

Function = TypeVar("Function", bound=Callable[..., Any])

# A check for division by zero would block vectorising.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Functions that Python never calls need no wrappers, which are slow to compile.
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True}
_COMPACT = _INTERNAL | {"pipeline_class": CompactCompiler}
# Code that allocates nothing can do without reference counts, which are slow to compile and to run.
_UNCOUNTED = {"_nrt": False}
# Of the fast-math flags only fused multiply-adds gain anything, and some of the others hide NaN.
_LANES = _UNCOUNTED | {"fastmath": {"contract"}}


def compiled(function: Function) -> Function:
    """A function for other compiled functions to call. It neither makes nor returns an array.

    It is inlined: Numba passes an array as seven words or more, which took 60% of the time of an R0.
    """
    return once_per_type(numba.njit(**_COMPACT, **_UNCOUNTED, forceinline=True)(function))


def allocating(function: Function) -> Function:
    """A function for other compiled functions to call, which may make arrays."""
    return once_per_type(numba.njit(**_COMPACT, _nrt=True)(function))


def spliced(function: Function) -> Function:
    """A function near the top of a deep call tree, compiled as part of its caller.

    LLVM optimises all that a function calls again with it, so each level of calls adds seconds.
    """
    return numba.njit(**_INTERNAL, inline="always")(function)


def lanewise(function: Function) -> Function:
    """A function on a workspace of lanes."""
    return once_per_type(numba.njit(**_INTERNAL, **_LANES)(function))


def inlined(function: Function) -> Function:
    """Like `lanewise`, but always inlined: its vectors stay in registers, and its rows become constants.

    It is compiled compactly, or LLVM would unroll its loops in part before their lengths are known.
    """
    return once_per_type(numba.njit(**_COMPACT, **_LANES, forceinline=True)(function))


def entry_point(signature: Any, cache: bool) -> Callable[[Function], Function]:
    """A function for Python to call. It is compiled at once and runs without the GIL."""
    return numba.njit(signature, nogil=True, cache=cache, **_OPTIONS)


def scalar_entry_point(signature: Any, cache: bool, allocates: bool) -> Callable[[Function], Function]:
    """An `entry_point` to code that takes one run at a time."""
    options = _OPTIONS | {"pipeline_class": CompactCompiler, "_nrt": allocates}
    return numba.njit(signature, nogil=True, cache=cache, **options)


def callback(pointers: int, cache: bool) -> Callable[[Function], Any]:
    """A C function of pointers to float64, for `call`."""
    signature = numba.void(*[numba.types.CPointer(numba.float64)] * pointers)
    return numba.cfunc(signature, cache=cache, error_model="numpy")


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
