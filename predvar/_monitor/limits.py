"""Control limits, from the indices of training rows that the model had not seen."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from predvar._core.charting import smooth
from predvar._data.rows import Rows
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._monitor.chart import Chart, Limits
from predvar._monitor.rounding import rounded
from predvar._monitor.steps import find_steps
from predvar._monitor.system import System, exact_relations, joined
from predvar._runtime.errors import warn
from predvar._runtime.warnings import FailedFoldsWarning, UnsteadyTrainingWarning
from predvar._statistics.folds import N_FOLDS, held_out_blocks

_KEPT = 1 - 1 / N_FOLDS  # the share of the rows that a fold is fitted to

# A chi-squared index has variance / mean^2 of at most 2. Far above that, a few rows decide both
# moments, and the matched quantile can be anything down to zero.
_MOST_SPREAD = 10
# Held-out indices this many times their expected size leave the monitor all but blind.
_MOST_INFLATION = 10
_MOST_DRIFT = 3  # the same ratio, up to which the rows count as steady but for their steps
# A copy or sum that holds only without a block must not count in it: this slack hides it.
_BLIND_SLACK = 30.0
_SHARES = 0.25, 0.6, 1  # of the held-out cells that are kept, to learn what gaps do to the index
_THINNED_CELLS = 20_000  # of each block, which measure that to about half a percent


def needs_factors(model: Model) -> bool:
    """Tell whether the model has a sample covariance from too few rows to invert it.

    Its distances would grow so fast as rows are taken away that no fold could stand for it.
    """
    n_windows = model.n_effective or model.n_windows
    return isinstance(model.covariance, DenseCovariance) and n_windows < 2 * model.n_channels


def _with_steps(system: System, rows: Rows) -> System:
    """Make room for the latent variables that move in steps over these rows."""
    parts = [system.innovations(*series) for series in joined(rows.segments(system.model.order))]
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
    systems = [system, stepped] if stepped.jumps.size else [system]
    (found, *others), thinned = _held_out_indices(systems, rows, folds)
    for calmer in others:
        # Room for steps costs sensitivity to jolts, unless their level is watched instead. So they
        # must be what scatters the index, and not a detail of rows that drift anyway.
        before = _three(found)[2]
        after = _three(calmer)[2]
        helps = stepped.levels.any() or after.var() < before.var() / 2
        if helps and after.mean() < _MOST_DRIFT * system.model.covariance.rank:
            system = stepped
            found = calmer
    return system, _chart(system, rows, found, _curve(system, thinned), alpha, weight)


def _chart(
    system: System, rows: Rows, found: np.ndarray, curve: np.ndarray, alpha: float, weight: float
) -> Chart:
    # Rows with gaps are put on the full scale by the very moments that they help to measure.
    kept = system.freedom - _three(found[:, 2:]).mean(axis=1)
    mean = _three(found).mean(axis=1) * system.freedom / np.maximum(kept, 1e-9)
    chart = Chart(Limits(0, 0, 0), mean, 2 / np.maximum(system.freedom, 1), curve, weight)
    for _ in range(5 if found[:, 2:].any() else 1):
        indices = _three(chart.on_full_scale(system, found))
        indices[system.freedom < 1e-6] = 0  # the model has no such part
        mean = indices.mean(axis=1)
        spread = np.var(indices / np.where(mean > 0, mean, 1)[:, None], axis=1, ddof=1)
        chart = chart._replace(mean=mean, spread=spread)

    excess = mean[2] / system.model.covariance.rank
    if excess > _MOST_INFLATION or spread[2] > _MOST_SPREAD:
        warn(
            "The training rows do not look like one steady state: on held-out rows the combined "
            f"index averages {excess:.3g} times what the model expects, and reaches "
            f"{indices[2].max():.3g}. The limits allow for that, so small faults may pass. Remove "
            "outliers and upsets from the training rows, or train on more of them.",
            UnsteadyTrainingWarning,
        )
    if weight < 1 or system.fills:
        gains = _gains_from_all_rows(system, rows, chart)
        chart = chart._replace(curve=np.array([curve[0], curve[1] * gains / gains[-1]]))
        if weight < 1:  # the gain is little beside one row's scatter, but not beside a mean's
            indices = indices * gains[-1]
            mean = mean * gains[-1]
    limits = Limits(*(_limit(each, alpha, weight) for each in indices))
    return chart._replace(limits=limits, mean=mean)


def _wishart(model: Model) -> float:
    """Estimating a dense covariance raises the index of new rows by 1 / (1 - this)."""
    n = model.n_effective or model.n_windows
    is_dense = type(model.covariance) is DenseCovariance
    return min((model.covariance.rank + 3) / (n + 1), 0.6) if is_dense else 0.0


def _thinned(system: System, run: np.ndarray) -> np.ndarray:
    """Return, for each share of cells kept, the sums of: 1, the combined index, its freedom."""
    count = system.model.order + int(np.clip(_THINNED_CELLS // run.shape[1], 20, 400))
    values = np.array(run[max(len(run) - count, 0) // 2 :][:count], float)
    draws = np.random.default_rng(len(run)).random(values.shape)
    sums = []
    for share in _SHARES:
        found = system.indices(np.where(draws < share, values, np.nan))
        found = found[~np.isnan(found[:, 0])]
        freedom = len(found) * system.freedom[2] - found[:, 2:].sum()
        sums.append([len(found), found[:, :2].sum(), freedom])
    return np.array(sums)


def _curve(system: System, thinned: np.ndarray) -> np.ndarray:
    """Return the folds' `Chart.curve`. The model's errors weigh differently among fewer sensors.

    That is measured up to the share of cells that the training rows had, and assumed beyond.
    """
    count, total, freedom = thinned.T
    if not (system.fills and (thinned > 0).all()):
        return np.ones((2, 1))
    shares = freedom / count / system.freedom[2]
    means = total / freedom
    wishart = _wishart(system.model) / _KEPT
    means *= (1 - wishart) / (1 - wishart * shares[-1]) / means[-1]
    curve = np.array([[*shares, 1], [*means, 1]])
    later = np.minimum.accumulate(curve[0, ::-1])[::-1]
    return curve[:, np.append(curve[0, :-1] < later[1:] - 0.01, True)]


def _gains_from_all_rows(system: System, rows: Rows, chart: Chart) -> np.ndarray:
    """Return the index of new rows under the model over that under the folds', along the curve."""
    model = system.model
    (shares, means) = chart.curve
    if isinstance(model.covariance, DenseCovariance):
        return (1 - _wishart(model) * shares / _KEPT) / (1 - _wishart(model) * shares)
    # Factors have no such formula. Their optimism falls as 1 / rows, but held-out rows also drift:
    # only as much is taken for optimism as factors of pure noise would cause (Marchenko-Pastur).
    own = np.vstack([system.indices(*series) for series in joined(rows.segments(model.order))])
    fitted = np.nanmean(_three(chart.on_full_scale(system, own))[2])
    (p, count) = model.covariance.factors.shape
    n = _KEPT * model.n_windows
    optimism = np.clip(1 - fitted / chart.mean[2] / means, 0, count * (n**-0.5 + p**-0.5) ** 2)
    return 1 - (1 - _KEPT) * optimism


