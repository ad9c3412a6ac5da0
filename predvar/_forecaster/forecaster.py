"""The Forecaster: it checks and reads what the user gives, and labels what comes back."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.settings import check_count, check_share
from predvar._estimators.estimator import Estimator
from predvar._estimators.meta import MetaEstimator
from predvar._estimators.methods import check_estimator
from predvar._forecaster.ensemble import RECENT
from predvar._forecaster.members import Record, gapless
from predvar._forecaster.reading import lay_out
from predvar._forecaster.reports import Backtest, backtest, summarise
from predvar._forecaster.state import State, check_steps, fit_state
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.warnings import (
    BeyondHorizonWarning,
    DistantInputsWarning,
    SurprisingRowsWarning,
)
from predvar._uses.forecast import with_intervals
from predvar._uses.summary import Summary

_DISTANT = 1000  # training ranges; a trending input, such as the time, stays well within them


@dataclass(eq=False, repr=False)
class Forecaster(MetaEstimator[State]):
    """Forecast every channel from the latent dynamics and its own persistence, drift and seasons.

    It fits a few simple forecasts to the first 70% of the rows, finds on the others how to weigh
    them at each step ahead and how far they then miss, and fits them again to all the rows.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None
        A copy of it finds the latent variables. None stands for `PredVAR()`. Its `missing`
        decides how gaps are treated.
    horizon : int, default 12
        The steps ahead that are validated.
    seasons : int or sequence of int, default ()
        The lengths in rows of any cycles, such as (24, 168) for hours. Each must fit in the data
        twice.
    input_lags : int, default 3
        How many earlier values of each input act on a row, beside its present one.

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import Forecaster
    >>> hours = np.arange(1000)[:, None]
    >>> noise = np.random.default_rng(0).standard_normal((1000, 3))
    >>> Y = 0.1 * hours + 5 * (hours % 24 < 8) + 0.2 * noise
    >>> ahead = Forecaster(horizon=24, seasons=24).fit(Y[:-24]).forecast(Y[:-24], 24)
    >>> ahead.mean.shape, bool(np.abs(ahead.mean - Y[-24:]).max() < 1)
    ((24, 3), True)
    """

    estimator: Estimator | None = None
    horizon: int = 12
    seasons: Any = ()
    _: KW_ONLY
    input_lags: int = 3

    def _arguments(self) -> tuple[Estimator, int, tuple[int, ...], int]:
        template = check_estimator(self.estimator, optional=True)
        given = () if self.seasons is None else self.seasons
        given = given if np.iterable(given) and not isinstance(given, str) else [given]
        seasons = tuple(check_count("Each of seasons", season, 2, " (rows)") for season in given)
        horizon = check_count("horizon", self.horizon)
        return template, horizon, seasons, check_count("input_lags", self.input_lags, 0)

    def fit(self, Y: Any, inputs: Any = None) -> Self:
        """Fit and validate the forecasts, and return self.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        inputs : array or frame of shape (n, n_inputs), or a list with one for each run
            Known drivers, such as set points, weather or holidays. Frames are matched to Y by
            their times or index, and anything else row for row.
        """
        self._state = fit_state(Y, inputs, *self._arguments())
        return self

    @property
    def horizon_(self) -> int:
        """The steps that were validated: `horizon`, unless the rows were too few."""
        return len(self._fitted().ensemble.weights)

    @property
    def latent_gain_(self) -> np.ndarray:
        """(horizon_,) The share of the validation error at each step that the latent VAR saves."""
        return self._fitted().ensemble.latent_gain

    def forecast(
        self, Y: Any, steps: int | None = None, level: float = 0.95, inputs: Any = None
    ) -> Any:
        """Forecast the rows that follow Y, with an interval for each value.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            It needs about a dozen rows more than the longest season. Up to 400 rows or eight
            seasons help. If the last ones were missed by far, there is a warning.
        steps : int, default `horizon_`
            Past `horizon_` the last step's weights are kept, with a warning. The limit is a
            million, or 20 million over the number of channels.
        level : float, default 0.95
            The probability that each interval is to cover.
        inputs : array or frame of shape (n + steps, n_inputs), or a list of them
            They start with Y, and run on into the future.

        Returns
        -------
        Forecast, or a list with one for each run
            Its `mean`, `lower`, `upper` and `std` have shape (steps, n_channels). For a frame
            they are frames, which continue its time axis if that is regular.
        """
        state = self._fitted()
        level = check_share("level", level)
        steps = self._steps(steps)
        self._warn_past_horizon(steps)
        (rows, drivers) = state.read(Y, inputs)
        members = state.ensemble.members
        results = []
        reach = members.reach + RECENT
        for number, labels in enumerate(rows.labels):
            run = lay_out(rows, drivers, number, members.seasons, steps, reach).values
            (record, usable) = state.record([run])
            origin = np.array([len(run) - steps])
            where = f"run {number}" if rows.listed else "the data"
            if origin[0] not in usable:
                raise state.no_origin(origin[0], where)
            with np.errstate(over="ignore", invalid="ignore"):
                mean = state.in_units(next(state.ensemble.forecasts(record, origin, steps))[1][0])
                recent = list(state.ensemble.recent_errors(record, origin))
                std = state.ensemble.std(record, origin, steps, recent)[0]
                std = state.in_units(std, centred=False)
                surprised = state.ensemble.surprised(record, origin[0], recent[0])
            if not np.isfinite((mean + std)[:, state.scale[: rows.n_channels] > 0]).all():
                raise ValueError("The forecast overflows. Look for a vast value in the last rows.")
            _warn_of_surprises(state, surprised, where)
            _warn_of_distant_inputs(state, record, steps)
            results.append(with_intervals(mean, std, level, labels))
        return rows.like_input(results)

    def predict(self, Y: Any, inputs: Any = None) -> Any:
        """Forecast each row of Y from the rows before it.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        inputs : array or frame of shape (n, n_inputs), or a list of them

        Returns
        -------
        The same kind and shape as Y
            NaN in the rows that `forecast` would refuse: the first of a run, and with
            missing="drop" those just after a gap.
        """
        state = self._fitted()
        (rows, drivers) = state.read(Y, inputs, keep_ends=True)
        results = []
        for number, labels in enumerate(rows.labels):
            run = lay_out(rows, drivers, number, state.ensemble.members.seasons)
            record, origins = state.record([run.values])
            origins = origins[gapless(record.rows[origins, rows.n_channels :])]
            out = np.full((len(run.values), rows.n_channels), np.nan)
            for block, mean, _ in state.ensemble.forecasts(record, origins, 1):
                out[block] = state.in_units(mean[:, 0])
            results.append(labels.wrap(out[run.positions]))
        return rows.like_input(results)

    def backtest(
        self,
        Y: Any,
        steps: int | None = None,
        level: float = 0.95,
        inputs: Any = None,
        *,
        start: int | None = None,
        refit: bool = True,
    ) -> Backtest:
        """Score forecasts from rolling origins, beside the last value and an autoregression.

        Parameters
        ----------
        Y, inputs
            As for `predict`.
        steps, level
            As for `forecast`.
        start : int, optional
            The first row to forecast, counted through all runs. By default that after three
            quarters of Y, or with refit=False the first possible.
        refit : bool, default True
            Score a copy that is fitted to the rows before `start`, so that Y may be the training
            data. False scores this Forecaster as it is, which is fair only on new rows.

        Returns
        -------
        Backtest
            `.error`, `.coverage`, `.last_value` and `.autoregression`, each of shape (steps,).
        """
        state = self._fitted()
        level = check_share("level", level)
        steps = self._steps(steps)
        (rows, drivers) = state.read(Y, inputs)
        seasons = state.ensemble.members.seasons
        laid = [lay_out(rows, drivers, number, seasons) for number in range(len(rows.runs))]
        runs = [run.values for run in laid]
        p = rows.n_channels
        tops = np.cumsum([0, *map(len, runs[:-1])])
        given = np.concatenate([top + run.positions for top, run in zip(tops, laid, strict=True)])
        start = bool(refit) * (3 * len(given) // 4) if start is None else start
        if check_count("start", start, int(bool(refit))) >= len(given):
            raise ValueError(f"start is {start}, but Y has only {len(given)} rows.")
        reached = max(
            len(run) - max(given[start] - top, 0) for top, run in zip(tops, runs, strict=True)
        )
        if steps > reached:
            raise ValueError(
                f"There is no row to score at step {reached + 1}: no run of Y has more than "
                f"{reached} rows from start={start} on. Pass a longer series, an earlier start, "
                "or fewer steps."
            )
        self._warn_past_horizon(steps)
        if refit:
            ends = given[start] - tops
            heads = [run[:end] for run, end in zip(runs, ends, strict=True) if end > 0]
            choices = state.estimator, self.horizon_, seasons, state.ensemble.members.input_lags
            try:
                with collected_warnings():  # fit has said what there is to say of the data
                    known = [head[:, p:] for head in heads] if drivers else None
                    state = fit_state([head[:, :p] for head in heads], known, *choices)
            except ValueError as error:
                raise ValueError(
                    f"backtest could not fit a copy to the first {start} rows; refit=False would "
                    f"score this Forecaster as it is. {error}"
                ) from error
        record, origins = state.record(runs)
        origins = np.intersect1d(origins, given[start:])
        return backtest(state.ensemble, record, origins, steps, level, state.scale[:p] > 0)

    def score(self, Y: Any, inputs: Any = None) -> float:
        """Return minus the mean error over the horizon, on new rows; higher is better.

        It is that of `backtest` with refit=False, and what scikit-learn's searches maximise.

        Parameters
        ----------
        Y, inputs
            As for `predict`.
        """
        return -float(self.backtest(Y, inputs=inputs, refit=False).error.mean())

    def summary(self) -> Summary:
        """Return as text the validation errors, the weights, and what the latent dynamics add."""
        state = self._fitted()
        names = state.estimator._names or tuple(range(state.estimator.n_features_in_))
        inputs = state.input_names or tuple(range(state.n_inputs))
        return summarise(state.ensemble, type(state.estimator).__name__, names, inputs)

    def _arguments_to_save(self) -> dict[str, Any]:
        (_, horizon, seasons, lags) = self._arguments()
        return {"horizon": horizon, "seasons": seasons, "input_lags": lags}

    def _steps(self, steps: Any) -> int:
        steps = self.horizon_ if steps is None else check_count("steps", steps)
        if steps > self.horizon_:
            check_steps("steps", steps, self._fitted().estimator.n_features_in_)
        return steps

    def _warn_past_horizon(self, steps: int) -> None:
        if steps > self.horizon_:
            warn(
                f"steps={steps} goes beyond the horizon of {self.horizon_} that was validated: the "
                "later steps keep its weights, and their intervals are extrapolated. Fit with "
                f"horizon={steps} to validate them.",
                BeyondHorizonWarning,
            )


def _warn_of_surprises(state: State, channels: np.ndarray, where: str) -> None:
    if len(channels):
        names = state.estimator._names or range(state.estimator.n_features_in_)
        warn(
            f"In the last {RECENT} rows of {where}, the errors of these channels are far outside "
            f"those that were validated: {list_names([names[j] for j in channels])}. Their "
            "forecasts and intervals may be wrong. Correct a spike, or after a shift or a change "
            "of trend fit again to the rows since then.",
            SurprisingRowsWarning,
        )


def _warn_of_distant_inputs(state: State, record: Record, steps: int) -> None:
    read = record.rows[-steps - state.ensemble.members.window :, record.n_channels :]
    if len(distant := np.flatnonzero((np.abs(read) > _DISTANT).any(axis=0))):
        names = state.input_names or range(state.n_inputs)
        warn(
            f"These inputs lie over {_DISTANT} times their training range from their mean, so "
            f"their effect is a guess: {list_names([names[j] for j in distant])}. Check their "
            "units, or leave out an input that hardly varied in training.",
            DistantInputsWarning,
        )
