"""The moments of `Rows`, whether those lie in memory, on disk or in Dask.

`moments_of` sums one order. `NestedMoments` also gives every lower order without reading the rows
again, which the search for an order needs.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from predvar._data.chunks import Chunk
from predvar._data.rows import Rows
from predvar._statistics.forgetting import decayed_moments, row_weights
from predvar._statistics.moments import Moments, measure
from predvar._statistics.shape import Shape


def check_half_life(half_life: float | None, shape: Shape, lag: int) -> None:
    """Refuse a size for which the half-life leaves too few effective windows."""
    needed = (shape.order + 1) * shape.n_components + 1
    if half_life and shape.n_windows < needed:
        raise ValueError(
            f"half_life={half_life * lag:g} leaves the weight of only {shape.n_windows} windows, "
            f"but n_components={shape.n_components} and order={shape.order} need at least "
            f"{needed}. Raise half_life, or ask for a smaller size."
        )


def chunk_moments(chunk: Chunk, precision: float, half_life: float | None, age: int = 0) -> Moments:
    """Return the moments of one chunk. Under forgetting, a row of this `age` has the weight 1."""
    if age:
        chunk = chunk._replace(ages=[segment_age - age for segment_age in chunk.ages])
    if half_life is None:
        moments = measure(chunk.segments, chunk.order, precision)
    else:
        moments = decayed_moments(chunk, precision, half_life)
    if not chunk.continued:
        return moments

    # The chunk before this one has already counted the first `order` rows.
    first_segment = chunk.segments[0]
    weights = None
    if half_life is not None:
        weights = row_weights(len(first_segment), chunk.ages[0], half_life)[: chunk.order]
    return moments.without_rows_in_mean(first_segment[: chunk.order], weights)


def moments_of(rows: Rows, order: int, half_life: float | None = None, age: int = 0) -> Moments:
    """Return the moments of all the windows. A row of this `age` has the weight 1."""
    return rows.total(order, chunk_moments, rows.precision, half_life, age)


def newest_age(rows: Rows, order: int) -> int:
    """Return how many rows follow the newest window.

    Ages are counted from that window, since after a long gap all weights would otherwise be 0.
    """
    rows_from = rows.rows_to_end
    return min(rows_from[run] - stop for run, start, stop in rows.spans if stop - start > order)


class Head(NamedTuple):
    """The first rows of a span."""

    rows: np.ndarray  # (at most order + 1, p)
    age: int  # of the last of these rows


@dataclass(eq=False)
class NestedMoments:
    """The moments of one order and, if `heads` are kept, of every lower order.

    A lower order has a few more windows at the start of each span. The heads hold their rows.
    """

    top: Moments  # of the highest order
    heads: tuple[Head, ...] = ()
    half_life: float | None = None
    age: int = 0  # of the row that has the weight 1, from which the heads' ages are counted
    _lower: dict[int, Moments] = field(default_factory=dict)  # the last lower order asked for

    @classmethod
    def of(
        cls, rows: Rows, order: int, heads: bool, half_life: float | None = None
    ) -> "NestedMoments":
        """Sum the rows at this order. With `heads`, keep what the lower orders need."""
        age = 0
        if half_life:
            lowest_order = 1 if heads else order
            age = newest_age(rows, lowest_order)
        kept: tuple[Head, ...] = ()
        if heads:
            kept = tuple(Head(head, head_age - age) for head, head_age in rows.heads(order + 1))
        return cls(moments_of(rows, order, half_life, age), kept, half_life, age)

    def has_order(self, order: int) -> bool:
        """Return whether `moments` can give all the windows of this order."""
        return order == self.top.order or (order < self.top.order and bool(self.heads))

    def n_windows(self, order: int) -> int:
        """Return the number of windows at this order; 0 above the highest."""
        top_order = self.top.order
        if order > top_order:
            return 0
        count = self.top.count
        for head in self.heads:
            count += max(min(len(head.rows), top_order) - order, 0)
        return count

    def moments(self, order: int) -> Moments:
        """Return the moments of all the windows of an order up to the highest."""
        if order == self.top.order:
            return self.top
        if order not in self._lower:
            self._lower = {order: self._lower_moments(order)}
        return self._lower[order]

    def _lower_moments(self, order: int) -> Moments:
        """Shorten the top order's windows, and add those that end too early to be among them."""
        top_order = self.top.order
        shortened = self.top.shortened(order)
        segments = []
        ages = []
        shared_rows = []  # These are in a window of the top order, so the mean already has them.
        shared_weights = []
        for rows, age in self.heads:
            if len(rows) <= order:
                continue
            early_rows = rows[:top_order]
            segments.append(early_rows)
            ages.append(age + len(rows) - len(early_rows))
            if len(rows) > top_order:
                shared_rows.append(early_rows)
                shared_weights.append(row_weights(len(rows), age, self.half_life)[:top_order])
        if not segments:
            return shortened

        chunk = Chunk(segments, order, ages=ages)
        early = chunk_moments(chunk, precision=0, half_life=self.half_life)
        if shared_rows:
            weights = np.concatenate(shared_weights)
            early = early.without_rows_in_mean(np.concatenate(shared_rows), weights)
        return shortened + early
