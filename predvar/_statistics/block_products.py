"""What is computed on one block of the data, in whichever process holds it.

A block is a list of arrays with the same channels. `products.py` adds up the results.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from predvar._core.channel_scales import mean_and_spread
from predvar._core.data_products import DataProducts
from predvar._core.own_lags import OWN_ORDER, own_lag_products
from predvar._core.series import Series
from predvar._runtime.errors import BadCellError
from predvar._runtime.numerics import reciprocal
from predvar._runtime.threads import pass_width, share_out
from predvar._statistics.moments import OVERFLOW
from predvar._statistics.shape import band_width

Segments = list[np.ndarray]

_STAGED_ROWS = 128  # of a tile that is copied
_STAGED_CHANNELS = 512  # of that tile, which then stays in the second cache
_DIRECT_ROWS = 2048  # of a tile that is read in place, whose scores stay there
# The most standard deviations that a mean may lie from 0, if it is taken off after a product.
_SAFE_LEVELS = {np.dtype(np.float32): 4.0, np.dtype(np.float64): 100.0}
_SAFE_SCALE = 1e15  # beyond it, or below its reciprocal, raw weights leave the range of float32


@dataclass(frozen=True, eq=False)
class Standard:
    """Z = (Y - mean) / scale, where a scale of 0 marks a constant channel, which becomes 0."""

    mean: np.ndarray
    scale: np.ndarray

    def of(self, columns: slice) -> "Standard":
        is_all = columns.stop - columns.start == len(self.mean)
        return self if is_all else Standard(self.mean[columns], self.scale[columns])

    @cached_property
    def gain(self) -> np.ndarray:
        return reciprocal(self.scale)

    @cached_property
    def level(self) -> float:
        """The most standard deviations that a mean lies from 0; infinite for extreme values."""
        sizes = np.abs(self.mean)
        if max(sizes.max(), self.scale.max(), self.gain.max()) > _SAFE_SCALE:
            return np.inf
        return float(np.max(sizes * self.gain))


@dataclass(frozen=True, eq=False)
class Spread:
    """The weighted mean and standard deviation of some rows. Adding two pools their rows."""

    weight: np.ndarray | float
    mean: np.ndarray
    deviation: np.ndarray

    def __add__(self, other: "Spread") -> "Spread":
        """The rule of Chan, Golub and LeVeque (1979), without squares that could overflow."""
        weight = self.weight + other.weight
        share = other.weight / np.where(weight > 0, weight, 1)
        gap = other.mean - self.mean
        within = np.hypot(self.deviation * np.sqrt(1 - share), other.deviation * np.sqrt(share))
        between = gap * np.sqrt(share * (1 - share))
        return Spread(weight, self.mean + share * gap, np.hypot(within, between))

    def standard(self, precision: float) -> Standard:
        """A channel that moves no more than its own rounding is constant."""
        varies = self.deviation > precision * np.abs(self.mean)
        return Standard(self.mean, np.where(varies, self.deviation, 0))


def _sharing(series: Series, flops_a_cell: int, part_bytes: int) -> tuple[int, int, int]:
    """Return the channels in a band, the parts, and the threads."""
    n_cells = series.n_windows * series.n_channels
    n_parts, n_threads = share_out(n_cells * flops_a_cell, part_bytes, 0, n_cells)
    return band_width(series.n_channels, n_parts), n_parts, n_threads


def spread(segments: Segments, weights: np.ndarray | None, stage: str) -> Spread:
    series = Series(segments, 0, _DIRECT_ROWS)
    weight = series.n_windows if weights is None else float(weights.sum())
    if weight == 0:
        return Spread(0.0, np.zeros(series.n_channels), np.zeros(series.n_channels))
    sharing = _sharing(series, flops_a_cell=2 * pass_width(1), part_bytes=0)
    mean, deviation = mean_and_spread(series, weights, *sharing, stage.encode())
    if not (np.isfinite(mean).all() and np.isfinite(deviation).all()):
        raise BadCellError(OVERFLOW)
    return Spread(weight, mean, deviation)


def _kernel(
    segments: Segments, standard: Standard, dtype: np.dtype, n_results: int, stage: str
) -> DataProducts:
    in_place = segments[0].dtype == dtype and standard.level <= _SAFE_LEVELS[dtype]
    series = Series(segments, 0, _DIRECT_ROWS if in_place else _STAGED_ROWS)
    part_bytes = 8 * n_results * series.n_windows
    band, n_parts, n_threads = _sharing(series, 2 * pass_width(n_results), part_bytes)
    if not in_place:
        band = min(band, _STAGED_CHANNELS)
    return DataProducts(
        series, standard.mean, standard.gain, band, in_place, n_parts, n_threads, stage.encode()
    )


def multiply(segments: Segments, standard: Standard, weights: np.ndarray, stage: str) -> np.ndarray:
    kernel = _kernel(segments, standard, weights.dtype, len(weights), stage)
    return kernel.multiply(np.require(weights, requirements=["C", "A"]))


def adjoint(segments: Segments, standard: Standard, series: np.ndarray, stage: str) -> np.ndarray:
    kernel = _kernel(segments, standard, series.dtype, len(series), stage)
    return kernel.adjoint(np.require(series, requirements=["C", "A"]))


def round_trip(
    segments: Segments, standard: Standard, series: np.ndarray, stage: str
) -> np.ndarray:
    kernel = _kernel(segments, standard, series.dtype, len(series), stage)
    return kernel.round_trip(np.require(series, requirements=["C", "A"]))


def row_gram(segments: Segments, standard: Standard, dtype: np.dtype, stage: str) -> np.ndarray:
    kernel = _kernel(segments, standard, dtype, sum(map(len, segments)), stage)
    return kernel.row_gram(single=dtype == np.float32)


def last_rows(segments: Segments) -> np.ndarray:
    """Return the history that the next block's own lags need."""
    return np.concatenate([segment[-OWN_ORDER:] for segment in segments[-OWN_ORDER:]])[-OWN_ORDER:]


