"""The work of `Forecaster.forecast` and `Forecaster.predict` for one run of the user's data."""

from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._forecaster.ensemble import RECENT_ROWS
from predvar._forecaster.intervals import forecast_std
from predvar._forecaster.reading import GivenData
from predvar._forecaster.runs import StandardisedRuns, has_no_gap
from predvar._forecaster.state import State
from predvar._forecaster.surprises import surprising_channels
from predvar._runtime.errors import warn
from predvar._runtime.warnings import DistantInputsWarning, SurprisingRowsWarning
from predvar._uses.forecast import Forecast, with_intervals

# An input gives a warning if it lies this many training ranges from its mean. One with a trend,
# such as the time, stays well within that.
_DISTANT_RANGES = 1000


def forecast_run(
    state: State, data: GivenData, number: int, *, steps: int, level: float
) -> Forecast:
    """Forecast the rows that follow run `number`, in the user's units and with its labels."""
    ensemble = state.ensemble
    members = ensemble.members
    where = f"run {number}" if data.rows.listed else "the data"
    history = members.most_history + RECENT_ROWS
    run = data.run_on_grid(number, members.seasons, steps=steps, history=history)
    runs = state.standardise([run.values])
    origin = len(run.values) - steps
    if origin not in state.usable_origins(runs):
        raise _unusable_origin_error(state, origin, where)

    origins = np.array([origin])
    with np.errstate(over="ignore", invalid="ignore"):
        block = next(ensemble.forecasts(runs, origins, steps))
        mean = state.mean_in_units(block.mean[0])
        recent_errors = ensemble.recent_errors(runs, origins)
        stds = forecast_std(ensemble, runs, origins, steps=steps, recent_errors=recent_errors)
        std = state.std_in_units(stds[0])
        surprising = surprising_channels(ensemble, runs, origin, recent_errors=recent_errors[0])
    if not np.isfinite((mean + std)[:, state.varying]).all():
        raise ValueError("The forecast overflows. Look for a vast value in the last rows.")

    _warn_of_surprises(state, surprising, where)
    _warn_of_distant_inputs(state, runs, origin)
    return with_intervals(mean, std, level, data.rows.labels[number])


def predict_run(state: State, data: GivenData, number: int) -> Any:
    """Forecast each row of run `number` one step ahead, with NaN where that cannot be done."""
    run = data.run_on_grid(number, state.ensemble.members.seasons)
    runs = state.standardise([run.values])
    origins = state.usable_origins(runs)
    origins = origins[has_no_gap(runs.inputs[origins])]
    predicted = np.full((len(run.values), state.n_channels), np.nan)
    for block in state.ensemble.forecasts(runs, origins, steps=1):
        predicted[block.origins] = state.mean_in_units(block.mean[:, 0])
    return data.rows.labels[number].wrap(predicted[run.positions])


def _unusable_origin_error(state: State, n_rows: int, where: str) -> ValueError:
    least_history = state.ensemble.members.least_history
    if n_rows < least_history:
        return ValueError(
            f"A forecast starts from the last {least_history} rows of {where}, but there are only "
            f"{n_rows}. Pass a longer series."
        )
    return ValueError(
        f"A value is missing, or time jumps, within the last {state.estimator.order_ or 1} "
        f"rows of {where}. Cut the data off before the gap, or give the estimator "
        "missing='fill'."
    )


def _warn_of_surprises(state: State, channels: np.ndarray, where: str) -> None:
    if not len(channels):
        return
    labels = state.channel_labels
    warn(
        f"In the last {RECENT_ROWS} rows of {where}, the errors of these channels are far outside "
        f"those that were validated: {list_names([labels[j] for j in channels])}. Their "
        "forecasts and intervals may be wrong. Correct a spike, or after a shift or a change "
        "of trend fit again to the rows since then.",
        SurprisingRowsWarning,
    )


def _warn_of_distant_inputs(state: State, runs: StandardisedRuns, origin: int) -> None:
    inputs_read = runs.inputs[origin - state.ensemble.members.longest_lag :]
    distant = np.flatnonzero((np.abs(inputs_read) > _DISTANT_RANGES).any(axis=0))
    if not len(distant):
        return
    labels = state.input_labels
    warn(
        f"These inputs lie over {_DISTANT_RANGES} times their training range from their mean, so "
        f"their effect is a guess: {list_names([labels[j] for j in distant])}. Check their "
        "units, or leave out an input that hardly varied in training.",
        DistantInputsWarning,
    )
