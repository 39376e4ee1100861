"""The options of the plain Numba functions that count characteristic roots for every model with delays."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: dict[str, Any] = {"error_model": "numpy"}
"""Division by zero gives an infinity, and raises nothing."""


def compiled(function: Function) -> Function:
    """A function for other compiled functions to call. It neither makes nor returns an array.

    It is inlined: Numba passes an array as seven words or more.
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
