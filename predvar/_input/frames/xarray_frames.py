"""xarray's two-dimensional arrays, and Datasets with a variable for each channel."""

import sys
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from predvar._input.cells import check_dtype, to_numbers
from predvar._input.channel_names import describe_columns, match_names, plain_name, restore_columns
from predvar._input.frames.pandas_frames import IndexLabels, typed_times
from predvar._input.text_dates import Reading, read_dates

_TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "timestamp")


class XarrayLabels(IndexLabels):
    def __init__(self, data: Any, names: tuple | None) -> None:
        self._is_dataset = not hasattr(data, "dtype")
        array = self._stack(data, names) if self._is_dataset else data
        self._time_dim = array.dims[1] if self._is_dataset else _time_dimension(array, names)
        self._turned = array.dims[0] != self._time_dim
        self._channel_dim = array.dims[0 if self._turned else 1]

        labels, self.names = array.indexes.get(self._channel_dim), None
        if labels is not None and labels.is_unique:
            found = dict(enumerate(map(plain_name, labels.tolist())))
            chosen = match_names(found, names)
            self.names = tuple(found[j] for j in chosen)
            if chosen != list(found):
                array = array.isel({self._channel_dim: chosen})
        self._array = array
        index = _row_index(array, self._time_dim)
        self._read_index(index, text=not _has_own_calendar(index))
        if _has_own_calendar(index):  # NumPy has no such dates, but can count the time between them
            elapsed = index.asi8.astype("m8[us]")
            self._time_cells, self._readings = index, [Reading(elapsed, elapsed)]

    def _stack(self, dataset: Any, names: tuple | None) -> Any:
        found = dict(enumerate(map(plain_name, dataset.data_vars)))
        variables = list(dataset.data_vars)
        dataset = dataset[[variables[j] for j in match_names(found, names)]]
        if len(dataset.dims) != 1 or any(each.ndim != 1 for each in dataset.values()):
            raise ValueError(
                "A Dataset's variables must all lie along one dimension, time, but these have "
                f"{tuple(dataset.dims)}. Pass one variable, Y[name], or join them with "
                "Y.to_stacked_array('channel', sample_dims=['time'])."
            )
        dtypes = [each.dtype for each in dataset.values()]
        self.float_size = min((d.itemsize for d in dtypes if d.kind == "f"), default=8)
        return dataset.to_dataarray("channel")

    @cached_property
    def columns(self) -> Any:
        if self._is_dataset:
            return None
        index = self._array.get_index(self._channel_dim)
        levels = describe_columns(index)
        if levels and index.nlevels > 1:
            levels[0]["dimension"] = str(self._channel_dim)
        return levels

    def _read_values(self, frame: Any) -> Any:
        values = self._array.data
        if not hasattr(values, "dask"):
            values = self._array.to_numpy()
        values = values.T if self._turned else values
        if isinstance(values, np.ndarray) and values.dtype == object and values.size:
            names = self.names or range(values.shape[1])
            return np.column_stack([*map(to_numbers, values.T, names)])
        check_dtype(values.dtype)
        return values

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        if names is None:
            return self._like(self.restore(values), self._array.coords)
        xr, labels = sys.modules["xarray"], restore_columns(names, columns)
        latent = all(name == f"v{j + 1}" for j, name in enumerate(names))
        dimension = labels.name or ("latent" if latent else "channel")
        if labels.nlevels > 1:
            dimension = str(columns[0].get("dimension", dimension))
            labels = xr.Coordinates.from_pandas_multiindex(labels, dimension)
        else:
            labels = {dimension: labels}
        coords = self._without(self._channel_dim).assign(labels)
        return self._like(self.restore(values), coords, dimension)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        coords = self._without(self._channel_dim)
        return sys.modules["xarray"].DataArray(self.restore(values), coords, [self._time_dim], name)

    def wrap_future(self, values: np.ndarray) -> Any:
        times = self._future_times(len(values))
        ahead = self._future_numbers(len(values)) if times is None else times
        name = self.index.name if times is not None else ahead.name
        labels = {name or self._time_dim: (self._time_dim, ahead)}
        return self._like(values, self._without(self._time_dim).assign(labels))

    def _future_times(self, count: int) -> Any:
        index = self.index
        if not _has_own_calendar(index):
            return super()._future_times(count)
        if self.times is None or len(index) < 3 or index.freq is None:
            return None
        options = {"freq": index.freq, "calendar": index.calendar, "use_cftime": True}
        return sys.modules["xarray"].date_range(index[-1], periods=count + 1, **options)[1:]

    def _without(self, dimension: Hashable) -> Any:
        return self._array.coords.to_dataset().drop_dims(dimension, errors="ignore").coords

    def _like(self, values: Any, coords: Any, dimension: Hashable | None = None) -> Any:
        dims = self._time_dim, dimension or self._channel_dim
        array = sys.modules["xarray"].DataArray(values, coords, dims)
        if self._is_dataset:
            return array.to_dataset(dims[1])
        return array.T if self._turned else array

    def _sort_call(self) -> str:
        return f"Y.sortby({self.given_index.name!r})"

    def _tolerates_repeats(self) -> bool:
        return True


def _row_index(array: Any, dimension: Hashable) -> Any:
    """Return a dimension's own labels, or else the only coordinate of times that lies along it."""
    times = [c for c in array.coords.values() if c.dims == (dimension,) and c.dtype.kind == "M"]
    if dimension not in array.indexes and len(times) == 1:
        return times[0].to_index().rename(times[0].name)
    return array.get_index(dimension)


def _time_dimension(array: Any, names: tuple | None) -> Hashable:
    """Choose by the name, then by the labels; failing both, rows are time as in a plain array."""

    def evidence(dimension: Hashable) -> tuple[bool, ...]:
        index = _row_index(array, dimension)
        first = index[:9].tolist()
        return (
            str(dimension).lower() in _TIME_NAMES,
            index.dtype.kind == "M" or _has_own_calendar(index),
            typed_times(index) is not None or (index.dtype.kind == "O" and bool(read_dates(first))),
            dimension not in array.indexes or not {*map(str, names or ())} & {*map(str, first)},
        )

    return max(array.dims, key=evidence)


def _has_own_calendar(index: Any) -> bool:
    """Tell the times of a climate model, whose year may have 360 days."""
    return type(index).__name__ == "CFTimeIndex"
