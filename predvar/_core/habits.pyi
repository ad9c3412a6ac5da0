import numpy as np

def habits(
    values: np.ndarray, mean: np.ndarray, scale: np.ndarray
) -> tuple[list[float], list[float], list[float]]: ...
