"""Seeded series and marks that the Forecaster's tests share."""

import numpy as np
import pytest
from scipy.signal import lfilter

from predvar._forecaster.runs import StandardisedRuns

quiet = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


def noise(n, p, seed=0):
    return np.random.default_rng(seed).standard_normal((n, p))


def own_ar(n, p, coef=0.8, seed=0):
    """Return p independent autoregressions of order 1."""
    return lfilter([1], [1, -coef], noise(n, p, seed), axis=0)


def one_run(rows):
    """Return the rows as the members see them, with no inputs."""
    return StandardisedRuns(rows, np.zeros(len(rows), np.intp), rows.shape[1])
