"""What is computed on one block of the data, in whichever process holds that block.

A block arrives as `segments`: a list of arrays with the same channels, which together are its Z.
`products.py` makes the tasks and adds up their results. `stage` is the label of the progress bar.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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

# A tile that must be copied has this many rows and channels, so that it stays in the L2 cache.
_STAGED_ROWS = 128
_STAGED_CHANNELS = 512
# A tile that is read in place has this many rows, so that its scores stay in that cache.
_DIRECT_ROWS = 2048
# Reading in place subtracts the mean after the product. That cancels too many digits if a mean
# lies more than this many standard deviations from 0.
_SAFE_LEVELS = {np.dtype(np.float32): 4.0, np.dtype(np.float64): 100.0}
# Beyond this scale, or below its reciprocal, weights in the data's units could overflow float32.
_SAFE_SCALE = 1e15


@dataclass(frozen=True, eq=False)
class Standardisation:
    """The standardisation Z = (Y - mean) / scale. A constant channel has scale 0, and Z = 0."""

    mean: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)

    def of(self, columns: slice) -> "Standardisation":
        """Return the standardisation of some of the channels."""
        is_all = columns.stop - columns.start == len(self.mean)
        return self if is_all else Standardisation(self.mean[columns], self.scale[columns])

    @cached_property
    def gain(self) -> np.ndarray:
        """1 / scale, with 0 for a constant channel."""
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
        distance = other.mean - self.mean
        within = np.hypot(self.deviation * np.sqrt(1 - share), other.deviation * np.sqrt(share))
        between = distance * np.sqrt(share * (1 - share))
        return Spread(weight, self.mean + share * distance, np.hypot(within, between))

    def standard(self, precision: float) -> Standardisation:
        """Return the standardisation. A channel that varies only by rounding is constant."""
        varies = self.deviation > precision * np.abs(self.mean)
        return Standardisation(self.mean, np.where(varies, self.deviation, 0))


class _Sharing(NamedTuple):
    """How the work on one block is divided."""

    band: int  # the channels that a thread takes at a time
    n_parts: int
    n_threads: int


def _sharing(series: Series, n_results: int, part_bytes: int = 0) -> _Sharing:
    n_cells = series.n_windows * series.n_channels
    flops = 2 * n_cells * pass_width(n_results)
    n_parts, n_threads = share_out(flops, part_bytes, n_cells=n_cells)
    return _Sharing(band_width(series.n_channels, n_parts), n_parts, n_threads)


def spread(segments: Segments, weights: np.ndarray | None, stage: str) -> Spread:
    """Return the block's mean and standard deviation. `weights` has a number for each row."""
    series = Series(segments, 0, _DIRECT_ROWS)
    weight = series.n_windows if weights is None else float(weights.sum())
    if weight == 0:
        return Spread(0.0, np.zeros(series.n_channels), np.zeros(series.n_channels))
    band, n_parts, n_threads = _sharing(series, n_results=1)
    mean, deviation = mean_and_spread(series, weights, band, n_parts, n_threads, stage.encode())
    if not (np.isfinite(mean).all() and np.isfinite(deviation).all()):
        raise BadCellError(OVERFLOW)
    return Spread(weight, mean, deviation)


def _kernel(
    segments: Segments, standard: Standardisation, *, dtype: np.dtype, n_results: int, stage: str
) -> DataProducts:
    """Return the compiled products, which read the block in place where that is accurate."""
    in_place = segments[0].dtype == dtype and standard.level <= _SAFE_LEVELS[dtype]
    tile_rows = _DIRECT_ROWS if in_place else _STAGED_ROWS
    series = Series(segments, 0, tile_rows)
    part_bytes = 8 * n_results * series.n_windows
    band, n_parts, n_threads = _sharing(series, n_results, part_bytes)
    if not in_place:
        band = min(band, _STAGED_CHANNELS)
    return DataProducts(
        series, standard.mean, standard.gain, band, in_place, n_parts, n_threads, stage.encode()
    )


def multiply(
    segments: Segments, standard: Standardisation, weights: np.ndarray, stage: str
) -> np.ndarray:
    """Return weights @ Z.T, as (k, rows)."""
    kernel = _kernel(segments, standard, dtype=weights.dtype, n_results=len(weights), stage=stage)
    return kernel.multiply(np.require(weights, requirements=["C", "A"]))


def adjoint(
    segments: Segments, standard: Standardisation, series: np.ndarray, stage: str
) -> np.ndarray:
    """Return series @ Z, as (k, channels)."""
    kernel = _kernel(segments, standard, dtype=series.dtype, n_results=len(series), stage=stage)
    return kernel.adjoint(np.require(series, requirements=["C", "A"]))


def round_trip(
    segments: Segments, standard: Standardisation, series: np.ndarray, stage: str
) -> np.ndarray:
    """Return series @ Z @ Z.T, as (k, rows)."""
    kernel = _kernel(segments, standard, dtype=series.dtype, n_results=len(series), stage=stage)
    return kernel.round_trip(np.require(series, requirements=["C", "A"]))


def row_gram(
    segments: Segments, standard: Standardisation, dtype: np.dtype, stage: str
) -> np.ndarray:
    """Return Z @ Z.T, multiplied in this type."""
    n_rows = sum(len(segment) for segment in segments)
    kernel = _kernel(segments, standard, dtype=dtype, n_results=n_rows, stage=stage)
    return kernel.row_gram(single=dtype == np.float32)


def last_rows(segments: Segments) -> np.ndarray:
    """Return the last OWN_ORDER rows, to which the next block's first lags reach back."""
    tails = [segment[-OWN_ORDER:] for segment in segments[-OWN_ORDER:]]
    return np.concatenate(tails)[-OWN_ORDER:]


def own_lags(
    segments: Segments,
    standard: Standardisation,
    weights: np.ndarray,
    stage: str,
    *history: np.ndarray,
) -> np.ndarray:
    """Return each channel's weighted products with its own lags, as (lags * lags, channels).

    `history` holds the rows just before the block.
    """
    series = Series([*history, *segments], 0, _DIRECT_ROWS)
    _, n_parts, n_threads = _sharing(series, n_results=1)
    return own_lag_products(
        series, standard.mean, standard.gain, weights, n_parts, n_threads, stage.encode()
    )


def standard_and_own_lags(
    precision: float, segments: Segments, weights: np.ndarray, stage: str
) -> np.ndarray:
    """Return the mean, the scale and `own_lags` of whole columns, stacked in that order."""
    standard = spread(segments, None, stage).standard(precision)
    return np.vstack([standard.mean, standard.scale, own_lags(segments, standard, weights, stage)])


def weighted_channels(
    cuts: list[slice], standard: Standardisation, weights: np.ndarray, *blocks: Segments
) -> np.ndarray:
    """Return the channels `cuts[i]` of each `blocks[i]`, standardised and weighted, as series.

    The blocks hold the same rows. The result is (channels + 1, rows), and ends with the weights.
    """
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
    skipped: int, segments: Segments, standard: Standardisation, series: np.ndarray, stage: str
) -> np.ndarray:
    """Return `adjoint`, without the block's first channels."""
    return adjoint([segment[:, skipped:] for segment in segments], standard, series, stage)
