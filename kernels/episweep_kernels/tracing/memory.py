"""Where a kernel keeps numbers: rows of its workspace, constant tables, and the arrays that it is given.

Nothing checks an index.
"""

from collections.abc import Collection, Sequence
from typing import Any, Generic, TypeVar, overload

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from episweep_kernels.tracing.trace import DOUBLE, INTEGER, POINTER, frame, lanes_of
from episweep_kernels.tracing.values import Index, Mask, Position, Real, Vector, call, integer, vector

Kind = TypeVar("Kind")


class Pointer:
    """The place of an array of floats."""

    def __init__(self, address: Any) -> None:
        self.address = address

    def __add__(self, offset: Position) -> "Pointer":
        return Pointer(self._at(offset, DOUBLE))

    def __getitem__(self, i: Position) -> Vector:
        return self.load(i, 1)

    def __setitem__(self, i: Position, value: Real) -> None:
        """A vector fills as many places as it has lanes."""
        stored = vector(value).ir
        frame().builder.store(stored, self._at(i, stored.type), align=8)

    def load(self, first: Position, width: int) -> Vector:
        return Vector(frame().builder.load(self._at(first, lanes_of(DOUBLE, width)), align=8))

    def follow(self, i: Position) -> "Pointer":
        """Where this is an array of addresses, the array at one of them."""
        return Pointer(frame().builder.load(self._at(i, POINTER)))

    def whole(self, i: Position) -> Index:
        """Read from this as an array of whole numbers."""
        return Index(frame().builder.load(self._at(i, INTEGER)))

    def set_byte(self, i: Position, value: Index) -> None:
        """Write to this as an array of bytes."""
        builder, byte = frame().builder, ir.IntType(8)
        cell = builder.gep(builder.bitcast(self.address, byte.as_pointer()), [integer(i)])
        builder.store(builder.trunc(value.ir, byte), cell)

    def _at(self, i: Position, content: ir.Type) -> Any:
        builder = frame().builder
        return builder.bitcast(builder.gep(self.address, [integer(i)], inbounds=True), content.as_pointer())


def pointer_argument(position: int) -> Pointer:
    return Pointer(frame().pointers[position])


def current_lane() -> Index:
    return Index(frame().lane)


def current_width() -> int:
    """How many lanes the function that is being traced works on."""
    return frame().width


