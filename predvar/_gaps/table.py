"""Rows laid out for filling: on their time grid, in one array, with the missing cells listed."""

from dataclasses import dataclass

import numpy as np

from predvar._core.gap_cells import survey
from predvar._data.rows import Rows
from predvar._runtime.memory import require_memory


def require_in_memory(rows: Rows, task: str) -> None:
    if not rows.in_memory:
        raise ValueError(
            f"{task} passes over the rows many times, so they must be in memory, and a Dask, HDF5 "
            "or zarr array is not. Pass np.asarray(Y), Y.compute() for xarray, or a slice that "
            "fits. missing='drop' fits any size, on the windows that have no gap."
        )


@dataclass(frozen=True, eq=False)
class Table:
    """The spans one below the other, each after some unknown rows that stand for its past."""

    values: np.ndarray  # (n, p) float64, with the present guess in each missing cell
    spans: list[tuple[int, int]]
    active: np.ndarray  # (n,) whether the row is in a span
    starts: np.ndarray  # (p + 1,) where each channel's part of `rows` starts
    rows: np.ndarray  # the row of each missing cell, by channel
    mean: np.ndarray  # (p,) of the observed cells
    scale: np.ndarray

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, np.repeat(np.arange(len(self.mean)), np.diff(self.starts))

    @property
    def n_observed(self) -> np.ndarray:
        return len(self.values) - np.diff(self.starts)


def lay_out(rows: Rows, reach: int) -> Table:
    """Copy the spans into a table, with each channel's mean in its gaps."""
    lengths = np.array([stop - start for _, start, stop in rows.spans])
    ends = np.cumsum(lengths + reach)
    spans = [*zip((ends - lengths).tolist(), ends.tolist(), strict=True)]
    shape = spans[-1][1], rows.n_channels
    require_memory(32 * shape[0] * shape[1], "Filling the gaps", "Pass fewer rows at a time.")
    values = np.empty(shape)
    active = np.zeros(shape[0], np.uint8)
    for (run, start, stop), (top, end) in zip(rows.spans, spans, strict=True):
        values[top - reach : top] = np.nan
        active[top:end] = 1
        values[top:end] = rows.runs[run][start:stop]
    return Table(values, spans, active, *survey(values))
