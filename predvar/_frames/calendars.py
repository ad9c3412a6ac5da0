"""The calendars of climate models, as cftime represents them.

Their year may have 360 days, so NumPy cannot hold their dates, but only the time between them.
"""

import sys
from datetime import timedelta
from typing import Any

import numpy as np

from predvar._frames.time_axis import Spacing


def is_cftime_index(index: Any) -> bool:
    """Tell whether an index is a CFTimeIndex, without importing xarray."""
    return type(index).__name__ == "CFTimeIndex"


def as_cftime_index(index: Any) -> Any:
    """Return an index of cftime's dates as a CFTimeIndex, and None for any other."""
    if is_cftime_index(index):
        return index
    cftime = sys.modules.get("cftime")
    xarray = sys.modules.get("xarray")
    if cftime is None or xarray is None or index.dtype != object or not len(index):
        return None
    if not all(isinstance(cell, cftime.datetime) for cell in index):
        return None
    return xarray.CFTimeIndex(index.to_numpy(), name=index.name)


def following_dates(index: Any, spacing: Spacing, count: int) -> Any:
    """Return the `count` dates that follow a CFTimeIndex, by months or by its usual step."""
    months = 12 * np.asarray(index.year, np.int64) + index.month - 1
    month_step = int(np.diff(months).min())
    # Rows that are 30 days apart also fall in a month each, for a while, but their day drifts.
    day_drifts = len(set(np.diff(index.asi8))) == 1 and len(set(index.day)) > 1
    ahead = range(1, count + 1)
    if month_step < 1 or day_drifts:
        dates = [index[-1] + timedelta(microseconds=spacing.step * step) for step in ahead]
    else:
        dates = _dates_in_months(index, [int(months[-1]) + month_step * step for step in ahead])
    return type(index)(dates, name=index.name)


def _dates_in_months(index: Any, months: list[int]) -> list:
    """Return a date like those of the index in each of these months, counted from the year 0."""
    # The middle of a month depends on its length, so each month follows its own last example.
    examples = {date.month: date for date in index}
    at_month_ends = all(date.day == date.daysinmonth for date in index)
    dates = []
    for number in months:
        year = number // 12
        month = number % 12 + 1
        example = examples.get(month, index[-1])
        first_day = example.replace(year=year, month=month, day=1)
        length = first_day.daysinmonth
        dates.append(first_day.replace(day=length if at_month_ends else min(example.day, length)))
    return dates
