"""Fit the members: each view's autoregressions and its VAR, by least squares.

A window is a row with all of its lags. The regressions need only the sums of products over the
windows without a gap. The inputs are partialled out of those sums, and their effects are recovered
afterwards (Frisch and Waugh, 1933; Lovell, 1963).
"""

from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.baselines import Baseline, make_baselines
from predvar._forecaster.members import Members, View, input_terms
from predvar._forecaster.runs import StandardisedRuns, has_no_gap
from predvar._runtime.numerics import EPS, LEAST_VARIANCE
from predvar._statistics.moments import measure
from predvar._uses.dynamics import roots

# A channel's own lags go back at most a year of months. Longer cycles are for `seasons`.
MOST_OWN_LAGS = 12
# A gap spoils every window that holds it. So there are only as many own lags as leave this share
# of the windows that one lag would have, ...
_LEAST_WINDOW_SHARE = 0.5
# ... and as leave this many windows for each lag.
_WINDOWS_PER_LAG = 6
# A channel takes the order that minimises n log(error variance) + _LAG_PENALTY * order. The value
# lies between the 2 of AIC (Akaike, 1974) and the log n of BIC (Schwarz, 1978).
_LAG_PENALTY = 4
# One of the last rows is an outlier if its leverage is above this. An ordinary row's leverage
# is about the number of latent variables over the number of rows, and so below 1.
_MOST_LEVERAGE = 4


class Orders(NamedTuple):
    """The numbers of lags in the regressions."""

    own: int  # the most that a channel may choose
    latent: int
    inputs: int  # beside the inputs' present values


class _Autoregressions(NamedTuple):
    coefs: np.ndarray  # (order, p)
    effects: np.ndarray  # (terms, p)
    noise_variance: np.ndarray  # (p,)


def affordable_own_order(runs: StandardisedRuns) -> int:
    """Return the most own lags for which enough windows have no gap. It is at least 1."""
    streaks = runs.streaks(has_no_gap(runs.rows))
    orders = np.arange(1, MOST_OWN_LAGS + 1)
    # Beside the row and its lags, a window of changes needs one earlier row.
    n_windows = np.count_nonzero(streaks >= orders[:, None] + 2, axis=1)
    needed = np.maximum(_LEAST_WINDOW_SHARE * n_windows[0], _WINDOWS_PER_LAG * orders)
    return max(int(np.count_nonzero(n_windows >= needed)), 1)


def fit_members(
    runs: StandardisedRuns,
    seasons: tuple[int, ...],
    orders: Orders,
    *,
    drift: np.ndarray,
    latent_weights: np.ndarray,
    level_rows: int,
) -> Members:
    """Fit a view to the deviations from each baseline, given the drift and the latent weights."""
    views = [
        _fit_view(runs, baseline, orders, drift=drift, latent_weights=latent_weights)
        for baseline in make_baselines(seasons, level_rows)
    ]
    return Members(
        seasons=seasons,
        input_lags=orders.inputs,
        drift=drift,
        latent_weights=latent_weights,
        views=views,
        level_rows=level_rows,
    )


def _fit_view(
    runs: StandardisedRuns,
    baseline: Baseline,
    orders: Orders,
    *,
    drift: np.ndarray,
    latent_weights: np.ndarray,
) -> View:
    p = runs.n_channels
    deviations = baseline.deviations(runs.rows, runs.run_starts, drift)
    is_known = has_no_gap(deviations)
    ends_window = runs.streaks(is_known) > max(orders)
    _require_windows(int(ends_window.sum()), max(orders), baseline)
    deviations[~is_known] = 0  # These rows are in no window, and now add nothing to the loadings.

    regressions = _Regressions(ends_window, deviations[:, p:], orders.inputs)
    channels = np.ascontiguousarray(deviations[:, :p])
    own = regressions.fit_own_lags(channels, orders.own)

    latent = channels @ latent_weights
    loadings = _solve_with_ridge(latent.T @ latent, latent.T @ channels)
    latent_coefs, latent_effects = regressions.fit_var(latent, orders.latent)
    if 0 < latent.shape[1] < p:
        channels -= latent @ loadings  # This leaves the static part, without another copy.
        static = regressions.fit_own_lags(channels, orders.own)
        static_coefs = static.coefs
        static_effects = static.effects
    else:  # There is no latent member, or the latent variables leave no static part.
        static_coefs = np.zeros_like(own.coefs)
        static_effects = np.zeros_like(own.effects)
    return View(
        own_coefs=own.coefs,
        own_effects=own.effects,
        noise_variance=own.noise_variance,
        latent_coefs=latent_coefs,
        latent_effects=latent_effects,
        loadings=loadings,
        static_coefs=static_coefs,
        static_effects=static_effects,
    )


def _require_windows(n_windows: int, longest_lag: int, baseline: Baseline) -> None:
    if n_windows > longest_lag:
        return
    after = f"after a first season of {baseline.period}, " if baseline.period > 1 else ""
    raise ValueError(
        f"There are too few rows: {after}only {n_windows} of the rows that are fitted before "
        f"validation follow {longest_lag} rows without a gap. Pass more or longer runs, lower "
        "order or input_lags, leave out long seasons, or set missing='fill' if there are gaps."
    )


