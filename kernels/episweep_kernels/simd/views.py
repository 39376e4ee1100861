"""Views of an array as rows of lanes. A view is a bare pointer: nothing checks an index."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from episweep_kernels.simd.vectors import DOUBLE, Vector, llvm_function, typed


class View(types.Type):
    """view[i] is the `width` numbers from i·stride on: a vector, or a float if `width` is 1."""

    def __init__(self, width: int, stride: int) -> None:
        self.width, self.stride = width, stride
        self.row = Vector(width) if width > 1 else types.float64
        super().__init__(f"View{width}of{stride}")


@register_model(View)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: View) -> None:
        super().__init__(manager, kind, DOUBLE.as_pointer())


@intrinsic(prefer_literal=True)
def view(typing_context: Any, array: Any, width: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return View(width.literal_value, stride.literal_value)(array, width, stride), generate


@intrinsic
def rows(typing_context: Any, whole: Any, first: Any) -> Any:
    """The rows from `first` on."""
    return whole(whole, types.intp), lambda _, builder, __, values: _start(builder, whole, *values[:2])


@intrinsic(prefer_literal=True)
def part(typing_context: Any, whole: Any, first: Any, width: Any) -> Any:
    """`width` of the lanes, from `first` on."""
    return View(width.literal_value, whole.stride)(whole, types.intp, width), _shift


@intrinsic
def lane(typing_context: Any, whole: Any, j: Any) -> Any:
    """Lane j alone."""
    return View(1, whole.stride)(whole, types.intp), _shift


@intrinsic(prefer_literal=True)
def registers(typing_context: Any, count: Any, width: Any) -> Any:
    """Rows on the stack. LLVM keeps them in registers if all their uses are inlined."""
    kind = View(width.literal_value, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = cgutils.alloca_once(builder, ir.ArrayType(DOUBLE, count.literal_value * kind.width))
        return builder.bitcast(room, DOUBLE.as_pointer())

    return kind(count, width), generate


@intrinsic
def forget(typing_context: Any) -> Any:
    """Have what was stored be read again. LLVM would keep it in registers, run out, and store it twice."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), generate


def _shift(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]], inbounds=True)


def _start(builder: Any, kind: View, pointer: Any, row: Any) -> Any:
    return builder.gep(pointer, [builder.mul(row, row.type(kind.stride), flags=["nsw"])], inbounds=True)


def _address(builder: Any, kind: View, pointer: Any, row: Any) -> Any:
    content = ir.VectorType(DOUBLE, kind.width) if kind.width > 1 else DOUBLE
    return builder.bitcast(_start(builder, kind, pointer, row), content.as_pointer())


typed(operator.getitem, lambda w, i: w.row(w, types.intp) if isinstance(w, View) else None)
typed(operator.setitem, lambda w, i, x: types.none(w, types.intp, w.row) if isinstance(w, View) else None)


@lower_builtin(operator.getitem, View, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(builder, signature.args[0], *values), align=8)


@lower_builtin(operator.setitem, View, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # Unfenced, w[i] = where(…, x, w[i]) becomes a masked store, which AMD's processors take 20 cycles over.
    value = (
        llvm_function(builder, "arithmetic.fence", values[2:]) if signature.args[0].width > 1 else values[2]
    )
    builder.store(value, _address(builder, signature.args[0], *values[:2]), align=8)
    return context.get_dummy_value()
