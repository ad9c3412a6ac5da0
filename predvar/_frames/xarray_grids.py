"""Describe the grid of a DataArray, find a known grid in another, and put a table on one."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.field_cells import as_slice, spread
from predvar._data.field_grid import Coordinate, Grid
from predvar._runtime.errors import import_extra


def describe_grid(array: Any, time: Hashable) -> Grid:
    """Return the grid of a field, with all of its cells kept."""
    dims = tuple(dim for dim in array.dims if dim != time)
    coords = {}
    for name, variable in array.coords.variables.items():
        # The labels of a stacked dimension are tuples, which only repeat those of its levels.
        is_stacked = name in dims and array.get_index(name).nlevels > 1
        if variable.ndim and time not in variable.dims and not is_stacked:
            values = np.array(_plain_labels(variable))
            coords[name] = Coordinate(variable.dims, values, _plain_attributes(variable.attrs))
    kept = np.ones([array.sizes[dim] for dim in dims], bool)
    return Grid(dims, coords, kept, time_axis=array.dims.index(time))


def time_beside(array: Any, grid: Grid) -> Hashable:
    """Return the one dimension of a field that the grid does not have."""
    others = [dim for dim in array.dims if dim not in grid.dims]
    if len(others) == 1 and array.ndim == len(grid.dims) + 1:
        return others[0]
    if not others and array.ndim == len(grid.dims):
        cure = "Keep time as a dimension, as Y.isel(time=[-1]) does."
    else:
        cure = "Match them with Y.rename, Y.unstack or Y.sel, or pass separate runs as a list."
    raise ValueError(
        f"The data has the dimensions {array.dims}, but the model needs time and {grid.dims}. "
        f"{cure}"
    )


def select_grid(array: Any, grid: Grid) -> Any:
    """Return the part of a field that lies on the grid, with its labels in the grid's order."""
    chosen = {}
    for dim, size in zip(grid.dims, grid.kept.shape, strict=True):
        if dim in grid.coords and dim in array.coords:
            given = _plain_labels(array.coords.variables[dim])
            if not _are_equal(given, grid.coords[dim].values):
                chosen[dim] = as_slice(_positions(given, grid.coords[dim].values, dim))
        elif array.sizes[dim] != size:
            raise ValueError(
                f"The dimension {dim!r} has length {array.sizes[dim]}, but {size} in the model's "
                "grid. Without a coordinate in both it is matched by position, so select the "
                "same cells with Y.isel, or fit again."
            )
    if chosen:
        array = array.isel(chosen)
    _check_other_coordinates(array, grid)
    return array


def _check_other_coordinates(array: Any, grid: Grid) -> None:
    """Refuse a field whose coordinates beside the dimensions' own differ from the grid's."""
    for name, known in grid.coords.items():
        variable = array.coords.variables.get(name)
        if name in grid.dims or variable is None or set(variable.dims) != set(known.dims):
            continue
        if not _are_equal(_plain_labels(variable.transpose(*known.dims)), known.values):
            raise ValueError(
                f"The coordinate {name!r} differs from that of the model's grid, so these are "
                "other cells, or in another order. Put the data on the model's grid, or fit "
                f"again. If the cells are the same, pass Y.drop_vars({name!r})."
            )


def as_field(table: Any, grid: Grid, dimension: Hashable, coords: Any) -> Any:
    """Return a table (k, p) as a DataArray along `dimension` and the grid, with only `coords`."""
    xr = import_extra("xarray", "data")
    array = xr.DataArray(spread(table, grid.kept), coords, (dimension, *grid.dims))
    array.name = None  # xarray would take a Dask array's key for it
    return array


def on_grid(table: Any, grid: Grid, dimension: Hashable, coords: Any) -> Any:
    """Return `as_field`, with the grid's own coordinates too."""
    grid_coords = {
        name: (each.dims, each.values.copy(), each.attrs) for name, each in grid.coords.items()
    }
    return as_field(table, grid, dimension, coords).assign_coords(grid_coords)


def _plain_labels(variable: Any) -> np.ndarray:
    """Return labels in a type that a file can hold; objects become their text."""
    values = variable.to_numpy()
    return values if values.dtype.kind in "biufSUMm" else values.astype(object).astype(str)


def _plain_attributes(attrs: dict) -> dict[str, Any]:
    """Return the attributes that are text or one finite number, which a file can hold."""
    plain = {}
    for key, given in attrs.items():
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
            plain[str(key)] = value
    return plain


def _at_one_precision(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Round both to float32 if one is, since files keep the same latitudes in either type."""
    pair = [first, second]
    if first.dtype.kind == second.dtype.kind == "f" and first.itemsize != second.itemsize:
        return [each.astype(np.float32) for each in pair]
    return pair


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    first, second = _at_one_precision(first, second)
    may_be_nan = first.dtype.kind == second.dtype.kind and first.dtype.kind in "fMm"
    return np.array_equal(first, second, equal_nan=may_be_nan)


def _positions(given: np.ndarray, wanted: np.ndarray, dim: Hashable) -> np.ndarray:
    """Return where each wanted label lies among the given ones."""
    import pandas as pd

    index, sought = map(pd.Index, _at_one_precision(given, wanted))
    if not (index.is_unique and sought.is_unique):
        raise ValueError(
            f"The coordinate {dim!r} differs from that of the model's grid, and one of them "
            "repeats a label, so the cells cannot be matched. Pass the labels of the fit in the "
            f"same order, or use Y.drop_duplicates({dim!r}) on both and fit again."
        )
    positions = index.get_indexer(sought)
    if (positions < 0).any():
        raise ValueError(
            f"The data is on another grid than the model: its coordinate {dim!r} lacks "
            f"{list_names(sought[positions < 0].tolist())}. Put the data on the model's grid, "
            "as with Y.interp_like(model.components()), or fit again."
        )
    return positions
