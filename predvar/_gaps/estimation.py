"""Estimates the `GapModel`, from a fitted model and the rows as they are filled so far.

Real data is not white once the latent variables are taken out. So the gap model keeps the fitted
latent VAR, adds an autoregression for the rest of each channel, and estimates the covariance of the
one-step errors that are left. Everything here is in standardised units.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from predvar._gaps.smoother import errors_of
from predvar._gaps.table import RowsToFill
from predvar._model import static
from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.filter import Filter
from predvar._model.gap_model import GapModel
from predvar._model.model import Model, once_a_model
from predvar._runtime.numerics import LEAST_VARIANCE
from predvar._statistics.shape import SKETCH_AXES

# Each channel has this many lags of its own. One filled road speeds 2% worse, and six filled the
# real sets under 1% better.
OWN_LAGS = 3
# The gap model keeps this many latent variables, or one for each `_WINDOWS_PER_COMPONENT` windows
# if that is more. Keeping 64 filled road speeds 12% worse.
_KEPT_COMPONENTS = 20
_WINDOWS_PER_COMPONENT = 100
# A channel with a smaller share of its cells gets its first loadings from its own readings, since
# the rounds would be slow to find them.
_SPARSE_SHARE = 2 / 3
# This is added to a sum of squares, so that a constant channel gets an autocorrelation of 0.
_LEAST_SQUARES = 1e-3

# Beyond this many channels, a full error covariance would cost many times as much as a fit.
_MOST_DENSE_CHANNELS = 512
# These are the ridges to choose from, as shares of the errors' variances.
_RIDGES = 10 ** np.arange(-4, 0.6, 0.125)
# At least this share of a channel's error variance is its own, so that no fill is certain.
_LEAST_OWN_SHARE = 1e-4
# Where no rows are at hand to choose a ridge on, it is p / n, but no more than this.
_LARGEST_DEFAULT_RIDGE = 0.1
# A covariance of factors has at most one for this many rows, since more would fit the noise.
_ROWS_PER_FACTOR = 10
# The factors are found by this many steps of subspace iteration.
_POWER_STEPS = 2


def independent_channels(table: RowsToFill) -> GapModel:
    """Return a first guess: independent channels, each a first-order autoregression."""
    p = len(table.mean)
    white = GapModel(
        mean=table.mean,
        scale=table.scale,
        loadings=np.empty((p, 0)),
        weights=np.empty((p, 0)),
        coefs=np.empty((0, 0, 0)),
        own_lags=np.zeros((1, p)),
        covariance=_identity(p),
        ridge=np.zeros(p),
    )
    lag_sums = errors_of(table, white, np.float32).lag_sums(table.values)
    autocorrelation = lag_sums[0, 1] / (lag_sums[1, 1] + _LEAST_SQUARES)
    return replace(white, own_lags=np.clip(autocorrelation, -1, 1)[None])


def estimate(
    table: RowsToFill, model: Model, *, is_first_guess: bool = False, own_lags: bool = True
) -> GapModel:
    """Return the gap model of a model that was fitted to the table.

    If the missing cells hold only a first guess, their errors are left out of the covariance.
    Without `own_lags`, what the latent variables leave of each channel is taken to be white.
    """
    p = model.n_channels
    model = _strongest(model)
    gap_model = _without_own_lags(model, _identity(p), ridge=np.zeros(p), n_lags=OWN_LAGS)
    if is_first_guess:
        gap_model = _regress_sparse_channels(table, model, gap_model)
    if own_lags:
        gap_model = replace(gap_model, own_lags=_fit_own_lags(table, gap_model))

    errors = errors_of(table, gap_model, np.float32).errors(table.values, is_first_guess)
    counts = np.maximum(table.n_observed, 1) if is_first_guess else np.full(p, table.active.sum())
    varies = model.scale > 0
    if isinstance(model.covariance, DenseCovariance) and p <= _MOST_DENSE_CHANNELS:
        covariance, ridge = _dense_covariance(errors, counts, varies)
        return replace(gap_model, covariance=covariance, ridge=ridge)

    # No rows are held out here, so the factor of the final prediction error (Akaike, 1969) allows
    # for the parameters that were fitted to each channel.
    n_fitted = np.minimum(model.n_components + OWN_LAGS, counts / 2)
    counts = counts * (counts - n_fitted) / (counts + n_fitted)
    return replace(gap_model, covariance=_factor_covariance(errors, counts, varies))


def _identity(p: int) -> FactorCovariance:
    return FactorCovariance(np.empty((p, 0)), np.ones(p))


def _without_own_lags(
    model: Model, covariance: Covariance, *, ridge: np.ndarray, n_lags: int = 1
) -> GapModel:
    """Return a gap model with the model's latent VAR, and `n_lags` own lags that are all 0."""
    return GapModel(
        mean=model.mean,
        scale=model.scale,
        loadings=model.standard_loadings,
        weights=model.standard_weights,
        coefs=model.coefs,
        own_lags=np.zeros((n_lags, model.n_channels)),
        covariance=covariance,
        ridge=ridge,
    )


