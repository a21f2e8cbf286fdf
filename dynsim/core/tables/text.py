"""From the bytes of a text file to rows of cells."""

import codecs
import contextlib
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from dynsim.core.errors import DynsimError, warn
from dynsim.core.tables.cells import SAMPLE_ROWS, TableRow, is_text, is_value, tidy
from dynsim.core.tables.names import key

BLANKS = " "
"""The delimiter of a file whose cells are parted by runs of white space."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "mac_roman", "cp850")
_HASH = r"#(?!N/A|[A-ZÀ-Ý¡¿/0]+[!?]|#{4,}[,;\t])"
"""One that opens a comment, and not a spreadsheet's mark of an error, such as #DIV/0!, or of a narrow column."""
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|%|//)+')
_WORD = re.compile(
    r'"[^"]*"|\d{4}-\d\d-\d\d \d\d:\d\d\S*|[^\s(\[]+(?: ?(?:\([^)]*\)|\[[^\]]*\]))+(?!\S)|\S+'
)  # fmt: skip
"""A cell between blanks: a quotation, a date with its time, a name with its unit in brackets, or a plain word."""
_TAG = re.compile(r'^(\s*"?)#(?=\w)')
"""A hash right before a word, as in #1, which may number a sample."""
_SAMPLE_WORDS = {"#", "id", "no", "nr", "number", "sample", "sampleid", "sampleno", "samplenumber", "specimen", "tube"}
"""The names of a first column that numbers the samples."""

_ENCODING_SAMPLE = 4096
"""The first bytes, which hold the header, and from which the encoding is judged."""
_LEAST_ZERO_SHARE = 0.25
"""Of the bytes, for UTF-16 without a mark. Half are 0 in Latin text and digits, and none in other encodings."""
_DELIMITER_WEIGHTS = {"\t": 1, ";": 1, "|": 1, ",": 0.9, BLANKS: 0.7}
"""Commas also split decimals, and blanks split labels too, so these two must lead by a margin. Ties go to the first."""
_HEADER_COMMENTS = 3
"""How many of the last comments above the data may be the header, since units or a rule may follow it."""
_LONGEST_HEADER = 10_000
"""The characters of a comment that are tried as a header, well within the `csv` module's limit on one cell."""
_MOST_ROWS_SHOWN = 5
"""Of the rows that a warning is about, which keeps it to a line or two."""


class ParsedText(NamedTuple):
    """A text file's rows, without its comments."""

    rows: list[TableRow]
    commented_header: TableRow | None
    """A comment above the rows that could be their header."""
    delimiter: str


def decoded(name: str, data: bytes, expected: Sequence[str]) -> str:
    """The text of a file.

    Args:
        name: The file, as messages call it.
        data: Its bytes.
        expected: Names that the header may have. Among Windows code pages, the first that shows one is taken.
    """
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeError:
        text = data.decode(encoding or _code_page(data[:_ENCODING_SAMPLE], expected), "replace")
    text = text.rstrip("\0\x1a")
    if re.search("[\0-\x08]", text):
        raise DynsimError(f"{name} is not a table.", remedy="Save it as CSV, as text or as .xlsx.")
    return text


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zeros show it."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_ENCODING_SAMPLE]
    if head.count(0) <= _LEAST_ZERO_SHARE * len(head):
        return None
    return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"


def _code_page(head: bytes, expected: Sequence[str]) -> str:
    telling = [word.casefold() for word in expected if not word.isascii()]
    for page in _CODE_PAGES:
        text = head.decode(page, "replace").casefold()
        if any(word in text for word in telling):
            return page
    return _CODE_PAGES[0]


def parsed(name: str, text: str) -> ParsedText:
    """Split a text into rows of cells. `name` is its file, as messages call it."""
    lines = re.split("\r\r\n|\r\n|\n|\r", text)
    declaration = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    if declaration:
        lines[0] = ""
    comments = {index: line for index, line in enumerate(lines) if _is_comment(line)}
    for index in comments:
        lines[index] = ""

    untagged = {index: _TAG.sub(r"\1", line) for index, line in comments.items() if _TAG.match(line)}
    filled = [index for index, line in enumerate(lines) if line.strip()]
    sample = [lines[index] for index in filled[:SAMPLE_ROWS]]
    delimiter = declaration[1] if declaration else _delimiter(sample + _beginning_with_digits(untagged.values()))
    for index in _numbered_samples(name, sample, untagged, delimiter):
        lines[index] = untagged[index]

    rows = _filled_rows(name, lines, delimiter)
    header = None
    if rows and filled:
        above = {index: line for index, line in comments.items() if index < filled[0]}
        header = _commented_header(above, delimiter, width=len(rows[-1].cells))
    return ParsedText(rows=rows, commented_header=header, delimiter=delimiter)


def _is_comment(line: str) -> bool:
    # A hash can also be the title of a column of row numbers.
    return bool(_COMMENT.match(line)) and not line.startswith(("#,", "#;", "#\t"))


def _beginning_with_digits(lines: Iterable[str]) -> list[str]:
    return [line for line in lines if line.lstrip('" ')[:1].isdigit()][:SAMPLE_ROWS]


