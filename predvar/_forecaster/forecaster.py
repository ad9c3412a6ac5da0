"""The public Forecaster. It checks its arguments, and hands the work to the other modules."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._estimators.meta import MetaEstimator
from predvar._estimators.methods import check_estimator
from predvar._forecaster.backtest import Backtest, refit_before, score_forecasts, split_at
from predvar._forecaster.fitting import Arguments, fit_state
from predvar._forecaster.prediction import forecast_run, predict_run
from predvar._forecaster.state import State, refuse_too_many_steps
from predvar._forecaster.summary import summarise
from predvar._runtime.arguments import check_count, check_share
from predvar._runtime.errors import warn
from predvar._runtime.warnings import BeyondHorizonWarning
from predvar._uses.summary import Summary


@dataclass(eq=False, repr=False)
class Forecaster(MetaEstimator[State]):
    """Forecast every channel from the latent dynamics and its own persistence, drift and seasons.

    The forecast is a weighted mean of a few simple ones [1]_. They are fitted to the first 70% of
    the rows, and tried from rolling origins in the others [2]_. Their errors there give the weights
    and the intervals, for each channel and each step ahead. They are then fitted to all the rows.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None, default None
        A copy of it finds the latent variables. None stands for `PredVAR()`. Its `missing`
        decides how gaps are treated, and its `lag` must be 1.
    horizon : int, default 12
        The number of steps ahead that are validated.
    seasons : int or sequence of int, default ()
        The lengths in rows of any cycles, such as (24, 168) for hours. Each must fit in the data
        twice.
    input_lags : int, default 3
        How many earlier values of each input act on a row, beside its present one.

    Attributes
    ----------
    estimator_ : estimator
        A copy of the fitted estimator.
    horizon_ : int
        The number of steps that the rows sufficed to validate.
    latent_gain_ : ndarray of shape (horizon_,)
        The share of the validation error at each step that the latent dynamics save.

    References
    ----------
    .. [1] Bates, J. M. and Granger, C. W. J. (1969). The combination of forecasts. Operational
       Research Quarterly, 20(4).
    .. [2] Tashman, L. J. (2000). Out-of-sample tests of forecasting accuracy: an analysis and
       review. International Journal of Forecasting, 16(4).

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

    def fit(self, Y: Any, inputs: Any = None) -> Self:
        """Fit the forecasts, and validate them.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            The rows, oldest first. A list holds separate runs.
        inputs : array or frame of shape (n, n_inputs), or a list of them, optional
            Known drivers, such as set points, weather or holidays, with one table for each run.
            Frames are matched to Y by their times or index, and anything else row for row.

        Returns
        -------
        Forecaster
            This object, fitted.

        Raises
        ------
        ValueError
            If the rows are too few for the seasons and lags, or the inputs do not match them. An
            earlier fit is then kept.

        Warns
        -----
        DataWarning
            If the rows suffice to validate only a part of `horizon`.
        """
        self._state = fit_state(Y, inputs, self._checked_arguments())
        return self

    @property
    def horizon_(self) -> int:
        """The number of steps that were validated: `horizon`, unless the rows were too few."""
        return self._fitted().ensemble.horizon

    @property
    def latent_gain_(self) -> np.ndarray:
        """The (horizon_,) share of each step's validation error that the latent dynamics save."""
        return self._fitted().ensemble.latent_gain

    def forecast(
        self, Y: Any, steps: int | None = None, level: float = 0.95, inputs: Any = None
    ) -> Any:
        """Forecast the rows that follow Y, with an interval for each value.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            The rows to continue. They must be about a dozen more than the longest season, and up
            to 400 rows or eight seasons improve the forecast.
        steps : int, default `horizon_`
            How many rows to forecast. Past `horizon_`, the weights of its last step are kept.
        level : float, default 0.95
            The probability that each interval is to cover.
        inputs : array or frame of shape (n + steps, n_inputs), or a list of them, optional
            The drivers, if the fit had any. They start with Y, and run on into the future.

        Returns
        -------
        Forecast, or a list with one for each run
            Its `mean`, `lower`, `upper` and `std` have shape (steps, n_channels). For a frame
            they are frames, which continue its time axis if that is regular.

        Raises
        ------
        ValueError
            If Y is too short or ends in a gap that may not be filled, if future inputs are
            missing, or if so many steps would not fit in memory.

        Warns
        -----
        DataWarning
            If `steps` is beyond `horizon_`, if the last rows of Y were forecast far worse than in
            validation, or if an input lies far outside its training range.
        """
        state = self._fitted()
        level = check_share("level", level)
        steps = self._checked_steps(steps)
        self._warn_if_past_horizon(steps)
        data = state.read(Y, inputs)
        forecasts = [
            forecast_run(state, data, number, steps=steps, level=level)
            for number in range(len(data.rows.runs))
        ]
        return data.rows.like_input(forecasts)

    def predict(self, Y: Any, inputs: Any = None) -> Any:
        """Forecast each row of Y from the rows before it.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            The rows, oldest first.
        inputs : array or frame of shape (n, n_inputs), or a list of them, optional
            The drivers, if the fit had any.

        Returns
        -------
        array or frame of shape (n, n_channels), or a list of them
            The one-step forecasts, in the same kind of container as Y. They are NaN in the rows
            that `forecast` would refuse: the first of a run and, with missing="drop", those just
            after a gap.
        """
        state = self._fitted()
        data = state.read(Y, inputs, keep_ends=True)
        predictions = [predict_run(state, data, number) for number in range(len(data.rows.runs))]
        return data.rows.like_input(predictions)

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
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            The rows, oldest first. Forecasts are made from up to 300 of those from `start` on.
        steps : int, default `horizon_`
            How many steps ahead to score.
        level : float, default 0.95
            The probability that each interval is to cover.
        inputs : array or frame of shape (n, n_inputs), or a list of them, optional
            The drivers, if the fit had any.
        start : int, optional
            The first row to forecast, counted through all runs. By default it is the row after
            three quarters of Y, or with refit=False the first that can be forecast.
        refit : bool, default True
            Score a copy that is fitted to the rows before `start`, so that Y may be the training
            data. False scores this Forecaster as it is, which is fair only on new rows.

        Returns
        -------
        Backtest
            Its `error`, `coverage`, `last_value` and `autoregression` have shape (steps,).

        Raises
        ------
        ValueError
            If the rows before `start` are too few to fit, or those after it too few to score.

        Warns
        -----
        DataWarning
            If `steps` is beyond `horizon_`.
        """
        state = self._fitted()
        level = check_share("level", level)
        steps = self._checked_steps(steps)
        runs = state.read(Y, inputs).runs_on_grid(state.ensemble.members.seasons)
        split = split_at(runs, start, steps=steps, refit=refit)
        self._warn_if_past_horizon(steps)
        if refit:
            state = refit_before(state, split)
        return score_forecasts(state, split, steps=steps, level=level)

    def score(self, Y: Any, inputs: Any = None) -> float:
        """Score the forecasts of new rows, for scikit-learn's searches. Higher is better.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            Rows that the fit has not seen, oldest first.
        inputs : array or frame of shape (n, n_inputs), or a list of them, optional
            The drivers, if the fit had any.

        Returns
        -------
        float
            Minus the mean, over the horizon, of the error of `backtest` with refit=False.
        """
        return -float(self.backtest(Y, inputs=inputs, refit=False).error.mean())

    def summary(self) -> Summary:
        """Describe the fit in words and tables.

        Returns
        -------
        str
            The trends that were found, the validation errors, the weights, and what the latent
            dynamics add.
        """
        return summarise(self._fitted())

    def _arguments_to_save(self) -> dict[str, Any]:
        arguments = self._checked_arguments()
        return {
            "horizon": arguments.horizon,
            "seasons": arguments.seasons,
            "input_lags": arguments.input_lags,
        }

    def _checked_arguments(self) -> Arguments:
        return Arguments(
            estimator=check_estimator(self.estimator, optional=True),
            seasons=_checked_seasons(self.seasons),
            horizon=check_count("horizon", self.horizon),
            input_lags=check_count("input_lags", self.input_lags, least=0),
        )

    def _checked_steps(self, steps: Any) -> int:
        if steps is None:
            return self.horizon_
        steps = check_count("steps", steps)
        if steps > self.horizon_:
            refuse_too_many_steps("steps", steps, self._fitted().n_channels)
        return steps

    def _warn_if_past_horizon(self, steps: int) -> None:
        if steps > self.horizon_:
            warn(
                f"steps={steps} goes beyond the horizon of {self.horizon_} that was validated: the "
                "later steps keep its weights, and their intervals are extrapolated. Fit with "
                f"horizon={steps} to validate them.",
                BeyondHorizonWarning,
            )


def _checked_seasons(seasons: Any) -> tuple[int, ...]:
    """Return None, one length or several as a tuple of lengths."""
    if seasons is None:
        return ()
    if isinstance(seasons, str) or not np.iterable(seasons):
        seasons = [seasons]
    return tuple(
        check_count("Each of seasons", season, least=2, otherwise=" (rows)") for season in seasons
    )
