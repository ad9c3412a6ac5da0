import numpy as np

from predvar._core.series import Series

class DataProducts:
    def __init__(
        self,
        series: Series,
        mean: np.ndarray,
        gain: np.ndarray,
        band: int,
        in_place: bool,
        n_parts: int,
        n_threads: int,
        stage: bytes,
    ) -> None: ...
    def multiply(self, weights: np.ndarray) -> np.ndarray: ...
    def adjoint(self, series: np.ndarray) -> np.ndarray: ...
    def round_trip(self, series: np.ndarray) -> np.ndarray: ...
    def row_gram(self, single: bool) -> np.ndarray: ...
