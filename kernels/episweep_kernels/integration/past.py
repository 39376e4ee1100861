"""The past of each lane's run, kept as the polynomials of its steps, and the two ways of reading it."""

from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np

from episweep_kernels.integration.batch import Batch
from episweep_kernels.integration.problem import Delay, Problem
from episweep_kernels.integration.step import Polynomial, Step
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
    repeat_while,
    side_by_side,
    smaller,
    vector,
    when,
    where,
)
from episweep_system.delays import tables

DEGREE = 4
# A record has the time at which its step begins, one over its length, and each kept state's polynomial.
_BEGINS, _PER_STEP, _POLYNOMIALS = range(3)
_LONG_AGO = -1e300
_STAGGER = 40  # numbers between two lanes, which would otherwise all compete for the same lines of cache
_BEYOND_ROUNDING = 1 + 1e-9
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)

Whole = TypeVar("Whole", int, Index)


def room_per_lane(problem: Problem, records: Whole) -> Whole:
    return records * _record_size(problem) + _STAGGER


def _record_size(problem: Problem) -> int:
    return _POLYNOMIALS + (DEGREE + 1) * len(_kept_states(problem))


def _kept_states(problem: Problem) -> list[int]:
    return sorted({state for delay in problem.delays for state in delay.sources.values()})


class Ring:
    """One lane's records. Record 0 is the time before the start, and holds the initial values."""

    oldest = Counter()
    newest = Counter()
    until = Row()
    """The time at which the newest record ends."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._batch, self.kept = problem, Batch(), _kept_states(problem)

    def __getitem__(self, k: Position) -> Pointer:
        records = self._batch.records
        first = self._batch.history + current_lane() * room_per_lane(self._problem, records)
        return first + ((records - 1) & k) * _record_size(self._problem)

    def begins(self, k: Position) -> Vector:
        return self[k][_BEGINS]

    def polynomial(self, k: Index, source: Position) -> list[Vector]:
        first = self[k] + (_POLYNOMIALS + source * (DEGREE + 1))
        return [first[order] for order in range(DEGREE + 1)]

    def find(self, k: Index, t: Vector) -> Index:
        """The record that holds the time t, from record k on."""
        found = Variable(k)
        with repeat_while(lambda: (found.value < self.newest) & (self.begins(found.value + 1) <= t)):
            found.value += 1
        return found.value

    def begin(self, t: Vector, initial: State) -> None:
        self[0][_BEGINS], self.oldest, self.newest = _LONG_AGO, 0, -1
        self.append(0.0, t, [initial])

    def append(self, per_step: Real, end: Vector, coefficients: list[State]) -> None:
        self.newest = k = self.newest + 1
        record = self[k]
        record[_PER_STEP], self[k + 1][_BEGINS], self.until = per_step, end, end
        for source in each(0, len(self.kept)):
            for order in range(DEGREE + 1):
                value = coefficients[order][lookup(self.kept, source)] if order < len(coefficients) else 0.0
                record[_POLYNOMIALS + source * (DEGREE + 1) + order] = value


class Reader(ABC):
    """Reads some states' past over one delay."""

    cursor = Counter()
    """The record of the time that lies `typical` before the present."""

    def __init__(self, delay: Delay, constants: Constants, ring: Ring, step: Step) -> None:
        self._ring, self._step = ring, step
        self._constants = constants.declare([delay.length, *filter(None, [delay.table])])
        self._targets, self._states = list(delay.sources), list(delay.sources.values())
        self._sources = [ring.kept.index(state) for state in self._states]

    @property
    def length(self) -> Vector:
        return self._constants[0]

    def typical(self) -> Vector:
        """How long ago most of what arrives now set out, in one lane."""
        return self.length

    def reach(self) -> Vector:
        """How far back it reads, in one lane."""
        return self.length

    def overlaps(self) -> Mask:
        """Whether it reads from within the step itself."""
        return self.length * _BEYOND_ROUNDING < self._step.h

    def begin(self) -> None:
        self.cursor = 0

    def follow(self) -> Index:
        """One lane's cursor, after a step has been recorded."""
        return self.cursor

    @abstractmethod
    def look_up(self, t: Vector, into: Rows) -> None:
        """Its past values at a time within the step, as far as the records go."""

    @abstractmethod
    def complete(self, elapsed: Vector, among: Mask, values: Rows) -> None:
        """Add what lies within the step, up to `elapsed` after its start, from its polynomial so far."""


