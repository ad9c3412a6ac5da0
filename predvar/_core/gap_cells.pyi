import numpy as np

def survey(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...

class Bands:
    def __init__(
        self,
        starts: np.ndarray,
        rows: np.ndarray,
        active: np.ndarray,
        overlaps: np.ndarray,
        n_parts: int,
        n_threads: int,
    ) -> None: ...
    def solve(self, vector: np.ndarray) -> np.ndarray: ...
    def inverse_diagonal(self) -> np.ndarray: ...
