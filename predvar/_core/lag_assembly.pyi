import numpy as np

from predvar._core.series import Series

def moment_scratch(
    series: Series, lagged: bool, transform: bool
) -> tuple[float, int, int, bool]: ...
def lagged_moments(
    series: Series, lagged: bool, single: bool, n_parts: int, n_threads: int, transform: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None: ...