def _solve_with_ridge(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations, with a ridge that lets a series be a copy or a constant.

    The ridge is just above the rounding of the sums, so it shrinks nothing else.
    """
    ridge = LEAST_VARIANCE * gram.diagonal() + LEAST_VARIANCE**2
    return np.linalg.solve(gram + np.diag(ridge), right)


class _Regressions:
    """Regressions on lags and inputs, over the windows that end at the marked rows."""

    def __init__(self, ends_window: np.ndarray, inputs: np.ndarray, input_lags: int) -> None:
        self.times = np.flatnonzero(ends_window)
        edges = np.flatnonzero(np.diff(ends_window, prepend=False, append=False))
        self.spans = edges.reshape(-1, 2)  # the first row and the end of each stretch of times

        # Orthonormal terms make partialling out a subtraction. Collinear directions are dropped.
        terms = input_terms(inputs, self.times, input_lags)
        eigenvalues, eigenvectors = np.linalg.eigh(terms.T @ terms)
        kept = eigenvalues > LEAST_VARIANCE * eigenvalues.max(initial=0)
        self.whitening = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.orthonormal_terms = terms @ self.whitening

    def _projections(self, series: np.ndarray, order: int) -> np.ndarray:
        """Return the (order + 1, kept terms, columns) projections of each lag on the terms."""
        terms = self.orthonormal_terms
        if not terms.size:
            return np.zeros((order + 1, 0, series.shape[1]))
        return np.array([terms.T @ series[self.times - lag] for lag in range(order + 1)])

    def fit_own_lags(self, series: np.ndarray, order: int) -> _Autoregressions:
        """Fit a stable autoregression to each column, which chooses up to `order` lags."""
        n_windows = len(self.times)
        sums = kernel.lagged_products(series, self.spans, order)
        # The ridge keeps the sums positive definite where a column is constant or exact.
        sums[np.diag_indices(order + 1)] += LEAST_VARIANCE * np.trace(sums) + LEAST_VARIANCE**2
        projections = self._projections(series, order)
        if projections.size:
            sums -= np.einsum("akp,bkp->abp", projections, projections)
        coefs, squared_errors = kernel.solve_autoregressions(sums, _LAG_PENALTY / n_windows)
        left_by_lags = projections[0] - np.einsum("ap,akp->kp", coefs, projections[1:])
        return _Autoregressions(coefs, self.whitening @ left_by_lags, squared_errors / n_windows)

    def fit_var(self, latent: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (order, l, l) coefficients of a VAR, and the inputs' (terms, l) effects.

        The roots of an explosive VAR are shrunk until the largest lies on the unit circle.
        """
        n_latent = latent.shape[1]
        if not n_latent:
            return np.zeros((0, 0, 0)), np.zeros((len(self.whitening), 0))
        segments = [latent[first - order : end] for first, end in self.spans.tolist()]
        # These are the sums of products of [v_t, v_(t-1), ..., v_(t-order)], without centring.
        sums = measure(segments, order, EPS).about(np.zeros(n_latent), np.ones(n_latent)).products
        _penalise_late_outliers(sums, segments[-1], order)
        projections = np.hstack(list(self._projections(latent, order)))
        sums += np.diag(LEAST_VARIANCE * sums.diagonal()) - projections.T @ projections

        present = slice(n_latent)
        lags = slice(n_latent, None)
        solution = _solve_with_ridge(sums[lags, lags], sums[lags, present])
        transposed_coefs = solution.reshape(order, n_latent, n_latent)
        spectral_radius = roots(transposed_coefs.swapaxes(1, 2)).modulus[0]
        transposed_coefs /= max(spectral_radius, 1) ** np.arange(1, order + 1)[:, None, None]

        stacked_coefs = transposed_coefs.reshape(-1, n_latent)
        left_by_lags = projections[:, present] - projections[:, lags] @ stacked_coefs
        return transposed_coefs.swapaxes(1, 2).copy(), self.whitening @ left_by_lags


def _penalise_late_outliers(sums: np.ndarray, last_segment: np.ndarray, order: int) -> None:
    """Add a ridge to the VAR's sums, in place, along any outlier among the last rows.

    The last j rows have never served as lag j. If they move in a direction that was quiet before,
    the coefficients of that lag were fitted to noise, and a forecast would multiply that move by
    them. The ridge shrinks just those coefficients.
    """
    n_latent = last_segment.shape[1]
    for lag in range(1, order + 1):
        block = slice(lag * n_latent, (lag + 1) * n_latent)
        unseen = last_segment[-lag:]
        leverage = np.sum(unseen.T * _solve_with_ridge(sums[block, block], unseen.T), axis=0)
        outliers = unseen[leverage > _MOST_LEVERAGE]
        sums[block, block] += outliers.T @ outliers
