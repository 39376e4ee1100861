"""The past of each lane's run, for delays. It is kept as the polynomials of the steps, in a ring."""

from itertools import chain, combinations_with_replacement

import numpy as np

from episweep_kernels.integration.batch import HISTORY_FULL, Batch
from episweep_kernels.integration.problem import Delay, Problem
from episweep_kernels.integration.step import EPSILON, Step
from episweep_kernels.programs import Constants
from episweep_kernels.tracing import (
    Counter,
    Index,
    Mask,
    Pointer,
    Position,
    Real,
    Row,
    Rows,
    State,
    Variable,
    Vector,
    anywhere,
    current_lane,
    each,
    for_each_lane,
    larger,
    lookup,
    loop,
    repeat_while,
    side_by_side,
    smaller,
    subroutine,
    vector,
    when,
    where,
)
from episweep_system.delays import tables
from episweep_system.graph import ZERO, Varies

DEGREE = 4
STAGES = (1 / 4, 1 / 2, 1)
"""The fractions of a step at which the past is read."""
# A record has the step's start, one over its length, and the polynomial of each state that is looked up.
_BEGINS, _PER_STEP, _POLYNOMIALS = range(3)

# What took many steps the first time must not be stepped over when it comes back.
_MOST_RECORDS_IN_A_STEP = 8
_LEAST_OF_FIRST_STEP = 0.01
# A step that is longer than a delay must be taken three times. That pays only from this many delays on.
_WORTH_OVERLAPPING = 2.5
_BEYOND_ROUNDING = 1 + 1e-9
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def record_size(problem: Problem) -> int:
    return _POLYNOMIALS + (DEGREE + 1) * len(_kept_states(problem))


def _kept_states(problem: Problem) -> list[int]:
    return sorted({state for delay in problem.delays for state in delay.sources.values()})


class Ring:
    """One lane's records. Record 0 is the time before the start, and holds the initial values."""

    oldest = Counter()
    newest = Counter()

    def __init__(self, problem: Problem) -> None:
        self._batch, self._size, self.kept = Batch(), record_size(problem), _kept_states(problem)

    def __getitem__(self, k: Position) -> Pointer:
        records = self._batch.records
        return self._batch.history + (current_lane() * records + ((records - 1) & k)) * self._size

    def find(self, k: Index, t: Vector) -> Index:
        """The record that holds the time t, from record k on."""
        found = Variable(k)
        with repeat_while(lambda: (found.value < self.newest) & (self[found.value + 1][_BEGINS] <= t)):
            found.value += 1
        return found.value

    def write(self, k: Position, per_step: Real, end: Vector, coefficients: list[State]) -> None:
        record = self[k]
        record[_PER_STEP], self[k + 1][_BEGINS], self.newest = per_step, end, k
        for source in each(0, len(self.kept)):
            for order in range(DEGREE + 1):
                value = coefficients[order][lookup(self.kept, source)] if coefficients[order:] else 0.0
                record[_POLYNOMIALS + source * (DEGREE + 1) + order] = value

    def polynomial(self, record: Pointer, source: Position) -> list[Vector]:
        first = record + (_POLYNOMIALS + source * (DEGREE + 1))
        return [first[order] for order in range(DEGREE + 1)]


class FixedDelay:
    """Reads some states at one time in the past."""

    cursor = Counter()
    """The record of the time that lies `typical` before the step's start."""

    def __init__(self, delay: Delay, constants: Constants, ring: Ring, step: Step) -> None:
        self._ring, self._step = ring, step
        self._constants = constants.declare([delay.length, delay.table or ZERO])
        self._targets, self._states = list(delay.sources), list(delay.sources.values())
        self._sources = [ring.kept.index(state) for state in self._states]

    @property
    def length(self) -> Vector:
        return self._constants[0]

    def typical(self) -> Vector:
        """How long ago most of what arrives now set out."""
        return self.length

    def reach(self) -> Vector:
        return self.length

    def overlaps(self) -> Mask:
        """Whether the step needs its own polynomial. In place of a delay of 0, the model reads the state."""
        return (self.length * _BEYOND_ROUNDING < self._step.h) & (self.length > 0)

    def look_up(self, t: Vector, k: Index, into: Rows) -> Index:
        """One lane's values at the time t, as far as its records go. Returns the record, found from k on."""
        then = t - self.length
        record = self._ring[k := self._ring.find(k, then)]
        theta = (then - record[_BEGINS]) * record[_PER_STEP]
        for i in each(0, len(self._targets)):
            value, *lower = self._ring.polynomial(record, lookup(self._sources, i))[::-1]
            for coefficient in lower:
                value = value * theta + coefficient
            into[lookup(self._targets, i)] = value
        return k

    def complete(self, elapsed: Vector, among: Mask, values: Rows) -> None:
        """Take what lies within the step itself, `elapsed` after its start, from its polynomial so far."""
        within = self._step.states.value(elapsed / self._step.h)
        for i in each(0, len(self._targets)):
            target = lookup(self._targets, i)
            values[target] = where(among, within[lookup(self._states, i)], values[target])


