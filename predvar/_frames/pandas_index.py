"""Rows that are labelled by a pandas index, as those of both pandas and xarray are.

This module finds the time axis in an index, and continues an index for a forecast.
"""

import sys
from datetime import timezone
from typing import Any

import numpy as np

from predvar._data.labels import Reading
from predvar._frames.calendars import as_cftime_index, following_dates
from predvar._frames.frame_labels import FrameLabels
from predvar._frames.text_dates import read_dates
from predvar._frames.time_axis import find_spacing, to_instants

# The lengths of dates that are written as one integer, from 202312 to 20231231235959.
_COMPACT_DATE_DIGITS = (6, 8, 10, 12, 14)


class IndexLabels(FrameLabels):
    """The part that the adapters for pandas and xarray share."""

    _axis: Any = None  # the time axis as a pandas index, with the caller's rows, unless it is text
    _calendar: Any = None  # the same, if it holds cftime's dates

    def _read_index(self, index: Any, *, parse_text: bool = True) -> None:
        """Take the time axis from the index, or else numbers that show the order of the rows."""
        self.given_index = index
        self.n_given = len(index)
        if index.dtype.kind in "iuf":
            is_rising_range = getattr(index, "step", 0) > 0
            if not is_rising_range:
                self._row_labels = index.to_numpy(float) if index.hasnans else index.to_numpy()
            return

        calendar = as_cftime_index(index)
        if calendar is not None:
            elapsed = calendar.asi8.astype("m8[us]")
            self._time_cells = calendar
            self._readings = [Reading(elapsed, elapsed)]
            self._calendar = calendar
            return

        levels = index_levels(index)
        axes = [times for times in map(typed_times, levels) if times is not None]
        # Of several levels of times, such as (day, time of day), none is the time axis alone.
        if len(axes) == 1:
            self._use_typed(axes[0])
        elif parse_text and not axes:
            self._read_text_levels(index, levels)

    def _read_text_levels(self, index: Any, levels: list) -> None:
        parsed = [(level, read_dates(level)) for level in levels if _is_text(level)]
        dated = [(level, readings) for level, readings in parsed if readings]
        if len(dated) == 1:
            level, readings = dated[0]
            if len(levels) == 1 or level.is_unique:
                self._use_text(level, readings)
        elif not dated and len(index):
            self._row_labels = _falling_numbers(index)

    def _use_typed(self, times: Any) -> None:
        self._axis = times
        self._time_cells = times
        self._readings = [reading_of(times)]

    def _use_text(self, cells: Any, readings: list[Reading]) -> None:
        self._time_cells = cells
        self._readings = readings
        self._is_text = True

    def _declared_step(self) -> Any:
        if self._axis is None or self._axis.freq is None:
            return None
        times = self._kept(self._axis)
        # The frequency of periods is their length, and promises nothing about their spacing.
        if _is_period(times) and (np.diff(times.asi8) != times.freq.n).any():
            return None
        return times.freq

    def _future_times(self, count: int) -> Any:
        """Return an index of the next `count` times, or None if NumPy's times cannot give one."""
        import pandas as pd

        if self.times is None or self._calendar is not None:
            return None
        step = self._declared_step()
        name = self._time_cells.name
        if step is None:
            instants = self._future_instants(count, self._to_wall)
            return None if instants is None else self._from_instants(instants)
        last = self._kept(self._axis)[-1]
        if _is_period(self._axis):
            return pd.period_range(last, periods=count + 1, freq=step, name=name)[1:]
        make_range = pd.timedelta_range if self._axis.dtype.kind == "m" else pd.date_range
        options = {"periods": count + 1, "freq": step, "name": name, "unit": self._axis.unit}
        try:
            return make_range(last, **options)[1:]
        except Exception:  # The clocks skip or repeat a time. Each kind of zone has its own error.
            if getattr(last, "tz", None) is None:
                raise
        # So count on the local clock, and convert afterwards.
        wall = make_range(last.tz_localize(None), **options)[1:].to_numpy()
        offset = self.times.wall[-1] - self.times.instants[-1]
        return self._from_instants(to_instants(wall, self._to_wall, offset))

    def _to_wall(self, instants: np.ndarray) -> np.ndarray:
        return reading_of(self._from_instants(instants)).wall

    def _from_instants(self, instants: np.ndarray) -> Any:
        """Return an index of times of the same kind and zone as the time axis."""
        import pandas as pd

        times = pd.Index(instants, name=self._time_cells.name)
        if self._axis is not None and _is_period(self._axis):
            return times.to_period(self._axis.freq)
        zone = getattr(self._axis, "tz", None)
        if self._is_text and self.times is not None and self.times.zoned:
            zone = timezone((self.times.wall[-1] - self.times.instants[-1]).item())
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)

    def _future_numbers(self, count: int) -> Any:
        """Continue an index of whole numbers or of cftime. Failing that, number the steps ahead."""
        import pandas as pd

        if self._calendar is not None and self._spacing is not None:
            return following_dates(self._kept(self._calendar), self._spacing, count)
        index = self.index
        numbers = self._integer_labels()
        if numbers is not None:
            counts_rows = isinstance(index, pd.RangeIndex) and index.name is None
            dates = [] if counts_rows else _following_compact_dates(numbers, count)
            if dates:
                return pd.Index(dates, name=index.name)
            steps = np.diff(numbers)
            step = int(steps.min()) if len(steps) else getattr(index, "step", 1)
            if step > 0 and not (steps % step).any():
                start = int(numbers[-1]) + step
                return pd.RangeIndex(start, start + count * step, step, name=index.name)
        return pd.RangeIndex(1, count + 1, name="step")

    def _integer_labels(self) -> np.ndarray | None:
        """Return the labels of the rows with data, if those are integers."""
        index = self.index
        if index.dtype.kind not in "iuf" or index.hasnans:
            return None
        numbers = index.to_numpy()
        if index.dtype.kind == "f":
            # An empty row in a file turns its integer labels into floats.
            were_integers = self.given_index.hasnans and (numbers == np.floor(numbers)).all()
            if not were_integers:
                return None
        return numbers.astype(np.int64)


