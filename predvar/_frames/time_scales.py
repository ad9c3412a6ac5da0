"""The ways to count time: in the ticks of a clock, in business days, or in months.

Monthly rows are uneven in seconds but even in months. So `time_axis` tries each scale that the
times could lie on, and takes the one in which most steps are equal.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_LAST_DAY = 31  # This number stands for the last day of any month.

# Rows that come closer than this are counted by a clock alone. It is well under a day, because
# a day on which the clocks change is short.
_LEAST_DAILY_STEP = np.timedelta64(12, "h")
# Rows that come closer than this are not monthly, even if each falls in a month of its own.
_LEAST_MONTHLY_STEP = 20 * DAY
# Rows that come closer than this are not tried as a few fixed days of each month.
_LEAST_SUBMONTHLY_STEP = 5 * DAY
# The days of the usual semi-monthly and ten-day series, which are accepted at once.
_USUAL_DAYS = ([1, 15], [1, 16], [15, _LAST_DAY], [1, 11, 21], [10, 20, _LAST_DAY])
# Other sets of days may have this many, and are accepted once they have come more than twice.
_MOST_DAYS_A_MONTH = 4


class TimeScale(NamedTuple):
    """A time axis, counted in one kind of unit."""

    steps: np.ndarray  # (n - 1,) the units from each row to the next
    after: Callable[[np.ndarray], np.ndarray]  # returns the times so many units after the last row
    on_wall_clock: bool = True  # It counts local time, which daylight saving moves.
    may_jitter: bool = False  # A step may be a little off, as those of a data logger are.


def candidate_scales(instants: np.ndarray, wall: np.ndarray) -> Iterator[TimeScale]:
    """Yield the scales that rising times could lie on. Of two that fit equally, the first wins."""
    elapsed = _clock(instants, on_wall_clock=False)
    if instants.dtype.kind == "m":  # Durations have no calendar.
        yield elapsed
        return
    shortest = np.diff(wall).min()
    if shortest < _LEAST_DAILY_STEP:
        yield elapsed
        if shortest > np.timedelta64(0, "h"):
            yield _clock(wall, on_wall_clock=True)
        return

    days = wall.astype("M8[D]")
    months = wall.astype("M8[M]")
    time_of_day = wall[-1] - days[-1]
    is_monthly = np.diff(months).view(np.int64).min() > 0 and shortest >= _LEAST_MONTHLY_STEP
    same_day = partial(_day_of_month, (days - months).max())
    if is_monthly:
        for day_in in (_month_end, same_day, _first_business_day, _last_business_day):
            if (day_in(months) == days).all():
                yield _monthly(months, day_in, time_of_day)
    elif shortest >= _LEAST_SUBMONTHLY_STEP:
        yield from _fixed_days_of_month(days, months, time_of_day)

    business = _business_days(days, time_of_day)
    # A lone Friday and Monday are more likely to be one business day apart than three days.
    if business and len(days) == 2 and business.steps[0] == 1 and shortest > 2 * DAY:
        yield business
    yield _clock(wall, on_wall_clock=True)
    yield elapsed
    if business:
        yield business
    if is_monthly:  # one row a month on a day that moves, such as the last trading day
        yield _monthly(months, same_day, time_of_day)


def _clock(times: np.ndarray, *, on_wall_clock: bool) -> TimeScale:
    """Count in the ticks of the times' own dtype."""
    steps = np.diff(times)

    def after(count: np.ndarray) -> np.ndarray:
        return times[-1] + count.astype(steps.dtype)

    return TimeScale(steps.view(np.int64), after, on_wall_clock=on_wall_clock, may_jitter=True)


def _business_days(days: np.ndarray, time_of_day: Any) -> TimeScale | None:
    """Count in days from Monday to Friday, if each row has such a day of its own."""
    if not (np.is_busday(days).all() and (np.diff(days) >= DAY).all()):
        return None

    def after(count: np.ndarray) -> np.ndarray:
        return np.busday_offset(days[-1], count) + time_of_day

    return TimeScale(np.busday_count(days[:-1], days[1:]), after)


def _monthly(months: np.ndarray, day_in: Callable, time_of_day: Any) -> TimeScale:
    """Count in months. `day_in` returns the day on which the row of each month falls."""

    def after(count: np.ndarray) -> np.ndarray:
        return day_in(months[-1] + count * _MONTH) + time_of_day

    return TimeScale(np.diff(months).view(np.int64), after)


def _fixed_days_of_month(
    days: np.ndarray, months: np.ndarray, time_of_day: Any
) -> Iterator[TimeScale]:
    """Yield the scale that counts the same few days of every month, if the rows show such days."""
    day_numbers = (days - months).view(np.int64) + 1
    day_numbers[days == _month_end(months)] = _LAST_DAY
    used = np.unique(day_numbers)
    has_repeated = 2 <= len(used) <= _MOST_DAYS_A_MONTH and len(days) > 2 * len(used)
    if not (has_repeated or used.tolist() in _USUAL_DAYS):
        return
    places = months.view(np.int64) * len(used) + np.searchsorted(used, day_numbers)

    def after(count: np.ndarray) -> np.ndarray:
        month, which = np.divmod(places[-1] + count, len(used))
        return _day_of_month((used[which] - 1) * DAY, month.astype("M8[M]")) + time_of_day

    yield TimeScale(np.diff(places), after)


def _month_end(months: np.ndarray) -> np.ndarray:
    return (months + _MONTH).astype("M8[D]") - DAY


def _day_of_month(offset: Any, months: np.ndarray) -> np.ndarray:
    """Return the day at this offset from the start of each month, or its last day if earlier."""
    return np.minimum(months.astype("M8[D]") + offset, _month_end(months))


def _first_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(months.astype("M8[D]"), 0, roll="forward")


def _last_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_month_end(months), 0, roll="backward")
