"""`Rows`, the one type in which data reaches the later layers.

These words are used throughout predvar:

run
    One table of rows, oldest first. The caller gives one, or a list of separate ones.
span
    A stretch of a run whose times are consecutive. Gaps, jumps in time and held-out blocks cut a
    run into several spans. Rows outside every span are not used.
segment
    The values of a span, as an array in memory.
window
    `order` + 1 consecutive rows of one span: a row, and the history that predicts it.
age
    The number of rows that follow a row in the data, by which old rows are given less weight.

A run may lie in memory, in a mapped file, in an HDF5 or zarr store, or in Dask. `Rows.total` and
`Rows.map` work on all of these, so code that uses only them need not know which it has. Code that
plans a fit, or that has a faster way for rows in memory, asks `in_memory`, `place` or `is_lazy`.
"""

import mmap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from predvar._data import chunks
from predvar._data.arrays import is_dask, refuse_bad_cells, row_blocks
from predvar._data.channel_names import list_names
from predvar._data.chunks import Chunk
from predvar._data.labels import UNLABELLED, Labels
from predvar._data.row_counts import RowCounts
from predvar._data.spans import Span, bounds_by_run, span_edges, spans_within, spans_without
from predvar._runtime.errors import BadCellError, warn
from predvar._runtime.numerics import EPS, ceil_divide
from predvar._runtime.warnings import ShortRunsWarning

T = TypeVar("T")


class Interleaving(NamedTuple):
    """Marks runs as the subseries Y[i::lag]. A time here is a number of the caller's rows."""

    lag: int  # the time from one row of a run to its next
    first_times: list[int]  # the time of each run's first row
    end_time: int  # how many rows the caller gave
    source: "Rows | None" = None  # the caller's rows, in whose terms a bad cell is named