class FixedDelay(Reader):
    """Each lane keeps a copy of the record at its cursor, so that all lanes evaluate theirs side by side.

    Evaluating them one lane at a time took a third of a run.
    """

    _begins = Row()
    _ends = Row()
    _per_step = Row()
    _then = Row()

    def __init__(self, delay: Delay, constants: Constants, ring: Ring, step: Step) -> None:
        super().__init__(delay, constants, ring, step)
        self._copy = Polynomial(len(self._targets), DEGREE)

    def overlaps(self) -> Mask:
        """In place of a delay of 0, the model reads the state itself."""
        return super().overlaps() & (self.length > 0)

    def begin(self) -> None:
        self.cursor, self._then, self._begins = -1, 0.0, 0.0
        self._move()

    def look_up(self, t: Vector, into: Rows) -> None:
        self._then = t - self.length
        with repeat_while(lambda: anywhere(self._is_outside())):
            for_each_lane(self._is_outside(), self._move)
        values = self._copy.value((self._then - self._begins) * self._per_step)
        for i in each(0, values.size):
            into[lookup(self._targets, i)] = values[i]

    def complete(self, elapsed: Vector, among: Mask, values: Rows) -> None:
        within = self._step.states.value(elapsed / self._step.h)
        for i in each(0, len(self._targets)):
            target = lookup(self._targets, i)
            values[target] = where(among, within[lookup(self._states, i)], values[target])

    def _is_outside(self) -> Mask:
        is_later = (self._then >= self._ends) & (self._ends < self._ring.until)
        return (is_later | (self._then < self._begins)) & self._step.is_running

    def _move(self) -> None:
        """To the next record; or, after a rejected step, to the one before."""
        ring = self._ring
        with when(self._then < self._begins, rarely=True):
            self.cursor -= 2
        self.cursor = k = self.cursor + 1
        self._begins, self._ends, self._per_step = ring.begins(k), ring.begins(k + 1), ring[k][_PER_STEP]
        for i in each(0, len(self._targets)):
            for rows, value in zip(
                self._copy.coefficients, ring.polynomial(k, lookup(self._sources, i)), strict=True
            ):
                rows[i] = value


class DistributedDelay(Reader):
    """Integrates the past of some flows against a density. Each flow is the derivative of a hidden state."""

    _earlier_cursor = Counter()
    """The cursor as it was at the start of the step that has just been recorded."""
    _time = Row()
    _arriving = Row()

    def typical(self) -> Vector:
        return self.length + self._table()[tables.TYPICAL]

    def reach(self) -> Vector:
        return self.length + self._table()[tables.REACH]

    def begin(self) -> None:
        self.cursor = self._earlier_cursor = 0

    def follow(self) -> Index:
        self._earlier_cursor = self.cursor
        self.cursor = self._ring.find(self.cursor, self._ring.until - self.typical())
        return self.cursor

    def look_up(self, t: Vector, into: Rows) -> None:
        self._time = t - self.length
        for i in each(0, len(self._targets), most=1):
            for_each_lane(self._step.is_running, self._convolve_records, lookup(self._sources, i))
            into[lookup(self._targets, i)] = self._arriving

    def complete(self, elapsed: Vector, among: Mask, values: Rows) -> None:
        self._time = elapsed
        for i in each(0, len(self._targets), most=1):
            for_each_lane(among, self._convolve_step, lookup(self._states, i))
            values[lookup(self._targets, i)] += where(among, self._arriving, 0.0)

    def _table(self) -> Pointer:
        return Batch().tables + self._constants[1].to_index()

    def _convolve_records(self, source: Position) -> None:
        ring, then, quadrature = self._ring, self._time, _Quadrature(self._table())
        k = Variable(ring.find(self._earlier_cursor, then))
        with repeat_while(lambda: (k.value > 0) & (k.value >= ring.oldest) & quadrature.has_panels()):
            ages = then - ring.begins(k.value + 1), then - ring.begins(k.value)
            quadrature.add(ring.polynomial(k.value, source), ring[k.value][_PER_STEP], *ages)
            k.value -= 1
        self._arriving = quadrature.total()

    def _convolve_step(self, state: Position) -> None:
        quadrature = _Quadrature(self._table())
        polynomial = [coefficients[state] for coefficients in self._step.states.coefficients]
        quadrature.add(polynomial, 1 / self._step.h, vector(0.0), self._time)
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
