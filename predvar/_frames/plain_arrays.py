"""Lists and other array-likes become arrays, and the shape of every table is checked."""

import math
from typing import Any

import numpy as np

from predvar._frames.adapters import is_frame
from predvar._frames.cells import check_dtype, to_numbers


def split_runs(Y: Any) -> list | None:
    """Return the runs if Y is a list or tuple of 2-D things, and None if it is one table."""
    if isinstance(Y, (list, tuple)) and Y and (_is_table(Y[0]) or _is_table(Y[-1])):
        return list(Y)
    return None


def _is_table(item: Any) -> bool:
    """Tell whether an item of a list is a whole run, rather than one row."""
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or getattr(item[0], "ndim", 0) > 0)
    return is_frame(item) or len(getattr(item, "shape", ())) >= 2


def to_array(Y: Any) -> np.ndarray:
    """Return an array-like as an array of real numbers, with NaN for None and masked cells."""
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
        if has_masked_rows:
            Y = np.ma.array(Y)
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
    if values.dtype.kind in "OSUT":  # objects or text
        check_shape(values.shape)
        # Convert again, because one string in a list of lists turns every number into text.
        cells = np.array(Y, dtype=object)
        if mask is not None:
            cells[mask] = None
        return np.column_stack([to_numbers(column, j) for j, column in enumerate(cells.T)])
    check_dtype(values.dtype)
    return values if mask is None else np.where(mask, np.nan, values)


def check_shape(shape: tuple, n_channels: int | None = None, *, may_be_empty: bool = False) -> None:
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
    if shape[0] == 0 and not may_be_empty:
        raise ValueError(
            f"The data has no rows (shape={shape}). Check the slice or filter that made it."
        )


def _cure_for_more_axes(shape: tuple, n_channels: int | None) -> str:
    """Return advice for data of three or more dimensions."""
    images = "If time comes first and all else is channels, pass Y.reshape(len(Y), -1)."
    if len(shape) > 3:
        return images
    cures = [
        "If the axes are (trial, time, channel), pass list(Y).",
        "If the axes are (trial, channel, time), pass [trial.T for trial in Y].",
    ]
    # The likelier cure comes first. Without other evidence, the longer axis is time.
    middle_is_channels = shape[1] == n_channels or (shape[2] != n_channels and shape[1] < shape[2])
    if middle_is_channels:
        cures.reverse()
    return f"Pass separate runs as a list, each (time, channel). {' '.join(cures)} {images}"