def index_levels(index: Any) -> list:
    """Return each level of an index as an index of its own, with a label for each row."""
    return [index.get_level_values(level) for level in range(index.nlevels)]


def typed_times(values: Any) -> Any:
    """Return an index or a series as an index of times, or None if it holds something else."""
    import pandas as pd

    if values.dtype.kind in "fiub":
        return None
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return values
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.categories.dtype.kind == "M":
        return pd.DatetimeIndex(values.astype(values.dtype.categories.dtype))
    if _is_period(values):
        return pd.PeriodIndex(values)
    if values.dtype.kind == "m":
        return pd.TimedeltaIndex(values)
    if values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime"):
        try:
            return pd.DatetimeIndex(values)
        except ValueError:  # objects whose UTC offsets differ, as across daylight saving
            return pd.DatetimeIndex(pd.to_datetime(values, utc=True))
    return None


def _is_text(level: Any) -> bool:
    """Tell whether a level may hold dates as text. Integers with a "Total" among them do not."""
    return level.dtype.kind in "OU" and len(level) > 0 and "integer" not in level.inferred_type


def _falling_numbers(index: Any) -> np.ndarray | None:
    """Return labels such as (year, month) or "2024" as numbers, if the first is above the last."""
    if index.nlevels > 1:
        numeric = all(level.dtype.kind in "iu" for level in index.levels)
        return index.to_numpy() if numeric and index[0] > index[-1] else None
    first = str(index[0])
    last = str(index[-1])
    if not (first.isdecimal() and last.isdecimal()) or int(first) <= int(last):
        return None
    return sys.modules["pandas"].to_numeric(index.astype(str), errors="coerce").to_numpy()


def _is_period(times: Any) -> bool:
    return isinstance(times.dtype, sys.modules["pandas"].PeriodDtype)


def reading_of(times: Any) -> Reading:
    """Return a pandas index of times as NumPy times."""
    if _is_period(times):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is None:
        return Reading(times.to_numpy(), times.to_numpy())
    instants = times.tz_convert(None).to_numpy()
    return Reading(instants, times.tz_localize(None).to_numpy(), zoned=True)


def _following_compact_dates(numbers: np.ndarray, count: int) -> list[int]:
    """Continue integers such as 202312 or 20231231 by the calendar, if all of them are dates."""
    digits = len(str(numbers[-1]))
    if digits not in _COMPACT_DATE_DIGITS or not read_dates([str(numbers[-1])]):
        return []
    no_time = np.timedelta64(0, "s")
    for reading in read_dates(list(map(str, numbers.tolist()))):
        is_rising = (np.diff(reading.wall) > no_time).all()
        spacing = find_spacing(reading.instants, reading.wall) if is_rising else None
        if spacing:
            ahead = spacing.following(count, to_wall=lambda times: times, offset=no_time)
            texts = np.datetime_as_string(ahead, "s").tolist()
            return [int("".join(filter(str.isdigit, text))[:digits]) for text in texts]
    return []
