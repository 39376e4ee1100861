"""Computes any range of a plan's runs."""

import math
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep.engine.chunking import GRAIN
from episweep.engine.outputs import Kind, Output
from episweep.engine.plan import Plan, Timing
from episweep.model.waits import constants
from episweep.reproduction.next_generation import fault
from episweep.reproduction.runs import Runs, steady_solver
from episweep_kernels.integration import Integrator
from episweep_kernels.status import Status
from episweep_kernels.steady import Findings, SteadySolver
from episweep_system.arrays import Statuses

Arrays = dict[str, NDArray[Any]]


METHOD = "the method"
"""Among the arrays, each run's index in `METHODS`. No output can have this name."""

# No power of 2: the rows of a batch's parameters would then all compete for the same few lines of cache.
_MOST_RUNS, _MOST_STEADY_RUNS = 1021 * GRAIN, 251 * GRAIN
_MOST_NUMBERS = 2**22
_KERNEL_KINDS = {
    Kind.TRAJECTORY: "saved",
    Kind.FINAL: "final",
    Kind.INTEGRAL: "integral",
    Kind.PEAK: "peak",
    Kind.PEAK_TIME: "peak_time",
}


class Job:
    """Holds no machine code: each process that runs it compiles the kernels for itself."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.steady: SteadySolver | None = None
        if any(output.kind.is_steady for output in plan.outputs):
            self.steady = steady_solver(plan.model, endemic=bool(plan.of_kind(Kind.ENDEMIC, Kind.REGIME)))

    @property
    def kernels(self) -> list[Integrator | SteadySolver]:
        integrator = self.plan.timing.integrator if self.plan.timing else None
        return [kernel for kernel in (integrator, self.steady) if kernel is not None]

    def compile(self) -> None:
        for kernel in self.kernels:
            kernel.compile()

    def allocate(self, runs: int) -> Arrays:
        """Room for each output, `status` and `METHOD`, with the runs along the first axis."""
        arrays: Arrays = {
            # The regime is as xarray reads it back from a file: codes, or NaN.
            output.name: np.empty((runs, *self.shape(output)), "f4" if output.kind is Kind.REGIME else "f8")
            for output in self.plan.outputs
        }
        return arrays | {name: np.zeros(runs, np.int8) for name in ("status", METHOD)}

    @cached_property
    def bytes_per_run(self) -> int:
        return sum(values.nbytes for values in self.allocate(1).values())

    @cached_property
    def batch(self) -> int:
        """The most runs that the kernels are given at once."""
        most = _MOST_RUNS if self.steady is None else _MOST_STEADY_RUNS
        return GRAIN * math.ceil(min(most, _MOST_NUMBERS / self.numbers_per_run) / GRAIN)

    def compute(self, span: range) -> Arrays:
        self.fill(span, arrays := self.allocate(len(span)))
        return arrays

    def fill(self, span: range, into: Arrays) -> None:
        for first in range(0, len(span), self.batch):
            runs = span[first : first + self.batch]
            self.run(runs.start, runs.stop, part(into, range(first, first + len(runs))))

    def shape(self, output: Output) -> tuple[int, ...]:
        """Of one run's value."""
        timing = self.plan.timing
        return (len(timing.times),) if timing and output.kind is Kind.TRAJECTORY else ()

    @property
    def numbers_per_run(self) -> int:
        """What a run holds in memory while it is computed."""
        outputs = sum(math.prod(self.shape(output)) for output in self.plan.outputs)
        model = self.plan.model
        spreads = [term for term in model.delayed_terms if term.wait.is_spread]
        tables = len(spreads) * bool(
            constants(spreads) & {*(varied := self.plan.varied(0, 1)), *model.inputs.followers(varied)}
        )
        return outputs + 4 * len(model.states) + 1000 * tables

    def check_r0(self) -> None:
        """Refuse a fault in F or V that lies in the model: at its own values, and across the design."""
        if self.steady is None or not self.plan.of_kind(Kind.R0):
            return
        spread = np.unique(np.linspace(0, self.plan.design.runs - 1, 16).astype(int))
        for run in chain((self.plan.runs(i, i + 1) for i in spread), [Runs.of(self.plan.model)]):
            found = self.steady(run.parameters, run.initial, run.declared)
            if steady_status(found, r0=True, endemic=False)[0] != Status.R0_UNDEFINED:
                return
        raise fault(run, found.disease_free)

    def run(self, start: int, stop: int, into: Arrays) -> None:
        """Fill the arrays for one batch. A failure to integrate has the last word on `status`."""
        runs = self.plan.runs(start, stop)
        if self.steady is not None:
            self._settle(self.steady, runs, into)
        if self.plan.timing is not None:
            self._integrate(self.plan.timing, runs, into)

    def _settle(self, solver: SteadySolver, runs: Runs, into: Arrays) -> None:
        found = solver(runs.parameters, runs.initial, runs.declared)
        for output in self.plan.of_kind(Kind.R0, Kind.REGIME):
            into[output.name][:] = found.r0 if output.kind is Kind.R0 else found.regime
        for output in self.plan.of_kind(Kind.ENDEMIC):
            into[output.name][:] = runs.level(output.expression, found.settled)
        into["status"][:] = steady_status(found, bool(self.plan.of_kind(Kind.R0)), solver.endemic)

    def _integrate(self, timing: Timing, runs: Runs, into: Arrays) -> None:
        # The kernel writes in place: copying trajectories would take as long as computing them.
        timed = [output for output in self.plan.outputs if not output.kind.is_steady]
        targets = {(_KERNEL_KINDS[output.kind], output.subject): into[output.name] for output in timed}
        outcome = timing.integrator(runs.for_integration(timing.times), targets)
        for output in timed:  # Two spellings of a name are one output to the kernel.
            if (values := targets[_KERNEL_KINDS[output.kind], output.subject]) is not into[output.name]:
                into[output.name][:] = values
        np.copyto(into["status"], outcome.status, where=outcome.status != Status.OK)
        into[METHOD][:] = outcome.methods


def part(arrays: Arrays, span: range) -> Arrays:
    return {name: values[span.start : span.stop] for name, values in arrays.items()}


def steady_status(steady: Findings, r0: bool, endemic: bool) -> Statuses:
    """Of runs that were to give R0, or the endemic state, or both."""
    status = np.zeros(len(steady.r0), np.int8)
    if endemic:
        status[np.isnan(steady.regime)] = Status.EQUILIBRIUM_NOT_FOUND
    if r0:
        status[np.isnan(steady.r0)] = Status.R0_UNDEFINED
        status[np.isnan(steady.disease_free[:, 0])] = Status.NO_DISEASE_FREE_STATE
    return status
