"""Hands a traced function to Numba, which compiles it and links it into this process."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from episweep_kernels.tracing.trace import INTEGER, Trace

VECTOR_WIDTH = 8 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 4
"""How many floats one of this processor's vectors holds."""
LANES = 2 * VECTOR_WIDTH
"""The lanes of one vector would wait on their own results, and those of four run out of registers."""

_POINTERS = 3
_PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _POINTERS)
_CACHE_LINE = 64  # bytes


def aligned(size: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no vector lies across two."""
    padded = np.zeros(size + _CACHE_LINE // 8)
    return padded[-padded.ctypes.data % _CACHE_LINE // 8 :]


class Kernel:
    """A C function of three pointers, whose code `body` traces. It is compiled when it is first needed."""

    def __init__(self, body: Callable[[], None], lanes: int = 1) -> None:
        self._body, self._lanes, self._lock = body, lanes, threading.Lock()
        self._compiled: Any = None
        self._workspace_size = 0

    def source(self) -> str:
        """The code in LLVM's intermediate language, as Numba gets it."""
        self._trace(module := ir.Module("kernel"))
        return str(module)

    def compile(self) -> Any:
        with self._lock:
            self._compiled = self._compiled or self._compile()
        return self._compiled

    @property
    def address(self) -> int:
        return self.compile().address

    def __call__(self, *arrays: NDArray[Any]) -> None:
        """Run it on contiguous arrays, without the GIL. Pointers that are not given are null."""
        addresses = [array.ctypes.data for array in arrays] + [None] * (_POINTERS - len(arrays))
        _PROTOTYPE(self.address)(*addresses)

    def workspace(self) -> NDArray[np.float64]:
        """For the first argument."""
        self.compile()
        return aligned(self._workspace_size)

    def _trace(self, module: ir.Module) -> Any:
        trace = Trace(module, self._lanes, _POINTERS)
        function = trace.function("kernel", self._lanes, [], self._body)
        self._workspace_size = trace.workspace_size
        return function

    def _compile(self) -> Any:
        signature = numba.void(*[numba.types.CPointer(numba.float64)] * _POINTERS)

        def generate(context: Any, builder: Any, _: Any, pointers: Any) -> Any:
            builder.call(self._trace(builder.module), [*pointers, INTEGER(0)])
            return context.get_dummy_value()

        @intrinsic
        def traced(typing_context: Any, first: Any, second: Any, third: Any) -> Any:
            return signature, generate

        return numba.cfunc(signature)(lambda first, second, third: traced(first, second, third))