class Block:
    """Some rows of the workspace, each with a number for each lane.

    With a `width` they are scratch space for vectors of that width, whatever lane is being worked on.
    """

    def __init__(self, rows: int, width: int | None = None, pointer: int = 0) -> None:
        """With another `pointer` than the workspace's, they are all the rows that this argument points to."""
        trace = frame().trace
        self._width, self._stride, self._pointer = width, width or trace.lanes, pointer
        self._start = 0 if pointer else trace.allocate(rows * self._stride)

    def load(self, row: Position) -> Vector:
        return Vector(frame().builder.load(self.address(row), align=8))

    def store(self, row: Position, value: Real) -> None:
        value = vector(value, self._width or frame().width)
        if value.width > 1 and isinstance(value.ir, ir.SelectInstr):
            # LLVM would turn this into a masked store, which takes AMD's processors 20 cycles.
            value = call("arithmetic.fence", value)
        frame().builder.store(value.ir, self.address(row), align=8)

    def address(self, row: Position, element: ir.Type = DOUBLE) -> Any:
        own = frame()
        if isinstance(row, Index):
            first = self.address(0, element)
            step = 1 if self._width or own.width > 1 else self._stride
            return own.builder.gep(first, [(row * step).ir], inbounds=True)
        if (key := (self, row)) not in own.addresses:
            width = self._width or own.width
            first = _workspace(self._pointer, element, width, own.width == 1 and not self._width)
            offset = INTEGER((self._start + row * self._stride) // width)
            own.addresses[key] = own.prologue.gep(first, [offset], inbounds=True)
        return own.addresses[key]


def _workspace(pointer: int, element: ir.Type, width: int, at_lane: bool) -> Any:
    """Its address, as an array of vectors of this width."""
    own = frame()
    if (key := (pointer, element is DOUBLE, width, at_lane)) not in own.addresses:
        first = (
            own.prologue.gep(own.pointers[pointer], [own.lane], inbounds=True)
            if at_lane
            else own.pointers[pointer]
        )
        own.addresses[key] = own.prologue.bitcast(first, lanes_of(element, width).as_pointer())
    return own.addresses[key]


class _Named:
    """An attribute that lives in a row of the workspace. Each object gets its row on first use."""

    def _block(self, owner: object) -> Block:
        emitted = frame().trace.emitted
        if (self, owner) not in emitted:
            emitted[self, owner] = Block(1)
        return emitted[self, owner]


class Row(_Named):
    """A float for each lane. Reading the attribute emits a load, and setting it a store."""

    def __get__(self, owner: object, _: object = None) -> Vector:
        return self._block(owner).load(0)

    def __set__(self, owner: object, value: Real) -> None:
        self._block(owner).store(0, value)


class Counter(_Named):
    """A whole number for each lane. Only code that works on one lane can use it."""

    def __get__(self, owner: object, _: object = None) -> Index:
        return Index(frame().builder.load(self._block(owner).address(0, INTEGER)))

    def __set__(self, owner: object, value: Position) -> None:
        frame().builder.store(integer(value), self._block(owner).address(0, INTEGER))


@overload
def lookup(entries: Sequence[int], i: Position) -> Position: ...
@overload
def lookup(entries: Sequence[float], i: Position) -> Real: ...
def lookup(entries: Sequence[Any], i: Position) -> Any:
    """Entry i of some whole numbers or floats. They become a table only if no formula gives them."""
    if isinstance(i, int):
        return entries[i]
    first, is_whole = entries[0], isinstance(entries[0], int)
    if len(set(entries)) == 1:
        return first
    if is_whole and list(entries) == [first + k * (entries[1] - first) for k in range(len(entries))]:
        return i * (entries[1] - first) + first
    trace, builder, key = frame().trace, frame().builder, (is_whole, *entries)
    if key not in trace.emitted:
        kind = ir.ArrayType(INTEGER if is_whole else DOUBLE, len(entries))
        table = trace.emitted[key] = ir.GlobalVariable(trace.module, kind, f"table.{len(trace.emitted)}")
        table.linkage, table.global_constant, table.initializer = "internal", True, kind(list(entries))
    entry = builder.load(builder.gep(trace.emitted[key], [INTEGER(0), i.ir], inbounds=True))
    return Index(entry) if is_whole else Vector(entry)


def is_among(i: Position, chosen: Collection[int], size: int) -> Mask | bool:
    """Whether i, which is below `size`, is one of those chosen."""
    return lookup([int(k in chosen) for k in range(size)], i) > 0


class _Field(Generic[Kind]):
    content: ir.Type
    wrap: type[Kind]

    def __set_name__(self, owner: type["Arguments"], name: str) -> None:
        self._position = len(owner.fields)
        owner.fields = (*owner.fields, (name, self))

    def __get__(self, owner: object, _: object = None) -> Kind:
        return self.wrap(frame().builder.load(self._address()))  # type: ignore[call-arg]

    def _address(self) -> Any:
        own = frame()
        if self not in own.addresses:
            cell = own.prologue.gep(own.pointers[1], [INTEGER(self._position)], inbounds=True)
            own.addresses[self] = own.prologue.bitcast(cell, self.content.as_pointer())
        return own.addresses[self]


class Number(_Field[Vector]):
    content, wrap = DOUBLE, Vector


class Count(_Field[Index]):
    content, wrap = INTEGER, Index

    def __set__(self, owner: object, value: Position) -> None:
        frame().builder.store(integer(value), self._address())


class Address(_Field[Pointer]):
    content, wrap = POINTER, Pointer


class Arguments:
    """What a kernel's second argument points to. A subclass lists it as `Number`, `Count` and `Address`."""

    fields: tuple[tuple[str, _Field[Any]], ...] = ()

    @classmethod
    def pack(cls, **values: Any) -> NDArray[np.int64]:
        """An `Address` takes a contiguous array, which the caller must keep until the kernel has returned."""
        cells = np.empty(len(cls.fields), np.int64)
        for position, (name, field) in enumerate(cls.fields):
            target = cells.view(float) if isinstance(field, Number) else cells
            target[position] = values[name].ctypes.data if isinstance(field, Address) else values[name]
        return cells
