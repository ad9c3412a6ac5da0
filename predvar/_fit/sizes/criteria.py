"""Information criteria of a fitted size. The model with no dynamics scores 0 by all of them."""

import math

import numpy as np

from predvar._runtime.numerics import LEAST_VARIANCE

IN_SAMPLE = ("hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order")


def in_sample_scores(
    variances: np.ndarray,
    noisy_variances: np.ndarray,
    order: int,
    rank: float,
    n: int,
    univariate: bool,
    lag: int = 1,
) -> list[float]:
    """Return the scores in the order of IN_SAMPLE, from n windows' uncorrelated innovations.

    The criteria that count every parameter allow for shrinkage: they take the innovations with its
    noise, and as `rank` the number of directions that it leaves free. They count `lag` windows as
    one, because neighbouring subseries nearly repeat each other.
    """
    k = len(variances)
    objective = np.log(np.maximum(noisy_variances, LEAST_VARIANCE)).sum()
    # The paper's rule: a perfectly predicted variable drops out of the product.
    imperfect = np.log(variances[variances > LEAST_VARIANCE]).sum()
    regressors = order if univariate else order * k
    # Separate AR models fix each direction, not only their span.
    n_parameters = k * regressors + k * max(rank - (1 if univariate else k), 0)
    n_independent = max(n / lag, 2)
    price = n_parameters / n_independent
    return [
        objective + 2 * price * math.log(max(math.log(n_independent), math.e)),
        objective + price * math.log(n_independent),
        objective + 2 * price,
        imperfect + k * math.log((n + regressors) / (n - regressors)),
        imperfect + 2 * k * regressors / n,
    ]
