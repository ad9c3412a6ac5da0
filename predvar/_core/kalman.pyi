from typing import Any

import numpy as np

class Kalman:
    system: Any
    mean: np.ndarray
    covariance: np.ndarray
    age: int
    def __init__(self, system: Any) -> None: ...
    def run(
        self,
        missing: np.ndarray,
        begins: np.ndarray,
        latent: np.ndarray,
        static: np.ndarray,
        gradient: np.ndarray | None,
        blame: str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]: ...
