"""The types `Vector` and `Mask`, and their operators. A plain number beside a vector fills all its lanes."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

DOUBLE = ir.DoubleType()


class _Lanes(types.Type):
    element: ir.Type
    scalar: Any

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")

    def unify(self, context: Any, other: Any) -> Any:
        """So that a sum may start as 0.0."""
        return self if isinstance(other, self.scalar) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalar) else None


class Vector(_Lanes):
    element, scalar = DOUBLE, types.Number


class Mask(_Lanes):
    element, scalar = ir.IntType(1), types.Boolean


@register_model(Vector)
@register_model(Mask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(kind.element, kind.width))


@lower_cast(types.Number, Vector)
@lower_cast(types.Boolean, Mask)
def _spread(context: Any, builder: Any, source: Any, target: _Lanes, value: Any) -> Any:
    value = context.cast(
        builder, value, source, types.float64 if isinstance(target, Vector) else types.boolean
    )
    empty, index = ir.VectorType(target.element, target.width)(ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, value, index(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(index, target.width)(None))


def widest(*kinds: Any) -> Any:
    """The vector of their width, or float64 if all are plain."""
    return next((Vector(kind.width) for kind in kinds if isinstance(kind, _Lanes)), types.float64)


def llvm_function(builder: Any, name: str, values: Sequence[Any], suffix: str = "") -> Any:
    kind = values[0].type
    prototype = ir.FunctionType(kind, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{kind.count}f64{suffix}"),
        values,
    )


def typed(function: Any, signature: Callable[..., Any]) -> None:
    """Extend `function` to the types that `signature` gives one for.

    Numba tries the CPU's own templates first. Were these generic, it would try dozens of its own on every
    operator before them, and take a third longer to compile a kernel.
    """

    @infer_global(function)
    class Template(AbstractTemplate):
        metadata: ClassVar = {"target": "cpu"}

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return signature(*kinds)


def _define(
    function: Any, arity: int, takes: type[_Lanes], gives: type[_Lanes], emit: Callable[..., Any]
) -> None:
    """Extend `function` to any mix of lanes and plain values that has lanes in it."""

    def result(*kinds: Any) -> Any:
        if any(isinstance(k, takes) for k in kinds) and all(
            isinstance(k, takes | takes.scalar) for k in kinds
        ):
            return gives(widest(*kinds).width)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = takes(signature.return_type.width)
        return emit(
            builder,
            *(context.cast(builder, v, k, common) for v, k in zip(values, signature.args, strict=True)),
        )

    typed(function, lambda *kinds: (found := result(*kinds)) and found(*kinds))
    for pattern in (
        [(takes,)] if arity == 1 else [(takes, takes), (takes, takes.scalar), (takes.scalar, takes)]
    ):
        lower_builtin(function, *pattern)(lower)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(
        symbol, a, b
    )


def _builtin(name: str) -> Callable[..., Any]:
    return lambda builder, *values: llvm_function(builder, name, values)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, 2, Vector, Vector, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), 2, Vector, Mask, _comparison(_symbol))
for _function in (operator.and_, operator.iand):
    _define(_function, 2, Mask, Mask, ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _define(_function, 2, Mask, Mask, ir.IRBuilder.or_)
_define(operator.invert, 1, Mask, Mask, ir.IRBuilder.not_)
_define(operator.neg, 1, Vector, Vector, _arithmetic("fneg"))
for _function, _name in {abs: "fabs", math.sqrt: "sqrt", math.floor: "floor"}.items():
    _define(_function, 1, Vector, Vector, _builtin(_name))


@intrinsic
def fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c with a single rounding, on any processor."""
    vector = widest(a, b, c)
    return vector(vector, vector, vector), lambda _, builder, __, values: llvm_function(
        builder, "fma", values
    )


typed(operator.pow, lambda a, b: a(a, b) if isinstance(a, Vector) and isinstance(b, types.Integer) else None)


@lower_builtin(operator.pow, Vector, types.Integer)
def _whole_power(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The exponent must be a constant, which LLVM unrolls into multiplications."""
    exponent = context.cast(builder, values[1], signature.args[1], types.int32)
    return llvm_function(builder, "powi", [values[0], exponent], ".i32")


_WHOLE = 0x4330000000000000  # the bits of 2^52, whose last digit counts 1


def _integers_like(x: Any) -> Any:
    return ir.VectorType(ir.IntType(64), x.width) if isinstance(x, Vector) else ir.IntType(64)


@intrinsic(prefer_literal=True)
def leading_bits(typing_context: Any, x: Any, dropped: Any) -> Any:
    """The bits of x but the last `dropped`, 12 or more, as a whole number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, doubles = _integers_like(x), values[0].type
        shifted = builder.lshr(builder.bitcast(values[0], integers), integers(dropped.literal_value))
        return builder.fsub(
            builder.bitcast(builder.or_(shifted, integers(_WHOLE)), doubles), doubles(2.0**52)
        )

    return x(x, dropped), generate


@intrinsic(prefer_literal=True)
def from_leading_bits(typing_context: Any, x: Any, dropped: Any) -> Any:
    """The inverse of `leading_bits`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, doubles = _integers_like(x), values[0].type
        whole = builder.bitcast(builder.fadd(values[0], doubles(2.0**52)), integers)
        return builder.bitcast(builder.shl(whole, integers(dropped.literal_value)), doubles)

    return x(x, dropped), generate
