"""Numbers in a traced kernel. Beside a vector, a single number or a Python float fills all of its lanes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NoReturn, TypeAlias

from llvmlite import ir

from episweep_kernels.tracing.trace import BIT, DOUBLE, INTEGER, frame, lanes_of


class Value:
    """The result of an instruction, with `width` lanes."""

    def __init__(self, instruction: Any) -> None:
        self._instruction = instruction
        self.width: int = getattr(instruction.type, "count", 1)

    @property
    def ir(self) -> Any:
        return self._instruction

    def spread(self, width: int) -> Any:
        """Its instruction at this width."""
        if width == self.width:
            return self.ir
        builder, single = frame().builder, self.ir
        empty = _constant(False if single.type == BIT else 0.0, width)
        first = builder.insert_element(empty, single, INTEGER(0))
        return builder.shuffle_vector(first, empty, _first_lane(width))

    def __bool__(self) -> NoReturn:
        raise TypeError("this value is known only when the kernel runs; use `when` or `where`")


class Mask(Value):
    """True or false in each lane."""

    def __and__(self, other: Condition) -> Mask:
        return self if other is True else Mask(frame().builder.and_(*_matched(self, other)))

    def __or__(self, other: Condition) -> Mask:
        return self if other is False else Mask(frame().builder.or_(*_matched(self, other)))

    def __invert__(self) -> Mask:
        return Mask(frame().builder.xor(*_matched(self, True)))

    __rand__, __ror__ = __and__, __or__

    def bits(self) -> Index:
        """A whole number with one bit for each lane."""
        builder = frame().builder
        return Index(builder.zext(builder.bitcast(self.ir, ir.IntType(self.width)), INTEGER))

    def count_leading(self) -> Index:
        """In how many lanes it holds, from the first on."""
        return (~self).bits().trailing_zeros(self.width)


class Index(Value):
    """One whole number for all lanes, such as the counter of a loop."""

    def __add__(self, other: Position) -> Index:
        return self if _is(other, 0) else self._apply("add", other)

    def __sub__(self, other: Position) -> Index:
        return self._apply("sub", other)

    def __rsub__(self, other: int) -> Index:
        return Index(INTEGER(other)) - self

    def __mul__(self, other: Position) -> Index:
        return self if _is(other, 1) else self._apply("mul", other)

    def __and__(self, other: Position) -> Index:
        return self._apply("and_", other)

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Position) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Position) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Position) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Position) -> Mask:
        return self._compare(">=", other)

    def equals(self, other: Position) -> Mask:
        return self._compare("==", other)

    def trailing_zeros(self, most: int) -> Index:
        return Index(frame().builder.cttz(self._apply("or_", 1 << most).ir, BIT(1)))

    def _apply(self, name: str, other: Position) -> Index:
        return Index(getattr(frame().builder, name)(self.ir, integer(other)))

    def _compare(self, symbol: str, other: Position) -> Mask:
        return Mask(frame().builder.icmp_signed(symbol, self.ir, integer(other)))


class Vector(Value):
    """A float in each lane. Every comparison with NaN is false.

    a*b + c is one fused instruction just where it is written so, and LLVM is not allowed to fuse or reorder
    anything else. The same expression therefore gives the same bits wherever it is traced.
    """

    def __add__(self, other: Real) -> Vector:
        if not isinstance(other, Vector | float | int):
            return NotImplemented
        if _is(other, 0):
            return self
        for product, addend in ((other, self), (self, other)):
            if isinstance(product, _Product):
                return call("fmuladd", *product.factors, addend)
        return Vector(frame().builder.fadd(*_matched(self, other)))

    def __sub__(self, other: Real) -> Vector:
        if not isinstance(other, Vector | float | int):
            return NotImplemented
        if not isinstance(other, Vector) or isinstance(other, _Product) or isinstance(self, _Product):
            return self + -other
        return Vector(frame().builder.fsub(*_matched(self, other)))

    def __rsub__(self, other: float) -> Vector:
        return -self if other == 0 else vector(other) - self

    def __mul__(self, other: Real) -> Vector:
        if not isinstance(other, Vector | float | int):
            return NotImplemented
        return self if _is(other, 1) else _Product(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Real) -> Vector:
        """Division by a Python number multiplies by its reciprocal, which is several times as quick."""
        if not isinstance(other, Vector):
            return self * (1 / other)
        return Vector(frame().builder.fdiv(*_matched(self, other)))

    def __rtruediv__(self, other: float) -> Vector:
        return vector(other) / self

    def __neg__(self) -> Vector:
        return Vector(frame().builder.fneg(self.ir))

    def __abs__(self) -> Vector:
        return call("fabs", self)

    def __lt__(self, other: Real) -> Mask:
        return self._compare("<", other)

    def __le__(self, other: Real) -> Mask:
        return self._compare("<=", other)

    def __gt__(self, other: Real) -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: Real) -> Mask:
        return self._compare(">=", other)

    def equals(self, other: Real) -> Mask:
        return self._compare("==", other)

    def to_index(self) -> Index:
        return Index(frame().builder.fptosi(self.ir, INTEGER))

    def lane(self, j: Position) -> Vector:
        return Vector(frame().builder.extract_element(self.ir, integer(j))) if self.width > 1 else self

    def _compare(self, symbol: str, other: Real) -> Mask:
        return Mask(frame().builder.fcmp_ordered(symbol, *_matched(self, other)))


class _Product(Vector):
    """A product that is not emitted until it is needed, because a sum would fuse with it."""

    def __init__(self, a: Vector, b: Real) -> None:
        self.factors, self.width = (a, b), max(a.width, getattr(b, "width", 1))
        self._block = None

    @property
    def ir(self) -> Any:
        builder = frame().builder
        if self._block is not builder.block:
            self._block, self._instruction = builder.block, builder.fmul(*_matched(*self.factors))
        return self._instruction

    def __neg__(self) -> Vector:
        return _Product(self.factors[0], -self.factors[1])


Real: TypeAlias = Vector | float
Position: TypeAlias = Index | int
Condition: TypeAlias = Mask | bool


def vector(x: Real | Index, width: int = 1) -> Vector:
    """`x` as a vector of at least this width."""
    if isinstance(x, Index):
        x = Vector(frame().builder.sitofp(x.ir, DOUBLE))
    if isinstance(x, Vector):
        return x if x.width >= width else Vector(x.spread(width))
    return Vector(_constant(float(x), width))


def side_by_side(numbers: Sequence[float]) -> Vector:
    """A vector with one of these in each lane."""
    return Vector(lanes_of(DOUBLE, len(numbers))(list(numbers)))


def integer(i: Position) -> Any:
    return i.ir if isinstance(i, Index) else INTEGER(i)


def call(name: str, *arguments: Real) -> Vector:
    """One of LLVM's functions, such as "floor"."""
    return Vector(frame().intrinsic(name, *_matched(*arguments)))


