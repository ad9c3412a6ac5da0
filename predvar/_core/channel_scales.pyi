import numpy as np

from predvar._core.series import Series

def mean_and_spread(
    series: Series,
    weights: np.ndarray | None,
    band: int,
    n_parts: int,
    n_threads: int,
    stage: bytes,
) -> tuple[np.ndarray, np.ndarray]: ...
