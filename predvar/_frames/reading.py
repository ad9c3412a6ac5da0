"""Whatever the caller passes becomes `Rows`: two-dimensional arrays of numbers, with labels."""

import math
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
from predvar._frames.cells import check_dtype, to_numbers
from predvar._frames.xarray_fields import grid_of_runs, is_field

_PRECISIONS = {size: float(np.finfo(f"f{size}").eps) for size in (2, 4, 8)}  # by a float's bytes


def read_rows(
    Y: Any,
    missing: str,
    names: tuple | None = None,
    n_channels: int | None = None,
    *,
    jumps: str | None = None,
    allow_empty: bool = False,
    keep_ends: bool = False,
) -> Rows:
    """Read one run or a list of them, without a copy of an array or a look at its cells.

    Frames are matched to `names`. `jumps` treats jumps in time, by default as `missing` says.
    """
    listed = split_runs(Y)
    by_position = n_channels is not None and names is None
    if listed and n_channels is None:  # a field's cell is left out only if it is empty in every run
        names = names or grid_of_runs(listed)
    runs = []
    spans = []
    labels = []
    float_size = 8
    for index, run in enumerate(listed or [Y]):
        matched = None if by_position else names
        may_be_empty = allow_empty or listed is not None
        try:
            values, own = read_table(
                run, jumps or missing, matched, n_channels, may_be_empty, keep_ends
            )
        except (TypeError, ValueError) as error:
            if listed is None or type(error) not in (TypeError, ValueError):
                raise
            raise type(error)(f"In run {index}: {error}") from error
        names = names or own.names
        (n_rows, n_channels) = values.shape
        dtype = values.dtype
        float_size = min(float_size, own.float_size, dtype.itemsize if dtype.kind == "f" else 8)
        if is_dask(values):
            values = checked(values, missing, names, index if listed else None)
        spans += [(index, a, b) for a, b in pairwise([0, *own.breaks, n_rows])]
        runs.append(chunks.readable(values))
        labels.append(own)
    return Rows(runs, spans, _PRECISIONS[float_size], names, labels, listed is not None, missing)


