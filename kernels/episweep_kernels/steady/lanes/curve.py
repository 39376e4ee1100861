"""Finds endemic equilibria by following the force of infection up from 0.

Multiply every flow that a force of infection drives by a factor. At each force, some factor gives an
equilibrium: 1/R0 at first, and more as the susceptible run short. Those equilibria form a curve, and the
model's own lie where the factor is 1. With one force, the rest of the model is mostly linear, and the curve
then holds every endemic state. Following it in logarithms finds them whether stable or not, however close R0
is to 1, and in a population of any size.
"""

import math

from episweep_kernels.steady.lanes.newton import InLogarithms
from episweep_kernels.tracing import (
    Counter,
    Mask,
    Position,
    Row,
    Vector,
    for_each_lane,
    larger,
    loop,
    smaller,
    vector,
    when,
    where,
)
from episweep_kernels.tracing.elementary import exp, power, rough_log2, sqrt

MOST_ROOTS = 8
LOST, WHOLE, TOO_HIGH, NO_START = range(4)
"""How it ends. It is `TOO_HIGH` if a root may lie below the start, as for I^p with p < 1."""

_LONGEST, _SHORTEST = 12.0, 1e-7  # steps, in the logarithm of the state that moves most
_BEND = 1.0  # the most by which the tangent should turn in a step
_NEAR, _STEP_NEAR = 1.5, 0.7  # So near a factor of 1 any wiggle may be a pair of roots, and steps are short.
_HOPELESS, _RISING = 7.0, 0.05  # It ends where the factor's logarithm is past this, and rises so steeply.
_NOISE = 1e-13  # in the factor's logarithm
_STEP_LIMIT, _FIRST_STEP_LIMIT = 0.6, 7.0  # on a correction: along the curve, and at its start
_CORRECTIONS, _FIRST_CORRECTIONS, _ITERATIONS = 8, 60, 2000
_RANGE = 1e13  # times the scale


