"""Data with gaps, and measures of how well they were filled."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


def holed(rows, share=0.2, seed=0):
    """Return a read-only copy of the rows, with a random share of the cells missing."""
    gapped = np.where(np.random.default_rng(seed).random(rows.shape) < share, np.nan, rows)
    gapped.flags.writeable = False
    return gapped


def autoregressions(n, p, pole, seed):
    """Return p independent AR(1) series of variance 1."""
    shocks = np.random.default_rng(seed).standard_normal((n, p))
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks, axis=0)


def factor_rows(n, p, *, n_factors=2, noise=0.5, pole=0.9, seed=0):
    """Return rows that are a few AR(1) factors, plus white noise of this standard deviation."""
    factors = autoregressions(n, n_factors, pole, seed + 1)
    loadings = np.random.default_rng(seed + 2).standard_normal((n_factors, p))
    return factors @ loadings + noise * np.random.default_rng(seed + 3).standard_normal((n, p))


class Quality(NamedTuple):
    error: float  # the root mean square over the filled cells, in standard deviations
    coverage: float  # of the 95% bands


def quality(model, gapped, truth):
    """Return how well a fitted model fills the gaps."""
    filled, std = model.impute(gapped, return_std=True)
    is_hidden = np.isnan(gapped)
    misses = filled - truth
    error = np.sqrt(np.mean((misses / truth.std(axis=0))[is_hidden] ** 2))
    return Quality(error, coverage=np.mean((np.abs(misses) < 1.96 * std)[is_hidden]))
