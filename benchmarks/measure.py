"""Times and memory, measured so that a busy machine spoils their ratios as little as it can."""

import os
import platform
import time
import tracemalloc
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import scipy

Call = Callable[[], object]

SETTLE_SECONDS = 0.25  # BLAS threads spin for a while after a call, and would slow the next one


class AbsentFromBuildError(NotImplementedError):
    """A benchmark's `setup` found that an older release lacks its subject. asv then skips it."""


def best_times(*calls: Call, rounds: int = 5, seconds: float = 0.4) -> list[float]:
    """Return each call's best time. The calls take turns, of at least `seconds` each."""
    best = [np.inf] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            time.sleep(SETTLE_SECONDS)
            end = time.perf_counter() + seconds
            while (start := time.perf_counter()) < end:
                call()
                best[index] = min(best[index], time.perf_counter() - start)
    return best


def peak_bytes(call: Call) -> int:
    """Return the most that the call had allocated at once: arrays and the core's own scratch."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class CountedArray:
    """Stands for an HDF5 or a zarr array, and counts how many times all its cells are read."""

    attrs: ClassVar[dict] = {}
    chunks: tuple[int, int] | None = None

    def __init__(self, values: np.ndarray, chunks: tuple[int, int] | None = None) -> None:
        self.values = values
        self.chunks = chunks
        self.shape = values.shape
        self.dtype = values.dtype
        self.ndim = values.ndim
        self.passes = 0.0

    def __getitem__(self, where: object) -> np.ndarray:
        block = np.array(self.values[where])
        self.passes += block.size / self.values.size
        return block

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def machine() -> str:
    return (
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}"
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*titles: object) -> None:
    """Start a Markdown table."""
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))
