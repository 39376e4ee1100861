"""Computes any range of a plan's runs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from episweep.engine.outputs import Kind, Output
from episweep.engine.plan import Plan
from episweep.model.evaluation import evaluate
from episweep.model.infection import split_infection
from episweep_kernels.integration import Integrator, Watch, build_integrator
from episweep_kernels.steady import SteadySolver, build_steady_solver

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
        if plan.of_kind(Kind.R0, Kind.ENDEMIC):
            quantities = _expressions(plan.of_kind(Kind.ENDEMIC))
            self.steady = build_steady_solver(model.system, split_infection(model), quantities)

    @property
    def kernels(self) -> list[Integrator | SteadySolver]:
        return [kernel for kernel in (self.integrator, self.steady) if kernel is not None]

    def run(self, start: int, stop: int) -> Arrays:
        """Each output, and `status`, with the runs along the first axis."""
        plan, model, runs = self.plan, self.plan.model, stop - start
        values = plan.values(start, stop)
        parameters = _stack([values[name] for name in model.parameters], runs)
        initial = _stack([values[model.initial_name(state)] for state in model.states], runs)
        found: dict[Kind, dict[sp.Expr, NDArray[Any]]] = {}
        statuses = []
        if self.integrator is not None and plan.timing is not None:
            paths = self.integrator(parameters, initial, plan.timing.times, plan.timing.stepping)
            watch = self.integrator.watch
            found[Kind.TRAJECTORY] = dict(zip(watch.saved, paths.saved, strict=True))
            found[Kind.FINAL] = dict(zip(watch.finals, paths.finals, strict=True))
            found[Kind.INTEGRAL] = dict(zip(watch.integrals, paths.integrals, strict=True))
            found[Kind.PEAK] = dict(zip(watch.peaks, paths.peaks, strict=True))
            found[Kind.PEAK_TIME] = dict(zip(watch.peaks, paths.peak_times, strict=True))
            statuses.append(paths.status)
        if self.steady is not None:
            declared = [evaluate(model.disease_free.get(state, sp.nan), values) for state in model.states]
            levels = self.steady(parameters, initial, _stack(declared, runs))
            found[Kind.R0] = dict.fromkeys(_expressions(plan.of_kind(Kind.R0)), levels.r0)
            found[Kind.ENDEMIC] = dict(zip(self.steady.quantities, levels.endemic, strict=True))
            statuses += [levels.r0_status] * bool(found[Kind.R0]) + [levels.endemic_status]
        status = statuses[0]
        for later in statuses[1:]:
            status = np.where(status, status, later)
        return {output.name: found[output.kind][output.expression] for output in plan.outputs} | {
            "status": status
        }


def _expressions(outputs: Iterable[Output]) -> tuple[sp.Expr, ...]:
    """In an order of their own, so that listing outputs in another order needs no other kernel."""
    return tuple(sp.ordered({output.expression for output in outputs}))


def _stack(rows: list[Any], runs: int) -> NDArray[np.float64]:
    table = np.empty((len(rows), runs))
    for target, row in zip(table, rows, strict=True):
        target[:] = row
    return table
