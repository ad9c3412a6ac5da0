"""The data route's one Gram matrix; for float32 data, multiplied in float32 and then refined.

float64 data never is: the model keeps this covariance, which would then be inexact.
"""

from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from predvar._core.whitening import Channels, Whitening
from predvar._data.rows import Rows
from predvar._statistics.moments import measure
from predvar._statistics.projections import covariances

_FEWEST_CHANNELS = 128  # below this, refining costs more than float32 saves
_WEAK = 1e-5  # a variance along which float32 products, good to 1e-8 or so, have too few digits
_SHIFT = 3e-7  # times the root of p, keeps the inexact matrix definite in float32
_NEARLY_NULL = 1e-11  # a variance that even the refined matrix cannot tell from 0


def channels_of(
    rows: Rows, order: int, scale: np.ndarray | None, refined: bool
) -> tuple[Channels, Whitening | None]:
    """Return the channels of rows in memory, and their plain whitening if it had to be found."""
    gram = partial(
        rows.naming_bad_cells, measure, rows.segments(order), order, rows.precision, False
    )
    is_single = all(segment.dtype == np.float32 for segment in rows.segments(order))
    if refined and is_single and rows.n_channels >= _FEWEST_CHANNELS and scale is None:
        channels = Channels(gram(True))
        if _refine(channels, rows, order):
            whitening = Whitening(channels)
            full_rank = whitening.rank == np.count_nonzero(channels.scale)
            if full_rank and np.vdot(whitening.basis, whitening.basis) < 1 / _NEARLY_NULL:
                return channels, whitening
    return Channels(gram(False), scale), None


def _refine(channels: Channels, rows: Rows, order: int) -> bool:
    """Make the correlation exact along its weakest directions; False if they are too many."""
    correlation = channels.correlation
    p = rows.n_channels
    shifted = correlation.astype(np.float32)
    shifted.flat[:: p + 1] += np.where(channels.scale > 0, _SHIFT * np.sqrt(p), 1)
    factor, info = lapack.spotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
    if info != 0:
        return False
    axes = np.random.default_rng(0).standard_normal((p, 12 + p // 128))
    axes[channels.scale == 0] = 0
    for _ in range(3):
        axes = np.linalg.qr(lapack.spotrs(factor, axes, lower=True)[0].astype(float))[0]
    image = axes.T @ correlation
    variances, rotation = np.linalg.eigh(image @ axes)
    rotation = rotation[:, variances < _WEAK].T
    if len(rotation) in (0, len(variances)):
        return len(rotation) == 0

    weak = rotation @ axes.T
    now = np.eye(len(rotation), (order + 1) * len(rotation))
    error = covariances(rows, order, channels.mean, channels.scale, weak, now)[1] - rotation @ image
    error -= error @ weak.T @ weak / 2
    left = np.vstack([weak, error]).T
    right = np.vstack([error, weak])
    blas.dgemm(1, left, right, 1, correlation.T, overwrite_c=True)  # in place: .T is in F order
    return True
