"""Channels that are seldom read twice in a row: drawn once, from the others and their own readings.

Left to the rounds of the fit, such a channel starts as a comb about its mean. The fit makes that
comb a latent variable, and the draws confirm it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from predvar._gaps.table import Table
from predvar._runtime.numerics import LEAST_VARIANCE

_FEW_PAIRS = 0.1  # of the expected adjacent readings; with more, the rounds find the own lags
_MOST_AXES = 10  # principal components to regress on; later ones are mostly noise
_READINGS_AN_AXIS = 4  # with fewer, the choice among the regressions is itself overfitted
_MEMORIES = np.geomspace(0.05, 200, 30)  # in usual steps between readings: from none to a walk


class Held(NamedTuple):
    """Missing cells that keep one draw through the rounds."""

    table: Table  # with the same values, in which those cells count as observed
    cells: tuple[np.ndarray, np.ndarray]
    mirror: np.ndarray  # the draw's mirror image about its mean


class _Regression(NamedTuple):
    loss: float
    coefs: np.ndarray
    decay: float  # the residual's correlation over d rows is exp(-decay d)
    std: float  # of the residual


def hold_sparse_channels(table: Table) -> Held:
    """Draw the sparse channels in place. The other channels' gaps must hold a first guess."""
    rows, channels = table.cells
    seen = np.ones(table.values.shape, bool)
    seen[rows, channels] = False
    is_sparse = _is_sparse(table, seen)
    held = is_sparse[channels] & (table.active[rows] > 0)
    cells = rows[held], channels[held]
    if not held.any():
        return Held(table, cells, np.empty(0))

    rng = np.random.default_rng(0)
    regressors = _regressors(table, (table.scale > 0) & ~is_sparse, rng)
    times = _times(table)
    mirrors = []
    for j in np.flatnonzero(is_sparse):
        target = (table.values[:, j] - table.mean[j]) / table.scale[j]
        mean, noise = _conditional(target, seen[:, j], regressors, times, rng)
        gaps = ~seen[:, j]
        table.values[gaps, j] = table.mean[j] + table.scale[j] * (mean + noise)[gaps]
        own = cells[0][slice(*np.searchsorted(cells[1], [j, j + 1]))]
        mirrors.append(table.mean[j] + table.scale[j] * (mean - noise)[own])
    starts = np.searchsorted(channels[~held], np.arange(len(table.starts)))
    rest = replace(table, starts=starts.astype(table.starts.dtype), rows=rows[~held])
    return Held(rest, cells, np.concatenate(mirrors))


def _is_sparse(table: Table, seen: np.ndarray) -> np.ndarray:
    varies = table.scale > 0
    if not varies.any():
        return varies
    pairs = np.count_nonzero(seen[1:] & seen[:-1], axis=0)
    # Where most channels are combs the median is 0, so chance sets the mark as well.
    by_chance = np.minimum(table.n_observed**2 / table.active.sum(), pairs[varies].max())
    return varies & (pairs < _FEW_PAIRS * np.maximum(np.median(pairs[varies]), by_chance))


def _times(table: Table) -> np.ndarray:
    """Return each row's time, with the spans too far apart for any memory to cross."""
    jumps = np.zeros(len(table.values))
    jumps[[top for top, _ in table.spans]] = len(jumps) * _MEMORIES[-1] ** 2
    return np.cumsum(1 + jumps)


def _regressors(table: Table, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a constant and these channels' leading principal components, with unit variance."""
    standard = table.values[:, chosen]
    standard -= table.mean[chosen]
    standard /= table.scale[chosen]
    image = rng.standard_normal((standard.shape[1], min(2 * _MOST_AXES, *standard.shape)))
    for _ in range(3):  # of subspace iteration: any basis near the leading axes will do
        image = linalg.qr(standard.T @ (standard @ image), mode="economic")[0]
    scores, values, _ = np.linalg.svd(standard @ image, full_matrices=False)
    count = min(np.count_nonzero(values**2 > LEAST_VARIANCE * len(scores)), _MOST_AXES)
    return np.c_[np.ones(len(scores)), scores[:, :count] * np.sqrt(len(scores))]


def _regress(target: np.ndarray, regressors: np.ndarray, times: np.ndarray) -> _Regression:
    """Choose the leading regressors and the residual's AR(1) by exact likelihood, with BIC."""
    n = len(target)
    width = min(regressors.shape[1], max(n // _READINGS_AN_AXIS, 1))
    both = np.c_[regressors[:, :width], target]
    steps = np.diff(times, prepend=-np.inf)
    usual = min(np.median(steps[1:]), times[-1] - times[0])
    sizes = np.arange(1, width + 1)
    found = []
    for decay in [np.inf, *(1 / (_MEMORIES * usual))]:
        kept = np.exp(-decay * steps)[:, None]
        fresh = np.sqrt(-np.expm1(-2 * decay * steps))[:, None]
        white = (both - kept * np.roll(both, 1, axis=0)) / fresh
        upper = np.asarray(np.linalg.qr(white, mode="r"))
        squares = np.cumsum(upper[::-1, -1] ** 2)[::-1][1:] + LEAST_VARIANCE * n
        n_fitted = sizes + np.isfinite(decay)
        losses = n * np.log(squares) + 2 * np.log(fresh).sum() + np.log(n) * n_fitted
        size = int(losses.argmin()) + 1
        coefs = np.linalg.lstsq(upper[:size, :size], upper[:size, -1], rcond=None)[0]
        # Akaike's factor allows for the errors of the coefficients.
        variance = squares[size - 1] / n * (n + size) / (n - size)
        found.append(_Regression(losses[size - 1], coefs, decay, np.sqrt(variance)))
    return min(found, key=lambda each: each.loss)


def _conditional(
    target: np.ndarray,
    seen: np.ndarray,
    regressors: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a channel's mean in each row given its readings, and a draw's distance from that."""
    fit = _regress(target[seen], regressors[seen], times[seen])
    explained = regressors[:, : len(fit.coefs)] @ fit.coefs
    # The residuals' precision is tridiagonal: L'L, where L takes them to their innovations.
    steps = np.diff(times, prepend=-np.inf)
    gain = 1 / np.sqrt(-np.expm1(-2 * fit.decay * steps))
    back = np.append((-np.exp(-fit.decay * steps) * gain)[1:], 0)
    beside = back * np.roll(gain, -1)
    known = np.where(seen, target - explained, 0)
    shocks = fit.std * rng.standard_normal(len(target))
    pull = -beside * np.roll(known, -1) - np.roll(beside * known, 1)
    push = gain * shocks + back * np.roll(shocks, -1)
    bands = np.array([gain**2 + back**2, beside * ~(seen | np.roll(seen, -1))])
    residual, noise = linalg.solveh_banded(bands, np.c_[pull, push], lower=True).T
    return explained + residual, noise
