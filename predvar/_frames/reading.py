"""The one way in for data: whatever the caller passes becomes `Rows`.

An array is neither copied nor scanned here. Its bad cells are found by the first pass that meets
them; see `Rows.naming_bad_cells`.
"""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from predvar._data import chunks
from predvar._data.arrays import is_dask, refuse_bad_cells
from predvar._data.channel_names import in_level_order, list_names
from predvar._data.field_grid import Grid
from predvar._data.labels import UNLABELLED, Labels
from predvar._data.rows import Rows
from predvar._data.stored import decoding, native
from predvar._frames.adapters import has_labels, is_frame, read_field, read_frame
from predvar._frames.cells import check_dtype
from predvar._frames.plain_arrays import check_shape, split_runs, to_array
from predvar._frames.xarray_fields import FieldLabels, grid_of_runs, is_field
from predvar._runtime.numerics import EPS

# The relative rounding error of a float, by its size in bytes.
_PRECISIONS = {size: float(np.finfo(f"f{size}").eps) for size in (2, 4, 8)}
_FLOAT64 = np.dtype(float)


def read_rows(
    Y: Any,
    missing: str,
    names: tuple | None = None,
    n_channels: int | None = None,
    *,
    jumps: str | None = None,
    is_chunk: bool = False,
    keep_ends: bool = False,
) -> Rows:
    """Read one run, or a list of runs.

    Parameters
    ----------
    Y : array, frame, field, or a list of those
        The data, as the caller gave it.
    missing : {"raise", "drop", "fill"}
        What a missing cell means to the caller.
    names : tuple or Grid, optional
        The channels that a model knows, to which a frame's columns or a field's cells are matched.
    n_channels : int, optional
        The number of those. Without `names`, columns are matched by position.
    jumps : str, optional
        Replaces `missing` for jumps in time. Under "raise" a jump gives a warning, and otherwise
        it ends a span.
    is_chunk : bool
        Whether Y is a chunk of a stream. A chunk may have no rows, and it gives a warning if it
        has values in cells of a field that the stream has left out.
    keep_ends : bool
        Whether a frame's empty first and last rows are kept as gaps, if they have a time.
    """
    if type(Y) is np.ndarray and Y.dtype is _FLOAT64:
        # This is the usual input, and it needs none of the steps below.
        check_shape(Y.shape, n_channels, may_be_empty=is_chunk)
        return Rows([Y], [(0, 0, len(Y))], EPS, names=names, missing=missing)

    given_runs = split_runs(Y)
    is_list = given_runs is not None
    by_position = n_channels is not None and names is None
    if given_runs and n_channels is None and not names:
        names = grid_of_runs(given_runs)  # A cell is left out only if it is empty in every run.

    runs = []
    spans = []
    all_labels = []
    float_size = 8
    for index, run in enumerate(given_runs or [Y]):
        try:
            values, labels = read_table(
                run,
                jumps or missing,
                names=None if by_position else names,
                n_channels=n_channels,
                may_be_empty=is_chunk or is_list,
                keep_ends=keep_ends,
            )
        except (TypeError, ValueError) as error:
            if not is_list or type(error) not in (TypeError, ValueError):
                raise
            raise type(error)(f"In run {index}: {error}") from error
        if is_chunk and isinstance(labels, FieldLabels):
            labels.report_left_out_values()

        # Later runs must have the channels of this one.
        names = names or labels.names
        n_rows, n_channels = values.shape
        float_size = min(float_size, labels.float_size)
        if values.dtype.kind == "f":
            float_size = min(float_size, values.dtype.itemsize)
        if is_dask(values):
            values = checked(values, missing, names, run=index if is_list else None)
        spans += [(index, start, stop) for start, stop in pairwise([0, *labels.breaks, n_rows])]
        runs.append(chunks.readable(values))
        all_labels.append(labels)
    return Rows(
        runs,
        spans,
        precision=_PRECISIONS[float_size],
        names=names,
        labels=all_labels,
        listed=is_list,
        missing=missing,
    )


def read_table(
    Y: Any,
    missing: str,
    names: tuple | None = None,
    n_channels: int | None = None,
    *,
    may_be_empty: bool = False,
    keep_ends: bool = False,
) -> tuple[Any, Labels]:
    """Return one run as real numbers of shape (n, p), and its labels.

    The arguments are those of `read_rows`. Without `names`, a field is searched for the cells that
    are always empty.
    """
    labels = UNLABELLED
    if type(Y) is np.ndarray and Y.dtype.kind in "fiub":
        values = Y
    elif is_field(Y, names):
        grid = _known_grid(Y, names, n_channels)
        values, labels = read_field(Y, missing=missing, grid=grid, keep_ends=keep_ends)
    elif has_labels(Y):
        values, labels = read_frame(Y, missing=missing, names=names, keep_ends=keep_ends)
    elif _is_series(Y):
        frame = _series_as_frame(Y, n_channels)
        values, labels = read_frame(frame, missing=missing, names=names, keep_ends=keep_ends)
    elif is_dask(Y):
        check_dtype(Y.dtype)
        values = Y
    elif _is_on_disk(Y):
        check_dtype(Y.dtype)
        values = decoding(Y) if len(Y.shape) == 2 else Y  # Another shape is refused below.
    else:
        values = to_array(Y)
    check_shape(values.shape, n_channels, may_be_empty=may_be_empty)
    return values, labels


