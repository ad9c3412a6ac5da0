import numpy as np

class Solution:
    weights: np.ndarray
    loadings: np.ndarray
    coefs: np.ndarray
    innovation_cov: np.ndarray
    gamma: np.ndarray
    basis: np.ndarray
    n_iter: int
    converged: bool
    @staticmethod
    def from_covariances(
        weights: np.ndarray,
        cross: np.ndarray,
        gamma: np.ndarray,
        scale: np.ndarray,
        univariate: bool,
    ) -> Solution: ...