def own_lags(
    segments: Segments, standard: Standard, weights: np.ndarray, stage: str, *history: np.ndarray
) -> np.ndarray:
    series = Series([*history, *segments], 0, _DIRECT_ROWS)
    _, n_parts, n_threads = _sharing(series, flops_a_cell=2 * pass_width(1), part_bytes=0)
    return own_lag_products(
        series, standard.mean, standard.gain, weights, n_parts, n_threads, stage.encode()
    )


def standard_and_own_lags(
    precision: float, segments: Segments, weights: np.ndarray, stage: str
) -> np.ndarray:
    """Standardise whole columns in the same pass; the first two rows are their mean and scale."""
    standard = spread(segments, None, stage).standard(precision)
    return np.vstack([standard.mean, standard.scale, own_lags(segments, standard, weights, stage)])


def weighted_channels(
    cuts: list[slice], standard: Standard, weights: np.ndarray, *blocks: Segments
) -> np.ndarray:
    """Return some standardised channels of each block as weighted series, and last the weights."""
    series = np.empty((len(standard.mean) + 1, len(weights)))
    top = 0
    for cut, segments in zip(cuts, blocks, strict=True):
        height = cut.stop - cut.start
        pieces = [segment[:, cut].T for segment in segments]
        np.concatenate(pieces, axis=1, out=series[top : top + height])
        top += height
    series[:-1] -= standard.mean[:, None]
    series[:-1] *= standard.gain[:, None]
    series[-1] = 1
    series *= weights
    return series


def later_adjoint(
    skipped: int, segments: Segments, standard: Standard, series: np.ndarray, stage: str
) -> np.ndarray:
    """`adjoint`, without the block's first channels."""
    return adjoint([segment[:, skipped:] for segment in segments], standard, series, stage)
