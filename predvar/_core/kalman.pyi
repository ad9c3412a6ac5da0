from typing import Any

import numpy as np

class Kalman:
    space: Any
    mean: np.ndarray
    covariance: np.ndarray
    def __init__(self, space: Any) -> None: ...
    def run(self, values: np.ndarray, out: Any, begins_series: np.ndarray | None = None) -> Any: ...
