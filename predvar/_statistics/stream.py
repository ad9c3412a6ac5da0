"""The state of `partial_fit`: the moments of a series so far, and the few rows that must be kept.

New rows first wait in a list, and are summed once there are enough of them to be worth a call to
the core. The last `order` rows then go on waiting, because the next windows reach back to them.

A young stream sums nothing, and is fitted from its rows: see `shape.windows_to_keep`.

The segment that the next row would continue is called *open*. A gap or a new run closes it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.chunks import Chunk
from predvar._data.row_counts import RowCounts
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._runtime.errors import warn
from predvar._runtime.memory import CHUNK_CELLS, require_memory
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import EarlierChunkWarning
from predvar._statistics.forgetting import decay
from predvar._statistics.moments import Moments
from predvar._statistics.shape import FEW_CHANNELS, highest_order, moment_bytes, windows_to_keep
from predvar._statistics.sums import Head, NestedMoments, chunk_moments

# At least this many rows are summed at a time, since merging moments costs as much as hundreds.
_SHORTEST_BATCH = 512
# No more than this many rows need to wait before they are summed.
_LONGEST_BATCH = 8192
# Larger values are refused at once, since their sums could overflow after the chunk was accepted.
_LARGEST_VALUE = 1e300


class Piece(NamedTuple):
    """Consecutive rows that a stream keeps."""

    rows: np.ndarray  # (n, p)
    end: int  # the number of rows that the stream had seen after the last of these
    opens: bool = True  # whether they begin a segment, or continue the piece before


@dataclass(eq=False)
class Stream:
    """A series that arrives in chunks.

    `extended` and `settled` return a new stream, so that a refused chunk changes nothing.
    """

    n_channels: int
    order: int  # the highest that it can give
    hold: int  # no row is summed before there are this many windows
    heads: tuple[Piece, ...] | None  # each segment's first rows; None if the order is fixed
    half_life: float | None = None
    precision: float = 0.0
    shrinkage: float = 0.0  # of a fit whose rows are gone; only files of version 1 have one
    row_counts: RowCounts = field(default=RowCounts(n_rows=0, n_runs=0, gaps=None))
    summed: Moments | None = None
    summed_end: int = 0  # `summed` has the weights that held after this many rows
    waiting: list[Piece] = field(default_factory=list)
    continued: bool = False  # whether the first `order` waiting rows are already summed
    n_open: int = 0  # the waiting rows of the open segment; 0 after a gap
    n_waiting: int = 0
    n_waiting_windows: int = 0
    shrinks_to_variance: bool = False  # the default of the older release that began this stream
    last_time: Any = None  # of the last row, if it had one; not saved
    unobserved: tuple[int, ...] = ()  # channels that every chunk has left empty

    @classmethod
    def empty(cls, n_channels: int, settings: Settings) -> Self:
        """Return a stream that has seen no rows."""
        order = settings.order or highest_order(n_channels)
        hold = windows_to_keep(n_channels, settings)
        heads = None if settings.order else ()
        return cls(n_channels, order, hold, heads, settings.half_life)

    @classmethod
    def after_fit(cls, rows: Rows, settings: Settings, sums: NestedMoments | None) -> Self | None:
        """Return a stream that goes on from a fit, or None where that would cost too much.

        `sums` are the moments that the fit computed, if any. Every fit calls this method.
        """
        if rows.n_channels > FEW_CHANNELS and not settings.half_life:
            return None
        stream = cls.empty(rows.n_channels, settings)
        if rows.n_windows(settings.order or 1) < stream.hold:
            return stream.extended(rows, new_run=True)
        if sums is not None:
            stream._take_over(rows, sums)
            return stream
        if rows.in_memory and not settings.max_rank:
            # The fit needed no moments, but with so few channels they cost little.
            return stream.extended(rows, new_run=True)
        return None

    def _take_over(self, rows: Rows, sums: NestedMoments) -> None:
        """Put an empty stream into the state that it would have after summing these rows."""
        order = sums.top.order
        self.order = order
        self.row_counts = rows.row_counts
        self.precision = rows.precision
        self.summed = sums.top
        self.summed_end = self.row_counts.n_rows - sums.age
        self.last_time = rows.time_range[1]
        self.unobserved = rows.unobserved
        if self.heads is not None:
            self.heads = tuple(Piece(head.rows, self.summed_end - head.age) for head in sums.heads)

        run, start, stop = rows.spans[-1]
        is_open = run == len(rows.runs) - 1 and stop == rows.runs[run].shape[0]
        if not is_open:
            return
        if self.heads and 1 < stop - start <= order:
            self.heads = self.heads[:-1]  # A short open segment waits whole, and has no head yet.
        # These last rows hold no window of their own, so `n_waiting_windows` stays 0.
        tail = np.array(rows.runs[run][max(start, stop - order) : stop], dtype=float)
        self.waiting = [Piece(tail, self.row_counts.n_rows)]
        self.continued = stop - start > order
        self.n_open = len(tail)
        self.n_waiting = len(tail)

    def check(self, settings: Settings, lag: int = 1) -> None:
        """Refuse settings that the rows so far, which lie `lag` apart, cannot serve."""
        if settings.criterion in ("cv", "factors"):
            raise _needs_the_rows(f"criterion={settings.criterion!r}")
        if settings.max_rank and settings.max_rank < self.n_channels:
            raise _needs_the_rows("max_rank")
        refuse_changed_setting("lag", settings.lag, lag)
        if settings.half_life != self.half_life:
            # Both count the rows of one subseries, but the user counts all the rows.
            now = settings.half_life * lag if settings.half_life else None
            then = self.half_life * lag if self.half_life else None
            refuse_changed_setting("half_life", now, then)
        if (settings.order or 1) > self.order:
            refuse_changed_setting("order", settings.order, self.order)

    def extended(self, rows: Rows, new_run: bool) -> Self:
        """Return the stream with these runs added.

        Unless `new_run`, the first of them continues the last run so far.
        """
        rows.refuse_bad_cells()
        self._check_unobserved(rows)
        new_run = new_run or begins_too_early(rows, self.last_time)
        joins = self.row_counts.n_runs > 0 and not new_run
        added = rows.row_counts
        stream = self._copy()
        stream.precision = max(self.precision, rows.precision)
        stream.row_counts = _total_counts(self.row_counts, added, joins=joins)
        stream.unobserved = self.unobserved or rows.unobserved
        if added.n_rows:
            stream.last_time = rows.time_range[1]
        stream._append_spans(rows, joins=joins)
        return stream

    def _copy(self) -> Self:
        # `dataclasses.replace` would be a quarter of the cost of a short chunk.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), waiting=list(self.waiting))
        return twin

    def _check_unobserved(self, rows: Rows) -> None:
        """Refuse a channel that is empty for only a part of the stream."""
        changed = sorted(set(self.unobserved) ^ set(rows.unobserved))
        if changed and self.row_counts.n_rows and rows.row_counts.n_rows:
            noun = "channel" if len(changed) == 1 else "channels"
            listed = list_names([rows.names[j] if rows.names else j for j in changed])
            raise ValueError(
                f"The stream has a gap: the {noun} {listed} would be empty in some chunks only. "
                "missing='fill' reads the rows several times, and partial_fit does not keep them. "
                "Pass all the rows to fit, or drop the channel."
            )

    def _append_spans(self, rows: Rows, *, joins: bool) -> None:
        """Copy the spans in, a block at a time. `row_counts` must already include them."""
        block_size = max(_LONGEST_BATCH, CHUNK_CELLS // self.n_channels)
        # The run and the row at which the open segment would go on.
        next_place = (0, 0) if joins else None
        for run, start, stop in rows.spans:
            if (run, start) != next_place or start > 0:
                self.n_open = 0
            n_before_run = self.row_counts.n_rows - rows.rows_to_end[run]
            for first in range(start, stop, block_size):
                last = min(first + block_size, stop)
                block = np.array(rows.runs[run][first:last], dtype=float)
                self._append(block, end=n_before_run + last)
            next_place = (run, stop)
        ends_in_gap = next_place != (len(rows.runs) - 1, rows.runs[-1].shape[0])
        if ends_in_gap:
            self.n_open = 0

    def _append(self, rows: np.ndarray, end: int) -> None:
        if max(rows.max(), -rows.min()) > _LARGEST_VALUE:
            raise ValueError(f"The chunk holds values beyond {_LARGEST_VALUE:g}. Rescale the data.")
        self._wait(Piece(rows, end, opens=self.n_open == 0))
        rows_as_large_as_moments = (self.order + 1) ** 2 * self.n_channels
        batch = min(max(rows_as_large_as_moments, _SHORTEST_BATCH), _LONGEST_BATCH)
        if self.n_waiting >= batch and not self._holds_rows:
            self._sum_waiting()

    def wait_on(self, segments: list[Piece], is_open: bool, continued: bool) -> None:
        """Replace the waiting rows by these segments, in place.

        `is_open` says whether the last one can be continued, and `continued` whether the first
        `order` rows of the first one are already summed.
        """
        self.waiting = []
        self.continued = continued
        self.n_waiting = 0
        self.n_waiting_windows = 0
        for segment in segments:
            if len(segment.rows):
                self._wait(segment)
        if not (is_open and self.waiting):
            self.n_open = 0

    def _wait(self, piece: Piece) -> None:
        n_rows = len(piece.rows)
        if piece.opens:
            self.n_open = 0
        self.waiting.append(piece)
        self.n_open += n_rows
        self.n_waiting += n_rows
        self.n_waiting_windows += min(n_rows, max(self.n_open - self.order, 0))

    @property
    def _holds_rows(self) -> bool:
        """Whether the stream is still so short that it keeps all its rows."""
        return self.summed is None and self.n_waiting_windows < max(self.hold, 1)

    def segments(self) -> list[Piece]:
        """Return the waiting rows, with the pieces of each segment joined into one."""
        groups: list[list[Piece]] = []
        for piece in self.waiting:
            if piece.opens:
                groups.append([])
            groups[-1].append(piece)
        return [
            Piece(np.concatenate([piece.rows for piece in group]), group[-1].end)
            for group in groups
        ]

    def _sum_waiting(self) -> None:
        """Sum the waiting windows, and leave waiting only the rows that later windows need."""
        segments = self.segments()
        self._add_windows(segments)
        if not self.n_open:
            self._keep_heads(segments)
            self.wait_on([], is_open=False, continued=False)
            return

        last = segments[-1]
        has_window = len(last.rows) > self.order
        # An open segment without a window goes on waiting whole, so it needs no head yet.
        self._keep_heads(segments if has_window else segments[:-1])
        is_summed = has_window or (self.continued and len(segments) == 1)
        tail = Piece(last.rows[-self.order :].copy(), last.end)
        self.wait_on([tail], is_open=True, continued=is_summed)

    def _add_windows(self, segments: list[Piece]) -> None:
        """Add the windows of the waiting segments to `summed`."""
        usable = [segment for segment in segments if len(segment.rows) > self.order]
        if not usable:
            return
        n_bytes = moment_bytes(self.n_channels, self.order)
        require_memory(n_bytes, "A stream of this many channels", "Use fit with max_rank.")
        now = usable[-1].end
        chunk = Chunk(
            [segment.rows for segment in usable],
            self.order,
            continued=self.continued and usable[0] is segments[0],
            ages=[now - segment.end for segment in usable],
        )
        with one_blas_thread:
            total = chunk_moments(chunk, self.precision, self.half_life)
        if self.summed is not None:
            total = self.summed_as_of(now) + total
        self.summed = total
        self.summed_end = now

    def _keep_heads(self, segments: list[Piece]) -> None:
        """Keep the first rows of the waiting segments, if the order is still to be chosen."""
        if self.heads is None:
            return
        if self.continued:
            segments = segments[1:]  # The first one got its head when it began.
        heads = []
        for segment in segments:
            if len(segment.rows) > 1:
                rows = segment.rows[: self.order + 1].copy()
                n_later = len(segment.rows) - len(rows)
                heads.append(Piece(rows, segment.end - n_later))
        self.heads += tuple(heads)

    def settled(self) -> Self:
        """Return the stream with every window summed, unless it still keeps all its rows."""
        stream = self._copy()
        if not self._holds_rows:
            stream._sum_waiting()
        return stream

    def waiting_rows(self) -> Rows:
        """Return the waiting rows, which are all the rows of a stream that has summed none."""
        segments = self.segments()
        if not segments:
            return Rows.of([np.empty((0, self.n_channels))], self.precision)
        if self.half_life is None:
            return Rows.of([segment.rows for segment in segments], self.precision)

        # The rows that are lost to a gap still age those before it, so each keeps its place.
        origin = segments[0].end - len(segments[0].rows)
        run = np.zeros((segments[-1].end - origin, self.n_channels))
        spans = []
        for segment in segments:
            stop = segment.end - origin
            start = stop - len(segment.rows)
            run[start:stop] = segment.rows
            spans.append((0, start, stop))
        return Rows([run], spans, self.precision)

    def sums(self) -> NestedMoments | None:
        """Return a settled stream's moments and heads; None while it has its rows instead."""
        if self.summed is None:
            return None
        now = self.row_counts.n_rows - self.newest_age()
        return NestedMoments(self.summed_as_of(now), self.heads_as_of(now), self.half_life)

    def newest_age(self) -> int:
        """Return how many rows follow the newest window, of any order, of a settled stream."""
        ends = [piece.end for piece in self._all_heads() if len(piece.rows) > 1]
        return self.row_counts.n_rows - max([self.summed_end, *ends])

    def summed_as_of(self, now: int) -> Moments:
        """Return the summed moments, with the weights that they have after `now` rows."""
        assert self.summed is not None
        weight = float(decay(now - self.summed_end, self.half_life))
        return self.summed if weight == 1 else self.summed * weight

    def heads_as_of(self, now: int) -> tuple[Head, ...]:
        """Return the heads, with the ages that they have after `now` rows."""
        return tuple(Head(piece.rows, now - piece.end) for piece in self._all_heads())

    def _all_heads(self) -> list[Piece]:
        """Return a settled stream's heads. A short open segment counts as one."""
        if self.heads is None:
            return []
        if self.continued:
            return list(self.heads)
        return [*self.heads, *self.segments()]


