"""All that a fitted Forecaster holds, and how it reads and standardises new data."""

from typing import Any, NamedTuple

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._forecaster.ensemble import Ensemble
from predvar._forecaster.reading import GivenData, read_inputs
from predvar._forecaster.runs import StandardisedRuns, standardise
from predvar._forecaster.validation import usable_origins
from predvar._frames.reading import read_rows
from predvar._runtime.memory import require_steps

# For each step and channel, a forecast holds about 24 float64 values: a few for each member.
_BYTES_PER_VALUE = 24 * 8
_MOST_STEPS = 1_000_000  # Each step is a turn of a loop, so more would seem to hang.


class State(NamedTuple):
    """The result of a fit. `MetaEstimator` relies on the estimator being the first field."""

    estimator: Estimator
    ensemble: Ensemble
    input_names: tuple | None
    mean: np.ndarray  # (p + k,) of the channels, and then of the inputs
    scale: np.ndarray  # (p + k,) a channel's standard deviation, an input's range; 0 if constant

    @property
    def n_channels(self) -> int:
        return self.estimator.n_features_in_

    @property
    def n_inputs(self) -> int:
        return len(self.mean) - self.n_channels

    @property
    def varying(self) -> np.ndarray:
        """The (p,) mask of the channels that were not constant in training."""
        return self.scale[: self.n_channels] > 0

    @property
    def channel_labels(self) -> tuple:
        """The channels' names, or else their numbers."""
        return self.estimator._names or tuple(range(self.n_channels))

    @property
    def input_labels(self) -> tuple:
        """The inputs' names, or else their numbers."""
        return self.input_names or tuple(range(self.n_inputs))

    def read(self, Y: Any, inputs: Any, *, keep_ends: bool = False) -> GivenData:
        """Read new data, and check that it has the channels and inputs of the fit.

        `keep_ends` keeps a frame's empty first and last rows, if gaps are allowed.
        """
        estimator = self.estimator
        rows = read_rows(
            Y,
            estimator.missing,
            names=estimator._names,
            n_channels=self.n_channels,
            keep_ends=keep_ends and estimator.missing != "raise",
        )
        rows = estimator._at_own_step(rows)
        if inputs is None:
            if self.n_inputs:
                raise ValueError(
                    "This Forecaster was fitted with inputs, so it needs inputs=: a row for each "
                    "row of Y, and for a forecast their future values too."
                )
            return GivenData(rows, inputs=None)
        if not self.n_inputs:
            raise ValueError("This Forecaster was fitted without inputs. Pass them to fit too.")
        input_rows = read_inputs(inputs, rows, names=self.input_names, n_inputs=self.n_inputs)
        return GivenData(rows, input_rows)

    def standardise(self, runs: list[np.ndarray]) -> StandardisedRuns:
        """Join runs of p + k columns, and standardise them as in training."""
        return standardise(runs, self.mean, self.scale, n_channels=self.n_channels)

    def usable_origins(self, runs: StandardisedRuns) -> np.ndarray:
        """Return the ascending rows that can be forecast."""
        model = self.estimator._model()
        return usable_origins(runs, self.ensemble.members, model, missing=self.estimator.missing)

    def std_in_units(self, std: np.ndarray) -> np.ndarray:
        """Scale (..., p) values to the user's units. A channel that was never observed gets NaN."""
        scaled = std * self.scale[: self.n_channels]
        scaled[..., list(self.estimator._model().unobserved)] = np.nan
        return scaled

    def mean_in_units(self, mean: np.ndarray) -> np.ndarray:
        """Undo the standardisation of (..., p) forecasts."""
        return self.std_in_units(mean) + self.mean[: self.n_channels]


def refuse_too_many_steps(name: str, steps: int, n_channels: int) -> None:
    """Refuse, with a ValueError, a forecast that would take too long or too much memory."""
    if steps > _MOST_STEPS:
        raise ValueError(
            f"{name}={steps} is too far ahead: a forecast has at most {_MOST_STEPS:,} steps. Lower "
            f"{name}, or resample the rows to a longer time step."
        )
    try:
        require_steps(steps, _BYTES_PER_VALUE * n_channels)
    except MemoryError as error:
        raise ValueError(
            f"{name}={steps} is too far ahead: memory sets the limit, and {error} "
            f"Lower {name}, or resample the rows to a longer time step."
        ) from None
