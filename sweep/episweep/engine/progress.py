"""Says how far a sweep has come: with a bar where a person watches, and elsewhere in the log."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_log = logging.getLogger(__name__)

_FIRST, _RAREST = 2.0, 60.0  # seconds before the first line, and at most between two


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function that any thread may call with the runs that it has just finished."""
    if not _watched():
        yield _Lines(label, total).advance
        return
    with tqdm(desc=label, total=total, unit=" runs", unit_scale=True, delay=1, leave=False) as bar:
        lock = threading.Lock()

        def advance(runs: int) -> None:
            with lock:
                bar.update(runs)

        yield advance


def duration(seconds: float) -> str:
    for unit, length, least in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2)):
        if seconds >= least * length:
            return f"{seconds / length:,.{seconds < 10 * length:d}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class _Lines:
    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._start, self._due, self._lock = time.monotonic(), _FIRST, threading.Lock()

    def advance(self, runs: int) -> None:
        with self._lock:
            self._done += runs
            done, total, spent = self._done, self._total, time.monotonic() - self._start
            if done == total and spent >= _FIRST:
                _log.info("%s: 100%% of %s runs in %s", self._label, f"{total:,}", duration(spent))
            elif spent >= self._due:
                self._due, left = spent + min(spent, _RAREST), duration(spent * (total - done) / done)
                _log.info(
                    "%s: %d%% of %s runs, about %s left", self._label, 100 * done // total, f"{total:,}", left
                )


def _watched() -> bool:
    """Whether a person sees standard error as it is written: in a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
