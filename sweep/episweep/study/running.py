"""Runs a study's sweeps, and writes their results, indices, figures and report into one folder."""

import logging
import shlex
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

import xarray as xr

from episweep.analysis.sensitivity.indices import sensitivity
from episweep.analysis.threshold import threshold
from episweep.engine.chunking import Shard
from episweep.engine.diagnosis import describe_failures
from episweep.engine.outputs import Kind
from episweep.engine.plan import Plan
from episweep.engine.scheduling import Workers
from episweep.engine.storage import (
    check_writable,
    describe_version,
    open_result,
    remove_abandoned,
    replacing,
    write_netcdf,
)
from episweep.engine.streaming import StoredSweep, make_room
from episweep.errors import InputError, listing, noting
from episweep.report.page import Section, write_report
from episweep.report.tables import Finding, findings, indices_table, overview, rankings
from episweep.study.forecast import count_runs, forecast
from episweep.study.reading import Sweep, read_study

_log = logging.getLogger(__name__)

_REMEDY = "choose another folder with --out, or replace it with --overwrite"


class StudyRun:
    """A study and its folder, both checked. Nothing is computed or written yet."""

    def __init__(self, study: Path, folder: Path, overwrite: bool) -> None:
        self._study, self._folder, (self._text, self._sweeps) = study, folder, read_study(study)
        self._stored = {
            name: StoredSweep(sweep.plan, folder / f"{name}.nc", overwrite, _REMEDY)
            for name, sweep in self._sweeps.items()
        }
        for name, sweep in self._sweeps.items():
            for warning in sweep.warnings:
                _log.warning("warning: %s: %s", name, warning)

    def forecast(self, threads: int, shard: Shard | None) -> Iterator[str]:
        return forecast(self._stored, threads, shard)

    def compute_share(self, workers: Workers, shard: Shard) -> None:
        self._prepare(is_shared_out=True)
        for name, stored in self._stored.items():
            _log.info("%s: share %d of %d of %s", name, *shard, count_runs(stored.job.plan.design.runs))
            stored.compute_share(shard, workers, name)

    def compute(self, workers: Workers) -> None:
        self._prepare(is_shared_out=False)
        for name, stored in self._stored.items():
            if not stored.is_finished:
                # What was derived from an earlier result must not pass for this one's.
                (self._folder / "report.html").unlink(missing_ok=True)
                self._remove_derived(name)
                _log.info("%s: %s", name, count_runs(stored.job.plan.design.runs))
            stored.complete(workers, name)

    def analyse(self, report: bool) -> Iterator[str]:
        """Yields each sweep's findings."""
        folder, sections, refusals = self._folder, [], list[InputError]()
        (folder / "report.html").unlink(missing_ok=True)
        for name, sweep in self._sweeps.items():
            with open_result(self._stored[name].path, sweep.plan) as result:
                sections.append(section := _section(name, sweep, result, folder, report, refusals))
            fresh = [figure.stem for figure in section.figures] + [f"{name}.indices"] * bool(section.rankings)
            self._remove_derived(name, but=fresh)
            yield f"{name}: " + "\n".join(map(str, section.findings))
        if report:
            command = shlex.join(["episweep", "run", str(self._study), "--out", str(folder), "--overwrite"])
            write_report(folder / "report.html", self._study, self._text, command, sections)
        if refusals:
            raise refusals[0]

    def _prepare(self, is_shared_out: bool) -> None:
        for stored in self._stored.values():
            check_writable(stored.path)
        for folder in (self._folder, self._folder / "figures"):
            remove_abandoned(folder)
        make_room(list(self._stored.values()), is_shared_out)

    def _remove_derived(self, name: str, but: Collection[str] = ()) -> None:
        for pattern in ("{}.indices.nc", "{}.indices.csv", "figures/{}.*.png", "figures/{}.*.pdf"):
            for stale in self._folder.glob(pattern.format(name)):
                if stale.stem not in but:
                    stale.unlink(missing_ok=True)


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
    noted = [
        *filter(None, [describe_version(result, "use --overwrite"), describe_failures(plan, result)]),
        *noted,
    ]
    for warning in noted:
        _log.warning("warning: %s: %s", name, warning)
    section.warnings[:0] = *sweep.warnings, *noted

    if indices is not None:
        write_netcdf(indices, folder / f"{name}.indices.nc")
        with replacing(folder / f"{name}.indices.csv") as scratch:
            indices_table(indices).to_csv(scratch, index=False)
        section.findings += overview(indices)
        section.rankings = rankings(indices)
    if draws:
        from episweep.report.gallery import save_figures  # matplotlib takes most of a second to import

        section.figures = save_figures(folder / "figures", name, result, indices)
    return section


def _describe(plan: Plan) -> str:
    parts = (f"{axis.describe()['kind']} over {listing(axis.names)}" for axis in plan.design.axes)
    return count_runs(plan.design.runs) + (f" ({'; '.join(parts)})" if plan.design.axes else "")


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
