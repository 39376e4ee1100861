"""Who computes a job's chunks: Dask's threads here, or a cluster."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.threaded

from episweep import checks
from episweep.engine.chunking import GRAIN, Chunker, stored_chunks
from episweep.engine.job import Arrays, Job, part
from episweep.engine.progress import progress
from episweep.engine.resources import cpu_count
from episweep.errors import under

Keep = Callable[[range, Arrays], object]

_CHUNKS_PER_WORKER = 16  # so that none is left waiting long for the last
_CHUNKS_ALONE = 4  # only to show progress, for each costs as much as some hundred short runs


@dataclass(frozen=True)
class Workers(ABC):
    chunk_size: int | None

    def compute(self, job: Job, label: str) -> Arrays:
        """All the runs, in memory."""
        results = job.allocate(job.plan.design.runs)

        def keep(span: range, arrays: Arrays) -> None:
            for name, values in part(results, span).items():
                values[:] = arrays[name]

        self.stream(job, [range(job.plan.design.runs)], keep, label)
        return results

    @abstractmethod
    def stream(self, job: Job, spans: Sequence[range], keep: Keep, label: str) -> None:
        """Pass each chunk of these runs to `keep` when it is ready: in any order, and from any thread."""


@dataclass(frozen=True)
class Threads(Workers):
    count: int

    def compute(self, job: Job, label: str) -> Arrays:
        runs = job.plan.design.runs
        chunks = self.count * _CHUNKS_PER_WORKER if self.count > 1 else _CHUNKS_ALONE
        even = max(runs / chunks, min(runs / self.count, 16 * GRAIN))
        results, size = job.allocate(runs), self.chunk_size or min(GRAIN * math.ceil(even / GRAIN), job.batch)
        chunker = Chunker([range(runs)], size, size)
        self._work(job, chunker, lambda span: job.fill(span, part(results, span)), label)
        return results

    def stream(self, job: Job, spans: Sequence[range], keep: Keep, label: str) -> None:
        chunker = stored_chunks(spans, job.bytes_per_run, self.chunk_size)
        self._work(job, chunker, lambda span: keep(span, job.compute(span)), label)

    def _work(self, job: Job, chunker: Chunker, do: Callable[[range], object], label: str) -> None:
        """The graph has one task for each thread, which takes chunks until there are none."""
        stopped = threading.Event()

        def work() -> None:
            while not stopped.is_set() and (span := chunker.take(self.count)):
                start = time.perf_counter()
                do(span)
                chunker.learn(len(span), time.perf_counter() - start, self.count)
                advance(len(span))

        job.compile()
        graph = {("worker", number): (work,) for number in range(min(self.count, chunker.left))}
        with progress(label, chunker.left) as advance:
            try:
                dask.threaded.get(graph, list(graph), num_workers=self.count)
            finally:
                stopped.set()


def read_threads(workers: int | None, chunk_size: int | None = None) -> Threads:
    """By default, as many as the CPU affinity and the cgroup quota allow."""
    with under("workers"):
        count = cpu_count() if workers is None else checks.whole(workers, "workers", least=1)
    return Threads(None if chunk_size is None else checks.whole(chunk_size, "chunk_size", least=1), count)
