"""Reads the numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from episweep.errors import InputError
from episweep_system.arrays import Floats

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "-", ".", "#n/a", "<na>"})
"""How programs write that there is no value, in lower case."""

UNCALCULATED = "\0"
"""Stands before the place of a workbook's formula that has no value. No text file has this character."""
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
"""Chinese and Japanese keyboards type these forms of the ASCII characters."""

_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d+)?"
_NUMBER = (
    r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?"
    + "".join("|" + _GROUPED % marks for marks in ((",", r"\."), (r"\.", ","), ("[ ']", "[.,]")))
    + ")"
)
_DOUBTFUL = r"[-+]?[1-9]\d{0,2}%s\d{3}$"  # 1,234 may be a thousand or little more than one
_PLAIN = FULL_WIDTH | str.maketrans(
    dict.fromkeys("−–", "-") | dict.fromkeys("\u00a0\u202f\u2009", " ") | {"’": "'"}
)
_SPREADSHEET_ERROR = re.compile(r"#(?:[¡¿]?[^\W\d_a-z][^\sa-z,;]*[!?]|N/[AD]\b|NV\b|GETTING_DATA)")
_ONE = re.compile(_NUMBER, re.ASCII)
_FLAGS = re.MULTILINE | re.ASCII


def is_number(cell: str) -> bool:
    """Whether the cell holds a number, or a formula that should have given one."""
    plain = cell if cell.isascii() else cell.translate(_PLAIN)
    return _ONE.fullmatch(plain) is not None or cell.startswith(UNCALCULATED)


def is_spreadsheet_error(text: str) -> bool:
    """Whether it starts with an error such as #DIV/0! or #WERT!, and not with a comment."""
    return _SPREADSHEET_ERROR.match(text) is not None


def uncalculated(cell: str) -> InputError:
    return InputError(
        f"the formula in cell {cell.removeprefix(UNCALCULATED)} was never calculated",
        "open the workbook in Excel or LibreOffice, recalculate it and save it; or write values, "
        "not formulas",
    )


def as_cell(number: float) -> str:
    """A number that is known as such, written so that it has one reading."""
    text = repr(number)
    return text + "0" * bool(re.match(_DOUBTFUL % r"\.", text))


@dataclass(frozen=True)
class Notation:
    """How one table writes its numbers. Each is read by itself, unless it has two readings."""

    decimal: str
    """The mark, if the table shows or the user says which it is."""
    is_stated: bool

    @classmethod
    def of(cls, columns: Iterable[Sequence[str]], delimiter: str, stated: str | None) -> "Notation":
        if stated:
            return cls(stated, True)
        text = "\n".join(map(_lines, columns))
        seen = [
            mark
            for mark, pattern in ((".", r"\."), (",", ","))
            if mark in text
            and re.search(
                rf"^(?!{_DOUBTFUL % pattern})(?={_NUMBER}$)[^{mark}\n]*{pattern}[^.,\n]*$", text, _FLAGS
            )
        ]
        return cls(seen[0] if len(seen) == 1 else "" if seen or delimiter == ";" else ".", False)

    def read(self, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
        """`place` names the cell at a position."""

        def refuse(position: int, cause: str, remedy: str) -> InputError:
            error = InputError(cause.format(repr(cells[position][:40])), remedy)
            if cells[position].startswith(UNCALCULATED):
                error = uncalculated(cells[position])
            error.place = place(position)
            return error

        text = _lines(cells)
        if found := re.search(rf"^(?!{_NUMBER}$)", text, _FLAGS):
            cell = cells[position := text.count("\n", 0, found.start())]
            if cell.lower() in MISSING:
                cause = "the cell is empty" if not cell else "{} marks a missing value"
                raise refuse(position, cause, "fill it in, or delete its row")
            if is_spreadsheet_error(cell):
                raise refuse(position, "{} is a spreadsheet's error, not a number", "correct its formula")
            remedy = (
                "write a percentage as a fraction of 1" if "%" in cell else "write it like 0.25 or 2.5e-3"
            )
            raise refuse(position, "{} is not a number", remedy)
        for mark, other in ((".", ","), (",", ".")):
            if mark == self.decimal or mark not in text:
                continue
            doubtful = re.compile("^" + _DOUBTFUL % re.escape(mark), _FLAGS)
            if not self.is_stated and (found := doubtful.search(text)):
                readings = f"{found[0].replace(mark, '')} or {found[0].replace(mark, '.')}"
                remedy = f'write it so that it is not; or, for a table, give decimal = "{mark}" or "{other}"'
                raise refuse(text.count("\n", 0, found.start()), f"{{}} is ambiguous: {readings}", remedy)
            text = doubtful.sub(lambda number: re.sub("[.,]", "", number[0]), text)
        if re.search(r"[ 'dD]|[.,]\d{3}[.,]", text):
            text = "\n".join(map(_ungrouped, text.split("\n")))
        values = np.array(text.replace(",", ".").split("\n"), float)
        if (infinite := np.flatnonzero(np.isinf(values))).size:
            raise refuse(int(infinite[0]), "{} is too large", "the limit is about 1e308")
        return values


def _lines(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", "?") for cell in cells)
    return text if text.isascii() else text.translate(_PLAIN)


def _ungrouped(number: str) -> str:
    marks = re.findall("[.,]", number)
    return re.sub(f"[ '{marks[0] if len(marks) > 1 else ''}]", "", number).lower().replace("d", "e")
