"""Vectors and matrices whose size is known only when the kernel runs, with one in each lane."""

from collections.abc import Callable

from episweep_kernels.tracing import (
    Block,
    Index,
    Position,
    Real,
    Row,
    Variable,
    Vector,
    anywhere,
    loop,
    subroutine,
    when,
    where,
)

PADDING = 3
"""A vector, and each side of a matrix, has room for this many more than the states."""

_PIVOT_RATIO = 8.0  # Rows are swapped only for a pivot that is this many times larger.


class Stored:
    """Some rows of a block."""

    def __init__(self, block: Block, first: Callable[[], Position]) -> None:
        self._block, self._first = block, first

    def __getitem__(self, i: Position) -> Vector:
        return self._block.load(self._first() + i)

    def __setitem__(self, i: Position, value: Real) -> None:
        self._block.store(self._first() + i, value)


class Matrix:
    """Past its own columns it has room for right sides."""

    sign = Row()
    """That of the determinant, after `solve`. It is 0 or NaN if the matrix is singular."""

    def __init__(self, block: Block, first: Callable[[], Position], width: Callable[[], Index]) -> None:
        self._block, self._first, self._width = block, first, width

    def __getitem__(self, i: Position) -> Stored:
        start = self._first() + i * self._width()
        return Stored(self._block, lambda: start)

    def clear(self, size: Index) -> None:
        for i in loop(0, size):
            row = self[i]
            for j in loop(0, size):
                row[j] = 0.0

    @subroutine
    def solve(self, size: Index, sides: int) -> None:
        """Gaussian elimination, which leaves the solutions in place of the right sides.

        An entry that is 0 in every lane costs nothing, and most of a compartmental model's are.
        """
        self.sign, end = 1.0, size + sides
        for k in loop(0, size):
            top = self[k]
            for i in loop(k + 1, size):
                row = self[i]
                swaps = abs(row[k]) > _PIVOT_RATIO * abs(top[k])
                with when(anywhere(swaps)):
                    self.sign = where(swaps, -self.sign, self.sign)
                    for j in loop(k, end):
                        a, b = top[j], row[j]
                        top[j], row[j] = where(swaps, b, a), where(swaps, a, b)
            pivot = top[k]
            self.sign *= where(pivot > 0, 1.0, where(pivot < 0, -1.0, 0.0))
            top[k] = inverse = 1 / pivot
            for i in loop(k + 1, size):
                row = self[i]
                with when(anywhere(abs(row[k]) > 0)):
                    multiple = row[k] * inverse
                    for j in loop(k + 1, end):
                        row[j] -= multiple * top[j]
        for from_end in loop(0, size):
            row = self[i := size - 1 - from_end]
            rests = [Variable(row[size + side]) for side in range(sides)]
            for j in loop(i + 1, size):
                for side, rest in enumerate(rests):
                    rest.value -= row[j] * self[j][size + side]
            for side, rest in enumerate(rests):
                row[size + side] = rest.value * row[i]

    def invert(self, size: Index) -> None:
        """In place, by Gauss and Jordan's method. It does not pivot, so the diagonal must be strong."""
        for k in loop(0, size):
            top = self[k]
            inverse, top[k] = 1 / top[k], 1.0
            for j in loop(0, size):
                top[j] *= inverse
            for i in loop(0, size):
                row = self[i]
                with when(~i.equals(k) & anywhere(abs(row[k]) > 0)):
                    multiple, row[k] = row[k], 0.0
                    for j in loop(0, size):
                        row[j] -= multiple * top[j]
