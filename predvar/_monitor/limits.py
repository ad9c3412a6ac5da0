"""Control limits, from the indices of training rows that the model had not seen."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from predvar._core.charting import smooth
from predvar._errors import DataWarning, warn
from predvar._input.rows import Rows
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._monitor.chart import Chart, Limits, on_full_scale
from predvar._monitor.rounding import rounded
from predvar._monitor.steps import find_steps
from predvar._monitor.system import System, exact_relations

N_FOLDS = 5

# A chi-squared index has variance / mean^2 of at most 2. Far above that, a few rows decide both
# moments, and the matched quantile can be anything down to zero.
_MOST_SPREAD = 10
# Held-out indices this many times their expected size leave the monitor all but blind.
_MOST_INFLATION = 10
_MOST_DRIFT = 3  # the same ratio, up to which the rows count as steady but for their steps
# A copy or sum that holds only without a block must not count in it: this slack hides it.
_BLIND_SLACK = 30.0


def needs_factors(model: Model) -> bool:
    """Tell whether the model has a sample covariance from too few rows to invert it.

    Its distances would grow so fast as rows are taken away that no fold could stand for it.
    """
    n_windows = model.n_effective or model.n_windows
    return isinstance(model.covariance, DenseCovariance) and n_windows < 2 * model.n_channels


def _with_steps(system: System, rows: Rows) -> System:
    """Make room for the latent variables that move in steps over these rows."""
    parts = [system.innovations(segment) for segment in rows.segments(system.model.order)]
    latent, innovations = np.hstack(parts)
    jumps, levels = find_steps(latent, innovations)
    return replace(system, jumps=jumps, levels=levels)


def cross_validate(
    system: System, rows: Rows, folds: Iterable[Model | ValueError], alpha: float, weight: float
) -> tuple[System, Chart]:
    """Return the system, with steps if they help, and its limits.

    `folds` yields a model like the system's, fitted without each block of rows.
    """
    stepped = _with_steps(system, rows)
    if not stepped.jumps.size:
        found = _held_out_indices([system], rows, folds)[0]
    else:
        # Room for steps costs sensitivity to jolts, unless their level is watched instead. So they
        # must be what scatters the index, and not a detail of rows that drift anyway.
        found, calmer = _held_out_indices([system, stepped], rows, folds)
        before, after = _three(found)[2], _three(calmer)[2]
        helps = stepped.levels.any() or after.var() < before.var() / 2
        if helps and after.mean() < _MOST_DRIFT * system.model.covariance.rank:
            system, found = stepped, calmer
    return system, _chart(system, rows, found, alpha, weight)


def _chart(system: System, rows: Rows, found: np.ndarray, alpha: float, weight: float) -> Chart:
    # Rows with gaps are put on the full scale by the very moments that they help to measure.
    kept = system.freedom - _three(found[:, 2:]).mean(axis=1)
    mean = _three(found).mean(axis=1) * system.freedom / np.maximum(kept, 1e-9)
    spread = 2 / np.maximum(system.freedom, 1)
    for _ in range(5 if found[:, 2:].any() else 1):
        indices = _three(on_full_scale(system, found, mean, spread))
        indices[system.freedom < 1e-6] = 0  # the model has no such part
        mean = indices.mean(axis=1)
        spread = np.var(indices / np.where(mean > 0, mean, 1)[:, None], axis=1, ddof=1)

    excess = mean[2] / system.model.covariance.rank
    if excess > _MOST_INFLATION or spread[2] > _MOST_SPREAD:
        warn(
            "The training rows do not look like one steady state: on held-out rows the combined "
            f"index averages {excess:.3g} times what the model expects, and reaches "
            f"{indices[2].max():.3g}. The limits allow for that, so small faults may pass. Remove "
            "outliers and upsets from the training rows, or train on more of them.",
            DataWarning,
        )
    if weight < 1:
        shrink = _gain_from_all_rows(system, rows, mean, spread)
        indices, mean = indices * shrink, mean * shrink
    return Chart(Limits(*(_limit(each, alpha, weight) for each in indices)), mean, spread, weight)


def _gain_from_all_rows(system: System, rows: Rows, mean: np.ndarray, spread: np.ndarray) -> float:
    """Return the index of new rows under the model, over that under the folds' models.

    The difference is little beside one row's scatter, but not beside a smoothed index's.
    """
    model, kept = system.model, 1 - 1 / N_FOLDS
    if isinstance(model.covariance, DenseCovariance):
        return (1 - system.regressors / kept) / (1 - system.regressors)
    # Factors have no such formula. Their optimism falls as 1 / rows, but held-out rows also drift:
    # only as much is taken for optimism as factors of pure noise would cause (Marchenko-Pastur).
    own = np.vstack([system.indices(segment) for segment in rows.segments(model.order)])
    fitted = np.nanmean(_three(on_full_scale(system, own, mean, spread))[2])
    (p, count), n = model.covariance.factors.shape, kept * model.n_windows
    optimism = np.clip(1 - fitted / mean[2], 0, count * (n**-0.5 + p**-0.5) ** 2)
    return float(1 - (1 - kept) * optimism)


def _three(found: np.ndarray) -> np.ndarray:
    return np.array([found[:, 0], found[:, 1], found[:, 0] + found[:, 1]])


def _held_out_indices(
    systems: list[System], rows: Rows, folds: Iterable[Model | ValueError]
) -> np.ndarray:
    """Return (len(systems), n, 4): the indices of each row, by the model that had not seen it."""
    order, blocks = systems[0].model.order, [block for _, block in rows.folds(N_FOLDS)]
    found, failures = [np.empty((len(systems), 0, 4))], []
    enough = sum(block.n_windows(order) for block in blocks) >= 2 * N_FOLDS
    for block, model in zip(blocks, folds, strict=True) if enough else ():
        if isinstance(model, ValueError):
            failures.append(model)
            continue
        alike = [_around(model, system, rows) for system in systems]
        for run in block.segments(order):
            values = rounded(run, systems[0].resolution)
            indices = np.array([system.indices(values) for system in alike])
            found.append(indices[:, ~np.isnan(indices[0, :, 0])])
    held_out = np.hstack(found)
    if failures:
        problem = (
            f"Limits come from refitting without each of {N_FOLDS} blocks of rows in turn, and "
            f"{len(failures)} of those fits failed"
        )
        cure = f"Train on more rows, or use a smaller model. The first failure: {failures[0]}"
        if len(failures) > N_FOLDS // 2 or held_out.shape[1] < 2:
            raise ValueError(f"{problem}. {cure}") from failures[0]
        warn(f"{problem}, so the limits rest on the other blocks. {cure}", DataWarning)
    elif held_out.shape[1] < 2 * N_FOLDS:
        raise ValueError(
            f"Too few rows to set limits: {rows.n_rows} usable rows cannot be split into "
            f"{N_FOLDS} blocks for cross-validation at order {order}. Train on more rows."
        )
    return held_out


def _around(model: Model, system: System, rows: Rows) -> System:
    """Return the system for a fold's model. Steps are sized on all rows, as the model was."""
    own, shared = (exact_relations(each).shape[1] for each in (model, system.model))
    slack = system.slack if own <= shared else _BLIND_SLACK
    fold = replace(system, model=model, slack=slack, watches_constants=False)
    return _with_steps(fold, rows) if system.jumps.size else fold


