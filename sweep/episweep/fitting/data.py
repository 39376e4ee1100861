"""Reads the data of a fit: one table, or several with their own times."""

import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd
import xarray as xr

from episweep import checks
from episweep.errors import InputError, listing, under, warn
from episweep.files.dates import Calendar, is_date
from episweep.files.numbers import is_number
from episweep.files.tables import Table, from_frame, read_table
from episweep_system.arrays import Floats

FILE_OPTIONS = ("sheet", "decimal", "encoding")

_TIME_NAMES = ("time", "t", "date", "day", "days", "week", "weeks", "month", "year", "hour")


@dataclass(frozen=True, eq=False)
class Data:
    """A table with its rows in the order of time."""

    table: Table
    time_column: str
    times: Floats

    @property
    def has_dates(self) -> bool:
        return _has_dates(self.table, self.time_column)

    def refuse(self, column: str, position: SupportsIndex, cause: str, remedy: str) -> InputError:
        error = InputError(cause, remedy)
        error.place = self.table.place(column, operator.index(position))
        return error


def read_data(
    given: Any, time: str | None, calendar: Calendar, start: float, options: Mapping[str, Any]
) -> list[Data]:
    """`options` are those of a file."""
    found = []
    for source in given if isinstance(given, list | tuple) else [given]:
        with under("data"):
            table = _table(source, options)
        with under("time"):
            column = _time_column(table, time, calendar)
        table = table.take(np.argsort(table.moments(column, calendar), kind="stable"))
        try:
            found.append(data := Data(table, column, table.times(column, calendar)))
        except InputError as error:
            error.remedy = "give one row for each time, with a column for each group or kind of count"
            raise
        if data.times[0] < start:
            raise data.refuse(
                column,
                0,
                f"the time {data.times[0]:g} is before the start, {start:g}",
                "give an earlier `start`, or delete the row",
            )
        for remark in table.remarks:
            warn(f"{table.source}: {remark}")
    if not found:
        raise InputError("there are no data", "give a DataFrame, a Dataset or a file")
    return found


def _table(source: Any, options: Mapping[str, Any]) -> Table:
    if isinstance(source, str | os.PathLike):
        keys = (checks.text(options[key], key) if key in options else None for key in FILE_OPTIONS)
        return read_table(Path(source).expanduser(), *keys)
    if options:
        raise InputError(f"{next(iter(options))} applies only to a file", "leave it out")
    if isinstance(source, xr.DataArray | xr.DataTree):
        source = source.to_dataset() if source.name is not None else source
    if isinstance(source, xr.Dataset):
        source = _frame(source)
    if isinstance(source, Mapping | pd.Series):
        try:
            source = pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"the data are no table ({error})", "give lists of the same length") from None
    if not isinstance(source, pd.DataFrame):
        raise InputError(f"the data are a {type(source).__name__}", "give a DataFrame, a Dataset or a file")
    if isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex) and source.index.name is None:
        source = source.rename_axis("date")
    if source.index.name is not None and source.index.name not in source.columns:
        source = source.reset_index()
    return from_frame(source, "the data")


def _frame(data: xr.Dataset) -> pd.DataFrame:
    """Of the variables that lie along one dimension."""
    dimensions = list(dict.fromkeys(values.dims[0] for values in data.data_vars.values() if values.ndim == 1))
    if len(dimensions) != 1:
        raise InputError(
            "the data do not lie along one dimension", "give a variable along time for each column"
        )
    return data.drop_dims(set(data.dims) - set(dimensions)).to_dataframe()


def _time_column(table: Table, time: str | None, calendar: Calendar) -> str:
    if time is not None:
        return table.column(checks.text(time, "time"))
    found = [
        name for name in table.columns if name.casefold() in _TIME_NAMES and name != "T"
    ]  # a compartment
    dated = [name for name in table.columns if _has_dates(table, name)]
    if calendar.start and dated:
        found = dated
    elif len(found) != 1:
        found = [name for name in found if name not in dated] or dated
    if len(found) != 1:
        remedy = f'name it, as in time = "day"; the columns are {listing(map(repr, table.columns))}'
        raise table.refuse(None, "it is not clear which column has the times", remedy)
    return found[0]


def _has_dates(table: Table, column: str) -> bool:
    cells = table.columns[column]
    return isinstance(cells, list) and is_date(cells[0]) and not is_number(cells[0])
