"""A stream at a lag above 1: a plain stream for each subseries, whose moments add up."""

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
from predvar._statistics.shape import FEW_CHANNELS, Shape
from predvar._statistics.stream import Stream, begins_too_early, refuse_changed_setting
from predvar._statistics.sums import NestedMoments, decay

_FOR_EVER = 2**62  # windows; a subseries keeps its rows until all of them together have enough
_STREAM_BYTES = 10_000  # about the least that a stream with a few rows takes
_ROWS_A_READ = 1024  # of each subseries, so that a long chunk on disk is read once


@dataclass(eq=False)
class InterleavedStream:
    """Row t of the whole series, counted over all its runs, goes to `streams[t % lag]`."""

    streams: list[Stream]
    hold: int  # no row is summed before there are this many windows
    last_time: Any = None  # of the last row, if it had one; not saved
    shrinks_to_variance: bool = False
    shrinkage = 0.0
    unobserved = ()

    @classmethod
    def empty(cls, n_channels: int, settings: Settings) -> Self:
        require_memory(
            settings.lag * _STREAM_BYTES, f"A stream at lag={settings.lag}", "Lower lag."
        )
        plain = Stream.empty(n_channels, settings)
        streams = [replace(plain, hold=_FOR_EVER, waiting=[]) for _ in range(settings.lag)]
        return cls(streams, plain.hold)

    @classmethod
    def after_fit(cls, rows: Rows, settings: Settings) -> Self | None:
        """Carry on from a fit, where summing its rows again costs little."""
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
        gaps = [each.gaps for each in counts if each.gaps is not None]
        return RowCounts(
            n_rows=sum(each.n_rows for each in counts),
            n_runs=sum(each.n_runs for each in counts),
            gaps=np.sum(gaps, axis=0) if gaps else None,
            lag=self.lag,
        )

    def check(self, settings: Settings) -> None:
        """Refuse settings that the rows so far cannot serve."""
        refuse_changed_setting("lag", settings.lag, self.lag)
        self.streams[0].check(settings, lag=self.lag)

    def extended(self, rows: Rows, new_run: bool) -> Self:
        """Return the stream with the caller's rows added, gaps and all."""
        rows.refuse_bad_cells()
        new_run = new_run or begins_too_early(rows, self.last_time)
        stream = replace(self, streams=list(self.streams))
        if rows.row_counts.n_rows:
            stream.last_time = rows.time_range[1]
        if rows.missing == "drop":
            rows = on_grid(rows)[0]
        step = max(_ROWS_A_READ * self.lag, CHUNK_CELLS // rows.n_channels)
        for number, (run, start, stop) in enumerate(rows.spans):
            for first in range(start, max(stop, start + 1), step):
                block = rows.read(run, first, min(first + step, stop))
                stream._deal_out(block, rows, new_run=first == start and (new_run or number > 0))
        return stream

    def _deal_out(self, block: np.ndarray, like: Rows, *, new_run: bool) -> None:
        n_rows = self.row_counts.n_rows
        for offset in range(self.lag if new_run else min(self.lag, len(block))):
            own = Rows.of([block[offset :: self.lag]], like.precision)
            own.missing = like.missing
            index = (n_rows + offset) % self.lag
            self.streams[index] = self.streams[index].extended(own.without_gaps(), new_run)
        if self._holds_rows and sum(each.n_waiting_windows for each in self.streams) >= self.hold:
            first = self.streams[0]
            n_bytes = self.lag * Shape(0, first.n_channels, 1, first.order).moment_bytes
            require_memory(n_bytes, f"A stream at lag={self.lag}", "Use fit, or fewer channels.")
            self.streams = [replace(each, hold=0) for each in self.streams]

    @property
    def _holds_rows(self) -> bool:
        return self.streams[0].hold > 0

    def settled(self) -> Self:
        return replace(self, streams=[stream.settled() for stream in self.streams])

    def waiting_rows(self) -> Rows:
        runs = []
        first_times = []
        for offset, stream in enumerate(self.streams):
            for piece in stream.segments():
                runs.append(piece.rows)
                first_times.append((piece.end - len(piece.rows)) * self.lag + offset)
        if not runs:
            return self.streams[0].waiting_rows()
        rows = Rows.of(runs, max(stream.precision for stream in self.streams))
        interleaving = Interleaving(self.lag, first_times, self.row_counts.n_rows)
        return replace(rows, interleaving=interleaving)

    def sums(self) -> NestedMoments | None:
        """Return a settled stream's moments; None while it has its rows instead."""
        newest = min(stream.newest_age() for stream in self.streams)
        tops = []
        heads: tuple[tuple[np.ndarray, int], ...] = ()
        for stream in self.streams:
            now = stream.row_counts.n_rows - newest
            heads += stream.heads_as_of(now)
            if stream.summed is not None:
                tops.append(stream.summed * float(decay(now - stream.summed_end, stream.half_life)))
        return NestedMoments(reduce(add, tops), heads, self.streams[0].half_life) if tops else None


AnyStream = Stream | InterleavedStream
