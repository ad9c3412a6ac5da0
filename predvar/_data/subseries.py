"""The subseries Y[i::lag], for every i. A VAR at the lags h, 2h, ... is a plain VAR of these."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.rows import Interleaving, Rows
from predvar._data.spans import Span
from predvar._data.stored import Stored
from predvar._data.time_grid import on_grid
from predvar._runtime.numerics import ceil_divide


def subseries(rows: Rows, lag: int, *, drop_gaps: bool = True) -> Rows:
    """Return rows with a run for each subseries of each run. No array is copied.

    With `drop_gaps`, a row with a gap cuts the spans of its own subseries alone, so it costs no
    more windows than it would at a lag of 1.
    """
    if lag == 1:
        return rows.without_gaps() if drop_gaps else rows
    if rows.missing == "drop" and any(rows.breaks()):
        rows.refuse_bad_cells()  # while the rows still have the caller's numbers
        rows = on_grid(rows)[0]
    usable = rows.without_gaps() if drop_gaps else rows
    runs: list = []
    spans: list[Span] = []
    first_times = []
    n_rows = 0
    for run, span_numbers in zip(rows.runs, _span_numbers(rows, usable), strict=True):
        # A run that is too short for a window keeps one subseries, without spans.
        has_windows = run.shape[0] > lag
        for offset in range(lag if has_windows else 1):
            if has_windows:
                spans += _spans_of(len(runs), span_numbers[offset::lag])
            runs.append(every_kth(run, offset, lag))
            first_times.append(n_rows + offset)
        n_rows += run.shape[0]
    interleaving = Interleaving(lag, first_times, n_rows, source=rows)
    return replace(usable, runs=runs, spans=spans, labels=(), interleaving=interleaving)


def by_subseries(
    function: Callable[[Any, list[int]], Any], lag: int, values: Any, breaks: Sequence[int] = ()
) -> Any:
    """Apply function(values, breaks) to each subseries, and put the rows that it gives in order.

    `breaks` are the rows that follow a jump in time. A tuple of arrays is merged array by array.
    """
    if lag == 1 or len(values) == 0:
        return function(values, list(breaks))
    results = []
    for offset in range(min(lag, len(values))):
        own = every_kth(values, offset, lag)
        rows_after_jumps = {ceil_divide(row - offset, lag) for row in breaks}
        own_breaks = sorted(row for row in rows_after_jumps if 0 < row < len(own))
        results.append(function(own, own_breaks))
    if isinstance(results[0], tuple):
        return tuple(map(interleaved, zip(*results, strict=True)))
    return interleaved(results)


def interleaved(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the series whose subseries are the parts."""
    series = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    for offset, part in enumerate(parts):
        series[offset :: len(parts)] = part
    return series


def every_kth(run: Any, offset: int, step: int) -> Any:
    """Return run[offset::step], without reading an array that lies on disk."""
    if isinstance(run, np.ndarray) or is_dask(run):
        return run[offset::step]
    return Stored(_StridedRows(run, range(offset, run.shape[0], step)))


class _StridedRows:
    """Evenly spaced rows of an array on disk."""

    def __init__(self, stored: Any, rows: range) -> None:
        self._stored = stored
        self._rows = rows
        self.shape = len(rows), stored.shape[1]
        self.dtype = stored.dtype
        self.chunks = getattr(stored, "chunks", None)
        if self.chunks:
            self.chunks = max(self.chunks[0] // rows.step, 1), self.chunks[1]

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *columns = key if isinstance(key, tuple) else (key,)
        if isinstance(rows, slice):
            chosen = self._rows[rows]
            rows = slice(chosen.start, chosen.stop, chosen.step)
        else:
            rows = self._rows.start + self._rows.step * np.asarray(rows)
        return self._stored[(rows, *columns) if columns else rows]


def _span_numbers(rows: Rows, usable: Rows) -> list[np.ndarray]:
    """Return, for each run, the span of `rows` that each row lies in; -1 if it is not usable."""
    numbers = [np.full(run.shape[0], -1, np.int32) for run in rows.runs]
    is_usable = [np.zeros(run.shape[0], bool) for run in rows.runs]
    for number, (run, start, stop) in enumerate(rows.spans):
        numbers[run][start:stop] = number
    for run, start, stop in usable.spans:
        is_usable[run][start:stop] = True
    return [np.where(mask, own, -1) for mask, own in zip(is_usable, numbers, strict=True)]


def _spans_of(run: int, span_numbers: np.ndarray) -> list[Span]:
    """Return the stretches of a subseries over which its rows lie in one span."""
    # No row has the number -2, so both ends count as edges.
    edges = np.flatnonzero(np.diff(span_numbers, prepend=-2, append=-2)).tolist()
    return [(run, start, stop) for start, stop in pairwise(edges) if span_numbers[start] >= 0]
