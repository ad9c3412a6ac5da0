"""The adapter for two-dimensional DataArrays, and for Datasets with a variable for each channel."""

import sys
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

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
from predvar._data.stored import CODING_ATTRIBUTES, Stored, Variables
from predvar._frames.calendars import is_cftime_index
from predvar._frames.cells import check_dtype, to_numbers
from predvar._frames.pandas_index import IndexLabels
from predvar._frames.xarray_grids import on_grid
from predvar._frames.xarray_time import row_index, time_dimension

# A lazily opened array of up to this many cells (1 MB) is simply read, as one band would be anyway.
_SMALL_CELLS = 1 << 17
# xarray needs this many dates to infer a frequency.
_DATES_FOR_FREQUENCY = 3


class XarrayLabels(IndexLabels):
    """The labels of an xarray table. A Dataset is first stacked into a DataArray."""

    _on_disk: Variables | None = None  # the values, if they were opened lazily

    def __init__(self, data: Any, names: tuple | None) -> None:
        self._is_dataset = not hasattr(data, "dtype")
        array = self._stack(data, names) if self._is_dataset else data
        self._time_dim = array.dims[1] if self._is_dataset else time_dimension(array, names)
        self._is_transposed = array.dims[0] != self._time_dim  # Time is the second dimension.
        self._channel_dim = array.dims[0 if self._is_transposed else 1]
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
        self._read_index(row_index(array, self._time_dim))

    def _stack(self, dataset: Any, names: tuple | None) -> Any:
        """Return a Dataset's channels as one DataArray along ("channel", time)."""
        # Taking a DataArray from a Dataset looks at all the others, and taking a Variable does not.
        variables = {name: dataset.variables[name] for name in dataset.data_vars}
        # A scalar, such as a map's projection, is not a channel.
        labels = [name for name, each in variables.items() if each.ndim] or list(variables)
        found = dict(enumerate(map(plain_name, labels)))
        labels = [labels[j] for j in match_names(found, names)]
        _check_variables({name: variables[name] for name in labels})
        chosen = [decoded(variables[name]) for name in labels]
        sizes = [each.dtype.itemsize for each in chosen if each.dtype.kind == "f"]
        self.float_size = min(sizes, default=8)
        self._on_disk = _left_on_disk(chosen)
        if self._on_disk is not None:  # Then the stacked array only carries the labels.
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
        if self._is_transposed:
            variable = variable.transpose()
        if not self._is_dataset:
            self._on_disk = _left_on_disk([variable])
        if self._on_disk is not None:
            return Stored(self._on_disk)
        values = variable.data
        if not hasattr(values, "dask"):
            values = variable.to_numpy()
        if isinstance(values, np.ndarray) and values.dtype == object and values.size:
            names = self.names or range(values.shape[1])
            return np.column_stack(list(map(to_numbers, values.T, names)))
        check_dtype(values.dtype)
        return values

    def _kept(self, rows: Any) -> Any:
        if not isinstance(rows, Stored) or self._on_disk is None:
            return super()._kept(rows)
        variables = list(map(super()._kept, self._on_disk.variables))  # Slices stay on disk.
        return Stored(Variables(variables, self._on_disk.chunks))

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        values = self.restore(values)
        if names is None:
            return self._like(values, self._array.coords)
        if isinstance(names, Grid):
            return self._as_field(values, names)
        labels = restore_columns(names, columns)
        is_latent = all(name == f"v{j + 1}" for j, name in enumerate(names))
        dimension = labels.name or ("latent" if is_latent else "channel")
        if labels.nlevels > 1:
            dimension = str(columns[0].get("dimension", dimension))
            coords = sys.modules["xarray"].Coordinates.from_pandas_multiindex(labels, dimension)
        else:
            coords = {dimension: labels}
        return self._like(
            values, self._coords_without(*self._channel_dims).assign(coords), dimension
        )

    def _as_field(self, values: Any, grid: Grid) -> Any:
        """Return values as a field on a model's grid, with time where the fit's field had it."""
        field = on_grid(values, grid, self._time_dim, self._coords_without(*self._channel_dims))
        dims: list[Hashable] = list(grid.dims)
        dims.insert(grid.time_axis, self._time_dim)
        return field.transpose(*dims, transpose_coords=False)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        coords = self._coords_without(*self._channel_dims)
        xr = sys.modules["xarray"]
        return xr.DataArray(self.restore(values), coords, dims=[self._time_dim], name=name)

    def wrap_future(self, values: np.ndarray) -> Any:
        times = self._future_times(len(values))
        ahead = self._future_numbers(len(values)) if times is None else times
        name = self.index.name if times is not None else ahead.name
        labels = {name or self._time_dim: (self._time_dim, ahead)}
        return self._like(values, self._coords_without(self._time_dim).assign(labels))

    def _future_times(self, count: int) -> Any:
        index = self.index
        if not is_cftime_index(index):
            return super()._future_times(count)
        if self.times is None or len(index) < _DATES_FOR_FREQUENCY or index.freq is None:
            return None
        options = {"freq": index.freq, "calendar": index.calendar, "use_cftime": True}
        return sys.modules["xarray"].date_range(index[-1], periods=count + 1, **options)[1:]

    def _coords_without(self, *dimensions: Hashable) -> Any:
        """Return the input's coordinates, but for those that lie along these dimensions."""
        return self._array.coords.to_dataset().drop_dims(dimensions, errors="ignore").coords

    def _like(self, values: Any, coords: Any, dimension: Hashable | None = None) -> Any:
        """Return values (n, k) laid out like the input. `dimension` names their columns."""
        dims = self._time_dim, dimension or self._channel_dim
        array = sys.modules["xarray"].DataArray(values, coords, dims)
        if self._is_dataset:
            return array.to_dataset(dims[1])
        return array.T if self._is_transposed else array

    def _sort_call(self) -> str:
        return f"Y.sortby({self.given_index.name!r})"

    def _tolerates_repeats(self) -> bool:
        return True


