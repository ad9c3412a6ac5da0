"""pandas frames, and the pandas index that xarray shares with them."""

import sys
from collections.abc import Sequence
from datetime import timezone
from functools import cached_property
from typing import Any

import numpy as np

from predvar._data.channel_names import describe_columns, match_names, plain_name, restore_columns
from predvar._data.labels import Reading
from predvar._frames.calendars import following_dates, own_calendar
from predvar._frames.cells import COMPLEX, to_numbers
from predvar._frames.column_roles import find_time_column, is_unnamed
from predvar._frames.frame_labels import FrameLabels
from predvar._frames.misreads import Sheet
from predvar._frames.text_dates import read_dates
from predvar._frames.time_axis import find_spacing, to_instants


class IndexLabels(FrameLabels):
    """Rows that are labelled by a pandas index."""

    _axis: Any = None  # the time axis as a pandas index, with the caller's rows, unless it is text
    _calendar: Any = None  # the same, if it holds cftime's dates

    def _read_index(self, index: Any, text: bool = True) -> None:
        self.given_index = index
        self.n_given = len(index)
        if index.dtype.kind in "iuf":
            if not getattr(index, "step", 0) > 0:
                self._row_labels = index.to_numpy(float) if index.hasnans else index.to_numpy()
            return
        if (dates := own_calendar(index)) is not None:
            elapsed = dates.asi8.astype("m8[us]")
            self._time_cells = dates
            self._readings = [Reading(elapsed, elapsed)]
            self._calendar = dates
            return
        levels = [*map(index.get_level_values, range(index.nlevels))]
        axes = [times for times in map(typed_times, levels) if times is not None]
        # Of levels such as (day, time of day), none rises alone.
        if len(axes) == 1:
            self._use_typed(axes[0])
        elif text and not axes:
            dated = [(level, read_dates(level)) for level in levels if _is_text(level)]
            dated = [(level, readings) for level, readings in dated if readings]
            if len(dated) == 1 and (len(levels) == 1 or dated[0][0].is_unique):
                self._use_text(*dated[0])
            elif not dated and len(index):
                self._row_labels = _falling_numbers(index)

    def _use_typed(self, times: Any) -> None:
        self._axis = self._time_cells = times
        self._readings = [_clocks(times)]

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
        make = pd.timedelta_range if self._axis.dtype.kind == "m" else pd.date_range
        options = {"periods": count + 1, "freq": step, "name": name, "unit": self._axis.unit}
        try:
            return make(last, **options)[1:]
        except Exception:  # a time that the clocks skip or repeat; the class depends on the zone
            if getattr(last, "tz", None) is None:
                raise
        wall = make(last.tz_localize(None), **options)[1:].to_numpy()
        offset = self.times.wall[-1] - self.times.instants[-1]
        return self._from_instants(to_instants(wall, self._to_wall, offset))

    def _to_wall(self, instants: np.ndarray) -> np.ndarray:
        return _clocks(self._from_instants(instants)).wall

    def _from_instants(self, instants: np.ndarray) -> Any:
        import pandas as pd

        times = pd.Index(instants, name=self._time_cells.name)
        if self._axis is not None and _is_period(self._axis):
            return times.to_period(self._axis.freq)
        zone = getattr(self._axis, "tz", None)
        if self._is_text and self.times is not None and self.times.zoned:
            zone = timezone((self.times.wall[-1] - self.times.instants[-1]).item())
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)

    def _future_numbers(self, count: int) -> Any:
        """Continue an index of whole numbers or of cftime; failing that, count the steps ahead."""
        import pandas as pd

        if self._calendar is not None and self._spacing is not None:
            return following_dates(self._kept(self._calendar), self._spacing, count)
        index = self.index
        numbers = index.to_numpy() if index.dtype.kind in "iuf" and not index.hasnans else None
        # An empty row in a file turns its integer labels into floats.
        if numbers is not None and (index.dtype.kind != "f" or self._lost_integers(numbers)):
            numbers = numbers.astype(np.int64)
            counts_rows = isinstance(index, pd.RangeIndex) and index.name is None
            if not counts_rows and (dates := _following_compact_dates(numbers, count)):
                return pd.Index(dates, name=index.name)
            steps = np.diff(numbers)
            step = int(steps.min()) if len(steps) else getattr(index, "step", 1)
            if step > 0 and not (steps % step).any():
                start = int(numbers[-1]) + step
                return pd.RangeIndex(start, start + count * step, step, name=index.name)
        return pd.RangeIndex(1, count + 1, name="step")

    def _lost_integers(self, numbers: np.ndarray) -> bool:
        return self.given_index.hasnans and bool((numbers == np.floor(numbers)).all())


