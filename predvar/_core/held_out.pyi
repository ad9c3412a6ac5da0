from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

class FoldScores(NamedTuple):
    explained: float
    information: float

class PooledSums(NamedTuple):
    latent: np.ndarray
    innovations: np.ndarray
    explained: np.ndarray

class FoldFit:
    def __init__(
        self,
        total: np.ndarray,
        held_out: np.ndarray,
        n_training: float,
        shrinkage: float,
        n_axes: int,
        order: int,
        n_components: int,
        metric: np.ndarray | None = None,
    ) -> None: ...
    @property
    def loadings(self) -> np.ndarray: ...
    def scores(self, n_components: int) -> FoldScores: ...

def pooled(folds: Sequence[FoldFit], weights: np.ndarray | None = None) -> PooledSums: ...
