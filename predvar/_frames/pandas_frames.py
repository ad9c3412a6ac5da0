"""The adapter for pandas frames."""

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from predvar._data.channel_names import describe_columns, match_names, plain_name, restore_columns
from predvar._data.labels import Reading
from predvar._frames.cells import COMPLEX, to_numbers
from predvar._frames.column_roles import find_time_column, is_unnamed
from predvar._frames.misreads import Sheet
from predvar._frames.pandas_index import IndexLabels, index_levels, reading_of, typed_times


class PandasLabels(IndexLabels):
    """The labels of a pandas frame, whose time axis is its index or one of its columns."""

    def __init__(self, frame: Any, names: tuple | None) -> None:
        dtypes = list(frame.dtypes)
        labels = frame.columns.tolist()
        time_position = self._read_time_axis(frame, names, labels=labels, dtypes=dtypes)

        found = {j: plain_name(label) for j, label in enumerate(labels) if j != time_position}
        if names is None:
            # A separator at the end of each line gives a column without a header or a value.
            unnamed = [j for j, name in found.items() if type(name) is str and is_unnamed(name)]
            for j in unnamed:
                if frame.iloc[:, j].isna().all():
                    del found[j]
        self._positions = match_names(found, names)  # of the channels among the columns
        self.names = tuple(found[j] for j in self._positions)
        self._dtypes = {dtypes[j] for j in self._positions}
        sizes = [getattr(dtype, "itemsize", 8) for dtype in self._dtypes if dtype.kind == "f"]
        self.float_size = min(sizes, default=8)

        self._columns = frame.columns
        if self._positions != list(range(len(labels))):
            self._columns = self._columns[self._positions]
            if self._columns.dtype == object and self._columns.nlevels == 1:
                # Without the time column, the labels may all be numbers.
                self._columns = self._columns.infer_objects()

    def _read_time_axis(
        self, frame: Any, names: tuple | None, *, labels: list, dtypes: list
    ) -> int | None:
        """Find the time axis, and return its position if it is a column."""
        non_numeric = {
            j: frame.iloc[:, j] for j, dtype in enumerate(dtypes) if dtype.kind not in "fiub"
        }
        typed = [j for j, column in non_numeric.items() if typed_times(column) is not None]
        self._read_index(frame.index, parse_text=not typed)
        # A model that knows its channels ignores other text, once the index gives the times.
        ignores_text = self._readings and names is not None
        position, readings = find_time_column(
            labels,
            typed=typed,
            texts=() if ignores_text else non_numeric,
            cells=lambda j: _as_index(non_numeric[j]),
            names=names,
        )
        if position is not None:
            self._read_time_column(labels[position], non_numeric[position].array, readings)
        return position

    def _read_time_column(self, label: Any, cells: Any, readings: list[Reading]) -> None:
        """Use a column as the time axis. It has `readings` only if it is text."""
        import pandas as pd

        self.time_column = label
        self._time_values = cells
        self._index_has_times = bool(self._readings)
        column = pd.Index(cells, name=label)
        if self._index_has_times:
            if not _agree(readings or [reading_of(typed_times(column))], self._readings):
                raise ValueError(
                    f"The frame has both a time index and the time column {label!r}, but only one "
                    "can be the time axis. Drop the column, or the index with "
                    "Y.reset_index(drop=True)."
                )
        elif readings:
            self._use_text(column, readings)
        else:
            self._use_typed(typed_times(column))

    @cached_property
    def columns(self) -> Any:
        return describe_columns(self._columns)

    @staticmethod
    def sheet(frame: Any) -> Sheet:
        """Return the frame in the form that `misreads` examines."""
        is_default_index = isinstance(frame.index, sys.modules["pandas"].RangeIndex)
        levels = [] if is_default_index else index_levels(frame.index)
        parts = levels + [frame.iloc[:, j] for j in range(frame.shape[1])]
        return Sheet([part.name for part in parts], parts, n_levels=len(levels), library="pandas")

    def _read_values(self, frame: Any) -> np.ndarray:
        dtypes = self._dtypes
        if dtypes and all(isinstance(each, np.dtype) and each.kind in "fiub" for each in dtypes):
            return _select_columns(frame, self._positions).to_numpy(dtype=np.result_type(*dtypes))

        # Nullable numbers and objects are converted one column at a time.
        is_single = all(each.kind == "f" and getattr(each, "itemsize", 8) <= 4 for each in dtypes)
        shape = len(frame), len(self._positions)
        values: np.ndarray = np.empty(shape, "f4" if is_single else "f8", order="F")
        for out, j, name in zip(values.T, self._positions, self.names, strict=True):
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
        return self._frame(self.restore(values), labels, index=self.given_index, times=times)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        import pandas as pd

        return pd.Series(self.restore(values), index=self.given_index, name=name, copy=False)

    def wrap_future(self, values: np.ndarray) -> Any:
        times = self._future_times(len(values))
        in_column = self.time_column is not None
        if times is None or (in_column and not self._index_has_times):
            index = self._future_numbers(len(values))
        else:
            index = times
        return self._frame(values, self._columns, index=index, times=times if in_column else None)

    def _frame(self, values: np.ndarray, labels: Any, *, index: Any, times: Any) -> Any:
        """Return a frame of the values, with `times`, if given, as its first column."""
        import pandas as pd

        frame = pd.DataFrame(values, index=index, columns=labels, copy=False)
        if times is not None:
            name = self.time_column
            # A label such as ("time", "") would be out of place beside v1, v2, ...
            if isinstance(name, tuple) and labels.nlevels == 1:
                name = name[0]
            frame.insert(0, name, times)
        return frame

    def _sort_call(self) -> str:
        if self._is_text:
            return "Y.sort_values or Y.sort_index, after pandas.to_datetime"
        if self.time_column is None:
            return "Y.sort_index()"
        return f"Y.sort_values({self.time_column!r})"


def _agree(first: Sequence[Reading], second: Sequence[Reading]) -> bool:
    """Tell whether some reading of one time axis gives the same instants as one of another."""
    return any(
        np.array_equal(one.instants, other.instants, equal_nan=True)
        for one in first
        for other in second
        if one.instants.dtype.kind == other.instants.dtype.kind
    )


def _select_columns(frame: Any, positions: list[int]) -> Any:
    """Return these columns of a frame, without a copy if they are consecutive."""
    if positions == list(range(frame.shape[1])):
        return frame
    first = positions[0]
    end = positions[-1] + 1
    if positions == list(range(first, end)):
        return frame.iloc[:, first:end]
    return frame.iloc[:, positions]


def _as_index(column: Any) -> Any:
    """Return a column as an index, which unlike a series is subscripted by position."""
    return sys.modules["pandas"].Index(column.array, dtype=column.dtype, tupleize_cols=False)