@dataclass(eq=False)
class Rows:
    """Runs of rows, and the spans of them that are to be used. No method changes it."""

    runs: list  # each of shape (n, p): an array, an array on disk, or a Dask array
    spans: list[Span]
    precision: float = EPS  # the relative rounding error of the coarsest channel
    names: tuple | None = None  # of the channels
    labels: Sequence[Labels] = ()  # of each run
    listed: bool = False  # The caller passed a list, and so gets lists back.
    missing: str = "raise"
    gaps: np.ndarray | None = None  # (p,) how many missing cells `without_gaps` found
    unobserved: tuple[int, ...] = ()  # channels without a value, in which the runs hold zeros
    interleaving: Interleaving | None = None

    def __post_init__(self) -> None:
        runs = self.runs
        if not self.labels:
            self.labels = [UNLABELLED] * len(runs)
        self.n_channels: int = runs[0].shape[1]
        # The compiled code can read every run where it lies. That is also true of a mapped file.
        self.in_memory = True
        # For each run, the rows from its first one to the end of the data, gaps included.
        self.rows_to_end: list[int] = []
        n_rows = 0
        for run in reversed(runs):
            if not isinstance(run, np.ndarray):
                self.in_memory = False
            n_rows += run.shape[0]
            self.rows_to_end.append(n_rows)
        self.rows_to_end.reverse()
        interleaving = self.interleaving
        if interleaving:
            self.rows_to_end = [
                ceil_divide(interleaving.end_time - time, interleaving.lag)
                for time in interleaving.first_times
            ]

    @classmethod
    def of(cls, runs: list[np.ndarray], precision: float = EPS) -> Self:
        """Return unlabelled rows in which each run is one span."""
        return cls(runs, [(index, 0, len(run)) for index, run in enumerate(runs)], precision)

    @property
    def n_rows(self) -> int:
        """The number of rows in the spans."""
        return self.n_windows(0)

    def n_windows(self, order: int) -> int:
        """Return the number of windows of `order` + 1 rows in the spans."""
        count = 0  # A fit asks several times, and on few spans a loop is faster than sum().
        for _, start, stop in self.spans:
            if stop - start > order:
                count += stop - start - order
        return count

    @property
    def row_counts(self) -> RowCounts:
        """How much data the caller gave, gaps included."""
        if self.interleaving:
            n_rows = self.interleaving.end_time
            lag = self.interleaving.lag
        else:
            n_rows = self.rows_to_end[0]
            lag = 1
        return RowCounts(n_rows, len(self.runs), self.gaps, names=self.names, lag=lag)

    @property
    def place(self) -> str:
        """Where the rows lie: in "memory", in a mapped "file", or in "chunks" on disk or in Dask.

        It is "columns" for a Dask array whose chunks do not hold whole rows.
        """
        if not self.in_memory:
            return "columns" if any(map(chunks.has_split_rows, self.runs)) else "chunks"
        owner = self.runs[0]
        while isinstance(owner, np.ndarray):
            owner = owner.base
        return "file" if type(owner) is mmap.mmap else "memory"

    @property
    def is_lazy(self) -> bool:
        """Whether any run is a Dask array."""
        return not self.in_memory and any(map(is_dask, self.runs))

    @property
    def columns(self) -> Any:
        """What `names` leaves out of the channels' labels; see `Labels.columns`."""
        for labels in self.labels:
            if labels is not UNLABELLED:
                return labels.columns
        return None

    @property
    def time_range(self) -> tuple[Any, Any]:
        """The instants of the first and the last row. Both are None unless both are known."""
        first = self.labels[0].times
        last = self.labels[-1].times
        if first is None or last is None or not (len(first.instants) and len(last.instants)):
            return None, None
        return first.instants[0], last.instants[-1]

    def times(self, order: int = 0) -> np.ndarray:
        """Return the caller's row number of each window's newest row, span by span."""
        if self.interleaving:
            lag = self.interleaving.lag
            first_times = self.interleaving.first_times
        else:
            lag = 1
            first_times = [self.rows_to_end[0] - n for n in self.rows_to_end]
        times = [
            first_times[run] + lag * np.arange(start + order, stop)
            for run, start, stop in self.spans
        ]
        return np.concatenate([np.empty(0, int), *times])

    def breaks(self) -> list[list[int]]:
        """Return, for each run, the rows after its first one that begin a span."""
        breaks: list[list[int]] = [[] for _ in self.runs]
        for run, start, _ in self.spans:
            if start > 0:
                breaks[run].append(start)
        return breaks

    def segments(self, order: int) -> list[np.ndarray]:
        """Return the values of each span that holds a window."""
        runs = self.runs
        return [runs[run][start:stop] for run, start, stop in self.spans if stop - start > order]

    def read(self, run: int, first: int = 0, last: int | None = None) -> np.ndarray:
        """Return runs[run][first:last] in memory, or name the first bad cell in those rows."""
        values = chunks.readable(np.asarray(self.runs[run][first:last]))
        self._refuse_cells(values, run, first_row=first)
        return values

    def take(self, positions: np.ndarray) -> np.ndarray:
        """Return, as float64, the rows at these ascending positions in the spans end to end."""
        if len(self.spans) == 1:
            run, start, _ = self.spans[0]
            return np.asarray(self.runs[run][positions + start], dtype=float)
        span_runs, starts, stops = np.array(self.spans).T
        ends = np.cumsum(stops - starts)
        in_span = np.searchsorted(ends, positions, side="right")
        in_run = span_runs[in_span]
        rows = stops[in_span] - (ends[in_span] - positions)
        parts = [self.runs[run][rows[in_run == run]] for run in np.unique(in_run)]
        return np.concatenate([np.asarray(part, dtype=float) for part in parts])

    def heads(self, count: int) -> tuple[tuple[np.ndarray, int], ...]:
        """Return (first rows, age of the last of them) for each span of two rows or more.

        Each span gives `count` rows at most.
        """
        spans = [
            (run, start, min(stop, start + count))
            for run, start, stop in self.spans
            if stop - start > 1
        ]
        edges = span_edges(spans)
        values = replace(self, spans=spans).take(np.arange(edges[-1]))
        heads = np.split(values, edges[1:-1])
        ages = [self.rows_to_end[run] - stop for run, _, stop in spans]
        return tuple(zip(heads, ages, strict=True))

    def total(self, order: int, function: Callable[..., T], *args: Any) -> T:
        """Return the sum of function(chunk, *args) over `Chunk`s that hold each window once."""
        rows_from = self.rows_to_end
        if not self.in_memory:
            pieces = [
                chunks.Piece(self.runs[run], bounds, rows_to_end=rows_from[run])
                for run, bounds in bounds_by_run(self.spans, longer_than=order).items()
            ]
            return self.naming_bad_cells(chunks.total, pieces, order, function, args)
        segments = []
        ages = []
        for run, start, stop in self.spans:
            if stop - start > order:
                segments.append(self.runs[run][start:stop])
                ages.append(rows_from[run] - stop)
        return self.naming_bad_cells(function, Chunk(segments, order, ages=ages), *args)

    def map(self, function: Callable[..., np.ndarray], history: int, width: int) -> list:
        """Return function(values, breaks), of shape (n, width), for each run.

        A row of the result may depend on `history` earlier rows at most. The result for a Dask
        array is a Dask array.
        """
        apply = partial(chunks.map_rows, function, history=history, width=width)
        return self.naming_bad_cells(list, map(apply, self.runs, self.breaks()))

    def wrapped(self, results: Iterable, *names: Any) -> list:
        """Give each run's result the labels that the run had. `names` go to `Labels.wrap`."""
        pairs = zip(self.labels, results, strict=True)
        return [labels.wrap(result, *names) for labels, result in pairs]

    def like_input(self, results: list) -> Any:
        """Return one result for each run as the caller gave the runs: in a list, or alone."""
        return results if self.listed else results[0]

    def projected(self, mean: np.ndarray, weights: np.ndarray) -> Self:
        """Return the rows weights @ (y - mean), for weights of shape (k, p)."""
        runs = self.map(partial(_project, mean, weights), history=0, width=len(weights))
        return type(self)(runs, self.spans, self.precision, interleaving=self.interleaving)

    def renumbered(self, values: np.ndarray) -> Self:
        """Return `values`, which has a row for each row of the spans, cut into the same spans."""
        bounds = list(pairwise(span_edges(self.spans)))
        interleaving = self.interleaving
        if not interleaving:
            return type(self)([values], [(0, *each) for each in bounds], self.precision)
        # Each span becomes a run, so that it can keep its place in time.
        first_times = [
            interleaving.first_times[run] + interleaving.lag * start for run, start, _ in self.spans
        ]
        rows = self.of([values[start:stop] for start, stop in bounds], self.precision)
        return replace(rows, interleaving=interleaving._replace(first_times=first_times))

    def gathered(self) -> Self:
        """Return the same rows in memory."""
        return replace(self, runs=[chunks.readable(np.asarray(run)) for run in self.runs])

    def within(self, *ranges: tuple[int, int]) -> Self:
        """Keep these ranges (first, end) of the spans' rows, counted in the order of time."""
        if not self.interleaving:
            return replace(self, spans=spans_within(self.spans, ranges))
        spans = [span for first, end in ranges for span in self.interleaved_spans(first, end)]
        return replace(self, spans=sorted(spans))

    def interleaved_spans(self, first: int, last: int, order: int = 0) -> list[Span]:
        """Return the spans that hold the windows `first` to `last` - 1, in the order of time.

        Neighbouring subseries are nearly copies, so a held-out block must be cut from all of them.
        """
        assert self.interleaving is not None
        times = np.sort(self.times(order))[max(first, 0) : max(last, 0)]
        if not len(times):
            return []
        earliest = int(times[0])
        latest = int(times[-1])
        lag = self.interleaving.lag
        first_times = self.interleaving.first_times
        spans = []
        for run, start, stop in self.spans:
            first_row = max(start, ceil_divide(earliest - first_times[run], lag) - order)
            end_row = min(stop, (latest - first_times[run]) // lag + 1)
            if end_row - first_row > order:
                spans.append((run, first_row, end_row))
        return spans

    def without_short_runs(self, order: int, lag: int = 1) -> Self:
        """Leave out, with a warning, the runs that hold no window, unless that is all of them."""
        needed = order * lag + 1
        short = [index for index, run in enumerate(self.runs) if run.shape[0] < needed]
        if not short:
            return self
        self.refuse_bad_cells(only_shorter_than=needed)  # No pass will read these runs.
        if len(short) == len(self.runs):
            return self
        size = f"order {order} and lag {lag}" if lag > 1 else f"order {order}"
        warn(
            f"Skipped {len(short)} of {len(self.runs)} runs as too short (run {list_names(short)})"
            f": at {size} a run needs at least {needed} rows.",
            ShortRunsWarning,
        )
        skipped = set(short)
        spans = [(run, start, stop) for run, start, stop in self.spans if run not in skipped]
        return replace(self, spans=spans)

    def without_gaps(self) -> Self:
        """Cut the spans around the rows that have a missing cell, unless `missing` is "raise"."""
        if self.missing == "raise":
            return self
        self.refuse_bad_cells()
        found = [chunks.find_gaps(run) for run in self.runs]
        spans = spans_without(self.spans, [gaps.rows for gaps in found])
        return replace(self, spans=spans, gaps=np.sum([gaps.counts for gaps in found], axis=0))

    def naming_bad_cells(self, function: Callable[..., T], *args: Any) -> T:
        """Return function(*args). The rows are searched only if that pass meets a bad cell."""
        try:
            return function(*args)
        except BadCellError as error:
            message = str(error)
        self.refuse_bad_cells()
        raise ValueError(message)

    def refuse_bad_cells(self, only_shorter_than: float = np.inf) -> None:
        """Raise a ValueError that names the first bad cell, if there is one.

        A cell is bad if it is infinite, or if it is missing and `missing` is "raise". Dask arrays
        are skipped, because they name their own bad cells when they are computed.
        """
        if self.interleaving and self.interleaving.source:
            # A short subseries can lie in a run of any length, so all the runs are searched.
            if any(run.shape[0] < only_shorter_than for run in self.runs):
                self.interleaving.source.refuse_bad_cells()
            return
        for index, run in enumerate(self.runs):
            if not is_dask(run) and run.shape[0] < only_shorter_than:
                self._refuse_cells(run, index, first_row=0)

    def _refuse_cells(self, values: Any, run: int, *, first_row: int) -> None:
        refuse_bad_cells(
            values,
            self.missing,
            names=self.names,
            run=run if self.listed else None,
            first_row=first_row,
            labels=self.labels[run],
        )


def _project(mean: np.ndarray, weights: np.ndarray, values: np.ndarray, breaks: Any) -> np.ndarray:
    """Return (values - mean) @ weights.T, without a copy of all the values."""
    out = np.empty((len(values), len(weights)))
    with np.errstate(invalid="ignore"):  # Rows outside the spans may hold anything.
        for rows in row_blocks(values.shape):
            out[rows] = (values[rows] - mean) @ weights.T
    return out
