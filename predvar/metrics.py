"""The paper's two measures of agreement, between subspaces and between series."""

import numpy as np
from numpy.typing import ArrayLike

from predvar._data.matrices import column_space, read_matrix

__all__ = ["average_correlation", "d_distance"]


def d_distance(first: ArrayLike, second: ArrayLike) -> float:
    """Return the D-distance between two column spaces: 0 if they are equal, 1 if orthogonal.

    It is sqrt(1 - trace(H1 H2) / l), for the orthogonal projectors H and the larger of the two
    dimensions l. It depends on the channels' units: divide loadings by `scale_[:, None]` to
    compare them on standardised channels.

    Parameters
    ----------
    first, second : array of shape (n_channels, any number of columns)
        Each spans a subspace by its columns.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> from predvar.metrics import d_distance
    >>> round(d_distance([[1], [0]], [[1], [1]]), 4)
    0.7071
    """
    first = read_matrix("first", first)
    second = read_matrix("second", second)
    if len(first) != len(second):
        raise ValueError(
            f"Both matrices need a row for each channel, but have shapes {first.shape} and "
            f"{second.shape}. Transpose one whose rows are its vectors."
        )
    small, large = sorted(map(column_space, (first, second)), key=lambda basis: basis.shape[1])
    # The residual keeps small distances, which 1 - trace would round away.
    residual = large - small @ (small.T @ large)
    return min(float(np.linalg.norm(residual) / np.sqrt(max(large.shape[1], 1))), 1.0)


def average_correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Return the mean, over channels, of the absolute correlation between two series.

    Rows with a NaN in either are left out, such as the first rows of a prediction. A channel
    that is constant in both is left out too; one that is constant in only one counts as 0.

    Parameters
    ----------
    first, second : array of shape (n, n_channels)
        Rows and columns are paired by position.

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> from predvar.metrics import average_correlation
    >>> round(average_correlation([[1, 1], [2, 0], [3, 1]], [[6, 1], [4, 2], [2, 3]]), 4)
    0.5
    """
    first = read_matrix("first", first, gaps=True)
    second = read_matrix("second", second, gaps=True)
    if first.shape != second.shape:
        raise ValueError(f"The series differ in shape: {first.shape} and {second.shape}.")
    known = ~(np.isnan(first).any(axis=1) | np.isnan(second).any(axis=1))
    if known.sum() < 2:
        raise ValueError(f"A correlation needs 2 rows without NaN, but there are {known.sum()}.")
    first = _unit_columns(first[known])
    second = _unit_columns(second[known])
    varies = first.any(axis=0) | second.any(axis=0)
    if not varies.any():
        raise ValueError("Every channel is constant in both series, so there is no correlation.")
    return min(float(np.abs(np.sum(first * second, axis=0))[varies].mean()), 1.0)


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    """Centre the columns and give them length 1; a constant one becomes exactly 0."""
    rows = rows - rows[0]
    rows /= np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    rows -= rows.mean(axis=0)
    return rows / np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny)
