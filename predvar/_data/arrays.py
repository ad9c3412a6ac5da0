"""Walk through an array in blocks of rows, and name its first bad cell."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from predvar._data.labels import UNLABELLED, Labels
from predvar._data.stored import bands

# A block is 1 MB of float64, so that its temporaries stay in the cache.
_BLOCK_CELLS = 1 << 17
# With fewer rows, a product would spend more time reading the weights than the block.
_MIN_BLOCK_ROWS = 16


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
    """Yield (first row, small block in memory). Each chunk of a store is decoded only once."""
    in_memory = isinstance(values, np.ndarray)
    for band in [slice(0, None)] if in_memory else bands(values, _BLOCK_CELLS):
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
    """Raise a ValueError for the first infinite cell, or missing one if `missing` is "raise".

    The other arguments let the message give the place as the caller sees it. `run` is the number
    in the caller's list, and `first_row` and `first_column` say where `values` begins in that run.
    """
    if values.dtype.kind != "f":
        return
    for top, block in read_blocks(values):
        if block.itemsize > 8:  # A long double can be finite and yet too large for float64.
            with np.errstate(over="ignore"):
                block = block.astype(float)
        bad = ~np.isfinite(block) if missing == "raise" else np.isinf(block)
        if not bad.any():
            continue
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        channel = first_column + column
        name = channel if names is None else names[channel]
        place = f"row {labels.given_row(first_row + top + row)}, column {name!r}"
        if run is not None:
            place += f" of run {run}"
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
