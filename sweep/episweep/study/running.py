"""Runs a study's sweeps, and writes their results, indices, figures and report into one folder."""

import logging
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import xarray as xr

from episweep.analysis.sensitivity.indices import sensitivity
from episweep.analysis.threshold import threshold
from episweep.engine.outputs import Kind
from episweep.engine.plan import Plan
from episweep.engine.results import describe_failures
from episweep.engine.scheduling import read_workers
from episweep.engine.storage import check_writable, holds_result, open_result, replacing, write_netcdf
from episweep.engine.sweeping import compute
from episweep.errors import InputError, listing, noting
from episweep.report.page import Section, write_report
from episweep.report.tables import Finding, findings, indices_table, overview, ranking
from episweep.study.reading import Sweep, read_study

_log = logging.getLogger(__name__)


def run_study(study: Path, folder: Path, workers: int | None, overwrite: bool, report: bool) -> Iterator[str]:
    """Yields each sweep's findings. Nothing is computed until the study and the folder are checked."""
    (text, sweeps), workers = read_study(study), read_workers(workers)
    remedy = "choose another folder with --out, or replace it with --overwrite"
    paths = {name: folder / f"{name}.nc" for name in sweeps}
    finished = {
        name for name in sweeps if not overwrite and holds_result(paths[name], sweeps[name].plan, remedy)
    }
    for name, sweep in sweeps.items():
        check_writable(paths[name])
        for warning in sweep.warnings:
            _log.warning("warning: %s: %s", name, warning)

    # What was derived from an earlier result, or by another method, must not pass for this one's.
    (folder / "report.html").unlink(missing_ok=True)
    for name, sweep in sweeps.items():
        for pattern in (
            f"{name}.indices.nc",
            f"{name}.indices.csv",
            f"figures/{name}.*.png",
            f"figures/{name}.*.pdf",
        ):
            for stale in folder.glob(pattern):
                stale.unlink(missing_ok=True)
        if name in finished:
            _log.info("%s: already computed", name)
        else:
            _log.info("%s: %s", name, _runs(sweep.plan))
            write_netcdf(compute(sweep.plan, workers, label=name), paths[name])

    sections, refusals = [], list[InputError]()
    for name, sweep in sweeps.items():
        with open_result(paths[name]) as result:
            sections.append(_section(name, sweep, result, folder, report, refusals))
        yield f"{name}: " + "\n".join(map(str, sections[-1].findings))
    if report:
        command = shlex.join(["episweep", "run", str(study), "--out", str(folder), "--overwrite"])
        write_report(folder / "report.html", study, text, command, sections)
    if refusals:
        raise refusals[0]


def _section(
    name: str, sweep: Sweep, result: xr.Dataset, folder: Path, draws: bool, refusals: list[InputError]
) -> Section:
    """An analysis that is refused goes into `refusals`, so that it does not cost the rest of the study."""
    plan, indices = sweep.plan, None
    section = Section(
        name, plan.model, _describe(plan), findings=[*findings(result), *_thresholds(plan, result)]
    )
    with noting() as noted:
        try:
            if sweep.analysis is not None:
                indices = sensitivity(result, method=sweep.analysis, drop_failed=sweep.drop_failed)
        except InputError as error:
            section.warnings.append(f"There are no indices: {error}.")
            error.place = str(folder / f"{name}.nc")
            refusals.append(error)
    noted = [*filter(None, [describe_failures(plan, result)]), *noted]
    for warning in noted:
        _log.warning("warning: %s: %s", name, warning)
    section.warnings[:0] = *sweep.warnings, *noted

    if indices is not None:
        write_netcdf(indices, folder / f"{name}.indices.nc")
        with replacing(folder / f"{name}.indices.csv") as scratch:
            indices_table(indices).to_csv(scratch, index=False)
        section.findings += overview(indices)
        section.rankings = [ranking(indices, output) for output in indices.children]
    if draws:
        from episweep.report.gallery import save_figures  # matplotlib takes most of a second to import

        section.figures = save_figures(folder / "figures", name, result, indices)
    return section


def _runs(plan: Plan) -> str:
    return f"{plan.design.runs:,} run" + "s" * (plan.design.runs > 1)


def _describe(plan: Plan) -> str:
    parts = (f"{axis.describe()['kind']} over {listing(axis.names)}" for axis in plan.design.axes)
    return _runs(plan) + (f" ({'; '.join(parts)})" if plan.design.axes else "")


def _thresholds(plan: Plan, result: xr.Dataset) -> Iterator[Finding]:
    """Where R0 is 1, if it crosses that along a grid of one parameter."""
    if plan.design.dimensions != plan.design.names or len(plan.design.names) != 1:
        return
    (name,) = plan.design.names
    for output in plan.of_kind(Kind.R0)[:1]:
        if result[output.name].min() < 1 < result[output.name].max():
            with suppress(InputError):  # It may cross more than once.
                critical = threshold(plan.model, name, plan.design.axes[0].extremes(name))
                yield Finding(f"R0 = 1 at {name} = {critical:.6g}")
