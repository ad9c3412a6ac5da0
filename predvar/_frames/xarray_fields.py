"""The adapter for fields: DataArrays with time and two or more other dimensions.

Each cell of the grid is a channel, but for the cells that are always empty, such as land.
"""

import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.field_cells import CellsOnDisk, gather, has_a_value
from predvar._data.field_grid import Grid
from predvar._data.stored import Stored
from predvar._frames.cells import check_dtype
from predvar._frames.xarray_frames import XarrayLabels, decoded, stays_on_disk
from predvar._frames.xarray_grids import as_field, describe_grid, select_grid, time_beside
from predvar._frames.xarray_time import row_index, time_dimension
from predvar._runtime.errors import warn
from predvar._runtime.warnings import LeftOutCellsWarning

# A dimension with one of these names, or its plural, counts repetitions of a series.
_RUN_NAMES = {
    *("trial", "run", "epoch", "batch", "session", "subject", "replicate", "repetition"),
    *("member", "member_id", "ensemble", "ensemble_member", "ens", "realization", "realisation"),
}
_BOUNDS_ENDINGS = ("_bnds", "_bounds")  # of the variables that hold the edges of a coordinate


def is_field(Y: Any, names: Any = None) -> bool:
    """Tell whether Y is read as a field. `names` are the channels that a model knows, if any."""
    xr = sys.modules.get("xarray")
    if xr is None or not isinstance(Y, xr.DataArray | xr.Dataset):
        return False
    if isinstance(Y, xr.DataArray):
        return Y.ndim > 2 or isinstance(names, Grid)
    if names is not None and not isinstance(names, Grid):  # The names choose among the variables.
        return False
    least_ndim = 3 if names is None else 2  # One time of a known field may have only two.
    return any(Y.variables[name].ndim >= least_ndim for name in Y.data_vars)


def grid_of_runs(runs: Sequence) -> Any:
    """Return the first run's grid, keeping the cells with a value in any run. Tables give None."""
    if not is_field(runs[0]):
        return None
    array, time = _field_and_time(runs[0], None)
    grid = describe_grid(array, time)
    kept = _cells_with_values(array, time, grid)
    for run in runs[1:]:
        # A run that does not match is refused when it is read, with its number.
        with suppress(TypeError, ValueError):
            if not kept.all() and is_field(run):
                other, other_time = _field_and_time(run, grid)
                kept |= _cells_with_values(other, other_time, grid)
    if not kept.any():
        raise ValueError(
            f"No cell of the field has a value (its sizes are {dict(array.sizes)}). Check the "
            "selection or the mask that made it."
        )
    return replace(grid, kept=kept)


class FieldLabels(XarrayLabels):
    """The labels of a field. Its `names` are a `Grid`."""

    columns = None
    _is_dataset = False  # A Dataset is read as its one variable.
    _is_transposed = False

    def __init__(self, data: Any, grid: Grid | None) -> None:
        self.names = grid or grid_of_runs([data])
        self._array, self._time_dim = _field_and_time(data, self.names)
        self._channel_dims = self.names.dims
        self._read_index(row_index(self._array, self._time_dim))

    def report_left_out_values(self) -> None:
        """Warn if a chunk of a stream has values in cells that the stream's grid leaves out."""
        left_out = replace(self.names, kept=~self.names.kept)
        if not len(left_out) or not self._array.size:
            return
        has_values = has_a_value(_table(self._array, self._time_dim, left_out))
        if has_values.any():
            kept = np.zeros_like(left_out.kept)
            kept[left_out.kept] = has_values
            warn(
                "The chunk has values in cells that were empty throughout the first chunk, and so "
                f"are not channels of the model: {list_names(replace(left_out, kept=kept))}. These "
                "values are ignored. To use them, begin with a chunk in which every such cell has "
                "a value, or pass all the data to fit, and set missing= for the gaps.",
                LeftOutCellsWarning,
            )

    def _read_values(self, frame: Any) -> Any:
        self._table = _table(self._array, self._time_dim, self.names)
        return Stored(self._table) if isinstance(self._table, CellsOnDisk) else self._table

    def _kept(self, rows: Any) -> Any:
        if isinstance(rows, Stored) and self._rows is not None:
            return Stored(self._table.with_rows(self._rows))
        return super()._kept(rows)

    def _like(self, values: Any, coords: Any, dimension: Hashable | None = None) -> Any:
        if dimension is not None:
            return super()._like(values, coords, dimension)
        field = as_field(values, self.names, self._time_dim, coords)
        return field.transpose(*self._array.dims, transpose_coords=False)


def _field_and_time(data: Any, grid: Grid | None) -> tuple[Any, Hashable]:
    """Return a DataArray, on the grid if one is given, and the name of its time dimension."""
    is_dataset = hasattr(data, "data_vars")
    array = max(data.data_vars.values(), key=_extent) if is_dataset else data
    if grid is None:
        _refuse_runs(array)
        time = time_dimension(array, None)
    else:
        time = time_beside(array, grid)
        array = select_grid(array, grid)
    if is_dataset:
        _refuse_other_series(data, array.name, time)
    return array, time


def _extent(variable: Any) -> tuple[int, int]:
    """Rank a Dataset's variables, so that the field comes before the corners of its cells."""
    return variable.ndim, variable.size


def _refuse_runs(array: Any) -> None:
    """Refuse a dimension of runs. Taken for channels, they would silently give a wrong model."""
    for dim in array.dims:
        name = str(dim).lower()
        if {name, name.removesuffix("s"), name.removesuffix("es")} & _RUN_NAMES:
            raise ValueError(
                f"The array has the dimensions {array.dims}, of which {dim!r} seems to count "
                f"separate runs. Pass them as a list: list(Y.transpose({dim!r}, ...)). If they "
                f"are channels that were recorded together, pass Y.rename({{{dim!r}: 'layer'}})."
            )


def _refuse_other_series(dataset: Any, chosen: Hashable, time: Hashable) -> None:
    """Refuse a Dataset that has other variables along time beside the chosen field."""
    series = [
        name
        for name in dataset.data_vars
        if time in dataset.variables[name].dims and not str(name).endswith(_BOUNDS_ENDINGS)
    ]
    if len(series) > 1:
        raise ValueError(
            f"A field is one variable, but the Dataset has {list_names(series)} along {time!r}. "
            f"Pass one, such as Y[{chosen!r}], or join those on one grid with Y.to_dataarray()."
        )


def _table(array: Any, time: Hashable, grid: Grid) -> Any:
    """Return the kept cells as (n, p), where the field lies: in memory, in Dask or on disk."""
    variable = decoded(array.variable)
    check_dtype(variable.dtype)
    dims = time, *grid.dims
    if stays_on_disk([variable]):
        return CellsOnDisk(variable, dims, grid.kept)
    if variable.chunks is None:
        return gather(variable.compute().transpose(*dims).to_numpy(), grid.kept)
    return gather(variable.transpose(*dims).data, grid.kept)


def _cells_with_values(array: Any, time: Hashable, whole_grid: Grid) -> np.ndarray:
    """Return a mask, in the shape of the grid, of the cells that are not always NaN."""
    if not array.size:
        return np.zeros_like(whole_grid.kept)
    return has_a_value(_table(array, time, whole_grid)).reshape(whole_grid.kept.shape)
