"""Spreads a job's runs over Dask's threads, in chunks."""

import math
import sys
from functools import partial

import dask.system
import dask.threaded
from dask.callbacks import Callback
from tqdm import tqdm

from episweep import checks
from episweep.engine.job import Arrays, Job
from episweep.errors import under

_GRAIN = 64  # runs: a whole number of vectors
# No power of 2: the rows of a chunk's parameters would then all compete for the same few lines of cache.
_MOST_RUNS = 251 * _GRAIN
_MOST_NUMBERS = 2**22
_CHUNKS_PER_WORKER = 16  # so that none is left waiting long for the last
_CHUNKS_ALONE = 4  # only to show progress, for each costs as much as some hundred short runs


def read_workers(workers: int | None) -> int:
    """By default, as many as the CPU affinity and the cgroup quota allow."""
    with under("workers"):
        return dask.system.cpu_count() if workers is None else checks.whole(workers, "workers", least=1)


def execute(job: Job, workers: int, chunk_size: int | None = None, label: str = "sweep") -> Arrays:
    runs = job.plan.design.runs
    results, size = job.allocate(runs), chunk_size or _chunk_size(runs, workers, job.numbers_per_run)

    def fill(start: int, stop: int) -> int:
        job.run(start, stop, {name: values[start:stop] for name, values in results.items()})
        return stop - start

    for kernel in job.kernels:
        kernel.compile()
    graph = {
        ("chunk", start): (partial(fill, start, min(start + size, runs)),) for start in range(0, runs, size)
    }
    with tqdm(
        desc=label, total=runs, unit=" runs", unit_scale=True, delay=1, leave=False, disable=not _watched()
    ) as bar:
        progress = Callback(posttask=lambda key, done, *state: bar.update(done))
        dask.threaded.get(graph, list(graph), num_workers=workers, callbacks=[progress._callback])
    return results


def _chunk_size(runs: int, workers: int, numbers_per_run: int) -> int:
    chunks = workers * _CHUNKS_PER_WORKER if workers > 1 else _CHUNKS_ALONE
    even = max(runs / chunks, min(runs / workers, 16 * _GRAIN))
    return _GRAIN * math.ceil(min(even, _MOST_RUNS, _MOST_NUMBERS / numbers_per_run) / _GRAIN)


def _watched() -> bool:
    """Whether a person sees standard error as it is written: in a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
