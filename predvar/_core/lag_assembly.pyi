import numpy as np

from predvar._core.series import Series

def lagged_moments(
    series: Series, lagged: bool, single: bool, n_parts: int, n_threads: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None: ...
def channel_sums(series: Series, shift: np.ndarray, gain: np.ndarray) -> np.ndarray: ...
