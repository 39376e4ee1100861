"""Reads TOML files, and finds the line that an error belongs to."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep.errors import Excerpt, InputError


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
        before = excerpt.line[: excerpt.end].strip()
        for tail in range(len(before)):
            for number in range(start, last + 1):
                if before[tail:] in lines[number]:
                    return number
        return start


def read_document(path: Path) -> Document:
    try:
        text = _decode(path.read_bytes(), path).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", "check the path") from None
    try:
        return Document(path, text, tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None


def _decode(data: bytes, path: Path) -> str:
    try:
        return data.decode("utf-16" if data.startswith((codecs.BOM_LE, codecs.BOM_BE)) else "utf-8-sig")
    except UnicodeDecodeError as cause:
        error = InputError(f"byte {cause.object[cause.start]:#x} is not UTF-8", "save the file as UTF-8")
        line = cause.object.count(b"\n", 0, cause.start) + 1
        error.place = f"{path}, line {line}"
        raise error from None


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    if found is None:
        error = InputError(f"not valid TOML: {message}", "look for an unclosed quote or bracket")
        error.place = str(path)
        return error
    number, column = int(found[2]) - 1, int(found[3]) - 1
    line = text.split("\n")[number]
    if "overwrite" in found[1] or "twice" in found[1] or "Duplicate" in found[1]:
        remedy = "give each name once"
    elif not line[column : column + 1].isascii() and "=" not in line[:column]:
        remedy = 'a name that is not plain ASCII needs quotes: "β" = 0.3'
    else:
        remedy = 'text and expressions need quotes, as in mu = "1/70"; numbers look like 0.5 or 1e-3'
    error = InputError(
        f"not valid TOML: {found[1]}", remedy, excerpt=Excerpt(line, number, column, column + 1)
    )
    error.place = f"{path}, line {number + 1}"
    return error


def _statements(lines: list[str]) -> Iterator[tuple[tuple[str, ...], dict[str, Any], int, int]]:
    """Each statement's table, content, and first and last line.

    `tomllib` keeps no positions, but a statement is the shortest run of lines that it accepts.
    """
    table: tuple[str, ...] = ()
    first = 0
    for last in range(len(lines)):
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