def _fit_own_lags(table: RowsToFill, gap_model: GapModel) -> np.ndarray:
    """Return each channel's least-squares autoregression of its static part, (OWN_LAGS, p)."""
    # These are (p, lags, lags), and the core fills only their lower triangles.
    sums = errors_of(table, gap_model, np.float32).lag_sums(table.values).T
    sums += np.tril(sums, -1).transpose(0, 2, 1)
    # A prior that is worth one row keeps a channel with a handful of cells from wild coefficients.
    variances = sums[:, :1, :1] / len(table.values)
    prior = (variances + LEAST_VARIANCE) * np.eye(OWN_LAGS)
    coefs = np.linalg.solve(sums[:, 1:, 1:] + prior, sums[:, 1:, :1])
    return coefs[:, :, 0].T


def _strongest(model: Model) -> Model:
    """Return the model cut to its most predictable latent variables, with their VAR refitted."""
    count = max(_KEPT_COMPONENTS, model.n_windows // _WINDOWS_PER_COMPONENT)
    if model.n_components <= count:
        return model
    fewer = model.leading(count)
    is_kept_lag = np.arange(len(model.lag_cov)) % model.n_components < count
    covariance_with_lags = np.hstack(list(model.coefs)) @ model.lag_cov
    cross = covariance_with_lags[:count, is_kept_lag]
    stacked = np.linalg.lstsq(fewer.lag_cov, cross.T, rcond=None)[0]
    return replace(fewer, coefs=stacked.reshape(-1, count, count).transpose(0, 2, 1))


def _regress_sparse_channels(table: RowsToFill, model: Model, gap_model: GapModel) -> GapModel:
    """Return the gap model, with sparse channels' means and loadings from their readings alone."""
    is_sparse = table.n_observed < _SPARSE_SHARE * table.active.sum()
    channels = np.flatnonzero(is_sparse & (model.scale > 0))
    if not len(channels):
        return gap_model
    mean = gap_model.mean.copy()
    loadings = gap_model.loadings.copy()
    latent = Filter(model)(table.values).latent
    regressors = np.c_[np.ones(len(latent)), latent]
    n_unknowns = regressors.shape[1]
    prior = n_unknowns * np.eye(n_unknowns)  # It is worth one row for each unknown.
    for j in channels:
        is_seen = np.ones(len(regressors), bool)
        is_seen[table.rows[table.starts[j] : table.starts[j + 1]]] = False
        design = regressors[is_seen]
        target = (table.values[is_seen, j] - mean[j]) / gap_model.scale[j]
        solution = np.linalg.solve(design.T @ design + prior, design.T @ target)
        mean[j] += solution[0] * gap_model.scale[j]
        loadings[j] = solution[1:]
    return replace(gap_model, mean=mean, loadings=loadings)


def _dense_covariance(
    errors: np.ndarray, counts: np.ndarray, varies: np.ndarray
) -> tuple[Covariance, np.ndarray]:
    """Return the covariance of the errors (n, p) plus a ridge, and that ridge (p,).

    `counts` (p,) are the errors that each channel has; its other rows hold 0.
    """
    halves = [(half.T @ half).astype(float) for half in np.array_split(errors, 2)]
    squares = np.diagonal(halves[0] + halves[1])
    gain = 1 / np.sqrt(np.maximum(squares, LEAST_VARIANCE * counts))
    # Each of these is one half's estimate of the correlation matrix.
    first = 2 * halves[0] * gain * gain[:, None]
    second = 2 * halves[1] * gain * gain[:, None]
    varying = np.ix_(varies, varies)
    losses = _ridge_losses(first[varying], second[varying])
    losses += _ridge_losses(second[varying], first[varying])

    std = 1 / gain / np.sqrt(counts)
    ridge = np.where(varies, _RIDGES[losses.argmin()] * std**2, 1)
    matrix = (first + second) / 2 * std * std[:, None] + np.diag(ridge)
    return DenseCovariance(matrix, len(matrix)), ridge


def _ridge_losses(training: np.ndarray, held_out: np.ndarray) -> np.ndarray:
    """Return, for each of `_RIDGES`, the Gaussian loss of one correlation matrix on another."""
    eigenvalues, axes = linalg.eigh(training, driver="evd", check_finite=False)
    variances = np.maximum(eigenvalues, 0) + _RIDGES[:, None]
    held_out_variances = np.sum(held_out @ axes * axes, axis=0)
    return np.sum(np.log(variances) + held_out_variances / variances, axis=1)


def _factor_covariance(errors: np.ndarray, counts: np.ndarray, varies: np.ndarray) -> Covariance:
    """Return the covariance of the errors (n, p) as factors plus a diagonal. It overwrites them.

    The factors are the leading principal axes, by randomised subspace iteration (Halko, Martinsson
    and Tropp, 2011). The last axis found marks the level of the noise, and each of the others keeps
    only its variance above that level.
    """
    n, p = errors.shape
    squares = np.einsum("ij,ij->j", errors, errors, dtype=float)
    squares = np.maximum(squares, LEAST_VARIANCE * counts)
    errors /= np.sqrt(squares).astype(errors.dtype)

    n_axes = max(min(SKETCH_AXES, n // _ROWS_PER_FACTOR, p // 2), 1)
    scores = np.random.default_rng(0).standard_normal((n, n_axes), errors.dtype)
    loadings = scores.T @ errors
    for _ in range(_POWER_STEPS):
        scores, _ = linalg.qr(errors @ loadings.T, mode="economic", check_finite=False)
        loadings = scores.T @ errors
    eigenvalues, rotation = np.linalg.eigh((loadings @ loadings.T).astype(float))  # ascending
    noise_level = max(eigenvalues[0], 0)
    kept_shares = 1 - noise_level / np.maximum(eigenvalues[1:], max(noise_level, LEAST_VARIANCE))
    factors = loadings.T @ rotation[:, 1:] * np.sqrt(kept_shares)

    variances = squares / counts
    own_shares = np.maximum(1 - np.sum(factors**2, axis=1), _LEAST_OWN_SHARE)
    factors *= np.sqrt(variances)[:, None]
    return FactorCovariance(factors, np.where(varies, own_shares * variances, 1))


@once_a_model
def gap_model_of(model: Model) -> GapModel:
    """Return the fit's own gap model or, if it made none, one without the channels' own lags."""
    if model.gap_model is not None:
        return model.gap_model
    # Sampling spreads a covariance's eigenvalues the more, the larger p / n is.
    share = np.clip(model.n_channels / model.n_windows, _LEAST_OWN_SHARE, _LARGEST_DEFAULT_RIDGE)
    variances = np.maximum(static.noise_variance(model), LEAST_VARIANCE)
    ridge = np.where(model.scale > 0, share * variances, 1)
    if isinstance(model.covariance, DenseCovariance):
        matrix = static.standard_noise_cov(model) + np.diag(ridge)
        return _without_own_lags(model, DenseCovariance(matrix, len(matrix)), ridge=ridge)
    latent_factors = model.standard_loadings @ np.linalg.cholesky(model.innovation_cov)
    static_factors = static.static_part(model, model.covariance.factors.T).T
    factors = np.hstack([latent_factors, static_factors])
    covariance = FactorCovariance(factors, model.covariance.remainder + ridge)
    return _without_own_lags(model, covariance, ridge=ridge)


def refuse_lag(model: Model) -> None:
    """Raise for a model with a lag above 1, which cannot fill gaps."""
    if model.lag > 1:
        raise ValueError(
            f"A model with lag={model.lag} cannot fill gaps: it does not see the rows next to a "
            "gap, which fill it best. Impute with a model fitted with lag=1 and missing='fill'."
        )
