"""The rows of cells in a text file or a workbook, before anything is known of what they mean."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from episweep import limits
from episweep.errors import InputError, suggest
from episweep.files.numbers import as_cell
from episweep.files.text import Text, decode

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In the order in which they are tried. The last is any run of white space."""

# Excel's errors, such as #N/A, start like comments.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)+|%|//)")
_END = "\x01 the end of the text"
_WORD = re.compile(r'"((?:[^"\\]|""|\\.)*)"(?!\S)|(\S+)')


class Row(NamedTuple):
    number: int
    """As an editor or a spreadsheet shows it."""
    cells: list[str]
    """Stripped, and without the empty ones at the end; but one that is in quotes, alone in its row, stays."""
    mark: str
    """What makes it look like a comment, which is left out of its first cell."""


@dataclass(frozen=True)
class Sheet:
    """A worksheet; or a text, as one delimiter divides it."""

    rows: Callable[[], Iterator[Row]]
    """All but the empty ones."""
    name: str = ""
    delimiter: str = ""
    text: Text = field(default_factory=Text)


def read_sheets(data: bytes, path: Path, encoding: str | None = None, name: str | None = None) -> list[Sheet]:
    if data.startswith(b"PK\3\4"):
        sheets = _worksheets(data, path)
        if name is not None and name not in (names := [sheet.name for sheet in sheets]):
            raise InputError(f"{path} has no sheet {name!r}", suggest(name, names))
        return [sheet for sheet in sheets if name in (None, sheet.name)]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or a protected workbook", "save it as plain .xlsx, or as CSV")
    if name is not None:
        raise InputError(f"{path} is no workbook, so it has no sheets", "leave out `sheet`")
    text = decode(data, path, encoding)
    return [Sheet(partial(_text_rows, text.content, d, path), "", d, text) for d in DELIMITERS]


def at_row(error: InputError, path: Path, row: int) -> InputError:
    error.place = f"{path}, row {row}"
    return error


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    lines = enumerate((found[0] for found in re.finditer(r".*\n|.+", text)), start=1)
    for number, line in lines:
        mark = found[0] if (found := _COMMENT.match(line)) else ""
        line = line[len(mark) :]
        if delimiter == " ":
            cells = [bare or re.sub(r'["\\]"', '"', quoted) for quoted, bare in _WORD.findall(line)]
        elif '"' not in line or (mark and line.count('"') % 2):
            cells = line.split(delimiter)
        else:  # A cell in quotes may go on in the next lines.
            source = chain([line], (later for _, later in lines), [_END])
            try:
                cells = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # The cell has grown past the reader's limit.
                cells = [_END]
            if cells[-1].endswith(_END):
                raise at_row(InputError("a quote is never closed", 'add its "'), path, number)
        if cells := _trimmed(cells) or [""] * (line.strip() == '""'):
            yield Row(number, cells, mark.strip())


def _worksheets(data: bytes, path: Path) -> list[Sheet]:
    import openpyxl

    def unreadable(error: Exception) -> InputError:
        return InputError(f"cannot read {path} as a workbook ({error})", "save it as .xlsx, or as CSV")

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # Some programs write them wrongly.
        try:
            for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
                if cells := _trimmed(list(map(_written, values))):
                    mark = found[0] if (found := _COMMENT.match(cells[0])) else ""
                    yield Row(number, [cells[0][len(mark) :].strip(), *cells[1:]], mark)
        except Exception as error:  # Damage can surface as almost anything.
            raise unreadable(error) from None

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > limits.TABLE_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {limits.TABLE_BYTES / 1e6:g} MB")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:
        raise unreadable(error) from None
    return [Sheet(partial(rows, sheet), sheet.title) for sheet in book.worksheets]


def _written(value: Any) -> str:
    return "" if value is None else as_cell(value) if isinstance(value, float) else str(value)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
