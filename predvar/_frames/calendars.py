"""cftime's dates, whose year may have 360 days, so that NumPy can only count the time between."""

import sys
from datetime import timedelta
from typing import Any

import numpy as np

from predvar._frames.time_axis import Spacing


def own_calendar(index: Any) -> Any:
    """Return an index of cftime's dates as a CFTimeIndex, and None for any other."""
    if type(index).__name__ == "CFTimeIndex":
        return index
    cftime = sys.modules.get("cftime")
    xarray = sys.modules.get("xarray")
    if cftime is None or xarray is None or index.dtype != object or not len(index):
        return None
    if not all(isinstance(cell, cftime.datetime) for cell in index):
        return None
    return xarray.CFTimeIndex(index.to_numpy(), name=index.name)


def following_dates(index: Any, spacing: Spacing, count: int) -> Any:
    """Continue a CFTimeIndex by months if each row has its own, and otherwise by its step."""
    months = 12 * np.asarray(index.year, np.int64) + index.month - 1
    strides = np.diff(months)
    last = index[-1]
    ahead = range(1, count + 1)
    # Rows that are 30 days apart also fall in a month each, for a while, but their day drifts.
    drifts = len(set(np.diff(index.asi8))) == 1 and len(set(index.day)) > 1
    if strides.min() < 1 or drifts:
        dates = [last + timedelta(microseconds=spacing.step * step) for step in ahead]
        return type(index)(dates, name=index.name)
    latest = {date.month: date for date in index}  # the middle of a month depends on its length
    at_the_end = all(date.day == date.daysinmonth for date in index)
    dates = []
    for step in ahead:
        year, month = divmod(int(months[-1] + strides.min() * step), 12)
        like = latest.get(month + 1, last)
        first = like.replace(year=year, month=month + 1, day=1)
        length = first.daysinmonth
        dates.append(first.replace(day=length if at_the_end else min(like.day, length)))
    return type(index)(dates, name=index.name)
