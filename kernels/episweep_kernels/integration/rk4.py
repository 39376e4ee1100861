"""The classical fourth-order Runge–Kutta method, with error control or with fixed steps."""

from collections.abc import Callable
from typing import NamedTuple

from episweep_kernels.integration.control import ErrorControl, FixedStep
from episweep_kernels.integration.history import History
from episweep_kernels.integration.method import Method
from episweep_kernels.integration.problem import Problem
from episweep_kernels.integration.step import Step
from episweep_kernels.programs import Constants, Function
from episweep_kernels.tracing import (
    Real,
    Row,
    Rows,
    State,
    anywhere,
    elementwise,
    larger,
    loop,
    maximum,
    when,
    where,
)
from episweep_system.differentiation import absolute_sums

ORDER = 4

# From one stage to the next, differences shrink by about half the step times the fastest rate. The limit of
# stability is at 1.39.
_STIFF_RATIO = 0.75
# A step that is longer than a delay depends on itself. It starts from a straight line, and is taken again on
# its own last polynomial. Each pass gains an order, up to the fourth.
_PASSES = 3


def classical_step(
    f: Callable[[float, State], State], y: State, h: Real, k1: State
) -> tuple[State, list[State]]:
    """The change in y, and the stages. f(c, y) gives the rates at the time t + c·h."""
    k2 = f(1 / 2, y + h / 2 * k1)
    k3 = f(1 / 2, y + h / 2 * k2)
    k4 = f(1, y + h * k3)
    return h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), [k1, k2, k3, k4]


class Trial(NamedTuple):
    stages: list[State]
    error: State
    absolute_flows: State


class RK4(Method):
    """What both step controllers share. The first step after a restart has length 0, and finds k1."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
        super().__init__(problem, constants)
        self.step = Step(problem, degree=ORDER)
        self.rates = self._end_rates = Function(constants, problem.rates)
        self._first, self._last = Rows(len(problem.states)), Rows(len(problem.states))
        """The rates at the step's start and end."""

    def restart(self) -> None:
        super().restart()
        self._first.assign(0.0)

    def attempt(self) -> None:
        h = self.control.limit(self.step.next_h)
        if self.history is None:
            self.step.aim(h)
            self._judge(self.take_step())
            return
        overlaps = self.history.look_back(h, self._first)
        passes = 1 + (_PASSES - 1) * anywhere(overlaps).bits()
        for done in loop(0, passes):
            self.history.complete(overlaps)
            earlier = self.step.states.end.keep()
            trial = self.take_step()
            with when(done.equals(passes - 1)):
                unsettled = elementwise(where, overlaps, abs(self.step.states.end - earlier) / 2, 0.0)
                self._judge(trial._replace(error=elementwise(maximum, trial.error, unsettled)))

    def take_step(self) -> Trial:
        """Fill in the step's end and its polynomial, and estimate its error."""
        states, h, k1 = self.step.states, self.step.h, self._first
        change, stages = classical_step(lambda c, y: self._at(self.rates, c, y)[0], states.start, h, k1)
        change = change.keep()
        states.end.assign(states.start + change)
        k5, *absolute_flows = self._at(self._end_rates, 1, states.end)
        self._last.assign(k5)

        # The cubic of Hermite through both ends becomes a quartic with the rates a quarter of the way along.
        _, linear, square, cube, fourth = states.coefficients
        linear.assign(h * k1)
        square.assign(3 * change - 2 * linear - h * k5)
        cube.assign(linear + h * k5 - 2 * change)
        (k6,) = self._at(self.rates, 1 / 4, states.value(1 / 4, degree=3))
        fourth.assign(16 / 3 * (h * k6 - states.derivative(1 / 4, degree=3)))  # times θ²(1 − θ)²
        square.assign(square + fourth)
        cube.assign(cube - 2 * fourth)

        # k5 in place of k4 gives a third-order step, and so an error estimate. But both are taken at the same
        # time, so it reads zero for dX/dt = sin(t). The quartic term covers that.
        error = elementwise(maximum, abs(h / 6 * (stages[3] - k5)), abs(fourth) / 8)
        return Trial(stages, error, absolute_flows[0] if absolute_flows else k5)

    def propose(self) -> None:
        self._first.assign(elementwise(where, self.step.error_norm <= 1, self._last, self._first))

    def refresh(self) -> None:
        """Compute k1, after the state has been moved by other means."""
        self._first.assign(self.rates(self.step.t, state=self.step.states.start)[0])

    def _at(self, function: Function, fraction: float, y: State) -> list[State]:
        t = self.step.t_end if fraction == 1 else self.step.t + fraction * self.step.h
        return function(t, state=y, past=self.history.at_stage(fraction) if self.history else y)

    def _judge(self, trial: Trial) -> None:
        self.step.error_norm = 0.0


class FixedRK4(RK4):
    control: FixedStep

    def __init__(self, problem: Problem, constants: Constants) -> None:
        super().__init__(problem, constants)
        self.control = FixedStep(self.step)
        self.history = History(problem, constants, self.step, limits_steps=False) if problem.past else None

    def propose(self) -> None:
        super().propose()
        self.step.next_h = self.control.next_step()


class AdaptiveRK4(RK4):
    control: ErrorControl
    _resume = Row()
    """With delays, the step to try after a switch. Most of theirs are only kinks in a higher derivative."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
        super().__init__(problem, constants)
        self.control = ErrorControl(problem, constants, self.step)
        self.history = History(problem, constants, self.step, limits_steps=True) if problem.past else None
        self._end_rates = Function(constants, problem.rates, absolute_sums(problem.graph, problem.rates))

    def restart(self) -> None:
        step = self.step
        resumes = self.history is not None and step.t > self.batch.start
        self._resume = larger(where(resumes, self._resume, 0.0), self.batch.first_step)
        super().restart()

    def propose(self) -> None:
        super().propose()
        step, is_fresh = self.step, self.step.next_h.equals(0)
        resume = where(is_fresh, self._resume, step.next_h)
        step.next_h = where(is_fresh & (step.error_norm <= 1), resume, self.control.resize(ORDER))
        self._resume = resume

    def _judge(self, trial: Trial) -> None:
        weights = self.control.weights(self._last, trial.absolute_flows)
        self.control.judge(trial.error, weights)
        if self.history is None:
            k1, k2, k3, _ = trial.stages
            first, second = (abs(k2 - k1) * weights).largest(), (abs(k3 - k2) * weights).largest()
            self.note_stiffness(second > _STIFF_RATIO * first)
