"""The statistics of a rolling fit, updated by the rows that enter and leave its range.

`fit_rolling` fits many overlapping ranges of one run. Only the windows at the two ends differ from
one range to the next, so only those are summed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predvar._core.projection_products import Passes
from predvar._core.series import Series
from predvar._core.sliding import LagProducts
from predvar._core.whitening import Channels
from predvar._data.rows import Rows
from predvar._statistics.moments import Moments
from predvar._statistics.space import Space

# Subtracting rows leaves their rounding error behind. So the sums are computed afresh once a
# channel's sum of squares has fallen by this factor from its peak. Until then, the error stays
# below the 1e-13 of a variance that the whitening treats as rounding anyway.
_MOST_CANCELLATION = 16


def cut(rows: Rows, first: int, last: int) -> Rows:
    """Return the rows `first` to `last` - 1 of a single run, gaps counted, as a run of its own."""
    spans = [
        (0, max(start, first) - first, min(stop, last) - first)
        for _, start, stop in rows.spans
        if start < last and stop > first
    ]
    return replace(rows, runs=[rows.runs[0][first:last]], spans=spans)


class SlidSpace(Space):
    """A space whose statistics at one order are already summed. At other orders it is as usual."""

    def __init__(self, rows: Rows, order: int, products: LagProducts) -> None:
        super().__init__(rows)
        self.order = order
        self.lag_products = products

    def _summed_moments(self, *, lagged: bool) -> Moments:
        """Return the running sums as `Moments`, with or without their lags."""
        running = self.lag_products
        if lagged:
            sums = running.sums
            products = running.moments()
        else:
            sums = running.sums[: self.n_channels]
            products = running.products[: self.n_channels]
        n_windows = self.n_windows(self.order)
        n_segments = len(self.rows.segments(self.order))
        return Moments(
            shift=running.shift,
            unit=running.unit,
            row_sums=running.row_sums,
            sums=sums,
            products=products,
            n_rows=n_windows + self.order * n_segments,
            n_windows=n_windows,
            order=self.order,
            precision=self.precision,
            count=n_windows,
            squared_weights=n_windows,
        )

    def moments(self, order: int) -> Moments:
        if order != self.order:
            return super().moments(order)
        return self._cached("moments", lambda: self._summed_moments(lagged=True))

    def channels(self, order: int, lagged: bool, refined: bool = False) -> Channels:
        if order != self.order:
            return super().channels(order, lagged, refined)
        return self._cached(
            "channels", lambda: Channels(self._summed_moments(lagged=False), self.scale)
        )

    def passes(self, top: int, order: int, mean: np.ndarray, scale: np.ndarray, k: int) -> Passes:
        # The running sums need a correction at both ends of each span, and each correction costs as
        # much as order (order + 1) rows. With many gaps, a pass over the rows is cheaper.
        cost_in_rows = 2 * len(self.rows.spans) * order * (order + 1)
        if top == order == self.order and cost_in_rows < self.rows.n_windows(order):
            return self.lag_products.centre_on(mean)
        return super().passes(top, order, mean, scale, k)


class _Range(NamedTuple):
    """A range of the run, and its running sums."""

    rows: Rows
    first: int  # its first row in the run
    products: LagProducts


class Slider:
    """Makes the spaces of equally long, overlapping ranges of one run.

    The sums are updated in place, so each space is valid only until the next one is made.
    """

    def __init__(self, order: int) -> None:
        self.order = order
        self._previous: _Range | None = None

    def space(self, rows: Rows, first: int) -> Space:
        """Return the space of `rows`, which are the range that begins at row `first` of the run."""
        previous = self._previous
        self._previous = None  # If this call fails, the sums may be only half updated.
        n_windows = rows.n_windows(self.order)
        if not n_windows:
            return Space(rows)

        series = Series(rows.segments(self.order), self.order)
        products = None if previous is None else self._slide(previous, rows, first)
        if products is None or not products.is_within(_MOST_CANCELLATION, n_windows):
            products = LagProducts(series)
            if not products.is_within(_MOST_CANCELLATION, n_windows):
                return Space(rows)  # A plain space can deal with bad cells and huge outliers.
        products.close(series)
        self._previous = _Range(rows, first, products)
        return SlidSpace(rows, self.order, products)

    def _slide(self, previous: _Range, rows: Rows, first: int) -> LagProducts | None:
        """Return the previous sums moved on to `rows`, or None if summing afresh is cheaper."""
        order = self.order
        length = len(rows.runs[0])
        step = first - previous.first
        if step < 0 or 2 * step >= length - order:
            return None
        entering = cut(rows, length - step - order, length).segments(order)
        leaving = cut(previous.rows, 0, step + order).segments(order)
        if entering:
            previous.products.add(Series(entering, order), 1)
        if leaving:
            previous.products.add(Series(leaving, order), -1)
        return previous.products
