from collections.abc import Sequence

import numpy as np

class FoldFit:
    def __init__(
        self,
        total: np.ndarray,
        held_out: np.ndarray,
        n_training: float,
        shrinkage: float,
        m: int,
        order: int,
        k: int,
        metric: np.ndarray | None = None,
    ) -> None: ...
    @property
    def loadings(self) -> np.ndarray: ...
    def scores(self, n: int) -> tuple[float, float]: ...

def pooled(
    folds: Sequence[FoldFit], weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
