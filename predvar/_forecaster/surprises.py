"""Find the channels whose last rows were forecast far worse than in validation.

A spike shows as one very large one-step error. A shift of level or a change of trend shows as
errors that keep to one side. Neither changes the forecast: the user gets a warning.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from predvar._forecaster.ensemble import Ensemble
from predvar._forecaster.members import Members
from predvar._forecaster.runs import StandardisedRuns
from predvar._forecaster.validation import Validation

# This many of the largest validation errors do not count as usual. A spike makes one on its way up,
# and one on its way down.
_OUTLIERS_IGNORED = 2
# The usual large error is at least this many standard deviations of the training errors, for when
# there were few origins. It is about the third largest of 300 normal errors.
_USUAL_STDS = 2.5
# An error is far too large at this many times the usual large error. Normal errors never get
# there, and heavy-tailed ones rarely do.
_FAR = 3
# Errors are biased if their mean is this many standard errors from zero. Chance does not get there
# even in thousands of channels.
_BIAS_T = 5.5
# This lower limit holds where the forecasts overshoot a trend. Few channels have a trend, and one
# that has ended does the most harm.
_OVERSHOOT_T = 3.5
# An error below this many training standard deviations is never a surprise. The regressions' ridge
# leaves errors of about that size in a channel that could be forecast exactly.
_NEGLIGIBLE_ERROR = 1e-6


def usual_large_error(
    validation: Validation, trial_members: Members, weights: np.ndarray
) -> np.ndarray:
    """Return the (p,) size of a large one-step error of the combination, leaving out one spike."""
    errors = np.einsum("pm,mop->op", weights[0], validation.first_step_errors)
    sizes = np.sort(np.nan_to_num(np.abs(errors)), axis=0)
    large = sizes[-1 - _OUTLIERS_IGNORED]
    training_variance = np.min([view.noise_variance for view in trial_members.views], axis=0)
    return np.maximum(large, _USUAL_STDS * np.sqrt(training_variance))


def surprising_channels(
    ensemble: Ensemble, runs: StandardisedRuns, origin: int, *, recent_errors: np.ndarray
) -> np.ndarray:
    """Return the numbers of the channels whose recent errors are far too large, or are biased.

    `recent_errors` (rows, p) are those that `Ensemble.recent_errors` gives for this origin.
    """
    if ensemble.usual_error is None or not len(recent_errors):
        return np.zeros(0, np.intp)
    # Each gap among the lags that a row was forecast from excuses a larger error.
    n_lags = ensemble.members.longest_lag
    lagged_rows = runs.channels[origin - len(recent_errors) - n_lags : origin - 1]
    n_gaps = sliding_window_view(np.isnan(lagged_rows), n_lags, axis=0).sum(axis=2)
    errors = recent_errors / (1 + n_gaps)

    has_spike = (np.abs(errors) > _FAR * ensemble.usual_error + _NEGLIGIBLE_ERROR).any(axis=0)
    return np.flatnonzero(has_spike | _is_biased(ensemble, errors))


def _is_biased(ensemble: Ensemble, errors: np.ndarray) -> np.ndarray:
    """Tell for each channel, by a t test, whether the mean of its (rows, p) errors is not zero."""
    n_errors = np.maximum(np.count_nonzero(~np.isnan(errors), axis=0), 1)
    bias = np.nansum(errors, axis=0) / n_errors
    recent_variance = np.nansum((errors - bias) ** 2, axis=0) / n_errors
    standard_error = np.sqrt(np.maximum(recent_variance, ensemble.variance[0]) / n_errors)
    overshoots = bias * ensemble.members.drift[: len(bias)] > 0
    critical_t = np.where(overshoots, _OVERSHOOT_T, _BIAS_T)
    return np.abs(bias) > critical_t * standard_error + _NEGLIGIBLE_ERROR
