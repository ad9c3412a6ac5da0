"""The leading principal axes, by randomised subspace iteration (Halko, Martinsson and Tropp, 2011).

The iteration starts from sampled rows of the data, and not from random weights, so that the order
of the channels does not matter. `max_rank` uses `principal_axes`, and the sketch uses its parts.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from predvar._core.dense import orthonormal, product, spectrum
from predvar._data.rows import Rows
from predvar._runtime.progress import report
from predvar._statistics.block_products import Standardisation
from predvar._statistics.projections import covariances, scores_of
from predvar._statistics.shape import Sketching

# A variance below this share of the largest is the rounding error of our own sums.
_LEAST_RELATIVE_VARIANCE = 1e-13


class PrincipalAxes(NamedTuple):
    """The leading axes, and the data along them."""

    axes: np.ndarray  # (m, p), orthonormal in the standardised channels
    variances: np.ndarray  # (m,), descending
    scores: Rows  # lazy if the rows are


@cache
def _fixed_uniforms(count: int) -> np.ndarray:
    return np.random.default_rng(0).random(count)


def sample_rows(n_rows: int, count: int) -> np.ndarray:
    """Return an index from each of `count` equal stretches of rows, at a fixed random place."""
    edges = n_rows * np.arange(count + 1) // count
    return edges[:-1] + (np.diff(edges) * _fixed_uniforms(count)).astype(int)


def iterate_axes(
    axes: np.ndarray, times_covariance: Callable[[np.ndarray], np.ndarray], n_steps: int
) -> np.ndarray:
    """Return orthonormal rows that span axes @ covariance ** n_steps, for axes (m, p)."""
    for step in range(n_steps):
        report("principal axes", step, n_steps)
        axes = times_covariance(orthonormal(np.ascontiguousarray(axes), roughly=True))
    return orthonormal(np.ascontiguousarray(axes))


def count_above_rounding(
    variances: np.ndarray, standard: Standardisation, precision: float, n_rows: int
) -> int:
    """Count the variances that rounding, of the data or of our sums, cannot explain; 1 at least."""
    # A cell's rounding error is relative to its size, and so it grows with the channel's mean.
    mean_squares = 1 + (standard.mean * standard.gain) ** 2
    data_rounding = precision**2 * max(mean_squares.max(), mean_squares.sum() / n_rows)
    floor = max(data_rounding, _LEAST_RELATIVE_VARIANCE * variances[0])
    return max(1, int(np.count_nonzero(variances > floor)))


def principal_axes(
    rows: Rows, standard: Standardisation, how: Sketching, correlation: np.ndarray | None = None
) -> PrincipalAxes:
    """Return the leading axes of the standardised rows.

    With their `correlation` (p, p), the iteration needs no pass over them. Nothing with a number
    for each row is formed, unless the rows are in memory.
    """
    mean = standard.mean
    scale = standard.scale
    width = min(how.n_axes, rows.n_rows, rows.n_channels)

    def times_covariance(axes: np.ndarray) -> np.ndarray:
        if correlation is not None:
            return product(axes, correlation)
        return covariances(rows, 0, mean, scale, weights=axes, mix=np.eye(width)).cross

    axes = np.eye(width)
    if width < rows.n_channels:
        start = (rows.take(sample_rows(rows.n_rows, width)) - mean) * standard.gain
        axes = iterate_axes(start, times_covariance, how.power_steps)
    # The Rayleigh-Ritz step: rotate within the axes' span, so that the scores are uncorrelated.
    covariance, scores = scores_of(rows, mean, scale, weights=axes)
    variances, rotation = spectrum(covariance)
    rank = count_above_rounding(variances, standard, rows.precision, rows.n_rows)
    n_kept = min(rank, how.n_kept) if how.n_kept else rank
    rotation = rotation[:n_kept]
    scores = scores.projected(np.zeros(width), rotation)
    return PrincipalAxes(product(rotation, axes), variances[:n_kept], scores)
