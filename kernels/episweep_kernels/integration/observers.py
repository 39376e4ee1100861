"""What is taken from each run as it goes: values at saved times, final values and peaks."""

import math

from episweep_kernels.integration.batch import TIMES_AT_ONCE, Batch
from episweep_kernels.integration.method import Method
from episweep_kernels.programs import Function
from episweep_kernels.tracing import (
    Counter,
    Mask,
    Pointer,
    Position,
    Row,
    Rows,
    Variable,
    Vector,
    anywhere,
    each,
    for_each_lane,
    larger,
    lookup,
    loop,
    repeat_while,
    subroutine,
    vector,
    when,
    where,
)
from episweep_system.differentiation import derivatives
from episweep_system.graph import ONE, Varies

_DEGREE_PER_PART = (
    5  # A step of a higher degree is looked at in parts, as it could hold a crest and a trough.
)
_PEAK_WIDTH = 1e-11  # of the step: how closely the time of a peak is located
_BISECT_EVERY = 4  # iterations, which bounds the search where a corner slows the secant down


class Observer:
    """It writes `count` of the batch's outputs, from the `first` on."""

    count: int

    def __init__(self, method: Method, first: int) -> None:
        self._step, self._batch, self._first = method.step, Batch(), first

    def begin(self) -> None:
        """Start to observe a run in one lane."""

    def observe(self, accepted: Mask) -> None:
        """Look at the step, in the lanes that have accepted it."""

    def finish(self) -> None:
        """Write the results of one lane's run, which has reached the end."""

    def abandon(self) -> None:
        """Write NaN for what one lane's run has failed to reach."""
        for i in loop(0, self.count):
            self._output(i)[self._step.run] = math.nan

    def _output(self, i: Position) -> Pointer:
        return self._batch.outputs.follow(self._first + i)


class SavedTimes(Observer):
    _column = Counter()
    due = Row()
    """The next time to save."""

    def __init__(self, method: Method, first: int) -> None:
        super().__init__(method, first)
        problem, self.count = method.problem, len(method.problem.saved)
        self._values = Function(method.constants, problem.saved)
        read = set(problem.graph.reachable(problem.saved, Varies.IN_TIME))
        reads_past, self._read = (
            read & set(problem.past),
            [i for i, y in enumerate(problem.states) if y in read],
        )
        self._history = method.history if reads_past else None
        self._width = 1 if reads_past else TIMES_AT_ONCE
        self._states, self._last = Rows(len(problem.states), self._width), Rows(self.count, self._width)

    def begin(self) -> None:
        self._column, self.due = 0, self._batch.first

    def observe(self, accepted: Mask) -> None:
        for_each_lane(accepted & (self.due <= self._step.t_end), self._save)

    def abandon(self) -> None:
        for i in loop(0, self.count):
            for column in loop(self._column, self._batch.columns):
                self._output(i)[self._step.run * self._batch.columns + column] = math.nan

    def _save(self) -> None:
        """Write one lane's times within the step, several at once. What lies beyond it is rewritten later."""
        step, times, columns = self._step, self._batch.times, self._batch.columns
        with repeat_while(lambda: times[self._column] <= step.t_end):
            column = self._column
            t, place = times.load(column, self._width), step.run * columns + column
            past = self._history.at(t) if self._history else step.past.end
            states = step.values_at(t, step.states)
            for k in each(0, len(self._read), most=2):
                self._states[lookup(self._read, k)] = states[lookup(self._read, k)]
            (values,) = self._values(t, state=self._states, past=past)
            fits = column + self._width <= columns
            with when(fits):
                for i in each(0, self.count):
                    self._output(i)[place] = vector(values[i], self._width)
            with when(~fits, rarely=True):
                self._last.assign(values)
                for i in loop(0, self.count):
                    for j in loop(0, columns - column):
                        self._output(i)[place + j] = self._last[i].lane(j)
            self._column = column + (t <= step.t_end).count_leading()
        self.due = times[self._column]


class FinalValues(Observer):
    def __init__(self, method: Method, first: int) -> None:
        super().__init__(method, first)
        self._values, self.count = (
            Function(method.constants, method.problem.finals),
            len(method.problem.finals),
        )

    def finish(self) -> None:
        step = self._step
        (values,) = self._values(step.t, state=step.states.start, past=step.past.start)
        for i in each(0, self.count):
            self._output(i)[step.run] = values[i]


