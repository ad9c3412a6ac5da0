"""A series that arrives in chunks: its moments so far, and the few rows that must be kept."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from predvar._input.census import Census
from predvar._memory import require_memory
from predvar._statistics.moments import Moments, measure, merge
from predvar._statistics.plan import Shape
from predvar._statistics.sources import Rows, Source, Stretch, stretch_moments

_BATCH_ROWS = 512, 8192  # the fewest and the most rows to sum at once
_BLOCK_ROWS, _BLOCK_CELLS = 4096, 1 << 21  # a long chunk is taken this much at a time
_LARGEST = 1e300  # sums of values beyond this could overflow, after the chunk was accepted


class Stream:
    """Rows wait until they are many enough to be worth summing, and no longer needed as rows.

    `order` is the highest that it can give. With `heads`, the first rows of each segment are kept
    too, so that a lower order loses no window.
    """

    def __init__(self, n_channels: int, order: int, hold: int, heads: bool) -> None:
        self.n_channels, self.order = n_channels, order
        self.hold = hold  # no row is summed before there are this many windows
        self.precision, self.shrinkage = 0.0, 0.0
        self.census = Census(0, 0, None)
        self._summed: Moments | None = None
        self._heads: tuple[np.ndarray, ...] | None = () if heads else None
        self._waiting: list[tuple[np.ndarray, bool]] = []  # rows, and whether they open a segment
        self._n_waiting = self._n_waiting_windows = 0
        self._length = 0  # of the open segment; 0 after a gap
        self._continued = False  # the first `order` waiting rows are already summed

    @classmethod
    def after_fit(cls, rows: Rows, census: Census, shrinkage: float) -> Self:
        """Carry on from a fit, with the moments that it formed."""
        summed = rows.longest_moments
        assert summed is not None
        stream = cls(rows.n_channels, summed.order, 0, heads=False)
        stream._summed, stream.precision = summed, rows.precision
        stream.census, stream.shrinkage = census, shrinkage
        run, start, stop = rows.spans[-1]
        if run == len(rows.runs) - 1 and stop == rows.runs[run].shape[0]:
            tail = rows.runs[run][max(start, stop - summed.order) : stop]
            stream._wait_on(np.array(tail, dtype=float), stop - start > summed.order)
        return stream

    def _wait_on(self, tail: np.ndarray, continued: bool) -> None:
        self._waiting, self._continued = [(tail, True)] if len(tail) else [], continued
        self._n_waiting, self._n_waiting_windows, self._length = len(tail), 0, len(tail)

    def extended(self, record: Rows, new_run: bool) -> Self:
        """Return the stream with these runs added; the first continues the last unless new."""
        record.refuse_bad_cells()
        stream = copy.copy(self)
        stream._waiting = list(self._waiting)
        stream.precision = max(self.precision, record.precision)
        n_rows, n_runs, gaps = record.census
        joined = self.census.n_runs > 0 and not new_run
        if self.census.gaps is not None:
            gaps = self.census.gaps + (0 if gaps is None else gaps)
        stream.census = Census(
            self.census.n_rows + n_rows, self.census.n_runs + n_runs - joined, gaps
        )
        step = max(_BLOCK_ROWS, _BLOCK_CELLS // self.n_channels)
        end = (0, 0) if joined else None
        for run, start, stop in record.spans:
            if (run, start) != end or start > 0:
                stream._length = 0
            for top in range(start, stop, step):
                stream._append(np.array(record.runs[run][top : min(top + step, stop)], dtype=float))
            end = (run, stop)
        if end != (len(record.runs) - 1, record.runs[-1].shape[0]):
            stream._length = 0
        return stream

    def _append(self, rows: np.ndarray) -> None:
        if max(rows.max(), -rows.min()) > _LARGEST:
            raise ValueError(f"The chunk holds values beyond {_LARGEST:g}. Rescale the data.")
        self._waiting.append((rows, self._length == 0))
        self._length += len(rows)
        self._n_waiting += len(rows)
        self._n_waiting_windows += min(len(rows), max(self._length - self.order, 0))
        # A merge costs as much as summing hundreds of rows, so they wait until they fill as much
        # memory as the moments do.
        fewest, most = _BATCH_ROWS
        batch = min(max((self.order + 1) ** 2 * self.n_channels, fewest), most)
        if self._n_waiting >= batch and not self._holds_rows:
            self._sum_waiting()

    @property
    def _holds_rows(self) -> bool:
        return self._summed is None and self._n_waiting_windows < max(self.hold, 1)

    def _segments(self) -> list[np.ndarray]:
        groups: list[list[np.ndarray]] = []
        for rows, opens in self._waiting:
            if opens:
                groups.append([])
            groups[-1].append(rows)
        return [group[0] if len(group) == 1 else np.concatenate(group) for group in groups]

    def _sum_waiting(self) -> None:
        segments, order = self._segments(), self.order
        if usable := [rows for rows in segments if len(rows) > order]:
            held = Shape(0, self.n_channels, 1, order).moment_bytes
            require_memory(held, "A stream of this many channels", "Use fit with max_rank.")
            continued = self._continued and len(segments[0]) > order
            new = stretch_moments(Stretch(usable, order, continued), self.precision)
            self._summed = new if self._summed is None else merge(self._summed, new)
        last = segments[-1] if self._length else np.empty((0, self.n_channels))
        continued = len(last) > order or (
            bool(self._length) and self._continued and len(segments) == 1
        )
        if self._heads is not None:
            # A short open segment has no head yet: it stays waiting, whole.
            closed = segments[: len(segments) - (0 < len(last) <= order)]
            fresh = closed[self._continued :]
            self._heads += tuple(rows[: order + 1].copy() for rows in fresh if len(rows) > 1)
        self._wait_on(last[-order:].copy(), continued)

    def _settled(self) -> Self:
        stream = copy.copy(self)
        if not self._holds_rows:
            stream._sum_waiting()
        return stream

    def source(self) -> Source:
        stream = self._settled()
        if stream._summed is None:
            segments = stream._segments() or [np.empty((0, self.n_channels))]
            spans = [(run, 0, len(rows)) for run, rows in enumerate(segments)]
            return Rows(segments, spans, self.precision)
        heads = None
        if stream._heads is not None:
            heads = [*stream._heads, *([] if stream._continued else stream._segments())]
        return _Summed(stream._summed, heads)

    def to_arrays(self) -> dict[str, np.ndarray]:
        stream = self._settled()
        n_rows, n_runs, gaps = self.census
        flags = stream._length > 0, stream._continued
        arrays = {
            "counts": np.array([self.order, self.hold, n_rows, n_runs, *flags], dtype=np.int64),
            "amounts": np.array([self.precision, self.shrinkage]),
        }
        if gaps is not None:
            arrays["gaps"] = gaps
        for name, parts in ("waiting", stream._segments()), ("heads", stream._heads):
            if parts is not None:
                arrays[name] = np.concatenate([np.empty((0, self.n_channels)), *parts])
                arrays[f"{name}_lengths"] = np.array([len(part) for part in parts], dtype=np.int64)
        if (summed := stream._summed) is not None:
            arrays |= dict(zip(Moments._fields, summed[:5], strict=False))
            arrays["summed_counts"] = np.array(summed[5:7], dtype=np.int64)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], n_channels: int) -> Self:
        """Undo `to_arrays`; raises ValueError if the arrays do not belong together."""

        def read(name: str, kind: str, *shape: int | None) -> Any:
            array = arrays.get(name)
            if not (
                array is not None
                and array.dtype == np.dtype(f"{kind}8")
                and array.ndim == len(shape)
                and all(
                    size in (None, found) for size, found in zip(shape, array.shape, strict=True)
                )
                and (np.isfinite(array) if kind == "f" else array >= 0).all()
            ):
                raise ValueError(f"the stream's {name} is missing or invalid")
            return np.array(array, order="C")

        def parts(name: str) -> list[np.ndarray]:
            lengths = read(f"{name}_lengths", "i", None).tolist()
            rows = read(name, "f", sum(lengths), n_channels)
            return np.split(rows, np.cumsum(lengths))[:-1] if lengths else []

        order, hold, n_rows, n_runs, is_open, continued = read("counts", "i", 6).tolist()
        stream, waiting = cls(n_channels, order, hold, heads=False), parts("waiting")
        stream.precision, stream.shrinkage = read("amounts", "f", 2).tolist()
        stream.census = Census(
            n_rows, n_runs, read("gaps", "i", n_channels) if "gaps" in arrays else None
        )
        stream._heads = tuple(parts("heads")) if "heads" in arrays else None
        stream._waiting, stream._continued = [(rows, True) for rows in waiting], bool(continued)
        stream._n_waiting = sum(map(len, waiting))
        stream._n_waiting_windows = sum(max(len(rows) - order, 0) for rows in waiting)
        stream._length = len(waiting[-1]) if is_open and waiting else 0
        if "products" in arrays:
            size = (order + 1) * n_channels
            shapes = [(n_channels,)] * 3 + [(size,), (size, size)]
            sums = [
                read(name, "f", *shape)
                for name, shape in zip(Moments._fields, shapes, strict=False)
            ]
            counts = read("summed_counts", "i", 2).tolist()
            stream._summed = Moments._make([*sums, *counts, order, stream.precision])
        summed = stream._summed
        if (
            order < 1
            or min(stream.precision, stream.shrinkage) < 0
            or (summed is not None and not 0 < summed.n_windows < summed.n_rows)
            or (summed is not None and summed.unit.min() <= 0)
            or (continued and (summed is None or not waiting or len(waiting[0]) < order))
        ):
            raise ValueError("the stream's counts contradict each other")
        return stream


class _Summed:
    """Moments of one order, which give those of the lower ones."""

    def __init__(self, summed: Moments, heads: list[np.ndarray] | None) -> None:
        self._summed, self._heads = summed, heads or []
        self.n_channels, self.precision = len(summed.shift), summed.precision

    def n_windows(self, order: int) -> int:
        return self._summed.n_windows + sum(len(rows) - order for rows in self._early(order))

    def _early(self, order: int) -> list[np.ndarray]:
        """Return the rows of the windows that are too early for the full order."""
        early = (rows[: self._summed.order] for rows in self._heads)
        return [rows for rows in early if len(rows) > order]

    def moments(self, order: int) -> Moments:
        top = self._summed.order
        shortened = self._summed.shortened(order)
        if not (early := self._early(order)):
            return shortened
        counted = np.concatenate([rows[: top * (len(rows) > top)] for rows in self._heads])
        return merge(shortened, measure(early, order, self.precision).uncounting(counted))
