"""Print what very many channels cost: in memory, on Dask, in refits, and on one thread.

python -m benchmarks.large [memory] [dask] [long] [refits] [serial]
"""

import argparse
import cProfile
import pstats
import time
import warnings
from functools import partial

import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

from predvar import DataWarning, Monitor, PredVAR
from predvar.metrics import d_distance

from . import real
from .measure import (
    CountedArray,
    best_times,
    duration,
    machine,
    peak_bytes,
    print_header,
    print_row,
)
from .workloads import LARGE, REAL, large, scored_set

N_CHUNKS = 20
# The Python functions whose own time is that of a threaded kernel.
THREADED = ("spread", "multiply", "adjoint", "round_trip", "row_gram", "measure", "own_lags")


def seconds(call: object) -> float:
    return best_times(call, rounds=2, seconds=0.3)[0]


def in_memory() -> None:
    print_header("in memory", "rows x channels", "PCA", "`PredVAR(10, 3)`", "peak memory / input")
    for name in "wide", "square", "million":
        Y = large(*LARGE[name])
        fit = partial(PredVAR(10, 3).fit, Y)
        pca = real.pca_seconds(Y)
        own = seconds(fit)
        shape = "{:,} x {:,}".format(*Y.shape)
        share = f"{peak_bytes(fit) / Y.nbytes:.2f}"
        print_row(name, shape, duration(pca), f"{duration(own)} ({own / pca:.2f})", share)


def on_dask(names: tuple[str, ...], models: tuple[PredVAR, ...]) -> None:
    print_header("on Dask", "chunks of", "passes", "time", "peak memory", "D-distance")
    for name in names:
        Y = large(*LARGE[name])
        n, p = Y.shape
        chunkings = {"columns": (n, p // N_CHUNKS), "rows": (n // N_CHUNKS, p)}
        for model in models:
            expected = model.fit(Y).weights_
            for chunking, chunks in chunkings.items():
                counted = CountedArray(Y)
                lazy = da.from_array(counted, chunks, name=False)
                start = time.perf_counter()
                peak = peak_bytes(partial(model.fit, lazy))
                took = duration(time.perf_counter() - start)
                memory = f"{peak / 1e6:.0f} MB ({peak / Y.nbytes:.2f})"
                distance = f"{d_distance(model.weights_, expected):.0e}"
                passes = f"{counted.passes:.0f}"
                print_row(f"{name}, `{model!r}`", chunking, passes, took, memory, distance)


def training_rows(name: str) -> np.ndarray:
    data, n = scored_set(name)
    return data[:n]


def refits() -> None:
    weather = training_rows("weather")
    taxi = training_rows("taxi")
    model = PredVAR(10, 3).fit(weather)
    pca = real.pca_seconds(weather)
    plain = seconds(partial(PredVAR(10, 3).fit, taxi))

    def stream() -> float:
        streamed = PredVAR(10, 3, shrinkage=3.0)
        for chunk in np.array_split(taxi, 10):
            streamed.partial_fit(chunk)
        return streamed.objective_

    resample = seconds(partial(model.bootstrap, weather, 20, seed=0)) / 20
    monitor = seconds(partial(Monitor(PredVAR(10, 3)).fit, weather))
    forgetting = PredVAR(10, 3, half_life=500)
    print_header("with (10, 3)", "measured")
    print_row("weather: one bootstrap resample of 20 / PCA", f"{resample / pca:.2f}")
    print_row("weather: `Monitor.fit` / PCA", f"{monitor / pca:.2f}")
    peak = peak_bytes(partial(forgetting.fit, weather))
    print_row("weather, `half_life=500`: peak memory / input", f"{peak / weather.nbytes:.2f}")
    ratio = seconds(partial(forgetting.fit, taxi)) / plain
    print_row("taxi, `half_life=500` / a plain fit", f"{ratio:.2f}")
    print_row("taxi, a stream with `shrinkage=3` / a plain fit", f"{seconds(stream) / plain:.2f}")


def serial_share(Y: np.ndarray) -> float:
    """Return the share of a fit on one thread that more threads could not take over."""
    with threadpool_limits(1):
        PredVAR(10, 3).fit(Y)
        with cProfile.Profile() as profile:
            PredVAR(10, 3).fit(Y)
    stats = pstats.Stats(profile).stats
    own_times = [(function, times[2]) for (_, _, function), times in stats.items()]
    threaded = sum(own for function, own in own_times if function in THREADED)
    return 1 - threaded / sum(own for _, own in own_times)


def serial() -> None:
    names = real.present(*REAL)
    shares = [serial_share(training_rows(name)) for name in names]
    shares.append(serial_share(large(*LARGE["wide"])))
    print_header("", *names, "wide")
    print_row("serial share", *(f"{share:.0%}" for share in shares))


def main() -> None:
    tables = {
        "memory": in_memory,
        "dask": partial(on_dask, ("wide", "square"), (PredVAR(10, 3), PredVAR())),
        "long": partial(on_dask, ("long",), (PredVAR(10, 3),)),
        "refits": refits,
        "serial": serial,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    names = parser.parse_args().tables
    warnings.simplefilter("ignore", DataWarning)  # real series do have trends
    print(machine())
    for name in names:
        tables[name]()


if __name__ == "__main__":
    main()
