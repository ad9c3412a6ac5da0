"""The input and the output of the compiled Kalman filter, src/kernels/kalman.pyx.

A model has p channels, l latent variables and the order s. For a standardised row
z = (y - centre) * inverse_scale, the latent variables are v = weights @ z. The static index is
z'Mz, where M is the static precision matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from predvar._model.filter import contiguous
from predvar._model.model import Model
from predvar._model.static import static_norm, static_rank
from predvar._runtime.numerics import RIDGE

# The rounding error of the static precision, relative to its diagonal.
_ROUNDING_ERROR = 1e-12


class Precision(NamedTuple):
    """A positive definite matrix: `dense`, or else diag(diagonal) - factors @ factors.T."""

    dense: np.ndarray | None = None  # (p, p)
    diagonal: np.ndarray | None = None  # (p,)
    factors: np.ndarray | None = None  # (p, r)


class StateSpace(NamedTuple):
    """A model in the form that the Kalman filter reads. Its arrays are float64 in C order."""

    centre: np.ndarray  # (p,)
    inverse_scale: np.ndarray  # (p,) 0 for a channel that is not read
    weights: np.ndarray  # (l, p)
    coefs: np.ndarray  # (l, s l) the VAR's matrices side by side, lag 1 first
    innovation_cov: np.ndarray  # (l, l)
    lag_cov: np.ndarray  # (s l, s l) of s consecutive latent rows
    # M is diag(d) - W W' for a factor model. Otherwise d is empty, and M is W W'.
    static_diagonal: np.ndarray  # (p,) d
    static_factors: np.ndarray  # (p, r) W
    precision_diagonal: np.ndarray  # (p,) the diagonal of M
    definite_precision: Precision  # M with a ridge, from which missing cells are marginalised
    n_varying: int  # the number of channels that are not constant
    fills_gaps: bool  # if false, a row with a gap ends the series
    # Only a monitor sets the rest; see _monitor/stepwise.py and _monitor/degenerate.py.
    step_cov: np.ndarray  # (l, l) added to the innovations' covariance in the dynamic index
    level_weights: np.ndarray  # (l, m) the squares of v @ level_weights are added to that index
    relation_gradients: np.ndarray  # (k, p) the exact relations, scaled by their tolerance, @ M


class Indices(NamedTuple):
    """The raw monitoring indices of n rows. Each field has shape (n,), and is NaN where unknown."""

    dynamic: np.ndarray
    static: np.ndarray
    dynamic_lost: np.ndarray  # the degrees of freedom that the row's gaps took from `dynamic`
    static_lost: np.ndarray  # and those that they took from `static`

    @property
    def combined(self) -> np.ndarray:
        return self.dynamic + self.static

    @property
    def combined_lost(self) -> np.ndarray:
        return self.dynamic_lost + self.static_lost

    def take(self, rows: np.ndarray) -> "Indices":
        """Return the rows that a mask or an array of positions selects."""
        return Indices._make(field[rows] for field in self)

    @staticmethod
    def concatenate(parts: Sequence["Indices"]) -> "Indices":
        """Return the rows of all the parts, of which there may be none."""
        if not parts:
            return Indices._make(np.empty(0) for _ in Indices._fields)
        return Indices._make(np.concatenate(field) for field in zip(*parts, strict=True))


class KalmanOutput(NamedTuple):
    """What `Kalman.run` finds for n rows; NaN where it is unknown."""

    indices: Indices
    latent: np.ndarray  # (n, l) the mean of v, given the cells up to and including the row
    predicted: np.ndarray  # (n, l) the mean of v, given the cells of the earlier rows

    @staticmethod
    def empty(n_rows: int, n_latent: int) -> "KalmanOutput":
        """Return arrays for the filter to fill."""
        return KalmanOutput(
            indices=Indices._make(np.empty(n_rows) for _ in Indices._fields),
            latent=np.empty((n_rows, n_latent)),
            predicted=np.empty((n_rows, n_latent)),
        )


def state_space(model: Model, *, fills_gaps: bool = True) -> StateSpace:
    """Convert a model, whose covariance must have full rank among the channels that vary."""
    n_channels, n_latent = model.loadings.shape
    static_diagonal, static_factors = _static_precision(model)
    precision_diagonal = np.einsum("ij,ij->i", static_factors, static_factors)

    # M is singular along the loadings, so it gets a ridge before any part of it is inverted.
    if static_diagonal.size:
        floor = _ROUNDING_ERROR * static_diagonal
        precision_diagonal = np.maximum(static_diagonal - precision_diagonal, floor)
        with_ridge = RIDGE + (1 + _ROUNDING_ERROR) * static_diagonal
        definite = Precision(diagonal=with_ridge, factors=static_factors)
    elif fills_gaps and static_factors.size:
        ridge = np.diag(RIDGE + _ROUNDING_ERROR * precision_diagonal)
        definite = Precision(dense=static_factors @ static_factors.T + ridge)
    else:  # either M is zero, or no cell will be marginalised
        definite = Precision(diagonal=np.full(n_channels, RIDGE), factors=np.empty((n_channels, 0)))

    return StateSpace(
        centre=contiguous(model.mean),
        inverse_scale=contiguous(model.inverse_scale),
        weights=contiguous(model.standard_weights.T),
        coefs=contiguous(np.hstack([np.empty((n_latent, 0)), *model.coefs])),
        innovation_cov=contiguous(model.innovation_cov),
        lag_cov=contiguous(model.lag_cov),
        static_diagonal=static_diagonal,
        static_factors=static_factors,
        precision_diagonal=precision_diagonal,
        definite_precision=definite,
        n_varying=int(np.count_nonzero(model.scale)),
        fills_gaps=fills_gaps,
        step_cov=np.zeros((n_latent, n_latent)),
        level_weights=np.empty((n_latent, 0)),
        relation_gradients=np.empty((0, n_channels)),
    )


def _static_precision(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the `static_diagonal` and the `static_factors` of a `StateSpace`."""
    no_diagonal = np.empty(0)
    if not static_rank(model):
        return no_diagonal, np.empty((model.n_channels, 0))
    whitening = static_norm(model)[0]
    if whitening.triangle.size:
        return no_diagonal, contiguous(whitening(np.eye(model.n_channels)))
    return whitening.gain**2, contiguous(whitening.factors())
