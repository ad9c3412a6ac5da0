import numpy as np

class Trial:
    def __init__(
        self,
        total: np.ndarray,
        held_out: np.ndarray,
        n_training: float,
        shrinkage: float,
        m: int,
        order: int,
        k: int,
    ) -> None: ...
    @property
    def loadings(self) -> np.ndarray: ...
    def scores(self, n: int) -> tuple[float, float]: ...
    def sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
