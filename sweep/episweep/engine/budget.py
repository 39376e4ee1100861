"""What a sweep will cost in memory, disk and time, known before it starts."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from episweep.engine.chunking import GRAIN
from episweep.engine.job import Job
from episweep.engine.resources import free_memory
from episweep.errors import InputError

_SURELY_FITS = 2**24  # bytes
_PLACES = 16  # at which the design is tried
_ENOUGH = 0.5  # seconds of trying


def result_bytes(job: Job) -> int:
    design = job.plan.design
    coordinates = sum(8 * axis.size * len({axis.dimension, *axis.names}) for axis in design.axes)
    return design.runs * (job.bytes_per_run - 1) + coordinates  # Each run's method is only counted.


@contextmanager
def fitting_in_memory(job: Job, remedy: str) -> Iterator[None]:
    needed = result_bytes(job)
    cause = f"the result of {job.plan.design.runs:,} runs takes {size_text(needed)}"
    if needed > _SURELY_FITS and needed > (free := free_memory()):
        raise InputError(f"{cause}, but {size_text(free)} of memory is free", remedy)
    try:
        yield
    except MemoryError:  # as under `ulimit -v`
        raise InputError(f"{cause}, which is more memory than this process may have", remedy) from None


def free_disk(folder: Path) -> int:
    """Where the folder is, or would be."""
    return shutil.disk_usage(next(filter(Path.exists, (folder, *folder.absolute().parents)))).free


def check_disk(folder: Path, needed: int) -> None:
    if needed > (free := free_disk(folder)):
        raise InputError(
            f"the results and their chunks need {size_text(needed)}, but {folder} has {size_text(free)} free",
            "free some space, write elsewhere, or ask for fewer runs, outputs or times",
        )


def seconds_per_run(job: Job) -> float:
    """On one core of this machine, from runs at places all over the design."""
    runs, size = job.plan.design.runs, GRAIN // 8

    def trial() -> float:
        starts = range(0, runs, max(size, runs // _PLACES + 1))
        spans, start = [range(first, min(first + size, runs)) for first in starts], time.perf_counter()
        for span in spans:
            job.compute(span)
        return (time.perf_counter() - start) / sum(map(len, spans))

    trial()  # compiles
    while (seconds := trial()) * size * _PLACES < _ENOUGH and size < min(runs, job.batch):
        size = min(4 * size, job.batch)
    return seconds


def size_text(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
