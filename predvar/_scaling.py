"""A scale of 0 marks a constant channel, in every layer."""

import numpy as np


def reciprocal(scale: np.ndarray) -> np.ndarray:
    """Return 1 / scale, with 0 for the constant channels."""
    return np.divide(1.0, scale, out=np.zeros(scale.shape), where=scale > 0)
