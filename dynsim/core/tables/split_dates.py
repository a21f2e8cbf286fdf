"""A time that is spread over columns for the year, the month and perhaps the day."""

import calendar
import dataclasses

import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.tables.cells import is_missing, number
from dynsim.core.tables.names import key
from dynsim.core.tables.table import Table

YEAR_AND_MONTH = "year and month"
_WORDS = {"year": ("year", "yr", "yyyy"), "month": ("month", "mon", "mo", "mm"), "day": ("day", "dd")}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CALENDAR_YEARS = range(1700, 2200)
"""Those that a date can hold. Any other is a count, such as the third year of an experiment."""


def with_joined_date(table: Table) -> Table:
    """The table with one column in place of its year, month and day, if it has at least the first two."""
    year, month, day = (_column(table, words) for words in _WORDS.values())
    if year is None or month is None or not table.holds_values(year) or not _holds_months(table, month):
        return table
    if day is not None and not (table.holds_values(day) and np.nanmax(table.numbers(day)) <= 31):
        return table
    years = table.numbers(year)
    days = np.ones(len(years)) if day is None else table.numbers(day)
    is_calendar = all(value in _CALENDAR_YEARS for value in years[~np.isnan(years)].tolist())
    cells = []
    for row, cell in enumerate(table.columns[month]):
        if np.isnan(years[row] + days[row]) or is_missing(cell):
            cells.append("")
            continue
        if (place := _month(cell)) is None:
            raise DynsimError(f"{table.place(row, month)}: {cell[:40]!r} is not a month. Write 1 to 12, or its name.")
        if not is_calendar:
            cells.append(f"{years[row] + (place - 1) / 12 + (days[row] - 1) / 365.25:.15e}")
            continue
        if days[row] not in range(1, calendar.monthrange(int(years[row]), place)[1] + 1):
            raise DynsimError(f"{table.place(row, day or 0)}: that month has no day {days[row]:g}. Correct it.")
        cells.append(f"{years[row]:.0f}-{place:02}-{days[row]:02.0f}")
    kept = [column for column in range(len(table.labels)) if column not in (year, month, day)]
    labels = [table.labels[column] for column in kept]
    columns = [table.columns[column] for column in kept]
    label = ("date" if day is not None else YEAR_AND_MONTH) if is_calendar else table.labels[year]
    return dataclasses.replace(table, labels=[*labels, label], columns=[*columns, cells])


def _column(table: Table, words: tuple[str, ...]) -> int | None:
    found = [column for column, label in enumerate(table.labels) if key(label).removesuffix("s") in words]
    return found[0] if len(found) == 1 else None


def _holds_months(table: Table, column: int) -> bool:
    """A column that counts on beyond 12 is a clock of its own."""
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    return sum(_month(cell) is not None for cell in cells) > 0.8 * len(cells)


def _month(cell: str) -> int | None:
    if (value := number(cell, ".")) is not None:
        return int(value) if value in range(1, 13) else None
    word = cell.casefold().rstrip(".")
    return next((place for place, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)), None)
