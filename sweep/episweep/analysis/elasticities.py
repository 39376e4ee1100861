"""Elasticities of R0 and of endemic levels: the share by which each changes, per share of a parameter."""

from collections.abc import Iterable

import xarray as xr

from episweep import checks
from episweep.analysis.derivatives import Derivatives
from episweep.design.design import Design
from episweep.engine.budget import fitting_in_memory
from episweep.engine.job import BASIS, Arrays, Job, steady_status
from episweep.engine.outputs import Kind, Output, computed_name, labels, read_outputs
from episweep.engine.plan import Plan, plan_sweep
from episweep.engine.results import build_dataset, warn_of_failures
from episweep.engine.scheduling import read_threads
from episweep.engine.solver import read_solver
from episweep.errors import InputError
from episweep.models import Model
from episweep.reproduction.next_generation import own_r0
from episweep.reproduction.runs import steady_solver

_DIMENSION = "parameter"


def elasticities(
    model: Model,
    outputs: Iterable[str] = ("R0",),
    design: Design | None = None,
    *,
    parameters: Iterable[str] | None = None,
    workers: int | None = None,
) -> xr.Dataset:
    """∂ log(output) / ∂ log(parameter), exactly, with a variable per output on the dimension `parameter`.

    Args:
        outputs: "R0" and endemic levels, such as "I_endemic".
        design: The points to take them at, by default the model's own values. With a design, the result
            has its dimensions too, and a `status`.
        parameters: By default, all. Initial values (`S_initial`) may be named too.

    An elasticity is NaN where the output is 0, or has no derivative.
    """
    names = checks.names(outputs, "outputs")
    if isinstance(model, Model):
        _check_outputs(model, names)
    plan = plan_sweep(model, Design() if design is None else design, names, None, read_solver())
    spelled = list(
        dict.fromkeys(model.parameters if parameters is None else checks.names(parameters, "parameters"))
    )
    if not spelled:
        raise InputError("there are no parameters to take elasticities by", "name some in `parameters`")
    if _DIMENSION in plan.design.names:
        raise InputError(f"the result would have two things named {_DIMENSION!r}", "rename it in the model")
    job = _Elasticities(plan, tuple(map(model.inputs.identify, spelled)))
    if design is None and plan.of_kind(Kind.R0):
        own_r0(model)

    with fitting_in_memory(job, "take them at fewer points at a time"):
        result = build_dataset(plan, read_threads(workers).compute(job, "elasticities"), _DIMENSION)
    result.coords[_DIMENSION] = (_DIMENSION, spelled, labels("parameter", ""))
    for output in plan.outputs:
        result[output.name].attrs |= labels(f"elasticity of the {output.attributes['long_name']}", "1")
    warn_of_failures(plan, result)
    return result.drop_vars("status") if design is None else result


def _check_outputs(model: Model, names: Iterable[str]) -> None:
    for output in read_outputs(model, names):
        if output.kind not in (Kind.R0, Kind.ENDEMIC):
            remedy = f"ask for {computed_name(model, 'R0')} or endemic levels"
            raise InputError(f"there is no elasticity of {output.name!r}", remedy)


class _Elasticities(Job):
    def __init__(self, plan: Plan, names: tuple[str, ...]) -> None:
        super().__init__(plan)
        self.names = names

    def shape(self, output: Output) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def numbers_per_run(self) -> int:
        n = len(self.plan.model.states)
        return 8 * n * (n + len(self.names))

    def run(self, start: int, stop: int, into: Arrays) -> None:
        plan, varied, runs = self.plan, self.plan.varied(start, stop), self.plan.runs(start, stop)
        for dynamics, some in steady_solver(plan.model).dynamics(runs.points).items():
            own = {name: values[some] for name, values in varied.items()}
            derivatives = Derivatives(plan.model, dynamics, own, self.names, self._is_endemic)
            for output in plan.outputs:
                is_r0 = output.kind is Kind.R0
                into[output.name][some] = (
                    derivatives.of_r0() if is_r0 else derivatives.of_level(output.expression)
                )
            into["status"][some] = steady_status(
                derivatives.findings, bool(plan.of_kind(Kind.R0)), self._is_endemic
            )
            if BASIS in into:
                into[BASIS][some] = derivatives.findings.basis
