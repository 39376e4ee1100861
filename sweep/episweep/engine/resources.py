"""The processors and the memory that this process may use.

Slurm, systemd and containers set their limits on a control group (cgroup), or on any of its parents. Dask
looks only at some of those, and takes `memory.low`, which is a guarantee, for a limit.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


def cpu_count() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _read(group / "cpu.max") or _read(group / "cpu.cfs_quota_us") + _read(
            group / "cpu.cfs_period_us"
        )
        if len(quota) == 2 and quota[0].isdecimal():
            count = min(count, math.ceil(int(quota[0]) / int(quota[1])))
    return count


def free_memory() -> int:
    """In bytes."""
    import psutil

    free = psutil.virtual_memory().available
    for group in _groups("memory"):
        words = _read(group / "memory.stat")
        usage = dict(zip(words[::2], words[1::2], strict=True))
        # The rest is the kernel's cache of files, which it gives up. The first two are those of cgroup v1.
        keys = ("total_rss", "total_shmem") if "total_rss" in usage else ("anon", "shmem")
        used = sum(int(usage.get(key, 0)) for key in keys)
        for limit in (word for name in _MEMORY_LIMITS for word in _read(group / name) if word.isdecimal()):
            free = min(free, max(int(limit) - used, 0))
    return free


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its parents, in both versions of cgroups."""
    places, mounts = dict[str, PurePosixPath](), []
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            places |= dict.fromkeys(controllers.split(","), PurePosixPath(place))
        mounts = re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$", _mount_table())
    for root, folder, is_unified, options in mounts:
        own = places.get("" if is_unified else controller)
        if own is not None and (is_unified or controller in options.split(",")):
            inner = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, part) for part in (inner, *inner.parents))


def _mount_table() -> str:
    return (_PROCESS / "mountinfo").read_text(errors="replace")


def _read(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
