"""The statistics of a window that slides, updated by the rows that enter and leave."""

from dataclasses import replace

import numpy as np

from predvar._core.projection_products import Passes
from predvar._core.series import Series
from predvar._core.sliding import LagProducts
from predvar._core.whitening import Channels
from predvar._data.rows import Rows
from predvar._statistics.moments import Moments
from predvar._statistics.space import Space

# Subtraction leaves the rounding of what was there. Up to this ratio of the sums then and now, that
# stays below the 1e-13 of a variance which the whitening takes for rounding anyway.
_MOST_CANCELLED = 16


def cut(rows: Rows, first: int, last: int) -> Rows:
    """Return these rows of a single run, gaps counted, as a run of their own."""
    spans = [
        (0, max(start, first) - first, min(stop, last) - first)
        for _, start, stop in rows.spans
        if start < last and stop > first
    ]
    return replace(rows, runs=[rows.runs[0][first:last]], spans=spans)


class SlidSpace(Space):
    """Rows whose statistics at one order are already summed. A fit takes its usual steps on it."""

    def __init__(self, rows: Rows, order: int, products: LagProducts) -> None:
        super().__init__(rows)
        self.order = order
        self.lag_products = products

    def _moments(self, lagged: bool) -> Moments:
        order = self.order
        kept = self.lag_products
        p = self.rows.n_channels
        sums = (kept.sums, kept.moments()) if lagged else (kept.sums[:p], kept.products[:p])
        n = self.n_windows(order)
        arrays = (kept.shift, kept.unit, kept.row_sums, *sums)
        n_rows = n + order * len(self.rows.segments(order))
        return Moments.unweighted(arrays, n_rows, n, order, self.precision)

    def moments(self, order: int) -> Moments:
        if order != self.order:
            return super().moments(order)
        return self._once("moments", lambda: self._moments(lagged=True))

    def channels(self, order: int, lagged: bool, refined: bool = False) -> Channels:
        if order != self.order:
            return super().channels(order, lagged, refined)
        return self._once("channels", lambda: Channels(self._moments(lagged=False), self.scale))

    def passes(self, top: int, order: int, mean: np.ndarray, scale: np.ndarray, k: int) -> Passes:
        # Each end of a segment costs as much as order (order + 1) rows.
        ends = 2 * len(self.rows.spans) * order * (order + 1)
        if top == order == self.order and ends < self.rows.n_windows(order):
            return self.lag_products.centre_on(mean)
        return super().passes(top, order, mean, scale, k)


class Slider:
    """Gives the spaces of equally long, overlapping windows of one run, each until the next."""

    def __init__(self, order: int) -> None:
        self.order = order
        self._last: tuple[Rows, int, LagProducts] | None = None

    def space(self, rows: Rows, first: int) -> Space:
        """`rows` are those of the run from `first` on."""
        order = self.order
        n = rows.n_windows(self.order)
        last = self._last
        self._last = None
        if not n:
            return Space(rows)
        series = Series(rows.segments(order), order)
        length = len(rows.runs[0])
        if slid := last is not None and 0 <= 2 * (first - last[1]) < length - order:
            before, start, products = last
            step = first - start
            entering = cut(rows, length - step - order, length)
            for part, sign in (entering, 1), (cut(before, 0, step + order), -1):
                if segments := part.segments(order):
                    products.add(Series(segments, order), sign)
        if not slid or not products.is_within(_MOST_CANCELLED, n):
            products = LagProducts(series)
            if not products.is_within(_MOST_CANCELLED, n):
                return Space(rows)  # which knows what to do with bad cells and vast outliers
        products.close(series)
        self._last = rows, first, products
        return SlidSpace(rows, order, products)
