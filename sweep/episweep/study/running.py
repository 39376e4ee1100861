"""Runs a study's sweeps, and writes their results, indices and figures into one folder."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import xarray as xr

from episweep.analysis.indices import sampled_design, sensitivity
from episweep.analysis.threshold import threshold
from episweep.engine.outputs import Kind
from episweep.engine.plan import Plan
from episweep.engine.results import describe_failures
from episweep.engine.scheduling import read_workers
from episweep.engine.storage import check_writable, holds_result, open_result, replacing, write_netcdf
from episweep.engine.sweeping import compute
from episweep.errors import InputError
from episweep.report.gallery import save_figures
from episweep.report.tables import findings, indices_table
from episweep.study.reading import read_study

_log = logging.getLogger(__name__)


def run_study(study: Path, folder: Path, workers: int | None, overwrite: bool) -> Iterator[str]:
    """Yields each sweep's findings. Nothing is computed until the study and the folder are checked."""
    plans, workers = read_study(study), read_workers(workers)
    remedy = "choose another folder with --out, or replace it with --overwrite"
    finished = {
        name for name in plans if not overwrite and holds_result(folder / f"{name}.nc", plans[name], remedy)
    }
    for name in plans:
        check_writable(folder / f"{name}.nc")

    for name, plan in plans.items():
        if name in finished:
            _log.info("%s: already computed", name)
        else:
            _sweep(name, plan, folder, workers)
    for name in plans:
        with open_result(folder / f"{name}.nc") as result:
            yield f"{name}: {_report(name, plans[name], result, folder)}"


def _sweep(name: str, plan: Plan, folder: Path, workers: int) -> None:
    _log.info("%s: %s", name, f"{plan.design.runs:,} run" + "s" * (plan.design.runs > 1))
    result = compute(plan, workers, label=name)
    # What was derived from an earlier result must not pass for this one's.
    tables = (folder / f"{name}.indices.{ending}" for ending in ("nc", "csv"))
    for stale in (*tables, *folder.glob(f"figures/{name}.*.png")):
        stale.unlink(missing_ok=True)
    write_netcdf(result, folder / f"{name}.nc")


def _report(name: str, plan: Plan, result: xr.Dataset, folder: Path) -> str:
    if failures := describe_failures(plan, result):
        _log.warning("warning: %s: %s", name, failures)
    indices = None
    if sampled_design(result) and len(plan.of_kind(Kind.REGIME)) < len(plan.outputs):
        try:
            indices = sensitivity(result)
        except InputError as error:
            error.place = str(folder / f"{name}.nc")
            raise
        write_netcdf(indices, folder / f"{name}.indices.nc")
        with replacing(folder / f"{name}.indices.csv") as scratch:
            indices_table(indices).to_csv(scratch, index=False)
    save_figures(folder / "figures", name, result, indices)
    return "\n".join([findings(result, indices), *_thresholds(plan, result)])


def _thresholds(plan: Plan, result: xr.Dataset) -> Iterator[str]:
    """Where R0 is 1, if it crosses that along a grid of one parameter."""
    if plan.design.dimensions != plan.design.names or len(plan.design.names) != 1:
        return
    (name,) = plan.design.names
    for output in plan.of_kind(Kind.R0)[:1]:
        if result[output.name].min() < 1 < result[output.name].max():
            with suppress(InputError):  # It may cross more than once.
                critical = threshold(plan.model, name, plan.design.axes[0].extremes(name))
                yield f"R0 = 1 at {name} = {critical:.6g}"
