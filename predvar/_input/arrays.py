"""Whatever the user passes becomes a checked two-dimensional array of real numbers."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from predvar._input.cells import check_dtype, to_numbers
from predvar._input.channel_names import in_level_order, list_names
from predvar._input.frames import has_labels, is_frame, read_field, read_frame
from predvar._input.frames.xarray_fields import is_field
from predvar._input.grid import Grid
from predvar._input.labels import UNLABELLED, Labels
from predvar._input.stored import bands, decoding

_BLOCK_CELLS = 1 << 17  # 1 MB of float64, so that a block's temporaries stay in cache
_MIN_BLOCK_ROWS = 16  # fewer would make a product with the weights cost more than the rows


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


def is_dask(Y: Any) -> bool:
    """Tell whether Y is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(Y, getattr(module, "Array", ()))


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Cut the rows of an array of this shape into blocks whose copies are small."""
    step = max(_BLOCK_CELLS // max(shape[1], 1), _MIN_BLOCK_ROWS)
    for start in range(0, shape[0], step):
        yield slice(start, min(start + step, shape[0]))


def read_blocks(values: Any) -> Iterator[tuple[int, np.ndarray]]:
    """Yield small blocks in memory, each after its first row. A stored chunk is decoded once."""
    for band in [slice(0, None)] if isinstance(values, np.ndarray) else bands(values, _BLOCK_CELLS):
        part = values[band]
        for rows in row_blocks(part.shape):
            yield band.start + rows.start, part[rows]


def refuse_bad_cells(
    values: np.ndarray,
    missing: str,
    names: tuple | None = None,
    run: int | None = None,
    first_row: int = 0,
    labels: Labels = UNLABELLED,
    first_column: int = 0,
) -> None:
    """Name the first infinite cell, or the first gap if `missing` is "raise".

    With the run's `labels`, the row is counted as in the caller's frame.
    """
    if values.dtype.kind != "f":
        return
    for top, block in read_blocks(values):
        if block.itemsize > 8:  # a long double can be finite and yet too large for float64
            with np.errstate(over="ignore"):
                block = block.astype(float)
        bad = ~np.isfinite(block) if missing == "raise" else np.isinf(block)
        if not bad.any():
            continue
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        channel = first_column + column
        place = (
            f"row {labels.given_row(first_row + top + row)}, column "
            f"{channel if names is None else names[channel]!r}"
            f"{'' if run is None else f' of run {run}'}"
        )
        if np.isnan(block[row, column]):
            cure = "Fill it, or set missing='drop' to leave out the windows that touch a gap."
            if labels is not UNLABELLED and len(values) > 1 and np.isnan(values[:, column]).all():
                cure = f"The whole column is empty, so drop it if you can. Otherwise: {cure}"
            raise ValueError(
                f"The data has a missing value (NaN, null or masked) at {place}. {cure}"
            )
        raise ValueError(
            f"The data has an infinite value ({block[row, column]}) at {place}. Correct it, or "
            "replace it with NaN and set missing='drop'."
        )
