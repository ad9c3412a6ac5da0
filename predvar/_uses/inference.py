"""The paper's sampling distributions of B and P, which take the latent series as given."""

from dataclasses import dataclass

import numpy as np

from predvar._model.model import Model
from predvar._model.static import noise_variance
from predvar._runtime.numerics import EPS


@dataclass(frozen=True, eq=False)
class Intervals:
    """An array of parameters, with a standard error and an interval for each.

    Attributes
    ----------
    value, std_error, lower, upper : ndarray
        All of one shape.
    """

    value: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates(Intervals):
    """With the Kronecker factor of their covariance that the regressors give; see `Inference`."""

    regressor_factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Inference:
    """Standard errors and intervals, conditional on the latent series.

    Attributes
    ----------
    coefs : Estimates of shape (order, n_components, n_components)
        With F its `regressor_factor` and l = n_components, the covariance of ``coefs_[i, a, b]``
        and ``coefs_[j, c, d]`` is ``innovation_cov_[a, c] * F[i * l + b, j * l + d]``. For DiCCA
        this holds on the diagonals; its other coefficients are exactly 0.
    loadings : Estimates of shape (n_channels, n_components)
        With F its `regressor_factor`, the covariance of ``loadings_[a, b]`` and
        ``loadings_[c, d]`` is ``noise_cov_[a, c] * F[b, d]``.
    level : float
        The nominal coverage of each interval.
    """

    coefs: Estimates
    loadings: Estimates
    level: float


def half_width(level: float) -> float:
    """Return half the width of a Gaussian interval at this level, in standard deviations."""
    from scipy.special import ndtri

    return -ndtri((1 - level) / 2)


def infer(model: Model, level: float) -> Inference:
    def estimates(value: np.ndarray, std_error: np.ndarray, factor: np.ndarray) -> Estimates:
        margin = half_width(level) * std_error
        return Estimates(value.copy(), std_error, value - margin, value + margin, factor)

    order = model.order
    dim = model.n_components
    if model.univariate:
        # Each latent variable has its own regression, so only its own lags are inverted.
        own = _inverse(model.lag_cov * np.tile(np.eye(dim), (order, order)))
        of_lags = own @ model.lag_cov @ own
        stacked = np.hstack(list(model.coefs))
        predicted_cov = stacked @ model.lag_cov @ stacked.T
    else:
        of_lags = _inverse(model.lag_cov)
        predicted_cov = np.eye(dim) - model.innovation_cov
    # Neighbouring subseries nearly repeat each other, so they count as one.
    n_windows = (model.n_effective or model.n_windows) / model.lag
    of_lags /= n_windows
    of_predictions = _inverse(predicted_cov) / n_windows

    innovations = np.diagonal(model.innovation_cov)[:, None]
    coef_variance = innovations * np.abs(np.diagonal(of_lags)).reshape(order, 1, dim)
    if model.univariate:
        coef_variance *= np.eye(dim)
    loading_error = np.sqrt(np.outer(noise_variance(model), np.diagonal(of_predictions)))
    return Inference(
        estimates(model.coefs, np.sqrt(coef_variance), of_lags),
        estimates(model.loadings, loading_error * model.scale[:, None], of_predictions),
        level,
    )


def _inverse(covariance: np.ndarray) -> np.ndarray:
    """Invert a covariance of unit scale; a direction with no variance gets a huge error."""
    values, axes = np.linalg.eigh(covariance)
    return (axes / np.maximum(values, EPS)) @ axes.T
