"""The data that every benchmark shares."""

import os
import time
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
import scipy.signal  # noqa: F401  (datasets needs it; asv imports this once, then forks each run)

from predvar import datasets

from . import real
from .measure import SETTLE_SECONDS

T = TypeVar("T")
Size = tuple[int, int, int, int]  # rows, channels, latent variables, order

WORKLOADS: dict[str, Size] = {
    "tiny": (7_000, 6, 3, 2),
    "small": (2_000, 50, 5, 2),
    "medium": (20_000, 200, 10, 3),
    "large": (20_000, 1_000, 10, 3),
    "huge": (50_000, 2_000, 10, 3),
}

REAL = (*real.WIDE, "molecule")
LIFELIKE = {"lifelike-small": (400, 60), "lifelike": (2_000, 400), "lifelike-wide": (800, 8_000)}


def sizes(small: list[T], large: list[T]) -> list[T]:
    """Return all the sizes, or only the small ones if PREDVAR_BENCH_SMALL is set."""
    return small if os.environ.get("PREDVAR_BENCH_SMALL") else small + large


@lru_cache(maxsize=1)  # asv sets up again before each timed call, which would leave it cold
def drawn(dataset: Callable[..., T], *size: object, **options: int) -> T:
    """Return the data set, once the BLAS threads that drew it have gone quiet."""
    data = dataset(*size, **options)
    time.sleep(SETTLE_SECONDS)
    return data


def workload(name: str) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Return the data, its true loadings, and its (n_components, order)."""
    return *drawn(datasets.planted, *WORKLOADS[name], seed=1), WORKLOADS[name][2:]


def lifelike(rows: int, channels: int, seed: int = 0) -> np.ndarray:
    """Draw data with the habits of the real sets, on which planted data flatters a fit.

    No gap marks a true size: the variance of factor j falls as 1 / j, and its persistence falls
    slowly too. What the factors leave is not white, as each channel has an AR(1) of its own.
    """
    rng, n_factors, warm_up = np.random.default_rng(seed), 200, 500
    rank = np.arange(1, n_factors + 1)
    poles = np.exp(-0.01 * rank * rng.uniform(0.3, 3, n_factors) + 0.3j * rng.random(n_factors))
    own = rng.uniform(0, 0.8, channels)
    factors = rng.standard_normal((warm_up + rows, n_factors)) * np.sqrt(1 - abs(poles) ** 2 + 0j)
    noise = rng.standard_normal((warm_up + rows, channels)) * np.sqrt(1 - own**2)
    for t in range(1, warm_up + rows):
        factors[t] += poles * factors[t - 1]
        noise[t] += own * noise[t - 1]
    loadings = rng.standard_normal((n_factors, channels)) / np.sqrt(rank)[:, None]
    return factors[warm_up:].real @ loadings + noise[warm_up:]


def scored_set(name: str, half: str | None = None) -> tuple[np.ndarray, int]:
    """Return a real or lifelike set after `real.split`; `half` may be "rows" or "channels"."""
    data = lifelike(*LIFELIKE[name]) if name in LIFELIKE else real.load(name)
    if half == "rows":
        data = data[: len(data) // 2]
    return real.split(data[:, ::2] if half == "channels" else data)
