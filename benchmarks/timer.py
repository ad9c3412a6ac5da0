"""Time asv benchmarks for `compare.py`: a name comes in, and a line of JSON goes out."""

import ast
import importlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import lru_cache, partial

from .measure import AbsentFromBuildError

TURN_SECONDS = 0.02  # short, so that the load on the machine changes little within a pair of turns


@lru_cache(maxsize=1)
def prepared(name: str) -> Callable[[], object]:
    """Set up a benchmark such as "bench_fits.Selection.time_grid('small')", and return its call."""
    path, _, arguments = name.removesuffix(")").partition("(")
    module, owner, method = path.split(".")
    parameters = ast.literal_eval(f"[{arguments}]")
    benchmark = getattr(importlib.import_module(f"benchmarks.{module}"), owner)()
    benchmark.setup(*parameters)
    return partial(getattr(benchmark, method), *parameters)


def best_seconds(call: Callable[[], object]) -> float:
    best = float("inf")
    end = time.perf_counter() + TURN_SECONDS
    while (start := time.perf_counter()) < end:
        call()
        best = min(best, time.perf_counter() - start)
    return best


def main() -> None:
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        try:
            answer = {"seconds": best_seconds(prepared(line.strip()))}
        except Exception as error:
            is_skip = isinstance(error, AbsentFromBuildError)
            answer = {"error": f"{type(error).__name__}: {error}", "skipped": is_skip}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
