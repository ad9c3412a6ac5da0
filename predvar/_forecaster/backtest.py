"""The backtest: rolling-origin evaluation (Tashman, 2000) of a whole Forecaster, for the user.

validation.py scores the members in order to weigh them. This module scores the finished forecasts
and their intervals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from predvar._forecaster.fitting import Arguments, fit_state
from predvar._forecaster.intervals import forecast_std
from predvar._forecaster.members import AUTOREGRESSION, LAST_VALUE
from predvar._forecaster.reading import RunOnGrid
from predvar._forecaster.runs import StandardisedRuns, has_no_gap
from predvar._forecaster.state import State
from predvar._forecaster.validation import thin_origins
from predvar._runtime.arguments import check_count
from predvar._runtime.errors import collected_warnings
from predvar._uses.inference import half_width
from predvar._uses.summary import aligned_lines

# This is the default of `start` with refit=True, as a share of the rows.
_DEFAULT_TRAINING_SHARE = 0.75


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The scores of forecasts from rolling origins. It prints as a table.

    Errors are mean squared errors over the channels, in training standard deviations.

    Attributes
    ----------
    error : ndarray of shape (steps,)
        The Forecaster's error at each step ahead.
    coverage : ndarray of shape (steps,)
        The share of values that fell in their intervals.
    last_value : ndarray of shape (steps,)
        The error of repeating the last row.
    autoregression : ndarray of shape (steps,)
        The error of each channel's own autoregression, with any inputs.
    level : float
        The share that the intervals were to cover.
    n_origins : int
        The number of rows from which forecasts were made.
    """

    error: np.ndarray
    coverage: np.ndarray
    last_value: np.ndarray
    autoregression: np.ndarray
    level: float
    n_origins: int

    def __repr__(self) -> str:
        coverage_title = f"{self.level * 100:g}% coverage"
        table = [["step", "error", "last value", "autoregression", coverage_title]]
        for step in range(len(self.error)):
            table.append(
                [
                    str(step + 1),
                    f"{self.error[step]:.4g}",
                    f"{self.last_value[step]:.4g}",
                    f"{self.autoregression[step]:.4g}",
                    f"{self.coverage[step]:.1%}",
                ]
            )
        return "\n".join([f"Backtest from {self.n_origins} origins", *aligned_lines(table)])


class Split(NamedTuple):
    """The runs on their time grids, divided at the first row that is to be forecast."""

    runs: list[np.ndarray]  # each whole run, in p + k columns
    training_runs: list[np.ndarray]  # the parts of them before that row
    start: int  # that row's number among the given rows
    test_rows: np.ndarray  # where the given rows from it on lie, once the runs are joined


def split_at(runs: list[RunOnGrid], start: int | None, *, steps: int, refit: bool) -> Split:
    """Check `start`, or choose its default, and divide the runs there."""
    lengths = np.array([len(run.values) for run in runs])
    run_starts = np.cumsum(lengths) - lengths
    given_rows = np.concatenate(
        [run_start + run.positions for run_start, run in zip(run_starts, runs, strict=True)]
    )
    if start is None:
        start = int(_DEFAULT_TRAINING_SHARE * len(given_rows)) if refit else 0
    start = check_count("start", start, least=1 if refit else 0)
    if start >= len(given_rows):
        raise ValueError(f"start is {start}, but Y has only {len(given_rows)} rows.")

    training_lengths = np.clip(given_rows[start] - run_starts, 0, lengths)
    longest_test = int((lengths - training_lengths).max())
    if steps > longest_test:
        raise ValueError(
            f"There is no row to score at step {longest_test + 1}: no run of Y has more than "
            f"{longest_test} rows from start={start} on. Pass a longer series, an earlier start, "
            "or fewer steps."
        )
    training_runs = [
        run.values[:length]
        for run, run_start, length in zip(runs, run_starts, training_lengths, strict=True)
        if run_start < given_rows[start]
    ]
    return Split([run.values for run in runs], training_runs, start, test_rows=given_rows[start:])


