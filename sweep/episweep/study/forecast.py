"""What a dry run says: the size of each sweep, and how long it should take."""

from collections.abc import Iterator, Mapping

from episweep.engine.budget import check_disk, free_disk, result_bytes, seconds_per_run, size_text
from episweep.engine.chunking import Shard
from episweep.engine.progress import duration
from episweep.engine.streaming import StoredSweep, disk_needed


def forecast(sweeps: Mapping[str, StoredSweep], threads: int, shard: Shard | None) -> Iterator[str]:
    """Ends in the refusal that the real run would meet, if the disk is too small."""
    total = 0.0
    for name, sweep in sweeps.items():
        runs, left = sweep.job.plan.design.runs, sum(map(len, sweep.missing(shard or (1, 1))))
        line = f"{name}: {count_runs(runs)}, a result of {size_text(result_bytes(sweep.job))}"
        if left < runs:
            line += f"; {count_runs(left)} to do" + " in this share" * bool(shard)
        if left:
            sweep.job.check_r0()
            seconds = seconds_per_run(sweep.job)
            total += seconds * left
            line += f"; {1e6 * seconds:,.{2 * (seconds < 1e-4)}f} µs a run, "
            line += f"so about {duration(seconds * left / threads)}"
        yield line
    folder, needed = next(iter(sweeps.values())).path.parent, disk_needed(list(sweeps.values()), bool(shard))
    yield (
        f"estimated time: {duration(total / threads)} on {threads} of this machine's cores, "
        f"or {duration(total)} on one; compiling, writing and analysis come on top"
    )
    yield f"disk: {size_text(needed)} at the most, of {size_text(free_disk(folder))} free"
    check_disk(folder, needed)


def count_runs(runs: int) -> str:
    return f"{runs:,} run" + "s" * (runs != 1)
