"""Fit the members: the drift, and each view's autoregressions, by least squares on lagged sums."""

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.members import (
    Baseline,
    Members,
    Record,
    View,
    baselines,
    gapless,
    input_terms,
)
from predvar._runtime.numerics import EPS, LEAST_VARIANCE
from predvar._statistics.moments import measure
from predvar._uses.dynamics import roots

MOST_OWN_LAGS = 12  # a year of months; longer cycles are for `seasons`
_LAG_PRICE = 4  # of n log(variance): between AIC's 2 and BIC's log n
_TREND_BLOCKS = 7  # enough for a t statistic, and each long enough to average noise out
_TREND_T = 5  # a random walk with no drift passes about once in a hundred
_SHORTEST_STALL = 8  # rows in a block: fewer cannot average the noise out
_STALL_STDS = 3  # twice running, which chance does about once in a hundred thousand
_MAD_TO_STD = 1.4826  # for normal values
_MOST_LEVERAGE = 4  # an ordinary row's is about the latent variables over the rows, so under 1


def find_drift(record: Record, seasons: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's rise in a row, and whether it is steady enough to be a trend.

    The rise is taken over a long lag of whole seasons, and its mean compared among blocks of time.
    """
    season = max(seasons, default=1)
    (n, width) = record.rows.shape
    lag = min(n // (_TREND_BLOCKS + 1), (record.ages().max() + 1) // 2)
    lag = max(lag // season, 1) * season
    changes = kernel.deviations(record.rows, record.starts, 0, lag, 1, np.zeros(width))
    blocks = np.array_split(np.flatnonzero(record.ages() >= lag), _TREND_BLOCKS)
    rises = np.array([known_mean(changes[block]) for block in blocks]) / lag
    rise = known_mean(rises)
    count = np.count_nonzero(~np.isnan(rises), axis=0)
    steady = (count > 3) & (rise**2 * (count - 1) > _TREND_T**2 * known_mean((rises - rise) ** 2))
    return np.nan_to_num(rise), steady


def find_stalls(record: Record, seasons: tuple[int, ...], drift: np.ndarray) -> np.ndarray:
    """Return which columns have lost more than half of their drift in the last rows.

    Means of blocks are compared, at each length of block. The last two rises must both fall short,
    which a spike cannot bring about.
    """
    stalled = np.zeros(len(drift), bool)
    columns = np.flatnonzero(drift)
    season = max(seasons, default=1)
    rows = record.rows[:, columns] * np.sign(drift[columns])
    size = -(-_SHORTEST_STALL // season) * season
    while len(columns) and (count := len(rows) // size) > _TREND_BLOCKS:
        first = len(rows) - count * size
        blocks = rows[first:].reshape(count, size, -1).swapaxes(0, 1)
        rises = np.diff(known_mean(blocks), axis=0)
        rises[record.ages()[first + 2 * size - 1 :: size] < 2 * size - 1] = np.nan  # across runs
        ends_known = ~np.isnan(rises[-2:]).any(axis=0)
        if ends_known.any():
            rises = rises[:, ends_known]
            usual = np.nanmedian(rises, axis=0)
            scatter = _MAD_TO_STD * np.nanmedian(np.abs(rises - usual), axis=0)
            least = np.minimum(usual / 2, usual - _STALL_STDS * scatter)
            stalled[columns[ends_known]] |= (usual > 0) & (rises[-2:] < least).all(axis=0)
        size *= 2
    return stalled


def known_mean(rows: np.ndarray) -> np.ndarray:
    """Like np.nanmean, but silent of an empty column."""
    if len(rows) and not np.isnan(total := rows.sum(axis=0)).any():
        return total / len(rows)
    known = ~np.isnan(rows)
    with np.errstate(invalid="ignore"):
        return np.where(known, rows, 0).sum(axis=0) / known.sum(axis=0)


def own_order(record: Record) -> int:
    """Return as many lags as leave half of the windows that one lag would, and six for each."""
    streaks = record.streaks(gapless(record.rows))
    orders = np.arange(1, MOST_OWN_LAGS + 1)
    windows = np.count_nonzero(streaks > 1 + orders[:, None], axis=1)
    return max(1, int(np.count_nonzero(windows >= np.maximum(windows[0] / 2, 6 * orders))))


def fit_members(
    record: Record,
    seasons: tuple[int, ...],
    drift: np.ndarray,
    weights: np.ndarray,
    orders: tuple[int, int, int],
    *,
    level_rows: int,
) -> Members:
    """`orders` are the lags of each channel, of the latent series and of the inputs."""
    bases = baselines(seasons, level_rows)
    views = [_fit_view(record, base, drift, weights, orders) for base in bases]
    return Members(seasons, orders[2], drift, weights, views, level_rows)


def _fit_view(
    record: Record,
    baseline: Baseline,
    drift: np.ndarray,
    weights: np.ndarray,
    orders: tuple[int, int, int],
) -> View:
    found = baseline.deviations(record, 0, drift)
    known = gapless(found)
    whole = record.streaks(known) > max(orders)
    if whole.sum() <= max(orders):
        season = f"after a first season of {baseline.period}, " * (baseline.period > 1)
        raise ValueError(
            f"There are too few rows: {season}only {whole.sum()} of those that train the "
            f"validation follow {max(orders)} rows without a gap. Pass more or longer runs, lower "
            "order or input_lags, leave out long seasons, or set missing='fill' if there are gaps."
        )
    found[~known] = 0
    channels = np.ascontiguousarray(found[:, : record.n_channels])
    windows = _Windows(whole, found[:, record.n_channels :], orders[2])
    latent = channels @ weights
    loadings = _solve(latent.T @ latent, latent.T @ channels)
    own = windows.own_lags(channels, orders[0])
    static = [np.zeros_like(part) for part in own]
    if 0 < latent.shape[1] < record.n_channels:
        channels -= latent @ loadings
        static = [*windows.own_lags(channels, orders[0])]
    return View(*own, *windows.var(latent, orders[1]), loadings, *static[:2])


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The ridge is above the rounding of the sums, so a copied or constant series does no harm."""
    return np.linalg.solve(
        gram + np.diag(LEAST_VARIANCE * gram.diagonal() + LEAST_VARIANCE**2), right
    )


class _Windows:
    """Regressions at the rows marked `whole`, with the inputs' terms partialled out."""

    def __init__(self, whole: np.ndarray, inputs: np.ndarray, input_lags: int) -> None:
        self.times = np.flatnonzero(whole)
        self.spans = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
        terms = input_terms(inputs, self.times, input_lags)
        values, axes = np.linalg.eigh(terms.T @ terms)
        kept = values > LEAST_VARIANCE * values.max(initial=0)
        self.basis = axes[:, kept] / np.sqrt(values[kept])
        self.terms = terms @ self.basis  # orthonormal

    def _explained(self, series: np.ndarray, order: int) -> np.ndarray:
        """Return (order + 1, terms, columns): each lag of the series along each term."""
        if not self.terms.size:
            return np.zeros((order + 1, 0, series.shape[1]))
        return np.array([self.terms.T @ series[self.times - lag] for lag in range(order + 1)])

    def own_lags(self, series: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each column's stable coefficients, of an order of its own, effects and noise."""
        n = len(self.times)
        explained = self._explained(series, order)
        sums = kernel.own_lag_sums(series, self.spans, order)
        sums[np.diag_indices(order + 1)] += LEAST_VARIANCE * np.trace(sums) + LEAST_VARIANCE**2
        if explained.size:
            sums -= np.einsum("akp,bkp->abp", explained, explained)
        coefs, errors = kernel.solve_own_lags(sums, _LAG_PRICE / n)
        effects = self.basis @ (explained[0] - np.einsum("ap,akp->kp", coefs, explained[1:]))
        return coefs, effects, errors / n

    def var(self, latent: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stable coefficients of a VAR, and the inputs' effects."""
        if not (dim := latent.shape[1]):
            return np.zeros((0, 0, 0)), np.zeros((len(self.basis), 0))
        segments = [latent[first - order : end] for first, end in self.spans.tolist()]
        moments = measure(segments, order, EPS)
        sums = moments.about(np.zeros(dim), np.ones(dim)).products
        # A late jump reaches the first lags only, and the others would multiply it by chance.
        for lag in range(1, order + 1):
            block = slice(lag * dim, (lag + 1) * dim)
            unseen = segments[-1][-lag:]
            leverage = np.sum(unseen.T * _solve(sums[block, block], unseen.T), axis=0)
            jumps = unseen[leverage > _MOST_LEVERAGE]
            sums[block, block] += jumps.T @ jumps
        explained = np.hstack([*self._explained(latent, order)])
        sums += np.diag(LEAST_VARIANCE * sums.diagonal()) - explained.T @ explained
        coefs = _solve(sums[dim:, dim:], sums[dim:, :dim]).reshape(order, dim, dim)
        radius = max(roots(coefs.swapaxes(1, 2)).modulus[0], 1)
        coefs /= radius ** np.arange(1, order + 1)[:, None, None]
        effects = explained[:, :dim] - explained[:, dim:] @ coefs.reshape(-1, dim)
        return coefs.swapaxes(1, 2).copy(), self.basis @ effects
