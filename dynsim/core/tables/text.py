"""From the bytes of a text file to rows of cells."""

import codecs
import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from dynsim.core.errors import DynsimError, warn
from dynsim.core.tables.cells import is_text, is_value, tidy
from dynsim.core.tables.names import key

Row = tuple[int, list[str]]
"""Its number in the file, and its cells."""
BLANKS = " "
_MARKS = {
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
_TAG = re.compile(r'^(\s*"?)#(?=\w)')
_SAMPLE_WORDS = {"#", "id", "no", "nr", "number", "sample", "sampleid", "sampleno", "samplenumber", "specimen", "tube"}
_SAMPLE = 300


def decoded(name: str, data: bytes, expected: Sequence[str]) -> str:
    """Among Windows code pages, the first in which one of the `expected` names turns up."""
    encoding = next((code for mark, code in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeError:
        wanted = [word.casefold() for word in expected if not word.isascii()]
        fitting = (c for c in _CODE_PAGES if any(w in head.decode(c, "replace").casefold() for w in wanted))
        text = data.decode(encoding or next(fitting, "cp1252"), "replace")
    text = text.rstrip("\0\x1a")
    if re.search("[\0-\x08]", text):
        raise DynsimError(f"'{name}' is not a table. Save it as CSV, as text or as .xlsx.")
    return text


def rows_of(name: str, text: str) -> tuple[list[Row], Row | None, str]:
    """The rows, the last comment above the first value as a possible header, and the delimiter."""
    lines = re.split("\r\r\n|\r\n|\n|\r", text)
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    lines[0] = "" if declared else lines[0]
    # A hash can also be the title of a column of row numbers.
    comments = {i: line for i, line in enumerate(lines) if _COMMENT.match(line) and not re.match("#[,;\t]", line)}
    for index in comments:
        lines[index] = ""
    tagged = {index: _TAG.sub(r"\1", line) for index, line in comments.items() if _TAG.match(line)}
    filled = [index for index, line in enumerate(lines) if line.strip()]
    sample = [lines[index] for index in filled[:_SAMPLE]]
    numbered = [line for line in tagged.values() if line.lstrip('" ')[:1].isdigit()]
    delimiter = declared[1] if declared else _delimiter(sample + numbered[:_SAMPLE])
    for index in _numbered_rows(name, lines, tagged, delimiter):
        lines[index] = tagged[index]
    try:
        rows = [row for row in _split(lines, delimiter) if any(row[1])]
    except csv.Error as error:
        raise DynsimError(f"'{name}' has a quotation mark that is never closed, or a huge cell ({error}).") from error
    header = None
    above = [index for index in comments if filled and index < filled[0]]
    for index in above[::-1][:3]:
        cells = next(_split([_COMMENT.sub("", comments[index], count=1)[:10_000]], delimiter))[1]
        if rows and len(cells) == len(rows[-1][1]) and all(map(is_text, cells)):
            header = index + 1, cells
            break
    return rows, header, delimiter


def _numbered_rows(name: str, lines: Sequence[str], tagged: dict[int, str], delimiter: str) -> list[int]:
    """Which of the `tagged` lines are data that begin with a sample's number, like #1, and not comments.

    They are if they have the table's shape, and either its first column names samples or it has no other data. With
    that shape alone they may as well be rows that someone has commented out, so a warning says what was done.
    """

    def cells(line: str) -> list[str]:
        with contextlib.suppress(csv.Error):
            return next(_split([line], delimiter))[1]
        return []

    if not tagged:
        return []
    others = [cells(line) for line in [line for line in lines if line.strip()][:_SAMPLE]]
    widths = {len(row) for row in others if len(row) > 1}
    rows = {index: cells(line) for index, line in tagged.items()}
    shaped = [index for index, row in rows.items() if len(row) in widths and any(map(is_value, row[1:]))]
    names_samples = any(key(row[0]) in _SAMPLE_WORDS for row in others if len(row) > 1)
    if not shaped or names_samples or not any(is_value(cell) for row in others for cell in row):
        return shaped
    numbers = ", ".join(str(index + 1) for index in shaped[:5]) + " and more" * (len(shaped) > 5)
    warn(
        f"In '{name}', rows that look like data begin with # and are left out as comments: {numbers}. To keep them, "
        "remove the #. To confirm that they are comments, put a space after it."
    )
    return []


def _split(lines: Sequence[str], delimiter: str) -> Iterator[Row]:
    if delimiter == BLANKS:
        for number, line in enumerate(lines, 1):
            yield number, [tidy(word) for word in _WORD.findall(re.sub(rf"\s{_HASH}.*", "", line))]
        return
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = 1
    for cells in reader:
        if reader.line_num > number and _swallows_rows(cells, delimiter):
            raise csv.Error(f"row {number}")
        if cells and " #" in cells[-1] and is_value(value := cells[-1].partition(" #")[0].strip()):
            cells[-1] = value
        yield number, [tidy(cell) for cell in cells]
        number = reader.line_num + 1


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """A quoted cell may have several lines, but not ones that begin like a row."""
    later = (line for cell in cells for line in cell.split("\n")[1:] if delimiter in line)
    return any(is_value(line.partition(delimiter)[0].strip()) for line in later)


def _delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the most digits in cells that are values. Blanks also split labels, so they must lead far."""
    scores = {}
    widths = {}
    for delimiter in ("\t", ";", "|", ",", BLANKS):
        with contextlib.suppress(csv.Error):
            rows = [next(_split([line], delimiter))[1] for line in lines]
            rows = [row for row in rows if any(map(is_value, row))]
            scores[delimiter] = sum(
                sum(map(str.isdigit, c)) for row in rows if len(row) > 1 for c in row if is_value(c)
            )
            widths[delimiter] = Counter(len(row) for row in rows)
    if not any(scores.values()):
        return ","
    # Runs of tabs may only align the columns.
    if "\t" in widths and len(widths["\t"]) > 1 and len(widths[BLANKS]) == 1 and any("\t\t" in line for line in lines):
        del scores["\t"]
    return max(scores, key=lambda delimiter: scores[delimiter] * {BLANKS: 0.7, ",": 0.9}.get(delimiter, 1))
