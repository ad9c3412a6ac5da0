"""Weigh the members by forward validation, and take the intervals from its errors."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from predvar._core import forecasting as kernel
from predvar._core.solver import ROUGH_TOL
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.time_grid import MEMORY
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import as_fitted
from predvar._forecaster.members import LEVEL_ROWS, Members, Record, gapless
from predvar._forecaster.regressions import (
    MOST_OWN_LAGS,
    find_drift,
    find_stalls,
    fit_members,
    own_order,
)
from predvar._forecaster.seasonal_scatter import phase_factors
from predvar._model.model import Model
from predvar._runtime.errors import collected_warnings

# The next three were chosen on twelve real sets and their halves, where the error is flat in each.
_TRAINING_SHARE = 0.7
_OWN_SHARE = 0.5, 100  # a channel's most share in its weights, and the origins that earn half of it
_EVENNESS = 0.05  # a ridge, so that members which validation cannot tell apart share the weight
RECENT = 32  # rows whose errors can widen an interval; 16 did as well on real data, and 64 worse
_FEWEST_ORIGINS = 8  # about one for each member to be weighed
_ORIGINS = 64, 300  # the first where the channels are so many that more would pass _MOST_CELLS
_MOST_CELLS = 1 << 21  # forecast for each member, which bounds the cost of validating
_EXACT = 1e-20  # a smaller squared error is rounding
_SPARED = 2  # largest errors, which are not usual: a spike makes one going up, and one coming down
_USUAL_STDS = 2.5  # about the third largest of 300 normal errors; a floor where there are fewer
_FAR = 3  # times the usual large error: beyond normal errors, and rare among heavy-tailed ones
_BIAS_T = 5.5  # standard errors of a mean, which chance does not pass in thousands of channels
_OVERSHOOT_T = 3.5  # the same where a trend is overshot: few channels have one, and it costs most
_SLIGHT = 1e-6  # training standard deviations; an exact channel's errors are about the ridge's


class Ensemble(NamedTuple):
    """Everything is in standardised units, and `horizon` steps long."""

    members: Members
    weights: np.ndarray  # (horizon, p, members)
    variance: np.ndarray  # (horizon, p)
    errors: np.ndarray  # (4, horizon): in all, without the latent members, last value, own lags
    filler: Model | None  # the estimator's model, if gaps are to be filled
    # Files of earlier releases have neither of these.
    usual_error: np.ndarray | None  # (p,) a one-step error that is large, but was validated
    by_phase: bool  # whether the intervals follow the season

    @property
    def latent_gain(self) -> np.ndarray:
        return 1 - (self.errors[0] + _EXACT) / (self.errors[1] + _EXACT)

    def forecasts(
        self, record: Record, origins: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield blocks of origins, their (origins, steps, p) forecasts, and the members' own."""
        held = np.minimum(np.arange(steps), len(self.weights) - 1)
        weights = np.ascontiguousarray(self.weights[held].transpose(2, 0, 1))
        record = self.members.completed(record, self.filler)
        for block, ahead in self.members.forecasts(record, origins, steps):
            yield block, np.einsum("mhp,mohp->ohp", weights, ahead), ahead

    def recent_errors(self, record: Record, origins: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the (rows, p) one-step errors of up to RECENT rows before each origin."""
        firsts = np.maximum(origins - RECENT, record.starts[origins] + self.members.least_history)
        times = np.unique(np.concatenate([*map(np.arange, firsts, origins)]))
        blocks = [np.zeros((0, record.n_channels))]
        for block, mean, _ in self.forecasts(record, times, 1):
            blocks.append((mean - record.following(block, 1))[:, 0])
        errors = np.concatenate(blocks)
        for first, end in np.searchsorted(times, [firsts, origins]).T:
            yield errors[first:end]

    def surprised(self, record: Record, origin: int, errors: np.ndarray) -> np.ndarray:
        """Return the channels whose recent errors are far too large, or keep to one side."""
        if self.usual_error is None or not len(errors):
            return np.zeros(0, np.intp)
        # A gap among the rows that a forecast starts from excuses a larger error.
        window = self.members.window
        before = record.rows[origin - len(errors) - window : origin - 1, : record.n_channels]
        errors = errors / (1 + sliding_window_view(np.isnan(before), window, axis=0).sum(axis=2))
        large = (np.abs(errors) > _FAR * self.usual_error + _SLIGHT).any(axis=0)
        count = np.maximum(np.count_nonzero(errors == errors, axis=0), 1)
        bias = np.nansum(errors, axis=0) / count
        scatter = np.maximum(np.nansum((errors - bias) ** 2, axis=0) / count, self.variance[0])
        overshoots = bias * self.members.drift[: record.n_channels] > 0
        limit = np.where(overshoots, _OVERSHOOT_T, _BIAS_T) * np.sqrt(scatter / count)
        one_sided = np.abs(bias) > limit + _SLIGHT
        return np.flatnonzero(large | one_sided)

    def std(
        self, record: Record, origins: np.ndarray, steps: int, recent: Iterable[np.ndarray]
    ) -> np.ndarray:
        """Return the (origins, steps, p) standard deviations of the errors, given `recent_errors`.

        A channel's steps count from its last known value. Past the horizon they grow as each
        view's own lags imply.
        """
        silence = np.zeros((len(origins), record.n_channels), np.intp)
        if not record.complete()[origins - 1].all():
            silence = record.streaks(np.isnan(record.rows[:, : record.n_channels]))[origins - 1]
        leads = np.minimum(silence, MEMORY)[:, None] + np.arange(steps)[:, None]
        std = np.sqrt(self.variance)
        horizon = len(self.variance)
        if leads.max() >= horizon:
            implied = np.sqrt(self.members.error_variances(leads.max() + 1)[:, horizon - 1 :])
            growth = np.einsum("pm,mhp->hp", self.weights[-1], implied[self.members.view_numbers])
            std = np.vstack([std, std[-1] * growth[1:] / growth[0]])
        std = std[leads, np.arange(record.n_channels)]
        factors = np.ones((len(origins), RECENT + steps, 1))
        if self.by_phase:
            factors = phase_factors(self.members, record, origins, np.arange(-RECENT, steps))
        for own, factor, errors in zip(std, factors, recent, strict=True):
            expected = self.variance[0] * factor[RECENT - len(errors) : RECENT]
            own *= _volatility(errors, expected) * np.sqrt(factor[RECENT:])
        return std


def _volatility(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return by what (p,) factors the recent one-step errors exceed those validated."""
    excess = np.nan_to_num(errors**2 / (variance + _EXACT) - 1).sum(axis=0)
    chance = 2 * np.sqrt(2 / RECENT)  # two standard errors of a mean of squares
    return np.sqrt(1 + np.maximum(excess / RECENT - chance, 0))


def usable_origins(record: Record, history: int, unbroken: int) -> np.ndarray:
    """Return the rows that follow `history` rows of their run, the last `unbroken` gapless."""
    streaks = np.r_[0, record.streaks(record.complete())[:-1]]
    return np.flatnonzero((record.ages() >= history) & (streaks >= unbroken))


def thinned(origins: np.ndarray, cells: int) -> np.ndarray:
    """Return enough of the origins, of `cells` values each: spread out, but in no rhythm."""
    count = int(np.clip(_MOST_CELLS // cells, *_ORIGINS))
    if len(origins) <= count:
        return origins
    places = np.arange(count) + np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(origins[(places * len(origins) / count).astype(int)])


def fit_ensemble(
    record: Record,
    filled: Record,
    model: Model,
    settings: Settings,
    horizon: int,
    seasons: tuple[int, ...],
    input_lags: int,
) -> Ensemble:
    """The members learn from `filled`; they are validated on `record`, which has all its gaps."""
    n = len(record.rows)
    known = np.flatnonzero(filled.complete())
    early = filled.head(known[int(_TRAINING_SHARE * len(known))])
    drift, trending = find_drift(filled, seasons)
    most = _most_lags(early, seasons, max(model.order, input_lags, 1))
    orders = min(own_order(early), most), model.order, input_lags
    early_drift = find_drift(early, seasons)[0]
    early_weights = _weights(early, model, settings)
    fit = partial(fit_members, seasons=seasons, orders=orders, level_rows=LEVEL_ROWS)
    trial = fit(early, drift=early_drift * trending, weights=early_weights)
    members = fit(filled, drift=drift * trending, weights=model.standard_weights)
    # A drift that has ended still helps to learn the lags, but is not carried on.
    stalled = find_stalls(filled, seasons, members.drift)
    members = members._replace(drift=np.where(stalled, 0, members.drift))

    origins = usable_origins(record, trial.least_history, unbroken_rows(settings.missing, model))
    origins = origins[origins >= len(early.rows)]
    filler = model if settings.missing == "fill" else None
    steps = min(horizon, n - len(early.rows))
    history = members.completed(record, filler)
    products, counts, misses = _error_products(trial, history, record, origins, steps)
    # Forecasts that overlap are not independent.
    independent = np.minimum(counts, len(origins) / np.arange(1, len(counts) + 1)[:, None])
    losses = _losses(products, independent)
    allowed = np.ones(products.shape[:-1], bool)
    # The levels fall behind a trend, so they count only if they did better than its drift.
    own_errors = products[-1].diagonal(0, 1, 2)[:, 1 : len(members.views) + 1]
    goes_on = trending[: record.n_channels] & (own_errors.argmin(axis=1) > 0)
    # After a stall their mean still rises, which would carry the trend on.
    allowed[:, goes_on | stalled[: record.n_channels]] = members.view_numbers > 0
    allowed[..., 0] = False  # validation trusts the last value where it later loses
    weights, variance = _weigh(losses, products, allowed)
    simple = _weigh(
        losses, products, allowed & (np.arange(members.n_members) <= len(members.views))
    )[1]
    errors = np.array([variance, simple, products[..., 0, 0], products[..., 1, 1]])
    errors = (errors * counts).sum(axis=2) / counts.sum(axis=1)
    errors[1] = errors[1:].min(axis=0)  # the ridge costs fewer members more

    # A channel may have been calm only while it was validated: its errors in training, scaled by
    # what the ensemble gains on a typical channel, are a floor.
    implied = members.error_variances(len(counts)).min(axis=0)
    gain = np.where(counts * model.scale > 0, variance / implied, 1)
    floor = implied * np.minimum(np.median(gain, axis=1, keepdims=True), 1)
    variance = np.maximum(variance * (1 + 1 / np.maximum(independent, 1)), floor)
    usual = _usual_error(np.einsum("pm,mop->op", weights[0], misses), trial)
    by_phase = bool(seasons)
    return Ensemble(members, weights, variance, errors, filler, usual, by_phase)


def _usual_error(errors: np.ndarray, trial: Members) -> np.ndarray:
    """Return a large one of the (origins, p) errors, which a spike among them does not raise."""
    large = np.sort(np.nan_to_num(np.abs(errors)), axis=0)[-1 - _SPARED]
    noise = np.min([view.noise for view in trial.views], axis=0)
    return np.maximum(large, _USUAL_STDS * np.sqrt(noise))


def _most_lags(early: Record, seasons: tuple[int, ...], least: int) -> int:
    """Return the most lags that leave more windows than lags, after each run's first season."""
    season = max(seasons, default=1)
    ages = early.ages()
    lags = np.arange(1, max(least, MOST_OWN_LAGS) + 1)
    most = sum(int(np.count_nonzero(ages >= season + lag) > lag) for lag in lags)
    if most < least and gapless(early.rows).all():
        to_train = (season + 2 * least + 1) / _TRAINING_SHARE
        needed = math.ceil(max(to_train, _FEWEST_ORIGINS / (1 - _TRAINING_SHARE)))
        what = f"a season of {season} and " * (season > 1)
        raise ValueError(
            f"There are too few rows: to learn and validate {what}{least} lag{'s' * (least > 1)} "
            f"takes a run of at least {needed} rows. Pass more or longer runs, lower order or "
            "input_lags, or leave out long seasons."
        )
    return max(most, 1)


def unbroken_rows(missing: str, model: Model) -> int:
    """Return how many rows before an origin may have no gap: those that the estimator asks for."""
    return 0 if missing == "fill" else max(model.order, 1)


def _weights(early: Record, model: Model, settings: Settings) -> np.ndarray:
    """Return the weights that the early rows alone give, with the choices of the model's fit."""
    if not model.n_components:
        return model.standard_weights
    streaks = early.streaks(early.complete())
    ends = np.flatnonzero((streaks > 0) & (np.r_[streaks[1:], 0] <= 1)) + 1
    spans = [(0, end - int(streaks[end - 1]), end) for end in ends.tolist()]
    settings = as_fitted(
        settings,
        model,
        start=settings.start if isinstance(settings.start, str) else "auto",
        tol=max(
            settings.tol or 0, ROUGH_TOL
        ),  # forecasts do not feel the last digits of the subspace
        max_iter=min(settings.max_iter, 10),
    )
    try:
        with collected_warnings():
            return fit_rows(Rows([early.rows[:, : early.n_channels]], spans), settings).weights
    except ValueError:  # the early rows vary in fewer directions than there are latent variables
        return model.standard_weights


def _error_products(
    members: Members, history: Record, record: Record, origins: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean products (h, p, m, m) and counts (h, p), at the steps that have enough.

    Also return the (m, origins, p) errors at the first step.
    """
    misses = []
    p = record.n_channels
    m = members.n_members
    sums = np.zeros((m, m, steps, p))
    counts = np.zeros((steps, p))
    for block, ahead in members.forecasts(history, thinned(origins, steps * p), steps):
        truth = record.following(block, steps)
        kernel.add_error_products(*(x.reshape(*x.shape[:-2], -1) for x in (sums, ahead, truth)))
        misses.append(ahead[:, :, 0] - truth[:, 0])
        counts += np.count_nonzero(truth == truth, axis=0)
    steps = int(np.argmin(np.r_[counts.max(axis=1) >= _FEWEST_ORIGINS, False]))
    if not steps:
        raise ValueError(
            f"There are too few rows to validate forecasts: that takes {_FEWEST_ORIGINS} among the "
            f"last {1 - _TRAINING_SHARE:.0%}, each after {members.least_history} rows of its run, "
            f"but there are {counts[0].max():.0f}. Pass more or longer runs, or leave out long "
            "seasons."
        )
    lower = sums.transpose(2, 3, 0, 1)[:steps] / np.maximum(counts[:steps], 1)[..., None, None]
    return lower + np.tril(lower, -1).swapaxes(2, 3), counts[:steps], np.hstack(misses)


def _losses(products: np.ndarray, independent: np.ndarray) -> np.ndarray:
    """Blend each channel's products with those of all, each relative to its best member's."""

    def relative(matrices: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return matrices / (unit[..., None, None] + _EXACT)

    def over_best(matrices: np.ndarray) -> np.ndarray:
        errors = matrices.diagonal(0, 2, 3)
        return relative(matrices, errors.min(axis=2) + 1e-9 * errors.max(axis=2))

    pooled = relative(products, np.trace(products, 0, 2, 3)).mean(axis=1, keepdims=True)
    own = (_OWN_SHARE[0] * independent / (independent + _OWN_SHARE[1]))[..., None, None]
    ridge = _EVENNESS * np.eye(products.shape[2])
    return own * over_best(products) + (1 - own) * over_best(pooled) + ridge


def _weigh(
    losses: np.ndarray, products: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best (h, p, m) weights, and their (h, p) mean squared errors."""
    m = allowed.shape[2]
    weights = kernel.simplex_weights(
        np.ascontiguousarray(losses).reshape(-1, m, m), allowed.reshape(-1, m).view(np.uint8)
    ).reshape(allowed.shape)
    return weights, np.einsum("hpa,hpab,hpb->hp", weights, products, weights)
