"""A table's columns, and reading them as numbers or dates."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd

from dynsim.core.errors import DynsimError, no_such, suggestion
from dynsim.core.options import with_options
from dynsim.core.tables import sources
from dynsim.core.tables.cells import DAY_OR_MONTH_FIRST, is_date, is_missing, is_value, number
from dynsim.core.tables.names import bare, key, matches
from dynsim.core.tables.structure import header_and_data

_SENTINELS = (-99, -999, -9999, -99.9, -999.9, -99.99)


class TableOptions(TypedDict, total=False):
    """What settles a table that can be read in two ways."""

    sheet: Annotated[str | None, "The sheet of a workbook that has tables on several."]
    decimal: Annotated[Literal[".", ","] | None, "The decimal mark, where all numbers look like 1,234."]
    dates: Annotated[
        Literal["dmy", "mdy"] | None, "The order of day, month and year, where all dates look like 01/02/2024."
    ]


@dataclass(frozen=True)
class TableSource(os.PathLike[str]):
    """A path, with how to read it."""

    path: str
    reading: TableOptions

    def __fspath__(self) -> str:
        return self.path


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    labels: list[str]
    """Empty for a column without a name."""
    columns: list[list[str]]
    rows: list[int]
    """The number of each row in the file."""
    delimiter: str
    reading: TableOptions

    @classmethod
    def of(cls, source: object, expected: Sequence[str] = (), **reading: Unpack[TableOptions]) -> "Table":
        """From a path, a DataFrame or a dict of columns. The `expected` names help to find the header."""
        reading = source.reading if isinstance(source, TableSource) else reading
        for option in reading.keys() - TableOptions.__annotations__.keys():
            raise no_such("ds.read_table", "option", option, TableOptions.__annotations__)
        if reading.get("decimal") not in (None, ".", ",") or reading.get("dates") not in (None, "dmy", "mdy"):
            raise DynsimError('`decimal` must be "." or ",", and `dates` must be "dmy" or "mdy".')
        if isinstance(source, str | os.PathLike):
            sheet = sources.from_file(source, reading.get("sheet"), expected)
        else:
            sheet = sources.from_frame(_frame(source))
        header, data = header_and_data(sheet, expected)
        columns = [list(column) for column in zip(*(cells for _, cells in data), strict=True)]
        named = zip(header or [""] * len(columns), columns, strict=True)
        labels, kept = zip(*((label, column) for label, column in named if label or any(column)), strict=True)
        return cls(
            name=sheet.name,
            labels=list(labels),
            columns=list(kept),
            rows=[row for row, _ in data],
            delimiter=sheet.delimiter,
            reading=reading,
        )

    def title(self, column: int) -> str:
        return f"column {self.labels[column]!r}" if self.labels[column] else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {self.rows[row]}, {self.title(column)}"

    def listing(self) -> str:
        if not any(self.labels):
            return f"It has {len(self.labels)} columns and no header."
        return f"Its columns are {', '.join(label or str(index + 1) for index, label in enumerate(self.labels[:30]))}."

    def find(self, name: str) -> int | None:
        if len(found := matches(name, self.labels)) > 1:
            numbers = " and ".join(f"{index + 1} ({self.labels[index]!r})" for index in found)
            raise DynsimError(f"In {self.name}, the columns {numbers} could each be '{name}'. Choose with `columns`.")
        return found[0] if found else None

    def assign(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column of each name that has one. A column goes to the name that it spells exactly, if there is one."""
        found: dict[str, int] = {}
        for name, words in sorted(spellings.items(), key=lambda item: not any(bare(x) == item[0] for x in self.labels)):
            column = next((column for word in words if (column := self.find(word)) is not None), None)
            owner = next((other for other in found if found[other] == column), None)
            if column is not None and owner is None:
                found[name] = column
            elif column is not None and bare(self.labels[column]) != owner:
                raise DynsimError(f"In {self.name}, {self.title(column)} could be '{owner}' or '{name}'. Rename it.")
        return {name: found[name] for name in spellings if name in found}

    def named(self, reference: str | int) -> int:
        """The column that the user means by a name, or by a number from 1."""
        if isinstance(reference, str) and (column := self.find(reference)) is not None:
            return column
        if str(reference).isdecimal() and 1 <= int(reference) <= len(self.labels):
            return int(reference) - 1
        raise DynsimError(
            f"{self.name} has no column {reference!r}.{suggestion(reference, self.labels)} {self.listing()}"
        )

    def holds_values(self, column: int) -> bool:
        cells = [cell for cell in self.columns[column][:1000] if not is_missing(cell)]
        return 2 * sum(map(is_value, cells)) > len(cells)

    def holds_dates(self, column: int) -> bool:
        cells = [cell for cell in self.columns[column][:1000] if not is_missing(cell)]
        if key(self.labels[column]).startswith("dat") and all(
            re.fullmatch(r"[12]\d{3}[01]\d[0-3]\d", c) for c in cells
        ):
            return bool(cells)
        return 2 * sum(map(is_date, cells)) > len(cells)

    def counts_rows(self, column: int) -> bool:
        """Whether it is an index that some program put in front of a table with a header."""
        label = self.labels[column]
        cells = self.columns[column]
        is_unnamed = any(self.labels) and (
            key(label) in ("", "#", "index", "row", "no") or label.startswith("Unnamed: ")
        )
        return is_unnamed and any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))

    def numbers(self, column: int) -> np.ndarray:
        """NaN where a value is missing."""
        cells = self.columns[column]
        mark = self._decimal_mark(column)
        values = {cell: np.nan if is_missing(cell) else number(cell, mark or ".") for cell in dict.fromkeys(cells)}
        for cell, value in values.items():
            if value is None or np.isinf(value):
                other = f" with the decimal mark {mark!r} of the others" * is_value(cell) * (not is_date(cell))
                problem = f"is not a finite number{other}. Correct it, or leave it empty if it is missing"
            elif mark is None and number(cell, ",") not in (None, value) and not np.isnan(value):
                problem = f"could be {value:g} or {number(cell, ','):g}. Give the mark as `decimal`, in ds.read_table"
            else:
                continue
            raise DynsimError(f"{self.place(cells.index(cell), column)}: {cell[:40]!r} {problem}.")
        array = np.array([values[cell] for cell in cells], float)
        if len(codes := np.flatnonzero(np.isin(array, _SENTINELS))) == np.count_nonzero(array < 0) > 0:
            raise DynsimError(
                f"{self.place(codes[0], column)}: {cells[codes[0]]} looks like a code for a missing value. "
                "Leave the cell empty."
            )
        return array

    @functools.cached_property
    def _evidence(self) -> list[set[str]]:
        """For each column, the decimal marks that some cell can only be read with."""
        found = []
        for cells in self.columns:
            marked = [cell for cell in cells if "," in cell][:1000] + [cell for cell in cells if "." in cell][:1000]
            readings = [[mark for mark in ".," if number(cell, mark) is not None] for cell in marked]
            found.append({marks[0] for marks in readings if len(marks) == 1})
        return found

    def _decimal_mark(self, column: int) -> str | None:
        """From the user, the column or the table. Only beside semicolons is a point in 1.234 in doubt."""
        if given := self.reading.get("decimal"):
            return given
        cells = self.columns[column]
        if len(self._evidence[column]) == 2:
            return max(".,", key=lambda mark: sum(mark in cell for cell in cells))
        if len(marks := self._evidence[column] or set().union(*self._evidence)) == 1:
            return next(iter(marks))
        return None if self.delimiter == ";" or any("," in cell for cell in cells) else "."

    def dates(self, column: int) -> pd.DatetimeIndex:
        """NaT where a value is missing."""
        cells = ["" if is_missing(cell) else cell for cell in self.columns[column]]
        parts = [DAY_OR_MONTH_FIRST.fullmatch(cell) for cell in cells]
        is_dotted = all(part[2] == "." for part in parts if part)
        orders = [self.reading.get("dates")] if self.reading.get("dates") else ["dmy"] if is_dotted else ["dmy", "mdy"]
        readings = []
        for order in orders:
            texts = [_iso(part, order == "dmy") if part else cell for part, cell in zip(parts, cells, strict=True)]
            # Left to itself, pandas would swap a month above 12 with the day.
            texts = [
                t if (is_date(t) or t.isdecimal()) and not re.match(r"\d{4}\D(1[3-9]|[2-9]\d)", t) else ""
                for t in texts
            ]
            readings.append(pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None))
        best, *others = sorted(readings, key=lambda dates: dates.isna().sum())
        for row in np.flatnonzero(best.isna() & (np.array(cells) != ""))[:1]:
            raise DynsimError(
                f"{self.place(row, column)}: {cells[row][:40]!r} is not a date. Write it like 2024-02-01."
            )
        for other in (dates for dates in others if dates.isna().sum() == best.isna().sum()):
            for row in np.flatnonzero((other != best) & best.notna())[:1]:
                raise DynsimError(
                    f"{self.place(row, column)}: {cells[row]!r} could be {best[row]:%d %B} or {other[row]:%d %B}. "
                    "Give the order, dmy or mdy, with `dates`, in ds.read_table."
                )
        if any(part and len(part[4]) == 2 for part in parts) and best.max().year - best.min().year > 50:
            raise DynsimError(f"In {self.name}, {self.title(column)} leaves the centuries open. Write years in full.")
        return best


