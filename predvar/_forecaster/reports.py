"""How well a Forecaster does: its backtest and its summary."""

from dataclasses import dataclass

import numpy as np

from predvar._data.channel_names import list_names
from predvar._forecaster.ensemble import Ensemble, thinned
from predvar._forecaster.members import Record
from predvar._uses.inference import half_width
from predvar._uses.summary import Summary, aligned_lines

_LEAST_GAIN = 0.01  # the weights were chosen on the same rows, so chance gives about this much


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
    last_value, autoregression : ndarray of shape (steps,)
        The errors of the last row, and of each channel's own autoregression (with any inputs).
    level : float
        The share that the intervals were to cover.
    n_origins : int
    """

    error: np.ndarray
    coverage: np.ndarray
    last_value: np.ndarray
    autoregression: np.ndarray
    level: float
    n_origins: int

    def __repr__(self) -> str:
        rows = [
            ["step", "error", "last value", "autoregression", f"{self.level * 100:g}% coverage"]
        ]
        scores = zip(self.error, self.last_value, self.autoregression, self.coverage, strict=True)
        for step, (*errors, coverage) in enumerate(scores, start=1):
            rows.append([str(step), *(f"{error:.4g}" for error in errors), f"{coverage:.1%}"])
        return "\n".join([f"Backtest from {self.n_origins} origins", *aligned_lines(rows)])


def backtest(
    ensemble: Ensemble,
    record: Record,
    origins: np.ndarray,
    steps: int,
    level: float,
    varying: np.ndarray,
) -> Backtest:
    """Score the channels that are `varying`."""
    # An input that is missing later on would be guessed, and a forecast refuses to do that.
    unknown = np.r_[0, np.isnan(record.rows[:, record.n_channels :]).any(axis=1).cumsum()]
    origins = origins[unknown[np.minimum(origins + steps, len(record.rows))] == unknown[origins]]
    origins = thinned(origins, steps * record.n_channels)
    sums = np.zeros((5, steps))
    trend = np.outer(np.arange(1, steps + 1), ensemble.members.drift)
    if len(origins):
        recent = ensemble.recent_errors(record, origins)
        stds = ensemble.std(record, origins, steps, recent)
        done = 0
        for block, mean, ahead in ensemble.forecasts(record, origins, steps):
            truth = np.where(varying, record.following(block, steps), np.nan)
            margin = half_width(level) * stds[done : done + len(block)]
            done += len(block)
            last = ahead[0] - trend[:, : record.n_channels]
            errors = (np.array([mean, last, ahead[1]]) - truth) ** 2
            sums += np.nansum([*errors, errors[0] <= margin**2, truth == truth], axis=(1, 3))
    if not sums[-1].all():
        raise ValueError(
            f"There is no row to score at step {sums[-1].argmin() + 1}: an origin needs "
            f"{ensemble.members.least_history} rows before it, and {steps} after. Pass a longer "
            "series, an earlier start, or fewer steps."
        )
    error, last_value, own, coverage = sums[:-1] / sums[-1]
    return Backtest(error, coverage, last_value, own, level, len(origins))


def summarise(ensemble: Ensemble, method: str, names: tuple, inputs: tuple) -> Summary:
    members = ensemble.members
    errors = ensemble.errors
    horizon = errors.shape[1]
    (order, dim, _) = members.views[0].latent.shape
    trends = [names[j] for j in np.flatnonzero(members.drift[: len(names)])]
    overview = [
        ["Channels", str(len(names))],
        ["Latent model", f"{method}, n_components = {dim}, order = {order}"],
        ["Seasons", ", ".join(map(str, members.seasons)) or "none"],
        ["Trends", list_names(trends) or "none"],
        ["Inputs", f"{list_names(inputs)}, with {members.input_lags} lags" if inputs else "none"],
    ]
    steps = sorted({0, (horizon - 1) // 2, horizon - 1})
    header = ["", *(f"step {step + 1}" for step in steps), "mean"]

    def table(labels: list[str], values: np.ndarray, form: str) -> list[str]:
        cells = [[format(x, form) for x in (*row[steps], row.mean())] for row in values]
        return aligned_lines(
            [header, *([label, *row] for label, row in zip(labels, cells, strict=True))]
        )

    views = ["levels", "changes", *(f"season {season}" for season in members.seasons)]
    kinds = ["own lags", "latent dynamics"][: 1 + (dim > 0)]
    labels = ["last value", *(f"{kind} of {view}" for kind in kinds for view in views)]
    rivals = ["Forecaster", "without latent dynamics", "last value", "autoregression"]
    first = ensemble.latent_gain[0]
    mean = ensemble.latent_gain.mean()
    verdict = f"add nothing: they change the error by {-first:+.1%} at step 1, and {-mean:+.1%}"
    if max(first, mean) >= _LEAST_GAIN:
        verdict = f"lower the error by {first:.1%} at step 1, and {mean:.1%}"
    sections = [
        ["Forecaster", *aligned_lines(overview)],
        ["Validation error (mean square, standardised)", *table(rivals, errors, ".4g")],
        ["Weights (mean over channels)", *table(labels, ensemble.weights.mean(axis=1).T, ".2f")],
        [f"The latent dynamics {verdict} over {horizon} step{'s' * (horizon > 1)}."],
    ]
    return Summary("\n\n".join("\n".join(lines) for lines in sections))
