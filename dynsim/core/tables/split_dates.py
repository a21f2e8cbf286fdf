"""A time that is spread over columns for the year, the month and perhaps the day."""

import calendar
import dataclasses
from typing import NamedTuple

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.tables.cells import is_missing, number, quoted
from dynsim.core.tables.names import key
from dynsim.core.tables.table import Table

YEAR_AND_MONTH = "year and month"
"""The label of a joined column that had no days."""
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CALENDAR_YEARS = range(1700, 2200)
"""Those that a date can hold. Any other is a count, such as the third year of an experiment."""
_DAYS_IN_YEAR = 365.25
"""On average, for a year that is a count."""
_MOST_DAYS_IN_MONTH = 31
"""A column of days that counts beyond this is a clock of its own."""
_LEAST_MONTH_SHARE = 0.8
"""Of the cells in a column of months. The rest are reported as slips; with more, it is a clock that counts past 12."""
_SHORTEST_MONTH_NAME = 3
"""In letters: the fewest that tell all months apart."""


class _DateColumns(NamedTuple):
    year: int
    month: int
    day: int | None


def with_joined_date(table: Table) -> Table:
    """The table with a last column in place of its year, month and day; or the table itself, without the first two."""
    parts = _date_columns(table)
    if parts is None:
        return table

    years = table.numbers(parts.year)
    is_calendar = all(year in _CALENDAR_YEARS for year in years[~np.isnan(years)].tolist())
    if not is_calendar:
        label = table.labels[parts.year]
    elif parts.day is None:
        label = YEAR_AND_MONTH
    else:
        label = "date"

    kept = [column for column in table.indices if column not in parts]
    labels = [table.labels[column] for column in kept]
    columns = [table.columns[column] for column in kept]
    cells = _joined_cells(table, parts, years, is_calendar=is_calendar)
    return dataclasses.replace(table, labels=[*labels, label], columns=[*columns, cells])


def _date_columns(table: Table) -> _DateColumns | None:
    year = _only_column(table, ("year", "yr", "yyyy"))
    month = _only_column(table, ("month", "mon", "mo", "mm"))
    day = _only_column(table, ("day", "dd"))
    if year is None or month is None:
        return None
    if not table.holds_values(year) or not _holds_months(table, month):
        return None
    if day is not None and not _holds_days(table, day):
        return None
    return _DateColumns(year=year, month=month, day=day)


def _joined_cells(table: Table, parts: _DateColumns, years: np.ndarray, *, is_calendar: bool) -> list[str]:
    """Dates, or else years with a fraction. A row that lacks a part has an empty cell."""
    days = np.ones(len(years)) if parts.day is None else table.numbers(parts.day)
    cells = []
    for row, (year, month_cell, day) in enumerate(zip(years, table.columns[parts.month], days, strict=True)):
        if np.isnan(year + day) or is_missing(month_cell):
            cells.append("")
            continue
        month = _month(month_cell)
        if month is None:
            cause = f"{table.place(row, parts.month)}: {quoted(month_cell)} is not a month."
            raise DynsimError(cause, remedy="Write 1 to 12, or its name.")
        if not is_calendar:
            cells.append(f"{year + (month - 1) / 12 + (day - 1) / _DAYS_IN_YEAR:.15e}")
            continue
        _, days_in_month = calendar.monthrange(int(year), month)
        if parts.day is not None and day not in range(1, days_in_month + 1):
            raise DynsimError(f"{table.place(row, parts.day)}: that month has no day {day:g}.", remedy="Correct it.")
        cells.append(f"{year:.0f}-{month:02}-{day:02.0f}")
    return cells


def _only_column(table: Table, words: tuple[str, ...]) -> int | None:
    found = [column for column, label in enumerate(table.labels) if key(label).removesuffix("s") in words]
    return found[0] if len(found) == 1 else None


def _holds_days(table: Table, column: int) -> bool:
    return table.holds_values(column) and np.nanmax(table.numbers(column)) <= _MOST_DAYS_IN_MONTH


def _holds_months(table: Table, column: int) -> bool:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    return sum(_month(cell) is not None for cell in cells) > _LEAST_MONTH_SHARE * len(cells)


def _month(cell: str) -> int | None:
    """From 1 to 12, for a number or the beginning of an English name."""
    value = number(cell, ".")
    if value is not None:
        return int(value) if value in range(1, 13) else None
    word = cell.casefold().rstrip(".")
    if len(word) < _SHORTEST_MONTH_NAME:
        return None
    return next((month for month, name in enumerate(_MONTHS, 1) if name.startswith(word)), None)
