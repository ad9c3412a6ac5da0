"""Each channel's own noise, towards which an automatic shrinkage shrinks."""

import numpy as np

from predvar._core.own_lags import OWN_ORDER
from predvar._runtime.numerics import reciprocal
from predvar._statistics.moments import Moments

_SHARED_FLOOR = 0.1  # of the mean noise; without it, nearly constant channels take over the fit
_LEAST_NOISE = 1e-6  # of a channel's variance, where every channel is perfectly predictable
_RIDGE = 1e-10  # of a channel's variance; keeps the lags of a pure sinusoid solvable


def noise_shares(lag_products: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the share of each channel's variance that counts as its noise.

    That is the residual of its own autoregression, plus a floor. `lag_products` is
    (lags, lags, p), of each centred channel with its own lags, and is destroyed.
    """
    variances = lag_products[0, 0].copy()
    for lag in range(len(lag_products) - 1, 0, -1):  # Gaussian elimination, the oldest lag first
        pivot = np.maximum(lag_products[lag, lag], 0) + _RIDGE * variances
        column = lag_products[:lag, lag]
        lag_products[:lag, :lag] -= column[:, None] * (column * reciprocal(pivot))
    shares = np.clip(lag_products[0, 0] * reciprocal(variances), 0, 1)
    shares[variances <= 0] = 1  # it varies only outside the windows
    return shares + max(_SHARED_FLOOR * shares[varies].mean(), _LEAST_NOISE)


def own_lag_products_of(moments: Moments) -> np.ndarray:
    """Return what `noise_shares` takes, from as many lags as the moments have."""
    p = len(moments.shift)
    n_lags = min(moments.order, OWN_ORDER) + 1
    blocks = moments.products.reshape(moments.order + 1, p, moments.order + 1, p)
    products = np.einsum("icjc->ijc", blocks)[:n_lags, :n_lags]
    sums = moments.sums.reshape(-1, p)[:n_lags]
    offset = moments.row_sums / moments.n_rows
    return products - offset * (sums[:, None] + sums) + moments.n_windows * offset**2
