"""All that a fitted Forecaster holds, and its fit from what the user gives."""

from typing import Any, NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._estimators.estimator import Estimator
from predvar._estimators.protocol import clone
from predvar._forecaster.calendar_rows import seasons_in_rows
from predvar._forecaster.ensemble import Ensemble, fit_ensemble, unbroken_rows, usable_origins
from predvar._forecaster.members import Record
from predvar._forecaster.reading import lay_out, read_inputs, record_of
from predvar._forecaster.regressions import known_mean
from predvar._frames.reading import read_rows
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import CounterWarning, ShortHorizonWarning, TrendWarning

_MOST_STEPS = 1_000_000  # each is a turn of a loop, so these take seconds
_MOST_VALUES = 20_000_000  # steps x channels; with a copy for each member, about a gigabyte
_ROUNDING = 1e-13  # of a value: what a few hundred operations in float64 can leave
_ROUNDING_32 = 4e-7  # the last two bits of a float32


class State(NamedTuple):
    estimator: Estimator
    ensemble: Ensemble
    input_names: tuple | None
    mean: np.ndarray  # (p + k,) of the channels, and then of the inputs
    scale: np.ndarray

    @property
    def n_inputs(self) -> int:
        return len(self.mean) - self.estimator.n_features_in_

    def read(self, Y: Any, inputs: Any, keep_ends: bool = False) -> tuple[Rows, Rows | None]:
        estimator = self.estimator
        missing = estimator.missing
        names = estimator._names
        p = estimator.n_features_in_
        rows = read_rows(Y, missing, names, p, keep_ends=keep_ends and missing != "raise")
        rows = estimator._at_own_step(rows)
        if inputs is None and self.n_inputs:
            raise ValueError(
                "This Forecaster was fitted with inputs, so it needs inputs=: a row for each row "
                "of Y, and for a forecast their future values too."
            )
        if inputs is not None and not self.n_inputs:
            raise ValueError("This Forecaster was fitted without inputs. Pass them to fit too.")
        if inputs is None:
            return rows, None
        return rows, read_inputs(inputs, rows, self.input_names, self.n_inputs)

    def record(self, runs: list[np.ndarray]) -> tuple[Record, np.ndarray]:
        """Return the runs standardised, and the rows from which they can be forecast."""
        estimator = self.estimator
        record = record_of(runs, self.mean, self.scale, estimator.n_features_in_)
        unbroken = unbroken_rows(estimator.missing, estimator._model())
        return record, usable_origins(record, self.ensemble.members.least_history, unbroken)

    def in_units(self, values: np.ndarray, centred: bool = True) -> np.ndarray:
        p = values.shape[-1]
        values = values * self.scale[:p] + (self.mean[:p] if centred else 0)
        values[..., list(self.estimator._model().unobserved)] = np.nan
        return values

    def no_origin(self, n_rows: int, where: str) -> ValueError:
        if n_rows < (least := self.ensemble.members.least_history):
            return ValueError(
                f"A forecast starts from the last {least} rows of {where}, but there are only "
                f"{n_rows}. Pass a longer series."
            )
        return ValueError(
            f"A value is missing, or time jumps, within the last {self.estimator.order_ or 1} "
            f"rows of {where}. Cut the data off before the gap, or give the estimator "
            "missing='fill'."
        )


def fit_state(
    Y: Any, inputs: Any, template: Estimator, horizon: int, seasons: tuple[int, ...], lags: int
) -> State:
    estimator = clone(template)
    settings = estimator._settings()
    if settings.lag > 1:
        raise ValueError(
            f"A Forecaster predicts each row from the latest rows, which lag={settings.lag} would "
            "skip. Give it an estimator with lag=1, or use the estimator's own forecast."
        )
    with collected_warnings():  # the estimator reads Y again, and gives them
        rows = read_rows(Y, settings.missing)
    seasons = seasons_in_rows(seasons, rows)
    check_steps("horizon", horizon, rows.n_channels)
    drivers = None if inputs is None else read_inputs(inputs, rows, None, None)
    runs = [lay_out(rows, drivers, number, seasons).values for number in range(len(rows.runs))]
    _check_seasons(seasons, runs)
    with collected_warnings() as heard:
        model = estimator._fit_to(Y, continuable=False)._model()
    p = rows.n_channels
    known = np.concatenate([run[:, rows.n_channels :] for run in runs])
    centre = np.nan_to_num(known_mean(known))
    mean = np.r_[model.mean, centre]
    scale = np.r_[model.scale, _spread(known)]
    filled = record = record_of(runs, mean, scale, p)
    if settings.missing == "fill" and not record.complete().all():
        whole = np.concatenate(estimator.impute([run[:, :p] for run in runs]))
        # A guess at a whole row would be too smooth to learn from.
        whole[record.empty(scale[:p] > 0)] = np.nan
        filled = record_of([np.c_[whole, known]], mean, scale, p)._replace(starts=record.starts)
    with one_blas_thread:
        lags = lags if drivers else 0
        ensemble = fit_ensemble(record, filled, model, settings, horizon, seasons, lags)
    for warning in heard:
        if not isinstance(warning, TrendWarning | CounterWarning):  # the drift is modelled here
            warn(str(warning), type(warning))
    if len(ensemble.weights) < horizon:
        warn(
            f"The rows suffice to validate only {len(ensemble.weights)} steps of "
            f"horizon={horizon}. Pass more or longer runs, or lower horizon.",
            ShortHorizonWarning,
        )
    return State(estimator, ensemble, drivers.names if drivers else None, mean, scale)


def check_steps(name: str, steps: int, n_channels: int) -> None:
    most = max(min(_MOST_STEPS, _MOST_VALUES // n_channels), 100)  # a short one is never absurd
    if steps > most:
        raise ValueError(
            f"{name}={steps} is too far ahead: the limit for {n_channels} channels is {most:,} "
            f"steps. Lower {name}, or resample the rows to a longer time step."
        )


def _spread(inputs: np.ndarray) -> np.ndarray:
    """Return the range of each input, or 0 if that is only rounding."""
    high = np.nan_to_num(np.fmax.reduce(inputs))
    low = np.nan_to_num(np.fmin.reduce(inputs))
    with np.errstate(over="ignore"):
        was_single = (high.astype(np.float32) == high) & (low.astype(np.float32) == low)
    rounding = np.where(was_single, _ROUNDING_32, _ROUNDING) * np.maximum(high, -low)
    return np.where(high - low > rounding, high - low, 0)


def _check_seasons(seasons: tuple[int, ...], runs: list[np.ndarray]) -> None:
    for season in seasons:
        if sum(max(len(run) - season, 0) for run in runs) < season:
            raise ValueError(
                f"A season of {season} rows is longer than the data allows: it takes two whole "
                f"seasons to learn, and the longest run has {max(map(len, runs))} rows. Pass more "
                "rows, or leave it out of seasons."
            )
