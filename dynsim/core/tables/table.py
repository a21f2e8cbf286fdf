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
from dynsim.core.messages import Message, option, sentences
from dynsim.core.options import with_options
from dynsim.core.tables import sources
from dynsim.core.tables.cells import is_date, is_missing, is_value, number, quoted
from dynsim.core.tables.dates import dates_in_order, leaves_centuries_open, possible_orders
from dynsim.core.tables.names import bare, key, matches
from dynsim.core.tables.sources import reading_option
from dynsim.core.tables.structure import header_and_data

_MISSING_VALUE_CODES = (-99, -999, -9999, -99.9, -999.9, -99.99)
"""Numbers that data loggers and archives write for a missing value."""
_SAMPLE_CELLS = 1000
"""Of a column, from which its kind and its decimal mark are judged. That keeps a long table quick."""
_MOST_COLUMNS_SHOWN = 30
"""In a message that lists them, which keeps it to a few lines."""
_COMPACT_DATE = re.compile(r"[12]\d{3}[01]\d[0-3]\d")
"""Such as 20240201, which is a number unless its column is named as a date."""
_INDEX_KEYS = ("", "#", "index", "row", "no")
"""The names that programs give to a column of row numbers."""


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
    """Columns of text, which know their place in the source. Methods take a row or a column by its index from 0."""

    name: str
    """The source, as messages call it."""
    labels: list[str]
    """Empty for a column without a name."""
    columns: list[list[str]]
    rows: list[int]
    """The number of each row in the file."""
    delimiter: str
    reading: TableOptions

    @classmethod
    def of(cls, source: object, expected: Sequence[str] = (), **reading: Unpack[TableOptions]) -> "Table":
        """Read a table.

        Args:
            source: A path, a `TableSource`, a DataFrame or a dict of columns.
            expected: Names that the header may have, which help to find it.
            **reading: How to read it, unless the source says so itself.
        """
        if isinstance(source, TableSource):
            reading = source.reading
        _check_options(reading)
        if isinstance(source, str | os.PathLike):
            sheet = sources.from_file(source, reading.get("sheet"), expected)
        else:
            sheet = sources.from_frame(_frame(source))

        header, data = header_and_data(sheet, expected)
        columns = [list(column) for column in zip(*(row.cells for row in data), strict=True)]
        labels = header or [""] * len(columns)
        kept = [index for index, column in enumerate(columns) if labels[index] or any(column)]
        return cls(
            name=sheet.name,
            labels=[labels[index] for index in kept],
            columns=[columns[index] for index in kept],
            rows=[row.number for row in data],
            delimiter=sheet.delimiter,
            reading=reading,
        )

    @property
    def indices(self) -> range:
        """Of the columns."""
        return range(len(self.columns))

    @property
    def has_header(self) -> bool:
        return any(self.labels)

    def reference(self, column: int) -> str:
        """What a user would call a column: its name, or else its number from 1."""
        return self.labels[column] or str(column + 1)

    def title(self, column: int) -> str:
        """A column, as messages call it."""
        return f"column {self.labels[column]!r}" if self.labels[column] else f"column {column + 1}"

    def place(self, row: int, column: int) -> str:
        """A cell, as messages call it."""
        return f"{self.name}, row {self.rows[row]}, {self.title(column)}"

    def listing(self) -> str:
        """A sentence that says which columns there are."""
        if not self.has_header:
            return f"It has {len(self.labels)} columns and no header."
        return f"Its columns are {', '.join(map(self.reference, self.indices[:_MOST_COLUMNS_SHOWN]))}."

    def named(self, reference: str | int) -> int:
        """The column that the user means by a name, or by a number from 1."""
        column = self._find([reference]) if isinstance(reference, str) else None
        if column is not None:
            return column
        if str(reference).isdecimal() and 1 <= int(reference) <= len(self.labels):
            return int(reference) - 1
        remedy = sentences(suggestion(reference, self.labels).strip(), self.listing())
        raise DynsimError(f"{self.name} has no column {reference!r}.", remedy=remedy)

    def assign(self, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The column of each name that has one. A column goes to the name that it spells exactly, if there is one."""
        exact = set(map(bare, self.labels))
        owners: dict[int, str] = {}
        for name in sorted(spellings, key=lambda name: name not in exact):
            column = self._find(spellings[name])
            if column is None:
                continue
            owner = owners.setdefault(column, name)
            if owner not in (name, bare(self.labels[column])):
                cause = f"In {self.name}, {self.title(column)} could be '{owner}' or '{name}'."
                raise DynsimError(cause, remedy="Rename it.")
        found = {name: column for column, name in owners.items()}
        return {name: found[name] for name in spellings if name in found}

    def _find(self, words: Sequence[str]) -> int | None:
        """The column of the first of the words that has one."""
        for word in words:
            found = matches(word, self.labels)
            if len(found) > 1:
                rivals = " and ".join(f"{column + 1} ({self.labels[column]!r})" for column in found)
                raise DynsimError(
                    f"In {self.name}, the columns {rivals} could each be '{word}'.",
                    remedy="Choose with " + option("columns") + ".",
                )
            if found:
                return found[0]
        return None

    def holds_values(self, column: int) -> bool:
        """Whether most of its filled cells are numbers or dates."""
        cells = self._sample(column)
        return 2 * sum(map(is_value, cells)) > len(cells)

    def holds_dates(self, column: int) -> bool:
        """Whether most of its filled cells are dates."""
        cells = self._sample(column)
        if key(self.labels[column]).startswith("dat") and all(map(_COMPACT_DATE.fullmatch, cells)):
            return bool(cells)
        return 2 * sum(map(is_date, cells)) > len(cells)

    def _sample(self, column: int) -> list[str]:
        return [cell for cell in self.columns[column][:_SAMPLE_CELLS] if not is_missing(cell)]

    def counts_rows(self, column: int) -> bool:
        """Whether it is an index that some program put in front of a table with a header."""
        label = self.labels[column]
        is_named_as_index = key(label) in _INDEX_KEYS or label.startswith("Unnamed: ")
        if not self.has_header or not is_named_as_index:
            return False
        cells = self.columns[column]
        counts = [str(count) for count in range(len(cells) + 1)]
        return cells in (counts[:-1], counts[1:])

    def numbers(self, column: int) -> np.ndarray:
        """A column's values, NaN where one is missing. Any other cell that is no number beyond doubt is refused."""
        cells = self.columns[column]
        mark = self._decimal_mark(column)
        value_of = {cell: self._number(column, cell, mark) for cell in dict.fromkeys(cells)}
        values = np.array([value_of[cell] for cell in cells], float)

        # Among other negative numbers, such a one may be meant.
        coded_rows = np.flatnonzero(np.isin(values, _MISSING_VALUE_CODES))
        if 0 < len(coded_rows) == np.count_nonzero(values < 0):
            row = coded_rows[0]
            raise DynsimError(
                f"{self.place(row, column)}: {cells[row]} looks like a code for a missing value.",
                remedy="Leave the cell empty.",
            )
        return values

    def _number(self, column: int, cell: str, mark: str | None) -> float:
        """The value of one of a column's cells. If the decimal `mark` is unknown, it must not matter."""
        if is_missing(cell):
            return np.nan
        value = number(cell, mark or ".")
        if value is None or np.isinf(value):
            is_other_number = is_value(cell) and not is_date(cell)
            detail = f" with the decimal mark {mark!r} of the others" if is_other_number else ""
            remedy = "Correct it, or leave it empty if it is missing."
            raise self._refusal(column, cell, f"is not a finite number{detail}.", remedy)

        rival = number(cell, ",") if mark is None else None
        if rival not in (None, value):
            remedy = "Give the mark as " + reading_option("decimal") + "."
            raise self._refusal(column, cell, f"could be {value:g} or {rival:g}.", remedy)
        return value

    def _refusal(self, column: int, cell: str, problem: str, remedy: str) -> DynsimError:
        place = self.place(self.columns[column].index(cell), column)
        return DynsimError(f"{place}: {quoted(cell)} {problem}", remedy=remedy)

    @functools.cached_property
    def _certain_marks(self) -> list[set[str]]:
        """For each column, the decimal marks that some cell can only be read with."""
        return [_certain_marks_in(cells) for cells in self.columns]

    def _decimal_mark(self, column: int) -> str | None:
        """From the user, the column or the table; or None if it is in doubt."""
        given = self.reading.get("decimal")
        if given:
            return given
        cells = self.columns[column]
        own_marks = self._certain_marks[column]
        if len(own_marks) == 2:
            return max(".,", key=lambda mark: sum(mark in cell for cell in cells))
        marks = own_marks or set().union(*self._certain_marks)
        if len(marks) == 1:
            return next(iter(marks))
        # Only beside semicolons or commas is the point in 1.234 in doubt.
        is_in_doubt = self.delimiter == ";" or any("," in cell for cell in cells)
        return None if is_in_doubt else "."

    def dates(self, column: int) -> pd.DatetimeIndex:
        """A column's dates, NaT where one is missing. Any other cell that is no date beyond doubt is refused."""
        cells = ["" if is_missing(cell) else cell for cell in self.columns[column]]
        given = self.reading.get("dates")
        readings = [dates_in_order(cells, order) for order in ([given] if given else possible_orders(cells))]
        best, *others = sorted(readings, key=lambda dates: dates.isna().sum())

        unread_rows = np.flatnonzero(best.isna() & (np.array(cells) != ""))
        if len(unread_rows):
            raise self._refusal(column, cells[unread_rows[0]], "is not a date.", "Write it like 2024-02-01.")
        for other in others:
            self._check_agreement(column, best, other)
        if leaves_centuries_open(cells, best):
            cause = f"In {self.name}, {self.title(column)} leaves the centuries open."
            raise DynsimError(cause, remedy="Write years in full.")
        return best

    def _check_agreement(self, column: int, best: pd.DatetimeIndex, other: pd.DatetimeIndex) -> None:
        """If another order of day and month reads every cell too, it must give the same dates."""
        differing_rows = np.flatnonzero((other != best) & best.notna())
        if other.isna().sum() == best.isna().sum() and len(differing_rows):
            row = differing_rows[0]
            problem = f"could be {best[row]:%d %B} or {other[row]:%d %B}."
            remedy = "Give the order, dmy or mdy, with " + reading_option("dates") + "."
            raise self._refusal(column, self.columns[column][row], problem, remedy)


def _certain_marks_in(cells: list[str]) -> set[str]:
    with_commas = [cell for cell in cells if "," in cell]
    with_points = [cell for cell in cells if "." in cell]
    certain = set()
    for cell in with_commas[:_SAMPLE_CELLS] + with_points[:_SAMPLE_CELLS]:
        possible = [mark for mark in ".," if number(cell, mark) is not None]
        if len(possible) == 1:
            certain.update(possible)
    return certain


def _check_options(reading: TableOptions) -> None:
    for name in reading:
        if name not in TableOptions.__annotations__:
            raise no_such("ds.read_table", "option", name, TableOptions.__annotations__)
    if reading.get("decimal") not in (None, ".", ",") or reading.get("dates") not in (None, "dmy", "mdy"):
        raise DynsimError(
            Message(option("decimal"), ' must be "." or ",", and ', option("dates"), ' must be "dmy" or "mdy".')
        )


def _frame(source: object) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, Mapping | pd.Series | np.ndarray):
        raise DynsimError(f"A table is a path, a DataFrame or a dict of columns, but got a {type(source).__name__}.")
    try:
        if isinstance(source, Mapping):
            source = {label: np.asarray(values) for label, values in source.items()}
        return pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise DynsimError(f"These columns make no table: {error}.", remedy="Give equally long sequences.") from error


