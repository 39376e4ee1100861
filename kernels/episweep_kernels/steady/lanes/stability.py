"""Linear stability without eigenvalues, by repeated squaring.

M = (σ + J)/(σ − J) has its eigenvalues inside the unit circle just if J has its own in the left half-plane.
So J is stable once a power of M has a norm below 1, and unstable once one has a trace above its size.
"""

from collections.abc import Callable

from episweep_kernels.steady.lanes.matrices import Matrix
from episweep_kernels.steady.lanes.tasks import HELD, Tasks
from episweep_kernels.tracing import (
    Index,
    Mask,
    Position,
    Row,
    Variable,
    Vector,
    anywhere,
    is_finite,
    larger,
    loop,
    repeat_while,
    subroutine,
    total,
    vector,
    when,
    where,
)
from episweep_kernels.tracing.elementary import rough_log2, rough_power_of_2

STABLE, NEUTRAL, UNSTABLE = -1, 0, 1

# Past this many squarings, rounding could decide. The growth rate is then below about 1e-10 of σ.
_DOUBLE_SQUARINGS = 17
_BEYOND_ROUNDING = 1 + 1e-12
_STABLE_NORM, _UNSTABLE_TRACE = 0.9, 1.1


class Stability(Tasks):
    """Gives the verdict at the state. It is `NEUTRAL` where this test cannot tell."""

    _verdict = Row()

    def __init__(self) -> None:
        super().__init__()
        self._other = self.new_matrix()

    def iterate(self) -> Mask:
        x, slopes = self.part("x"), (self.part("gain_slopes"), self.part("loss_slopes"))
        self.evaluate()
        largest = self.largest(lambda i: abs(x[i]), self.scale * 1e-100)
        for i in self.states():
            self.units[i] = is_free = where(self.has_role(i, HELD), 0.0, 1.0)
            self.weigh(i, is_free, is_free)
            self.sizes[i] = is_free * where(abs(x[i]) > 0, abs(x[i]), largest)
        self.fill_matrix(self.n)
        slope_sum = Variable(vector(0.0, self.scale.width))
        for cell in loop(0, self.batch.cells):
            i, j = self.batch.rows.whole(cell), self.batch.columns.whole(cell)
            with when((j < self.n) & ~self.has_role(i, HELD) & ~self.has_role(j, HELD)):
                slope_sum.value += slopes[0][cell] - slopes[1][cell]
        is_open = self.is_running & is_finite(slope_sum.value)
        self._verdict = where(is_open & self._is_dominated(), STABLE, NEUTRAL)
        is_open &= self._verdict.equals(NEUTRAL)
        with when(anywhere(is_open)):
            self._transform()
            self._square_until_decided(is_open)
        return self.is_running

    def finish(self) -> None:
        self.write(0, self._verdict)

    def _is_dominated(self) -> Mask:
        """Whether each column's diagonal outweighs the rest, which keeps Gershgorin's discs left of 0."""

        def excess(j: Index) -> Vector:
            diagonal = self.matrix[j][j]
            others = self._sum(lambda i: abs(self.matrix[i][j])) - abs(diagonal)
            return where(
                self.has_role(j, HELD) | (others * _BEYOND_ROUNDING < -diagonal / _BEYOND_ROUNDING), 0.0, 1.0
            )

        return self.largest(excess).equals(0)

    def _transform(self) -> None:
        """Replace J by M, in units of the states' sizes. σ is the geometric mean of their rates of loss."""
        matrix, n = self.matrix, self.n
        logarithms = self._sum(lambda i: where(abs(matrix[i][i]) > 0, rough_log2(abs(matrix[i][i])), 0.0))
        count = self._sum(lambda i: where(abs(matrix[i][i]) > 0, 1.0, 0.0))
        sigma = rough_power_of_2(logarithms / larger(count, 1.0)) * 0.8137  # no diagonal entry
        self.restore_laws(lambda i: sigma * self.sizes[i])
        for i in self.states():
            row, per_size = matrix[i], where(self.sizes[i] > 0, -1 / (sigma * self.sizes[i]), 0.0)
            for j in self.states():
                row[j] *= per_size * self.sizes[j]
            row[i] += where(self.has_role(i, HELD), 2.0, 1.0)
        matrix.invert(n)
        for i in self.states():
            row = matrix[i]
            for j in self.states():
                row[j] *= 2
            row[i] -= 1

    def _square_until_decided(self, among: Mask) -> None:
        is_open, rounds = Variable(among), Variable(self.n * 0)
        with repeat_while(lambda: anywhere(is_open.value) & (rounds.value < _DOUBLE_SQUARINGS)):
            self._square(self.matrix, self._other)
            self._square(self._other, self.matrix)
            norm = self.largest(lambda i: self._sum(lambda j: abs(self.matrix[i][j])))
            trace = abs(self._sum(lambda i: self.matrix[i][i]))
            verdict = where(
                norm < _STABLE_NORM,
                STABLE,
                where(trace > _UNSTABLE_TRACE * vector(self.n), UNSTABLE, NEUTRAL),
            )
            self._verdict = where(is_open.value, verdict, self._verdict)
            is_open.value &= verdict.equals(NEUTRAL) & is_finite(norm)
            rounds.value += 1

    @subroutine
    def _square(self, source: Matrix, target: Matrix) -> None:
        """Two rows and four columns at a time, which the padding has room for.

        Their sums stay in registers.
        """
        column, width = Variable(self.n * 0), self.scale.width
        with repeat_while(lambda: column.value < self.n):
            top = Variable(self.n * 0)
            with repeat_while(lambda: top.value < self.n):
                rows = [source[top.value + i] for i in range(2)]
                sums = [[Variable(vector(0.0, width)) for _ in range(4)] for _ in rows]
                for k in self.states():
                    lefts, rights = [row[k] for row in rows], [source[k][column.value + j] for j in range(4)]
                    for left, parts in zip(lefts, sums, strict=True):
                        for right, part in zip(rights, parts, strict=True):
                            part.value += left * right
                for i, parts in enumerate(sums):
                    for j, part in enumerate(parts):
                        target[top.value + i][column.value + j] = part.value
                top.value += len(sums)
            column.value += len(sums[0])

    def _sum(self, term: Callable[[Position], Vector]) -> Vector:
        return vector(total(0, self.n, term))
