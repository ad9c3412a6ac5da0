"""The array in which gaps are filled, with a list of its missing cells.

Nothing here knows about time. The rows come from `_data.time_grid.on_grid`, which has already
turned their jumps into empty rows or into breaks between spans.
"""

from dataclasses import dataclass

import numpy as np

from predvar._core.gap_cells import survey
from predvar._data.rows import Rows
from predvar._runtime.memory import require_memory

_BYTES_PER_CELL = 32  # Filling holds about four float64 arrays of the rows' size.


def require_in_memory(rows: Rows, task: str) -> None:
    """Refuse rows that lie on disk or in Dask. `task` is the subject of the message."""
    if not rows.in_memory:
        raise ValueError(
            f"{task} passes over the rows many times, so they must be in memory, and a Dask, HDF5 "
            "or zarr array is not. Pass np.asarray(Y), Y.compute() for xarray, or a slice that "
            "fits. missing='drop' fits any size, on the windows that have no gap."
        )


@dataclass(frozen=True, eq=False)
class RowsToFill:
    """A copy of all the spans, one below the other, and where their missing cells are.

    Above each span lie some rows of padding, which stand for its unknown past. Their cells count
    as missing. The missing cells are listed as in a compressed sparse column matrix: those of
    channel j lie in the rows `rows[starts[j] : starts[j + 1]]`.
    """

    values: np.ndarray  # (n, p) float64, with the current guess in each missing cell
    spans: list[tuple[int, int]]  # the first row and the end of each span
    active: np.ndarray  # (n,) 1 for a row of a span, and 0 for padding
    starts: np.ndarray  # (p + 1,)
    rows: np.ndarray  # (missing cells,)
    mean: np.ndarray  # (p,) the mean of each channel's observed cells
    scale: np.ndarray  # (p,) their standard deviation

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the channel of each missing cell, as an index into `values`."""
        channels = np.repeat(np.arange(len(self.mean)), np.diff(self.starts))
        return self.rows, channels

    @property
    def n_observed(self) -> np.ndarray:
        """The (p,) numbers of observed cells."""
        return len(self.values) - np.diff(self.starts)


def stack_spans(rows: Rows, reach: int) -> RowsToFill:
    """Copy the spans into one array, each below `reach` rows of padding.

    The first guess at a missing cell is its channel's mean.
    """
    spans = []
    n_rows = 0
    for _, start, stop in rows.spans:
        top = n_rows + reach
        n_rows = int(top + stop - start)
        spans.append((top, n_rows))
    n_bytes = _BYTES_PER_CELL * n_rows * rows.n_channels
    require_memory(n_bytes, "Filling the gaps", "Pass fewer rows at a time.")

    values = np.empty((n_rows, rows.n_channels))
    active = np.zeros(n_rows, np.uint8)
    for (run, start, stop), (top, end) in zip(rows.spans, spans, strict=True):
        values[top - reach : top] = np.nan
        values[top:end] = rows.runs[run][start:stop]
        active[top:end] = 1
    starts, missing_rows, mean, scale = survey(values)
    return RowsToFill(
        values, spans, active, starts=starts, rows=missing_rows, mean=mean, scale=scale
    )