def _limit(values: np.ndarray, alpha: float, weight: float) -> float:
    """Return the upper quantile of a scaled chi-squared with the smoothed values' moments."""
    from scipy.special import gammainccinv

    mean = values.mean()
    spread = np.var(values / mean, ddof=1) if mean > 0 else 0.0
    if spread < 1e-12:
        return float(mean * (1 + 1e-5))  # all alike: stay clear of their rounding errors
    if spread > _MOST_SPREAD:
        smooth(smoothed := values[:, None].copy(), np.array([np.median(values)]), weight)
        return float(np.quantile(smoothed, 1 - alpha, method="higher"))
    if weight < 1:
        spread = _smoothed_variance(values / mean - 1, weight)
    return float(mean * spread * gammainccinv(1 / spread, alpha))


def _smoothed_variance(centred: np.ndarray, weight: float) -> float:
    """Return the variance of a smoothed new value about the mean of these unsmoothed ones.

    Smoothed values are so correlated that their own variance says little. The autocovariance
    says more, up to where it is lost in noise (Geyer's initial positive sequence).
    """
    n = len(centred)
    autocov = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n] / n
    pairs = autocov[1:-1:2] + autocov[2::2]
    lags = np.arange(1, 1 + 2 * np.argmin(np.append(pairs, 0) > 0))
    # The mean's own error adds to the miss, and was taken out of each autocovariance.
    of_mean = max(autocov[0] + 2 * autocov[lags].sum(), autocov[0]) / n
    within = max(autocov[0] + 2 * autocov[lags] @ (1 - weight) ** lags, autocov[0])
    return float(within * weight / (2 - weight) + 2 * of_mean)