def read_table(
    Y: Any,
    missing: str,
    names: tuple | None = None,
    n_channels: int | None = None,
    allow_empty: bool = False,
    keep_ends: bool = False,
) -> tuple[Any, Labels]:
    """Return one run as a 2-D array of real numbers, and its labels. No table is copied or scanned.

    A frame's columns, or a field's cells, are matched to `names`, if given. Without them, a field
    is searched for its empty cells. `allow_empty` accepts a run of no rows.
    `keep_ends` keeps a frame's empty first and last rows as gaps, unless they lack a time.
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
        frame = _one_channel(Y, n_channels)
        values, labels = read_frame(frame, missing=missing, names=names, keep_ends=keep_ends)
    elif is_dask(Y) or _is_on_disk(Y):
        check_dtype(Y.dtype)
        values = Y if is_dask(Y) or len(Y.shape) != 2 else decoding(Y)
    else:
        values = _to_array(Y)
    check_shape(values.shape, n_channels, allow_empty)
    return values, labels


def read_row(row: Any, names: tuple | None, n_channels: int) -> np.ndarray:
    """Return one row as float64 of shape (1, n_channels); a dict or series is matched by name."""
    if type(row) is np.ndarray and row.shape == (n_channels,) and row.dtype == np.float64:
        return row[None]
    if isinstance(names, Grid) and is_field(row, names) and set(row.dims) == set(names.dims):
        row = row.expand_dims("one time")
    if isinstance(row, Mapping) and names is None:
        raise TypeError("The model was fitted without channel names. Pass the row as an array.")
    if hasattr(row, "indexes") and getattr(row, "ndim", 0) == 1 and row.dims[0] in row.indexes:
        row = row.to_series() if row.get_index(row.dims[0]).is_unique else row
    elif is_frame(row) and not getattr(row, "dims", True):  # one time of an xarray Dataset
        row = row.expand_dims("row")
    if getattr(getattr(row, "index", None), "nlevels", 1) > 1 and not is_frame(row):
        row = row.set_axis(in_level_order(row.index, names))
    if names is not None and hasattr(row, "keys") and not is_frame(row):
        cells = {str(name): cell for name, cell in row.items()}
        if len(cells) < len(row):
            raise ValueError("The row has duplicate names. Rename or drop the duplicates.")
        if absent := [name for name in names if str(name) not in cells]:
            raise ValueError(f"The row is missing {list_names(absent)}, which the model needs.")
        row = [cells[str(name)] for name in names]
    if not is_frame(row) and np.ndim(row) == 1:
        row = [row]
    values = read_table(row, "drop", names, n_channels)[0]
    if len(values) != 1:
        raise ValueError(f"Expected one row, but got {len(values)}. Pass them one by one.")
    with np.errstate(over="ignore"):
        return np.array(values, dtype=float)


def check_shape(shape: tuple, n_channels: int | None = None, allow_empty: bool = False) -> None:
    """Refuse a shape that is not (rows, channels)."""
    if len(shape) != 2:
        cure = "Reshape your data: Y.reshape(-1, 1) is one channel, Y.reshape(1, -1) one row."
        if len(shape) > 2:
            cure = _cure_for_more_axes(shape, n_channels)
        raise ValueError(
            "Expected 2-D data, with a row for each time and a column for each channel, but got "
            f"{len(shape)}-D data of shape {shape}. {cure}"
        )
    if math.isnan(shape[0] + shape[1]):
        raise ValueError(
            "The Dask array's chunk sizes are unknown, so its rows cannot be lined up in time. "
            "Call Y.compute_chunk_sizes() first."
        )
    if n_channels is None:
        if shape[1] == 0:
            raise ValueError(
                f"The data has no channels: 0 feature(s) (shape={shape}) while a minimum of 1 is "
                "required. Pass at least one numeric column."
            )
    elif shape[1] != n_channels:
        cure = (
            "Rows are time and columns are channels: transpose it."
            if shape[0] == n_channels
            else "Pass the same columns in the same order."
        )
        # The second sentence is the one that scikit-learn's users and checks look for.
        raise ValueError(
            f"The data has the wrong number of columns: X has {shape[1]} features, but predvar "
            f"is expecting {n_channels} features as input. {cure}"
        )
    if shape[0] == 0 and not allow_empty:
        raise ValueError(
            f"The data has no rows (shape={shape}). Check the slice or filter that made it."
        )


def _cure_for_more_axes(shape: tuple, n_channels: int | None) -> str:
    images = "If time comes first and all else is channels, pass Y.reshape(len(Y), -1)."
    if len(shape) > 3:
        return images
    cures = [
        "If the axes are (trial, time, channel), pass list(Y).",
        "If the axes are (trial, channel, time), pass [trial.T for trial in Y].",
    ]
    if shape[1] == n_channels or (shape[2] != n_channels and shape[1] < shape[2]):
        cures.reverse()  # the likelier first
    return f"Pass separate runs as a list, each (time, channel). {' '.join(cures)} {images}"


def _is_series(Y: Any) -> bool:
    """Tell a series of pandas or polars, or a one-dimensional array of xarray."""
    if hasattr(type(Y), "to_dataset"):
        return getattr(Y, "ndim", None) == 1
    return hasattr(type(Y), "to_frame") and any(k.__name__ == "Series" for k in type(Y).__mro__)


def _one_channel(series: Any, n_channels: int | None) -> Any:
    if n_channels not in (None, 1):
        raise ValueError(
            f"A 1-D series is one channel, but {n_channels} are needed. If it is one row, select "
            "it as a table, as Y.iloc[[-1]] does in pandas and Y.isel(time=[-1]) in xarray."
        )
    if hasattr(type(series), "to_frame"):
        return series.to_frame()
    return series.to_dataset(name="channel_0" if series.name is None else series.name)


def _is_on_disk(Y: Any) -> bool:
    """Tell an HDF5 or a zarr array, which reads only the rows that it is asked for."""
    kind = type(Y)
    stored = hasattr(kind, "chunks") and hasattr(kind, "attrs") and not hasattr(kind, "isel")
    return stored and Y.shape is not None


def _to_array(Y: Any) -> np.ndarray:
    if hasattr(Y, "nnz"):
        raise TypeError(
            "Sparse data is not supported, because centring makes it dense. Pass Y.toarray()."
        )
    if split_runs(Y) is not None:
        raise ValueError(
            f"Expected one 2-D table here, but got a list of {len(Y)} runs. Pass them one by one."
        )
    try:
        has_masked_rows = isinstance(Y, list | tuple) and any(map(np.ma.isMaskedArray, Y))
        Y = np.ma.array(Y) if has_masked_rows else Y
        values = np.asarray(Y)
    except ValueError as error:
        raise ValueError(
            "The rows are not all of one length. Give every row a number for each channel, with "
            "NaN for a gap; pass separate runs as a list of 2-D arrays."
        ) from error
    if values.ndim == 0 and values.dtype.kind in "OSU":
        raise TypeError(
            f"Expected an array, a data frame or a list of runs, but got a {type(Y).__name__}. "
            "Load the data into one of those first."
        )
    mask = Y.mask if np.ma.is_masked(Y) and not values.dtype.names else None
    if values.dtype.kind in "OSUT":
        check_shape(values.shape)
        # Convert again, because one string in a list of lists turns every number into text.
        cells = np.array(Y, dtype=object)
        if mask is not None:
            cells[mask] = None
        return np.column_stack([to_numbers(column, j) for j, column in enumerate(cells.T)])
    check_dtype(values.dtype)
    return values if mask is None else np.where(mask, np.nan, values)


def split_runs(Y: Any) -> list | None:
    """Return the runs if Y is a list or tuple of 2-D things, and None if it is one table."""
    if isinstance(Y, list | tuple) and Y and (_is_table(Y[0]) or _is_table(Y[-1])):
        return list(Y)
    return None


def _is_table(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) > 0)
    return is_frame(item) or len(getattr(item, "shape", ())) >= 2


def checked(Y: Any, missing: str, names: tuple | None, run: int | None) -> Any:
    """Return Y with chunks that refuse their bad cells when they are computed."""
    if not hasattr(Y, "__dask_layers__"):
        raise TypeError(
            "Dask arrays made under the option array.query-planning are not supported, because "
            "their chunks cannot be told their place. Turn it off before dask.array is imported, "
            "with dask.config.set({'array.query-planning': False}), or pass Y.compute()."
        )
    # A masked cell needs a NaN.
    dtype = np.dtype(np.float32 if Y.dtype.kind == "f" and Y.dtype.itemsize <= 4 else float)
    check = partial(_check_chunk, missing, names, run)
    return Y.map_blocks(check, dtype=dtype, meta=np.empty((0, 0), dtype))


def _check_chunk(
    missing: str, names: tuple | None, run: int | None, chunk: Any, block_info: Any = None
) -> np.ndarray:
    values = read_table(chunk, missing, None, chunk.shape[1], allow_empty=True)[0]
    (first_row, _), (first_column, _) = block_info[0]["array-location"]
    refuse_bad_cells(values, missing, names, run, first_row, first_column=first_column)
    return native(values.astype(block_info[None]["dtype"], copy=False))


def _known_grid(field: Any, names: Any, n_channels: int | None) -> Grid | None:
    """Return the grid that a field must lie on; None if nothing is known of the channels yet."""
    if isinstance(names, Grid) or (names is None and n_channels is None):
        return names
    raise ValueError(
        f"Expected a table of time and channels, but got a field with the dimensions "
        f"{tuple(field.dims)}, whose cells cannot be matched to the known channels. Join its "
        "dimensions as for the fit, with Y.stack(channel=[...]), pass separate runs as a list, "
        "or fit the model to a field."
    )
