"""Weighted lagged moments, which are all that a fit needs to know of a series.

`measure` computes them for arrays in memory. They can be added and scaled, and that is how chunks,
folds, streams and forgetting are built from them in the other modules of this folder.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from predvar._core.lag_assembly import lagged_moments
from predvar._core.moment_algebra import add_moments
from predvar._core.series import Series
from predvar._runtime.errors import BadCellError
from predvar._runtime.threads import has_room_to_transform, one_blas_thread, share_moments

# The fields of `Moments` that are arrays.
ARRAYS = "shift", "unit", "row_sums", "sums", "products"
OVERFLOW = "The data holds values so large that their sums overflow. Rescale it."


@dataclass(eq=False, slots=True)
class Moments:
    """Weighted sums of z = (y - shift) / unit over the windows [z_k, z_(k-1), ..., z_(k-order)].

    The shift is near the mean, so that no digits cancel under a large offset. If the moments were
    measured without their lags, `sums` and `products` cover z_k alone. No operation changes its
    operands.
    """

    shift: np.ndarray  # (p,)
    unit: np.ndarray  # (p,), positive
    row_sums: np.ndarray  # (p,) the sum of every row that lies in a window, each counted once
    sums: np.ndarray  # ((order + 1) p,) the sum of the windows
    products: np.ndarray  # ((order + 1) p, (order + 1) p) the sum of their outer products
    n_rows: float  # the total weight of the rows
    n_windows: float  # the total weight of the windows
    order: int
    precision: float  # the relative rounding error of the data
    count: int  # the number of windows, whatever they weigh
    squared_weights: float  # the sum of the windows' squared weights

    def __reduce__(self) -> tuple:
        return _aligned, tuple(getattr(self, name) for name in self.__slots__)

    @property
    def n_effective(self) -> float:
        """The number of equal windows that would give as good an estimate (Kish, 1965)."""
        if not self.squared_weights:
            return 0.0
        return self.n_windows**2 / self.squared_weights

    def about(self, shift: np.ndarray, unit: np.ndarray, weight: float = 1.0) -> "Moments":
        """Return the same moments about another shift and in another unit, times a weight."""
        row_sums = np.empty(len(shift))
        sums = np.empty(len(self.sums))
        products = np.empty(self.products.shape)
        add_moments(self, weight, shift, unit, row_sums, sums, products, fresh=True)
        return Moments(
            shift=shift,
            unit=unit,
            row_sums=row_sums,
            sums=sums,
            products=products,
            n_rows=weight * self.n_rows,
            n_windows=weight * self.n_windows,
            order=self.order,
            precision=self.precision,
            count=self.count,
            squared_weights=weight**2 * self.squared_weights,
        )

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of windows.

        This is the pairwise update of Chan, Golub and LeVeque (1979): both parts are moved to their
        pooled mean before they are added, so that no large sums are ever subtracted.
        """
        if other.n_windows > self.n_windows:
            return other + self
        # The lighter part moves the shift and the unit only in proportion to its weight, so that a
        # huge value which has long decayed does not cost the other values their digits.
        other_share = other.n_windows / (self.n_windows + other.n_windows or 1)
        distance = other.shift - self.shift
        own_spread = self.unit * (1 - other_share) ** 0.5
        other_spread = np.maximum(other.unit, np.abs(distance)) * other_share**0.5
        shift = self.shift + distance * other_share
        unit = np.maximum(own_spread, other_spread)

        total = self.about(shift, unit)
        add_moments(other, 1, shift, unit, total.row_sums, total.sums, total.products, fresh=False)
        total.n_rows += other.n_rows
        total.n_windows += other.n_windows
        total.count += other.count
        total.squared_weights += other.squared_weights
        total.precision = max(self.precision, other.precision)
        return total

    def __mul__(self, weight: float) -> "Moments":
        """Return the moments with the weight of every row and window multiplied."""
        return self.about(self.shift, self.unit, weight)

    def shortened(self, order: int) -> "Moments":
        """Return the moments of the same windows, cut to a lower order."""
        size = (order + 1) * len(self.shift)
        products = np.ascontiguousarray(self.products[:size, :size])
        return replace(self, sums=self.sums[:size], products=products, order=order)

    def without_rows_in_mean(
        self, rows: np.ndarray, weights: np.ndarray | None = None
    ) -> "Moments":
        """Return the moments with these rows (n, p) taken out of `row_sums` and `n_rows`.

        Consecutive chunks share `order` rows, which only one of them may count in the mean.
        """
        if weights is None:
            weights = np.ones(len(rows))
        total = (weights[:, None] * (rows - self.shift) / self.unit).sum(axis=0)
        return replace(self, row_sums=self.row_sums - total, n_rows=self.n_rows - weights.sum())


def _aligned(*values: Any) -> Moments:
    """Unpickle `Moments`. The core needs aligned arrays, which a cluster does not deliver."""
    fields = dict(zip(Moments.__slots__, values, strict=True))
    for name in ARRAYS:
        fields[name] = np.require(fields[name], requirements=["C", "A"])
    return Moments(**fields)


def measure(
    segments: list[np.ndarray],
    order: int,
    precision: float,
    *,
    lagged: bool = True,
    single: bool = False,
) -> Moments:
    """Return the moments of the windows within the segments, each with a weight of 1.

    Each segment is (n, p), with n > order. Without `lagged`, only each window's newest row is
    summed, and `single` may then ask for the products in float32.
    """
    series = Series(segments, order)
    n_windows = series.n_windows
    arrays = _sum_in_parallel(series, lagged=lagged, single=single)
    if arrays is None:
        raise BadCellError(OVERFLOW)
    shift, unit, row_sums, sums, products = arrays
    return Moments(
        shift=shift,
        unit=unit,
        row_sums=row_sums,
        sums=sums,
        products=products,
        n_rows=n_windows + order * len(segments),
        n_windows=n_windows,
        order=order,
        precision=precision,
        count=n_windows,
        squared_weights=n_windows,
    )


def _sum_in_parallel(series: Series, *, lagged: bool, single: bool) -> tuple | None:
    """Return `lagged_moments`, on as many threads as the work and the memory allow."""
    transform = lagged and has_room_to_transform(series)
    sharing = share_moments(series, lagged, transform)
    if sharing is None:  # BLAS's own threads do better here than ours.
        with one_blas_thread.multithreaded():
            return lagged_moments(series, lagged, single, 1, 1, transform)
    n_parts, n_threads = sharing
    return lagged_moments(series, lagged, single, n_parts, n_threads, transform)