class DistributedDelay(FixedDelay):
    """Integrates the past of some flows against a density. Each flow is the derivative of a hidden state."""

    _arriving = Row()

    def typical(self) -> Vector:
        return self.length + self._table()[tables.TYPICAL]

    def reach(self) -> Vector:
        return self.length + self._table()[tables.REACH]

    def overlaps(self) -> Mask:
        return self.length * _BEYOND_ROUNDING < self._step.h

    def look_up(self, t: Vector, k: Index, into: Rows) -> Index:
        then = t - self.length
        k = self._ring.find(k, then)
        for i in each(0, len(self._targets), most=1):
            self._convolve_records(then, k, lookup(self._sources, i))
            into[lookup(self._targets, i)] = self._arriving
        return k

    def complete(self, elapsed: Vector, among: Mask, values: Rows) -> None:
        for i in each(0, len(self._targets), most=1):
            self._arriving = elapsed
            for_each_lane(among, self._convolve_step, lookup(self._states, i))
            values[lookup(self._targets, i)] += where(among, self._arriving, 0.0)

    def _table(self) -> Pointer:
        return Batch().tables + self._constants[1].to_index()

    @subroutine
    def _convolve_records(self, then: Vector, newest: Index, source: Position) -> None:
        ring, k, quadrature = self._ring, Variable(newest), _Quadrature(self._table())
        with repeat_while(lambda: (k.value > 0) & (k.value >= ring.oldest) & quadrature.has_panels()):
            record = ring[k.value]
            ages = then - ring[k.value + 1][_BEGINS], then - record[_BEGINS]
            quadrature.add(ring.polynomial(record, source), record[_PER_STEP], *ages)
            k.value -= 1
        self._arriving = quadrature.total()

    def _convolve_step(self, state: Position) -> None:
        """`_arriving` holds the time elapsed, and gets the result."""
        quadrature = _Quadrature(self._table())
        polynomial = [coefficients[state] for coefficients in self._step.states.coefficients]
        quadrature.add(polynomial, 1 / self._step.h, vector(0.0), self._arriving)
        self._arriving = quadrature.total()


class _Quadrature:
    """Sums a flow times a table's density over increasing ages, with Gauss's points side by side."""

    def __init__(self, table: Pointer) -> None:
        self._table, self._panels = table, table[tables.PANELS].to_index()
        self._panel, self._sums = Variable(vector(0.0).to_index()), Variable(vector(0.0, len(_POINTS)))

    def has_panels(self) -> Mask:
        return self._panel.value < self._panels

    def add(self, integral: list[Vector], per_step: Vector, youngest: Vector, oldest: Vector) -> None:
        """Add one step of the flow, in pieces on which both it and the density are polynomials."""
        age = Variable(larger(youngest, 0.0))
        with repeat_while(lambda: (age.value < oldest) & self.has_panels()):
            panel = self._table + (tables.HEADER + self._panel.value * tables.PANEL)
            end = smaller(oldest, panel[tables.RIGHT])
            with when(end > age.value):
                width = end - age.value
                beyond = width * side_by_side(((_POINTS + 1) / 2).tolist())
                u = (age.value - panel[tables.LEFT] + beyond) * panel[tables.PACE] - 1
                density = panel[tables.DENSITY + tables.ORDER]
                for order in reversed(range(tables.ORDER)):
                    density = density * u + panel[tables.DENSITY + order]
                theta, flow = (oldest - age.value - beyond) * per_step, DEGREE * integral[DEGREE]
                for order in reversed(range(1, DEGREE)):
                    flow = order * integral[order] + flow * theta
                self._sums.value += width * per_step * density * flow
                age.value = end
            self._panel.value += (panel[tables.RIGHT] <= oldest).bits()

    def total(self) -> Vector:
        terms = self._sums.value * side_by_side((_WEIGHTS / 2).tolist())
        return vector(sum(map(terms.lane, range(len(_WEIGHTS)))))


