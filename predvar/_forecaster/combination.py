"""The weights of the forecast combination (Bates and Granger, 1969).

For each step and channel, the weights w minimise w'Lw, are non-negative, and sum to 1. The loss L
starts as the mean products of the members' validation errors. Those are too noisy to use as they
are, so they are shrunk towards the products of all the channels, and towards equal weights:

    L = share * (this channel's products) + (1 - share) * (pooled products) + ridge * I
    share = _MOST_CHANNEL_SHARE * n / (n + _ERRORS_FOR_HALF_SHARE),  for n independent errors

Both sets of products are in units of their best member's mean squared error.
"""

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.baselines import LEVELS
from predvar._forecaster.members import LAST_VALUE, Members
from predvar._forecaster.validation import Validation

# The next three were chosen on twelve real data sets and their halves, where the error hardly
# depends on any of them.
# However many errors a channel has, its own products get at most this share of its loss.
_MOST_CHANNEL_SHARE = 0.5
# With this many independent errors, they get half of that share.
_ERRORS_FOR_HALF_SHARE = 100
# This ridge makes members share the weight if validation cannot tell them apart.
_RIDGE = 0.05

# A smaller squared error is rounding. This is added to divisors, which are 0 for a constant.
NEGLIGIBLE_VARIANCE = 1e-20
# A unit of error is at least this share of the worst member's, so that rounding does not choose
# among members that are exact.
_LEAST_UNIT = 1e-9


def combination_losses(validation: Validation) -> np.ndarray:
    """Return the (steps, p, m, m) losses L of this module's docstring."""
    products = validation.error_products
    # Each channel counts the same in the pool, however well it can be forecast.
    traces = np.trace(products, axis1=2, axis2=3)
    pooled = _divided(products, traces).mean(axis=1, keepdims=True)

    n = validation.n_independent[..., None, None]
    share = _MOST_CHANNEL_SHARE * n / (n + _ERRORS_FOR_HALF_SHARE)
    ridge = _RIDGE * np.eye(products.shape[2])
    return share * _relative_to_best(products) + (1 - share) * _relative_to_best(pooled) + ridge


def _divided(matrices: np.ndarray, units: np.ndarray) -> np.ndarray:
    return matrices / (units[..., None, None] + NEGLIGIBLE_VARIANCE)


def _relative_to_best(products: np.ndarray) -> np.ndarray:
    variances = products.diagonal(axis1=2, axis2=3)
    return _divided(products, variances.min(axis=2) + _LEAST_UNIT * variances.max(axis=2))


def allowed_members(
    members: Members, validation: Validation, *, trending: np.ndarray, stalled: np.ndarray
) -> np.ndarray:
    """Return the (steps, p, m) mask of the members that may get weight.

    `trending` and `stalled` are (p,) masks of the channels that had a trend, and where it ended.
    """
    variances = validation.member_variances
    allowed = np.ones(variances.shape, bool)

    # A moving mean falls behind a trend. So there the levels count only if, at the last step,
    # their own lags beat those of every view that has the drift. After a stall the moving mean
    # still rises, which would carry the trend on, so they never count.
    own_lag_variances = variances[-1, :, members.of_own_lags]
    levels_lost = own_lag_variances.argmin(axis=1) != LEVELS
    without_levels = (trending & levels_lost) | stalled
    allowed[:, without_levels] = members.view_numbers != LEVELS

    # The last value serves only as a rival, since validation favoured it where it later lost.
    allowed[..., LAST_VALUE] = False
    return allowed


def best_weights(losses: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return the (steps, p, m) weights that minimise the losses, among the allowed members."""
    m = allowed.shape[2]
    weights = kernel.simplex_weights(
        np.ascontiguousarray(losses).reshape(-1, m, m), allowed.reshape(-1, m).view(np.uint8)
    )
    return weights.reshape(allowed.shape)