def _total_counts(before: RowCounts, added: RowCounts, *, joins: bool) -> RowCounts:
    """Add two counts. If the new rows join the last run, that run is counted once."""
    n_runs = before.n_runs + added.n_runs
    if joins:
        n_runs -= 1
    if before.gaps is None:
        gaps = added.gaps
    elif added.gaps is None:
        gaps = before.gaps
    else:
        gaps = before.gaps + added.gaps
    return RowCounts(before.n_rows + added.n_rows, n_runs, gaps)


def _needs_the_rows(option: str) -> ValueError:
    return ValueError(
        f"{option} reads the rows several times, and partial_fit does not keep them. "
        "Pass a memmap or a Dask array to fit instead."
    )


def begins_too_early(rows: Rows, last_time: Any) -> bool:
    """Return whether a chunk begins at or before `last_time`, and warn if it does.

    That happens when a file that has its newest rows first is read in chunks.
    """
    first_time = rows.time_range[0]
    if first_time is None or type(first_time) is not type(last_time) or first_time > last_time:
        return False
    warn(
        "The chunk begins before the last one ended, so it is taken as a new run. Pass "
        "chunks oldest first, or new_run=True.",
        EarlierChunkWarning,
    )
    return True


def refuse_changed_setting(name: str, now: Any, then: Any) -> None:
    """Raise if a setting differs from the one at which the rows so far were summed."""
    if now != then:
        raise ValueError(
            f"{name} is now {now}, but the rows so far were summed at {name} {then}. Set it back, "
            "or start again with a new estimator."
        )
