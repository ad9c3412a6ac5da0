"""The state of `partial_fit` at a lag above 1.

A fit at lag h is the fit of the h subseries Y[0::h], Y[1::h], and so on. Each subseries has a plain
`Stream` of its own, and their moments add up.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from predvar._data.row_counts import RowCounts
from predvar._data.rows import Interleaving, Rows
from predvar._data.settings import Settings
from predvar._data.time_grid import on_grid
from predvar._runtime.memory import CHUNK_CELLS, require_memory
from predvar._statistics.shape import FEW_CHANNELS, moment_bytes
from predvar._statistics.stream import Stream, begins_too_early, refuse_changed_setting
from predvar._statistics.sums import Head, NestedMoments

# This `hold` keeps a subseries from summing its rows, until all of them together have enough.
_HOLD_FOR_EVER = 2**62
# A stream with a few rows takes at least about this much memory.
_STREAM_BYTES = 10_000
# A long chunk is read once, in blocks that give each subseries at least this many rows.
_ROWS_PER_READ = 1024


@dataclass(eq=False)
class InterleavedStream:
    """A `Stream` for each subseries, behind the methods of a single one.

    Row t of the whole series, counted over all its runs, goes to `streams[t % lag]`.
    """

    streams: list[Stream]
    hold: int  # no row is summed before the subseries together have this many windows
    last_time: Any = None  # of the last row, if it had one; not saved
    shrinks_to_variance: bool = False
    # Callers read these two of either kind of stream. At a lag they never change.
    shrinkage = 0.0
    unobserved = ()

    @classmethod
    def empty(cls, n_channels: int, settings: Settings) -> Self:
        """Return a stream that has seen no rows."""
        lag = settings.lag
        require_memory(lag * _STREAM_BYTES, f"A stream at lag={lag}", "Lower lag.")
        plain = Stream.empty(n_channels, settings)
        streams = [replace(plain, hold=_HOLD_FOR_EVER, waiting=[]) for _ in range(lag)]
        return cls(streams, plain.hold)

    @classmethod
    def after_fit(cls, rows: Rows, settings: Settings) -> Self | None:
        """Return a stream that goes on from a fit, or None if summing again would cost much."""
        is_cheap = rows.n_channels <= FEW_CHANNELS and rows.in_memory
        if not is_cheap or settings.max_rank:
            return None
        return cls.empty(rows.n_channels, settings).extended(rows, new_run=True)

    @property
    def lag(self) -> int:
        return len(self.streams)

    @property
    def row_counts(self) -> RowCounts:
        counts = [stream.row_counts for stream in self.streams]
        gaps = [count.gaps for count in counts if count.gaps is not None]
        return RowCounts(
            n_rows=sum(count.n_rows for count in counts),
            n_runs=sum(count.n_runs for count in counts),
            gaps=np.sum(gaps, axis=0) if gaps else None,
            lag=self.lag,
        )

    def check(self, settings: Settings) -> None:
        """Refuse settings that the rows so far cannot serve."""
        refuse_changed_setting("lag", settings.lag, self.lag)
        self.streams[0].check(settings, lag=self.lag)

    def extended(self, rows: Rows, new_run: bool) -> Self:
        """Return the stream with these rows added. They must still hold their gaps."""
        rows.refuse_bad_cells()
        new_run = new_run or begins_too_early(rows, self.last_time)
        stream = replace(self, streams=list(self.streams))
        if rows.row_counts.n_rows:
            stream.last_time = rows.time_range[1]
        if rows.missing == "drop":
            # A jump in time becomes empty rows, so that later rows stay in their own subseries.
            rows, _ = on_grid(rows)
        block_size = max(_ROWS_PER_READ * self.lag, CHUNK_CELLS // rows.n_channels)
        for number, (run, start, stop) in enumerate(rows.spans):
            span_is_new_run = new_run or number > 0
            # An empty span is passed on too, because it can begin a run.
            for first in range(start, max(stop, start + 1), block_size):
                block = rows.read(run, first, min(first + block_size, stop))
                stream._distribute(block, rows, new_run=span_is_new_run and first == start)
                stream._release_hold()
        return stream

    def _distribute(self, block: np.ndarray, source: Rows, *, new_run: bool) -> None:
        """Give each subseries its rows of a block (n, p) that was read from `source`."""
        n_before = self.row_counts.n_rows
        # A new run begins in every subseries, even in those that get no row.
        n_affected = self.lag if new_run else min(self.lag, len(block))
        for offset in range(n_affected):
            subseries = Rows.of([block[offset :: self.lag]], source.precision)
            subseries.missing = source.missing
            index = (n_before + offset) % self.lag
            self.streams[index] = self.streams[index].extended(subseries.without_gaps(), new_run)

    def _release_hold(self) -> None:
        """Let the subseries sum their rows, once they have enough windows together."""
        first = self.streams[0]
        is_released = first.hold == 0
        if is_released or sum(stream.n_waiting_windows for stream in self.streams) < self.hold:
            return
        n_bytes = self.lag * moment_bytes(first.n_channels, first.order)
        require_memory(n_bytes, f"A stream at lag={self.lag}", "Use fit, or fewer channels.")
        self.streams = [replace(stream, hold=0) for stream in self.streams]

    def settled(self) -> Self:
        """Return the stream with every window summed, unless it still keeps all its rows."""
        return replace(self, streams=[stream.settled() for stream in self.streams])

    def waiting_rows(self) -> Rows:
        """Return the waiting rows, with a run for each segment of each subseries."""
        runs = []
        first_times = []
        for offset, stream in enumerate(self.streams):
            for segment in stream.segments():
                first_row = segment.end - len(segment.rows)
                runs.append(segment.rows)
                first_times.append(first_row * self.lag + offset)
        if not runs:
            return self.streams[0].waiting_rows()
        rows = Rows.of(runs, max(stream.precision for stream in self.streams))
        interleaving = Interleaving(self.lag, first_times, self.row_counts.n_rows)
        return replace(rows, interleaving=interleaving)

    def sums(self) -> NestedMoments | None:
        """Return a settled stream's moments and heads; None while it has its rows instead."""
        newest_age = min(stream.newest_age() for stream in self.streams)
        parts = []
        heads: list[Head] = []
        for stream in self.streams:
            now = stream.row_counts.n_rows - newest_age
            heads += stream.heads_as_of(now)
            if stream.summed is not None:
                parts.append(stream.summed_as_of(now))
        if not parts:
            return None
        return NestedMoments(reduce(add, parts), tuple(heads), self.streams[0].half_life)


AnyStream = Stream | InterleavedStream
