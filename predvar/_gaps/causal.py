"""The latent series and its predictions through gaps, from the cells so far: a Kalman filter."""

from dataclasses import replace
from typing import Any

import numpy as np

from predvar._core.kalman import Kalman
from predvar._data.arrays import row_blocks
from predvar._gaps.estimation import gap_model_of, refuse_lag
from predvar._model.covariance import DenseCovariance
from predvar._model.filter import Filter, Filtered, contiguous
from predvar._model.model import Model, once_a_model
from predvar._model.state_space import StateSpace, state_space
from predvar._runtime.numerics import RIDGE
from predvar._runtime.threads import one_blas_thread


@once_a_model
def _system(model: Model) -> StateSpace:
    """Return what `Kalman` reads. A sample covariance gets the ridge that filling found right.

    That is never 0, so copied or summed channels have a full rank too.
    """
    covariance = model.covariance
    n_varying = int(np.count_nonzero(model.scale))
    if isinstance(covariance, DenseCovariance):
        ridge = np.maximum(gap_model_of(model).ridge, RIDGE) * (model.scale > 0)
        covariance = DenseCovariance(covariance.matrix + np.diag(ridge), n_varying)
    return state_space(replace(model, covariance=covariance))


def run_kalman(
    model: Model, values: np.ndarray, breaks: Any = ()
) -> tuple[np.ndarray, np.ndarray, Kalman]:
    """Return the (n, l) estimates of v and its predictions, and the filter in its last state."""
    refuse_lag(model)
    begins = np.isin(np.arange(len(values)), breaks)
    with one_blas_thread:
        kalman = Kalman(_system(model))
        found = [
            kalman.run(contiguous(values[rows]), begins[rows])[0]
            for rows in row_blocks(values.shape)
        ]
    latent, _, predicted = np.hsplit(np.vstack(found)[:, 4:], 3)
    return latent, predicted, kalman


class GapFilter(Filter):
    """The one-step filter, which no gap interrupts."""

    def __init__(self, model: Model) -> None:
        refuse_lag(model)
        super().__init__(model, "fill")
        self.model = model

    def __call__(self, values: np.ndarray, breaks: Any = ()) -> Filtered:
        found = super().__call__(values, breaks)
        has_gaps = found.flags.any()
        found.flags[:] = 0
        if has_gaps and self.order:
            found.latent[:], found.predicted[:], _ = run_kalman(self.model, values, breaks)
        return found
