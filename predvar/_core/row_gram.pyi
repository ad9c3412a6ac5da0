import numpy as np

from predvar._core.series import Series

def row_space(
    series: Series,
    mean: np.ndarray,
    gain: np.ndarray,
    tolerance: float,
    n_parts: int,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray]: ...
