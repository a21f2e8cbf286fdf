"""From dates to the times of a model."""

from typing import Literal

import numpy as np
import pandas as pd

from dynsim.core.errors import DynsimError
from dynsim.core.messages import option

TimeUnit = Literal["second", "minute", "hour", "day", "week", "month", "year"]

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
"""The units of a fixed length. Months and years follow the calendar."""
_LONGEST_DAILY_SPACING = 1.5
"""In days. If no two dates are closer, nothing suggests that a map's step is a day."""
_MOST_LATENESS = 0.25
"""In steps of a map: how early or late a survey may be, and still be nearer by far to its own step than to the next."""


def elapsed(dates: pd.DatetimeIndex, unit: TimeUnit | None) -> tuple[np.ndarray, str]:
    """Calendar years, or else the time since the first date; and a label that says which.

    Without a unit, dates count in years if they all fall on one day of the year, and otherwise in days.
    """
    first = dates.min()
    if unit is None:
        is_yearly = len(set(dates.strftime("%m-%d %X"))) == 1
        unit = "year" if is_yearly else "day"
    if unit in _SECONDS:
        return ((dates - first).total_seconds() / _SECONDS[unit]).to_numpy(), f"{unit}s since {first:%Y-%m-%d}"

    days_into_month = dates.day - 1 + (dates - dates.normalize()).total_seconds() / _SECONDS["day"]
    is_same_day_of_month = dates.is_month_end.all() or days_into_month.nunique() == 1
    share_of_month = 0 if is_same_day_of_month else days_into_month / dates.days_in_month
    months = (12 * dates.year + dates.month - 1 + share_of_month).to_numpy(float)
    if unit == "month":
        return months - months.min(), f"months since {first:%Y-%m-%d}"
    if is_same_day_of_month and dates.month.nunique() == 1:
        return months // 12, "year"
    return months / 12, "year"


def elapsed_steps(dates: pd.DatetimeIndex, unit: TimeUnit | None) -> tuple[np.ndarray, str]:
    """`elapsed` for a map: a survey that is a little early or late still falls on its step."""
    times, label = elapsed(dates, unit)
    least_spacing = np.diff(np.unique(times)).min(initial=np.inf)
    has_guessed_days = unit is None and label != "year"
    if has_guessed_days and least_spacing > _LONGEST_DAILY_SPACING:
        example = option("time_unit", "year")
        raise DynsimError(
            f"The dates are at least {least_spacing:g} days apart.",
            remedy="Say how long one step of the map is, as in " + example + ", or number the rows by generation.",
        )

    since_first = times - times.min()
    steps = np.round(since_first)
    if np.abs(since_first - steps).max() < _MOST_LATENESS:
        return steps + np.floor(times.min()), label
    return times, label
