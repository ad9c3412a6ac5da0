"""The latent series and its predictions through gaps, from the cells so far: a Kalman filter."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from predvar._core.kalman import Kalman
from predvar._gaps.estimation import gap_model_of
from predvar._input.arrays import row_blocks
from predvar._model.covariance import DenseCovariance
from predvar._model.filter import Filter, Filtered, plain
from predvar._model.model import Model, once_a_model
from predvar._model.static import static_norm
from predvar._threads import one_blas_thread

_VAGUE = 1e-8  # the static precision is singular along the loadings, and needs this much there


@once_a_model
def _system(model: Model) -> SimpleNamespace:
    """Return what `Kalman` reads. A sample covariance gets the ridge that filling found right."""
    (p, dim), covariance = model.loadings.shape, model.covariance
    n_varying = int(np.count_nonzero(model.scale))
    if isinstance(covariance, DenseCovariance):
        ridge = np.maximum(gap_model_of(model).ridge, _VAGUE) * (model.scale > 0)
        covariance = DenseCovariance(covariance.matrix + np.diag(ridge), n_varying)
    whitening = static_norm(replace(model, covariance=covariance))[0]
    if whitening.triangle.size:
        form = np.empty(0), plain(whitening(np.eye(p)))
        matrix = form[1] @ form[1].T
        precision: tuple = matrix + np.diag(_VAGUE + 1e-12 * np.diagonal(matrix)), None, None
    else:
        form = whitening.gain**2, plain(whitening.factors())
        precision = None, _VAGUE + (1 + 1e-12) * form[0], form[1]
    return SimpleNamespace(
        weights=plain(model.standard_weights.T),
        coefs=plain(np.hstack(list(model.coefs))),
        innovation_cov=plain(model.innovation_cov),
        lag_cov=plain(model.lag_cov),
        centre=plain(model.mean),
        gains=plain(model.inverse_scale),
        static_form=form,
        precision=precision,
        n_varying=n_varying,
        fills=True,
        # The rest serves a monitor.
        jump_cov=np.zeros((dim, dim)),
        levels=np.empty((dim, 0)),
        idle=np.empty((0, p)),
        diagonal=np.zeros(p),
    )


def run_kalman(
    model: Model, values: np.ndarray, breaks: Any = None
) -> tuple[np.ndarray, np.ndarray, Kalman]:
    """Return the (n, l) means of v and of its innovation, and the filter in its last state."""
    begins = np.isin(np.arange(len(values)), () if breaks is None else breaks)
    with one_blas_thread:
        kalman = Kalman(_system(model))
        found = [
            kalman.run(plain(values[rows]), begins[rows])[0] for rows in row_blocks(values.shape)
        ]
    latent, innovations = np.hsplit(np.vstack(found)[:, 4:], 2)
    return latent, innovations, kalman


class GapFilter(Filter):
    """The one-step filter, which no gap interrupts."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, "fill")
        self.model = model

    def __call__(self, values: np.ndarray, breaks: np.ndarray | None = None) -> Filtered:
        found = super().__call__(values, breaks)
        has_gaps, found.flags[:] = found.flags.any(), 0
        if has_gaps and self.order:
            found.latent[:], innovations, _ = run_kalman(self.model, values, breaks)
            # An empty row has no innovation: its latent row is the prediction.
            known = found.whole
            found.predicted[known] = (found.latent - np.nan_to_num(innovations))[known]
        return found
