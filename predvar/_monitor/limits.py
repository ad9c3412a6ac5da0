"""The control limit of one index, from its values on held-out rows.

A limit is a quantile of g chi2(h), where g and h are chosen to match the mean and the variance of
the values. This is the scaled chi-squared of Box (1954).
"""

import numpy as np

from predvar._core.charting import ewma

# Above this variance over the squared mean, a few rows decide both moments, and the matched
# quantile can be anything down to zero; a chi-squared has at most 2. The limit is then an empirical
# quantile, and calibration.py warns.
HEAVY_TAIL_VARIANCE = 10
# Below this one, the values are all equal but for rounding errors.
_MIN_RELATIVE_VARIANCE = 1e-12
# The limit of equal values lies above them by this share, so that their rounding does not alarm.
_ROUNDING_MARGIN = 1e-5


def relative_variance(values: np.ndarray) -> float:
    """Return the variance over the squared mean of non-negative values; 0 if they are all 0."""
    mean = values.mean()
    return float(np.var(values / mean, ddof=1)) if mean > 0 else 0.0


def control_limit(values: np.ndarray, alpha: float, ewma_weight: float) -> float:
    """Return what the EWMA of an index exceeds with probability `alpha`.

    `values` is the (n,) unsmoothed index in the order of time. A weight of 1 is no smoothing.
    """
    from scipy.special import gammainccinv  # imported here, as it would slow `import predvar`

    mean = values.mean()
    variance = relative_variance(values)
    if variance < _MIN_RELATIVE_VARIANCE:
        return float(mean * (1 + _ROUNDING_MARGIN))
    if variance > HEAVY_TAIL_VARIANCE:
        smoothed = values.copy()
        ewma(smoothed, mean=np.median(values), weight=ewma_weight)
        return float(np.quantile(smoothed, 1 - alpha, method="higher"))
    if ewma_weight < 1:
        variance = ewma_variance(values / mean - 1, ewma_weight)
    # A scaled chi-squared with the mean 1 is a gamma whose scale is its variance.
    return float(mean * variance * gammainccinv(1 / variance, alpha))


def ewma_variance(centred: np.ndarray, weight: float) -> float:
    """Return the variance of a new value's EWMA about the mean of these (n,) unsmoothed values.

    Smoothed values are so correlated that their sample variance says little. So the variance is
    computed from the autocovariances of the unsmoothed ones.
    """
    n_rows = len(centred)
    power = np.abs(np.fft.rfft(centred, 2 * n_rows)) ** 2
    autocov = np.fft.irfft(power)[:n_rows] / n_rows
    variance = autocov[0]
    lags = _reliable_lags(autocov)

    damped_sum = variance + 2 * autocov[lags] @ (1 - weight) ** lags
    of_ewma = max(damped_sum, variance) * weight / (2 - weight)
    of_sample_mean = max(variance + 2 * autocov[lags].sum(), variance) / n_rows
    # The error of the sample mean counts twice. It adds to a new value's distance from that mean,
    # and centring took it out of each autocovariance.
    return float(of_ewma + 2 * of_sample_mean)


def _reliable_lags(autocov: np.ndarray) -> np.ndarray:
    """Return the lags 1, 2, ... up to where the autocovariance is lost in noise.

    They end before the first pair of lags whose sum is not positive, as in the initial positive
    sequence of Geyer (1992).
    """
    pair_sums = autocov[1:-1:2] + autocov[2::2]
    is_positive = np.append(pair_sums > 0, values=False)
    n_pairs = np.argmin(is_positive)
    return np.arange(1, 2 * n_pairs + 1)
