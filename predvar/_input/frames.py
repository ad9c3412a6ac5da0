"""Data frames become arrays, and results become frames of the same kind.

narwhals serves polars, PyArrow and the rest. pandas has a reader of its own, because indexes,
periods, declared frequencies and views without a copy are outside what narwhals covers.
"""

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from predvar._input.cells import COMPLEX, to_numbers
from predvar._input.time_axis import Spacing, check_order, find_breaks, find_spacing


def is_frame(Y: Any) -> bool:
    """Tell whether Y looks like a data frame, without importing any frame library."""
    return hasattr(type(Y), "columns")


def read_frame(
    frame: Any, *, missing: str, names: tuple | None
) -> tuple[np.ndarray, "Labels", np.ndarray | None]:
    """Return a frame's channels (those in `names`, if given), its labels and its breaks."""
    pandas = sys.modules.get("pandas")
    labels: Labels
    if pandas is not None and isinstance(frame, pandas.DataFrame):
        labels = _PandasLabels(frame, names)
    else:
        frame = _eager(frame)
        labels = _NarwhalsLabels(frame, names)
    values = labels.read_values(frame)
    return values, labels, labels.read_times(missing)


def list_names(names: Sequence) -> str:
    """Spell out the first few names for a message."""
    rest = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + rest


