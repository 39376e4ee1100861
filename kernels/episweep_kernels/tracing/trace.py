"""The kernel that is being traced, and the function of it that is being written."""

from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Any

from llvmlite import ir

DOUBLE, INTEGER, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(1)
POINTER = DOUBLE.as_pointer()


@cache
def lanes_of(element: ir.Type, width: int) -> ir.Type:
    return ir.VectorType(element, width) if width > 1 else element


class Trace:
    """What the functions of one kernel share. The kernel's first argument points to its workspace."""

    def __init__(self, module: ir.Module, lanes: int, pointers: int) -> None:
        self.module, self.lanes, self.pointers = module, lanes, pointers
        self.workspace_size = 0
        self.emitted: dict[Hashable, Any] = {}
        """The functions and tables, each by what it stands for."""

    def allocate(self, size: int) -> int:
        """Reserve that many numbers in the workspace, and return where they start."""
        start = self.workspace_size
        self.workspace_size += -(size // -self.lanes) * self.lanes
        return start

    def function(
        self,
        name: str,
        width: int,
        parameters: Sequence[ir.Type],
        body: Callable[..., None],
        is_rare: bool = False,
    ) -> Any:
        """Trace a function. It takes the kernel's pointers, then a lane, and then its own `parameters`."""
        kind = ir.FunctionType(ir.VoidType(), [*[POINTER] * self.pointers, INTEGER, *parameters])
        function = ir.Function(self.module, kind, self.module.get_unique_name(name))
        function.linkage = "internal"
        # Without `optsize`, LLVM would unroll the loops that are there to keep the code short.
        for attribute in ("noinline", "nounwind", "optnone" if is_rare else "optsize"):
            function.attributes.add(attribute)
        for pointer in function.args[: self.pointers]:
            pointer.add_attribute("noalias")
        token = _current.set(own := Frame(self, function, width))
        try:
            body(*function.args[self.pointers + 1 :])
        finally:
            _current.reset(token)
        own.finish()
        return function


class Frame:
    """A function that is being written. It works on all lanes, or, if `width` is 1, on one of them."""

    def __init__(self, trace: Trace, function: ir.Function, width: int) -> None:
        self.trace, self.width = trace, width
        self.pointers, self.lane = function.args[: trace.pointers], function.args[trace.pointers]
        self.prologue = ir.IRBuilder(function.append_basic_block("prologue"))
        """For what all of the function may use: its variables, and fixed addresses."""
        self.addresses: dict[Hashable, Any] = {}
        self._body = function.append_basic_block("body")
        self.builder = ir.IRBuilder(self._body)

    def finish(self) -> None:
        self.prologue.branch(self._body)
        self.builder.ret_void()

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        """Call one of LLVM's functions whose result has the type of its first argument."""
        kind = arguments[0].type
        full = f"llvm.{name}.v{kind.count}f64" if isinstance(kind, ir.VectorType) else f"llvm.{name}.f64"
        module = self.trace.module
        if full not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [kind] * len(arguments)), full)
        return self.builder.call(module.globals[full], arguments)


_current: ContextVar[Frame] = ContextVar("frame")
frame = _current.get
