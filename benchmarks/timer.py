"""Time asv benchmarks for `compare.py`: each request and answer is a line of JSON."""

import ast
import importlib
import json
import os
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


def move_to_core(number: int) -> None:
    """Go on from this core, but leave the others free for the threads of a fit."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[number % len(cores)]])
        os.sched_setaffinity(0, cores)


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
        request = json.loads(line)
        try:
            call = prepared(request["name"])
            move_to_core(request["core"])
            answer = {"seconds": best_seconds(call)}
        except Exception as error:
            is_skip = isinstance(error, AbsentFromBuildError)
            answer = {"error": f"{type(error).__name__}: {error}", "skipped": is_skip}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
