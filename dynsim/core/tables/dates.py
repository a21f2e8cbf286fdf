"""Reading cells as dates, in a given order of day and month."""

import re
from collections.abc import Sequence

import pandas as pd

from dynsim.core.tables.cells import DAY_OR_MONTH_FIRST, is_date

_LAST_SHORT_YEAR = 68
"""A year of two digits is in the 2000s up to this, and in the 1900s beyond, as in POSIX."""
_LONGEST_SHORT_YEAR_SPAN = 50
"""In years. Dates with two-digit years that span more have probably been split across that divide."""
_MONTH_ABOVE_12 = re.compile(r"\d{4}\D(1[3-9]|[2-9]\d)")


def possible_orders(cells: Sequence[str]) -> list[str]:
    """Of day, month and year. Only where the day comes first are dates written with dots."""
    are_dotted = all(parts["separator"] == "." for parts in _with_year_last(cells))
    return ["dmy"] if are_dotted else ["dmy", "mdy"]


def dates_in_order(cells: Sequence[str], order: str) -> pd.DatetimeIndex:
    """The dates in UTC, NaT for a cell that is none. The `order`, "dmy" or "mdy", is for those with the year last."""
    texts = [_unambiguous(cell, day_first=order == "dmy") for cell in cells]
    return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None)


def leaves_centuries_open(cells: Sequence[str], dates: pd.DatetimeIndex) -> bool:
    """Whether the `dates` read from the cells may have been given the wrong centuries."""
    has_short_years = any(len(parts["year"]) == 2 for parts in _with_year_last(cells))
    return has_short_years and dates.max().year - dates.min().year > _LONGEST_SHORT_YEAR_SPAN


def _with_year_last(cells: Sequence[str]) -> list[re.Match[str]]:
    return list(filter(None, map(DAY_OR_MONTH_FIRST.fullmatch, cells)))


def _unambiguous(cell: str, *, day_first: bool) -> str:
    """The cell in a form that pandas cannot misread, or empty if it is no date."""
    parts = DAY_OR_MONTH_FIRST.fullmatch(cell)
    text = _iso(parts, day_first=day_first) if parts else cell
    # Left to itself, pandas would swap a month above 12 with the day.
    if _MONTH_ABOVE_12.match(text):
        return ""
    return text if is_date(text) or text.isdecimal() else ""


def _iso(parts: re.Match[str], *, day_first: bool) -> str:
    year = parts["year"]
    if len(year) == 2:
        century = "19" if int(year) > _LAST_SHORT_YEAR else "20"
        year = century + year
    day = parts["first"] if day_first else parts["second"]
    month = parts["second"] if day_first else parts["first"]
    return f"{year}-{int(month):02}-{int(day):02}{parts['clock']}"
