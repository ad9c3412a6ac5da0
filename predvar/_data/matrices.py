"""Check the plain matrices that the free functions take."""

import numpy as np
from numpy.typing import ArrayLike


def read_matrix(name: str, value: ArrayLike, *, ndim: int = 2, gaps: bool = False) -> np.ndarray:
    """Return a finite float64 array. A vector becomes one column, and `gaps` allows NaN."""
    if np.iscomplexobj(value):
        raise ValueError(f"{name} is complex, but must be real.")
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    if array.ndim == 1 and ndim == 2:
        array = array[:, None]
    if array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimensions, but has shape {array.shape}.")
    bad = np.isinf(array) if gaps else ~np.isfinite(array)
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        raise ValueError(f"{name}{where} is {array[tuple(where)]}, but must be finite.")
    return array


def column_space(matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the columns, whatever their lengths."""
    sizes = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix[:, sizes > 0] / sizes[sizes > 0]
    axes, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
    # This is the tolerance of numpy.linalg.matrix_rank.
    tolerance = singular_values.max(initial=0) * max(matrix.shape) * np.finfo(float).eps
    return axes[:, singular_values > tolerance]
