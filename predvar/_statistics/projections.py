"""Covariances of a few projections of the rows, by the core's passes over whole rows.

They need no p x p matrix and, for rows that are not in memory, no number for each row. Throughout,
z = (y - mean) / scale, and the projections are v = weights @ z for weights (k, p).
"""

from typing import NamedTuple

import numpy as np

from predvar._core.projection_products import Passes
from predvar._core.series import Series
from predvar._data.chunks import Chunk
from predvar._data.rows import Rows
from predvar._runtime.numerics import is_near_zero, reciprocal
from predvar._runtime.threads import pass_width, share_out

ALL_CONSTANT = "Every channel is constant, so there is nothing to model. Check the data."

# Each thread of a pass has a buffer of this many rows.
_SCRATCH_ROWS = 25


class Covariances(NamedTuple):
    """The covariances of the stacked projections x_k = [v_k, ..., v_(k-order)]."""

    gamma: np.ndarray  # ((order + 1) k, (order + 1) k), cov(x_k)
    cross: np.ndarray  # (m, p), cov(mix @ x_k, z_k)


def make_passes(chunk: Chunk, mean: np.ndarray, scale: np.ndarray, n_weights: int) -> Passes:
    """Return the core's passes over a chunk, shared among as many threads as they are worth."""
    series = Series(chunk.segments, chunk.order)
    in_place = is_near_zero(mean, scale)
    p = series.n_channels
    n_cells = series.n_windows * p
    n_parts, n_threads = share_out(
        2 * n_cells * pass_width(n_weights),
        part_bytes=8 * p * n_weights,
        thread_bytes=8 * p * _SCRATCH_ROWS,
        n_cells=n_cells,
    )
    return Passes(series, mean, in_place, n_parts, n_threads)


def scores_of(
    rows: Rows, mean: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """Return the covariance (k, k) of the projections, and their rows, lazy if the data is."""
    k = len(weights)
    raw_weights = np.multiply(weights, reciprocal(scale), order="C")
    if rows.in_memory:
        passes = make_passes(Chunk(rows.segments(0), order=0), mean, scale, n_weights=k)
        covariance, scores = passes.scores(raw_weights)
        return covariance, rows.renumbered(scores)
    # The cross-covariance is not needed, so ask for the least of it: one row.
    covariance = covariances(rows, 0, mean, scale, weights=weights, mix=np.eye(1, k)).gamma
    return covariance, rows.projected(mean, raw_weights)


def covariances(
    rows: Rows,
    order: int,
    mean: np.ndarray,
    scale: np.ndarray,
    weights: np.ndarray,
    mix: np.ndarray,
) -> Covariances:
    """Return the projections' lagged covariances, from one pass. `mix` is (m, (order + 1) k)."""
    inverse_scale = reciprocal(scale)
    raw_weights = np.multiply(weights, inverse_scale, order="C")
    flat = rows.total(order, _flat_sums, mean, scale, raw_weights, np.ascontiguousarray(mix))
    flat /= rows.n_windows(order)
    size = mix.shape[1]
    gamma = flat[: size**2].reshape(size, size)
    cross = flat[size**2 :].reshape(len(mix), -1)
    cross *= inverse_scale
    return Covariances(gamma, cross)


def _flat_sums(
    chunk: Chunk, mean: np.ndarray, scale: np.ndarray, weights: np.ndarray, mix: np.ndarray
) -> np.ndarray:
    """Return a chunk's sums for both covariances in one vector, so that chunks can be added."""
    passes = make_passes(chunk, mean, scale, n_weights=len(weights))
    gamma, cross = passes.covariances(weights, mix)
    flat = np.concatenate([gamma.ravel(), cross.ravel()])
    flat *= sum(len(segment) - chunk.order for segment in chunk.segments)
    return flat
