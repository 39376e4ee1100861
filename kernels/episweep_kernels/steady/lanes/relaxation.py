"""Finds the equilibrium that a state runs into, by pseudo-transient continuation.

Implicit Euler steps lengthen as far as the equations stay nearly linear over them, and end as Newton's method
(Kelley and Keyes 1998). The result is a root, however slowly a trajectory would approach it.
"""

from episweep_kernels.steady.lanes.tasks import HELD, SIGNED, Tasks
from episweep_kernels.tracing import (
    Mask,
    Row,
    Variable,
    Vector,
    anywhere,
    is_finite,
    larger,
    loop,
    when,
    where,
)

LOST, ISOLATED, AT_REST = range(3)
"""How it ends. A state `AT_REST` no longer moves, but Newton's method fails there: it lies on a continuum."""

_ATTEMPTS = 500
_SEED = 1e-6  # of the scale, for an empty state, which might otherwise stay on a boundary that repels
_LONGER, _SHORTER = 3.0, 4.0  # factors on the step
_LONGEST = 1e12  # times the first step. Along a continuum, a far longer one would be lost in rounding.
_TRUST = 0.3  # of a state: the most by which a step may miss its own equation
_OVERSHOOT = 0.1  # of a state: by this much a step may pass 0
_TOLERANCE, _NOISE, _SLACK = 1e-9, 1e-14, 1e-9  # of the state itself; of the scale; of the scale
_UNBOUNDED = 1e100


class Relaxation(Tasks):
    """Gives the state that it has reached, and then how it ended.

    The option forbids Newton's method, which could jump to any point of a continuum.
    """

    _pace = Row()
    """One over the length of the Euler step."""
    _slowest = Row()
    _tries_newton = Row()
    _attempts = Row()
    _ending = Row()

    def __init__(self) -> None:
        super().__init__()
        self._before, self._change = self.new_vector(), self.new_vector()
        self._kept = self.new_matrix()

    def begin(self) -> None:
        x = self.part("x")
        for i in self.states():
            x[i] = where(x[i].equals(0) & ~self.has_role(i, HELD), _SEED * self.scale, x[i])
        self._pace, self._tries_newton, self._attempts = 0.0, 1.0, 0.0

    def iterate(self) -> Mask:
        x, is_newton = self.part("x"), (self._tries_newton > 0) & self.batch.option.equals(0)
        self._linearise()
        pace = where(is_newton, 0.0, self._pace)
        is_trusted = self._step(pace)
        noise = _NOISE * self.largest(lambda i: abs(x[i]), self.scale)
        is_still = self.largest(lambda i: abs(self._change[i]) - _TOLERANCE * abs(x[i]), -1.0) <= noise
        for i in self.states():
            x[i] = where(is_trusted, x[i], self._before[i])

        euler = where(is_trusted, self._pace / _LONGER, self._pace * _SHORTER)
        self._pace = where(is_newton, self._pace, euler)
        self._tries_newton = where(is_trusted, 1.0, 0.0)
        self._attempts += 1
        at_rest = where((self._pace < self._slowest) & is_trusted & is_still, AT_REST, LOST)
        self._ending = where(is_newton & is_trusted & is_still, ISOLATED, at_rest)
        is_found = self.is_running & (self._ending > LOST)
        with when(anywhere(is_found)):
            self._confirm_zeros(is_found, noise)
        return is_found | (self._attempts > _ATTEMPTS) | (self._pace < self._slowest / _LONGEST**2)

    def finish(self) -> None:
        for i in self.states():
            self.write(i, self.part("x")[i])
        self.write(self.n, self._ending)

    def _linearise(self) -> None:
        x = self.part("x")
        self.evaluate()
        for i in self.states():
            self.units[i] = is_free = where(self.has_role(i, HELD), 0.0, 1.0)
            self.weigh(i, is_free, is_free)
            self._before[i], self.sizes[i] = x[i], is_free * (abs(x[i]) + _NOISE * self.scale)
            self.residuals[i] = where(self.has_role(i, HELD), 0.0, self.rate(i))
        self.fill_matrix(self.n)
        fastest = self.largest(lambda i: abs(self.matrix[i][i]))
        is_first = self._attempts.equals(0)
        self._pace = where(is_first, where(fastest > 0, fastest, 1.0), self._pace)
        self._slowest = where(is_first, self._pace / _LONGEST, self._slowest)
        self.restore_laws(lambda i: self._slowest * _LONGEST * self.sizes[i])

    def _step(self, pace: Vector) -> Mask:
        """Move x by a linearly implicit step of 1/pace. Return whether that is short enough to trust."""
        x, matrix, n = self.part("x"), self.matrix, self.n
        for i in self.states():
            row, kept = matrix[i], self._kept[i]
            row[i] -= where(self.has_role(i, HELD), 1.0, pace)
            row[n] = self.residuals[i]
            for j in self.states():
                kept[j] = row[j] = -row[j]
        matrix.solve(n, 1)
        # With a negative determinant, the step outruns a growing mode and heads for a saddle.
        is_trusted, slack = Variable(matrix.sign > 0), _SLACK * self.scale
        for i in self.states():
            self._change[i] = change = matrix[i][n]
            reached, is_signed = x[i] + change, self.has_role(i, SIGNED) | self.has_role(i, HELD)
            is_trusted.value &= is_signed | (reached >= -_OVERSHOOT * x[i] - _NOISE * self.scale)
            # A slight overshoot of 0 is reflected, for 0 itself might be a trap.
            x[i] = where(is_signed, reached, abs(reached))
            self.residuals[i] = self.rate(i)
        self._measure_nonlinearity()
        for i in self.states():
            allowed = _TRUST * larger(abs(x[i]), abs(self._before[i])) + slack
            is_trusted.value &= (abs(self._kept[i][n]) <= allowed) & (abs(x[i]) < _UNBOUNDED)
        return is_trusted.value

    def _measure_nonlinearity(self) -> None:
        """Solve for the further step that the curvature of the rates would ask for."""
        batch, gains, losses = self.batch, self.part("gain_slopes"), self.part("loss_slopes")
        for cell in loop(0, batch.cells):
            i, j = batch.rows.whole(cell), batch.columns.whole(cell)
            with when(j < self.n):
                part = (gains[cell] - losses[cell]) * self._change[j]
                self.residuals[i] += where(is_finite(part), part, 0.0)
        self.evaluate()
        for i in self.states():
            self._kept[i][self.n] = where(self.has_role(i, HELD), 0.0, self.rate(i) - self.residuals[i])
        self._kept.solve(self.n, 1)

    def _confirm_zeros(self, among: Mask, noise: Vector) -> None:
        """Set to 0 the states that are within rounding of it, unless something would flow into them."""
        x = self.part("x")
        for i in self.states():
            is_tiny = among & (abs(x[i]) <= noise) & ~self.has_role(i, HELD)
            self._before[i], x[i] = where(is_tiny, x[i], 0.0), where(is_tiny, 0.0, x[i])
        self.fill_empty(self._before)
