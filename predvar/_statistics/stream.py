"""A series that arrives in chunks: its moments so far, and the few rows that must be kept."""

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
from predvar._statistics.moments import Moments
from predvar._statistics.shape import FEW_CHANNELS, Shape, highest_order, windows_to_keep
from predvar._statistics.sums import NestedMoments, chunk_moments, decay

# rows; adding moments costs as much as hundreds
_SHORTEST_BATCH = 512
_LONGEST_BATCH = 8192
_LARGEST = 1e300  # sums of values beyond this could overflow, after the chunk was accepted


class Piece(NamedTuple):
    rows: np.ndarray
    end: int  # the number of rows that the stream had seen after its last
    opens: bool = True  # whether it begins a segment


@dataclass(eq=False)
class Stream:
    """Rows wait until they are many enough to be worth summing, and no longer needed as rows."""

    n_channels: int
    order: int  # the highest that it can give
    hold: int  # no row is summed before there are this many windows
    heads: tuple[Piece, ...] | None  # each segment's first rows, so that no order loses a window
    half_life: float | None = None
    precision: float = 0.0
    shrinkage: float = 0.0  # of a fit whose rows are gone; only files of version 1 have one
    row_counts: RowCounts = field(default=RowCounts(0, 0, None))
    summed: Moments | None = None
    summed_end: int = 0  # the weights in `summed` are those after this many rows
    waiting: list[Piece] = field(default_factory=list)
    continued: bool = False  # the first `order` waiting rows are already summed
    n_open: int = 0  # rows in the open segment; 0 after a gap
    n_waiting: int = 0
    n_waiting_windows: int = 0
    shrinks_to_variance: bool = False  # by default, as the release did that began it
    last_time: Any = None  # of the last row, if it had one; not saved
    unobserved: tuple[int, ...] = ()  # channels that every chunk has left empty

    @classmethod
    def empty(cls, n_channels: int, settings: Settings) -> Self:
        hold = windows_to_keep(n_channels, settings)
        order = settings.order or highest_order(n_channels)
        heads = None if settings.order else ()
        return cls(n_channels, order, hold, heads, settings.half_life)

    @classmethod
    def after_fit(cls, rows: Rows, settings: Settings, sums: NestedMoments | None) -> Self | None:
        """Carry on from a fit of few channels: with its moments, or its rows if they are few."""
        stream = cls.empty(rows.n_channels, settings)
        if rows.n_channels > FEW_CHANNELS and not settings.half_life:
            return None
        if rows.n_windows(settings.order or 1) < stream.hold:
            return stream.extended(rows, True)
        if sums is None:  # the fit needed no moments, but they cost little
            return stream.extended(rows, True) if rows.in_memory and not settings.max_rank else None
        row_counts = rows.row_counts
        order = sums.top.order
        stream.order = order
        stream.row_counts = row_counts
        stream.precision = rows.precision
        stream.summed = sums.top
        stream.summed_end = row_counts.n_rows - sums.age
        stream.last_time = rows.time_range[1]
        stream.unobserved = rows.unobserved
        if stream.heads is not None:
            stream.heads = tuple(Piece(head, stream.summed_end - age) for head, age in sums.heads)
        run, start, stop = rows.spans[-1]
        if run == len(rows.runs) - 1 and stop == rows.runs[run].shape[0]:
            tail = np.array(rows.runs[run][max(start, stop - order) : stop], dtype=float)
            if stream.heads and 1 < stop - start <= order:
                stream.heads = stream.heads[:-1]  # a short open segment waits whole
            stream.wait_on([Piece(tail, row_counts.n_rows)], True, stop - start > order)
        return stream

    def _copy(self) -> Self:
        twin = object.__new__(type(self))  # `replace` would be a quarter of a short chunk's cost
        vars(twin).update(vars(self), waiting=list(self.waiting))
        return twin

    def check(self, settings: Settings, lag: int = 1) -> None:
        """Refuse settings that the rows so far, which lie `lag` apart, cannot serve."""
        reads_again = settings.criterion in ("cv", "factors")
        if (settings.max_rank or self.n_channels) < self.n_channels or reads_again:
            option = f"criterion={settings.criterion!r}" if reads_again else "max_rank"
            raise ValueError(
                f"{option} reads the rows several times, and partial_fit does not keep them. "
                "Pass a memmap or a Dask array to fit instead."
            )
        refuse_changed_setting("lag", settings.lag, lag)
        if settings.half_life != self.half_life:
            now, then = (each and each * lag for each in (settings.half_life, self.half_life))
            refuse_changed_setting("half_life", now, then)
        if (settings.order or 1) > self.order:
            refuse_changed_setting("order", settings.order, self.order)

    def wait_on(self, segments: list[Piece], is_open: bool, continued: bool) -> None:
        self.waiting = []
        self.continued = continued
        self.n_waiting = 0
        self.n_waiting_windows = 0
        for piece in segments:
            if len(piece.rows):
                self._wait(piece)
        self.n_open *= is_open and bool(self.waiting)

    def _wait(self, piece: Piece) -> None:
        self.waiting.append(piece)
        self.n_open = len(piece.rows) + (0 if piece.opens else self.n_open)
        self.n_waiting += len(piece.rows)
        self.n_waiting_windows += min(len(piece.rows), max(self.n_open - self.order, 0))

    def extended(self, rows: Rows, new_run: bool) -> Self:
        """Return the stream with these runs added; the first continues the last unless new."""
        rows.refuse_bad_cells()
        self._check_unobserved(rows)
        before = self.row_counts
        added = rows.row_counts
        new_run = new_run or begins_too_early(rows, self.last_time)
        joined = before.n_runs > 0 and not new_run
        gaps = added.gaps
        if before.gaps is not None:
            gaps = before.gaps + (0 if gaps is None else gaps)
        row_counts = RowCounts(
            before.n_rows + added.n_rows, before.n_runs + added.n_runs - joined, gaps
        )
        stream = self._copy()
        stream.precision = max(self.precision, rows.precision)
        stream.row_counts = row_counts
        stream.unobserved = self.unobserved or rows.unobserved
        stream.last_time = rows.time_range[1] if added.n_rows else self.last_time
        step = max(_LONGEST_BATCH, CHUNK_CELLS // self.n_channels)  # of a long chunk
        end = (0, 0) if joined else None
        later = rows.rows_from_each_run
        for run, start, stop in rows.spans:
            if (run, start) != end or start > 0:
                stream.n_open = 0
            for top in range(start, stop, step):
                block = np.array(rows.runs[run][top : min(top + step, stop)], dtype=float)
                stream._append(block, row_counts.n_rows - later[run] + top + len(block))
            end = (run, stop)
        if end != (len(rows.runs) - 1, rows.runs[-1].shape[0]):
            stream.n_open = 0
        return stream

    def _check_unobserved(self, rows: Rows) -> None:
        """Refuse a channel that is empty for only a part of the stream."""
        changed = sorted(set(self.unobserved) ^ set(rows.unobserved))
        if changed and self.row_counts.n_rows and rows.row_counts.n_rows:
            listed = list_names([rows.names[j] if rows.names else j for j in changed])
            raise ValueError(
                f"The stream has a gap: the channel{'s' * (len(changed) > 1)} {listed} would be "
                "empty in some chunks only. missing='fill' reads the rows several times, and "
                "partial_fit does not keep them. Pass all the rows to fit, or drop the channel."
            )

    def _append(self, rows: np.ndarray, end: int) -> None:
        if max(rows.max(), -rows.min()) > _LARGEST:
            raise ValueError(f"The chunk holds values beyond {_LARGEST:g}. Rescale the data.")
        self._wait(Piece(rows, end, self.n_open == 0))
        # Rows wait until they fill as much memory as the moments do.
        batch = min(max((self.order + 1) ** 2 * self.n_channels, _SHORTEST_BATCH), _LONGEST_BATCH)
        if self.n_waiting >= batch and not self._holds_rows:
            self._sum_waiting()

    @property
    def _holds_rows(self) -> bool:
        return self.summed is None and self.n_waiting_windows < max(self.hold, 1)

    def segments(self) -> list[Piece]:
        groups: list[list[Piece]] = []
        for piece in self.waiting:
            groups += [[]] * piece.opens
            groups[-1].append(piece)
        return [Piece(np.concatenate([each.rows for each in g]), g[-1].end) for g in groups]

    def _sum_waiting(self) -> None:
        segments = self.segments()
        order = self.order
        if usable := [each for each in segments if len(each.rows) > order]:
            held = Shape(0, self.n_channels, 1, order).moment_bytes
            require_memory(held, "A stream of this many channels", "Use fit with max_rank.")
            now = usable[-1].end
            continued = self.continued and usable[0] is segments[0]
            ages = [now - each.end for each in usable]
            chunk = Chunk([each.rows for each in usable], order, continued, ages)
            with one_blas_thread:
                total = chunk_moments(chunk, self.precision, self.half_life)
            if self.summed is not None:
                total = self._decayed(self.summed, now) + total
            self.summed = total
            self.summed_end = now
        last = segments[-1:] if self.n_open else []
        is_long = any(len(each.rows) > order for each in last)
        if self.heads is not None:
            # A short open segment has no head yet: it stays waiting, whole.
            fresh = segments[self.continued : len(segments) - (bool(last) and not is_long)]
            self.heads += tuple(
                Piece(rows[: order + 1].copy(), end - max(len(rows) - order - 1, 0))
                for rows, end, _ in fresh
                if len(rows) > 1
            )
        continued = is_long or (bool(last) and self.continued and len(segments) == 1)
        self.wait_on([Piece(rows[-order:].copy(), end) for rows, end, _ in last], True, continued)

    def settled(self) -> Self:
        stream = self._copy()
        if not self._holds_rows:
            stream._sum_waiting()
        return stream

    def waiting_rows(self) -> Rows:
        pieces = self.segments()
        if self.half_life is None or not pieces:
            runs = [piece.rows for piece in pieces] or [np.empty((0, self.n_channels))]
            return Rows.of(runs, self.precision)
        # The rows that gaps took still age those before them, so each piece keeps its place.
        first = pieces[0].end - len(pieces[0].rows)
        spans = [(0, piece.end - len(piece.rows) - first, piece.end - first) for piece in pieces]
        run = np.zeros((spans[-1][2], self.n_channels))
        for piece, (_, start, stop) in zip(pieces, spans, strict=True):
            run[start:stop] = piece.rows
        return Rows([run], spans, self.precision)

    def sums(self) -> NestedMoments | None:
        """Return a settled stream's moments and heads; None while it has its rows instead."""
        if self.summed is None:
            return None
        now = self.row_counts.n_rows - self.newest_age()
        return NestedMoments(self._decayed(self.summed, now), self.heads_as_of(now), self.half_life)

    def newest_age(self) -> int:
        """Return how many rows follow the newest window of a settled stream."""
        ends = [piece.end for piece in self._all_heads() if len(piece.rows) > 1]
        return self.row_counts.n_rows - max([self.summed_end, *ends])

    def heads_as_of(self, now: int) -> tuple[tuple[np.ndarray, int], ...]:
        """Return the heads, each with the age of its last row when `now` rows had come."""
        return tuple((piece.rows, now - piece.end) for piece in self._all_heads())

    def _all_heads(self) -> list[Piece]:
        if self.heads is None:
            return []
        return [*self.heads, *([] if self.continued else self.segments())]

    def _decayed(self, summed: Moments, now: int) -> Moments:
        weight = float(decay(now - self.summed_end, self.half_life))
        return summed if weight == 1 else summed * weight


def begins_too_early(rows: Rows, last_time: Any) -> bool:
    """Tell, with a warning, a chunk from before `last_time`, as of a file that is newest first."""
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
    if now != then:
        raise ValueError(
            f"{name} is now {now}, but the rows so far were summed at {name} {then}. Set it back, "
            "or start again with a new estimator."
        )
