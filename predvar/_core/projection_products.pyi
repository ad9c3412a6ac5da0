import numpy as np

from predvar._core.series import Series

class Passes:
    def __init__(
        self, series: Series, mean: np.ndarray, in_place: bool, n_parts: int, n_threads: int
    ) -> None: ...
    def covariances(
        self, weights: np.ndarray, mix: np.ndarray, rough: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...
    def scores(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

class CalledPasses(Passes):
    def __init__(self, source: object) -> None: ...