def _filled_rows(name: str, lines: Sequence[str], delimiter: str) -> list[TableRow]:
    try:
        return [row for row in _split(lines, delimiter) if any(row.cells)]
    except csv.Error as error:
        raise DynsimError(f"{name} has a quotation mark that is never closed, or a huge cell ({error}).") from error


def _commented_header(comments: dict[int, str], delimiter: str, *, width: int) -> TableRow | None:
    """The last of the comments, by their lines' indices, that has a name for every column."""
    for index in reversed(list(comments)[-_HEADER_COMMENTS:]):
        cells = _cells_of(_COMMENT.sub("", comments[index], count=1)[:_LONGEST_HEADER], delimiter)
        if len(cells) == width and all(map(is_text, cells)):
            return TableRow(number=index + 1, cells=cells)
    return None


def _numbered_samples(name: str, sample: Sequence[str], untagged: dict[int, str], delimiter: str) -> list[int]:
    """Which lines are data that begin with a sample's number, like #1, and not comments.

    They are if they have the table's shape, and either its first column names samples or it has no other data. With
    that shape alone they may as well be rows that someone has commented out, so a warning says what was done.

    Args:
        name: The file, as messages call it.
        sample: The first lines that are no comments.
        untagged: The lines in doubt by their indices, without their hashes.
        delimiter: Between cells.
    """
    if not untagged:
        return []
    others = [_cells_if_any(line, delimiter) for line in sample]
    with_columns = [cells for cells in others if len(cells) > 1]
    widths = set(map(len, with_columns))

    def is_shaped_like_data(index: int) -> bool:
        cells = _cells_if_any(untagged[index], delimiter)
        return len(cells) in widths and any(map(is_value, cells[1:]))

    shaped = list(filter(is_shaped_like_data, untagged))
    names_samples = any(key(cells[0]) in _SAMPLE_WORDS for cells in with_columns)
    has_other_data = any(any(map(is_value, cells)) for cells in others)
    if names_samples or not has_other_data:
        return shaped
    if shaped:
        _warn_of_comments(name, shaped)
    return []


def _warn_of_comments(name: str, indices: list[int]) -> None:
    numbers = ", ".join(str(index + 1) for index in indices[:_MOST_ROWS_SHOWN])
    if len(indices) > _MOST_ROWS_SHOWN:
        numbers += " and more"
    warn(
        f"In {name}, rows that look like data begin with # and are left out as comments: {numbers}.",
        "To keep them, remove the #. To confirm that they are comments, put a space after it.",
    )


def _cells_of(line: str, delimiter: str) -> list[str]:
    return next(_split([line], delimiter)).cells


def _cells_if_any(line: str, delimiter: str) -> list[str]:
    try:
        return _cells_of(line, delimiter)
    except csv.Error:
        return []


def _split(lines: Sequence[str], delimiter: str) -> Iterator[TableRow]:
    """The rows, without any comments at their ends. Raises `csv.Error` where quotation marks do not pair."""
    if delimiter == BLANKS:
        for number, line in enumerate(lines, 1):
            words = _WORD.findall(re.sub(rf"\s{_HASH}.*", "", line))
            yield TableRow(number=number, cells=[tidy(word) for word in words])
        return

    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    for cells in reader:
        if reader.line_num > number and _swallows_rows(cells, delimiter):
            raise csv.Error(f"row {number}")
        if cells and " #" in cells[-1]:
            cells[-1] = _without_comment(cells[-1])
        yield TableRow(number=number, cells=[tidy(cell) for cell in cells])
        number = reader.line_num + 1


def _without_comment(cell: str) -> str:
    """A hash opens a comment only after a value. In text it may be meant, as in "flask #2"."""
    before, _, _ = cell.partition(" #")
    return before.strip() if is_value(before.strip()) else cell


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A quoted cell may have several lines, but not ones that begin like a row."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            first_cell, is_delimited, _ = line.partition(delimiter)
            if is_delimited and is_value(first_cell.strip()):
                return True
    return False


def _delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the most digits in cells that are values."""
    scores = {}
    widths = {}
    for delimiter, weight in _DELIMITER_WEIGHTS.items():
        with contextlib.suppress(csv.Error):
            rows = [_cells_of(line, delimiter) for line in lines]
            with_values = [cells for cells in rows if any(map(is_value, cells))]
            scores[delimiter] = weight * sum(map(_digits_in_values, with_values))
            widths[delimiter] = set(map(len, with_values))
    if not any(scores.values()):
        return ","

    # Runs of tabs may only align the columns.
    only_blanks_are_regular = len(widths.get("\t", ())) > 1 and len(widths[BLANKS]) == 1
    if only_blanks_are_regular and any("\t\t" in line for line in lines):
        del scores["\t"]
    return max(scores, key=lambda delimiter: scores[delimiter])


def _digits_in_values(cells: list[str]) -> int:
    """A row that the delimiter did not split counts for nothing."""
    if len(cells) < 2:
        return 0
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_value(cell))
