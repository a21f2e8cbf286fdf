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
from dynsim.core.tables import text
from dynsim.core.tables.cells import is_value, tidy
from dynsim.core.tables.text import Row

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

MOST_BYTES, MOST_CELLS = 100_000_000, 10_000_000
TYPED = ""
"""The delimiter of a source whose numbers came as numbers."""


class Sheet(NamedTuple):
    name: str
    """The source, as messages call it."""
    rows: list[Row]
    header: Row | None
    """A DataFrame's names, or a comment that could be a file's header."""
    delimiter: str


def _too_large(name: str) -> DynsimError:
    return DynsimError(
        f"{name} is larger than a table may be: {MOST_BYTES // 10**6} MB, and {MOST_CELLS:,} cells or lines. "
        "Keep only the rows and columns that you need."
    )


def from_file(path: str | os.PathLike[str], sheet: str | None, expected: Sequence[str]) -> Sheet:
    file = Path(path).expanduser()
    name = f"'{os.fspath(path)}'"
    try:
        if file.stat().st_size > MOST_BYTES:
            raise _too_large(name)
        with file.open("rb") as opened:
            data = opened.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DynsimError(f"Cannot read {name}: {reason}. Check the name and the folder.") from error
    if data.startswith(b"PK\x03\x04"):
        return Sheet(name=name, rows=_workbook_rows(name, data, sheet), header=None, delimiter=TYPED)
    if sheet is not None:
        raise DynsimError(f"{name} is no workbook, and has no sheets. Leave out `sheet`.")
    marks = max(data.count(b"\n"), data.count(b"\r")) + max(map(data.count, (b",", b";", b"\t", b"|")))
    if len(data) > MOST_BYTES or max(marks, data.count(b" ") // 4) > MOST_CELLS:
        raise _too_large(name)
    return Sheet(name, *text.rows_of(os.fspath(path), text.decoded(os.fspath(path), data, expected)))


def from_frame(frame: pd.DataFrame) -> Sheet:
    """An index that has a name, or holds dates or times, is a column too."""
    name = frame.attrs.get("source", "<DataFrame>")
    if frame.size > MOST_CELLS:
        raise _too_large(name)
    numbers = frame.index.tolist() if frame.index.name == "row" else range(1, len(frame) + 1)
    if frame.index.name != "row" and (any(frame.index.names) or frame.index.dtype.kind not in "iu"):
        frame = frame.reset_index(allow_duplicates=True, names=[n or "time" for n in frame.index.names])
    rows = _rows(zip(numbers, frame.itertuples(index=False, name=None), strict=True))
    is_named = not all(isinstance(label, int) for label in frame.columns)
    return Sheet(
        name=name,
        rows=rows,
        header=(0, [tidy(str(label)) for label in frame.columns]) if is_named else None,
        delimiter=TYPED,
    )


def _rows(numbered: Iterable[tuple[int, Iterable[object]]]) -> list[Row]:
    rows = ((number, list(map(_cell, values))) for number, values in numbered)
    return [row for row in rows if any(row[1]) and not row[1][0].startswith("# ")]


def _cell(value: object) -> str:
    """A typed number gets an exponent, so that it cannot be read as grouped thousands."""
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if isinstance(value, float) and is_value(written := repr(float(value))):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else written + "e0" * ("e" not in written)
    return "" if value is None else tidy(str(value))


def _workbook_rows(name: str, data: bytes, wanted: str | None) -> list[Row]:
    import openpyxl  # slow to import

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise _too_large(f"{name}, unpacked,")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            titles = [sheet.title for sheet in values.worksheets]
            if wanted is not None and wanted not in titles:
                raise no_such(name, "sheet", wanted, titles)
            shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            sheets = {
                title: _sheet_rows(name, values[title], formulas[title]) for title in ([wanted] if wanted else shown)
            }
    except DynsimError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise DynsimError(f"{name} is damaged, or is no .xlsx workbook ({error}). Save it as .xlsx or CSV.") from error
    tables = [title for title, rows in sheets.items() if sum(any(map(is_value, row)) for _, row in rows[:200]) > 1]
    if len(tables) > 1:
        raise DynsimError(
            f"{name} has tables on the sheets {', '.join(map(repr, tables))}. Name one with `sheet`, in ds.read_table."
        )
    return sheets[tables[0]] if tables else next(iter(sheets.values()), [])


def _sheet_rows(name: str, values: "Worksheet", formulas: "Worksheet") -> list[Row]:
    # The size that a sheet declares is often wrong.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows = []
    cells = 0
    for number, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        if (cells := cells + len(row) + 1) > MOST_CELLS:
            raise _too_large(name)
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        pairs = zip(row, written, strict=True)
        rows.append((number, [f"formula {w}" if v is None and w and '""' not in str(w) else v for v, w in pairs]))
    return _rows(rows)
