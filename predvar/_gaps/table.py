"""Rows laid out for filling: on their time grid, in one array, with the missing cells listed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from predvar._core.gap_cells import survey
from predvar._input.labels import UNLABELLED
from predvar._input.rows import Rows
from predvar._memory import require_memory

MEMORY = 256  # rows, beyond which the past is taken to say nothing more of the present


def on_grid(rows: Rows) -> tuple[Rows, list]:
    """Put rows of NaN in the jumps in time, and also return where each run's own rows now lie.

    A longer jump than `MEMORY` stays a break, as do the longest if they would quadruple the run.
    """
    runs, labels = list(rows.runs), list[Any](rows.labels)
    places = list[Any]([slice(None)] * len(runs))
    jumping = {index for index, run in enumerate(runs) if _has_jumps(run, labels[index])}
    spans = [span for span in rows.spans if span[0] not in jumping]
    for index in jumping:
        run, skipped = runs[index], np.diff(labels[index].positions(), prepend=-1) - 1
        sizes = np.sort(skipped)
        skipped *= skipped <= min(sizes[sizes.cumsum() <= 3 * len(run) + MEMORY][-1], MEMORY)
        place = places[index] = np.cumsum(1 + skipped) - 1
        runs[index], labels[index] = np.full((place[-1] + 1, run.shape[1]), np.nan), UNLABELLED
        runs[index][place], end = run, -1
        for _, start, stop in (span for span in rows.spans if span[0] == index):
            first = spans.pop()[1] if start == end and skipped[start] else int(place[start])
            spans.append((index, first, int(place[stop - 1]) + 1))
            end = stop
    return replace(rows, runs=runs, spans=sorted(spans), labels=labels), places


def _has_jumps(run: Any, labels: Any) -> bool:
    return isinstance(run, np.ndarray) and labels.positions() is not None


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
    values, active = np.empty(shape), np.zeros(shape[0], np.uint8)
    for (run, start, stop), (top, end) in zip(rows.spans, spans, strict=True):
        values[top - reach : top], active[top:end] = np.nan, 1
        values[top:end] = rows.runs[run][start:stop]
    return Table(values, spans, active, *survey(values))
