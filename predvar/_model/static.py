"""The static part of a model, and the one-step error covariance that it completes.

In standardised channels the static noise has covariance S = (I - P R') Psi (I - P R')', and
Sigma_e = P Sigma_eps P' + S. A dense Psi has P = Psi R, so that there S = Psi - P P'.
"""

import numpy as np

from predvar._model.covariance import DenseCovariance, Whitening
from predvar._model.model import Model, once_a_model
from predvar._runtime.memory import require_memory

_MAY_BE_ROUNDING = 1e-6  # A static variance above this is certainly real.


def require_squares(model: Model, count: int, task: str) -> None:
    """Refuse a task that holds `count` p x p matrices, if memory cannot."""
    p = model.n_channels
    cure = "Work with loadings_, coefs_, weights_ and latent shocks, which stay small."
    require_memory(8 * count * p**2, f"{task}, with its {p} x {p} matrices,", cure)


def static_rank(model: Model) -> int:
    """Return the number of directions in which the static noise varies."""
    return model.covariance.rank - model.n_components


def static_part(model: Model, standardised: np.ndarray) -> np.ndarray:
    """Return (I - P R') z for each row z."""
    return standardised - standardised @ model.standard_weights @ model.standard_loadings.T


def static_weights(model: Model, weights: np.ndarray) -> np.ndarray:
    """Return w (I - P R') for each row w: weights that see only the static part."""
    return weights - weights @ model.standard_loadings @ model.standard_weights.T


@once_a_model
def noise_cov(model: Model) -> np.ndarray:
    """Return Sigma_e, of shape (p, p), in the user's units."""
    require_squares(model, 3, "noise_cov_")
    return standard_noise_cov(model) * np.outer(model.scale, model.scale)


def standard_noise_cov(model: Model) -> np.ndarray:
    loadings = model.standard_loadings
    covariance = model.covariance
    result = loadings @ model.innovation_cov @ loadings.T
    if static_rank(model):
        if isinstance(covariance, DenseCovariance):
            result += covariance.matrix
        else:
            result += covariance.factors @ covariance.factors.T
            result[np.diag_indices_from(result)] += covariance.remainder
        result -= loadings @ _removed(model).T
    result /= 2
    return result + result.T


def static_variance(model: Model) -> np.ndarray:
    """Return the diagonal of S, of shape (p,)."""
    removed = np.sum(model.standard_loadings * _removed(model), axis=1)
    variance = np.maximum(model.covariance.diagonal() - removed, 0)
    # The rank is costly, and matters only if all that is left may be rounding.
    is_rounding = variance.max() < _MAY_BE_ROUNDING and static_rank(model) == 0
    return np.zeros_like(variance) if is_rounding else variance


def noise_variance(model: Model) -> np.ndarray:
    """Return the diagonal of Sigma_e for the standardised channels."""
    loadings = model.standard_loadings
    return np.sum(loadings @ model.innovation_cov * loadings, axis=1) + static_variance(model)


def _removed(model: Model) -> np.ndarray:
    """Return the (p, l) matrix H for which S is Psi less the symmetric part of P H'."""
    loadings = model.standard_loadings
    weights = model.standard_weights
    if isinstance(model.covariance, DenseCovariance):
        return loadings  # forming R' Psi R would lose a digit for each one in Psi's condition
    cross = model.covariance.multiply(weights.T).T
    return 2 * cross - loadings @ (weights.T @ cross)


@once_a_model
def static_norm(model: Model) -> tuple[Whitening, float]:
    """Return the map of z whose squared length is u' S^+ u, and log pdet Sigma_e in user units."""
    whole = model.covariance.whitening()
    basis, sides = np.linalg.qr(whole(model.standard_loadings.T).T)
    left = np.vstack([whole.left, basis.T - basis.T @ whole.right.T @ whole.left])
    # The volume that the whitened loadings span is 1 if P = Psi R.
    volume = 2 * float(np.log(np.abs(np.diagonal(sides))).sum())
    log_det = model.covariance.log_determinant(model.scale) + model.objective + volume
    return whole._replace(left=left, right=np.vstack([whole.right, basis.T])), log_det


def varying_bases(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the (p, rank - l) standardised loadings and weights of unit static noise."""
    covariance = model.covariance
    white_loadings = covariance.whiten(model.standard_loadings.T).T
    complement = np.linalg.qr(white_loadings, mode="complete")[0][:, model.n_components :].T
    return _biorthogonal(
        model, covariance.colour(complement), covariance.whiten_adjoint(complement)
    )


def _biorthogonal(
    model: Model, loadings: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn rows into columns of P-bar and R-bar that have R' P-bar = 0 and R-bar' P = 0."""
    return static_part(model, loadings).T, static_weights(model, weights).T


@once_a_model
def static_bases(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return P-bar, R-bar and the static covariance diag(I, 0), in the user's units."""
    require_squares(model, 7, "The static model")
    null = model.covariance.null_axes.T
    varying = varying_bases(model)
    fixed = _biorthogonal(model, null, null)
    unit = np.where(model.scale > 0, model.scale, 1.0)[:, None]
    variances = np.repeat([1.0, 0.0], [static_rank(model), len(null)])
    return (
        np.hstack([varying[0], fixed[0]]) * unit,
        np.hstack([varying[1], fixed[1]]) / unit,
        np.diag(variances),
    )


def draw_static(model: Model, rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw (n, p) rows of static noise for the standardised channels."""
    if static_rank(model) == 0:
        return np.zeros((n, model.n_channels))
    white = rng.standard_normal((n, model.covariance.rank))
    return static_part(model, model.covariance.colour(white))
