"""The text of `Forecaster.summary`."""

import numpy as np

from predvar._data.channel_names import list_names
from predvar._forecaster.baselines import LEVELS
from predvar._forecaster.ensemble import Ensemble
from predvar._forecaster.members import Members
from predvar._forecaster.state import State
from predvar._uses.summary import Summary, aligned_lines

# The latent dynamics get credit only if they save this share of the error. The weights were chosen
# on the same rows that score them, so chance gives about this much.
_LEAST_GAIN = 0.01


def summarise(state: State) -> Summary:
    """Return an overview, the validation errors, the weights, and what the latent dynamics add."""
    ensemble = state.ensemble
    errors = ensemble.validation_errors
    errors_by_label = {
        "Forecaster": errors.combined,
        "without latent dynamics": errors.without_latent,
        "last value": errors.last_value,
        "autoregression": errors.autoregression,
    }
    mean_weights = ensemble.weights.mean(axis=1).T
    weights_by_label = dict(zip(_member_labels(ensemble.members), mean_weights, strict=True))
    error_table = _table_by_step(errors_by_label, ensemble.horizon, number_format=".4g")
    weight_table = _table_by_step(weights_by_label, ensemble.horizon, number_format=".2f")
    sections = [
        ["Forecaster", *_overview(state)],
        ["Validation error (mean square, standardised)", *error_table],
        ["Weights (mean over channels)", *weight_table],
        [_verdict_on_latent_dynamics(ensemble)],
    ]
    return Summary("\n\n".join("\n".join(lines) for lines in sections))


def _overview(state: State) -> list[str]:
    members = state.ensemble.members
    order, n_latent, _ = members.views[LEVELS].latent_coefs.shape
    method = type(state.estimator).__name__
    labels = state.channel_labels
    trending = [labels[j] for j in np.flatnonzero(members.drift[: state.n_channels])]
    inputs = "none"
    if state.n_inputs:
        inputs = f"{list_names(state.input_labels)}, with {members.input_lags} lags"
    return aligned_lines(
        [
            ["Channels", str(state.n_channels)],
            ["Latent model", f"{method}, n_components = {n_latent}, order = {order}"],
            ["Seasons", ", ".join(map(str, members.seasons)) or "none"],
            ["Trends", list_names(trending) or "none"],
            ["Inputs", inputs],
        ]
    )


def _member_labels(members: Members) -> list[str]:
    views = [baseline.name for baseline in members.baselines]
    labels = ["last value"]
    labels += [f"own lags of {view}" for view in views]
    if members.has_latent:
        labels += [f"latent dynamics of {view}" for view in views]
    return labels


def _table_by_step(rows: dict[str, np.ndarray], horizon: int, *, number_format: str) -> list[str]:
    """Return lines that show each (horizon,) row's first, middle and last step, and its mean."""
    shown = sorted({0, (horizon - 1) // 2, horizon - 1})
    table = [["", *(f"step {step + 1}" for step in shown), "mean"]]
    for label, values in rows.items():
        numbers = [*values[shown], values.mean()]
        table.append([label, *(format(number, number_format) for number in numbers)])
    return aligned_lines(table)


def _verdict_on_latent_dynamics(ensemble: Ensemble) -> str:
    first = ensemble.latent_gain[0]
    mean = ensemble.latent_gain.mean()
    if max(first, mean) >= _LEAST_GAIN:
        verdict = f"lower the error by {first:.1%} at step 1, and {mean:.1%}"
    else:
        verdict = f"add nothing: they change the error by {-first:+.1%} at step 1, and {-mean:+.1%}"
    steps = "1 step" if ensemble.horizon == 1 else f"{ensemble.horizon} steps"
    return f"The latent dynamics {verdict} over {steps}."