def _three(found: np.ndarray) -> np.ndarray:
    return np.array([found[:, 0], found[:, 1], found[:, 0] + found[:, 1]])


def _held_out_indices(
    systems: list[System], rows: Rows, folds: Iterable[Model | ValueError]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each system's (n, 4) indices by models that had not seen the rows, and `_thinned`."""
    order = systems[0].model.order
    blocks = held_out_blocks(rows)
    found = [np.empty((len(systems), 0, 4))]
    failures = []
    thinned = np.zeros((len(_SHARES), 3))
    enough = sum(block.n_windows(order) for block in blocks) >= 2 * N_FOLDS
    for block, model in zip(blocks, folds, strict=True) if enough else ():
        if isinstance(model, ValueError):
            failures.append(model)
            continue
        alike = [_around(model, system, rows) for system in systems]
        runs = block.segments(order)
        resolution = systems[0].resolution
        parts = []
        for values, breaks in joined(runs):
            values = rounded(values, resolution)
            indices = np.array([system.indices(values, breaks) for system in alike])
            # A channel that only this block has is, to the fold, missing throughout.
            indices[..., 3] += len(model.unobserved) - len(systems[0].model.unobserved)
            parts.append(indices)
        if parts:
            indices = np.hstack(parts)
            if block.interleaving:  # smoothing depends on how the index moves from row to row
                spans = [span for span in block.spans if span[2] - span[1] > order]
                indices = indices[:, np.argsort(replace(block, spans=spans).times())]
            found.append(indices[:, ~np.isnan(indices[0, :, 0])])
        if runs and systems[0].fills:
            thinned += _thinned(alike[-1], rounded(max(runs, key=len), resolution))
    held_out = np.hstack(found)
    if failures:
        problem = (
            f"Limits come from refitting without each of {N_FOLDS} blocks of rows in turn, and "
            f"{len(failures)} of those fits failed"
        )
        cure = f"Train on more rows, or use a smaller model. The first failure: {failures[0]}"
        if len(failures) > N_FOLDS // 2 or held_out.shape[1] < 2:
            raise ValueError(f"{problem}. {cure}") from failures[0]
        warn(f"{problem}, so the limits rest on the other blocks. {cure}", FailedFoldsWarning)
    elif held_out.shape[1] < 2 * N_FOLDS:
        raise ValueError(
            f"Too few rows to set limits: {rows.n_rows} usable rows cannot be split into "
            f"{N_FOLDS} blocks for cross-validation at order {order}. Train on more rows."
        )
    return held_out, thinned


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
