"""xarray's two-dimensional arrays, and Datasets with a variable for each channel."""

import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from predvar._data.channel_names import (
    describe_columns,
    in_level_order,
    list_names,
    match_names,
    plain_name,
    restore_columns,
    with_levels,
)
from predvar._data.field_grid import Grid
from predvar._data.labels import Reading
from predvar._data.stored import CODING_ATTRIBUTES, Stored, Variables
from predvar._frames.cells import check_dtype, to_numbers
from predvar._frames.pandas_frames import IndexLabels, typed_times
from predvar._frames.text_dates import read_dates
from predvar._frames.xarray_grids import on_grid
from predvar._runtime.errors import warn
from predvar._runtime.warnings import GuessedTimeWarning

_TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "timestamp")
_CHANNEL_NAMES = ("channel", "channels", "latent", "variable", "feature", "features")
_SMALL_CELLS = 1 << 17  # 1 MB, the least that is read of a store at once anyway


class XarrayLabels(IndexLabels):
    _on_disk: Variables | None = None  # the values, if they were opened lazily

    def __init__(self, data: Any, names: tuple | None) -> None:
        self._is_dataset = not hasattr(data, "dtype")
        array = self._stack(data, names) if self._is_dataset else data
        self._time_dim = array.dims[1] if self._is_dataset else time_dimension(array, names)
        self._turned = array.dims[0] != self._time_dim
        self._channel_dim = array.dims[0 if self._turned else 1]
        self._channel_dims: tuple = (self._channel_dim,)

        labels = array.indexes.get(self._channel_dim)
        self.names = None
        if labels is not None and labels.is_unique:
            labels = in_level_order(labels, names)
            found = dict(enumerate(map(plain_name, labels.tolist())))
            chosen = match_names(found, names)
            self.names = tuple(found[j] for j in chosen)
            if labels.nlevels > 1:
                self.names = with_levels(self.names, describe_columns(labels))
            if chosen != list(found):
                array = array.isel({self._channel_dim: chosen})
        self._array = array
        self._read_times()

    def _read_times(self) -> None:
        index = _row_index(self._array, self._time_dim)
        self._read_index(index, text=not _has_own_calendar(index))
        if _has_own_calendar(index):  # NumPy has no such dates, but can count the time between them
            elapsed = index.asi8.astype("m8[us]")
            self._time_cells = index
            self._readings = [Reading(elapsed, elapsed)]

    def _stack(self, dataset: Any, names: tuple | None) -> Any:
        # Variables, since each DataArray taken from a Dataset costs a look at all the others.
        variables = {name: dataset.variables[name] for name in dataset.data_vars}
        # A scalar, such as a map's projection, is no channel.
        labels = [name for name, each in variables.items() if each.ndim] or list(variables)
        labels = [labels[j] for j in match_names(dict(enumerate(map(plain_name, labels))), names)]
        _check_variables({name: variables[name] for name in labels})
        chosen = [decoded(variables[name]) for name in labels]
        sizes = [each.dtype.itemsize for each in chosen if each.dtype.kind == "f"]
        self.float_size = min(sizes, default=8)
        self._on_disk = _left_on_disk(chosen)
        if self._on_disk is not None:  # only the labels are needed of the stacked array
            chosen = [each.copy(data=np.broadcast_to(0.0, each.shape)) for each in chosen[:1]]
            values = np.broadcast_to(0.0, self._on_disk.shape[::-1])
        else:
            values = np.stack([each.data for each in chosen])
        (time,) = chosen[0].dims
        others = [dimension for dimension in dataset.dims if dimension != time]
        coords = dataset.coords.to_dataset().drop_dims(others, errors="ignore").coords
        coords = coords.assign(channel=np.array(labels, dtype=object))
        return sys.modules["xarray"].DataArray(values, coords, ("channel", time))

    @cached_property
    def columns(self) -> Any:
        if self._is_dataset:
            return None
        index = in_level_order(self._array.get_index(self._channel_dim), self.names)
        levels = describe_columns(index)
        if levels and index.nlevels > 1:
            levels[0]["dimension"] = str(self._channel_dim)
        return levels

    def _read_values(self, frame: Any) -> Any:
        variable = decoded(self._array.variable)
        variable = variable.transpose() if self._turned else variable
        if not self._is_dataset:
            self._on_disk = _left_on_disk([variable])
        if self._on_disk is not None:
            return Stored(self._on_disk)
        values = variable.data
        if not hasattr(values, "dask"):
            values = variable.to_numpy()
        if isinstance(values, np.ndarray) and values.dtype == object and values.size:
            names = self.names or range(values.shape[1])
            return np.column_stack([*map(to_numbers, values.T, names)])
        check_dtype(values.dtype)
        return values

    def _kept(self, rows: Any) -> Any:
        if not isinstance(rows, Stored) or self._on_disk is None:
            return super()._kept(rows)
        variables = [*map(super()._kept, self._on_disk.variables)]  # their slices stay on disk
        return Stored(Variables(variables, self._on_disk.chunks))

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        if names is None:
            return self._like(self.restore(values), self._array.coords)
        if isinstance(names, Grid):
            coords = self._without(*self._channel_dims)
            field = on_grid(self.restore(values), names, self._time_dim, coords)
            dims: list[Hashable] = list(names.dims)
            dims.insert(names.time_axis, self._time_dim)
            return field.transpose(*dims, transpose_coords=False)
        xr = sys.modules["xarray"]
        labels = restore_columns(names, columns)
        latent = all(name == f"v{j + 1}" for j, name in enumerate(names))
        dimension = labels.name or ("latent" if latent else "channel")
        if labels.nlevels > 1:
            dimension = str(columns[0].get("dimension", dimension))
            labels = xr.Coordinates.from_pandas_multiindex(labels, dimension)
        else:
            labels = {dimension: labels}
        coords = self._without(*self._channel_dims).assign(labels)
        return self._like(self.restore(values), coords, dimension)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        coords = self._without(*self._channel_dims)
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

    def _without(self, *dimensions: Hashable) -> Any:
        return self._array.coords.to_dataset().drop_dims(dimensions, errors="ignore").coords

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


