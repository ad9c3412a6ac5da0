"""The model that fills gaps, from a fitted model and the rows as they are filled so far."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from predvar._gaps.smoother import errors_of
from predvar._gaps.table import Table
from predvar._model import static
from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.filter import Filter
from predvar._model.gap_model import GapModel
from predvar._model.model import Model, once_a_model
from predvar._runtime.numerics import LEAST_VARIANCE
from predvar._statistics.shape import SKETCH_AXES

OWN_LAGS = 3  # one fills road speeds 2% worse; six fill real sets under 1% better
_MOST_DENSE = 512  # channels; beyond them a full error covariance costs many times a fit
_RIDGES = 10 ** np.arange(-4, 0.6, 0.125)  # shares of the errors' variances
_SPARSE = 2 / 3  # a channel with a smaller share of its cells would be slow to find its loadings


def independent_channels(table: Table) -> GapModel:
    """Return a first guess: independent channels, each a first-order autoregression."""
    p = len(table.mean)
    none = np.empty((p, 0))
    unit = FactorCovariance(np.empty((p, 0)), np.ones(p))
    parts = none, none, np.empty((0, 0, 0)), np.zeros((1, p)), unit, np.zeros(p)
    model = GapModel(table.mean, table.scale, *parts)
    sums = errors_of(table, model, np.float32).lag_sums(table.values)
    return replace(model, own_lags=np.clip(sums[:1, 1] / (sums[1, 1] + 1e-3), -1, 1))


def _white(model: Model, covariance: Covariance, ridge: np.ndarray, n_lags: int) -> GapModel:
    latent = model.standard_loadings, model.standard_weights, model.coefs
    own_lags = np.zeros((n_lags, model.n_channels))
    return GapModel(model.mean, model.scale, *latent, own_lags, covariance, ridge)


def estimate(
    table: Table, model: Model, guessed: bool = False, *, own_lags: bool = True
) -> GapModel:
    """If the missing cells are only `guessed`, and no draws, their errors do not count."""
    p = model.n_channels
    model = _strongest(model)
    unit = FactorCovariance(np.empty((p, 0)), np.ones(p))
    found = _white(model, unit, np.zeros(p), OWN_LAGS)
    if guessed:
        found = _regress_sparse_channels(table, model, found)
    if own_lags:
        found = replace(found, own_lags=_own_lags(table, found))

    errors = errors_of(table, found, np.float32).errors(table.values, guessed)
    counts = np.maximum(table.n_observed, 1) if guessed else np.full(p, table.active.sum())
    if isinstance(model.covariance, DenseCovariance) and p <= _MOST_DENSE:
        covariance, ridge = _dense(errors, counts, model.scale > 0)
    else:  # no rows are held out, so Akaike's factor allows for each channel's own parameters
        fitted = np.minimum(model.n_components + OWN_LAGS, counts / 2)
        counts = counts * (counts - fitted) / (counts + fitted)
        covariance = _factors(errors, counts, model.scale > 0)
        ridge = np.zeros(p)
    return replace(found, covariance=covariance, ridge=ridge)


def _own_lags(table: Table, found: GapModel) -> np.ndarray:
    sums = errors_of(table, found, np.float32).lag_sums(table.values).T
    sums += np.tril(sums, -1).transpose(0, 2, 1)
    # One row's worth of a prior keeps a channel with a handful of cells from wild lags.
    prior = (sums[:, :1, :1] / len(table.values) + LEAST_VARIANCE) * np.eye(OWN_LAGS)
    return np.linalg.solve(sums[:, 1:, 1:] + prior, sums[:, 1:, :1]).T[0]


def _strongest(model: Model) -> Model:
    """Keep 20 latent variables, or one for each 100 windows: 64 fill road speeds 12% worse."""
    count = max(20, model.n_windows // 100)
    if model.n_components <= count:
        return model
    fewer = model.leading(count)
    kept = np.arange(len(model.lag_cov)) % model.n_components < count
    cross = (np.hstack(list(model.coefs)) @ model.lag_cov)[:count, kept]
    stacked = np.linalg.lstsq(fewer.lag_cov, cross.T, rcond=None)[0]
    return replace(fewer, coefs=stacked.reshape(-1, count, count).transpose(0, 2, 1))


def _regress_sparse_channels(table: Table, model: Model, found: GapModel) -> GapModel:
    """Take their means and loadings from the rows that have them."""
    sparse = np.flatnonzero((table.n_observed < _SPARSE * table.active.sum()) & (model.scale > 0))
    if not len(sparse):
        return found
    mean = found.mean.copy()
    loadings = found.loadings.copy()
    regressors = np.c_[np.ones(len(table.values)), Filter(model)(table.values).latent]
    prior = np.eye(regressors.shape[1]) * regressors.shape[1]  # a row's worth for each unknown
    for j in sparse:
        seen = np.ones(len(regressors), bool)
        seen[table.rows[table.starts[j] : table.starts[j + 1]]] = False
        known = regressors[seen]
        target = (table.values[seen, j] - mean[j]) / found.scale[j]
        solution = np.linalg.solve(known.T @ known + prior, known.T @ target)
        mean[j] = mean[j] + solution[0] * found.scale[j]
        loadings[j] = solution[1:]
    return replace(found, mean=mean, loadings=loadings)


def _dense(
    errors: np.ndarray, counts: np.ndarray, varies: np.ndarray
) -> tuple[Covariance, np.ndarray]:
    """Add the ridge under which each half of the rows best explains the other."""
    halves = [(half.T @ half).astype(float) for half in np.array_split(errors, 2)]
    squares = np.diagonal(halves[0] + halves[1])
    gain = 1 / np.sqrt(np.maximum(squares, LEAST_VARIANCE * counts))
    first, second = (2 * half * gain * gain[:, None] for half in halves)
    loss = np.zeros(len(_RIDGES))
    for train, test in (first, second), (second, first):
        values, axes = linalg.eigh(train[varies][:, varies], driver="evd", check_finite=False)
        widened = np.maximum(values, 0) + _RIDGES[:, None]
        found = np.sum(test[varies][:, varies] @ axes * axes, axis=0)
        loss += np.sum(np.log(widened) + found / widened, axis=1)
    std = 1 / gain / np.sqrt(counts)
    ridge = np.where(varies, _RIDGES[loss.argmin()] * std**2, 1)
    matrix = (first + second) / 2 * std * std[:, None] + np.diag(ridge)
    return DenseCovariance(matrix, len(matrix)), ridge


def _factors(errors: np.ndarray, counts: np.ndarray, varies: np.ndarray) -> Covariance:
    """Keep the leading principal axes, each by as much as it stands above the next one."""
    squares = np.einsum("ij,ij->j", errors, errors, dtype=float)
    squares = np.maximum(squares, LEAST_VARIANCE * counts)
    errors /= np.sqrt(squares).astype(errors.dtype)
    count = max(min(SKETCH_AXES, len(errors) // 10, errors.shape[1] // 2), 1)
    image = np.random.default_rng(0).standard_normal((len(errors), count), errors.dtype).T @ errors
    for _ in range(2):
        scores = linalg.qr(errors @ image.T, mode="economic", check_finite=False)[0]
        image = scores.T @ errors
    values, rotation = np.linalg.eigh((image @ image.T).astype(float))
    kept = np.sqrt(1 - max(values[0], 0) / np.maximum(values[1:], max(values[0], LEAST_VARIANCE)))
    factors = image.T @ rotation[:, 1:] * kept
    variance = squares / counts
    remainder = np.maximum(1 - np.sum(factors**2, axis=1), _RIDGES[0]) * variance
    factors *= np.sqrt(variance)[:, None]
    return FactorCovariance(factors, np.where(varies, remainder, 1))


@once_a_model
def gap_model_of(model: Model) -> GapModel:
    """Return the fit's own or, if it made none, the one that takes the static part as white."""
    if model.gap_model is not None:
        return model.gap_model
    share = model.n_channels / model.n_windows  # the sample's spread of eigenvalues grows so
    variance = np.maximum(static.noise_variance(model), LEAST_VARIANCE)
    ridge = np.where(model.scale > 0, np.clip(share, _RIDGES[0], 0.1) * variance, 1)
    covariance = model.covariance
    if isinstance(covariance, DenseCovariance):
        matrix = static.standard_noise_cov(model) + np.diag(ridge)
        return _white(model, DenseCovariance(matrix, len(matrix)), ridge, 1)
    shocks = model.standard_loadings @ np.linalg.cholesky(model.innovation_cov)
    factors = np.hstack([shocks, static.static_part(model, covariance.factors.T).T])
    return _white(model, FactorCovariance(factors, covariance.remainder + ridge), ridge, 1)


def refuse_lag(model: Model) -> None:
    if model.lag > 1:
        raise ValueError(
            f"A model with lag={model.lag} cannot fill gaps: it does not see the rows next to a "
            "gap, which fill it best. Impute with a model fitted with lag=1 and missing='fill'."
        )
