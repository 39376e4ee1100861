"""Computes any range of a plan's runs."""

import math
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from episweep.engine.outputs import Kind, Output
from episweep.engine.plan import Plan
from episweep.model.next_generation import fault
from episweep.model.runs import Runs, steady_solver
from episweep_kernels.integration import Integrator, Watch, build_integrator
from episweep_kernels.status import Status
from episweep_kernels.steady import Findings, SteadySolver
from episweep_kernels.system import Statuses

Arrays = dict[str, NDArray[Any]]


class Job:
    """Holds generated source, not machine code: each process that runs it loads the kernels for itself."""

    def __init__(self, plan: Plan) -> None:
        self.plan, model = plan, plan.model
        self.integrator: Integrator | None = None
        self.steady: SteadySolver | None = None
        if plan.timing is not None:
            watch = Watch(
                saved=_expressions(plan.of_kind(Kind.TRAJECTORY)),
                finals=_expressions(plan.of_kind(Kind.FINAL)),
                integrals=_expressions(plan.of_kind(Kind.INTEGRAL)),
                peaks=_expressions(plan.of_kind(Kind.PEAK, Kind.PEAK_TIME)),
            )
            self.integrator = build_integrator(model.system, watch, plan.timing.solver.dt is not None)
        if any(output.kind.is_steady for output in plan.outputs):
            self.steady = steady_solver(model, endemic=bool(plan.of_kind(Kind.ENDEMIC, Kind.REGIME)))

    @property
    def kernels(self) -> list[Integrator | SteadySolver]:
        return [kernel for kernel in (self.integrator, self.steady) if kernel is not None]

    def shape(self, output: Output) -> tuple[int, ...]:
        """Of one run's value."""
        timing = self.plan.timing
        return (len(timing.times),) if timing and output.kind is Kind.TRAJECTORY else ()

    @property
    def numbers_per_run(self) -> int:
        """What a run holds in memory while it is computed."""
        return sum(math.prod(self.shape(output)) for output in self.plan.outputs) + 4 * len(
            self.plan.model.states
        )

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

    def run(self, start: int, stop: int) -> Arrays:
        """Each output, and `status`, with the runs along the first axis."""
        plan, runs = self.plan, self.plan.runs(start, stop)
        found: dict[Kind, dict[sp.Expr, NDArray[Any]]] = {}
        statuses = []
        if self.integrator is not None and plan.timing is not None:
            paths = self.integrator(
                runs.parameters.T, runs.initial.T, plan.timing.times, plan.timing.stepping
            )
            watch = self.integrator.watch
            found[Kind.TRAJECTORY] = dict(zip(watch.saved, paths.saved, strict=True))
            found[Kind.FINAL] = dict(zip(watch.finals, paths.finals, strict=True))
            found[Kind.INTEGRAL] = dict(zip(watch.integrals, paths.integrals, strict=True))
            found[Kind.PEAK] = dict(zip(watch.peaks, paths.peaks, strict=True))
            found[Kind.PEAK_TIME] = dict(zip(watch.peaks, paths.peak_times, strict=True))
            statuses.append(paths.status)
        if self.steady is not None:
            steady = self.steady(runs.parameters, runs.initial, runs.declared)
            found[Kind.R0] = dict.fromkeys(_expressions(plan.of_kind(Kind.R0)), steady.r0)
            found[Kind.REGIME] = dict.fromkeys(_expressions(plan.of_kind(Kind.REGIME)), steady.regime)
            quantities = _expressions(plan.of_kind(Kind.ENDEMIC))
            found[Kind.ENDEMIC] = {quantity: runs.level(quantity, steady.settled) for quantity in quantities}
            statuses.append(steady_status(steady, bool(found[Kind.R0]), self.steady.endemic))
        status = statuses[0]
        for later in statuses[1:]:
            status = np.where(status, status, later)
        return {output.name: found[output.kind][output.expression] for output in plan.outputs} | {
            "status": status
        }


def _expressions(outputs: Iterable[Output]) -> tuple[sp.Expr, ...]:
    """In an order of their own, so that listing outputs in another order needs no other kernel."""
    return tuple(sp.ordered({output.expression for output in outputs}))


def steady_status(steady: Findings, r0: bool, endemic: bool) -> Statuses:
    """Of runs that were to give R0, or the endemic state, or both."""
    status = np.zeros(len(steady.r0), np.int8)
    if endemic:
        status[np.isnan(steady.regime)] = Status.EQUILIBRIUM_NOT_FOUND
    if r0:
        status[np.isnan(steady.r0)] = Status.R0_UNDEFINED
        status[np.isnan(steady.disease_free[:, 0])] = Status.NO_DISEASE_FREE_STATE
    return status
