"""Telling a sheet's header and data from the titles and notes around them."""

from collections import Counter
from collections.abc import Sequence

from dynsim.core.errors import DynsimError
from dynsim.core.tables.cells import is_missing, is_text, is_value
from dynsim.core.tables.names import key
from dynsim.core.tables.sources import TYPED, Sheet
from dynsim.core.tables.text import BLANKS, Row

_SAMPLE = 300
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average"}


def header_and_data(sheet: Sheet, expected: Sequence[str]) -> tuple[list[str] | None, list[Row]]:
    """The columns' names, if they have any, and the rows of data, all equally long."""
    rows = sheet.rows
    wanted = set(map(key, expected))
    if not any(is_value(cell) for _, cells in rows[:_SAMPLE] for cell in cells):
        raise DynsimError(f"{sheet.name} holds no rows of numbers. Give a table with a column for each quantity.")
    if sheet.header and sheet.delimiter == TYPED:
        return sheet.header[1], rows
    numeric = _value_columns(rows[:_SAMPLE])
    above = _rows_above(rows, numeric, wanted)
    # A line of units may follow the names, and a title may come before them.
    candidates = [row for row in above if _is_header(row[1], numeric)] or ([sheet.header] if sheet.header else [])
    # Blanks split a title into as many cells as it has words.
    width = len(rows[min(len(above), len(rows) - 1)][1])
    fitting = [row for row in candidates if sheet.delimiter == BLANKS and width - len(row[1]) in (0, 1)]
    best = max(fitting or candidates, key=lambda row: (_hits(row[1], wanted), _filled(row[1])), default=None)
    header = None if best is None else best[1]
    first = len(above)
    data = [row for row in rows[first:] if row[1] != header and not _is_note(row[1], numeric)]
    while data and key(next(filter(None, data[-1][1]))) in _SUMMARIES:
        data.pop()
    if not data:
        raise DynsimError(f"{sheet.name} holds no rows of numbers below its header. Check the file.")
    return _squared(sheet, header, data)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _hits(cells: list[str], wanted: set[str]) -> int:
    return len(wanted & set(map(key, cells)))


def _value_columns(rows: list[Row]) -> list[int]:
    """Those in which the rows that have any values mostly hold them."""
    values = Counter[int]()
    texts = Counter[int]()
    for _, cells in rows:
        if any(map(is_value, cells)):
            values.update(index for index, cell in enumerate(cells) if is_value(cell))
            texts.update(index for index, cell in enumerate(cells) if is_text(cell))
    usual = max(values.values())
    return sorted([index for index in values if values[index] > max(texts[index], 0.2 * usual)] or values)


def _at(cells: list[str], columns: list[int]) -> list[str]:
    return [cells[index] if index < len(cells) else "" for index in columns]


def _is_header(cells: list[str], numeric: list[int]) -> bool:
    labels = _at(cells, numeric)
    return not any(map(is_value, labels)) and _filled(labels) >= min(max(2, len(labels) - 2), max(len(labels) - 1, 1))


def _is_note(cells: list[str], numeric: list[int]) -> bool:
    """A row with one piece of text, a rule, or only marks for missing values."""
    if _filled(cells) > 1 and not all(is_missing(cell) or not cell.strip("-=:_+") for cell in cells):
        return False
    return not any(map(is_value, cells)) and (len(numeric) > 1 or not any(map(is_text, cells)))


def _rows_above(rows: list[Row], numeric: list[int], wanted: set[str]) -> list[Row]:
    """Everything before the data. Below a header, any row with a value is data, so that a slip in it is reported."""
    head = rows[:_SAMPLE]
    is_clean = [any(map(is_value, _at(c, numeric))) and not any(map(is_text, _at(c, numeric))) for _, c in head]
    named = [i for i, (_, cells) in enumerate(head) if _is_header(cells, numeric) and _hits(cells, wanted)]
    clean = next((i for i in range(named[0] if named else 0, len(head)) if is_clean[i]), len(head))
    headers = [i for i in range(clean) if _is_header(head[i][1], numeric)]
    for index in range(headers[-1] + 1 if headers else 0, clean):
        cells = head[index][1]
        # Without a header, a line with a number is a title unless it is shaped like the data.
        is_numeric = is_value(_at(cells, numeric)[0]) or 2 * sum(map(is_value, _at(cells, numeric))) >= len(numeric)
        is_shaped = clean == len(head) or (len(cells) == len(head[clean][1]) and is_numeric)
        if any(map(is_value, cells)) and (headers or is_shaped):
            return rows[:index]
    return rows[:clean]


def _squared(sheet: Sheet, header: list[str] | None, data: list[Row]) -> tuple[list[str] | None, list[Row]]:
    usual = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    if header and usual == len(header) + 1 and sheet.delimiter in (BLANKS, "\t") and data[0][1][0] in ("0", "1"):
        # R and pandas print row numbers without a name above them.
        first = int(data[0][1][0])
        if all(cells[0] == str(first + index) for index, (_, cells) in enumerate(data)) and data[0][1][-1]:
            header = ["", *header]
    width = len(header) if header else usual
    if sheet.delimiter == TYPED:
        width = max(width, *(len(cells) for _, cells in data))
    for number, cells in data:
        if len(cells) == width:
            continue
        if any(cells[width:]) or (len(cells) < width and sheet.delimiter == BLANKS):
            advice = {
                BLANKS: "Write NA for a missing value, and put quotes round a name that has spaces",
                ",": "If a comma is a decimal mark or groups thousands, put quotes round the number",
            }.get(sheet.delimiter, "Remove the stray cell, or give its column a name")
            others = "the header has" if header else "most rows have"
            raise DynsimError(f"{sheet.name}, row {number} has {len(cells)} cells, and {others} {width}. {advice}.")
        cells[:] = [*cells, *[""] * width][:width]
    return header and [*header, *[""] * width][:width], data
