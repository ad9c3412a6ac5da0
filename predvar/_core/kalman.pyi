from typing import Any

import numpy as np

class Kalman:
    system: Any
    mean: np.ndarray
    covariance: np.ndarray
    age: int
    def __init__(self, system: Any) -> None: ...
    def run(
        self, values: np.ndarray, begins: np.ndarray | None = None, blame: str | None = None
    ) -> tuple[np.ndarray, Any]: ...
