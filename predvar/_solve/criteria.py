"""Information criteria of a fitted size. The model with no dynamics scores 0 by all of them."""

import math

import numpy as np

from predvar._scaling import LEAST_VARIANCE

IN_SAMPLE = ("hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order")


def in_sample_scores(
    variances: np.ndarray, order: int, rank: int, n: int, univariate: bool
) -> list[float]:
    """Return the scores in the order of IN_SAMPLE, from n windows' uncorrelated innovations."""
    k = len(variances)
    logs = np.log(np.maximum(variances, LEAST_VARIANCE))
    # The paper's rule: a perfectly predicted variable drops out of the product.
    objective, imperfect = logs.sum(), logs[variances > LEAST_VARIANCE].sum()
    regressors = order if univariate else order * k
    # Separate AR models fix each direction, not only their span.
    n_parameters = k * regressors + k * (rank - (1 if univariate else k))
    return [
        objective + 2 * n_parameters * math.log(max(math.log(n), math.e)) / n,
        objective + n_parameters * math.log(n) / n,
        objective + 2 * n_parameters / n,
        imperfect + k * math.log((n + regressors) / (n - regressors)),
        imperfect + 2 * k * regressors / n,
    ]
