"""Check the plain matrices that the free functions take."""

import numpy as np
from numpy.typing import ArrayLike


def read_matrix(name: str, value: ArrayLike, *, ndim: int = 2, gaps: bool = False) -> np.ndarray:
    """Return a finite float64 array; a vector is one column, and `gaps` lets NaN through."""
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
    axes, singular, _ = np.linalg.svd(matrix[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return axes[:, singular > singular.max(initial=0) * max(matrix.shape) * np.finfo(float).eps]
