"""Latent variables that move in steps: analysers that are sampled and held, and set points.

The innovation of such a variable is almost zero in most rows and huge in a few. Those few would
decide the limit and hide every other fault, so the innovation is measured against a usual step.
The variable's past then says little about whether its value is normal. So its level is added to the
dynamic index too, unless the level wanders.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._monitor.scorer import Scorer
from predvar._monitor.segments import join_segments

_GAUSSIAN_KURTOSIS = 3
# A stepwise variable's innovations have a kurtosis above this. A value that is held for k rows
# gives about 3 k.
_MIN_KURTOSIS = 9
# Their kurtosis is also this many times that of the level. An outlier is as rare in the level as
# in the innovation, whereas a step lasts.
_MIN_KURTOSIS_RATIO = 4
# A level is watched only if it stepped this often in training. One brief excursion would pass for a
# level that always returns.
_MIN_STEPS = 10
# The 1% critical value of n (1 - rho) in the unit root test with a mean (Dickey and Fuller, 1979).
# A level whose statistic is smaller may be a random walk, and is not watched.
_DICKEY_FULLER_CRITICAL = 21


class StepwiseVariables(NamedTuple):
    """How the dynamic index treats m combinations of the l latent variables.

    The manual calls their sources held channels. A *level* here is the value that one is held at.
    """

    step_factors: np.ndarray  # (l, m) J, where J J' is the covariance of a usual step
    level_weights: np.ndarray  # (l, m) the squares of v @ level_weights are added to the index


def no_stepwise_variables(n_latent: int) -> StepwiseVariables:
    return StepwiseVariables(np.empty((n_latent, 0)), np.empty((n_latent, 0)))


def with_stepwise_variables(scorer: Scorer, rows: Rows) -> Scorer:
    """Return a scorer that allows for the latent variables that move in steps over these rows."""
    batches = join_segments(rows.segments(scorer.model.order))
    parts = [scorer.latent_series(batch.values, batch.breaks) for batch in batches]
    found = find_stepwise_variables(
        latent=np.vstack([part.latent for part in parts]),
        innovations=np.vstack([part.innovations for part in parts]),
    )
    return replace(scorer, step_factors=found.step_factors, level_weights=found.level_weights)


def find_stepwise_variables(latent: np.ndarray, innovations: np.ndarray) -> StepwiseVariables:
    """Find the combinations of (n, l) latent variables whose innovations are rare and large.

    The candidates come from fourth-order blind identification (Cardoso, 1989).
    """
    is_known = np.isfinite(innovations).all(axis=1)
    latent = latent[is_known]
    innovations = innovations[is_known]
    n_rows, n_latent = latent.shape
    if n_rows <= n_latent or not n_latent:
        return no_stepwise_variables(n_latent)
    latent = latent - latent.mean(axis=0)

    variances, axes = np.linalg.eigh(innovations.T @ innovations / n_rows)
    deviations = np.sqrt(np.maximum(variances, np.finfo(float).eps))
    whitener = axes / deviations
    white = innovations @ whitener
    weighted_cov = (white.T * np.sum(white**2, axis=1)) @ white / n_rows
    fourth_moments, rotation = np.linalg.eigh(weighted_cov)
    unmixing = whitener @ rotation

    threshold = np.maximum(_MIN_KURTOSIS, _MIN_KURTOSIS_RATIO * _kurtosis(latent @ unmixing))
    is_stepwise = _kurtosis(white @ rotation) > threshold

    # A Gaussian direction has the eigenvalue l + 2, and any other has its excess kurtosis on top.
    excess_kurtosis = np.maximum(fourth_moments[is_stepwise] - n_latent - 2, 0)
    # The innovations have variance 1, so the rows between steps are also a step's variance.
    rows_per_step = excess_kurtosis / _GAUSSIAN_KURTOSIS
    mixing = (axes * deviations) @ rotation[:, is_stepwise]
    return StepwiseVariables(
        step_factors=mixing * np.sqrt(rows_per_step),
        level_weights=_level_weights(latent, unmixing[:, is_stepwise], rows_per_step),
    )


def _level_weights(
    latent: np.ndarray, unmixing: np.ndarray, rows_per_step: np.ndarray
) -> np.ndarray:
    """Return (l, m) weights that whiten the stepwise levels, shrunk to 0 for any that may wander.

    `latent` is centred, and the innovations of `latent @ unmixing` have variance 1.
    """
    n_rows = len(latent)
    levels = latent @ unmixing
    variances, axes = np.linalg.eigh(levels.T @ levels / n_rows)

    # With unit innovations, a level of variance w has 1 - rho = 1 / 2w. So the Dickey-Fuller
    # statistic is n / 2w, which is also the number of independent levels that the rows are worth.
    critical_over_statistic = _DICKEY_FULLER_CRITICAL * 2 * variances / n_rows
    shrinkage = np.sqrt(np.maximum(1 - critical_over_statistic**2, 0))
    steps_often = _MIN_STEPS * (rows_per_step @ axes**2) < n_rows
    shrinkage = np.where(steps_often, shrinkage, 0)
    return np.ascontiguousarray(unmixing @ axes * shrinkage / np.sqrt(variances))


def _kurtosis(centred: np.ndarray) -> np.ndarray:
    """Return the kurtosis of each column, about zero."""
    squares = centred**2
    return np.mean(squares**2, axis=0) / np.maximum(squares.mean(axis=0) ** 2, np.finfo(float).tiny)