def _check_variables(variables: dict) -> None:
    """Name the variables of a Dataset that are not numbers along the dimension of the others."""
    counts = Counter(each.dims for each in variables.values() if each.ndim == 1)
    if not counts:
        found = {dimension: None for each in variables.values() for dimension in each.dims}
        raise ValueError(
            "A Dataset's variables must all lie along one dimension, time, but these have "
            f"{tuple(found)}. Pass one variable, Y[name], or join them with "
            "Y.to_stacked_array('channel', sample_dims=['time'])."
        )
    dims = max(counts, key=counts.__getitem__)
    if odd := [
        name for name, each in variables.items() if each.dims != dims or each.dtype.kind in "SUTMm"
    ]:
        raise ValueError(
            f"A Dataset's variables must all be numbers along one dimension, here {dims[0]!r}, "
            f"unlike {list_names(odd)}. Leave those out with Y.drop_vars, pass one variable, "
            "Y[name], or join them with Y.to_stacked_array('channel', sample_dims=['time'])."
        )


def _is_in_memory(variable: Any) -> bool:
    return getattr(variable, "_in_memory", True)  # xarray has no public way to tell


def decoded(variable: Any) -> Any:
    """Obey the fill value and the packing of a variable that was opened without decoding."""
    if not any(name in variable.attrs for name in CODING_ATTRIBUTES):
        return variable
    xr = sys.modules["xarray"]
    alone = xr.Dataset({"coded values": variable}).drop_encoding()
    alone = xr.decode_cf(alone, decode_times=False, decode_timedelta=False, decode_coords=False)
    result = alone.variables["coded values"]
    result.encoding = variable.encoding
    return result.load() if _is_in_memory(variable) else result


def stays_on_disk(variables: list) -> bool:
    """Tell whether the variables are numbers that were opened lazily, and too many to just read."""
    if all(map(_is_in_memory, variables)) or sum(each.size for each in variables) <= _SMALL_CELLS:
        return False
    return all(each.chunks is None and each.dtype.kind in "fiub" for each in variables)


def _left_on_disk(variables: list) -> Variables | None:
    """Return the variables, whose first dimension is time, if they were opened lazily."""
    if not stays_on_disk(variables):
        return None
    first = variables[0]
    stored = first.encoding.get("preferred_chunks", {})
    height = stored.get(first.dims[0])
    width = stored.get(first.dims[1], first.shape[1]) if first.ndim == 2 else 1
    is_regular = isinstance(height, int) and isinstance(width, int)
    return Variables(variables, (height, width) if is_regular else None)


class _Evidence(NamedTuple):
    """That a dimension is time, the strongest first."""

    has_the_name: bool
    has_dates: bool
    has_other_times: bool
    is_declared: bool  # by the attributes of the CF conventions
    has_the_word: bool  # as in time_counter
    lacks_channel_names: bool
    is_not_called_channel: bool


def time_dimension(array: Any, names: tuple | None) -> Hashable:
    """Choose by the name, then by the labels; failing both, rows are time as in a plain array."""
    known = {*map(str, names or ())}

    def evidence(dimension: Hashable) -> _Evidence:
        index = _row_index(array, dimension)
        first = in_level_order(index[:9], names).tolist()
        name = str(dimension).lower()
        is_labelled = dimension in array.indexes
        attributes = array.coords[dimension].attrs if is_labelled else {}
        return _Evidence(
            has_the_name=name in _TIME_NAMES,
            has_dates=index.dtype.kind == "M" or _has_own_calendar(index),
            has_other_times=typed_times(index) is not None
            or (index.dtype.kind == "O" and bool(read_dates(first))),
            is_declared=attributes.get("axis") == "T" or " since " in str(attributes.get("units")),
            has_the_word="time" in name.split("_"),
            lacks_channel_names=not (is_labelled and known & {*map(str, first)}),
            is_not_called_channel=name not in _CHANNEL_NAMES,
        )

    found = {dimension: evidence(dimension) for dimension in array.dims}
    strongest = max(found.values())
    likeliest = tuple(dimension for dimension in found if found[dimension] == strongest)
    first = likeliest[0]
    if len(likeliest) > 1 and array.dims != ("dim_0", "dim_1"):  # those of a plain array
        warn(
            f"Nothing tells which of the dimensions {likeliest} is time, so the first, {first!r}, "
            "is taken for it. Name the right one, with Y.rename({dimension: 'time'}).",
            GuessedTimeWarning,
        )
    return first


def starts_with_time(Y: Any) -> bool:
    """Tell an array whose first dimension is named as time, so that its items are no series."""
    dims = getattr(Y, "dims", ())
    return isinstance(dims, tuple) and bool(dims) and str(dims[0]).lower() in _TIME_NAMES


def _has_own_calendar(index: Any) -> bool:
    """Tell the times of a climate model, whose year may have 360 days."""
    return type(index).__name__ == "CFTimeIndex"
