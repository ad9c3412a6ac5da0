"""A separate draw for channels that are seldom read twice in a row, such as a lab result.

Left to the rounds of `rounds.py`, such a channel would start as a comb: its mean, with a spike at
each reading. The fit would make that comb a latent variable, and the draws would confirm it.

So each such channel is regressed on the principal components of the others, with AR(1) residuals.
It is drawn once from that regression, and keeps the draw through all the rounds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from predvar._gaps.table import RowsToFill
from predvar._runtime.numerics import LEAST_VARIANCE

# A channel is sparse if it has under this share of the usual number of adjacent readings. With
# more, the rounds can find its own lags.
_FEW_PAIRS = 0.1
# At most this many principal components are regressors, since later ones are mostly noise.
_MOST_AXES = 10
# Each regressor needs this many readings, or the choice among the regressions is itself overfitted.
_READINGS_PER_REGRESSOR = 4
# These are the residual's time constants to choose from, in units of the usual time between two
# readings. They range from almost white noise to almost a random walk.
_TIME_CONSTANTS = np.geomspace(0.05, 200, 30)
# This many steps of subspace iteration are enough, since any basis near the leading axes will do.
_POWER_STEPS = 3


class HeldCells(NamedTuple):
    """The missing cells that keep one draw through the rounds."""

    table: RowsToFill  # shares the original's values, but counts these cells as observed
    cells: tuple[np.ndarray, np.ndarray]  # their rows and their channels
    antithetic: np.ndarray  # their values with the draw's noise negated


class _Regression(NamedTuple):
    """A channel's regression on the leading regressors, with an AR(1) residual."""

    bic: float
    coefs: np.ndarray
    rate: float  # the residual's correlation over d rows is exp(-rate * d)
    std: float  # of the residual


def hold_sparse_channels(table: RowsToFill) -> HeldCells:
    """Draw the sparse channels in place. The other channels' gaps must hold a first guess."""
    rows, channels = table.cells
    is_seen = np.ones(table.values.shape, bool)
    is_seen[rows, channels] = False
    is_sparse = _find_sparse_channels(table, is_seen)
    is_held = is_sparse[channels] & (table.active[rows] > 0)
    held_rows = rows[is_held]
    held_channels = channels[is_held]
    if not is_held.any():
        return HeldCells(table, (held_rows, held_channels), antithetic=np.empty(0))

    rng = np.random.default_rng(0)
    regressors = _regressors(table, (table.scale > 0) & ~is_sparse, rng)
    times = _times(table)
    antithetic = np.empty(len(held_rows))
    for j in np.flatnonzero(is_sparse):
        seen = is_seen[:, j]
        target = (table.values[:, j] - table.mean[j]) / table.scale[j]
        regression = _choose_regression(target[seen], regressors[seen], times[seen])
        explained = regressors[:, : len(regression.coefs)] @ regression.coefs
        residual, noise = _draw_residual(target - explained, seen, regression, times=times, rng=rng)
        mean = explained + residual
        table.values[~seen, j] = table.mean[j] + table.scale[j] * (mean + noise)[~seen]
        first, end = np.searchsorted(held_channels, [j, j + 1])
        own_rows = held_rows[first:end]
        antithetic[first:end] = table.mean[j] + table.scale[j] * (mean - noise)[own_rows]

    starts = np.searchsorted(channels[~is_held], np.arange(len(table.starts)))
    rest = replace(table, starts=starts.astype(table.starts.dtype), rows=rows[~is_held])
    return HeldCells(rest, (held_rows, held_channels), antithetic)


def _find_sparse_channels(table: RowsToFill, is_seen: np.ndarray) -> np.ndarray:
    """Return whether each channel (p,) has far fewer adjacent readings than is usual."""
    varies = table.scale > 0
    if not varies.any():
        return varies
    n_pairs = np.count_nonzero(is_seen[1:] & is_seen[:-1], axis=0)
    # If most channels are sparse the median is 0, so compare with readings at random times too.
    by_chance = np.minimum(table.n_observed**2 / table.active.sum(), n_pairs[varies].max())
    usual = np.maximum(np.median(n_pairs[varies]), by_chance)
    return varies & (n_pairs < _FEW_PAIRS * usual)


def _times(table: RowsToFill) -> np.ndarray:
    """Return each row's time, with the spans so far apart that no residual is correlated across."""
    jumps = np.zeros(len(table.values))
    first_rows = [start for start, _ in table.spans]
    jumps[first_rows] = len(jumps) * _TIME_CONSTANTS[-1] ** 2
    return np.cumsum(1 + jumps)


