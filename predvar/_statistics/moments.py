"""Lagged moments: all that a fit needs of a series, in a form that merges."""

from typing import NamedTuple

import numpy as np

from predvar._core.lag_assembly import lagged_moments
from predvar._core.series import Series
from predvar._threads import one_blas_thread, share_out

_SPARE_BYTES = 1 << 26  # the threads' own sums may always take this much
_BAND_CELLS = 1 << 14  # of a merge's temporaries, which then stay in the cache


class NotFiniteError(ValueError):
    """The sums met a value that is not finite; the caller knows where to look for it."""

    def __init__(self, *_: object) -> None:
        super().__init__("The data holds values so large that their sums overflow. Rescale it.")


class Moments(NamedTuple):
    """Sums of z = (y - shift) / unit over the windows [z_k, z_(k-1), ..., z_(k-order)].

    The shift is near the mean, so that nothing cancels under a large offset. Without their lags,
    `sums` and `products` cover z_k alone.
    """

    shift: np.ndarray  # (p,)
    unit: np.ndarray  # (p,), positive
    row_sums: np.ndarray  # (p,) over every row of a window, each counted once
    sums: np.ndarray  # ((order + 1) p,)
    products: np.ndarray  # ((order + 1) p, (order + 1) p)
    n_rows: int
    n_windows: int
    order: int
    precision: float  # the relative rounding of the data

    def shortened(self, order: int) -> "Moments":
        """Return the moments of the same windows, cut to a lower order."""
        size = (order + 1) * len(self.shift)
        products = np.ascontiguousarray(self.products[:size, :size])
        return self._replace(sums=self.sums[:size], products=products, order=order)

    def uncounting(self, rows: np.ndarray) -> "Moments":
        """Take rows out of the mean, because other moments already count them."""
        total = ((rows - self.shift) / self.unit).sum(axis=0)
        return self._replace(row_sums=self.row_sums - total, n_rows=self.n_rows - len(rows))


def merge(first: Moments, second: Moments) -> Moments:
    """Return the moments of both sets of windows, about a common shift and in a common unit."""
    n_rows, n_windows = first.n_rows + second.n_rows, first.n_windows + second.n_windows
    gap = second.shift - first.shift
    shift = first.shift + gap * (second.n_windows / n_windows)
    unit = np.maximum(np.maximum(first.unit, second.unit), np.abs(gap))
    row_sums, sums = np.zeros_like(first.row_sums), np.zeros_like(first.sums)
    products = np.zeros_like(first.products)
    for part in first, second:
        gain, offset = part.unit / unit, (part.shift - shift) / unit
        gains, offsets = np.tile(gain, part.order + 1), np.tile(offset, part.order + 1)
        halfway = gains * part.sums + part.n_windows / 2 * offsets
        row_sums += gain * part.row_sums + part.n_rows * offset
        sums += halfway + part.n_windows / 2 * offsets
        pair, height = np.array([halfway, offsets]), max(_BAND_CELLS // len(gains), 1)
        swapped = pair[::-1].copy()
        for top in range(0, len(products), height):
            band = slice(top, top + height)
            moved = part.products[band] * gains
            moved *= gains[band, None]
            moved += pair[:, band].T @ swapped
            products[band] += moved
    precision = max(first.precision, second.precision)
    return Moments(shift, unit, row_sums, sums, products, n_rows, n_windows, first.order, precision)


def measure(
    segments: list[np.ndarray],
    order: int,
    precision: float,
    lagged: bool = True,
    single: bool = False,
) -> Moments:
    """Return the moments of the windows within the segments; `single` multiplies in float32."""
    series = Series(segments, order)
    p, n, n_lags = series.n_channels, series.n_windows, order if lagged else 0
    part_bytes = 8 * (n_lags + 1) * p * p
    parts, threads = share_out(n * p * p * (2 * n_lags + 1), part_bytes)
    if (parts - 1) * part_bytes > max(_SPARE_BYTES, n * p / 2):
        # Every thread of ours keeps its own sums; those of BLAS share one copy.
        with one_blas_thread.lifted():
            sums = lagged_moments(series, lagged, single, 1, 1)
    else:
        sums = lagged_moments(series, lagged, single, parts, threads)
    if sums is None:
        raise NotFiniteError
    return Moments(*sums, n + order * len(segments), n, order, precision)