def _check_variables(variables: dict) -> None:
    """Refuse the variables of a Dataset that are not numbers along the commonest dimension."""
    counts = Counter(each.dims for each in variables.values() if each.ndim == 1)
    if not counts:
        found = {dimension: None for each in variables.values() for dimension in each.dims}
        raise ValueError(
            "A Dataset's variables must all lie along one dimension, time, but these have "
            f"{tuple(found)}. Pass one variable, Y[name], or join them with "
            "Y.to_stacked_array('channel', sample_dims=['time'])."
        )
    dims = max(counts, key=counts.__getitem__)
    odd = [
        name for name, each in variables.items() if each.dims != dims or each.dtype.kind in "SUTMm"
    ]
    if odd:
        raise ValueError(
            f"A Dataset's variables must all be numbers along one dimension, here {dims[0]!r}, "
            f"unlike {list_names(odd)}. Leave those out with Y.drop_vars, pass one variable, "
            "Y[name], or join them with Y.to_stacked_array('channel', sample_dims=['time'])."
        )


def _is_in_memory(variable: Any) -> bool:
    return getattr(variable, "_in_memory", True)  # xarray has no public way to tell


def decoded(variable: Any) -> Any:
    """Apply the fill value and the packing of a variable that was opened without decoding."""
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
    """Return lazily opened variables as one table, or else None. Time is their first dimension."""
    if not stays_on_disk(variables):
        return None
    first = variables[0]
    stored = first.encoding.get("preferred_chunks", {})
    height = stored.get(first.dims[0])
    width = stored.get(first.dims[1], first.shape[1]) if first.ndim == 2 else 1
    is_regular = isinstance(height, int) and isinstance(width, int)
    return Variables(variables, (height, width) if is_regular else None)