def _iso(parts: re.Match[str], day_first: bool) -> str:
    first, _, second, year, clock = parts.groups()
    year = year if len(year) == 4 else ("19" if int(year) > 68 else "20") + year
    return f"{year}-{int(second if day_first else first):02}-{int(first if day_first else second):02}{clock}"


def _frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, Mapping | pd.Series | np.ndarray):
        raise DynsimError(f"A table is a path, a DataFrame or a dict of columns, but got a {type(source).__name__}.")
    try:
        return pd.DataFrame({k: np.asarray(v) for k, v in source.items()} if isinstance(source, Mapping) else source)
    except (ValueError, TypeError) as error:
        raise DynsimError(f"These columns make no table: {error}. Give equally long sequences.") from error


@with_options
def read_table(source: str | os.PathLike[str], **reading: Unpack[TableOptions]) -> pd.DataFrame:
    """A CSV, TSV, text or .xlsx file as a DataFrame of numbers, dates and text, indexed by the file's row numbers.

    `fit` and `simulate` read files themselves. Use this to look at a table, to select from it, or to settle what
    is ambiguous with `sheet`, `decimal` or `dates`.
    """
    table = Table.of(source, **reading)
    columns = {
        index: table.dates(index)
        if table.holds_dates(index)
        else table.numbers(index)
        if table.holds_values(index)
        else cells
        for index, cells in enumerate(table.columns)
    }
    frame = pd.DataFrame(columns, pd.Index(table.rows, name="row"))
    frame.columns = table.labels if any(table.labels) else range(1, len(columns) + 1)
    frame.attrs["source"] = table.name
    return frame
