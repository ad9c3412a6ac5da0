"""The channels' correlation matrix, for the data route on rows in memory.

Float32 data is multiplied in float32, which is faster. That leaves too few digits only along the
directions of least variance, so one more pass corrects those. Float64 data is never multiplied so:
the model keeps this matrix, which would then be less exact than the data.
"""

from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from predvar._core.whitening import Channels, Whitening
from predvar._data.rows import Rows
from predvar._statistics.moments import measure
from predvar._statistics.projections import covariances

# With fewer channels than this, the correction costs more than float32 saves.
_FEWEST_CHANNELS = 128
# A direction is weak below this variance: float32 products are good to only about 1e-8.
_WEAK_VARIANCE = 1e-5
# This times sqrt(p), added to the diagonal, keeps the inexact matrix definite in float32.
_DIAGONAL_SHIFT = 3e-7
# Even the corrected matrix cannot tell a variance below this from 0.
_NEARLY_NULL = 1e-11
# Weak directions are sought among this many, and one more for every `_CHANNELS_PER_PROBE`
# channels. If all of those are weak, float64 is used.
_FEWEST_PROBES = 12
_CHANNELS_PER_PROBE = 128
_INVERSE_ITERATIONS = 3


def channels_of(
    rows: Rows, order: int, scale: np.ndarray | None, *, refined: bool
) -> tuple[Channels, Whitening | None]:
    """Return the channels' statistics, and their unshrunk whitening if it was found on the way.

    Float32 is tried only if `refined` is set.
    """
    segments = rows.segments(order)
    gram = partial(measure, segments, order, rows.precision, lagged=False)
    is_float32 = all(segment.dtype == np.float32 for segment in segments)
    if refined and is_float32 and rows.n_channels >= _FEWEST_CHANNELS and scale is None:
        channels = Channels(rows.naming_bad_cells(partial(gram, single=True)))
        if _refine(channels, rows, order):
            whitening = Whitening(channels)
            if _is_clearly_full_rank(whitening, channels):
                return channels, whitening
    return Channels(rows.naming_bad_cells(gram), scale), None


def _is_clearly_full_rank(whitening: Whitening, channels: Channels) -> bool:
    if whitening.rank != np.count_nonzero(channels.scale):
        return False
    trace_of_inverse = np.vdot(whitening.basis, whitening.basis)
    return bool(trace_of_inverse < 1 / _NEARLY_NULL)


def _weakest_axes(channels: Channels) -> np.ndarray | None:
    """Return orthonormal columns (p, m) that span about the directions of least variance.

    They are found by inverse subspace iteration. None means that the matrix is not definite.
    """
    p = len(channels.scale)
    shifted = channels.correlation.astype(np.float32)
    shifted.flat[:: p + 1] += np.where(channels.scale > 0, _DIAGONAL_SHIFT * np.sqrt(p), 1)
    factor, info = lapack.spotrf(shifted.T, lower=True, clean=False, overwrite_a=True)
    if info != 0:
        return None
    n_probes = _FEWEST_PROBES + p // _CHANNELS_PER_PROBE
    axes = np.random.default_rng(0).standard_normal((p, n_probes))
    axes[channels.scale == 0] = 0
    for _ in range(_INVERSE_ITERATIONS):
        solved, _ = lapack.spotrs(factor, axes, lower=True)
        axes, _ = np.linalg.qr(solved.astype(float))
    return axes


def _refine(channels: Channels, rows: Rows, order: int) -> bool:
    """Make the correlation exact along its weak directions, in place; return whether it worked."""
    axes = _weakest_axes(channels)
    if axes is None:
        return False
    correlation = channels.correlation
    image = axes.T @ correlation
    variances, rotation = np.linalg.eigh(image @ axes)
    is_weak = variances < _WEAK_VARIANCE
    if not is_weak.any():
        return True
    if is_weak.all():
        return False  # There may be more weak directions than were sought.

    rotation = rotation[:, is_weak].T
    weak = rotation @ axes.T
    newest_row = np.eye(len(weak), (order + 1) * len(weak))
    exact = covariances(rows, order, channels.mean, channels.scale, weights=weak, mix=newest_row)
    error = exact.cross - rotation @ image
    # Add weak' error + error' weak. Both terms hold the part within the weak span, so halve it.
    error -= error @ weak.T @ weak / 2
    left = np.vstack([weak, error]).T
    right = np.vstack([error, weak])
    # The transpose is in Fortran order, which lets BLAS update the matrix in place.
    blas.dgemm(1, left, right, beta=1, c=correlation.T, overwrite_c=True)
    return True
