"""The latent series and its predictions through gaps, from past and present cells only.

`predict` and `forecast` use this Kalman filter where rows have gaps. Filling a gap uses the later
rows too, and is the job of smoother.py.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from predvar._core.kalman import Kalman
from predvar._data.arrays import row_blocks
from predvar._gaps.estimation import gap_model_of, refuse_lag
from predvar._model.covariance import DenseCovariance
from predvar._model.filter import Filter, Filtered, contiguous
from predvar._model.model import Model, once_a_model
from predvar._model.state_space import KalmanOutput, StateSpace, state_space
from predvar._runtime.numerics import RIDGE
from predvar._runtime.threads import one_blas_thread


class KalmanEstimates(NamedTuple):
    """The Kalman filter's estimates for n rows, with l latent variables and the order s."""

    latent: np.ndarray  # (n, l) given the cells up to and including each row
    predicted: np.ndarray  # (n, l) given the earlier rows; NaN in the first s rows of a series
    state_mean: np.ndarray  # (s l,) of the last s latent rows, newest first
    state_cov: np.ndarray  # (s l, s l)


def run_kalman(model: Model, values: np.ndarray, breaks: Any = ()) -> KalmanEstimates:
    """Filter (n, p) rows with NaN for gaps. `breaks` are the rows that follow a jump in time."""
    refuse_lag(model)
    begins_series = np.isin(np.arange(len(values)), breaks)
    outputs = []
    with one_blas_thread:
        kalman = Kalman(_regularised_state_space(model))
        for rows in row_blocks(values.shape):
            block = contiguous(values[rows])
            output = KalmanOutput.empty(len(block), model.n_components)
            kalman.run(block, output, begins_series[rows])
            outputs.append(output)
    return KalmanEstimates(
        latent=np.vstack([output.latent for output in outputs]),
        predicted=np.vstack([output.predicted for output in outputs]),
        state_mean=kalman.mean,
        state_cov=kalman.covariance,
    )


@once_a_model
def _regularised_state_space(model: Model) -> StateSpace:
    """Return the model's state space, after adding to a sample covariance the gap model's ridge.

    The ridge is never 0, so the covariance has full rank even with copied or summed channels.
    """
    covariance = model.covariance
    if isinstance(covariance, DenseCovariance):
        ridge = np.maximum(gap_model_of(model).ridge, RIDGE) * (model.scale > 0)
        n_varying = int(np.count_nonzero(model.scale))
        covariance = DenseCovariance(covariance.matrix + np.diag(ridge), n_varying)
    return state_space(replace(model, covariance=covariance))


class GapFilter(Filter):
    """A one-step filter that carries on through gaps, by the Kalman filter if there are any."""

    def __init__(self, model: Model) -> None:
        refuse_lag(model)
        super().__init__(model, missing="fill")
        self.model = model

    def __call__(self, values: np.ndarray, breaks: Any = ()) -> Filtered:
        filtered = super().__call__(values, breaks)
        has_gaps = filtered.flags.any()
        filtered.flags[:] = 0  # a row with a gap now counts as clean
        if has_gaps and self.order:
            estimates = run_kalman(self.model, values, breaks)
            filtered.latent[:] = estimates.latent
            filtered.predicted[:] = estimates.predicted
        return filtered
