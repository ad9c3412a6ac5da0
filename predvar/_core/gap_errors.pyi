import numpy as np

class Errors:
    def __init__(
        self,
        starts: np.ndarray,
        rows: np.ndarray,
        active: np.ndarray,
        channels: list[np.ndarray],
        parameters: list[np.ndarray],
        n_parts: int,
        n_threads: int,
    ) -> None: ...
    def lag_sums(self, values: np.ndarray) -> np.ndarray: ...
    def errors(self, values: np.ndarray, masked: bool) -> np.ndarray: ...
    def gradient(
        self, values: np.ndarray | None, vector: np.ndarray | None, seed: int = 0, noise: float = 0
    ) -> np.ndarray: ...
    def add(self, values: np.ndarray, vector: np.ndarray) -> None: ...
