"""Rows of cells from a text file, a workbook or a DataFrame."""

import datetime
import io
import os
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from dynsim.core.errors import DynsimError, no_such
from dynsim.core.messages import Message, either, option
from dynsim.core.tables import text
from dynsim.core.tables.cells import TableRow, is_value, tidy

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

MOST_BYTES = 100_000_000
"""Of a file, unpacked. It is read whole, and takes many times its size as Python strings."""
MOST_CELLS = 10_000_000
"""The same limit for cells, each of which is a string however few bytes it has."""
TYPED = ""
"""The delimiter of a source whose numbers came as numbers."""
_ZIP_SIGNATURE = b"PK\x03\x04"
"""How a workbook begins."""
_SPACES_PER_CELL = 4
"""For estimating the cells of a file whose columns are aligned by runs of spaces."""
_PREVIEW_ROWS = 200
"""Of a worksheet: where a table must have begun, below any titles, for the sheet to count as having one."""
_LARGEST_WHOLE_NUMBER = 1e15
"""Below it, a float holds every digit of a whole number."""


class Sheet(NamedTuple):
    """A source as text in rows, before its header is told from its data."""

    name: str
    """The source, as messages call it."""
    rows: list[TableRow]
    header: TableRow | None
    """A DataFrame's names, or a comment that could be a file's header."""
    delimiter: str


def reading_option(name: str) -> Message:
    """An option for reading a table. The commands take it themselves, but in Python only `read_table` does."""
    return option(name) + either(python=", in ds.read_table", shell="")


def from_file(path: str | os.PathLike[str], sheet: str | None, expected: Sequence[str]) -> Sheet:
    """A workbook or a text file. Its content decides which, and not its name.

    Args:
        path: The file.
        sheet: The title of a workbook's sheet, or None for the one that has a table.
        expected: Names that the header may have, which help to tell a text's encoding.
    """
    name = f"'{os.fspath(path)}'"
    data = _bytes_of(name, Path(path).expanduser())
    if data.startswith(_ZIP_SIGNATURE):
        return Sheet(name=name, rows=_workbook_rows(name, data, sheet), header=None, delimiter=TYPED)
    if sheet is not None:
        raise DynsimError(f"{name} is no workbook, and has no sheets.", remedy="Leave out " + option("sheet") + ".")
    if len(data) > MOST_BYTES or _rough_cell_count(data) > MOST_CELLS:
        raise _too_large(name)

    parsed = text.parsed(name, text.decoded(name, data, expected))
    return Sheet(name=name, rows=parsed.rows, header=parsed.commented_header, delimiter=parsed.delimiter)


def from_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame. An index that has a name, or holds dates or times, is a column too."""
    name = frame.attrs.get("source", "<DataFrame>")
    if frame.size > MOST_CELLS:
        raise _too_large(name)

    index = frame.index
    has_file_rows = index.name == "row"  # as `read_table` leaves it
    numbers = index.tolist() if has_file_rows else range(1, len(frame) + 1)
    index_is_data = any(index.names) or index.dtype.kind not in "iu"
    if index_is_data and not has_file_rows:
        frame = frame.reset_index(allow_duplicates=True, names=[level or "time" for level in index.names])
    rows = _typed_rows(zip(numbers, frame.itertuples(index=False, name=None), strict=True))

    header = None
    if not all(isinstance(label, int) for label in frame.columns):
        header = TableRow(number=0, cells=[tidy(str(label)) for label in frame.columns])
    return Sheet(name=name, rows=rows, header=header, delimiter=TYPED)


def _too_large(name: str) -> DynsimError:
    return DynsimError(
        f"{name} is larger than a table may be: {MOST_BYTES // 10**6} MB, and {MOST_CELLS:,} cells or lines.",
        remedy="Keep only the rows and columns that you need.",
    )


def _bytes_of(name: str, file: Path) -> bytes:
    """At most one byte more than a table may have, since a pipe does not tell its size."""
    try:
        if file.stat().st_size > MOST_BYTES:
            raise _too_large(name)
        with file.open("rb") as opened:
            return opened.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DynsimError(f"Cannot read {name}: {reason}.", remedy="Check the name and the folder.") from error


def _rough_cell_count(data: bytes) -> int:
    line_ends = max(data.count(b"\n"), data.count(b"\r"))
    delimiters = max(map(data.count, (b",", b";", b"\t", b"|")))
    return max(line_ends + delimiters, data.count(b" ") // _SPACES_PER_CELL)


def _typed_rows(numbered: Iterable[tuple[int, Iterable[object]]]) -> list[TableRow]:
    """Rows of text from rows of Python's values, without the empty ones and the comments."""
    rows = []
    for number, values in numbered:
        cells = list(map(_cell, values))
        if any(cells) and not cells[0].startswith("# "):
            rows.append(TableRow(number=number, cells=cells))
    return rows


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if not isinstance(value, float):
        return tidy(str(value))

    written = repr(float(value))
    if value.is_integer() and abs(value) < _LARGEST_WHOLE_NUMBER:
        return str(int(value))
    if "e" in written or not is_value(written):
        return written
    # With an exponent, 1.234 cannot be read as grouped thousands.
    return written + "e0"


def _workbook_rows(name: str, data: bytes, wanted: str | None) -> list[TableRow]:
    """Those of the `wanted` sheet, or else of the only visible one that has a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise _too_large(f"{name}, unpacked,")
        with warnings.catch_warnings(action="ignore"):
            sheets = _rows_by_sheet(name, data, wanted)
    except DynsimError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cause = f"{name} is damaged, or is no .xlsx workbook ({error})."
        raise DynsimError(cause, remedy="Save it as .xlsx or CSV.") from error

    with_tables = [title for title, rows in sheets.items() if _has_a_table(rows)]
    if len(with_tables) > 1:
        raise DynsimError(
            f"{name} has tables on the sheets {', '.join(map(repr, with_tables))}.",
            remedy="Name one with " + reading_option("sheet") + ".",
        )
    if with_tables:
        return sheets[with_tables[0]]
    return next(iter(sheets.values()), [])


def _has_a_table(rows: list[TableRow]) -> bool:
    return sum(row.has_a_value for row in rows[:_PREVIEW_ROWS]) > 1


def _rows_by_sheet(name: str, data: bytes, wanted: str | None) -> dict[str, list[TableRow]]:
    import openpyxl  # slow to import

    values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
    titles = [sheet.title for sheet in values.worksheets]
    if wanted is not None and wanted not in titles:
        raise no_such(name, "sheet", wanted, titles)
    visible = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
    chosen = [wanted] if wanted else visible
    return {title: _worksheet_rows(name, values[title], formulas[title]) for title in chosen}


def _worksheet_rows(name: str, values: "Worksheet", formulas: "Worksheet") -> list[TableRow]:
    # The size that a sheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    cell_count = 0
    for row_values, row_formulas in zip(values.values, formulas.values, strict=True):
        cell_count += len(row_values) + 1
        if cell_count > MOST_CELLS:
            raise _too_large(name)
        rows.append([_shown(value, formula) for value, formula in zip(row_values, row_formulas, strict=True)])
    return _typed_rows(enumerate(rows, 1))


def _shown(value: object, formula: object) -> object:
    """A formula that was never calculated has no value. It must not pass for an empty cell, unless it can give one."""
    if value is None and formula and '""' not in str(formula):
        return f"formula {formula}"
    return value