class Labels(ABC):
    """What a frame has beside its numbers: channel names, an index and a time axis."""

    names: tuple  # of the channels, each a str or an int
    index: Any = None  # the pandas index
    times: Any = None  # the time axis: a pandas index or a narwhals series
    time_column: Hashable | None = None  # its name, if it is a column
    columns: Any = None  # what `names` leaves out of the channels' labels, fit for JSON
    float_size = 8  # bytes of the narrowest float column
    _spacing: Spacing | None = None

    def given_row(self, row: int) -> int:
        """Return the position in the caller's frame of a row of the values."""
        return row

    @abstractmethod
    def read_values(self, frame: Any) -> np.ndarray:
        """Return the channels as one array."""

    @abstractmethod
    def wrap(self, values: np.ndarray, names: Sequence | None = None, columns: Any = None) -> Any:
        """Return a frame of values that lie row for row with the input; by default, channels."""

    @abstractmethod
    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        """Return a series of values that lie row for row with the input."""

    @abstractmethod
    def wrap_future(self, values: np.ndarray) -> Any:
        """Return a frame of channels for the rows that follow the input."""

    @abstractmethod
    def _clocks(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the times as UTC instants and as the wall clock shows them."""

    @abstractmethod
    def _from_instants(self, instants: np.ndarray) -> Any:
        """Undo `_clocks`."""

    def _declared_step(self) -> Any:
        return None

    def _sort_call(self) -> str:
        return f"Y.sort({self.time_column!r})"

    def read_times(self, missing: str) -> np.ndarray | None:
        """Check the time axis, and return the rows that follow a jump if jumps count as gaps."""
        if self.times is None:
            return None
        what = "index" if self.time_column is None else f"column {self.time_column!r}"
        instants, wall = self._clocks(self.times)
        check_order(instants, what, self.times.__getitem__, self._sort_call())
        if len(instants) < 2 or self._declared_step() is not None:
            return None
        self._spacing = find_spacing(instants, wall)
        return find_breaks(self._spacing, missing, what, self.times.__getitem__)

    def wall_clock(self) -> np.ndarray | None:
        """Return the time axis as NumPy times without a zone, if there is one."""
        return None if self.times is None else self._clocks(self.times)[1]

    def _future_times(self, count: int) -> Any:
        if self._spacing is None:
            return None
        instant, wall = self._clocks(self.times[-1:])
        instants = self._spacing.following(
            count, lambda times: self._clocks(self._from_instants(times))[1], wall - instant
        )
        return self._from_instants(instants)

    def _choose(self, columns: list, timed: list[int], names: tuple | None) -> list[int]:
        """Name the channels and the time column, and return the channels' positions."""
        if len(timed) > 1:
            raise ValueError(
                f"The frame has {len(timed)} time columns, "
                f"{list_names([columns[j] for j in timed])}, but only one can be the time axis. "
                "Drop the others."
            )
        self.time_column = columns[timed[0]] if timed else None
        found = {j: _plain(name) for j, name in enumerate(columns) if j not in timed}
        # As text, because a CSV file or polars turns the name 7 into "7".
        position = {str(name): j for j, name in found.items()}
        if len(position) < len(found):
            counts = Counter(map(str, found.values()))
            wanted = counts if names is None else map(str, names)
            if repeated := [name for name in wanted if counts[name] > 1]:
                raise ValueError(
                    f"The frame has duplicate column names: {list_names(repeated)}. Channels are "
                    "matched by name, so rename or drop the duplicates."
                )
        if names is None:
            chosen = list(found)
        elif absent := [name for name in names if str(name) not in position]:
            known = set(map(str, names))
            others = [name for name in found.values() if str(name) not in known]
            raise ValueError(
                f"The frame is missing the column{'s' * (len(absent) > 1)} {list_names(absent)}, "
                "which the model needs. Columns are matched by name"
                + (f"; those not used are {list_names(others)}" if others else "")
                + ". Add or rename columns, or pass an array to match by position."
            )
        else:
            chosen = [position[str(name)] for name in names]
        self.names = tuple(found[j] for j in chosen)
        return chosen


def _plain(name: Any) -> str | int:
    return name if type(name) is str else int(name) if isinstance(name, Integral) else str(name)


def _float_dtype(single: list[bool]) -> type:
    return np.float32 if single and all(single) else np.float64


class _PandasLabels(Labels):
    def __init__(self, frame: Any, names: tuple | None) -> None:
        import pandas as pd

        self.index = frame.index
        dtypes = list(frame.dtypes)
        timed = [
            j
            for j, dtype in enumerate(dtypes)
            if dtype.kind not in "fiub" and _pandas_times(frame.iloc[:, j]) is not None
        ]
        self._chosen = self._choose(list(frame.columns), timed, names)
        self._dtypes = [dtypes[j] for j in self._chosen]
        self._columns = frame.columns[self._chosen]
        sizes = [getattr(d, "itemsize", 8) for d in set(self._dtypes) if d.kind == "f"]
        self.float_size = min(sizes, default=8)

        levels = map(self.index.get_level_values, range(self.index.nlevels))
        axes = [times for times in map(_pandas_times, levels) if times is not None]
        if len(axes) > 1:  # levels such as (day, time of day), none of which rises alone
            axes = []
        self.times = axes[0] if axes else None
        if timed:
            self._time_values = frame.iloc[:, timed[0]].array
            column = _pandas_times(pd.Index(self._time_values, name=self.time_column))
            if axes and not column.equals(self.times):
                raise ValueError(
                    f"The frame has both a time index and the time column {self.time_column!r}, "
                    "but only one can be the time axis. Drop the column, or the index with "
                    "Y.reset_index(drop=True)."
                )
            self._also_index = bool(axes)
            self.times = self.times if axes else column

    def read_values(self, frame: Any) -> np.ndarray:
        chosen, dtypes = self._chosen, set(self._dtypes)
        if dtypes and all(isinstance(d, np.dtype) and d.kind in "fiub" for d in dtypes):
            if chosen != list(range(frame.shape[1])):
                span = range(chosen[0], chosen[-1] + 1)  # a slice is a view, and a list a copy
                frame = frame.iloc[:, slice(span.start, span.stop) if chosen == [*span] else chosen]
            return frame.to_numpy(dtype=np.result_type(*dtypes))
        single = [d.kind == "f" and getattr(d, "itemsize", 8) <= 4 for d in dtypes]
        values: np.ndarray = np.empty((len(frame), len(chosen)), _float_dtype(single), order="F")
        for out, j, name in zip(values.T, chosen, self.names, strict=True):
            column = frame.iloc[:, j]
            if column.dtype.kind == "c":
                raise ValueError(f"Column {name!r} is complex. {COMPLEX}")
            if column.dtype.kind in "fiub":
                out[:] = column.to_numpy(dtype=values.dtype, na_value=np.nan)
            else:
                out[:] = to_numbers(column.astype(object).to_numpy(na_value=np.nan), name)
        return values

    def wrap(self, values: np.ndarray, names: Sequence | None = None, columns: Any = None) -> Any:
        times = None if self.time_column is None else self._time_values.copy()
        return self._frame(values, self._columns if names is None else names, self.index, times)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        return sys.modules["pandas"].Series(values, index=self.index, name=name, copy=False)

    def wrap_future(self, values: np.ndarray) -> Any:
        times = self._future_times(len(values))
        in_column = self.time_column is not None
        if times is None or (in_column and not self._also_index):
            index = self._future_numbers(len(values))
        else:
            index = times
        return self._frame(values, self._columns, index, times if in_column else None)

    def _frame(self, values: np.ndarray, columns: Any, index: Any, times: Any) -> Any:
        import pandas as pd

        if not hasattr(columns, "dtype"):
            columns = list(columns)
        frame = pd.DataFrame(values, index=index, columns=columns, copy=False)
        if times is not None:
            frame.insert(0, self.time_column, times)
        return frame

    def _future_numbers(self, count: int) -> Any:
        """Continue an index of row numbers; failing that, count the steps ahead."""
        import pandas as pd

        index = self.index
        if index.dtype.kind in "iu" and not index.hasnans:
            steps = np.diff(index.to_numpy(dtype=np.int64))
            step = int(steps.min()) if len(steps) else getattr(index, "step", 1)
            if step > 0 and not (steps % step).any():
                start = int(index[-1]) + step
                return pd.RangeIndex(start, start + count * step, step, name=index.name)
        return pd.RangeIndex(1, count + 1, name="step")

    def _sort_call(self) -> str:
        if self.time_column is None:
            return "Y.sort_index()"
        return f"Y.sort_values({self.time_column!r})"

    def _declared_step(self) -> Any:
        # The frequency of periods is their length, and promises nothing about their spacing.
        if _is_period(self.times) and (np.diff(self.times.asi8) != self.times.freq.n).any():
            return None
        return self.times.freq

    def _future_times(self, count: int) -> Any:
        import pandas as pd

        step = None if self.times is None else self._declared_step()
        if step is None:
            return super()._future_times(count)
        last, name = self.times[-1], self.times.name
        if _is_period(self.times):
            return pd.period_range(last, periods=count + 1, freq=step, name=name)[1:]
        make = pd.timedelta_range if self.times.dtype.kind == "m" else pd.date_range
        return make(last, periods=count + 1, freq=step, name=name, unit=self.times.unit)[1:]

    def _clocks(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        if _is_period(times):
            times = times.to_timestamp()
        if getattr(times, "tz", None) is None:
            return times.to_numpy(), times.to_numpy()
        return times.tz_convert(None).to_numpy(), times.tz_localize(None).to_numpy()

    def _from_instants(self, instants: np.ndarray) -> Any:
        import pandas as pd

        times = pd.Index(instants, name=self.times.name)
        if _is_period(self.times):
            return times.to_period(self.times.freq)
        zone = getattr(self.times, "tz", None)
        return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _is_period(times: Any) -> bool:
    return isinstance(times.dtype, sys.modules["pandas"].PeriodDtype)


def _pandas_times(values: Any) -> Any:
    """Return an index or a series as an index of times, or None if it holds something else."""
    import pandas as pd

    if values.dtype.kind in "fiub":
        return None
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        return values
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


def _eager(frame: Any) -> Any:
    import narwhals.stable.v2 as nw

    wrapped = nw.from_native(frame, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return wrapped
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(
            "A lazy frame has no rows to read yet. Pass Y.collect(), or for a Dask frame "
            "Y.to_dask_array(lengths=True)."
        )
    raise TypeError(
        f"A {type(frame).__name__} is not a frame that predvar can read. Convert it to a pandas "
        "or polars frame, or to an array."
    )


class _NarwhalsLabels(Labels):
    def __init__(self, frame: Any, names: tuple | None) -> None:
        import narwhals.stable.v2 as nw

        self._backend = frame.implementation
        kinds = (nw.Datetime, nw.Date, nw.Duration)
        timed = [j for j, dtype in enumerate(frame.schema.dtypes()) if isinstance(dtype, kinds)]
        self._choose(frame.columns, timed, names)
        self.times = frame.get_column(self.time_column) if timed else None

    def read_values(self, frame: Any) -> np.ndarray:
        import narwhals.stable.v2 as nw

        # One by one, because polars' select would read a name such as "^a.*$" as a pattern.
        columns = [frame.get_column(name) for name in self.names]
        self.float_size = 4 if any(column.dtype == nw.Float32 for column in columns) else 8
        dtype = _float_dtype([column.dtype == nw.Float32 for column in columns])
        values: np.ndarray = np.empty((len(frame), len(columns)), dtype, order="F")
        for out, column in zip(values.T, columns, strict=True):
            # NumPy has no 128-bit integers, and PyArrow will not cast a large 64-bit one.
            integer = column.dtype.is_integer() and column.dtype not in (nw.Int128, nw.UInt128)
            if column.dtype.is_float() or integer:
                out[:] = column.to_numpy()
            elif column.dtype.is_numeric() or column.dtype == nw.Boolean:
                out[:] = column.cast(nw.Float64).to_numpy()
            else:
                out[:] = to_numbers(np.fromiter(column.to_list(), object), column.name)
        return values

    def wrap(self, values: np.ndarray, names: Sequence | None = None, columns: Any = None) -> Any:
        return self._frame(values, self.names if names is None else names, self.times)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        import narwhals.stable.v2 as nw

        return nw.new_series(name, values, backend=self._backend).to_native()

    def wrap_future(self, values: np.ndarray) -> Any:
        return self._frame(values, self.names, self._future_times(len(values)))

    def _frame(self, values: np.ndarray, names: Sequence, times: Any) -> Any:
        import narwhals.stable.v2 as nw

        # polars would need PyArrow to read a narwhals series.
        columns = {} if times is None else {str(self.time_column): times.to_native()}
        columns.update(zip(map(str, names), np.ascontiguousarray(values.T), strict=True))
        return nw.from_dict(columns, backend=self._backend).to_native()

    def _clocks(self, times: Any) -> tuple[np.ndarray, np.ndarray]:
        if getattr(times.dtype, "time_zone", None) is None:
            return times.to_numpy(), times.to_numpy()
        instants = times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return instants.to_numpy(), times.dt.replace_time_zone(None).to_numpy()

    def _from_instants(self, instants: np.ndarray) -> Any:
        import narwhals.stable.v2 as nw

        times = nw.new_series(self.times.name, instants, backend=self._backend)
        zone = getattr(self.times.dtype, "time_zone", None)
        if zone is None:
            return times
        return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
