"""Telling a sheet's header and data from the titles and notes around them."""

from collections import Counter
from collections.abc import Iterable, Sequence

from dynsim.core.errors import DynsimError
from dynsim.core.tables.cells import SAMPLE_ROWS, TableRow, is_missing, is_text, is_value
from dynsim.core.tables.names import key
from dynsim.core.tables.sources import TYPED, Sheet
from dynsim.core.tables.text import BLANKS

_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}
"""The words that begin a closing row which is no data."""
_LEAST_FILLED_SHARE = 0.2
"""Of the fullest column's values. A column with fewer may hold only a number from a title or a note."""
_RAGGED_ROW_REMEDIES = {
    BLANKS: "Write NA for a missing value, and put quotes round a name that has spaces.",
    ",": "If a comma is a decimal mark or groups thousands, put quotes round the number.",
}


def header_and_data(sheet: Sheet, expected: Sequence[str]) -> tuple[list[str] | None, list[TableRow]]:
    """The columns' names, if they have any, and the rows of data, all equally long.

    Args:
        sheet: All of the rows.
        expected: Names that the header may have.
    """
    sample = sheet.rows[:SAMPLE_ROWS]
    if not any(row.has_a_value for row in sample):
        raise DynsimError(
            f"{sheet.name} holds no rows of numbers.", remedy="Give a table with a column for each quantity."
        )
    if sheet.header and sheet.delimiter == TYPED:
        return sheet.header.cells, sheet.rows

    wanted = set(map(key, expected))
    numeric = _value_columns(sample)
    first = _first_data_row(sample, numeric, wanted)
    header = _header(sheet, first, numeric, wanted)
    data = [row for row in sheet.rows[first:] if row.cells != header and not _is_note(row.cells, numeric)]
    while data and _is_summary(data[-1].cells):
        data.pop()
    if not data:
        raise DynsimError(f"{sheet.name} holds no rows of numbers below its header.", remedy="Check the file.")
    return _rectangular(sheet, header, data)


def _filled_count(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _wanted_count(cells: list[str], wanted: set[str]) -> int:
    return len(wanted & set(map(key, cells)))


def _at(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[index] if index < len(cells) else "" for index in columns]


def _value_columns(rows: list[TableRow]) -> list[int]:
    """Those in which the rows that have any values mostly hold them."""
    values = Counter[int]()
    texts = Counter[int]()
    for row in rows:
        if row.has_a_value:
            values.update(index for index, cell in enumerate(row.cells) if is_value(cell))
            texts.update(index for index, cell in enumerate(row.cells) if is_text(cell))
    fewest = _LEAST_FILLED_SHARE * max(values.values())
    mostly_values = [index for index in values if values[index] > max(texts[index], fewest)]
    return sorted(mostly_values or values)


def _is_header(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row names the columns of values: all but two, or all but one if they are few, and at least one."""
    labels = _at(cells, numeric)
    all_but_two = max(len(labels) - 2, 2)
    all_but_one = max(len(labels) - 1, 1)
    return not any(map(is_value, labels)) and _filled_count(labels) >= min(all_but_two, all_but_one)


def _is_clean(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row is data beyond doubt."""
    own = _at(cells, numeric)
    return any(map(is_value, own)) and not any(map(is_text, own))


def _is_note(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has just one piece of text, a rule, or only marks for missing values."""
    if _filled_count(cells) > 1 and not all(is_missing(cell) or not cell.strip("-=:_+") for cell in cells):
        return False
    if any(map(is_value, cells)):
        return False
    # Beside a single column of values, text may be a slip in it.
    return len(numeric) > 1 or not any(map(is_text, cells))


def _is_summary(cells: list[str]) -> bool:
    first_filled = next(filter(None, cells))
    return key(first_filled) in _SUMMARIES


def _first_data_row(sample: list[TableRow], numeric: list[int], wanted: set[str]) -> int:
    """Its index. Below a header, any row with a value is data, so that a slip in it is reported."""
    rows = [row.cells for row in sample]
    is_named = (_is_header(cells, numeric) and _wanted_count(cells, wanted) > 0 for cells in rows)
    named = _first_true(is_named, default=0)
    is_clean = (index >= named and _is_clean(cells, numeric) for index, cells in enumerate(rows))
    clean = _first_true(is_clean, default=len(rows))
    headers = [index for index in range(clean) if _is_header(rows[index], numeric)]

    # Without a header, a line with a number is a title unless it is shaped like the data.
    takes_any_value = bool(headers) or clean == len(rows)
    for index in range(max(headers, default=-1) + 1, clean):
        if sample[index].has_a_value and (takes_any_value or _is_shaped_like(rows[index], rows[clean], numeric)):
            return index
    return clean


def _first_true(conditions: Iterable[bool], *, default: int) -> int:
    return next((index for index, holds in enumerate(conditions) if holds), default)


def _is_shaped_like(cells: list[str], data: list[str], numeric: list[int]) -> bool:
    """Whether a row is as long as one of `data`, with values in the first of their columns or in half of them."""
    are_values = [is_value(cell) for cell in _at(cells, numeric)]
    return len(cells) == len(data) and (are_values[0] or 2 * sum(are_values) >= len(numeric))


def _header(sheet: Sheet, first_data_row: int, numeric: list[int], wanted: set[str]) -> list[str] | None:
    """The best of the rows above the data. A line of units may follow the names, and a title may come before them."""
    candidates = [row.cells for row in sheet.rows[:first_data_row] if _is_header(row.cells, numeric)]
    if not candidates:
        return sheet.header.cells if sheet.header else None
    if sheet.delimiter == BLANKS:
        # Blanks split a title into as many cells as it has words.
        width = len(sheet.rows[min(first_data_row, len(sheet.rows) - 1)].cells)
        candidates = [cells for cells in candidates if len(cells) in (width, width - 1)] or candidates
    return max(candidates, key=lambda cells: (_wanted_count(cells, wanted), _filled_count(cells)))


def _rectangular(
    sheet: Sheet, header: list[str] | None, data: list[TableRow]
) -> tuple[list[str] | None, list[TableRow]]:
    """The header and the data at one width. Only empty cells are added or dropped."""
    widths = Counter(len(row.cells) for row in data)
    usual_width = max(widths, key=lambda width: widths[width])
    if header and usual_width == len(header) + 1 and _has_row_numbers(sheet, data):
        header = ["", *header]
    width = len(header) if header else usual_width
    if sheet.delimiter == TYPED:
        width = max(width, *widths)

    for row in data:
        # Between blanks, nothing shows which cell of a short row is the missing one.
        is_short = len(row.cells) < width and sheet.delimiter == BLANKS
        if is_short or any(row.cells[width:]):
            others = "the header has" if header else "most rows have"
            raise DynsimError(
                f"{sheet.name}, row {row.number} has {len(row.cells)} cells, and {others} {width}.",
                remedy=_RAGGED_ROW_REMEDIES.get(sheet.delimiter, "Remove the stray cell, or give its column a name."),
            )
        if len(row.cells) != width:
            row.cells[:] = _resized(row.cells, width)
    return _resized(header, width) if header else None, data


def _has_row_numbers(sheet: Sheet, data: list[TableRow]) -> bool:
    """R and pandas print row numbers without a name above them."""
    first_cells = data[0].cells
    if sheet.delimiter not in (BLANKS, "\t") or first_cells[0] not in ("0", "1") or not first_cells[-1]:
        return False
    return all(row.cells[0] == str(number) for number, row in enumerate(data, int(first_cells[0])))


def _resized(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))
