import numpy as np

def smooth(values: np.ndarray, state: np.ndarray, weight: float) -> None: ...
def full_scale(found: np.ndarray, moments: np.ndarray, curve: np.ndarray) -> np.ndarray: ...
def count_repeats(
    values: np.ndarray,
    last: np.ndarray,
    current: np.ndarray,
    longest: np.ndarray,
    allowed: np.ndarray,
) -> bool: ...