def read_row(row: Any, names: tuple | None, n_channels: int) -> np.ndarray:
    """Return one row as float64 of shape (1, n_channels). A dict or series is matched by name."""
    if type(row) is np.ndarray and row.shape == (n_channels,) and row.dtype == np.float64:
        return row[None]
    if isinstance(row, Mapping) and names is None:
        raise TypeError("The model was fitted without channel names. Pass the row as an array.")
    row = _from_xarray_row(row, names)
    if not is_frame(row):
        if getattr(getattr(row, "index", None), "nlevels", 1) > 1:
            row = row.set_axis(in_level_order(row.index, names))
        if names is not None and hasattr(row, "keys"):
            row = _cells_by_name(row, names)
        if np.ndim(row) == 1:
            row = [row]
    values, _ = read_table(row, "drop", names=names, n_channels=n_channels)
    if len(values) != 1:
        raise ValueError(f"Expected one row, but got {len(values)}. Pass them one by one.")
    with np.errstate(over="ignore"):
        return np.array(values, dtype=float)


def _from_xarray_row(row: Any, names: tuple | None) -> Any:
    """Turn one time of an xarray object into a table or a series. Other rows pass unchanged."""
    if isinstance(names, Grid) and is_field(row, names) and set(row.dims) == set(names.dims):
        return row.expand_dims("one time")
    if hasattr(row, "indexes") and getattr(row, "ndim", 0) == 1 and row.dims[0] in row.indexes:
        return row.to_series() if row.get_index(row.dims[0]).is_unique else row
    if is_frame(row) and not getattr(row, "dims", True):  # a Dataset without dimensions
        return row.expand_dims("row")
    return row


def _cells_by_name(row: Any, names: tuple) -> list:
    """Return the cells of a dict or a series in the order of `names`."""
    cells = {str(name): cell for name, cell in row.items()}
    if len(cells) < len(row):
        raise ValueError("The row has duplicate names. Rename or drop the duplicates.")
    absent = [name for name in names if str(name) not in cells]
    if absent:
        raise ValueError(f"The row is missing {list_names(absent)}, which the model needs.")
    return [cells[str(name)] for name in names]


def _is_series(Y: Any) -> bool:
    """Tell whether Y is a series of pandas or polars, or a one-dimensional DataArray."""
    kind = type(Y)
    if hasattr(kind, "to_dataset"):
        return getattr(Y, "ndim", None) == 1
    return hasattr(kind, "to_frame") and any(base.__name__ == "Series" for base in kind.__mro__)


def _series_as_frame(series: Any, n_channels: int | None) -> Any:
    if n_channels not in (None, 1):
        raise ValueError(
            f"A 1-D series is one channel, but {n_channels} are needed. If it is one row, select "
            "it as a table, as Y.iloc[[-1]] does in pandas and Y.isel(time=[-1]) in xarray."
        )
    if hasattr(type(series), "to_frame"):
        return series.to_frame()
    return series.to_dataset(name="channel_0" if series.name is None else series.name)


def _is_on_disk(Y: Any) -> bool:
    """Tell whether Y is an HDF5 or a zarr array, which reads only the rows that it is asked for."""
    kind = type(Y)
    is_store = hasattr(kind, "chunks") and hasattr(kind, "attrs") and not hasattr(kind, "isel")
    return is_store and Y.shape is not None


def _known_grid(field: Any, names: Any, n_channels: int | None) -> Grid | None:
    """Return the grid that a field must lie on, or None if no channels are known yet."""
    if isinstance(names, Grid) or (names is None and n_channels is None):
        return names
    raise ValueError(
        f"Expected a table of time and channels, but got a field with the dimensions "
        f"{tuple(field.dims)}, whose cells cannot be matched to the known channels. Join its "
        "dimensions as for the fit, with Y.stack(channel=[...]), pass separate runs as a list, "
        "or fit the model to a field."
    )


def checked(Y: Any, missing: str, names: tuple | None, run: int | None) -> Any:
    """Return a Dask array of floats whose chunks refuse their bad cells when they are computed."""
    if not hasattr(Y, "__dask_layers__"):
        raise TypeError(
            "Dask arrays made under the option array.query-planning are not supported, because "
            "their chunks cannot be told their place. Turn it off before dask.array is imported, "
            "with dask.config.set({'array.query-planning': False}), or pass Y.compute()."
        )
    # Integers become floats too, because a chunk may be masked, and a masked cell needs a NaN.
    is_single = Y.dtype.kind == "f" and Y.dtype.itemsize <= 4
    dtype = np.dtype(np.float32 if is_single else float)
    check = partial(_check_chunk, missing, names, run)
    return Y.map_blocks(check, dtype=dtype, meta=np.empty((0, 0), dtype))


def _check_chunk(
    missing: str, names: tuple | None, run: int | None, chunk: Any, block_info: Any = None
) -> np.ndarray:
    values, _ = read_table(chunk, missing, n_channels=chunk.shape[1], may_be_empty=True)
    # Dask describes the input chunk under the key 0, and the output under None.
    (first_row, _), (first_column, _) = block_info[0]["array-location"]
    refuse_bad_cells(
        values, missing, names=names, run=run, first_row=first_row, first_column=first_column
    )
    return native(values.astype(block_info[None]["dtype"], copy=False))
