"""The data that every benchmark shares."""

import os
import time
from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np
import scipy.signal

from predvar import datasets

from . import real
from .measure import SETTLE_SECONDS

T = TypeVar("T")
Size = tuple[int, int, int, int]  # rows, channels, latent variables, order

PUBLIC = ("la_traffic", "hadisst", "tep/d00_te")  # Anyone can get these, by `datasets.fetch`.

WORKLOADS: dict[str, Size] = {
    "tiny": (7_000, 6, 3, 2),
    "small": (2_000, 50, 5, 2),
    "medium": (20_000, 200, 10, 3),
    "large": (20_000, 1_000, 10, 3),
    "huge": (50_000, 2_000, 10, 3),
}

_N_FACTORS = 200
_WARM_UP = 500  # rows

REAL = (*real.WIDE, "molecule")
LIFELIKE = {"lifelike-small": (400, 60), "lifelike": (2_000, 400), "lifelike-wide": (800, 8_000)}
LARGE = {  # rows and channels, of float32
    "wide": (2_000, 100_000),
    "square": (20_000, 10_000),
    "million": (500, 1_000_000),
    "long": (60_000, 5_000),
}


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


def _poles(rng: np.random.Generator) -> np.ndarray:
    decay = 0.01 * np.arange(1, _N_FACTORS + 1) * rng.uniform(0.3, 3, _N_FACTORS)
    return np.exp(-decay + 0.3j * rng.random(_N_FACTORS))


def lifelike(rows: int, channels: int, seed: int = 0) -> np.ndarray:
    """Draw data with the habits of the real sets, on which planted data flatters a fit.

    No gap marks a true size: the variance of factor j falls as 1 / j, and its persistence falls
    slowly too. What the factors leave is not white, as each channel has an AR(1) of its own.
    """
    rng = np.random.default_rng(seed)
    rank = np.arange(1, _N_FACTORS + 1)
    poles = _poles(rng)
    own = rng.uniform(0, 0.8, channels)
    factors = rng.standard_normal((_WARM_UP + rows, _N_FACTORS)) * np.sqrt(1 - abs(poles) ** 2 + 0j)
    noise = rng.standard_normal((_WARM_UP + rows, channels)) * np.sqrt(1 - own**2)
    for t in range(1, _WARM_UP + rows):
        factors[t] += poles * factors[t - 1]
        noise[t] += own * noise[t - 1]
    loadings = rng.standard_normal((_N_FACTORS, channels)) / np.sqrt(rank)[:, None]
    return factors[_WARM_UP:].real @ loadings + noise[_WARM_UP:]


def large(rows: int, channels: int) -> np.ndarray:
    """Return lifelike float32 data, drawn in bands of channels that share their factors."""
    rng = np.random.default_rng(0)
    factors = _lifelike_factors(rng, rows).astype(np.float32)
    data = np.empty((rows, channels), np.float32)
    for left in range(0, channels, 10**7 // rows):
        band = data[:, left : left + 10**7 // rows]
        own = rng.uniform(0, 0.8, band.shape[1]).astype(np.float32)
        noise = rng.standard_normal(band.shape, np.float32)
        noise[1:] *= np.sqrt(1 - own**2)
        for t in range(1, rows):
            noise[t] += own * noise[t - 1]
        band[:] = noise + factors @ rng.standard_normal((_N_FACTORS, len(own)), np.float32)
    return data


def _lifelike_factors(rng: np.random.Generator, rows: int) -> np.ndarray:
    """Return the factors of `lifelike`, each with its share of the variance."""
    rank = np.arange(1, _N_FACTORS + 1)
    factors = rng.standard_normal((_WARM_UP + rows, _N_FACTORS))
    for factor, pole in zip(factors.T, _poles(rng), strict=True):
        factor[:] = scipy.signal.lfilter([np.sqrt(1 - abs(pole) ** 2)], [1, -pole], factor).real
    return factors[_WARM_UP:] / np.sqrt(rank)


def scored_set(name: str, half: str | None = None) -> tuple[np.ndarray, int]:
    """Return a real or lifelike set after `real.split`; `half` may be "rows" or "channels"."""
    if name in LIFELIKE:
        data = lifelike(*LIFELIKE[name])
    elif name in PUBLIC:
        fetched = datasets.fetch(name, as_frame=False)
        cells = fetched.reshape(len(fetched), -1).astype(float)
        data = cells[:, ~np.isnan(cells).any(axis=0)]  # The sea temperatures have none over land.
    else:
        data = real.load(name)
    if half == "rows":
        data = data[: len(data) // 2]
    return real.split(data[:, ::2] if half == "channels" else data)