class Peaks(Observer):
    """A peak is where a derivative changes sign on the step's polynomial, or at an end of a step."""

    def __init__(self, method: Method, first: int) -> None:
        super().__init__(method, first)
        problem, graph, n = method.problem, method.problem.graph, len(method.problem.peaks)
        velocities = {problem.time: ONE}
        for kind, inputs in (("velocity", problem.states), ("past_velocity", problem.past)):
            velocities |= zip(inputs, graph.inputs(kind, len(inputs)), strict=True)
        self._function = Function(
            method.constants, problem.peaks, derivatives(graph, problem.peaks, velocities)
        )
        self._has_burn_in, self._peaks, self.count = problem.has_burn_in, n, 2 * n
        self._highest, self._highest_at = Rows(n), Rows(n)
        self._sample, self._earlier, self._later = Rows(2 * n), Rows(2 * n), Rows(2 * n)
        """Each has the values at some time, and then their derivatives."""

    def begin(self) -> None:
        self._highest.assign(-math.inf)

    def observe(self, accepted: Mask) -> None:
        step, n, parts = self._step, self._peaks, 1 + self._step.states.degree // _DEGREE_PER_PART
        among = accepted & (step.t >= self._batch.first) if self._has_burn_in else accepted
        t = Variable(step.t)
        for k in loop(0, parts + 1):
            before, after = t.value, where(k < parts, step.t + step.h * (vector(k) / parts), step.t_end)
            self._take_sample(after)
            self._later.assign(self._sample)
            for i in each(0, n, most=1):
                value, rise, fall = self._later[i], self._earlier[n + i], self._later[n + i]
                self._raise(i, among & (value > self._highest[i]), value, after)
                # The derivative of I^p at I = 0 is NaN, and may be a rise.
                turns = among & (k > 0) & ~(rise <= 0) & (fall <= 0)
                at_most = larger(value, self._earlier[i]) + 2 * (rise - fall) * (after - before)
                turns &= ~(at_most < self._highest[i])
                with when(anywhere(turns), rarely=True):
                    self._locate(i, turns, before, after)
            self._earlier.assign(self._later)
            t.value = after

    def finish(self) -> None:
        for i in each(0, self._peaks):
            self._output(i)[self._step.run] = self._highest[i]
            self._output(self._peaks + i)[self._step.run] = self._highest_at[i]

    def _raise(self, i: Position, among: Mask, value: Vector, t: Vector) -> None:
        self._highest[i] = where(among, value, self._highest[i])
        self._highest_at[i] = where(among, t, self._highest_at[i])

    @subroutine
    def _take_sample(self, t: Vector) -> None:
        step = self._step
        values, slopes = self._function(
            t,
            state=step.values_at(t, step.states),
            velocity=step.derivatives_at(t, step.states),
            past=step.values_at(t, step.past),
            past_velocity=step.derivatives_at(t, step.past),
        )
        self._sample.part(0, self._peaks).assign(values)
        self._sample.part(self._peaks, self._peaks).assign(slopes)

    @subroutine
    def _locate(self, i: Position, among: Mask, before: Vector, after: Vector) -> None:
        """Find the zero of the derivative by the Illinois method. Unlike a parabola, it finds a corner."""
        slope, width = self._peaks + i, _PEAK_WIDTH * self._step.h
        low, high, rise, fall = map(Variable, (before, after, self._earlier[slope], self._later[slope]))
        searching, was_rising, round_ = Variable(among), Variable(among), Variable(vector(0.0).to_index())
        with repeat_while(lambda: anywhere(searching.value)):
            a, b, is_on = low.value, high.value, searching.value
            round_.value += 1
            # Half the width from either end, the next point closes the bracket once the secant has converged.
            secant = a + (b - a) * (rise.value / (rise.value - fall.value))
            secant = where(
                secant < a + width / 2, a + width / 2, where(secant > b - width / 2, b - width / 2, secant)
            )
            is_usable = (secant > a) & (secant < b) & ((round_.value & (_BISECT_EVERY - 1)) > 0)
            t = where(is_usable, secant, (a + b) / 2)
            self._take_sample(t)
            found = self._sample[slope]
            rising = ~(found <= 0)
            low.value, high.value = where(is_on & rising, t, a), where(is_on & ~rising, t, b)
            rise.value = where(rising, found, where(was_rising.value, rise.value, rise.value / 2))
            fall.value = where(rising, where(was_rising.value, fall.value / 2, fall.value), found)
            was_rising.value = rising
            searching.value = is_on & (high.value - low.value > width) & (t > a) & (t < b)
        self._take_sample(t := high.value)
        value, highest = self._sample[i], self._highest[i]
        self._raise(
            i, among & ((value > highest) | value.equals(highest) & (t < self._highest_at[i])), value, t
        )


def observers_for(method: Method) -> list[Observer]:
    """In the order of `Watch.outputs`."""
    problem, found = method.problem, list[Observer]()
    for kind, watched in ((SavedTimes, problem.saved), (FinalValues, problem.finals), (Peaks, problem.peaks)):
        if watched:
            found.append(kind(method, sum(observer.count for observer in found)))
    return found
