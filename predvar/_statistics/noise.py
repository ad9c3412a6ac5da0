"""The target of shrinkage, as a share of each channel's variance.

By default it is the channel's own noise, so that a quiet channel is not treated as if it were as
noisy as the rest. `Space.shrinking_to` rescales the channels by these shares.
"""

import numpy as np

from predvar._core.own_lags import OWN_ORDER
from predvar._runtime.numerics import RIDGE, reciprocal
from predvar._statistics.block_products import Standardisation
from predvar._statistics.moments import Moments

# This share of the mean noise is added to every channel's. Without it, nearly constant channels
# take over the fit: the error on a short cut of the Eastman data was ten times as large.
_SHARED_FLOOR = 0.1
# At least this share of its variance is noise, even if every channel is perfectly predictable.
_LEAST_NOISE = 1e-6
# This share of a channel's variance is added to its lags', which a pure sinusoid makes singular.
_LAG_RIDGE = 1e-10


def noise_shares(lag_products: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Return the share (p,) of each channel's variance that counts as its noise.

    That is the residual of its own autoregression, plus a floor. `lag_products` is (lags, lags, p),
    the products of each centred channel with its own lags, and is overwritten. `varies` (p,) marks
    the channels that are not constant.
    """
    variances = lag_products[0, 0].copy()
    # Gaussian elimination of the lags, the oldest first, leaves the residual at [0, 0].
    for lag in range(len(lag_products) - 1, 0, -1):
        pivot = np.maximum(lag_products[lag, lag], 0) + _LAG_RIDGE * variances
        column = lag_products[:lag, lag]
        lag_products[:lag, :lag] -= column[:, None] * (column * reciprocal(pivot))
    shares = np.clip(lag_products[0, 0] * reciprocal(variances), 0, 1)
    shares[variances <= 0] = 1  # Such a channel varies only outside the windows, if at all.
    return shares + max(_SHARED_FLOOR * shares[varies].mean(), _LEAST_NOISE)


def own_lag_products_of(moments: Moments) -> np.ndarray:
    """Return the (lags, lags, p) products for `noise_shares`, from the lags that moments have."""
    p = len(moments.shift)
    n_lags = min(moments.order, OWN_ORDER) + 1
    blocks = moments.products.reshape(moments.order + 1, p, moments.order + 1, p)
    products = np.einsum("icjc->ijc", blocks)[:n_lags, :n_lags]
    sums = moments.sums.reshape(-1, p)[:n_lags]
    mean = moments.row_sums / moments.n_rows
    return products - mean * (sums[:, None] + sums) + moments.n_windows * mean**2


def given_shares(variances: np.ndarray, standard: Standardisation) -> np.ndarray:
    """Return the user's variances (p,) over the channels' own; 1 for a constant channel."""
    if len(variances) != len(standard.scale):
        raise ValueError(
            f"shrink_to has {len(variances)} numbers, but the data has {len(standard.scale)} "
            "channels. Give one variance for each channel, in the order of the columns."
        )
    shares = np.where(standard.scale > 0, (np.sqrt(variances) * standard.gain) ** 2, 1)
    log_shares = np.log(np.maximum(shares, np.finfo(float).tiny))
    farthest = int(np.argmax(np.abs(log_shares)))
    if not RIDGE <= shares[farthest] <= 1 / RIDGE:
        raise ValueError(
            f"shrink_to[{farthest}] is {shares[farthest]:.1e} times that channel's variance, but "
            f"must lie between {RIDGE:g} and {1 / RIDGE:g} times it. Give the variances in the "
            "channels' own squared units."
        )
    return shares
