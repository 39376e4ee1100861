"""Writes kernels as ordinary Python, which is run once to trace the machine code.

Arithmetic on a `Vector` computes nothing. It adds an instruction to the kernel that is being traced, and that
instruction later works on one run in each lane of the vector. So a Python `if` or `for` acts while the kernel
is traced, and `when`, `where`, `loop` and `repeat_while` act while it runs.
"""

from episweep_kernels.tracing.control import (
    Variable,
    barrier,
    each,
    for_each_lane,
    loop,
    repeat_while,
    subroutine,
    total,
    when,
)
from episweep_kernels.tracing.kernel import VECTOR_WIDTH, Kernel
from episweep_kernels.tracing.memory import (
    Address,
    Arguments,
    Count,
    Counter,
    Number,
    Pointer,
    Row,
    current_lane,
    current_width,
    is_among,
    lookup,
    pointer_argument,
)
from episweep_kernels.tracing.states import Rows, State, elementwise
from episweep_kernels.tracing.values import (
    Index,
    Mask,
    Position,
    Real,
    Vector,
    anywhere,
    is_finite,
    larger,
    maximum,
    minimum,
    side_by_side,
    smaller,
    vector,
    where,
)

__all__ = [
    "VECTOR_WIDTH",
    "Address",
    "Arguments",
    "Count",
    "Counter",
    "Index",
    "Kernel",
    "Mask",
    "Number",
    "Pointer",
    "Position",
    "Real",
    "Row",
    "Rows",
    "State",
    "Variable",
    "Vector",
    "anywhere",
    "barrier",
    "current_lane",
    "current_width",
    "each",
    "elementwise",
    "for_each_lane",
    "is_among",
    "is_finite",
    "larger",
    "lookup",
    "loop",
    "maximum",
    "minimum",
    "pointer_argument",
    "repeat_while",
    "side_by_side",
    "smaller",
    "subroutine",
    "total",
    "vector",
    "when",
    "where",
]
