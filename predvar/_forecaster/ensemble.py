"""Weigh the members by forward validation, and take the intervals from its errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel
from predvar._core.solver import ROUGH_TOL
from predvar._errors import collected_warnings
from predvar._fit.fitting import as_fitted, fit_rows
from predvar._forecaster.members import Members, Record
from predvar._forecaster.regressions import find_drift, fit_members, own_order
from predvar._gaps.table import MEMORY
from predvar._input.rows import Rows
from predvar._input.settings import Settings
from predvar._model.model import Model

# The next four were chosen on twelve real sets and their halves, where the error is flat in each.
_TRAINING_SHARE = 0.7
_OWN_SHARE = 0.5, 100  # a channel's most share in its weights, and the origins that earn half of it
_EVENNESS = 0.05  # a ridge, so that members which validation cannot tell apart share the weight
_LAST_VALUE_RIDGE = 0.2  # the changes' own lags include the last value, so it must clearly win
RECENT = 32  # rows whose errors can widen an interval; 16 did as well on real data, and 64 worse
_FEWEST_ORIGINS = 8  # about one for each member to be weighed
_ORIGINS = 64, 300  # the first where the channels are so many that more would pass _MOST_CELLS
_MOST_CELLS = 1 << 21  # forecast for each member, which bounds the cost of validating
_EXACT = 1e-20  # a smaller squared error is rounding


class Ensemble(NamedTuple):
    """Everything is in standardised units, and `horizon` steps long."""

    members: Members
    weights: np.ndarray  # (horizon, p, members)
    variance: np.ndarray  # (horizon, p)
    errors: np.ndarray  # (4, horizon): in all, without the latent members, last value, own lags
    filler: Model | None  # the estimator's model, if gaps are to be filled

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

    def std(self, record: Record, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return the (origins, steps, p) standard deviations of the errors.

        A channel's steps count from its last known value. Past the horizon they grow as each
        view's own lags imply.
        """
        silence = np.zeros((len(origins), record.n_channels), np.intp)
        if not record.complete()[origins - 1].all():
            silence = record.streaks(np.isnan(record.rows[:, : record.n_channels]))[origins - 1]
        leads = np.minimum(silence, MEMORY)[:, None] + np.arange(steps)[:, None]
        std, horizon = np.sqrt(self.variance), len(self.variance)
        if leads.max() >= horizon:
            implied = np.sqrt(self.members.error_variances(leads.max() + 1)[:, horizon - 1 :])
            growth = np.einsum("pm,mhp->hp", self.weights[-1], implied[self.members.view_numbers])
            std = np.vstack([std, std[-1] * growth[1:] / growth[0]])
        return std[leads, np.arange(record.n_channels)] * self._volatility(record, origins)[:, None]

    def _volatility(self, record: Record, origins: np.ndarray) -> np.ndarray:
        """Return by what (origins, p) factors the recent one-step errors exceed those validated."""
        firsts = np.maximum(origins - RECENT, record.starts[origins] + self.members.least_history)
        times = np.unique(np.concatenate([*map(np.arange, firsts, origins)]))
        excess = [np.zeros((0, record.n_channels))]
        for block, mean, _ in self.forecasts(record, times, 1):
            errors = (mean - record.following(block, 1))[:, 0]
            excess.append(np.nan_to_num(errors**2 / (self.variance[0] + _EXACT) - 1))
        rows = np.concatenate(excess)
        spans = np.searchsorted(times, [firsts, origins]).T
        totals = np.array([rows[first:end].sum(axis=0) for first, end in spans])
        chance = 2 * np.sqrt(2 / RECENT)  # two standard errors of a mean of squares
        return np.sqrt(1 + np.maximum(totals / RECENT - chance, 0))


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
    orders = own_order(early), model.order, input_lags
    early_drift, early_weights = find_drift(early, seasons)[0], _weights(early, model, settings)
    trial = fit_members(early, seasons, early_drift * trending, early_weights, orders)
    members = fit_members(filled, seasons, drift * trending, model.standard_weights, orders)

    origins = usable_origins(record, trial.least_history, unbroken_rows(settings.missing, model))
    origins = origins[origins >= len(early.rows)]
    filler, steps = model if settings.missing == "fill" else None, min(horizon, n - len(early.rows))
    history = members.completed(record, filler)
    products, counts = _error_products(trial, history, record, origins, steps)
    # Forecasts that overlap are not independent.
    independent = np.minimum(counts, len(origins) / np.arange(1, len(counts) + 1)[:, None])
    losses = _losses(products, independent)
    # Reverting to the training mean would undo a trend, if only past the horizon.
    allowed = np.ones(products.shape[:-1], bool)
    allowed[:, trending[: record.n_channels]] = members.view_numbers > 0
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
    return Ensemble(members, weights, variance, errors, filler)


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
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean products (h, p, m, m) and counts (h, p), at the steps that have enough."""
    p, m = record.n_channels, members.n_members
    sums, counts = np.zeros((m, m, steps, p)), np.zeros((steps, p))
    for block, ahead in members.forecasts(history, thinned(origins, steps * p), steps):
        truth = record.following(block, steps)
        kernel.add_error_products(*(x.reshape(*x.shape[:-2], -1) for x in (sums, ahead, truth)))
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
    return lower + np.tril(lower, -1).swapaxes(2, 3), counts[:steps]


def _losses(products: np.ndarray, independent: np.ndarray) -> np.ndarray:
    """Blend each channel's products with those of all, each relative to its best member's."""

    def relative(matrices: np.ndarray, unit: np.ndarray) -> np.ndarray:
        return matrices / (unit[..., None, None] + _EXACT)

    def over_best(matrices: np.ndarray) -> np.ndarray:
        errors = matrices.diagonal(0, 2, 3)
        return relative(matrices, errors.min(axis=2) + 1e-9 * errors.max(axis=2))

    pooled = relative(products, np.trace(products, 0, 2, 3)).mean(axis=1, keepdims=True)
    own = (_OWN_SHARE[0] * independent / (independent + _OWN_SHARE[1]))[..., None, None]
    ridge = np.diag([_LAST_VALUE_RIDGE, *[_EVENNESS] * (products.shape[2] - 1)])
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
