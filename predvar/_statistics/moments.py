"""Weighted lagged moments: all that a fit needs of a series. They add, subtract and decay."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from predvar._core.lag_assembly import lagged_moments
from predvar._core.moment_algebra import add_moments
from predvar._core.series import Series
from predvar._runtime.errors import BadCellError
from predvar._runtime.threads import has_room_to_transform, one_blas_thread, share_moments

ARRAYS = "shift", "unit", "row_sums", "sums", "products"
OVERFLOW = "The data holds values so large that their sums overflow. Rescale it."


@dataclass(eq=False, slots=True)
class Moments:
    """Weighted sums of z = (y - shift) / unit over the windows [z_k, z_(k-1), ..., z_(k-order)].

    The shift is near the mean, so that nothing cancels under a large offset. Without their lags,
    `sums` and `products` cover z_k alone. No operation changes its operands.
    """

    shift: np.ndarray  # (p,)
    unit: np.ndarray  # (p,), positive
    row_sums: np.ndarray  # (p,) over every row of a window, each counted once
    sums: np.ndarray  # ((order + 1) p,)
    products: np.ndarray  # ((order + 1) p, (order + 1) p)
    n_rows: float  # the total weight of the rows
    n_windows: float  # and of the windows
    order: int
    precision: float  # the relative rounding of the data
    count: int  # of the windows, whatever they weigh
    squared_weights: float  # of the windows

    @classmethod
    def unweighted(
        cls, arrays: Sequence[np.ndarray], n_rows: int, n_windows: int, order: int, precision: float
    ) -> "Moments":
        """`arrays` are the first five fields."""
        shift, unit, row_sums, sums, products = arrays
        n = n_windows
        return cls(shift, unit, row_sums, sums, products, n_rows, n, order, precision, n, n)

    def __reduce__(self) -> tuple:
        return _aligned, tuple(getattr(self, name) for name in self.__slots__)

    @property
    def n_effective(self) -> float:
        """The number of equal windows that would give as good an estimate."""
        return self.n_windows**2 / self.squared_weights if self.squared_weights else 0.0

    def about(self, shift: np.ndarray, unit: np.ndarray, weight: float = 1.0) -> "Moments":
        """Return the same moments about another shift and in another unit, times a weight."""
        arrays = np.empty(len(shift)), np.empty(len(self.sums)), np.empty(self.products.shape)
        add_moments(self, weight, shift, unit, *arrays, True)
        weights = (weight * self.n_rows, weight * self.n_windows)
        squared = self.squared_weights
        rest = self.order, self.precision, self.count, weight**2 * squared
        return Moments(shift, unit, *arrays, *weights, *rest)

    def __add__(self, other: "Moments") -> "Moments":
        if other.n_windows > self.n_windows:
            return other + self
        # The lighter part moves the shift and the unit only as far as it counts, so that a vast
        # value which has decayed does not drown the others.
        gap = other.shift - self.shift
        share = other.n_windows / (self.n_windows + other.n_windows or 1)
        reach = np.maximum(other.unit, np.abs(gap)) * share**0.5
        unit = np.maximum(self.unit * (1 - share) ** 0.5, reach)
        return self.about(self.shift + gap * share, unit)._include(other, 1)

    def __sub__(self, other: "Moments") -> "Moments":
        """Take out windows that were added; what is left keeps the rounding of the whole."""
        return self.about(self.shift, self.unit)._include(other, -1)

    def __mul__(self, weight: float) -> "Moments":
        return self.about(self.shift, self.unit, weight)

    def _include(self, other: "Moments", sign: int) -> "Moments":
        arrays = self.row_sums, self.sums, self.products
        add_moments(other, sign, self.shift, self.unit, *arrays, False)
        for name in "n_rows", "n_windows", "count", "squared_weights":
            setattr(self, name, getattr(self, name) + sign * getattr(other, name))
        self.precision = max(self.precision, other.precision)
        return self

    def shortened(self, order: int) -> "Moments":
        """Return the moments of the same windows, cut to a lower order."""
        size = (order + 1) * len(self.shift)
        products = np.ascontiguousarray(self.products[:size, :size])
        return replace(self, sums=self.sums[:size], products=products, order=order)

    def uncounting(self, rows: np.ndarray, weights: np.ndarray | None = None) -> "Moments":
        """Take rows out of the mean, because other moments already count them."""
        weights = np.ones(len(rows)) if weights is None else weights
        total = (weights[:, None] * (rows - self.shift) / self.unit).sum(axis=0)
        return replace(self, row_sums=self.row_sums - total, n_rows=self.n_rows - weights.sum())


def _aligned(*fields: np.ndarray) -> Moments:
    """The core reads aligned arrays, and a cluster delivers others."""
    arrays = (np.require(array, requirements=["C", "A"]) for array in fields[: len(ARRAYS)])
    return Moments(*arrays, *fields[len(ARRAYS) :])  # type: ignore[arg-type]


def measure(
    segments: list[np.ndarray],
    order: int,
    precision: float,
    lagged: bool = True,
    single: bool = False,
) -> Moments:
    """Return the moments of the windows within the segments; `single` multiplies in float32."""
    series = Series(segments, order)
    transform = lagged and has_room_to_transform(series)
    if sharing := share_moments(series, lagged, transform):
        sums = lagged_moments(series, lagged, single, *sharing, transform)
    else:
        with one_blas_thread.lifted():
            sums = lagged_moments(series, lagged, single, 1, 1, transform)
    if sums is None:
        raise BadCellError(OVERFLOW)
    n = series.n_windows
    return Moments.unweighted(sums, n + order * len(segments), n, order, precision)
