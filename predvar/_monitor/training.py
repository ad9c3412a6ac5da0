"""The steps of `Monitor.fit`, from the training rows to the monitor's state."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from predvar._data.rows import Rows
from predvar._data.subseries import subseries
from predvar._data.time_grid import on_grid
from predvar._estimators.estimator import Estimator
from predvar._estimators.protocol import clone
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import refit_folds
from predvar._gaps.fitting import fit_through_gaps
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._monitor.calibration import calibrate
from predvar._monitor.degenerate import measure_relation_tolerance
from predvar._monitor.frozen import find_allowed_repeats
from predvar._monitor.rounding import estimate_resolution, sample_positions
from predvar._monitor.scorer import Scorer
from predvar._monitor.state import State
from predvar._monitor.stepwise import no_stepwise_variables
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.threads import one_blas_thread

# With fewer rows per channel than this, the covariance is a few factors plus a diagonal. Distances
# under a sample covariance would grow so fast as rows are taken away that folds would mislead.
_MIN_ROWS_PER_CHANNEL = 2
# If the estimator forgets, the rows of this many half-lives set the limits. They hold 97% of the
# weight, and older rows may be of a process that the model has forgotten.
_RECENT_HALF_LIVES = 5


def fit_estimator(template: Estimator, Y: Any) -> Estimator:
    """Return a fitted copy of the template, which keeps no rows, and give that fit's warnings."""
    with collected_warnings() as warnings:
        fitted = clone(template)._fit_to(Y, continuable=False)
        # Forgetting needs the moments of all the channels, so it keeps its sample covariance.
        if _needs_factor_covariance(fitted._model()) and not fitted._settings().half_life:
            warnings.clear()
            with_factors = clone(template, max_rank=fitted.n_features_in_ - 1)
            fitted = with_factors._fit_to(Y, continuable=False)
    for warning in warnings:
        warn(str(warning), type(warning))
    return fitted


def train(
    fitted: Estimator, rows: Rows, *, alpha: float, ewma_weight: float, resolution: np.ndarray
) -> State:
    """Return the state of a monitor around an estimator that was fitted to these rows."""
    model = fitted._model()
    settings = fitted._settings()
    fills_gaps = settings.missing == "fill"
    series = _as_series(rows, model.lag, fills_gaps=fills_gaps)

    no_steps = no_stepwise_variables(model.n_components)
    scorer = Scorer(
        model,
        fills_gaps=fills_gaps,
        relation_tolerance=measure_relation_tolerance(model, series.segments(0)),
        resolution=resolution,
        step_factors=no_steps.step_factors,
        level_weights=no_steps.level_weights,
    )
    # A sensor repeats its value from one row to the next, whatever the model's lag.
    consecutive = rows.without_gaps() if series.interleaving else series
    allowed_repeats = find_allowed_repeats(consecutive.segments(0), resolution)

    if settings.half_life:
        series = _recent_rows(series, half_life=settings.half_life * model.lag)
    with one_blas_thread:
        fit = fit_through_gaps if fills_gaps else fit_rows
        fold_models = refit_folds(series, settings, model, fit=fit)
        scorer, chart = calibrate(scorer, series, fold_models, alpha=alpha, ewma_weight=ewma_weight)

    return State(
        estimator=fitted,
        scorer=scorer,
        chart=chart,
        training_resolution=estimate_resolution(series.take(sample_positions(series.n_rows))),
        allowed_repeats=allowed_repeats,
    )


def _needs_factor_covariance(model: Model) -> bool:
    """Tell whether the model has a sample covariance from too few rows to invert it."""
    n_windows = model.n_effective or model.n_windows
    has_few_rows = n_windows < _MIN_ROWS_PER_CHANNEL * model.n_channels
    return has_few_rows and isinstance(model.covariance, DenseCovariance)


def _as_series(rows: Rows, lag: int, *, fills_gaps: bool) -> Rows:
    """Return the rows in segments whose rows are one step of the model apart."""
    if not fills_gaps:
        return subseries(rows, lag)
    # The labels are dropped, so that no fold takes its held-out block for a jump in time.
    gridded, _ = on_grid(rows)
    return replace(gridded, labels=())


def _recent_rows(rows: Rows, half_life: float) -> Rows:
    n_recent = math.ceil(min(_RECENT_HALF_LIVES * half_life, rows.n_rows))
    return rows.within((rows.n_rows - n_recent, rows.n_rows))
