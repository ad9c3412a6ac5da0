import numpy as np

def extreme_eigenpairs(
    a: np.ndarray, count: int, largest: bool = True
) -> tuple[np.ndarray, np.ndarray]: ...
