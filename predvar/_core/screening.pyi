import numpy as np

def screen(
    runs: list[np.ndarray], mean: np.ndarray, scale: np.ndarray
) -> tuple[int, list[int], list[tuple[int, int, int, float]]] | None: ...