class Curve(InLogarithms):
    """Starts from a disease-free state with a trace of infection, and fills the empty states with as much.

    Gives how it ended, the number of roots, and then a guess at each. A point is the states and then the
    factor's logarithm, which is its height.
    """

    _height = Row()
    _length = Row()
    """That of the step that is being corrected, or 0 at the start."""
    _corrections = Row()
    _iterations = Row()
    _ending = Row()
    _fraction = Row()
    _roots = Counter()

    def __init__(self) -> None:
        super().__init__()
        self._point, self._tangent = self.new_vector(), self.new_vector()

    def begin(self) -> None:
        self._height = self._length = self._corrections = self._iterations = self._ending = 0.0
        self._roots = 0
        for i in self.states():  # The start is where the infected have a given product.
            self._tangent[i] = self.batch.starts[(self.n + 1 + i) * self.batch.tasks + self.task]
        self._height = self.batch.starts[self.n * self.batch.tasks + self.task]

    def iterate(self) -> Mask:
        x, point, tangent, n = self.part("x"), self._point, self._tangent, self.n
        is_first, length = self._length.equals(0), self._length
        pull = self._correct(is_first)
        height = self._height
        # What is left is about pull², and need only be small beside the distance from a factor of 1.
        has_converged = pull <= larger(smaller(0.2 * sqrt(abs(height)), 0.3), 1e-8)
        has_converged &= ~is_first | (pull < 0.01)
        self._corrections += 1
        has_failed = ~(pull < where(is_first, math.inf, _STEP_LIMIT))
        has_failed |= ~has_converged & (
            self._corrections >= where(is_first, _FIRST_CORRECTIONS, _CORRECTIONS)
        )
        has_converged &= ~has_failed

        def onward(i: Position) -> Vector:
            return self.matrix[i][n + 2] * per_speed

        per_speed = 1 / self.largest(lambda i: abs(self.matrix[i][n + 2]))
        slope = onward(n)
        hides = (
            ~is_first
            & (length > _SHORTEST)
            & _may_hide_roots(point[n], height, length * tangent[n], length * slope)
        )
        is_accepted, is_rejected = has_converged & ~hides, has_failed | has_converged & hides
        crosses = is_accepted & ~is_first & ((point[n] < 0) & (height >= 0) | (point[n] >= 0) & (height < 0))
        self._fraction = point[n] / (point[n] - height)
        for_each_lane(
            crosses & (larger(abs(point[n]), abs(height)) > _NOISE) & self.is_running, self._write_root
        )

        turn = larger(self.largest(lambda i: abs(onward(i) - tangent[i])), abs(slope - tangent[n]))
        self._length = where(
            is_accepted,
            where(is_first, _LONGEST, _next_length(length, turn, height, slope)),
            where(is_rejected, length / 2, length),
        )
        for i in loop(0, n + 1):
            point[i] = where(is_accepted, where(i < n, x[i], height), point[i])
            tangent[i] = where(is_accepted, onward(i), tangent[i])
        moves = is_accepted | is_rejected
        for i in self.states():
            x[i] = where(moves, self.moved(i, point[i], self._length * tangent[i]), x[i])
        self._height = where(moves, point[n] + self._length * tangent[n], height)
        self._corrections = where(moves, 0.0, self._corrections)
        self._iterations += 1

        is_out = is_accepted & ~(self.largest(lambda i: abs(point[i])) < _RANGE * self.scale)
        ending = where(
            is_accepted & (height > 0) & (is_out | (height > _HOPELESS) & (slope > _RISING) & ~is_first),
            WHOLE,
            LOST,
        )
        ending = where(
            is_first & is_accepted & (height > 0) & (slope > 1e-6) & (self.batch.option > 0), TOO_HIGH, ending
        )
        self._ending = where(is_first & is_rejected, NO_START, ending)
        is_lost = is_out | is_rejected & (self._length < _SHORTEST) | (self._iterations > _ITERATIONS)
        return (self._ending > LOST) | is_lost

    def finish(self) -> None:
        self.write(0, where(self._roots <= MOST_ROOTS, self._ending, LOST))
        self.write(1, smaller(vector(self._roots), MOST_ROOTS))

    def _correct(self, is_first: Mask) -> Vector:
        """One step of Newton's method back onto the curve, across its tangent. Return the step's length.

        It leaves the curve's direction in the matrix, as the solution for the second right side.
        """
        x, matrix, n = self.part("x"), self.matrix, self.n
        x[n] = exp(self._height)
        self.linearise(n + 1)
        for i in self.states():
            matrix[n][i], matrix[i][n + 2] = self._tangent[i], 0.0
        matrix[n][n + 1], matrix[n][n + 2] = 0.0, 1.0
        matrix.solve(n + 1, 2)
        pull = larger(abs(matrix[n][n + 1]), self.largest(lambda i: abs(matrix[i][n + 1])))
        fraction = smaller(_FIRST_STEP_LIMIT / pull, 1.0)
        for i in self.states():
            x[i] = self.moved(i, x[i], fraction * matrix[i][n + 1])
        self._height += fraction * matrix[n][n + 1]
        return pull

    def _write_root(self) -> None:
        x, point, fraction = self.part("x"), self._point, self._fraction
        with when(self._roots < MOST_ROOTS):
            for i in self.states():
                between = point[i] * power(x[i] / point[i], fraction)
                straight = point[i] + fraction * (x[i] - point[i])
                self.write(
                    2 + self._roots * self.n + i, where((x[i] > 0) & (point[i] > 0), between, straight)
                )
        self._roots += 1


def _next_length(length: Vector, turn: Vector, height: Vector, slope: Vector) -> Vector:
    """While a curve is straight, its bend grows like exp(distance)."""
    bend = larger(turn / smaller(length, 1.0), 1e-9)

    def until(limit: float, now: Vector) -> Vector:
        return math.log(2) * rough_log2(limit / now)

    allowed = larger(until(_BEND, bend), smaller(_BEND / sqrt(bend), 2.0))
    near = larger(until(0.1, larger(bend, abs(slope))), _STEP_NEAR)
    # It may come near from afar too, if it is heading that way.
    near = larger(
        near,
        where(
            height * slope < 0,
            (abs(height) - _NEAR / 2) / abs(slope),
            where(abs(height) > _NEAR, math.inf, 0.0),
        ),
    )
    return smaller(smaller(smaller(allowed, near), 4 * length), _LONGEST)


def _may_hide_roots(start: Vector, end: Vector, start_slope: Vector, end_slope: Vector) -> Mask:
    """Whether the height might cross 0 more often within a step than its ends show."""
    steepest, rise = larger(abs(start_slope), abs(end_slope)), end - start
    is_clear = (steepest < _NOISE) | (start * end > 0) & (smaller(abs(start), abs(end)) > steepest / 2)
    is_monotone = (start_slope * rise > 0) & (end_slope * rise > 0) & (steepest < 3 * abs(rise))
    return ~(is_clear | is_monotone)
