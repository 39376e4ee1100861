"""Reads dates in their usual spellings, and counts a model's time from its start date."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from episweep.errors import InputError
from episweep.files.numbers import FULL_WIDTH, MISSING
from episweep_system.arrays import Floats

DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_MONTHS = re.findall(
    r"\w+", "january february march april may june july august september october november december"
)
SERIAL_ZERO = datetime(1899, 12, 30)
"""Spreadsheets count their dates in days from this one."""
_CLOCK = re.compile(r"(?i)[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")


@dataclass(frozen=True)
class Calendar:
    """Time 0 is the start date."""

    start: datetime | None
    time_unit: str

    def time(self, moment: datetime) -> float:
        if self.start is None:
            raise InputError(
                "a date needs the model's start date", "add start_date = 2020-03-01, with your own"
            )
        word = (self.time_unit.lower().split() or ["day"])[0].removesuffix("s")
        unit = {"h": "hour", "d": "day", "wk": "week", "y": "year", "yr": "year"}.get(word, word)
        if unit not in DAYS:
            raise InputError(
                f"dates cannot be counted in {self.time_unit!r}", f"make time_unit one of {', '.join(DAYS)}"
            )
        return (moment - self.start) / timedelta(days=DAYS[unit])

    def are_serial_numbers(self, times: Floats) -> bool:
        """Whether these are a spreadsheet's dates that lost their format: they begin near the start date."""
        if self.start is None or self.time_unit.lower().startswith("h"):
            return False
        own = (self.start - SERIAL_ZERO).days
        return bool(own > 20_000 and abs(times[0] - own) < 3_653 and abs(times).max() < 100_000)

    def read(self, cells: Sequence[str], place: Callable[[int], str]) -> Floats:
        """The times of a column of dates. `place` names the cell at a position."""

        def refuse(position: int, cause: str, remedy: str) -> InputError:
            error = InputError(cause.format(repr(cells[position][:40])), remedy)
            error.place = place(position)
            return error

        readings = [_readings(cell, self.start.year if self.start else 2000) for cell in cells]
        for i in (i for i, pair in enumerate(readings) if pair == (None, None)):
            if cells[i].lower() in MISSING:
                raise refuse(
                    i,
                    "the cell is empty" if not cells[i] else "{} marks a missing value",
                    "fill it in, or delete its row",
                )
            raise refuse(i, "{} is not a date", "write it like 2020-03-01")
        day_first, month_first = zip(*readings, strict=True)
        if None in day_first and None in month_first:
            position = max(day_first.index(None), month_first.index(None))
            raise refuse(
                position,
                "{} has its day and month the other way round than a row above",
                "write dates like 2020-03-01",
            )
        if None not in day_first and None not in month_first and day_first != month_first:
            position = next(i for i, (a, b) in enumerate(readings) if a != b)
            raise refuse(
                position, "{} is ambiguous: its day and month could be swapped", "write dates like 2020-03-01"
            )
        return np.array(list(map(self.time, month_first if None in day_first else day_first)))


def is_date(cell: str) -> bool:
    return _readings(cell, 2000) != (None, None)


def read_date(value: Any, what: str) -> datetime:
    if isinstance(value, date) and not isinstance(value, datetime):
        value = value.isoformat()
    first, second = _readings(str(value), 2000)
    if not (found := first or second) or found != (second or first):
        raise InputError(f"{what} is {value!r}, which is no clear date", "write it like 2020-03-01")
    return found


def _readings(cell: str, near: int) -> tuple[datetime | None, datetime | None]:
    """With the day before the month, and with the month first. Most spellings give the same for both."""
    text, hours = _WEEKDAY.sub("", cell.translate(FULL_WIDTH).strip().lstrip("'")), 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        text, hours = text[: clock.start()], hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600

    def moment(year: str, month: str | int, day: str | int) -> datetime | None:
        number = int(year) if len(year) == 4 else near + (int(year) - near + 50) % 100 - 50
        with suppress(ValueError):
            return datetime(number, int(month), int(day)) + timedelta(hours=hours)
        return None

    if week := re.fullmatch(r"(\d{4})-?W(\d\d)(?:-?([1-7]))?", text):
        with suppress(ValueError):
            return (datetime.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)),) * 2
    if (
        found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
        or re.fullmatch(r"(\d{4}) ?[-–/.年년] ?(\d\d?) ?[-–/.月월] ?(\d\d?)[.日일]?", text)
        or re.fullmatch(r"(\d{4})-(\d\d)()", text)
    ):
        return (moment(found[1], found[2], found[3] or 1),) * 2
    if found := re.fullmatch(r"(\d\d?)[-–/.] ?(\d\d?)[-–/.] ?(\d{4}|\d\d)", text):
        return moment(found[3], found[2], found[1]), moment(found[3], found[1], found[2])
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))
    months = [
        i + 1 for word in words for i, month in enumerate(_MONTHS) if len(word) > 2 and month.startswith(word)
    ]
    numbers = sorted((word for word in words if word.isdecimal()), key=lambda word: len(word) == 4)
    if len(words) == 3 and len(months) == 1 and len(numbers) == 2 and len(numbers[1]) in (2, 4):
        return (moment(numbers[1], months[0], numbers[0]),) * 2
    return None, None
