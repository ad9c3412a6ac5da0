"""Directions in which the training rows did not vary: constant channels, copies and sums.

The model has no variance there, so it cannot whiten a departure. The monitor supplies a small unit
instead, so that such a channel alarms as soon as it stops being constant, a copy or a sum.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from predvar._data.arrays import row_blocks
from predvar._model.model import Model, once_a_model
from predvar._monitor.segments import join_segments

# A constant channel's unit is this share of its value, which float32 rounding stays well inside.
CONSTANT_UNIT = 1e-6
# Its distance counts for at most this many units: far above any limit, and safe to square and add.
_MAX_CONSTANT_DISTANCE = 1e4
# The tolerance of the exact relations is this many times their largest departure in training.
_TOLERANCE_MARGIN = 10
# It is at least this many standard deviations, so that a float32 copy of the rows does not alarm.
_MIN_TOLERANCE = 1e-3


@once_a_model
def exact_relations(model: Model) -> np.ndarray:
    """Return (p, k) orthonormal combinations of standardised channels that were 0 in training."""
    varies = model.scale > 0
    n_relations = np.count_nonzero(varies) - model.covariance.rank
    if n_relations <= 0:
        return np.empty((model.n_channels, 0))
    # The null space also holds the constant channels, which are taken out of it.
    null_axes = model.covariance.null_axes * varies[:, None]
    basis, _, _ = linalg.svd(null_axes, full_matrices=False)
    return basis[:, :n_relations] * varies[:, None]


def measure_relation_tolerance(model: Model, segments: list) -> float:
    """Return the standard deviation to allow the exact relations, given the training rows."""
    relations = exact_relations(model) * model.inverse_scale[:, None]
    if not relations.size:
        return _MIN_TOLERANCE
    largest_square = 0.0
    for batch in join_segments(segments):
        for rows in row_blocks(batch.values.shape):
            departures = (batch.values[rows] - model.mean) @ relations
            squares = np.einsum("ij,ij->i", departures, departures)
            largest_square = np.fmax.reduce(squares, initial=largest_square)
    return max(_TOLERANCE_MARGIN * float(largest_square) ** 0.5, _MIN_TOLERANCE)


class ConstantChannels(NamedTuple):
    """The c channels that were constant in training. Each field has shape (c,)."""

    columns: np.ndarray
    value: np.ndarray
    resolution: np.ndarray  # a move of up to this size is put down to rounding
    unit: np.ndarray

    def static_terms(self, values: np.ndarray) -> np.ndarray:
        """Return (n, c) what these channels add to the static index of (n, p) rows; 0 at a gap."""
        with np.errstate(over="ignore"):
            distances = (np.abs(values[:, self.columns] - self.value) - self.resolution) / self.unit
        return np.minimum(np.fmax(distances, 0), _MAX_CONSTANT_DISTANCE) ** 2


def find_constant_channels(model: Model, resolution: np.ndarray) -> ConstantChannels | None:
    """Return the constant channels, if there are any. One that was never observed is ignored."""
    columns = np.setdiff1d(np.flatnonzero(model.scale == 0), model.unobserved)
    if not len(columns):
        return None
    value = model.mean[columns]
    unit = np.maximum(CONSTANT_UNIT * np.abs(value), np.finfo(float).tiny)
    return ConstantChannels(columns, value, resolution=resolution[columns], unit=unit)
