from typing import Any

import numpy as np

def add_moments(
    part: Any,
    weight: float,
    shift: np.ndarray,
    unit: np.ndarray,
    row_sums: np.ndarray,
    sums: np.ndarray,
    products: np.ndarray,
    fresh: bool,
) -> None: ...
