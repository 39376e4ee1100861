"""A sweep that goes to a file: chunk by chunk, and carrying on from whatever an earlier process finished."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from episweep.engine.budget import check_disk, result_bytes
from episweep.engine.checkpoints import Checkpoints
from episweep.engine.chunking import Shard, disjoint, gaps, share
from episweep.engine.identity import identity
from episweep.engine.job import Arrays, Job, part
from episweep.engine.plan import Plan
from episweep.engine.scheduling import Keep, Workers
from episweep.engine.storage import check_names, flush_folder, holds_result, remove_abandoned, replacing
from episweep.engine.writer import Writer

_log = logging.getLogger(__name__)

_ATTEMPTS = 5


class StoredSweep:
    """Making one changes no file. It is refused if another sweep's work is in its place."""

    def __init__(self, plan: Plan, path: Path, overwrite: bool, remedy: str) -> None:
        check_names(plan.names)
        self.job, self.path, self._overwrite, self._remedy = Job(plan), path, overwrite, remedy
        self._chunks = Checkpoints(path, self.job)
        if not self.is_finished and not overwrite:
            self._chunks.check(remedy)

    @property
    def is_finished(self) -> bool:
        return not self._overwrite and holds_result(self.path, identity(self.job.plan), self._remedy)

    def missing(self, shard: Shard = (1, 1)) -> list[range]:
        """The runs that are still to be computed: of them all, or of one share."""
        if self.is_finished:
            return []
        return gaps(share(self.job.plan.design.runs, shard), self._chunks.spans())

    def tidy(self) -> None:
        """Remove what killed processes were writing."""
        remove_abandoned(self._chunks.folder)

    def compute_share(self, shard: Shard, workers: Workers, label: str) -> None:
        self._work(lambda: self._compute(self.missing(shard), self._chunks.write, workers, label), label)

    def complete(self, workers: Workers, label: str) -> None:
        def gather() -> None:
            with replacing(self.path, self._chunks.folder) as scratch:
                with Writer(scratch, self.job) as writer:
                    self._fill(writer, workers, label)
                _ = self.is_finished  # refuses what a different sweep has put there meanwhile

        self._work(gather, label)
        if self._chunks.folder.exists():
            flush_folder(self.path.parent)  # Another job may have renamed the result only just now.
        self._chunks.remove()

    def _fill(self, writer: Writer, workers: Workers, label: str) -> None:
        """New chunks come first, so that a job with little time adds to what there is."""

        def keep(span: range, arrays: Arrays) -> None:
            self._chunks.write(span, arrays)
            writer.write(span, arrays)

        runs, stored, damaged = self.job.plan.design.runs, self._chunks.spans(), []
        missing = gaps([range(runs)], stored)
        if stored:
            _log.info("%s: resuming, with %s runs stored", label, f"{runs - sum(map(len, missing)):,}")
        self._compute(missing, keep, workers, label)
        for span, new in disjoint(stored):
            if (arrays := self._chunks.read(span)) is None:
                damaged.append(new)
            else:
                writer.write(new, part(arrays, range(new.start - span.start, len(span))))
        if damaged and self._chunks.folder.exists():
            _log.warning("%s: recomputing %s runs from damaged chunks", label, f"{sum(map(len, damaged)):,}")
        self._compute(damaged, keep, workers, label)

    def _compute(self, spans: Sequence[range], keep: Keep, workers: Workers, label: str) -> None:
        if spans:
            workers.stream(self.job, spans, keep, label)

    def _work(self, do: Callable[[], None], label: str) -> None:
        """Do it in the folder of chunks, which another job may clear away at any moment."""
        if self.is_finished:
            _log.info("%s: already computed", label)
            return
        if self.missing():
            self.job.check_r0()
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                self._chunks.open(self._overwrite, self._remedy)
                do()
                return
            except (FileNotFoundError, FileExistsError, PermissionError) as error:
                # netCDF reports a missing folder as a lack of permission.
                if isinstance(error, PermissionError) and self._chunks.folder.exists():
                    raise
                if self.is_finished:
                    return
                if not attempts_left:
                    raise


def disk_needed(sweeps: Sequence[StoredSweep], is_shared_out: bool = False) -> int:
    """A sweep's chunks stay until its file is whole. Shards leave those of all the sweeps at once."""
    unfinished = [sweep for sweep in sweeps if not sweep.is_finished]
    chunks = [sum(map(len, sweep.missing())) * sweep.job.bytes_per_run for sweep in unfinished]
    at_once = sum(chunks) if is_shared_out else max(chunks, default=0)
    return at_once + sum(result_bytes(sweep.job) for sweep in unfinished)


def make_room(sweeps: Sequence[StoredSweep], is_shared_out: bool = False) -> None:
    for sweep in sweeps:
        sweep.tidy()
    check_disk(sweeps[0].path.parent, disk_needed(sweeps, is_shared_out))
