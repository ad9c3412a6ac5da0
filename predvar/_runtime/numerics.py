"""Numerical floors, and arithmetic on the scales of channels.

Every layer works on standardised channels, and a scale of 0 marks a constant channel.
"""

import numpy as np

EPS = float(np.finfo(float).eps)
# A standardised variance below this is only the rounding of sums, or the solver's own floor.
LEAST_VARIANCE = 1e-10
# Added to a unit diagonal, this keeps a matrix positive definite at the cost of half the digits.
RIDGE = 1e-8
# A mean within this many standard deviations of zero cancels no digits that matter.
_SAFE_LEVEL = 100


def reciprocal(scale: np.ndarray) -> np.ndarray:
    """Return 1 / scale, with 0 for the constant channels."""
    return np.divide(1.0, scale, out=np.zeros(scale.shape), where=scale > 0.0)


def is_near_zero(mean: np.ndarray, scale: np.ndarray) -> bool:
    """Tell whether W (y - mean) may be computed as W y - W mean, which needs no copy of y."""
    is_safe = np.abs(mean) <= _SAFE_LEVEL * scale
    is_safe |= scale == 0.0
    return bool(is_safe.all())


def ceil_divide(numerator: int, denominator: int) -> int:
    """Return the quotient of two integers, rounded up."""
    return -(-numerator // denominator)
