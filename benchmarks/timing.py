"""Times contenders against each other within one process."""

import platform
import statistics
import time
from pathlib import Path


def race(contenders, rounds):
    """Each contender's median seconds. They take turns, so that drift in the machine hits all alike."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def report_ratio(label, ratio, target):
    print(f"{label}: {ratio:.2f}x (target {target}x{'' if ratio >= target else ', MISSED'})")


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
