"""Reads TOML files, and finds the line that an error belongs to."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep import limits
from episweep.errors import Excerpt, InputError, warn
from episweep.files.repairs import check_lists, remedy, repaired
from episweep.files.text import FENCES, code_fence, decode, read_bytes


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    content: dict[str, Any]

    @contextmanager
    def placing(self) -> Iterator[None]:
        """Give the input errors raised inside this file's name, and the line of their key."""
        try:
            yield
        except InputError as error:
            if not error.place:
                line = self._line(error.key, error.excerpt)
                error.place = str(self.path) if line is None else f"{self.path}, line {line + 1}"
            raise

    def _line(self, key: tuple[str, ...], excerpt: Excerpt | None) -> int | None:
        lines = self.text.split("\n")
        best, span = 0, None
        for table, content, first, last in _statements(lines):
            depth = _depth(key, table, content)
            if depth > best:
                best, span = depth, (first, last)
        if span is None or excerpt is None:
            return span and span[0]
        # TOML drops a string's opening line break and those after a backslash, so the text may lie lower.
        first, last = span
        start = min(first + excerpt.number + lines[first].rstrip().endswith(('"""', "'''")), last)
        before = excerpt.line[: excerpt.end].strip()[-80:]
        for tail in range(len(before)):
            for number in range(start, last + 1):
                if before[tail:] in lines[number]:
                    return number
        return start


def read_document(path: Path) -> Document:
    found = decode(read_bytes(path, limits.DOCUMENT_BYTES), path)
    if found.guess:
        warn(f"{path} is read as {found.guess}; if its letters look wrong, save it as UTF-8")
    try:
        text, content = found.content, parse_toml(found.content)
    except ValueError:
        try:
            content = parse_toml(text := repaired(found.content))
        except ValueError as error:
            raise _syntax_error(path, text, str(error)) from None
    try:
        check_lists(text)
    except InputError as error:
        error.place = f"{path}, line {error.excerpt.number + 1 if error.excerpt else 1}"
        raise
    return Document(path, text, content)


def parse_toml(text: str) -> dict[str, Any]:
    if re.search(
        rf"(?m)^[\[ ]*(?:[^\s.=#]+ ?\. ?){{{limits.NESTING}}}", text
    ):  # `tomllib` would take the square of that
        raise ValueError(f"a key has more than {limits.NESTING} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its brackets are nested too deep") from None


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    if found is None:
        error = InputError(f"not valid TOML: {message}", "look for an unclosed quote or bracket")
        error.place = str(path)
        return error
    number, column = int(found[2]) - 1, int(found[3]) - 1
    line = text.split("\n")[number]
    excerpt = Excerpt(line, number, column, column + 1)
    error = InputError(f"not valid TOML: {found[1]}", remedy(line, column, found[1]), excerpt=excerpt)
    if line.lstrip().startswith(FENCES):
        error = code_fence()
    error.place = f"{path}, line {number + 1}"
    return error


def _statements(lines: list[str]) -> Iterator[tuple[tuple[str, ...], dict[str, Any], int, int]]:
    """Each statement's table, content, and first and last line.

    `tomllib` keeps no positions, but a statement is the shortest run of lines that it accepts.
    """
    table: tuple[str, ...] = ()
    first = 0
    for last in range(len(lines)):
        opening = re.search("\"{3}|'{3}|$", lines[first])
        if last > first and ((opening and opening[0]) or "]") not in lines[last]:
            continue
        try:
            content = tomllib.loads("\n".join(lines[first : last + 1]))
        except tomllib.TOMLDecodeError:
            continue
        if lines[first].lstrip().startswith("["):
            table = ()
            while isinstance(content, dict) and content:
                ((name, content),) = content.items()
                table += (name,)
            content = {}
        yield table, content, first, last
        first = last + 1


def _depth(key: tuple[str, ...], table: tuple[str, ...], content: Any) -> int:
    """How many leading parts of `key` a statement holds."""
    for name in reversed(table):
        content = {name: content}
    depth = 0
    while depth < len(key) and isinstance(content, dict) and key[depth] in content:
        content = content[key[depth]]
        depth += 1
    return depth
