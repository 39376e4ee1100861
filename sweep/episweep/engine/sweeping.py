"""`sweep` and `simulate`: plan, execute, label, store."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from episweep import checks
from episweep.design.design import Design
from episweep.engine.job import Job
from episweep.engine.plan import Plan, plan_sweep
from episweep.engine.results import build_dataset, warn_of_failures
from episweep.engine.scheduling import execute, read_workers
from episweep.engine.solver import read_solver
from episweep.engine.storage import check_writable, holds_result, open_result, write_netcdf
from episweep.model.model import Model


def sweep(
    model: Model,
    design: Design,
    outputs: Iterable[str],
    times: ArrayLike | None = None,
    *,
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 1_000_000,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Compute `outputs` for every run of `design`.

    Args:
        outputs: "R0", "regime", and states or definitions: alone for their values at `times`, or with the
            suffix _final, _integral, _peak, _peak_time or _endemic.
        times: Increasing. Integration runs from the first to the last.
        method: "rk4", "taylor" or "stiff". "auto" picks Taylor's where it applies, and passes the runs
            that prove stiff to the stiff method.
        rtol: The relative error allowed in each step.
        dt: A fixed step for RK4, in place of error control.
        max_dt: The longest step that error control may take.
        max_steps: The most steps that a run may try.
        out: A netCDF file to write. The result is then opened lazily from it. If it already holds this
            very result, nothing is computed.
        overwrite: Compute afresh and replace `out`, whatever it holds.
        workers: Threads; by default, as many as the process may use.
        chunk_size: Runs per task. Like `workers`, it changes no number.

    Runs that fail have a `status` other than 0 and NaN, and are counted in one `RunWarning`.
    """
    plan = plan_sweep(model, design, outputs, times, read_solver(method, rtol, dt, max_dt, max_steps))
    workers = read_workers(workers)
    chunk_size = None if chunk_size is None else checks.whole(chunk_size, "chunk_size", least=1)
    if out is None:
        return warn_of_failures(plan, compute(plan, workers, chunk_size))
    path = Path(out).expanduser()
    check_writable(path)
    if overwrite or not holds_result(path, plan, "choose another file, or pass overwrite=True"):
        write_netcdf(compute(plan, workers, chunk_size), path)
    return warn_of_failures(plan, open_result(path))


def simulate(
    model: Model, times: ArrayLike, outputs: Iterable[str] | None = None, **options: Any
) -> xr.Dataset:
    """One run at the model's own values: by default, every state and definition at `times`.

    `options` are the solver options of `sweep`.
    """
    if outputs is None:
        outputs = (*model.states, *model.definitions) if isinstance(model, Model) else ()
    plan = plan_sweep(model, Design(), outputs, times, read_solver(**options))
    return warn_of_failures(plan, compute(plan, workers=1))


def kernel_source(model: Model, outputs: Iterable[str], dt: float | None = None, method: str = "auto") -> str:
    """The Python source that `sweep` generates and compiles for these outputs."""
    plan = plan_sweep(model, Design(), outputs, [0, dt or 1], read_solver(method, dt=dt))
    return "\n\n".join(kernel.source for kernel in Job(plan).kernels)


def compute(plan: Plan, workers: int, chunk_size: int | None = None, label: str = "sweep") -> xr.Dataset:
    job = Job(plan)
    job.check_r0()
    return build_dataset(plan, execute(job, workers, chunk_size, label))