class History:
    """Supplies the past values that a step's stages read, and records each accepted step."""

    _memory = Row()
    """How far back the longest delay reaches."""

    def __init__(self, problem: Problem, constants: Constants, step: Step, limits_steps: bool) -> None:
        graph, self._step, self._batch, self._ring = problem.graph, step, Batch(), Ring(problem)
        self._limits_steps, self._has_peaks = limits_steps, bool(problem.peaks)
        self._delays = [
            (FixedDelay if delay.table is None else DistributedDelay)(delay, constants, self._ring, step)
            for delay in problem.delays
        ]
        self._recorded, self._whole = ([Rows(len(problem.past)) for _ in STAGES] for _ in range(2))
        """The past values at each stage: from the records alone, and with what the step itself adds."""
        self._saved = Rows(len(problem.past))

        # A jump in a rate comes back after each delay, one derivative higher each time. Landing on two of its
        # returns keeps the fourth order. A third makes it more regular, where there are few.
        lengths = sorted({delay.length for delay in problem.delays} - {ZERO})
        sums = (combinations_with_replacement(lengths, n) for n in range(1, 4 if len(lengths) < 3 else 3))
        self._returns = constants.declare([graph.add(*terms) for terms in chain(*sums)])
        self._jumps = constants.declare([*graph.inputs("start", 1, Varies.BY_RUN), *problem.switches])

    def begin(self) -> None:
        """Start the past of one lane's run."""
        ring, step = self._ring, self._step
        ring.write(0, 0.0, step.t, [step.states.start])
        ring[0][_BEGINS], ring.oldest = 0.0, 0
        step.past.start.assign(0.0)
        self._memory = 0.0
        for delay in self._delays:
            delay.cursor, self._memory = 0, larger(delay.reach(), self._memory)

    def next_return(self, stop: Vector) -> Vector:
        """For one lane, the next time at which a jump comes back, if that is before `stop`."""
        t, earliest = self._step.t, Variable(stop)
        for i in loop(0, self._jumps.size) if self._returns.size else ():
            for j in loop(0, self._returns.size):
                time = self._jumps[i] + self._returns[j]
                earliest.value = where(
                    time > t + 8 * EPSILON * abs(t), smaller(time, earliest.value), earliest.value
                )
        return earliest.value

    def look_back(self, h: Vector, rates: State) -> Mask:
        """Aim at a step of about h, and look up its past values. Return the lanes where it overlaps them."""
        step = self._step
        step.h = h
        for_each_lane(step.is_running, self._look_back)
        step.states.coefficients[1].assign(step.h * rates)
        for coefficients in step.states.coefficients[2:]:
            coefficients.assign(0.0)
        overlaps = self._delays[0].overlaps()
        for delay in self._delays[1:]:
            overlaps |= delay.overlaps()
        return overlaps & step.is_running

    def complete(self, overlaps: Mask) -> None:
        """Make the past values ready for the stages, from the step's polynomial as it stands."""
        step = self._step
        for whole, recorded in zip(self._whole, self._recorded, strict=True):
            whole.assign(recorded)
        with when(anywhere(overlaps)):
            for fraction, values in zip(STAGES, self._whole, strict=True):
                for delay in self._delays:
                    elapsed = fraction * step.h - delay.length
                    delay.complete(elapsed, overlaps & (elapsed > 0), values)
        step.past.end.assign(self._whole[-1])

    def at_stage(self, fraction: float) -> State:
        return self._whole[STAGES.index(fraction)]

    def at(self, t: Vector) -> State:
        """One lane's past values at a time within its step, which must have been recorded."""
        for delay in self._delays:
            delay.look_up(t, delay.cursor, self._saved)
        return self._saved

    def record(self, accepted: Mask) -> None:
        for_each_lane(accepted & (self._step.h > 0), self._record)
        if self._has_peaks:  # These are sought on the cubic through the four past values of the step.
            start, linear, square, cube = self._step.past.coefficients
            quarter, half, end = self._whole
            early, middle = 4 * (quarter - start), 4 * (half - quarter)
            bend = (2 * (middle - early)).keep()
            cube.assign((2 * (end - half) - middle) * (4 / 3) - bend)
            square.assign(bend - 3 / 4 * cube)
            linear.assign(early - bend / 4 + cube / 8)

    def _look_back(self) -> None:
        step, ring, h = self._step, self._ring, self._step.h
        only_fixed = not any(isinstance(delay, DistributedDelay) for delay in self._delays)
        for delay in self._delays:
            delay.cursor = k = ring.find(delay.cursor, step.t - delay.typical())
            if self._limits_steps:
                ahead = k + _MOST_RECORDS_IN_A_STEP
                limit = ring[ahead][_BEGINS] + delay.typical() - step.t
                limit = larger(limit, _LEAST_OF_FIRST_STEP * self._batch.first_step)
                h = where(ahead <= ring.newest, smaller(limit, h), h)
                if only_fixed:
                    h = where((delay.length < h) & (h < _WORTH_OVERLAPPING * delay.length), delay.length, h)
        step.aim(h)
        for delay in self._delays:
            k = delay.cursor
            for fraction, values in zip(STAGES, self._recorded, strict=True):
                k = delay.look_up(step.t + fraction * step.h, k, values)

    def _record(self) -> None:
        step, ring = self._step, self._ring
        ring.oldest = ring.find(ring.oldest, step.t - self._memory)
        is_full = ring.newest + 2 - ring.oldest >= self._batch.records
        with when(is_full, rarely=True):
            step.status = HISTORY_FULL
        with when(~is_full):
            ring.write(ring.newest + 1, 1 / step.h, step.t_end, list(step.states.coefficients))
