"""Errors that name the place, the cause and the remedy."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_CONTEXT = 120  # characters of a long line that are shown on either side of a fault
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


@dataclass(frozen=True)
class Excerpt:
    """Columns `start` to `end` of line `number`, counted from 0, of some text."""

    line: str
    number: int
    start: int
    end: int


class InputError(ValueError):
    """A model, design, study or option cannot be used as given."""

    def __init__(self, cause: str, remedy: str = "", *, excerpt: Excerpt | None = None) -> None:
        super().__init__(cause)
        self.cause, self.remedy, self.excerpt = cause, remedy, excerpt
        self.key: tuple[str, ...] = ()
        """Where the fault lies, as a path of keys in a model or study file."""
        self.place = ""
        """The file and line, once they are known."""

    def __str__(self) -> str:
        place = self.place
        if self.excerpt is None:
            text = f"{self.cause}; {self.remedy}" if self.remedy else self.cause
            return f"{place}: {text}" if place else text
        if not place:
            place = ".".join(self.key) + (f", line {self.excerpt.number + 1}" if len(self.key) == 1 else "")
        line, start = self.excerpt.line.replace("\t", " "), self.excerpt.start
        first = max(len(line) - len(line.lstrip()), start - _CONTEXT)
        marker = " " * (start - first) + "^" * min(max(1, self.excerpt.end - start), _CONTEXT)
        shown = line[first : start + _CONTEXT].rstrip()
        return f"{place}: {self.cause}\n    {shown}\n    {marker} {self.remedy}".rstrip()


class RunWarning(RuntimeWarning):
    """Some runs failed, and the result's `status` says which and why; or a result is not what it seems."""


@contextmanager
def under(*key: str) -> Iterator[None]:
    """Mark the input errors raised inside as lying under `key`."""
    try:
        yield
    except InputError as error:
        if not error.place:
            error.key = (*key, *error.key)
        raise


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, unless this thread is `noting` warnings."""
    if (noted := _noted.get()) is not None:
        noted.append(text)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("episweep."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect the text of our warnings, in place of showing them.

    `warnings.catch_warnings` would also swallow those of other threads.
    """
    token = _noted.set(noted := list[str]())
    try:
        yield noted
    finally:
        _noted.reset(token)


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    names = list(known)
    nearest = [other for other in names if other.casefold() == name.casefold()]
    nearest = nearest or difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {listing(names)}" if names else "there are none"


def joined(parts: Sequence[str], last: str = " and ") -> str:
    """As in a sentence: a, b and c."""
    return last.join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def listing(names: Iterable[str], most: int = 20) -> str:
    shown = list(names)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
