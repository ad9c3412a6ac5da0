"""The algebra of reduced-rank VARs, y_k = sum_j P B_j R' y_(k-j) + e_k, on plain arrays.

The loadings P and weights R have shape (n_channels, l), and the coefficients B (order, l, l).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from predvar._data.matrices import column_space, read_matrix
from predvar._runtime.numerics import EPS

__all__ = ["Canonical", "canonical", "oblique_projector", "optimal_weights", "var_coefs"]

_LARGEST_CONDITION = 1e13  # Beyond it, an inverse in float64 has under three digits.
_ROUNDING = 1e-6  # A covariance in float32 may miss symmetry or definiteness by this much.


class Canonical(NamedTuple):
    """A reduced-rank VAR with R'P = I, so that v = R'y follows the VAR with these `coefs`."""

    loadings: np.ndarray
    coefs: np.ndarray
    weights: np.ndarray


def var_coefs(loadings: ArrayLike, coefs: ArrayLike, weights: ArrayLike) -> np.ndarray:
    """Return the VAR coefficients P B_j R', of shape (order, n_channels, n_channels).

    Parameters
    ----------
    loadings : array of shape (n_channels, l)
        P.
    coefs : array of shape (order, l, l)
        B_1 to B_s.
    weights : array of shape (n_channels, l)
        R.

    Returns
    -------
    ndarray of shape (order, n_channels, n_channels)

    Examples
    --------
    >>> from predvar import rrvar
    >>> rrvar.var_coefs([[1], [2]], [[[0.5]]], [[1], [0]]).tolist()
    [[[0.5, 0.0], [1.0, 0.0]]]
    """
    P, R = _read_pair(loadings, weights)
    return P @ _read_coefs(coefs, P.shape[1]) @ R.T


def canonical(loadings: ArrayLike, coefs: ArrayLike, weights: ArrayLike) -> Canonical:
    """Return the same VAR with R'P = I, which is the PredVAR form (the paper's Theorem 1).

    R'P must be invertible.

    Parameters
    ----------
    loadings : array of shape (n_channels, l)
        P.
    coefs : array of shape (order, l, l)
        B_1 to B_s.
    weights : array of shape (n_channels, l)
        R.

    Returns
    -------
    Canonical
        The tuple (`loadings`, `coefs`, `weights`): P, B_j R'P and R (P'R)^-1.

    Examples
    --------
    >>> from predvar import rrvar
    >>> P, B, R = rrvar.canonical([[1], [2]], [[[0.1]]], [[2], [1]])
    >>> B.tolist(), R.tolist()
    ([[[0.4]]], [[0.5], [0.25]])
    """
    P, R = _read_pair(loadings, weights)
    return Canonical(P.copy(), _read_coefs(coefs, P.shape[1]) @ (R.T @ P), _dual(P, R))


def oblique_projector(loadings: ArrayLike, weights: ArrayLike) -> np.ndarray:
    """Return P (R'P)^-1 R', which projects onto the loadings along all that R' sends to 0.

    Parameters
    ----------
    loadings : array of shape (n_channels, l)
        P.
    weights : array of shape (n_channels, l)
        R.

    Returns
    -------
    ndarray of shape (n_channels, n_channels)

    Examples
    --------
    >>> from predvar import rrvar
    >>> rrvar.oblique_projector([[1], [0]], [[2], [2]]).tolist()
    [[1.0, 1.0], [0.0, 0.0]]
    """
    P, R = _read_pair(loadings, weights)
    return P @ _dual(P, R).T


def optimal_weights(loadings: ArrayLike, noise_cov: ArrayLike) -> np.ndarray:
    """Return the R with R'P = I that makes R' Sigma_e R least (the paper's Theorem 2).

    Parameters
    ----------
    loadings : array of shape (n_channels, l)
        P, with independent columns.
    noise_cov : array of shape (n_channels, n_channels)
        Sigma_e. If it is singular there may be many optima, and this returns one.

    Returns
    -------
    ndarray of shape (n_channels, l)

    Examples
    --------
    >>> from predvar import rrvar
    >>> rrvar.optimal_weights([[1], [1]], [[1, 0], [0, 4]]).round(6).tolist()
    [[0.8], [0.2]]
    """
    P = read_matrix("loadings", loadings)
    covariance = read_matrix("noise_cov", noise_cov)
    if covariance.shape != (len(P), len(P)):
        raise ValueError(f"noise_cov must have shape {len(P), len(P)}, but has {covariance.shape}.")
    scale = np.sqrt(np.abs(np.diagonal(covariance)))
    scale = np.where(scale > 0, scale, 1)[:, None]
    covariance = covariance / scale / scale.T
    if not np.allclose(covariance, covariance.T, rtol=0, atol=_ROUNDING) or (
        np.linalg.eigvalsh(covariance).min(initial=0) < -_ROUNDING
    ):
        raise ValueError("noise_cov must be a covariance: symmetric and positive semi-definite.")
    basis = column_space(P / scale)
    if basis.shape != P.shape:
        raise ValueError(
            f"The {P.shape[1]} columns of loadings have rank {basis.shape[1]}. Drop those that "
            "depend on the others."
        )
    # Adding noise along P changes no optimum, and serves a perfectly predictable latent variable.
    inverse = np.linalg.pinv(covariance + basis @ basis.T, 10 * len(P) * EPS, hermitian=True)
    return _dual(P, inverse @ basis / scale)


def _dual(P: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Return R (P'R)^-1."""
    try:
        inverse = np.linalg.inv(P.T @ R)
        # A condition number that neither units nor the lengths of columns can change.
        growth = np.linalg.eigvals(np.abs(inverse) @ (np.abs(P).T @ np.abs(R)))
    except np.linalg.LinAlgError:
        growth = np.array([np.inf])
    if np.abs(growth).max(initial=0) > _LARGEST_CONDITION:
        raise ValueError(
            "weights.T @ loadings is singular: the weights miss a direction of the loadings, or "
            "the columns of one are dependent. Such a model has no canonical form."
        )
    return R @ inverse


def _read_pair(loadings: ArrayLike, weights: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    P = read_matrix("loadings", loadings)
    R = read_matrix("weights", weights)
    if P.shape != R.shape or P.shape[0] < P.shape[1]:
        raise ValueError(
            "loadings and weights must both have shape (n_channels, l), with l <= n_channels, "
            f"but have {P.shape} and {R.shape}."
        )
    return P, R


def _read_coefs(coefs: ArrayLike, dim: int) -> np.ndarray:
    B = read_matrix("coefs", coefs, ndim=3)
    if B.shape[1:] != (dim, dim):
        raise ValueError(f"coefs must have shape (order, {dim}, {dim}), but has {B.shape}.")
    return B
