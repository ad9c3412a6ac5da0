"""The one input type: runs of rows, however they were given and wherever they lie."""

import mmap
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from predvar._data import chunks
from predvar._data.arrays import is_dask, refuse_bad_cells, row_blocks
from predvar._data.channel_names import list_names
from predvar._data.chunks import Chunk
from predvar._data.labels import UNLABELLED, Labels
from predvar._data.row_counts import RowCounts
from predvar._runtime.errors import BadCellError, warn
from predvar._runtime.numerics import EPS
from predvar._runtime.warnings import ShortRunsWarning

T = TypeVar("T")
Span = tuple[int, int, int]  # run, first row, end


class Interleaving(NamedTuple):
    """Says that the runs are subseries, which take turns in time. Time counts the caller's rows."""

    lag: int  # the time from one row of a run to its next
    first_times: list[int]  # of each run's first row
    end_time: int  # the number of the caller's rows
    source: "Rows | None" = None  # those rows, by which a bad cell is named


@dataclass(eq=False)
class Rows:
    """Runs of rows, oldest first, and the spans of consecutive times within them."""

    runs: list  # each an array, an array on disk, or a Dask array
    spans: list[Span]
    precision: float = EPS  # the relative rounding of the coarsest channel
    names: tuple | None = None
    labels: Sequence[Labels] = ()  # of each run
    listed: bool = False  # the user passed a list, and gets one back
    missing: str = "raise"
    gaps: np.ndarray | None = None  # (p,) the missing cells that `without_gaps` left out
    unobserved: tuple[int, ...] = ()  # channels without a value, in which the runs hold zeros
    interleaving: Interleaving | None = None

    def __post_init__(self) -> None:
        self.labels = self.labels or [UNLABELLED] * len(self.runs)
        self.n_channels: int = self.runs[0].shape[1]
        self.in_memory = True  # the core can read the rows where they lie, as it can a memmap's
        # and in those after it, gaps included
        self.rows_from_each_run = []
        total = 0
        for run in self.runs[::-1]:
            self.in_memory &= isinstance(run, np.ndarray)
            self.rows_from_each_run.append(total := total + run.shape[0])
        self.rows_from_each_run.reverse()
        if self.interleaving:
            lag, first_times, end_time, _ = self.interleaving
            self.rows_from_each_run = [-((time - end_time) // lag) for time in first_times]

    @classmethod
    def of(cls, runs: list[np.ndarray], precision: float = EPS) -> Self:
        return cls(runs, [(index, 0, len(run)) for index, run in enumerate(runs)], precision)

    @property
    def n_rows(self) -> int:
        return self.n_windows(0)

    @property
    def place(self) -> str:
        """Where the rows lie: in "memory", in a mapped "file", or in "chunks" on disk or in Dask.

        Dask's chunks are "columns" if they do not hold whole rows.
        """
        if not self.in_memory:
            return "columns" if any(map(chunks.has_split_rows, self.runs)) else "chunks"
        owner = self.runs[0]
        while isinstance(owner, np.ndarray):
            owner = owner.base
        return "file" if type(owner) is mmap.mmap else "memory"

    @property
    def row_counts(self) -> RowCounts:
        if self.interleaving:
            lag, _, n_rows, _ = self.interleaving
            return RowCounts(n_rows, len(self.runs), self.gaps, self.names, lag)
        return RowCounts(self.rows_from_each_run[0], len(self.runs), self.gaps, self.names)

    @property
    def columns(self) -> Any:
        """The channels' labels as they were given, where the names do not say it all."""
        for each in self.labels:
            if each is not UNLABELLED:
                return each.columns
        return None

    @property
    def time_range(self) -> tuple[Any, Any]:
        """The instants of the first and of the last row; None for one that has no time."""
        first = self.labels[0].times
        last = self.labels[-1].times
        if first is None or last is None or not (len(first.instants) and len(last.instants)):
            return None, None
        return first.instants[0], last.instants[-1]

    @property
    def is_lazy(self) -> bool:
        return any(map(is_dask, self.runs))

    def n_windows(self, order: int) -> int:
        count = 0  # a fit asks several times, and this is faster than sum() on few spans
        for _, start, stop in self.spans:
            if stop - start > order:
                count += stop - start - order
        return count

    def segments(self, order: int) -> list[np.ndarray]:
        """Return the rows of each span that holds a window."""
        return [self.runs[run][a:b] for run, a, b in self.spans if b - a > order]

    def times(self, order: int = 0) -> np.ndarray:
        """Return the time of each window's newest row, span by span, in the caller's rows."""
        if self.interleaving:
            lag, first_times, _, _ = self.interleaving
        else:
            lag = 1
            first_times = [self.rows_from_each_run[0] - n for n in self.rows_from_each_run]
        times = [first_times[run] + lag * np.arange(a + order, b) for run, a, b in self.spans]
        return np.concatenate([np.empty(0, int), *times])

    def take(self, positions: np.ndarray) -> np.ndarray:
        """Return the rows at these ascending positions among the spans' rows, as float64."""
        if len(self.spans) == 1:
            run, start, _ = self.spans[0]
            return np.asarray(self.runs[run][positions + start], dtype=float)
        runs, starts, stops = np.array(self.spans).T
        ends = np.cumsum(stops - starts)
        span = np.searchsorted(ends, positions, side="right")
        rows = stops[span] - (ends[span] - positions)
        parts = [self.runs[run][rows[runs[span] == run]] for run in np.unique(runs[span])]
        return np.concatenate([np.asarray(part, dtype=float) for part in parts])

    def heads(self, count: int) -> tuple[tuple[np.ndarray, int], ...]:
        """Return up to `count` first rows of each span of two or more, and the last one's age."""
        spans = [(run, a, min(b, a + count)) for run, a, b in self.spans if b - a > 1]
        first = replace(self, spans=spans)
        later = self.rows_from_each_run
        ends = [*accumulate(b - a for _, a, b in spans)]
        heads = np.split(first.take(np.arange(ends[-1])), ends[:-1])
        return tuple(zip(heads, (later[run] - b for run, _, b in spans), strict=True))

    def total(self, order: int, function: Callable[..., T], *args: Any) -> T:
        """Return function(chunk, *args), added up over chunks that hold each window once."""
        later = self.rows_from_each_run
        if self.in_memory:
            ages = [later[run] - b for run, a, b in self.spans if b - a > order]
            chunk = Chunk(self.segments(order), order, False, ages)
            return self.naming_bad_cells(function, chunk, *args)
        bounds: dict[int, list[tuple[int, int]]] = {}
        for run, start, stop in self.spans:
            if stop - start > order:
                bounds.setdefault(run, []).append((start, stop))
        pieces = [(self.runs[run], spans, later[run]) for run, spans in bounds.items()]
        return self.naming_bad_cells(reduce, add, chunks.totals(pieces, order, (function, args)))

    def breaks(self) -> list[list[int]]:
        """Return, for each run, the rows after its first that begin a span."""
        breaks: list[list[int]] = [[] for _ in self.runs]
        for run, start, _ in self.spans:
            breaks[run] += [start] * (start > 0)
        return breaks

    def map(self, function: Callable[..., np.ndarray], history: int, width: int) -> list:
        """Return function(values, breaks) for each run; that of a Dask array is lazy.

        Each row of the result, of `width` numbers, depends on `history` earlier rows at most.
        """
        each = partial(chunks.map_rows, function, history, width)
        return self.naming_bad_cells(list, map(each, self.runs, self.breaks()))

    def wrapped(self, results: Iterable, *names: Any) -> list:
        """Give each run's result the labels that the run had."""
        return [each.wrap(found, *names) for each, found in zip(self.labels, results, strict=True)]

    def like_input(self, results: list) -> Any:
        """Return one result for each run as the user gave the runs: in a list, or alone."""
        return results if self.listed else results[0]

    def projected(self, mean: np.ndarray, weights: np.ndarray) -> Self:
        """Return the rows weights @ (y - mean)."""
        runs = self.map(partial(_project, mean, weights), 0, len(weights))
        return type(self)(runs, self.spans, self.precision, interleaving=self.interleaving)

    def renumbered(self, values: np.ndarray) -> Self:
        """Return rows with the same spans, from values that lie row for row with those spans."""
        ends = accumulate((stop - start for _, start, stop in self.spans), initial=0)
        if self.interleaving:
            lag, first_times, _, _ = self.interleaving
            times = [first_times[run] + lag * start for run, start, _ in self.spans]
            rows = self.of([values[a:b] for a, b in pairwise(ends)], self.precision)
            return replace(rows, interleaving=self.interleaving._replace(first_times=times))
        return type(self)([values], [(0, a, b) for a, b in pairwise(ends)], self.precision)

    def gathered(self) -> Self:
        """Return the same rows in memory."""
        return replace(self, runs=[chunks.readable(np.asarray(run)) for run in self.runs])

    def within(self, *ranges: tuple[int, int]) -> Self:
        """Keep these ranges of the spans' rows, which are counted in the order of time."""
        if self.interleaving:
            spans = [span for each in ranges for span in self.interleaved_spans(*each)]
            return replace(self, spans=sorted(spans))
        spans = []
        edges = [0, *accumulate([stop - start for _, start, stop in self.spans])]
        for first, last in ranges:
            low = max(bisect_right(edges, first) - 1, 0)
            high = bisect_left(edges, last)
            touched = self.spans[low:high] if first < last else []
            if touched:  # only the first and the last of them can be cut
                run, start, stop = touched[-1]
                touched[-1] = run, start, min(stop, start + last - edges[low + len(touched) - 1])
                run, start, stop = touched[0]
                touched[0] = run, max(start, start + first - edges[low]), stop
            spans += [span for span in touched if span[1] < span[2]]
        return replace(self, spans=spans)

    def interleaved_spans(self, first: int, last: int, order: int = 0) -> list[Span]:
        """Return the spans that hold the windows `first` to `last` - 1, in the order of time.

        Neighbouring subseries are nearly copies, so a held-out block must be cut from all of them.
        """
        assert self.interleaving is not None
        lag, first_times, _, _ = self.interleaving
        times = np.sort(self.times(order))[max(first, 0) : max(last, 0)]
        if not len(times):
            return []
        earliest = int(times[0])
        latest = int(times[-1])
        spans = []
        for run, start, stop in self.spans:
            first_row = max(start, -((first_times[run] - earliest) // lag) - order)
            end_row = min(stop, (latest - first_times[run]) // lag + 1)
            if end_row - first_row > order:
                spans.append((run, first_row, end_row))
        return spans

    def without_short_runs(self, order: int, lag: int = 1) -> Self:
        """Leave out, with a warning, the runs of a list that hold no window."""
        size = f"order {order}" + (f" and lag {lag}" if lag > 1 else "")
        order *= lag
        short = [index for index, run in enumerate(self.runs) if run.shape[0] <= order]
        if short:
            self.refuse_bad_cells(only_shorter_than=order + 1)
        if len(short) in (0, len(self.runs)):
            return self
        warn(
            f"Skipped {len(short)} of {len(self.runs)} runs as too short (run {list_names(short)})"
            f": at {size} a run needs at least {order + 1} rows.",
            ShortRunsWarning,
        )
        return replace(self, spans=[s for s in self.spans if self.runs[s[0]].shape[0] > order])

    def read(self, run: int, first: int = 0, last: int | None = None) -> np.ndarray:
        """Return these rows of a run in memory, or name the first bad cell among them."""
        values = chunks.readable(np.asarray(self.runs[run][first:last]))
        self._refuse(values, run, first)
        return values

    def refuse_bad_cells(self, only_shorter_than: float = np.inf) -> None:
        """Name the first bad cell. A Dask array names its own, when it is computed."""
        if self.interleaving and self.interleaving.source:
            # A subseries that is too short for a window can lie in a run of any length.
            if only_shorter_than == np.inf or self._has_run_shorter_than(only_shorter_than):
                self.interleaving.source.refuse_bad_cells()
            return
        for index, run in enumerate(self.runs):
            if not is_dask(run) and run.shape[0] < only_shorter_than:
                self._refuse(run, index, 0)

    def _has_run_shorter_than(self, n_rows: float) -> bool:
        return any(run.shape[0] < n_rows for run in self.runs)

    def _refuse(self, values: Any, run: int, first: int) -> None:
        number = run if self.listed else None
        refuse_bad_cells(values, self.missing, self.names, number, first, self.labels[run])

    def naming_bad_cells(self, function: Callable[..., T], *args: Any) -> T:
        """Return function(*args). The rows are searched only if that pass meets a bad cell."""
        try:
            return function(*args)
        except BadCellError as error:
            message = str(error)
        self.refuse_bad_cells()
        raise ValueError(message)

    def without_gaps(self) -> Self:
        """Cut the spans at the rows that have a missing cell, unless those are to be refused."""
        if self.missing == "raise":
            return self
        self.refuse_bad_cells()
        found = [chunks.find_gaps(run) for run in self.runs]
        spans = []
        for run, start, stop in self.spans:
            rows = found[run][0]
            cuts = rows[slice(*np.searchsorted(rows, [start, stop]))]
            ends = zip([start, *(cuts + 1).tolist()], [*cuts.tolist(), stop], strict=True)
            spans += [(run, a, b) for a, b in ends if a < b]
        return replace(self, spans=spans, gaps=np.sum([counts for _, counts in found], axis=0))


def _project(mean: np.ndarray, weights: np.ndarray, values: np.ndarray, _: Any) -> np.ndarray:
    out = np.empty((len(values), len(weights)))
    with np.errstate(invalid="ignore"):  # rows outside the spans may hold anything
        for rows in row_blocks(values.shape):
            out[rows] = (values[rows] - mean) @ weights.T
    return out
