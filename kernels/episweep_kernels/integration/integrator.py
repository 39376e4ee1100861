"""The Python side of an integration kernel: arrays in, arrays out."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from episweep_kernels.cache import load
from episweep_kernels.integration.source import Watch, emit_source
from episweep_kernels.system import Floats, Statuses, System


@dataclass(frozen=True)
class Stepping:
    """`step` is the step of a fixed-step kernel, and the longest step of one with error control."""

    step: float
    rtol: float
    max_steps: int


@dataclass(frozen=True)
class Paths:
    """What a `Watch` saw. The first axis follows its expressions, the second the runs."""

    saved: Floats
    finals: Floats
    integrals: Floats
    peaks: Floats
    peak_times: Floats
    status: Statuses


@dataclass(frozen=True)
class Integrator:
    source: str
    watch: Watch

    def compile(self) -> None:
        load(self.source)

    def __call__(self, parameters: Floats, initial: Floats, times: Floats, stepping: Stepping) -> Paths:
        """Integrate from `times[0]` to `times[-1]`. `parameters` and `initial` have a column per run."""
        kernel, watch, runs = load(self.source), self.watch, initial.shape[1]
        counts = [len(watch.finals), len(watch.integrals), len(watch.peaks), len(watch.peaks)]
        saved = np.full((len(watch.saved), runs, len(times)), np.nan)
        summaries = np.full((sum(counts), runs), np.nan)
        status = np.zeros(runs, np.int8)
        kernel.integrate(
            _workspace(kernel.WORKSPACE),
            tuple(np.require(array, float, ["C", "W"]) for array in (parameters, initial, times)),
            (saved, summaries, status),
            stepping.step,
            stepping.rtol,
            stepping.max_steps,
        )
        finals, integrals, peaks, peak_times = np.split(summaries, np.cumsum(counts[:-1]))
        return Paths(saved, finals, integrals, peaks, peak_times, status)


@lru_cache(maxsize=64)
def build_integrator(system: System, watch: Watch, fixed_step: bool) -> Integrator:
    return Integrator(emit_source(system, watch, fixed_step), watch)


def _workspace(size: int) -> Floats:
    """Starts on a cache line, so that no vector load straddles two."""
    padded = np.full(size + 8, math.nan)
    return padded[-padded.ctypes.data % 64 // 8 :][:size]
