from typing import Any

import numpy as np

CLEAN: int
GAP: int
INFINITE: int

def project(
    values: np.ndarray,
    mean: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
    norm: tuple[np.ndarray, ...] | None,
    in_place: bool,
    n_parts: int,
    n_threads: int,
) -> tuple[np.ndarray, np.ndarray, Any]: ...
def expand(
    latent: np.ndarray, loadings: np.ndarray, mean: np.ndarray, n_parts: int, n_threads: int
) -> np.ndarray: ...
def predict_latent(
    latent: np.ndarray, taps: np.ndarray, flags: np.ndarray, breaks: np.ndarray
) -> np.ndarray: ...
def run_forward(series: np.ndarray, taps: np.ndarray) -> None: ...
