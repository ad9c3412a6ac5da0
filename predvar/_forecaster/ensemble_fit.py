"""Fit the ensemble to standardised runs: steps 4 to 8 of the map in this package's docstring."""

import numpy as np

from predvar._core.solver import ROUGH_TOL
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import as_fitted
from predvar._forecaster.baselines import LEVEL_ROWS
from predvar._forecaster.combination import allowed_members, best_weights, combination_losses
from predvar._forecaster.ensemble import Ensemble, ValidationErrors
from predvar._forecaster.intervals import validated_variance
from predvar._forecaster.members import AUTOREGRESSION, LAST_VALUE
from predvar._forecaster.regressions import Orders, affordable_own_order, fit_members
from predvar._forecaster.runs import StandardisedRuns
from predvar._forecaster.surprises import usual_large_error
from predvar._forecaster.trends import find_stalls, find_trends
from predvar._forecaster.validation import (
    Validation,
    early_rows,
    most_learnable_lags,
    usable_origins,
    validate,
)
from predvar._model.model import Model
from predvar._runtime.errors import collected_warnings

# The latent weights of the early rows get at most this many iterations, to save time. Forecasts
# hardly depend on the last digits of those weights.
_MOST_ITERATIONS = 10


def fit_ensemble(
    observed: StandardisedRuns,
    filled: StandardisedRuns,
    model: Model,
    *,
    settings: Settings,
    horizon: int,
    seasons: tuple[int, ...],
    input_lags: int,
) -> Ensemble:
    """Fit the members, validate them, and weigh them.

    The members learn from `filled`, in which gaps may have been imputed. They are scored on
    `observed`, which still has all its gaps. `model` is the estimator's fit to all the rows, and
    `settings` are that estimator's. The result's horizon is shorter if the rows are too few.
    """
    p = observed.n_channels
    early = early_rows(filled)
    orders = _choose_orders(early, seasons, latent_order=model.order, input_lags=input_lags)
    trends = find_trends(filled, seasons)

    # The trial members see only the early rows, so that their errors on the others are honest.
    # All the rows decide which columns have a trend, so that both fits are of the same kind.
    trial_members = fit_members(
        early,
        seasons,
        orders,
        drift=np.where(trends.is_steady, find_trends(early, seasons).rise, 0),
        latent_weights=_early_latent_weights(early, model, settings),
        level_rows=LEVEL_ROWS,
    )
    members = fit_members(
        filled,
        seasons,
        orders,
        drift=np.where(trends.is_steady, trends.rise, 0),
        latent_weights=model.standard_weights,
        level_rows=LEVEL_ROWS,
    )
    # A drift that has ended still helps to learn the lags, but it is not carried on.
    stalled = find_stalls(filled, seasons, members.drift)
    members = members._replace(drift=np.where(stalled, 0, members.drift))

    filler = model if settings.missing == "fill" else None
    origins = usable_origins(observed, trial_members, model, missing=settings.missing)
    validation = validate(
        trial_members,
        origins[origins >= len(early.rows)],
        steps=min(horizon, len(observed.rows) - len(early.rows)),
        history=members.fill_partial_rows(observed, filler),
        truth=observed,
    )

    losses = combination_losses(validation)
    allowed = allowed_members(
        members, validation, trending=trends.is_steady[:p], stalled=stalled[:p]
    )
    weights = best_weights(losses, allowed)
    variance = validation.combined_variance(weights)

    # The reports compare this with a combination that may not use the latent members.
    allowed[..., members.n_without_latent :] = False
    variance_without_latent = validation.combined_variance(best_weights(losses, allowed))
    return Ensemble(
        members=members,
        weights=weights,
        variance=validated_variance(variance, validation, members, varying=model.scale > 0),
        errors=np.array(_mean_errors(validation, variance, variance_without_latent)),
        filler=filler,
        usual_error=usual_large_error(validation, trial_members, weights),
        by_phase=bool(seasons),
    )


def _choose_orders(
    early: StandardisedRuns, seasons: tuple[int, ...], *, latent_order: int, input_lags: int
) -> Orders:
    """Give the channels as many own lags as the early rows can support."""
    most = most_learnable_lags(early, seasons, needed=max(latent_order, input_lags, 1))
    own_order = min(affordable_own_order(early), most)
    return Orders(own=own_order, latent=latent_order, inputs=input_lags)


def _early_latent_weights(early: StandardisedRuns, model: Model, settings: Settings) -> np.ndarray:
    """Return the (p, l) latent weights of the early rows alone, at the model's sizes.

    The model's own weights have seen the validation rows, and would flatter the latent members.
    """
    if not model.n_components:
        return model.standard_weights
    streaks = early.streaks(early.is_complete())
    goes_on = np.r_[streaks[1:] > 1, False]
    last_rows = np.flatnonzero((streaks > 0) & ~goes_on)
    spans = [(0, last + 1 - int(streaks[last]), last + 1) for last in last_rows.tolist()]
    rough_settings = as_fitted(
        settings,
        model,
        # Starting weights that the user gave are in the user's units, and these rows are not.
        start=settings.start if isinstance(settings.start, str) else "auto",
        tol=max(settings.tol or 0, ROUGH_TOL),
        max_iter=min(settings.max_iter, _MOST_ITERATIONS),
    )
    try:
        with collected_warnings():
            return fit_rows(Rows([early.channels], spans), rough_settings).weights
    except ValueError:  # The early rows vary in fewer directions than there are latent variables.
        return model.standard_weights


def _mean_errors(
    validation: Validation, variance: np.ndarray, variance_without_latent: np.ndarray
) -> ValidationErrors:
    """Return the errors that the reports show, from the (steps, p) ones of two combinations."""
    last_value = validation.mean_over_channels(validation.member_variances[..., LAST_VALUE])
    autoregression = validation.mean_over_channels(validation.member_variances[..., AUTOREGRESSION])
    # The ridge costs a combination of fewer members more, so that a single member can beat it. The
    # latent members get credit only for beating the best of the three.
    without_latent = validation.mean_over_channels(variance_without_latent)
    return ValidationErrors(
        combined=validation.mean_over_channels(variance),
        without_latent=np.min([without_latent, last_value, autoregression], axis=0),
        last_value=last_value,
        autoregression=autoregression,
    )
