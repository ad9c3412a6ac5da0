"""Standardised channels, in every layer: a scale of 0 marks a constant one."""

import numpy as np

EPS = float(np.finfo(float).eps)
LEAST_VARIANCE = 1e-10  # of a unit one; less is the rounding of sums, or the solver's floor
RIDGE = 1e-8  # on a unit diagonal, keeps it definite at a cost of half the digits
_SAFE_LEVEL = 100  # a mean within this many standard deviations costs no digits that matter


def reciprocal(scale: np.ndarray) -> np.ndarray:
    """Return 1 / scale, with 0 for the constant channels."""
    return np.divide(1.0, scale, out=np.zeros(scale.shape), where=scale > 0)


def is_near_zero(mean: np.ndarray, scale: np.ndarray) -> bool:
    """Whether the mean can be taken off a product of the data, rather than off the data."""
    return bool(np.all((np.abs(mean) <= _SAFE_LEVEL * scale) | (scale == 0)))
