"""The moments of rows wherever they lie: whole, with forgetting, at lower orders, and by folds."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from predvar._data.chunks import Chunk
from predvar._data.rows import Rows
from predvar._runtime.memory import CHUNK_CELLS
from predvar._statistics.moments import Moments, measure
from predvar._statistics.shape import Shape

_LONGEST_BLOCK = 20  # half-lives, over which the weights span six digits
_FORGOTTEN = 1075  # half-lives, after which a weight is below the least float


def decay(ages: np.ndarray | float, half_life: float | None) -> np.ndarray:
    """Return the weight of rows that have this many rows after them."""
    return np.exp2(np.negative(ages) / (half_life or np.inf))


def check_half_life(half_life: float | None, shape: Shape, lag: int) -> None:
    """Refuse a size that the rows would allow, but not what is remembered of them."""
    n, _, k, order = shape
    if half_life and n < (needed := (order + 1) * k + 1):
        raise ValueError(
            f"half_life={half_life * lag:g} leaves the weight of only {n} windows, but "
            f"n_components={k} and order={order} need at least {needed}. Raise half_life, or ask "
            "for a smaller size."
        )


def chunk_moments(chunk: Chunk, precision: float, half_life: float | None, age: int = 0) -> Moments:
    """Rows of this `age` have weight 1."""
    chunk = chunk._replace(ages=[each - age for each in chunk.ages]) if age else chunk
    segments, order, continued, ages = chunk
    if half_life is None:
        moments = measure(segments, order, precision)
    else:
        moments = reduce(add, _decayed(chunk, precision, half_life))
    if not continued:
        return moments
    weights = None if half_life is None else _weights(segments[0], ages[0], half_life)[:order]
    return moments.uncounting(segments[0][:order], weights)


def _weights(rows: np.ndarray, age: int, half_life: float | None) -> np.ndarray:
    return decay(age + np.arange(len(rows))[::-1], half_life)


@dataclass
class _Group:
    """Blocks of rows that are summed together. They may be thousands, so none is an object."""

    blocks: list[np.ndarray] = field(default_factory=list)
    ages: list[int] = field(default_factory=list)  # of each block's last row
    continued: list[int] = field(default_factory=list)  # those that overlap the block before

    @property
    def newest(self) -> int:
        return min(self.ages)

    def add(self, rows: np.ndarray, age: int, *, is_continued: bool) -> None:
        if is_continued:
            self.continued.append(len(self.blocks))
        self.blocks.append(rows)
        self.ages.append(age)


def _decayed(chunk: Chunk, precision: float, half_life: float) -> Iterator[Moments]:
    """Yield the weighted moments of groups of blocks of windows."""
    order = chunk.order
    p = chunk.segments[0].shape[1]
    step = int(
        max(min(_LONGEST_BLOCK * half_life, max(CHUNK_CELLS / p, 8 * order**2 * p)), order + 1)
    )
    forgotten = []
    groups: dict[int, _Group] = defaultdict(_Group)
    for segment, age in zip(chunk.segments, chunk.ages, strict=True):
        # Short segments of like age are summed together, so that a gap costs little.
        if order < len(segment) <= step and age + len(segment) < _FORGOTTEN * half_life:
            groups[age // step].add(segment, age, is_continued=False)
            continue
        # Windows whose weight is 0 are summed at once, only to be counted and checked.
        first = int(max(len(segment) - order - max(_FORGOTTEN * half_life - age, 0), 0))
        forgotten += [segment[: first + order]] * (first > 0)
        for end in range(len(segment), first + order, -step)[::-1]:
            start = max(end - step - order, first)
            later = age + len(segment) - end
            groups[later // step].add(segment[start:end], later, is_continued=start > 0)
    for group in groups.values():
        newest = group.newest
        moments = _weighted(group, order, precision, half_life)
        for index in group.continued:
            rows = group.blocks[index]
            weights = _weights(rows, group.ages[index] - newest, half_life)
            moments = moments.uncounting(rows[:order], weights[:order])
        yield moments * float(decay(newest, half_life))
    if forgotten:
        yield measure(forgotten, order, precision) * 0.0


def _weighted(group: _Group, order: int, precision: float, half_life: float) -> Moments:
    """Rows scaled by the roots of their weights give the weighted products, lag by lag.

    A channel of ones, scaled alike, gives the weighted sums.
    """
    lengths = np.array([len(rows) for rows in group.blocks])
    ends = np.cumsum(lengths)
    p = group.blocks[0].shape[1]
    rows_after = np.repeat(ends, lengths) - 1 - np.arange(ends[-1])
    ages = np.repeat(group.ages, lengths) - group.newest + rows_after
    weights = decay(ages, half_life)
    of_windows = weights[rows_after < np.repeat(lengths, lengths) - order]
    scaled = np.ones((ends[-1], p + 1))
    np.concatenate(group.blocks, out=scaled[:, :p])
    shift = scaled[ages.argmin(), :p].copy()
    with np.errstate(invalid="ignore", over="ignore"):
        scaled[:, :p] -= shift
        unit = np.abs(scaled).max(axis=0)
        unit[:p] = np.where(unit[:p] > 0, unit[:p], np.where(shift != 0, np.abs(shift), 1e-100))
        scaled *= np.sqrt(weights)[:, None] / unit
    pieces = [scaled[start:end] for start, end in pairwise([0, *ends.tolist()])]
    products = measure(pieces, order, precision).about(np.zeros(p + 1), np.ones(p + 1)).products
    older = np.repeat(decay(-np.arange(order + 1) / 2, half_life), p + 1)
    products *= np.outer(older, older)
    channels = np.arange(len(older)) % (p + 1) < p
    lagged = np.ascontiguousarray(products[channels][:, channels])
    arrays = np.sqrt(weights) @ scaled[:, :p], products[p, channels], lagged
    totals = weights.sum(), of_windows.sum(), order, precision, len(of_windows)
    return Moments(shift, unit[:p], *arrays, *totals, np.sum(of_windows**2))


def moments_of(rows: Rows, order: int, half_life: float | None = None, age: int = 0) -> Moments:
    return rows.total(order, chunk_moments, rows.precision, half_life, age)


def newest_age(rows: Rows, order: int) -> int:
    """Return how many rows follow the newest window. Counted from there, no weight underflows."""
    later = rows.rows_from_each_run
    return min(later[run] - stop for run, start, stop in rows.spans if stop - start > order)


@dataclass(eq=False)
class NestedMoments:
    """Moments of one order, and the first rows of each span, which give every lower order."""

    top: Moments
    heads: tuple[tuple[np.ndarray, int], ...] = ()  # up to order + 1 rows, and the last one's age
    half_life: float | None = None
    age: int = 0  # of the row from which the ages above are counted
    _lower: dict[int, Moments] = field(default_factory=dict)

    @classmethod
    def of(
        cls, rows: Rows, order: int, heads: bool, half_life: float | None = None
    ) -> "NestedMoments":
        age = newest_age(rows, 1 if heads else order) if half_life else 0
        first = tuple((head, at - age) for head, at in rows.heads(order + 1)) if heads else ()
        return cls(moments_of(rows, order, half_life, age), first, half_life, age)

    def n_windows(self, order: int) -> int:
        if order > self.top.order:
            return 0
        early = (min(len(rows), self.top.order) - order for rows, _ in self.heads)
        return self.top.count + sum(n for n in early if n > 0)

    def moments(self, order: int) -> Moments:
        if order == self.top.order:
            return self.top
        if order not in self._lower:
            self._lower = {order: self._at(order)}
        return self._lower[order]

    def _at(self, order: int) -> Moments:
        """Add the windows that are too early for the top order."""
        top = self.top.order
        shortened = self.top.shortened(order)
        early = [(r[:top], age + (len(r) > top)) for r, age in self.heads if len(r) > order]
        if not early:
            return shortened
        segments, ages = zip(*early, strict=True)
        extra = chunk_moments(Chunk([*segments], order, False, ages), 0, self.half_life)
        counted = [(rows, age) for rows, age in self.heads if len(rows) > top]
        if counted:
            weights = [_weights(rows, age, self.half_life)[:top] for rows, age in counted]
            first = np.concatenate([rows[:top] for rows, _ in counted])
            extra = extra.uncounting(first, np.concatenate(weights))
        return shortened + extra
