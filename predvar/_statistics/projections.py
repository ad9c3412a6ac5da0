"""Sums over whole rows against a few weights, which keep neither a p x p matrix nor a series."""

import numpy as np

from predvar._core.projection_products import Passes
from predvar._core.series import Series
from predvar._data.chunks import Chunk
from predvar._data.rows import Rows
from predvar._runtime.numerics import is_near_zero, reciprocal
from predvar._runtime.threads import pass_width, share_out

ALL_CONSTANT = "Every channel is constant, so there is nothing to model. Check the data."


def make_passes(chunk: Chunk, mean: np.ndarray, scale: np.ndarray, n_weights: int) -> Passes:
    series = Series(chunk.segments, chunk.order)
    in_place = is_near_zero(mean, scale)
    p = series.n_channels
    cells = series.n_windows * series.n_channels
    staged = 8 * p * 25  # the scratch rows of a thread
    sharing = share_out(2 * cells * pass_width(n_weights), 8 * p * n_weights, staged, cells)
    return Passes(series, mean, in_place, *sharing)


def scores_of(
    rows: Rows, mean: np.ndarray, scale: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """Return the covariance of v = weights @ (y - mean) / scale, and its rows."""
    raw_weights = np.multiply(weights, reciprocal(scale), order="C")
    if rows.in_memory:
        passes = make_passes(Chunk(rows.segments(0), 0), mean, scale, len(weights))
        within, scores = passes.scores(raw_weights)
        return within, rows.renumbered(scores)
    within = covariances(rows, 0, mean, scale, weights, np.eye(1, len(weights)))[0]
    return within, rows.projected(mean, raw_weights)


def covariances(
    rows: Rows,
    order: int,
    mean: np.ndarray,
    scale: np.ndarray,
    weights: np.ndarray,
    mix: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return gamma = cov([v_k, ..., v_(k-s)]) and cov(mix @ [v_k, ..., v_(k-s)], z_k).

    z = (y - mean) / scale, and v = weights @ z.
    """
    inverse_scale = reciprocal(scale)
    size = mix.shape[1]
    raw_weights = np.multiply(weights, inverse_scale, order="C")
    both = rows.total(order, _sum_covariances, mean, scale, raw_weights, np.ascontiguousarray(mix))
    both /= rows.n_windows(order)
    cross = both[size * size :].reshape(len(mix), -1)
    cross *= inverse_scale
    return both[: size * size].reshape(size, size), cross


def _sum_covariances(
    chunk: Chunk, mean: np.ndarray, scale: np.ndarray, weights: np.ndarray, mix: np.ndarray
) -> np.ndarray:
    gamma, cross = make_passes(chunk, mean, scale, len(weights)).covariances(weights, mix)
    both = np.concatenate([gamma.ravel(), cross.ravel()])
    both *= sum(len(segment) - chunk.order for segment in chunk.segments)
    return both
