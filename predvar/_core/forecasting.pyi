import numpy as np

def deviations(
    rows: np.ndarray,
    run_starts: np.ndarray,
    first: int,
    period: int,
    depth: int,
    drift: np.ndarray,
    coefs: np.ndarray | None = None,
) -> np.ndarray: ...
def add_baseline(
    ahead: np.ndarray,
    rows: np.ndarray,
    origins: np.ndarray,
    run_starts: np.ndarray,
    period: int,
    depth: int,
    drift: np.ndarray,
) -> None: ...
def level_deviations(
    rows: np.ndarray, run_starts: np.ndarray, first: int, span: int, coefs: np.ndarray | None = None
) -> np.ndarray: ...
def add_level(
    ahead: np.ndarray,
    rows: np.ndarray,
    origins: np.ndarray,
    run_starts: np.ndarray,
    span: int,
    levels: np.ndarray,
) -> None: ...
def run_autoregressions(
    ahead: np.ndarray, series: np.ndarray, origins: np.ndarray, coefs: np.ndarray
) -> None: ...
def lagged_products(series: np.ndarray, spans: np.ndarray, order: int) -> np.ndarray: ...
def solve_autoregressions(
    sums: np.ndarray, lag_penalty: float
) -> tuple[np.ndarray, np.ndarray]: ...
def add_error_products(sums: np.ndarray, forecasts: np.ndarray, truth: np.ndarray) -> None: ...
def simplex_weights(losses: np.ndarray, allowed: np.ndarray) -> np.ndarray: ...