def _regressors(table: RowsToFill, is_chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return (n, 1 + m): a constant, and these channels' principal components with variance 1."""
    standardised = table.values[:, is_chosen]
    standardised -= table.mean[is_chosen]
    standardised /= table.scale[is_chosen]
    n, p = standardised.shape
    axes = rng.standard_normal((p, min(2 * _MOST_AXES, n, p)))
    for _ in range(_POWER_STEPS):
        axes, _ = linalg.qr(standardised.T @ (standardised @ axes), mode="economic")
    scores, singular_values, _ = np.linalg.svd(standardised @ axes, full_matrices=False)
    rank = np.count_nonzero(singular_values**2 > LEAST_VARIANCE * n)
    return np.c_[np.ones(n), scores[:, : min(rank, _MOST_AXES)] * np.sqrt(n)]


def _choose_regression(
    target: np.ndarray, regressors: np.ndarray, times: np.ndarray
) -> _Regression:
    """Return the regression of a channel's readings that has the least BIC (Schwarz, 1978)."""
    most_regressors = max(len(target) // _READINGS_PER_REGRESSOR, 1)
    augmented = np.c_[regressors[:, :most_regressors], target]
    intervals = np.diff(times, prepend=-np.inf)
    usual_interval = min(np.median(intervals[1:]), times[-1] - times[0])
    rates = [np.inf, *(1 / (_TIME_CONSTANTS * usual_interval))]  # The first is white noise.
    candidates = [_regress_at_rate(augmented, intervals, rate) for rate in rates]
    return min(candidates, key=lambda regression: regression.bic)


def _regress_at_rate(augmented: np.ndarray, intervals: np.ndarray, rate: float) -> _Regression:
    """Return the best regression of the last column on leading ones, by exact likelihood.

    The transformation of Prais and Winsten (1954), here for uneven intervals, whitens the residual.
    One QR decomposition then gives the residual sum of squares for every number of regressors.
    """
    n, n_columns = augmented.shape
    correlations = np.exp(-rate * intervals)[:, None]
    innovation_stds = np.sqrt(-np.expm1(-2 * rate * intervals))[:, None]
    whitened = (augmented - correlations * np.roll(augmented, 1, axis=0)) / innovation_stds
    triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
    rotated_target = triangle[:, -1]
    tail_squares = np.cumsum(rotated_target[::-1] ** 2)[::-1]
    residual_squares = tail_squares[1:] + LEAST_VARIANCE * n

    n_parameters = np.arange(1, n_columns)
    if np.isfinite(rate):
        n_parameters += 1
    deviances = n * np.log(residual_squares) + 2 * np.log(innovation_stds).sum()
    bics = deviances + np.log(n) * n_parameters
    best = int(bics.argmin())
    size = best + 1
    coefs = np.linalg.lstsq(triangle[:size, :size], rotated_target[:size], rcond=None)[0]
    # The factor of the final prediction error (Akaike, 1969) allows for the coefficients' errors.
    variance = residual_squares[best] / n * (n + size) / (n - size)
    return _Regression(bic=bics[best], coefs=coefs, rate=rate, std=np.sqrt(variance))


def _draw_residual(
    residual: np.ndarray,
    is_seen: np.ndarray,
    regression: _Regression,
    *,
    times: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the AR(1) residual's mean (n,) given its seen rows, and a draw's distance from that.

    Both have a meaning only in the rows that are not seen.
    """
    # A bidiagonal L takes the residuals to their innovations, so their precision L'L is
    # tridiagonal. Each subdiagonal ends with a 0, so np.roll brings nothing around from the end.
    intervals = np.diff(times, prepend=-np.inf)
    diagonal = 1 / np.sqrt(-np.expm1(-2 * regression.rate * intervals))
    subdiagonal = np.append((-np.exp(-regression.rate * intervals) * diagonal)[1:], 0)
    precision_diagonal = diagonal**2 + subdiagonal**2
    precision_subdiagonal = subdiagonal * np.roll(diagonal, -1)

    # The seen rows move to the right-hand side, and their links in the matrix are cut.
    known = np.where(is_seen, residual, 0)
    from_next = precision_subdiagonal * np.roll(known, -1)
    from_previous = np.roll(precision_subdiagonal * known, 1)
    links_two_gaps = ~(is_seen | np.roll(is_seen, -1))
    bands = np.array([precision_diagonal, np.where(links_two_gaps, precision_subdiagonal, 0)])

    # Solving for L' times white noise gives noise with the conditional covariance.
    shocks = regression.std * rng.standard_normal(len(residual))
    transformed_shocks = diagonal * shocks + subdiagonal * np.roll(shocks, -1)
    right_sides = np.c_[-from_next - from_previous, transformed_shocks]
    mean, noise = linalg.solveh_banded(bands, right_sides, lower=True).T
    return mean, noise
