"""Times and memory, measured so that a busy machine spoils their ratios as little as it can."""

import os
import platform
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import scipy

Call = Callable[[], object]

SETTLE_SECONDS = 0.25  # BLAS threads spin for a while after a call, and would slow the next one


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