def refit_before(state: State, split: Split) -> State:
    """Return a Forecaster's state like this one, fitted to the training runs alone."""
    p = state.n_channels
    members = state.ensemble.members
    arguments = Arguments(
        estimator=state.estimator,
        horizon=state.ensemble.horizon,
        seasons=members.seasons,
        input_lags=members.input_lags,
    )
    Y = [run[:, :p] for run in split.training_runs]
    inputs = [run[:, p:] for run in split.training_runs] if state.n_inputs else None
    try:
        with collected_warnings():  # The first fit gave the warnings about the data.
            return fit_state(Y, inputs, arguments)
    except ValueError as error:
        raise ValueError(
            f"backtest could not fit a copy to the first {split.start} rows; refit=False would "
            f"score this Forecaster as it is. {error}"
        ) from error


def score_forecasts(state: State, split: Split, *, steps: int, level: float) -> Backtest:
    """Forecast from the test rows, and score the channels that varied in training."""
    ensemble = state.ensemble
    runs = state.standardise(split.runs)
    origins = np.intersect1d(state.usable_origins(runs), split.test_rows)
    origins = _with_known_inputs(runs, origins, steps)
    origins = thin_origins(origins, cells_each=steps * runs.n_channels)
    if not len(origins):
        raise _nothing_to_score_error(state, step=1, steps=steps)

    recent_errors = ensemble.recent_errors(runs, origins)
    stds = forecast_std(ensemble, runs, origins, steps=steps, recent_errors=recent_errors)
    trend = ensemble.members.trend(steps)
    n_scored = np.zeros(steps)
    n_covered = np.zeros(steps)
    error = np.zeros(steps)
    last_value = np.zeros(steps)
    autoregression = np.zeros(steps)
    for block in ensemble.forecasts(runs, origins, steps):
        actual = np.where(state.varying, runs.actual_values(block.origins, steps), np.nan)
        squared_errors = (block.mean - actual) ** 2
        margins = half_width(level) * stds[np.searchsorted(origins, block.origins)]
        # The member has the drift added, but the rival is the plain last row.
        last_row = block.by_member[LAST_VALUE] - trend
        n_scored += _sum_by_step(~np.isnan(actual))
        n_covered += _sum_by_step(squared_errors <= margins**2)
        error += _sum_by_step(squared_errors)
        last_value += _sum_by_step((last_row - actual) ** 2)
        autoregression += _sum_by_step((block.by_member[AUTOREGRESSION] - actual) ** 2)
    if not n_scored.all():
        raise _nothing_to_score_error(state, step=int(n_scored.argmin()) + 1, steps=steps)
    return Backtest(
        error=error / n_scored,
        coverage=n_covered / n_scored,
        last_value=last_value / n_scored,
        autoregression=autoregression / n_scored,
        level=level,
        n_origins=len(origins),
    )


def _with_known_inputs(runs: StandardisedRuns, origins: np.ndarray, steps: int) -> np.ndarray:
    """Leave out the origins with a gap among their future inputs, which `forecast` would refuse."""
    n_gaps_before = np.r_[0, np.cumsum(~has_no_gap(runs.inputs))]
    ends = np.minimum(origins + steps, len(runs.rows))
    return origins[n_gaps_before[ends] == n_gaps_before[origins]]


def _sum_by_step(values: np.ndarray) -> np.ndarray:
    """Return the (steps,) sums of the known values among (origins, steps, p)."""
    return np.nansum(values, axis=(0, 2))


def _nothing_to_score_error(state: State, *, step: int, steps: int) -> ValueError:
    return ValueError(
        f"There is no row to score at step {step}: an origin needs "
        f"{state.ensemble.members.least_history} rows before it, and {steps} after. Pass a longer "
        "series, an earlier start, or fewer steps."
    )