def where(condition: Condition, a: Real, b: Real) -> Vector:
    """a if condition else b, in each lane."""
    if isinstance(condition, bool):
        return vector(a if condition else b)
    return Vector(frame().builder.select(*_matched(condition, a, b)))


def anywhere(condition: Mask) -> Mask:
    return condition.bits() > 0 if condition.width > 1 else condition


def larger(a: Real, b: Real) -> Vector:
    """One instruction. If either is NaN, it gives `b`."""
    a, b = map(Vector, _matched(a, b))
    return where(a > b, a, b)


def smaller(a: Real, b: Real) -> Vector:
    """One instruction. If either is NaN, it gives `b`."""
    a, b = map(Vector, _matched(a, b))
    return where(a < b, a, b)


def maximum(a: Real, b: Real) -> Vector:
    """Like `larger`, but NaN if either is."""
    return where(vector(a).equals(a), larger(a, b), a)


def minimum(a: Real, b: Real) -> Vector:
    """Like `smaller`, but NaN if either is."""
    return where(vector(a).equals(a), smaller(a, b), a)


def is_finite(x: Vector) -> Mask:
    return abs(x) < math.inf


def _is(x: object, number: int) -> bool:
    return not isinstance(x, Value) and x == number


def _matched(*values: Value | float) -> list[Any]:
    """Their instructions, all at the width of the widest."""
    width = max(getattr(value, "width", 1) for value in values)
    return [v.spread(width) if isinstance(v, Value) else _constant(v, width) for v in values]


@lru_cache(maxsize=4096, typed=True)
def _constant(value: float | bool, width: int) -> Any:
    """Each is made once, for llvmlite then formats its lanes only once."""
    return lanes_of(BIT, width)(value) if isinstance(value, bool) else lanes_of(DOUBLE, width)(value + 0.0)


@lru_cache
def _first_lane(width: int) -> Any:
    """For a shuffle that copies the first lane to all."""
    return lanes_of(ir.IntType(32), width)(0)
