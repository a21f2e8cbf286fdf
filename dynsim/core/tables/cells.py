"""What one cell of a table holds: nothing, a number, a date or text."""

import re
import unicodedata
from typing import NamedTuple

SAMPLE_ROWS = 300
"""The first rows, from which a table's form is judged: enough to get well past any titles, and quick in a long file."""
_LONGEST_QUOTATION = 40
"""Of a cell in a message, in characters. It is enough to recognise the cell, which may be a whole paragraph."""

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", "none", "nd", "n.d.", "missing"}
_MISSING |= {"-", "--", "–", "—", ".", "..", "?", "\\n"}
_EXPONENT = r"(?:e[+-]?\d+)?"
_NUMBERS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, '’]\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. '’]\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
"""The form of a number, for each decimal mark."""
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[ t,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
DAY_OR_MONTH_FIRST = re.compile(
    rf"(?P<first>\d\d?)(?P<separator>[-/.])(?P<second>\d\d?)(?P=separator)(?P<year>\d{{4}}|\d\d)(?P<clock>{_CLOCK})",
    re.IGNORECASE,
)
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|(?:[a-z]+day, )?"
    rf"(?:\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}|{_MONTH}(?: \d\d?(?:st|nd|rd|th)?)?)[-, ]+\d{{2,4}}){_CLOCK}",
    re.IGNORECASE,
)
_JOINER_IN_WORD = re.compile(r"(?<=[^\0-\x7f])[\u200c\u200d](?=[^\0-\x7f])")
"""Between letters or pictographs, the two invisible joiners are part of the spelling."""
_WRAPPED = re.compile(r"""=?"(.*)"|'(.*?)'?""")
_FORTRAN_EXPONENT = re.compile(r"(?<=\d)d(?=[+-]?\d)")


class TableRow(NamedTuple):
    """A line of a table."""

    number: int
    """In the file, from 1."""
    cells: list[str]

    @property
    def has_a_value(self) -> bool:
        return any(map(is_value, self.cells))


def tidy(cell: str) -> str:
    """Without padding, invisible marks, and the wrappings that keep a spreadsheet from converting it."""
    cell = cell.strip()
    if not cell.isascii():
        cell = _without_invisible_marks(unicodedata.normalize("NFC", cell)).strip()
    wrapped = _WRAPPED.fullmatch(cell) if cell.startswith(("=", "'", '"')) else None
    if wrapped:
        return (wrapped[1] or wrapped[2] or "").strip()
    return cell


def _without_invisible_marks(cell: str) -> str:
    kept = {joiner.start() for joiner in _JOINER_IN_WORD.finditer(cell)}
    return "".join(letter for index, letter in enumerate(cell) if index in kept or unicodedata.category(letter) != "Cf")


def quoted(cell: str) -> str:
    """A cell as a message shows it."""
    return repr(cell[:_LONGEST_QUOTATION])


def is_missing(cell: str) -> bool:
    """Whether it is empty, or a mark such as NA."""
    return cell.lower() in _MISSING


def number(cell: str, decimal: str) -> float | None:
    """The cell's value if that is its decimal mark. The other mark, spaces and apostrophes may group thousands."""
    if not cell.isascii():
        cell = "".join(map(_plain_form, cell))
    cell = _FORTRAN_EXPONENT.sub("e", cell.lower().replace("−", "-"))
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    other_mark = "," if decimal == "." else "."
    ungrouped = re.sub(f"[ '’{other_mark}]", "", cell)
    return float(ungrouped.replace(",", "."))


def _plain_form(letter: str) -> str:
    """Only spaces and full-width forms are folded: NFKC would also turn 10³ into 103."""
    is_full_width = letter > "\uff00"
    return unicodedata.normalize("NFKC", letter) if letter.isspace() or is_full_width else letter


def is_date(cell: str) -> bool:
    """Whether it has the form of a date. It may still name a day that does not exist."""
    return bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it is a date, or a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None or is_date(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)
