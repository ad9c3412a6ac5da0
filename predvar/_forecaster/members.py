"""The fitted members, and how each of them forecasts from standardised runs.

A member forecasts the deviations from its view's baseline, one step after another, and the
baseline is then added back. regressions.py fits the coefficients that are used here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.baselines import (
    CHANGES,
    LAST_ROW,
    LEVELS,
    Baseline,
    fill_gaps_in_place,
    make_baselines,
)
from predvar._forecaster.runs import StandardisedRuns
from predvar._gaps.causal import GapFilter
from predvar._model.filter import taps_of
from predvar._model.model import Model

# These are the places of the two members that the reports show as rivals.
LAST_VALUE = 0
AUTOREGRESSION = 1  # the own lags of the levels

# Origins are forecast in blocks of about this many values for each member, to stay in the cache.
_BLOCK_CELLS = 1 << 15
_FEWEST_IN_BLOCK = 4


class View(NamedTuple):
    """The models of the deviations from one baseline, which give two members.

    The effects are coefficients of the inputs: they multiply a row of `input_terms`.
    """

    # The first member is each channel's own autoregression.
    own_coefs: np.ndarray  # (own order, p)
    own_effects: np.ndarray  # (terms, p)
    noise_variance: np.ndarray  # (p,) of its one-step errors in training
    # The second is a VAR of the latent variables, taken back to the channels by the loadings, ...
    latent_coefs: np.ndarray  # (latent order, l, l)
    latent_effects: np.ndarray  # (terms, l)
    loadings: np.ndarray  # (l, p)
    # ... plus an autoregression of the static part that the latent variables leave of each channel.
    static_coefs: np.ndarray  # (own order, p)
    static_effects: np.ndarray  # (terms, p)


def input_terms(inputs: np.ndarray, times: np.ndarray, lags: int) -> np.ndarray:
    """Return the (*times.shape, terms) regressors: the k inputs, their lags, and a constant.

    Without inputs there is no constant either, so that there are no terms at all.
    """
    lagged_times = times[..., None] - np.arange(lags + 1)
    terms = inputs[lagged_times].reshape(*times.shape, -1)
    if not inputs.shape[1]:
        return terms
    return np.concatenate([terms, np.ones((*times.shape, 1))], axis=-1)


class Members(NamedTuple):
    """The m forecasts that are validated, and all but the first of which are combined.

    The first is the last value, moved on by the drift. It is only a rival, with a weight of 0. Then
    come the own lags of each view and, if there are latent variables, each view's latent dynamics.
    """

    seasons: tuple[int, ...]
    input_lags: int
    drift: np.ndarray  # (p + k,) the rise per row, which is 0 unless the column has a trend
    latent_weights: np.ndarray  # (p, l) from the channels to the latent variables
    views: list[View]  # one for each of the baselines
    level_rows: int  # 0 in files of earlier releases, whose level is the training mean

    @property
    def baselines(self) -> list[Baseline]:
        return make_baselines(self.seasons, self.level_rows)

    @property
    def has_latent(self) -> bool:
        return self.latent_weights.size > 0

    @property
    def n_without_latent(self) -> int:
        """The number of members that use no latent variable. They come first."""
        return 1 + len(self.views)

    @property
    def n_members(self) -> int:
        return self.n_without_latent + (len(self.views) if self.has_latent else 0)

    @property
    def of_own_lags(self) -> slice:
        """The places of the members that use each view's own lags."""
        return slice(1, self.n_without_latent)

    @property
    def of_latent_dynamics(self) -> slice:
        """The places of the members that use each view's latent dynamics."""
        return slice(self.n_without_latent, None)

    @property
    def view_numbers(self) -> np.ndarray:
        """The (m,) view of each member. The last value is the changes' view with no lags."""
        return np.r_[CHANGES, np.arange(self.n_members - 1) % len(self.views)]

    @property
    def longest_lag(self) -> int:
        """How many deviations before the origin the regressions read."""
        view = self.views[LEVELS]
        return max(len(view.own_coefs), len(view.latent_coefs), self.input_lags)

    @property
    def least_history(self) -> int:
        """How many rows an origin needs before it, for each lag to have every baseline."""
        return self.longest_lag + max(self.seasons, default=1)

    @property
    def most_history(self) -> int:
        """How many rows before an origin can change its forecast, if none of them has a gap."""
        return self.longest_lag + max(each.period * each.depth for each in self.baselines)

    def forecasts(
        self, runs: StandardisedRuns, origins: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of the ascending origins, each with its (m, origins, steps, p) forecasts."""
        if not len(origins):
            return
        earliest_read = max(origins[0] - self.most_history, 0)
        has_gaps = bool(np.isnan(runs.rows[earliest_read:]).any())
        # A gap is filled from the deviations before it, which may have gaps too.
        first = 0 if has_gaps else int(origins[0]) - self.longest_lag
        histories = [
            _ViewHistory(self, number, runs, first=first, has_gaps=has_gaps)
            for number in range(len(self.views))
        ]

        p = runs.n_channels
        trend = self.trend(steps)
        block_size = max(_BLOCK_CELLS // (steps * p), _FEWEST_IN_BLOCK)
        for top in range(0, len(origins), block_size):
            block = origins[top : top + block_size]
            ahead = np.empty((self.n_members, len(block), steps, p))
            ahead[LAST_VALUE] = histories[CHANGES].rows[block - 1, None] + trend
            for number, history in enumerate(histories):
                terms = history.future_input_terms(block, steps)
                history.forecast_own_lags(block, terms, out=ahead[self.of_own_lags][number])
                if self.has_latent:
                    history.forecast_latent(
                        block, terms, out=ahead[self.of_latent_dynamics][number]
                    )
            yield block, ahead

    def trend(self, steps: int) -> np.ndarray:
        """Return the (steps, p) rise that the drift alone gives, from the last row to each step."""
        p = len(self.latent_weights)
        return np.outer(np.arange(1, steps + 1), self.drift[:p])

    def implied_variances(self, steps: int) -> np.ndarray:
        """Return the (views, steps, p) error variances that each view's own lags imply.

        Each is the sum of the squared impulse responses up to that step (Box and Jenkins, 1970).
        """
        order, p = self.views[LEVELS].own_coefs.shape
        zero_past = np.zeros((order + 1, p))
        run_starts = np.zeros(order + 1, np.intp)
        origins = np.array([order], np.intp)
        variances = np.empty((len(self.views), steps, p))
        for variance, view, baseline in zip(variances, self.views, self.baselines, strict=True):
            response = np.zeros((1, steps, p))
            response[0, 0] = np.sqrt(view.noise_variance)
            kernel.run_autoregressions(response, zero_past, origins, coefs=view.own_coefs)
            # The other baselines are means of many rows, which take up little of one error.
            if baseline == LAST_ROW:
                kernel.add_baseline(
                    response, zero_past, origins, run_starts, period=1, depth=1, drift=np.zeros(p)
                )
            np.cumsum(response[0] ** 2, axis=0, out=variance)
        return variances

    def fill_partial_rows(self, runs: StandardisedRuns, model: Model | None) -> StandardisedRuns:
        """Fill the gaps of partly known rows from the other channels, reading no later row.

        The model's Kalman filter gives the dynamic part, and the own lags give the static part.
        Empty rows and channels with a trend are left to the views, which know about seasons and
        drift. Without a model, nothing is filled.
        """
        if model is None or not model.order or runs.is_complete().all():
            return runs
        p = runs.n_channels
        view = self.views[LEVELS]
        breaks = np.unique(runs.run_starts)[1:]
        latent = GapFilter(model)(runs.channels * model.scale + model.mean, breaks).latent
        dynamic = latent @ view.loadings
        static = runs.channels - dynamic
        fill_gaps_in_place(static, runs.run_starts, view.static_coefs)

        has_no_trend = self.drift[:p] == 0
        is_partly_known = ~runs.is_empty(model.scale > 0)
        gaps = np.isnan(runs.channels) & has_no_trend & is_partly_known[:, None]
        filled = runs._replace(rows=runs.rows.copy())
        np.copyto(filled.channels, dynamic + static, where=gaps)
        return filled


class _ViewHistory:
    """One view's deviations from row `first` on, from which its two members forecast.

    Each gap is filled from the rows before it. The `forecast_` methods write into an `out` of
    shape (origins, steps, p).
    """

    def __init__(
        self, members: Members, number: int, runs: StandardisedRuns, *, first: int, has_gaps: bool
    ) -> None:
        p = runs.n_channels
        self.view = members.views[number]
        self.baseline = members.baselines[number]
        self.drift = members.drift[:p]
        self.input_lags = members.input_lags
        self.run_starts = runs.run_starts
        self.first = first

        # The inputs get coefficients of zero, so a missing input is filled by its baseline.
        fill_coefs = np.zeros((len(self.view.own_coefs), runs.rows.shape[1]))
        fill_coefs[:, :p] = self.view.own_coefs
        rows = runs.rows.copy() if has_gaps else runs.rows
        deviations = self.baseline.deviations(
            rows, runs.run_starts, members.drift, first=first, fill_coefs=fill_coefs
        )
        self.rows = np.ascontiguousarray(rows[:, :p])
        # Row 0 of the following arrays is row `first` of the runs.
        self.deviations = np.ascontiguousarray(deviations[:, :p])
        self.input_deviations = deviations[:, p:]
        self.latent = self.deviations @ members.latent_weights
        self.static = self.deviations - self.latent @ self.view.loadings

    def future_input_terms(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return the (origins * steps, terms) regressors of the rows that are to be forecast."""
        times = (origins - self.first)[:, None] + np.arange(steps)
        # Steps past the last row are never scored, so any inputs will do for them.
        times = np.minimum(times, len(self.input_deviations) - 1)
        return input_terms(self.input_deviations, times.ravel(), self.input_lags)

    def forecast_own_lags(self, origins: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
        """Forecast each channel by its own autoregression."""
        view = self.view
        np.dot(terms, view.own_effects, out=out.reshape(len(terms), -1))
        kernel.run_autoregressions(out, self.deviations, origins - self.first, view.own_coefs)
        self._add_baseline(out, origins)

    def forecast_latent(self, origins: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
        """Forecast the static part by its own lags, and add the dynamic part from the VAR."""
        view = self.view
        np.dot(terms, view.static_effects, out=out.reshape(len(terms), -1))
        kernel.run_autoregressions(out, self.static, origins - self.first, view.static_coefs)
        latent = self._run_var(origins, terms)
        out += (latent @ view.loadings).reshape(out.shape)
        self._add_baseline(out, origins)

    def _run_var(self, origins: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the (origins * steps, l) forecasts of the latent variables."""
        order, n_latent, _ = self.view.latent_coefs.shape
        n_origins = len(origins)
        past = self.latent[(origins - self.first)[:, None] + np.arange(-order, 0)]
        effects = (terms @ self.view.latent_effects).reshape(n_origins, -1, n_latent)
        path = np.concatenate([past, effects], axis=1)
        stacked_coefs = taps_of(self.view.latent_coefs)
        for row in range(order, path.shape[1]):
            lags = path[:, row - order : row].reshape(n_origins, -1)
            path[:, row] += lags @ stacked_coefs
        return path[:, order:].reshape(-1, n_latent)

    def _add_baseline(self, ahead: np.ndarray, origins: np.ndarray) -> None:
        """Turn forecasts of the deviations into forecasts of the rows, in place."""
        baseline = self.baseline
        if baseline.is_level:
            levels = self._levels_at(origins)
            kernel.add_level(
                ahead, self.rows, origins, self.run_starts, span=baseline.depth, levels=levels
            )
        else:
            kernel.add_baseline(
                ahead,
                self.rows,
                origins,
                self.run_starts,
                period=baseline.period,
                depth=baseline.depth,
                drift=self.drift,
            )

    def _levels_at(self, origins: np.ndarray) -> np.ndarray:
        """Return the (origins, p) levels, each moved on from the level of the row before.

        The origin's row less its deviation would be simpler, but then the rounding of a row that
        is yet to be forecast would enter its forecast.
        """
        n_averaged = self.baseline.depth
        last = origins - 1
        last_level = self.rows[last] - self.deviations[last - self.first]
        leaving = self.rows[np.maximum(last - n_averaged, 0)]
        leaving[last - n_averaged < self.run_starts[last]] = 0
        return last_level + (self.rows[last] - leaving) / n_averaged
