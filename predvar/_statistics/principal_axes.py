"""The leading principal axes, by randomised subspace iteration (Halko, Martinsson and Tropp, 2011).

It starts from rows of the data, so that the order of the channels does not matter.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from predvar._core.dense import orthonormal, product, spectrum
from predvar._data.rows import Rows
from predvar._runtime.progress import report
from predvar._statistics.block_products import Standard
from predvar._statistics.projections import covariances, scores_of
from predvar._statistics.shape import Sketching


class PrincipalAxes(NamedTuple):
    axes: np.ndarray  # (m, p), orthonormal in the standardised channels
    variances: np.ndarray  # (m,), descending
    scores: Rows  # lazy if the rows are


@cache
def _offsets(count: int) -> np.ndarray:
    return np.random.default_rng(0).random(count)


def sample_rows(n_rows: int, count: int) -> np.ndarray:
    """Return a row from each of `count` equal stretches, at a fixed random place within it."""
    edges = n_rows * np.arange(count + 1) // count
    return edges[:-1] + (np.diff(edges) * _offsets(count)).astype(int)


def iterate_axes(
    axes: np.ndarray, times_covariance: Callable[[np.ndarray], np.ndarray], n_steps: int
) -> np.ndarray:
    """Return an orthonormal basis of axes @ covariance ** n_steps."""
    for step in range(n_steps):
        report("principal axes", step, n_steps)
        axes = times_covariance(orthonormal(np.ascontiguousarray(axes), roughly=True))
    return orthonormal(np.ascontiguousarray(axes))


def count_above_rounding(
    variances: np.ndarray, standard: Standard, precision: float, n_rows: int
) -> int:
    """Count the variances that rounding, of the data or of our sums, cannot explain; 1 at least."""
    level = (standard.mean * standard.gain) ** 2
    rounding = precision**2 * max(1 + level.max(), np.sum(1 + level) / n_rows)
    return max(1, int(np.count_nonzero(variances > max(rounding, 1e-13 * variances[0]))))


def principal_axes(
    rows: Rows, standard: Standard, how: Sketching, correlation: np.ndarray | None = None
) -> PrincipalAxes:
    """Nothing here has a number for each row, unless the rows are in memory."""
    mean = standard.mean
    scale = standard.scale
    width = min(how.n_axes, rows.n_rows, rows.n_channels)

    def times_covariance(axes: np.ndarray) -> np.ndarray:
        if correlation is not None:
            return product(axes, correlation)
        return covariances(rows, 0, mean, scale, axes, np.eye(width))[1]

    axes = np.eye(width)
    if width < rows.n_channels:
        start = (rows.take(sample_rows(rows.n_rows, width)) - mean) * standard.gain
        axes = iterate_axes(start, times_covariance, how.power_steps)
    within, scores = scores_of(rows, mean, scale, axes)
    variances, rotation = spectrum(within)
    rank = count_above_rounding(variances, standard, rows.precision, rows.n_rows)
    rotation = rotation[: min(rank, how.n_kept or rank)]
    scores = scores.projected(np.zeros(width), rotation)
    return PrincipalAxes(product(rotation, axes), variances[: len(rotation)], scores)
