"""The information criteria. Each is a fit's objective plus a penalty for its parameters.

The objective is the log determinant of the innovations' covariance, for latent variables of unit
variance. The model with no dynamics therefore scores 0 by every criterion, and must do so by a new
one too. Their names are `INFORMATION_CRITERIA` in _data/settings.py.

"hq", "bic" and "aic" are those of Hannan and Quinn (1979), Schwarz (1978) and Akaike (1974). They
count the VAR's coefficients and the parameters of the latent subspace. "rrmfpe" is the reduced-rank
multiple final prediction error of the PredVAR paper, and "rrmfpe-first-order" is its expansion for
many windows. Those two count only the coefficients, and so tend to the largest size on offer.
"""

import math

import numpy as np

from predvar._runtime.numerics import LEAST_VARIANCE


def information_criteria(
    variances: np.ndarray,
    noisy_variances: np.ndarray,
    *,
    order: int,
    n_directions: float,
    n_windows: int,
    lag: int,
    univariate: bool,
) -> dict[str, float]:
    """Return the score of one fit by each criterion.

    Parameters
    ----------
    variances, noisy_variances : ndarray of shape (l,)
        The variances of the uncorrelated innovations, without and with the shrinkage's noise.
    order : int
    n_directions : float
        The rank of the data, or under shrinkage the number of directions that it leaves free.
    n_windows : int
    lag : int
        This many windows count as one, because neighbouring subseries nearly repeat each other.
    univariate : bool
        Whether each variable is regressed on its own past alone.
    """
    n_latent = len(variances)
    if univariate:  # Separate AR models fix each direction, and not only their span.
        n_regressors = order
        n_subspace_parameters = n_latent * max(n_directions - 1, 0)
    else:
        n_regressors = order * n_latent
        n_subspace_parameters = n_latent * max(n_directions - n_latent, 0)
    n_coefficients = n_latent * n_regressors

    objective = np.log(np.maximum(noisy_variances, LEAST_VARIANCE)).sum()
    n_independent = max(n_windows / lag, 2)  # Its logarithm must be positive.
    parameters_per_window = (n_coefficients + n_subspace_parameters) / n_independent
    log_n = math.log(n_independent)
    log_log_n = math.log(max(log_n, math.e))  # At least 1, so that "hq" is never laxer than "aic".

    # By the paper's rule, a perfectly predicted variable drops out of the determinant.
    paper_objective = np.log(variances[variances > LEAST_VARIANCE]).sum()
    error_inflation = (n_windows + n_regressors) / (n_windows - n_regressors)
    return {
        "hq": objective + 2 * parameters_per_window * log_log_n,
        "bic": objective + parameters_per_window * log_n,
        "aic": objective + 2 * parameters_per_window,
        "rrmfpe": paper_objective + n_latent * math.log(error_inflation),
        "rrmfpe-first-order": paper_objective + 2 * n_coefficients / n_windows,
    }
