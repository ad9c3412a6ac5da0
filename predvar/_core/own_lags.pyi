import numpy as np

from predvar._core.series import Series

OWN_ORDER: int

def own_lag_products(
    series: Series,
    mean: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
    n_parts: int,
    n_threads: int,
    stage: bytes,
) -> np.ndarray: ...
