"""Newton's method in logarithms. It converges from afar, to unstable roots too, and at any scale.

Each equation is log(gains/losses) = 0, which is nearly piecewise linear in the logarithms of the states. A
state that is 0 stays so. One that may be negative is taken as it is.
"""

import math

from episweep_kernels.steady.lanes.tasks import HELD, SIGNED, Tasks
from episweep_kernels.tracing import Index, Mask, Position, Row, Vector, smaller, where
from episweep_kernels.tracing.elementary import rough_log2

_SIGNED_UNIT = 1e-3  # of the scale: the least change that counts as 1 in a state that may be 0
_SQUARINGS = 8
_NEAR_BALANCE = 0.4
_ITERATIONS, _LONGEST_STEP = 40, 3.0
_COST_OF_LONGEST = 3  # iterations. A start that takes many such steps is running off to 0 or to infinity.
_TOLERANCE, _ROUNDING = 1e-9, 1e-15  # of a step; of a residual


class InLogarithms(Tasks):
    def linearise(self, size: Index) -> Vector:
        """Fill in the matrix and the residuals at `x`, and return the largest of those."""
        x, gains, losses = self.part("x"), self.part("gains"), self.part("losses")
        self.evaluate()
        self.units[self.n] = where(size > self.n, x[self.n], 0.0)
        for i in self.states():
            self.units[i] = self.sizes[i] = unit = self.unit(i, x[i])
            gain, loss = gains[i], losses[i]
            is_positive = (gain > 0) & (loss > 0) & ~self.has_role(i, SIGNED)
            per_flow = where(abs(gain) + abs(loss) > 0, 1 / (abs(gain) + abs(loss)), 1.0)
            per_gain, per_loss = (where(is_positive, 1 / part, per_flow) for part in (gain, loss))
            imbalance = (gain - loss) * per_flow
            near = 2 * imbalance * (1 + imbalance * imbalance / 3)
            logarithm = where(abs(imbalance) < _NEAR_BALANCE, near, math.log(2) * rough_log2(gain * per_loss))
            self.weigh(i, where(unit > 0, per_gain, 0.0), where(unit > 0, per_loss, 0.0))
            self.residuals[i] = where(unit > 0, where(is_positive, logarithm, imbalance), 0.0)
        self.fill_matrix(size)
        self.restore_laws(lambda i: where(self.units[i] > 0, 1.0, 0.0))
        for i in self.states():
            row = self.matrix[i]
            row[i], row[size] = where(self.units[i] > 0, row[i], -1.0), -self.residuals[i]
        return self.largest(lambda i: abs(self.residuals[i]))

    def unit(self, i: Position, value: Vector) -> Vector:
        size = abs(value) + where(self.has_role(i, SIGNED), _SIGNED_UNIT * self.scale, 0.0)
        return where(self.has_role(i, HELD), 0.0, size)

    def moved(self, i: Position, value: Vector, change: Vector) -> Vector:
        """The state after a change in its units."""
        return value + self.unit(i, value) * where(self.has_role(i, SIGNED), change, expm1(change))


def expm1(x: Vector) -> Vector:
    """exp(x) − 1: exact to rounding for a small x, and within 1% up to 12."""
    small = x / 2**_SQUARINGS
    result = small + small * small / 2
    for _ in range(_SQUARINGS):
        result = result * (result + 2)
    return result


class Newton(InLogarithms):
    """Gives the state that it has reached, and then whether that is a root.

    The option damps it, so that it follows the flow while it is far from a root, or runs against the flow if
    the option is negative.
    """

    _iterations = Row()
    _is_root = Row()

    def begin(self) -> None:
        self._iterations = 0.0

    def iterate(self) -> Mask:
        x, matrix, n = self.part("x"), self.matrix, self.n
        residual = self.linearise(n)
        damping = self.batch.option * smaller(residual * residual, 1.0)
        for i in self.states():
            matrix[i][i] -= where(self.units[i] > 0, damping, 0.0)
        matrix.solve(n, 1)
        length = self.largest(lambda i: abs(matrix[i][n]))
        is_exact = residual <= _ROUNDING
        fraction = smaller(_LONGEST_STEP / length, 1.0)
        for i in self.states():
            x[i] = where(is_exact, x[i], self.moved(i, x[i], fraction * matrix[i][n]))
        self._iterations += where(length > _LONGEST_STEP, _COST_OF_LONGEST, 1.0)
        # The flows of a signed state may vanish with it, and then need not balance.
        imbalance = self.largest(
            lambda i: where(abs(x[i]) < _TOLERANCE * self.units[i], 0.0, abs(self.residuals[i]))
        )
        is_root = is_exact | (length < _TOLERANCE) & (imbalance < math.sqrt(_TOLERANCE))
        self._is_root = where(is_root, 1.0, 0.0)
        return is_root | ~(length < math.inf) | (self._iterations >= _ITERATIONS)

    def finish(self) -> None:
        for i in self.states():
            self.write(i, self.part("x")[i])
        self.write(self.n, self._is_root)
