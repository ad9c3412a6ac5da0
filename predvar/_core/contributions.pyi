from typing import Any

import numpy as np

from predvar._core.kalman import Kalman

class ContributionFilter(Kalman):
    def __init__(self, space: Any, index: str) -> None: ...
    def run(
        self, values: np.ndarray, out: Any, begins_series: np.ndarray | None = None
    ) -> np.ndarray: ...
