"""From fits to the scores of wide data back to its channels."""

import numpy as np

from predvar._core.canonical import Parameters
from predvar._scaling import reciprocal
from predvar._solve.held_out import Predictor
from predvar._statistics.projections import covariances
from predvar._statistics.reduction import Reduction

_FLOOR = 1e-12  # on the unit variances of the latent variables, as in routes.pyx


def lift_parameters(found: Parameters, reduction: Reduction, univariate: bool) -> Parameters:
    rows, _, mean, scale, _, lift, _, complete = reduction
    order = len(found.coefs)
    # A span too short for a window counts in the channels' mean, but not in the scores'.
    if complete and len(rows.segments(order)) == len(rows.spans):
        both = lift(np.vstack([found.weights.T, found.loadings.T]))
        (weights, cross), gamma = np.split(both, 2), found.gamma
    else:
        # The loadings also reach the axes that were left out.
        weights = lift(found.weights.T)
        now = np.eye(len(weights), len(found.gamma))
        gamma, cross = covariances(rows, order, mean, scale, weights, now)
        gamma += _FLOOR * np.eye(len(gamma))
    return Parameters.from_covariances(weights, cross, gamma, scale, univariate)


def lift_predictors(predictors: dict[int, Predictor], reduction: Reduction) -> dict[int, Predictor]:
    """Turn predictors of the scores into predictors of the channels, in one pass."""
    stacked = np.vstack([np.vstack(predictor[:3]) for predictor in predictors.values()])
    parts = np.split(reduction.lift(stacked), len(predictors))
    lifted, scale = {}, reduction.scale
    for (number, predictor), part in zip(predictors.items(), parts, strict=True):
        weights, loadings = np.split(part[1:], 2)
        weights *= reciprocal(scale)
        loadings *= scale
        mean = reduction.mean + scale * part[0]
        lifted[number] = Predictor(mean, weights, loadings, predictor.coefs)
    return lifted
