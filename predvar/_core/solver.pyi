import numpy as np

from predvar._core.canonical import Solution
from predvar._core.routes import Statistics

ROUGH_TOL: float

def solve(
    statistics: Statistics,
    n_components: int,
    start: str | np.ndarray,
    iteration: str,
    tol: float,
    max_iter: int,
) -> Solution: ...
def ranked_directions(statistics: Statistics, count: int) -> np.ndarray: ...
def innovation_variances(
    statistics: Statistics, basis: np.ndarray, sizes: list[int]
) -> list[np.ndarray]: ...
