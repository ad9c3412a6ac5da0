"""The standard deviations of the forecast errors, which give the Gaussian intervals.

The fit stores the variance of the validation errors at each step. A forecast starts from that, and
adjusts it for steps past the horizon, for the phase of the season, and for large recent errors.
"""

import numpy as np

from predvar._data.time_grid import MEMORY_ROWS
from predvar._forecaster.combination import NEGLIGIBLE_VARIANCE
from predvar._forecaster.ensemble import RECENT_ROWS, Ensemble
from predvar._forecaster.members import Members
from predvar._forecaster.runs import StandardisedRuns
from predvar._forecaster.seasonal_scatter import phase_factors
from predvar._forecaster.validation import Validation

# Recent errors widen an interval only as far as their mean square exceeds the validated variance
# by more than this many standard errors, which chance alone could explain.
_CHANCE_STDS = 2


def validated_variance(
    variance: np.ndarray, validation: Validation, members: Members, *, varying: np.ndarray
) -> np.ndarray:
    """Return the (horizon, p) variance to expect of new errors, from that of the validation errors.

    `varying` is the (p,) mask of the channels that are not constant.
    """
    # The weights were chosen on these same errors, which flatters them most where they are few.
    inflated = variance * (1 + 1 / np.maximum(validation.n_independent, 1))

    # A channel may have been calm only while it was validated. So its variance in training is a
    # floor, after scaling by what the combination gains over the own lags in a typical channel.
    implied = members.implied_variances(len(variance)).min(axis=0)
    ratios = np.where((validation.n_errors > 0) & varying, variance / implied, 1)
    typical_ratio = np.median(ratios, axis=1, keepdims=True)
    floor = implied * np.minimum(typical_ratio, 1)
    return np.maximum(inflated, floor)


def forecast_std(
    ensemble: Ensemble,
    runs: StandardisedRuns,
    origins: np.ndarray,
    *,
    steps: int,
    recent_errors: list[np.ndarray],
) -> np.ndarray:
    """Return the (origins, steps, p) standard deviations of the standardised errors.

    `recent_errors` are those that `Ensemble.recent_errors` gives for these origins.
    """
    # A channel's steps count from its last known value. Here 0 stands for one step ahead.
    leads = _rows_since_known(runs, origins)[:, None] + np.arange(steps)[:, None]
    std_by_lead = _std_by_step(ensemble, leads.max() + 1)
    stds = std_by_lead[leads, np.arange(runs.n_channels)]

    offsets = np.arange(-RECENT_ROWS, steps)
    if ensemble.by_phase:
        factors = phase_factors(ensemble.members, runs, origins, offsets=offsets)
    else:
        factors = np.ones((len(origins), len(offsets), 1))
    for std, factor, errors in zip(stds, factors, recent_errors, strict=True):
        recent_factors = factor[RECENT_ROWS - len(errors) : RECENT_ROWS]
        future_factors = factor[RECENT_ROWS:]
        widening = _widening(errors, expected_variance=ensemble.variance[0] * recent_factors)
        std *= widening * np.sqrt(future_factors)
    return stds


def _rows_since_known(runs: StandardisedRuns, origins: np.ndarray) -> np.ndarray:
    """Return the (origins, p) numbers of gaps just before each origin, up to MEMORY_ROWS."""
    if runs.is_complete()[origins - 1].all():
        return np.zeros((len(origins), runs.n_channels), np.intp)
    gap_lengths = runs.streaks(np.isnan(runs.channels))
    return np.minimum(gap_lengths[origins - 1], MEMORY_ROWS)


def _std_by_step(ensemble: Ensemble, steps: int) -> np.ndarray:
    """Return the standard deviations of at least so many steps, in an array of p columns.

    Past the horizon they grow as the views' own lags imply, under the last step's weights.
    """
    validated = np.sqrt(ensemble.variance)
    if steps <= ensemble.horizon:
        return validated
    members = ensemble.members
    by_view = np.sqrt(members.implied_variances(steps)[:, ensemble.horizon - 1 :])
    implied = np.einsum("pm,mhp->hp", ensemble.weights[-1], by_view[members.view_numbers])
    extrapolated = validated[-1] * implied[1:] / implied[0]
    return np.vstack([validated, extrapolated])


def _widening(errors: np.ndarray, *, expected_variance: np.ndarray) -> np.ndarray:
    """Return the (p,) factors, of 1 or more, by which the recent errors are larger than expected.

    An error that is unknown, or that lies before the run, counts as one of the expected size.
    """
    excesses = errors**2 / (expected_variance + NEGLIGIBLE_VARIANCE) - 1
    mean_excess = np.nan_to_num(excesses).sum(axis=0) / RECENT_ROWS
    standard_error = np.sqrt(2 / RECENT_ROWS)  # A squared standard normal has a variance of 2.
    return np.sqrt(1 + np.maximum(mean_excess - _CHANCE_STDS * standard_error, 0))
