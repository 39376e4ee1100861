"""The Python side of the integration kernels: arrays in, arrays out, and which run goes to which method."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from episweep_kernels.cache import load
from episweep_kernels.integration.control import FORGETFUL, STIFF, TIMES, Control
from episweep_kernels.integration.forcing import is_unforeseen
from episweep_kernels.integration.source import Method, Watch, emit_source, integrated, lower_delays
from episweep_kernels.status import Status
from episweep_kernels.system import Floats, Statuses, System

METHODS: tuple[Method, ...] = ("rk4", "taylor", "stiff")

_RECORDS = 512  # steps that a lane can remember at first: a power of 2


@dataclass(frozen=True)
class Stepping:
    method: Method
    """The one that every run starts with."""
    detects_stiffness: bool
    rtol: float
    dt: float | None
    max_dt: float | None
    max_steps: int


@dataclass(frozen=True)
class Paths:
    """What a `Watch` saw, less its saved values. The axes follow its expressions and the runs."""

    finals: Floats
    integrals: Floats
    peaks: Floats
    peak_times: Floats
    status: Statuses
    methods: Statuses
    """The index in `METHODS` of the one that gave each run's numbers."""


@dataclass(frozen=True)
class Integrator:
    """The kernels that only some runs need are compiled when the first of those turns up."""

    system: System
    watch: Watch
    stepping: Stepping

    @cached_property
    def source(self) -> str:
        return self._source(self.stepping.method)

    def compile(self) -> None:
        load(self.source)

    def __call__(self, parameters: Floats, initial: Floats, times: Floats, saved: Sequence[Floats]) -> Paths:
        """Integrate from `times[0]` to `times[-1]`, filling `saved`, which have a row per run.

        `parameters` and `initial` have a column per run.
        """
        method, watch = self.stepping.method, self.watch
        summaries, status = self._run(method, parameters, initial, times, saved)
        methods = np.full(len(status), METHODS.index(method), np.int8)

        def repeat(reason: int, heir: Method, records: int = _RECORDS) -> bool:
            if (runs := np.flatnonzero(status == reason)).size:
                again = np.empty((len(saved), len(runs), len(times)))
                summaries[:, runs], status[runs] = self._run(
                    heir, parameters[:, runs], initial[:, runs], times, again, records
                )
                methods[runs] = METHODS.index(heir)
                for values, new in zip(saved, again, strict=True):
                    values[runs] = new
            return bool(runs.size)

        if (
            method == "taylor"
        ):  # Its series fails wherever the rates are not analytic, as I^p is not at I = 0.
            repeat(Status.BLEW_UP, "rk4")
        repeat(STIFF, "stiff")
        records = 4 * _RECORDS
        while repeat(FORGETFUL, method, records):
            records *= 4
        a, b, c = accumulate(map(len, (watch.finals, watch.integrals, watch.peaks)))
        return Paths(summaries[:a], summaries[a:b], summaries[b:c], summaries[c:], status, methods)

    def _run(
        self,
        method: Method,
        parameters: Floats,
        initial: Floats,
        times: Floats,
        saved: Iterable[Floats],
        records: int = _RECORDS,
    ) -> tuple[Floats, Statuses]:
        kernel, watch, runs = load(self._source(method)), self.watch, initial.shape[1]
        control = self._control(method, float(times[0]), float(times[-1] - times[0]))
        summaries = np.full((len(watch.finals) + len(watch.integrals) + 2 * len(watch.peaks), runs), np.nan)
        status = np.zeros(runs, np.int8)
        history, _ = lower_delays(self.system, watch)
        parameters, initial, tables = history.complete(parameters, initial, control.start)
        past = np.empty((kernel.LANES, records, kernel.RECORD if history.echoes else 0))
        batch = parameters, initial, np.append(times, [math.inf] * TIMES), tables, past
        kernel.integrate(
            _workspace(kernel.WORKSPACE),
            tuple(np.require(array, float, ["C", "W"]) for array in batch),
            (tuple(saved) or (np.empty((runs, 0)),), summaries, status),
            control,
        )
        return summaries, status

    def _control(self, method: Method, start: float, span: float) -> Control:
        stepping = self.stepping
        # Error control cannot see an event that a step jumps clean over, such as a brief campaign.
        history, watch = lower_delays(self.system, self.watch)
        rates = integrated(history.system, watch)
        blind = any(is_unforeseen(rate, method == "taylor") for rate in rates)
        longest = stepping.dt or min(stepping.max_dt or span / (200 if blind else 8), span)
        return Control(
            start=start,
            first=min(1e-4 * span, longest),
            longest=longest,
            rtol=stepping.rtol,
            max_steps=float(stepping.max_steps),
            strain=0.5 if stepping.detects_stiffness and not history.echoes else math.inf,
            # About what the stiff method costs, in explicit steps.
            patience=500.0 * max(1.0, len(rates) / 8) * max(1.0, (1e-6 / stepping.rtol) ** 0.2),
        )

    def _source(self, method: Method) -> str:
        degree = taylor_degree(self.stepping.rtol) if method == "taylor" else 4
        return _emit_source(self.system, self.watch, method, degree, self.stepping.dt is not None)


_emit_source = lru_cache(maxsize=64)(emit_source)


def taylor_degree(rtol: float) -> int:
    """The work is least near −ln(rtol)/2, and varies so little that the even degrees are enough."""
    return max(6, 2 * math.ceil(1.1 - 0.2 * math.log(rtol)))


def _workspace(size: int) -> Floats:
    """Starts on a cache line, so that no vector load straddles two."""
    padded = np.full(size + 8, math.nan)
    return padded[-padded.ctypes.data % 64 // 8 :][:size]
