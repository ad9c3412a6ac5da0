"""Turn the numbers of a gridded field into a table of channels, and back.

A field's first axis is time here. `kept` is a mask in the shape of its other axes, which is true in
the p cells that are channels. A *layer* is the cells at one position along the first of those axes.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from predvar._data.stored import bands
from predvar._runtime.memory import NEGLIGIBLE_BYTES

# This many cells are searched for values at once, so that their mask of 1 MB stays in the cache.
_BAND_CELLS = 1 << 20


def gather(field: Any, kept: np.ndarray) -> Any:
    """Return the kept cells as (n, p). If all are kept, that is a view where the layout allows."""
    if _is_lazy(field) and max(field.numblocks[2:]) > 1:
        field = _with_whole_layers(field)
    table = field.reshape(field.shape[0], kept.size)
    mask = kept.ravel()
    if mask.all():
        return table
    if not _is_lazy(table):
        return _compress(mask, table)
    edges = np.cumsum([0, *table.chunks[1]])
    masks = [mask[first:end] for first, end in pairwise(edges)]
    widths = [int(each.sum()) for each in masks]
    return _map_column_chunks(table, _compress, masks=masks, widths=widths)


def spread(table: Any, kept: np.ndarray) -> Any:
    """Undo `gather`, with NaN in the cells that were left out."""
    mask = kept.ravel()
    shape = table.shape[0], *kept.shape
    if mask.all():
        return table.reshape(shape)
    if not _is_lazy(table):
        return _expand(mask, table).reshape(shape)
    # Each chunk of channels is spread over the cells from its first one to the next chunk's.
    first_channels = np.cumsum(table.chunks[1][:-1], dtype=np.intp)
    masks = np.split(mask, np.flatnonzero(mask)[first_channels])
    widths = [len(each) for each in masks]
    return _map_column_chunks(table, _expand, masks=masks, widths=widths).reshape(shape)


def has_a_value(table: Any) -> np.ndarray:
    """Return a mask of the columns that hold anything but NaN. Reading stops once all do."""
    n_rows, n_columns = table.shape
    if table.dtype.kind != "f" or n_rows == 0:
        return np.full(n_columns, n_rows > 0)
    found = ~np.isnan(np.asarray(table[:1])[0])
    if _is_lazy(table):
        return found if found.all() else ~np.isnan(table).all(axis=0).compute()
    for rows in bands(table, _BAND_CELLS):
        if found.all():
            break
        found |= ~np.isnan(table[rows]).all(axis=0)
    return found


def as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Return evenly spaced positions as a slice, which selects them without a copy."""
    steps = np.diff(positions)
    step = int(steps[0]) if len(steps) else 1
    if not len(positions) or step == 0 or (steps != step).any():
        return positions
    end = int(positions[-1]) + step
    return slice(int(positions[0]), end if end >= 0 else None, step)


class CellsOnDisk:
    """The kept cells of an xarray variable that was opened lazily, as a table (n, p)."""

    def __init__(self, variable: Any, dims: tuple, kept: np.ndarray) -> None:
        self._variable = variable
        self._dims = dims  # time, and then those of `kept`
        self._kept = kept
        self._cells = np.flatnonzero(kept)
        self._layer_size = math.prod(kept.shape[1:])
        self.shape = variable.sizes[dims[0]], len(self._cells)
        self.dtype = variable.dtype
        stored = variable.encoding.get("preferred_chunks", {})
        height = stored.get(dims[0])
        n_layers = stored.get(dims[1], len(kept))
        self.chunks = None
        if isinstance(height, int) and isinstance(n_layers, int):
            self.chunks = height, min(n_layers * self._layer_size, len(self._cells))

    def with_rows(self, rows: np.ndarray) -> "CellsOnDisk":
        """Return the table of these rows, which is on disk too."""
        variable = self._variable.isel({self._dims[0]: as_slice(rows)})
        return CellsOnDisk(variable, self._dims, self._kept)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        cells = self._cells[columns]
        first_layer = int(cells.min()) // self._layer_size
        end_layer = int(cells.max()) // self._layer_size + 1
        time_dim, layer_dim = self._dims[:2]
        part = self._variable.isel({time_dim: rows, layer_dim: slice(first_layer, end_layer)})
        # Read before transposing, because xarray transposes lazily with an index for each cell.
        values = part.compute().transpose(*self._dims, missing_dims="ignore").to_numpy()
        time_shape = values.shape[: -self._kept.ndim]  # It is empty if `rows` is one number.
        values = values.reshape(*time_shape, (end_layer - first_layer) * self._layer_size)
        return values.take(cells - first_layer * self._layer_size, axis=-1)


def _is_lazy(values: Any) -> bool:
    return hasattr(values, "dask")


def _with_whole_layers(field: Any) -> Any:
    """Rechunk a Dask field so that no layer is split. Time is cut anew only if chunks get large."""
    layer = field.shape[2:]
    joined_bytes = math.prod(field.chunksize[:2]) * math.prod(layer) * field.dtype.itemsize
    leading = ("auto", "auto") if joined_bytes > NEGLIGIBLE_BYTES else field.chunks[:2]
    return field.rechunk((*leading, *layer))


def _compress(mask: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table.compress(mask, axis=1)


def _expand(mask: np.ndarray, table: np.ndarray) -> np.ndarray:
    wider = np.full((len(table), len(mask)), np.nan, np.result_type(table.dtype, np.float32))
    wider[:, mask] = table
    return wider


def _map_column_chunks(table: Any, function: Any, *, masks: list, widths: list[int]) -> Any:
    """Apply function(mask, chunk) to a Dask array, with a mask for each chunk of its columns.

    Dask's own indexing would move cells between chunks, and list every position in the graph.
    """
    import dask.array as da

    meta = np.empty((0, 0), table.dtype)
    parts = [
        table.blocks[:, j].map_blocks(
            partial(function, mask), chunks=(table.chunks[0], (width,)), meta=meta
        )
        for j, (mask, width) in enumerate(zip(masks, widths, strict=True))
        if width
    ]
    return da.concatenate(parts, axis=1)