@with_options
def read_table(source: str | os.PathLike[str], **reading: Unpack[TableOptions]) -> pd.DataFrame:
    r"""Read a table as `fit` and `simulate` would, past its titles and notes, and in whatever dialect it was saved.

    Those verbs read files themselves. Use this to look at a table, to select from it, or to settle what is ambiguous.

    Args:
        source: The path of a CSV, TSV, text or .xlsx file.
        **reading: The shared options.

    Returns:
        A DataFrame of numbers, dates and text, indexed by the file's row numbers. Without a header, its columns are
        numbered from 1.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("counts.csv").write_text("Spring survey\nYear;Hares\n1900;30,5\n1901;47,25\n")
        >>> ds.read_table("counts.csv")["Hares"].to_dict()
        {3: 30.5, 4: 47.25}
    """
    table = Table.of(source, **reading)
    columns = {column: _converted(table, column) for column in table.indices}
    frame = pd.DataFrame(columns, pd.Index(table.rows, name="row"))
    frame.columns = table.labels if table.has_header else range(1, len(columns) + 1)
    frame.attrs["source"] = table.name
    return frame


def _converted(table: Table, column: int) -> pd.DatetimeIndex | np.ndarray | list[str]:
    if table.holds_dates(column):
        return table.dates(column)
    if table.holds_values(column):
        return table.numbers(column)
    return table.columns[column]
