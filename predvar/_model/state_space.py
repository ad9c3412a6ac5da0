"""A model in the form that the compiled Kalman filter reads."""

from typing import NamedTuple

import numpy as np

from predvar._model.filter import contiguous
from predvar._model.model import Model
from predvar._model.static import static_norm, static_rank
from predvar._runtime.numerics import RIDGE

_ROUNDING = 1e-12  # of the static precision, relative to its diagonal


class StateSpace(NamedTuple):
    """For rows z = (y - centre) * gains, v = weights @ z and the static index is z'Mz."""

    centre: np.ndarray  # (p,)
    gains: np.ndarray  # (p,) 0 for a channel that is not read
    weights: np.ndarray  # (l, p)
    coefs: np.ndarray  # (l, s l)
    innovation_cov: np.ndarray  # (l, l)
    lag_cov: np.ndarray  # (s l, s l)
    static_form: tuple[np.ndarray, np.ndarray]  # d and W: M = diag(d) - W W', or W W' if no d
    diagonal: np.ndarray  # (p,) of M
    precision: tuple  # M made definite, as `Observed` takes it
    n_varying: int
    fills: bool  # if not, a row with a gap ends the series
    # The rest serves a monitor.
    jump_cov: np.ndarray  # (l, l) added to the innovations' covariance in the dynamic index
    levels: np.ndarray  # (l, m) weights on v, whose squares are added to that index
    idle: np.ndarray  # (k, p) M times directions whose variance is allowed for, but never comes


def state_space(model: Model, fills: bool = True) -> StateSpace:
    """The covariance must have full rank among the channels that vary."""
    p, dim = model.loadings.shape
    own = np.empty(0)
    factors = np.empty((p, 0))
    if static_rank(model):
        whitening = static_norm(model)[0]
        if whitening.triangle.size:
            factors = contiguous(whitening(np.eye(p)))
        else:
            own = whitening.gain**2
            factors = contiguous(whitening.factors())
    diagonal = np.einsum("ij,ij->i", factors, factors)
    # The static precision is singular along the loadings, and needs a ridge there.
    precision: tuple = None, np.full(p, RIDGE), np.empty((p, 0))
    if own.size:
        diagonal = np.maximum(own - diagonal, _ROUNDING * own)
        precision = None, RIDGE + (1 + _ROUNDING) * own, factors
    elif fills and factors.size:
        precision = factors @ factors.T + np.diag(RIDGE + _ROUNDING * diagonal), None, None
    coefs = np.hstack([np.empty((dim, 0)), *model.coefs])
    return StateSpace(
        contiguous(model.mean),
        contiguous(model.inverse_scale),
        contiguous(model.standard_weights.T),
        contiguous(coefs),
        contiguous(model.innovation_cov),
        contiguous(model.lag_cov),
        (own, factors),
        diagonal,
        precision,
        int(np.count_nonzero(model.scale)),
        fills,
        jump_cov=np.zeros((dim, dim)),
        levels=np.empty((dim, 0)),
        idle=np.empty((0, p)),
    )
