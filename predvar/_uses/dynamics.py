"""How the latent VAR moves: its roots, its responses to shocks, and their shares of the error."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from predvar._model.filter import taps_of
from predvar._model.model import Model
from predvar._model.static import require_squares, static_variance, varying_bases
from predvar._runtime.memory import require_steps

# A channel whose error the earlier ones explain to this share of its size has no shock of its own.
_DEPENDENT = 1e-6


@dataclass(frozen=True, eq=False)
class Roots:
    """The eigenvalues of the latent VAR's companion matrix, the slowest to decay first.

    Attributes
    ----------
    values : complex ndarray of shape (order * n_components,)
        The eigenvalues. Their reciprocals solve det(I - B_1 z - ... - B_s z^s) = 0. With a
        `lag` above 1, they are taken to the power 1 / lag, so that they too are those of one row.
    modulus : ndarray
        The factor by which each mode shrinks in one row.
    period : ndarray
        The number of rows in a cycle of each mode; inf if it does not oscillate.
    stable : bool
        Whether every modulus is below 1.
    """

    values: np.ndarray
    modulus: np.ndarray
    period: np.ndarray
    stable: bool


def companion(coefs: np.ndarray) -> np.ndarray:
    """Return the matrix that moves [v_(k-1), ..., v_(k-s)] on by one row."""
    order, dim, _ = coefs.shape
    matrix = np.eye(order * dim, k=-dim)
    matrix[:dim] = coefs.transpose(1, 0, 2).reshape(dim, order * dim)
    return matrix


def roots(coefs: np.ndarray, lag: int = 1) -> Roots:
    """Return the roots for one row, of a VAR whose step is `lag` rows."""
    values = np.linalg.eigvals(companion(coefs)).astype(complex)
    if lag > 1:
        values **= 1 / lag
    values = values[np.lexsort((-values.imag, -np.abs(values)))]
    modulus = np.abs(values)
    angle = np.abs(np.angle(values))
    period = np.divide(2 * np.pi, angle, out=np.full(len(angle), np.inf), where=angle > 0)
    return Roots(values, modulus, period, bool((modulus < 1).all()))


def free_response(coefs: np.ndarray, past: np.ndarray, steps: int) -> np.ndarray:
    """Return (steps, l, k): how k pasts, of shape (s, l, k) and oldest first, go on unshocked."""
    order, dim, count = past.shape
    terms = np.concatenate([past, np.empty((steps, dim, count))])
    taps = taps_of(coefs).T
    for step in range(steps):
        terms[order + step] = taps @ terms[step : order + step].reshape(order * dim, count)
    return terms[order:]


def moving_average(coefs: np.ndarray, steps: int) -> np.ndarray:
    """Return Phi_0 to Phi_(steps-1), where v_k = sum_h Phi_h eps_(k-h)."""
    shock = np.zeros(coefs.shape)
    unit = np.eye(coefs.shape[1])
    shock[-1:] = unit
    return np.concatenate([unit[None], free_response(coefs, shock, steps - 1)])


def impulse_response(model: Model, steps: int, shock: str) -> np.ndarray:
    """Return (steps + 1, p, shocks) responses in the user's units."""
    by_step = _responses_by_step(model, steps // model.lag, shock)
    if model.lag == 1:
        return by_step
    require_steps(steps + 1, by_step[0].nbytes)
    by_row = np.zeros((steps + 1, *by_step.shape[1:]))
    by_row[:: model.lag] = by_step
    return by_row


def rows_from_steps(by_step: np.ndarray, lag: int, n_rows: int) -> np.ndarray:
    """Return what holds 1 to `n_rows` rows ahead: up to `lag` rows ahead is one step of the VAR."""
    if lag == 1:
        return by_step
    require_steps(n_rows, by_step[0].nbytes)
    return by_step[np.arange(n_rows) // lag]


def _responses_by_step(model: Model, steps: int, shock: str) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        if shock == "unit":
            require_squares(model, steps + 2, "shock='unit'")
            responses = _propagate(model, model.loadings, model.weights.T, steps + 1)
            responses[0] = np.eye(model.n_channels)
        else:
            responses = _standard_responses(model, steps + 1, shock)
            responses *= model.scale[:, None]
    _refuse_overflow(responses)
    return responses


def variance_decomposition(model: Model, steps: int, shock: str) -> np.ndarray:
    """Return (steps, p, sources) shares; for latent shocks the last source is the static noise."""
    with np.errstate(over="ignore", invalid="ignore"):
        parts = _standard_responses(model, math.ceil(steps / model.lag), shock)
        np.cumsum(np.square(parts, out=parts), axis=0, out=parts)
        if shock == "latent":
            static = np.broadcast_to(static_variance(model)[:, None], (*parts.shape[:2], 1))
            parts = np.concatenate([parts, static], axis=2)
        total = parts.sum(axis=2, keepdims=True)
    _refuse_overflow(total)
    parts /= np.where((total > 0) & (model.scale[:, None] > 0), total, np.nan)
    return rows_from_steps(parts, model.lag, steps)


def _propagate(model: Model, loadings: np.ndarray, impact: np.ndarray, count: int) -> np.ndarray:
    return loadings @ (moving_average(model.coefs, count) @ impact)


def _standard_responses(model: Model, count: int, shock: str) -> np.ndarray:
    """Return the standardised channels' responses to uncorrelated shocks of unit variance."""
    loadings = model.standard_loadings
    root = np.linalg.cholesky(model.innovation_cov)
    if shock == "latent":
        require_steps(count, 16 * (model.n_channels + model.n_components) * len(root) + 16)
        return _propagate(model, loadings, root, count)
    require_squares(model, count + 6, "shock='orthogonal'")
    # Rotating a root of Sigma_e keeps tiny innovations, which its Cholesky factor would lose.
    noise_root = np.hstack([loadings @ root, varying_bases(model)[0]])
    noise_root[model.scale == 0] = 0
    rotation = _triangulating_rotation(noise_root)
    responses = _propagate(model, loadings, root @ rotation[: model.n_components], count)
    responses[0] = np.tril(noise_root @ rotation)
    return responses


def _triangulating_rotation(rows: np.ndarray) -> np.ndarray:
    """Return Q with rows @ Q lower triangular; a row that adds nothing gets a column of zeros."""
    n_rows, rank = rows.shape
    if n_rows == rank:
        rotation, triangle = linalg.qr(rows.T)
        return rotation * np.where(np.diagonal(triangle) < 0, -1, 1)
    basis = np.zeros((n_rows, rank))
    for i, row in enumerate(rows):
        rest = row - basis[:i] @ row @ basis[:i]
        rest -= basis[:i] @ rest @ basis[:i]
        if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(row):
            basis[i] = rest / length
    return basis.T


def _refuse_overflow(by_step: np.ndarray) -> None:
    if not np.isfinite(by_step).all():
        raise ValueError(
            "The responses overflow, as those of an unstable model must (see roots()). Ask for "
            "fewer steps, or remove the trend and fit again."
        )
