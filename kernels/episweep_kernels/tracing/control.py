"""Branches, loops and calls that stay in the kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

from llvmlite import ir

from episweep_kernels.tracing.memory import Pointer
from episweep_kernels.tracing.trace import INTEGER, POINTER, frame
from episweep_kernels.tracing.values import Index, Mask, Position, Real, Value, Vector, integer, vector

MOST_UNROLLED = 12
"""Up to this many states, each has its own instructions and may stay in a register."""

Kind = TypeVar("Kind", Vector, Index, Mask)
Parameters = ParamSpec("Parameters")


class Variable(Generic[Kind]):
    """A value that a loop or a branch may change. It keeps the width that it starts with."""

    def __init__(self, start: Kind) -> None:
        self._kind: type[Kind] = _kind(start)
        self._width, self._cell = start.width, frame().prologue.alloca(start.ir.type)
        self.value = start

    @property
    def value(self) -> Kind:
        return self._kind(frame().builder.load(self._cell))

    @value.setter
    def value(self, new: Kind) -> None:
        frame().builder.store(new.spread(self._width), self._cell)


@contextmanager
def when(condition: Mask, rarely: bool = False) -> Iterator[None]:
    """The block runs only if `condition`, a single truth value, holds."""
    with frame().builder.if_then(condition.ir, likely=False if rarely else None):
        yield


@contextmanager
def repeat_while(condition: Callable[[], Mask]) -> Iterator[None]:
    builder = frame().builder
    test, body, done = map(builder.append_basic_block, ("while", "do", "done"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().ir, body, done)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(done)


def loop(start: Position, stop: Position) -> Iterator[Index]:
    """Like `range`, but the body is traced once, and the loop stays in the kernel."""
    counter = Variable(Index(integer(start)))
    with repeat_while(lambda: counter.value < stop):
        yield (i := counter.value)
        counter.value = i + 1


def each(start: Position, stop: Position, most: int = MOST_UNROLLED) -> Iterator[Position]:
    """A `range` if it is known to be short, and otherwise a `loop`."""
    if isinstance(start, int) and isinstance(stop, int) and stop - start <= most:
        return iter(range(start, stop))
    return loop(start, stop)


def total(start: Position, stop: Position, term: Callable[[Position], Real], first: Real = 0.0) -> Real:
    """`first` plus the terms from `start` to before `stop`. The sum is unrolled if these are known."""
    if isinstance(start, int) and isinstance(stop, int):
        return sum(map(term, range(start, stop)), first)
    result = Variable(vector(first, frame().width))
    for i in loop(start, stop):
        result.value += term(i)
    return result.value


def subroutine(function: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """Emit a function once, and call it. Its results go into the workspace."""

    @wraps(function)
    def call(*arguments: Parameters.args, **_: Parameters.kwargs) -> None:
        _call(function, frame().width, frame().lane, arguments)

    return call


def rare(function: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """Mark a subroutine that runs so seldom that optimising it would take longer than it saves."""
    vars(function)["is_rare"] = True
    return function


def for_each_lane(among: Mask, function: Callable[..., None], *arguments: object) -> None:
    """Call a function as a subroutine for each of these lanes. In it, each row is that lane's one number."""
    if frame().width == 1:
        with when(among):
            _call(function, 1, frame().lane, arguments)
        return
    left = Variable(among.bits())
    with repeat_while(lambda: left.value > 0):
        _call(function, 1, left.value.trailing_zeros(among.width).ir, arguments)
        left.value &= left.value - 1


def call_kernel(address: Index, *arguments: Pointer) -> None:
    """Call another `Kernel`. An address is a plain number, so one kernel can serve every model."""
    builder = frame().builder
    kind = ir.FunctionType(ir.VoidType(), [POINTER] * len(arguments))
    builder.call(builder.inttoptr(address.ir, kind.as_pointer()), [pointer.address for pointer in arguments])


def barrier() -> None:
    """Make the kernel read again what it has stored. LLVM would hold it in registers, and run out of them."""
    frame().builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def _call(function: Callable[..., None], width: int, lane: Any, arguments: tuple[object, ...]) -> None:
    """Traced values are passed in the call. Any other argument is fixed in the code."""
    caller, passed = frame(), [value.ir for value in arguments if isinstance(value, Value)]
    key = function, width, *(str(a.ir.type) if isinstance(a, Value) else a for a in arguments)

    def body(*received: Any) -> None:
        values = iter(received)
        function(*(_kind(a)(next(values)) if isinstance(a, Value) else a for a in arguments))

    if key not in caller.trace.emitted:
        types = [value.type for value in passed]
        caller.trace.emitted[key] = caller.trace.function(
            function.__qualname__, width, types, body, hasattr(function, "is_rare")
        )
    lane = lane if width == 1 else INTEGER(0)
    caller.builder.call(caller.trace.emitted[key], [*caller.pointers, lane, *passed])


def _kind(value: Value) -> Any:
    return Vector if isinstance(value, Vector) else type(value)
