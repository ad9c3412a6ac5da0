"""Fit a Forecaster to what the user gives: steps 1 to 3 of the map in this package's docstring."""

from typing import Any, NamedTuple

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._estimators.protocol import clone
from predvar._forecaster.calendar_rows import seasons_in_rows
from predvar._forecaster.ensemble_fit import fit_ensemble
from predvar._forecaster.reading import GivenData, read_inputs
from predvar._forecaster.runs import known_mean, standardise
from predvar._forecaster.state import State, refuse_too_many_steps
from predvar._frames.reading import read_rows
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import CounterWarning, ShortHorizonWarning, TrendWarning

# An input counts as constant if its range is below this share of its size. That is the rounding
# which a few hundred operations in float64 can leave.
_ROUNDING_FLOAT64 = 1e-13
# For an input that was stored as float32, the share is that of its last two bits.
_ROUNDING_FLOAT32 = 4e-7


class Arguments(NamedTuple):
    """The Forecaster's constructor arguments, after they were checked."""

    estimator: Estimator
    horizon: int
    seasons: tuple[int, ...]
    input_lags: int


def fit_state(Y: Any, inputs: Any, arguments: Arguments) -> State:
    """Fit a copy of the estimator and an ensemble around it, and give the fit's warnings."""
    estimator = clone(arguments.estimator)
    settings = estimator._settings()
    if settings.lag > 1:
        raise ValueError(
            f"A Forecaster predicts each row from the latest rows, which lag={settings.lag} would "
            "skip. Give it an estimator with lag=1, or use the estimator's own forecast."
        )
    with collected_warnings():  # The estimator reads Y again, and gives these warnings then.
        rows = read_rows(Y, settings.missing)
    p = rows.n_channels
    seasons = seasons_in_rows(arguments.seasons, rows)
    refuse_too_many_steps("horizon", arguments.horizon, p)
    input_rows = None if inputs is None else read_inputs(inputs, rows)
    runs = [run.values for run in GivenData(rows, input_rows).runs_on_grid(seasons)]
    _require_two_of_each_season(seasons, runs)

    with collected_warnings() as estimator_warnings:
        model = estimator._fit_to(Y, continuable=False)._model()

    input_values = np.concatenate([run[:, p:] for run in runs])
    mean = np.r_[model.mean, np.nan_to_num(known_mean(input_values))]
    scale = np.r_[model.scale, _input_ranges(input_values)]
    observed = standardise(runs, mean, scale, n_channels=p)
    filled = observed
    if settings.missing == "fill" and not observed.is_complete().all():
        imputed = np.concatenate(estimator.impute([run[:, :p] for run in runs]))
        # A guess at a whole row would be too smooth to learn from.
        imputed[observed.is_empty(model.scale > 0)] = np.nan
        joined = standardise([np.c_[imputed, input_values]], mean, scale, n_channels=p)
        filled = observed._replace(rows=joined.rows)

    with one_blas_thread:
        ensemble = fit_ensemble(
            observed,
            filled,
            model,
            settings=settings,
            horizon=arguments.horizon,
            seasons=seasons,
            input_lags=0 if input_rows is None else arguments.input_lags,
        )

    for warning in estimator_warnings:
        # The estimator warns of trends and counters, but the members model their drift.
        if not isinstance(warning, TrendWarning | CounterWarning):
            warn(str(warning), type(warning))
    if ensemble.horizon < arguments.horizon:
        warn(
            f"The rows suffice to validate only {ensemble.horizon} steps of "
            f"horizon={arguments.horizon}. Pass more or longer runs, or lower horizon.",
            ShortHorizonWarning,
        )
    input_names = None if input_rows is None else input_rows.names
    return State(estimator, ensemble, input_names=input_names, mean=mean, scale=scale)


def _input_ranges(inputs: np.ndarray) -> np.ndarray:
    """Return the (k,) ranges of the (n, k) inputs, with 0 where a range is only rounding."""
    high = np.nan_to_num(np.fmax.reduce(inputs))
    low = np.nan_to_num(np.fmin.reduce(inputs))
    with np.errstate(over="ignore"):
        was_float32 = (high.astype(np.float32) == high) & (low.astype(np.float32) == low)
    size = np.maximum(high, -low)
    rounding = size * np.where(was_float32, _ROUNDING_FLOAT32, _ROUNDING_FLOAT64)
    return np.where(high - low > rounding, high - low, 0)


def _require_two_of_each_season(seasons: tuple[int, ...], runs: list[np.ndarray]) -> None:
    lengths = [len(run) for run in runs]
    for season in seasons:
        rows_after_first_season = sum(max(length - season, 0) for length in lengths)
        if rows_after_first_season < season:
            raise ValueError(
                f"A season of {season} rows is longer than the data allows: it takes two whole "
                f"seasons to learn, and the longest run has {max(lengths)} rows. Pass more "
                "rows, or leave it out of seasons."
            )
