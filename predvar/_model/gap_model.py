"""The model that fills gaps: the latent VAR, and what real data has beside it."""

from dataclasses import dataclass

import numpy as np

from predvar._model.covariance import Covariance


@dataclass(frozen=True, eq=False)
class GapModel:
    """For z = (y - mean) / scale, v = R'z and u = z - P v, the one-step error is

    e_k = P (v_k - sum_j B_j v_(k-j)) + u_k - sum_j d_j * u_(k-j).
    """

    mean: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)
    loadings: np.ndarray  # P (p, l)
    weights: np.ndarray  # R (p, l)
    coefs: np.ndarray  # B_j (s, l, l)
    own_lags: np.ndarray  # d_j (q, p)
    covariance: Covariance  # of e, definite; a constant channel has variance 1
    ridge: np.ndarray  # (p,) the part of that diagonal which was added to the sample's

    @property
    def reach(self) -> int:
        return max(len(self.coefs), len(self.own_lags))