class PandasLabels(IndexLabels):
    def __init__(self, frame: Any, names: tuple | None) -> None:
        dtypes = list(frame.dtypes)
        labels = frame.columns.tolist()
        others = {j: frame.iloc[:, j] for j, dtype in enumerate(dtypes) if dtype.kind not in "fiub"}
        typed = [j for j, column in others.items() if typed_times(column) is not None]
        self._read_index(frame.index, text=not typed)
        # A model that knows its channels ignores other text, once the index gives the times.
        texts = () if self._readings and names is not None else others
        timed, readings = find_time_column(
            labels, typed, texts, lambda j: _as_index(others[j]), names
        )
        if timed is not None:
            self._read_time_column(labels[timed], others[timed].array, readings)

        found = {j: plain_name(label) for j, label in enumerate(labels) if j != timed}
        if names is None:
            for j in [j for j, name in found.items() if type(name) is str and is_unnamed(name)]:
                if frame.iloc[:, j].isna().all():
                    del found[j]
        self._chosen = match_names(found, names)
        self.names = tuple(found[j] for j in self._chosen)
        self._dtypes = {dtypes[j] for j in self._chosen}
        self._columns = frame.columns
        if self._chosen != list(range(len(labels))):
            self._columns = self._columns[self._chosen]
            if self._columns.dtype == object and self._columns.nlevels == 1:
                self._columns = self._columns.infer_objects()  # numbers, once the time is gone
        sizes = [getattr(dtype, "itemsize", 8) for dtype in self._dtypes if dtype.kind == "f"]
        self.float_size = min(sizes, default=8)

    @cached_property
    def columns(self) -> Any:
        return describe_columns(self._columns)

    @staticmethod
    def sheet(frame: Any) -> Sheet:
        index = frame.index
        levels = [*map(index.get_level_values, range(index.nlevels))]
        levels = [] if isinstance(index, sys.modules["pandas"].RangeIndex) else levels
        parts = [*levels, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
        return Sheet([part.name for part in parts], parts, len(levels), "pandas")

    def _read_time_column(self, label: Any, cells: Any, readings: list[Reading]) -> None:
        import pandas as pd

        self.time_column = label
        self._time_values = cells
        column = pd.Index(cells, name=label)
        times = None if readings else typed_times(column)
        self._also_index = bool(self._readings)
        if not self._also_index:
            self._use_text(column, readings) if readings else self._use_typed(times)
        elif not any(
            np.array_equal(ours.instants, theirs.instants, equal_nan=True)
            for ours in readings or [_clocks(times)]
            for theirs in self._readings
            if ours.instants.dtype.kind == theirs.instants.dtype.kind
        ):
            raise ValueError(
                f"The frame has both a time index and the time column {label!r}, but only one can "
                "be the time axis. Drop the column, or the index with Y.reset_index(drop=True)."
            )

    def _read_values(self, frame: Any) -> np.ndarray:
        chosen = self._chosen
        dtypes = self._dtypes
        if dtypes and all(isinstance(d, np.dtype) and d.kind in "fiub" for d in dtypes):
            if chosen != list(range(frame.shape[1])):
                span = range(chosen[0], chosen[-1] + 1)  # a slice is a view, and a list a copy
                frame = frame.iloc[:, slice(span.start, span.stop) if chosen == [*span] else chosen]
            return frame.to_numpy(dtype=np.result_type(*dtypes))
        single = all(d.kind == "f" and getattr(d, "itemsize", 8) <= 4 for d in dtypes)
        values: np.ndarray = np.empty((len(frame), len(chosen)), "f4" if single else "f8", "F")
        for out, j, name in zip(values.T, chosen, self.names, strict=True):
            column = frame.iloc[:, j]
            if column.dtype.kind == "c":
                raise ValueError(f"Column {name!r} is complex. {COMPLEX}")
            if column.dtype.kind in "fiub":
                out[:] = column.to_numpy(dtype=values.dtype, na_value=np.nan)
            else:
                out[:] = to_numbers(column.astype(object).to_numpy(na_value=np.nan), name)
        return values

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        times = None if self.time_column is None else self._time_values.copy()
        labels = self._columns if names is None else restore_columns(names, columns)
        return self._frame(self.restore(values), labels, self.given_index, times)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        import pandas as pd

        return pd.Series(self.restore(values), index=self.given_index, name=name, copy=False)

    def wrap_future(self, values: np.ndarray) -> Any:
        times = self._future_times(len(values))
        in_column = self.time_column is not None
        if times is None or (in_column and not self._also_index):
            index = self._future_numbers(len(values))
        else:
            index = times
        return self._frame(values, self._columns, index, times if in_column else None)

    def _frame(self, values: np.ndarray, labels: Any, index: Any, times: Any) -> Any:
        import pandas as pd

        frame = pd.DataFrame(values, index=index, columns=labels, copy=False)
        if times is not None:
            name = self.time_column
            if isinstance(name, tuple) and labels.nlevels == 1:  # ("time", "") among v1, v2, ...
                name = name[0]
            frame.insert(0, name, times)
        return frame

    def _sort_call(self) -> str:
        if self._is_text:
            return "Y.sort_values or Y.sort_index, after pandas.to_datetime"
        if self.time_column is None:
            return "Y.sort_index()"
        return f"Y.sort_values({self.time_column!r})"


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
    """A "Total" among timestamps counts; among integers it does not."""
    return level.dtype.kind in "OU" and len(level) > 0 and "integer" not in level.inferred_type


def _as_index(column: Any) -> Any:
    """An index is subscripted by position, as a list is."""
    return sys.modules["pandas"].Index(column.array, dtype=column.dtype, tupleize_cols=False)


def _falling_numbers(index: Any) -> np.ndarray | None:
    """Return labels such as (year, month) or "2024" as numbers, if the first is above the last."""
    if index.nlevels > 1:
        numeric = all(level.dtype.kind in "iu" for level in index.levels)
        return index.to_numpy() if numeric and index[0] > index[-1] else None
    ends = str(index[0]), str(index[-1])
    if not all(map(str.isdecimal, ends)) or int(ends[0]) <= int(ends[1]):
        return None
    return sys.modules["pandas"].to_numeric(index.astype(str), errors="coerce").to_numpy()


def _is_period(times: Any) -> bool:
    return isinstance(times.dtype, sys.modules["pandas"].PeriodDtype)


def _clocks(times: Any) -> Reading:
    if _is_period(times):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is None:
        return Reading(times.to_numpy(), times.to_numpy())
    return Reading(times.tz_convert(None).to_numpy(), times.tz_localize(None).to_numpy(), True)


def _following_compact_dates(numbers: np.ndarray, count: int) -> list[int]:
    """Continue integers such as 202312 or 20231231 by the calendar, if all of them are dates."""
    digits = len(str(numbers[-1]))
    if digits not in (6, 8, 10, 12, 14) or not read_dates([str(numbers[-1])]):
        return []
    for instants, wall, _ in read_dates([*map(str, numbers.tolist())]):
        if (np.diff(wall) > np.timedelta64(0, "s")).all() and (
            spacing := find_spacing(instants, wall)
        ):
            ahead = spacing.following(count, lambda times: times, np.timedelta64(0, "s"))
            texts = np.datetime_as_string(ahead, "s").tolist()
            return [int("".join(filter(str.isdigit, text))[:digits]) for text in texts]
    return []
