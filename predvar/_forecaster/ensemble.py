"""The fitted ensemble, and its combined forecasts. ensemble_fit.py fits it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predvar._forecaster.combination import NEGLIGIBLE_VARIANCE
from predvar._forecaster.members import Members
from predvar._forecaster.runs import StandardisedRuns
from predvar._model.model import Model

# The one-step errors of this many rows before an origin can widen its intervals, and give a
# warning. On real data 16 did as well, and 64 did worse.
RECENT_ROWS = 32


class ValidationErrors(NamedTuple):
    """Mean squared errors over the channels, each of shape (horizon,)."""

    combined: np.ndarray
    without_latent: np.ndarray  # the best that was reached without the latent members
    last_value: np.ndarray
    autoregression: np.ndarray


class ForecastBlock(NamedTuple):
    """The standardised forecasts from some origins."""

    origins: np.ndarray
    mean: np.ndarray  # (origins, steps, p) the combined forecast
    by_member: np.ndarray  # (m, origins, steps, p)


class Ensemble(NamedTuple):
    """The members, and what validation found out about them, in standardised units."""

    members: Members
    weights: np.ndarray  # (horizon, p, m) non-negative, and summing to 1 over the members
    variance: np.ndarray  # (horizon, p) of the combined forecast's errors
    errors: np.ndarray  # (4, horizon) whose rows `validation_errors` names
    filler: Model | None  # the estimator's model, if it is to fill gaps before an origin
    # Files of earlier releases give None and False for these two.
    usual_error: np.ndarray | None  # (p,) the size of a large one-step error in validation
    by_phase: bool  # whether the intervals' width follows the phase of the season

    @property
    def horizon(self) -> int:
        """The number of steps that were validated."""
        return len(self.weights)

    @property
    def validation_errors(self) -> ValidationErrors:
        return ValidationErrors._make(self.errors)

    @property
    def latent_gain(self) -> np.ndarray:
        """The (horizon,) share of the validation error that the latent members save."""
        errors = self.validation_errors
        with_latent = errors.combined + NEGLIGIBLE_VARIANCE
        without_latent = errors.without_latent + NEGLIGIBLE_VARIANCE
        return 1 - with_latent / without_latent

    def forecasts(
        self, runs: StandardisedRuns, origins: np.ndarray, steps: int
    ) -> Iterator[ForecastBlock]:
        """Yield the forecasts from the ascending origins, one block of origins at a time.

        Steps past the horizon keep the weights of its last step.
        """
        validated_steps = np.minimum(np.arange(steps), self.horizon - 1)
        weights = np.ascontiguousarray(self.weights[validated_steps].transpose(2, 0, 1))
        history = self.members.fill_partial_rows(runs, self.filler)
        for block, by_member in self.members.forecasts(history, origins, steps):
            mean = np.einsum("mhp,mohp->ohp", weights, by_member)
            yield ForecastBlock(block, mean, by_member)

    def recent_errors(self, runs: StandardisedRuns, origins: np.ndarray) -> list[np.ndarray]:
        """Return for each origin the (rows, p) one-step errors of up to RECENT_ROWS rows before it.

        An error is the forecast less the actual value, and NaN where that is unknown.
        """
        earliest_origins = runs.run_starts[origins] + self.members.least_history
        firsts = np.maximum(origins - RECENT_ROWS, earliest_origins)
        # The origins' recent rows overlap, so each row is forecast only once.
        recent_rows = [np.arange(first, end) for first, end in zip(firsts, origins, strict=True)]
        times = np.unique(np.concatenate(recent_rows))

        parts = [np.zeros((0, runs.n_channels))]
        for block in self.forecasts(runs, times, steps=1):
            parts.append(block.mean[:, 0] - runs.channels[block.origins])
        errors = np.concatenate(parts)

        tops = np.searchsorted(times, firsts)
        ends = np.searchsorted(times, origins)
        return [errors[top:end] for top, end in zip(tops, ends, strict=True)]
