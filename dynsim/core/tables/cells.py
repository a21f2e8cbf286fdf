"""What one cell of a table holds: nothing, a number, a date or text."""

import re
import unicodedata

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", "none", "nd", "n.d.", "missing"}
_MISSING |= {"-", "--", "–", "—", ".", "..", "?", "\\n"}
_EXPONENT = r"(?:e[+-]?\d+)?"
_READINGS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, '’]\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. '’]\d{{3}})+)(?:,\d+)?|,\d+){_EXPONENT}"),
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[ t,]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?)?"
DAY_OR_MONTH_FIRST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)({_CLOCK})", re.IGNORECASE)
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}|(?:[a-z]+day, )?"
    rf"(?:\d\d?(?:st|nd|rd|th|\.)?[- ]?{_MONTH}|{_MONTH}(?: \d\d?(?:st|nd|rd|th)?)?)[-, ]+\d{{2,4}}){_CLOCK}",
    re.IGNORECASE,
)


def tidy(cell: str) -> str:
    """Without padding, invisible marks, and the wrappings that keep a spreadsheet from converting it."""
    cell = cell.strip()
    if not cell.isascii():
        # Between letters or pictographs, the two joiners are part of the spelling.
        cell = unicodedata.normalize("NFC", cell)
        kept = {joiner.start() for joiner in re.finditer(r"(?<=[^\0-\x7f])[\u200c\u200d](?=[^\0-\x7f])", cell)}
        cell = "".join(c for i, c in enumerate(cell) if i in kept or unicodedata.category(c) != "Cf").strip()
    if cell[:1] in ("=", "'", '"') and (wrapped := re.fullmatch(r"""=?"(.*)"|'(.*?)'?""", cell)):
        return (wrapped[1] or wrapped[2] or "").strip()
    return cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def number(cell: str, decimal: str) -> float | None:
    """The cell's value if that is its decimal mark. The other mark, spaces and apostrophes may group thousands."""
    if not cell.isascii():
        # Only spaces and full-width forms are folded: NFKC would also turn 10³ into 103.
        cell = "".join(
            unicodedata.normalize("NFKC", letter) if letter.isspace() or letter > "\uff00" else letter
            for letter in cell
        )
    cell = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", cell.lower().replace("−", "-"))
    if not _READINGS[decimal].fullmatch(cell):
        return None
    return float(re.sub(f"[ '’{',' if decimal == '.' else '.'}]", "", cell).replace(",", "."))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def is_value(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None or is_date(cell)


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)
