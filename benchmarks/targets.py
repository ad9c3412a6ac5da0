"""Measure the speed and memory targets. Exits with 1 if one is missed.

python -m benchmarks.targets [GROUP ...] [--skip GROUP ...] [--times] [--seed N] [--stretch X]

A group may be a pattern, such as '*-reference'. Real data has `real_fits`, and PCA has `sweep`.
"""

import argparse
import fnmatch
import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import predvar
from predvar import Monitor, PredVAR, datasets, metrics, reference

from . import real
from .measure import best_times, duration, machine, peak_bytes, print_header, print_row
from .workloads import WORKLOADS, Size, lifelike

LEAST_SPEEDUP = {"tiny": 8, "small": 7, "medium": 8, "large": 12}
MOST_GRAMS = {"large": 3, "huge": 2}
GRID_TOL = 1e-3


class Figure(NamedTuple):
    name: str
    value: float
    least: float | None = None
    most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        return (self.least or -np.inf) <= self.value <= (self.most or np.inf)


class Setup(NamedTuple):
    seed: int
    stretch: float

    def draw(self, size: Size, kind: Callable = datasets.planted) -> np.ndarray:
        rows, channels = (round(self.stretch * count) for count in size[:2])
        return kind(rows, channels, *size[2:], seed=self.seed)[0]


def ratio(name: str, top: float, bottom: float, **bounds: float | None) -> Figure:
    return Figure(name, top / bottom, **bounds, detail=f"{duration(top)} / {duration(bottom)}")


def rounds_for(Y: np.ndarray) -> int:
    return 5 if Y.size < 1e7 else 2


def workload(name: str, setup: Setup) -> Iterator[Figure]:
    Y = setup.draw(WORKLOADS[name])
    size = WORKLOADS[name][2:]
    times = best_times(partial(PredVAR(*size).fit, Y), lambda: Y.T @ Y, rounds=rounds_for(Y))
    yield Figure(f"{name}: a fit, in ms", 1e3 * times[0])
    yield ratio(f"{name}: fit / Gram matrix", *times, most=MOST_GRAMS.get(name))
    if name == "huge":
        for layout in "CF":
            peak = peak_bytes(partial(PredVAR(*size).fit, np.asarray(Y, order=layout)))
            yield Figure(f"huge, {layout} order: peak memory / input", peak / Y.nbytes, most=0.25)


def against_reference(name: str, setup: Setup) -> Iterator[Figure]:
    """The first two figures compare one algorithm from one start; the third does not."""
    Y = setup.draw(WORKLOADS[name])
    size = WORKLOADS[name][2:]
    calls = [partial(PredVAR(*size).fit, Y)]
    for solver in "em", "ml":
        calls.append(partial(reference.fit, Y, *size, solver=solver))
        calls.append(partial(PredVAR(*size, solver=solver, init="box-tiao").fit, Y))
    default, *twins = best_times(*calls, rounds=rounds_for(Y) - 1)
    yield ratio(f'{name}: NumPy / compiled, "em" from the paper\'s start', *twins[:2])
    yield ratio(f'{name}: NumPy / compiled, "ml" from the paper\'s start', *twins[2:])
    label = f'{name}: NumPy "em" / the default fit, another algorithm and start'
    yield ratio(label, twins[0], default, least=LEAST_SPEEDUP[name])


def iterations(_: Setup) -> Iterator[Figure]:
    """Needs the Eastman data, on which Algorithm 1 does not converge at this size."""
    if not real.present("eastman"):
        print(f"Skipped the iterations: {real.path('eastman')} is absent.", file=sys.stderr)
        return
    os.environ["PREDVAR_DATA"] = str(real.FOLDER)
    studies = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "_studies.py"))
    Y = studies["read_eastman"]()[:1000]
    model = PredVAR(6, 5, solver="em", init="box-tiao", max_iter=500)
    times = best_times(partial(reference.fit, Y, 6, 5, max_iter=500), partial(model.fit, Y))
    yield ratio(f'Eastman: NumPy / compiled, {model.n_iter_} steps of "em"', *times, least=10)


def statsmodels(setup: Setup) -> Iterator[Figure]:
    """These fit other models: one reduces nothing, and the other is a state-space model."""
    from statsmodels.tsa.api import VAR, DynamicFactorMQ

    Y = setup.draw(WORKLOADS["small"])
    k, s = WORKLOADS["small"][2:]
    form = {"factor_multiplicities": k, "factor_orders": s, "idiosyncratic_ar1": False}
    calls = lambda: VAR(Y).fit(s), lambda: DynamicFactorMQ(Y, **form).fit()
    *others, ours = best_times(*calls, partial(PredVAR(k, s).fit, Y), rounds=1)
    for name, time in zip(("VAR", "DynamicFactorMQ"), others, strict=True):
        yield ratio(f"small: statsmodels' {name} / fit", time, ours)


def uses(setup: Setup) -> Iterator[Figure]:
    Y = setup.draw(WORKLOADS["large"])
    model = PredVAR(10, 3).fit(Y)
    monitor = Monitor(PredVAR(10, 3)).fit(Y)
    R = model.weights_
    P = model.loadings_
    for label, baseline, bounds in (
        ("Y @ R", lambda: Y @ R, {model.transform: 1.3, model.score: 3}),
        ("Y @ R @ P.T", lambda: Y @ R @ P.T, {model.predict: 1.5}),
        ("Gram matrix", lambda: Y.T @ Y, {model.log_likelihood: 2, monitor.check: 2}),
    ):
        base, *times = best_times(baseline, *(partial(use, Y) for use in bounds), rounds=2)
        for (use, most), time in zip(bounds.items(), times, strict=True):
            yield ratio(f"large: {use.__name__} / {label}", time, base, most=most)


def rows(setup: Setup) -> Iterator[Figure]:
    Y = setup.draw((200_000, 200, 10, 3))
    fit = PredVAR(10, 3).fit
    times = best_times(partial(fit, Y), partial(fit, Y[: len(Y) // 10].copy()), rounds=3)
    yield ratio("10 times the rows of medium / medium", *times, most=11)


def wide_growth(setup: Setup) -> Iterator[Figure]:
    """Below ten rows a channel, time should grow about as rows times channels."""
    n = round(400 * setup.stretch)
    p = round(2000 * setup.stretch)
    shapes = (n, p), (10 * n, p), (n, 10 * p)
    fits = [partial(PredVAR(10, 3).fit, lifelike(*shape, setup.seed)) for shape in shapes]
    base, *times = best_times(*fits, rounds=2)
    for grown, time in zip(("rows", "channels"), times, strict=True):
        yield ratio(f"lifelike {n:,} x {p:,}: 10 times the {grown} / once", time, base, most=15)


def dask(setup: Setup) -> Iterator[Figure]:
    import dask.array as da

    Y = setup.draw((200_000, 20, 3, 2))
    few, many = (da.from_array(part, (200, -1)) for part in (Y[: len(Y) // 10], Y))
    times = best_times(*(partial(PredVAR(3, 2).fit, each) for each in (many, few)), rounds=3)
    yield ratio(f"Dask: {many.npartitions:,} chunks / {few.npartitions:,}", *times, most=12)


def float32(setup: Setup) -> Iterator[Figure]:
    Y = setup.draw(WORKLOADS["large"])
    double = PredVAR(10, 3)
    single = PredVAR(10, 3)
    times = best_times(partial(double.fit, Y), partial(single.fit, Y.astype("f4")), rounds=4)
    yield ratio("large: float64 / float32", *times, least=1.5)
    distance = metrics.d_distance(double.loadings_, single.loadings_)
    yield Figure("large: D-distance of float32 from float64", distance, most=1e-3)


def many(setup: Setup) -> Iterator[Figure]:
    (n, p, k, s) = WORKLOADS["small"]
    count = 1000
    Y = datasets.planted(n + 10 * count, p, k, s, seed=setup.seed)[0]
    windows = [Y[start : start + n] for start in range(0, 10 * count, 10)]
    calls = [partial(predvar.fit_many, PredVAR(k, s), windows, n_jobs) for n_jobs in (1, 2)]
    times = best_times(*calls, rounds=3)
    yield ratio(f"fit_many, {count:,} small windows: 1 core / 2", *times, least=1.6)


def grid(setup: Setup) -> Iterator[Figure]:
    Y = setup.draw(WORKLOADS["medium"])
    components = range(1, 11)
    orders = range(1, 6)
    times = best_times(
        lambda: predvar.select_size(Y, components, orders, estimator=PredVAR(tol=GRID_TOL)),
        lambda: [PredVAR(*size, tol=GRID_TOL).fit(Y) for size in product(components, orders)],
        rounds=2,
    )
    yield ratio(f"medium: a 10 x 5 grid / its 50 fits, at tol={GRID_TOL}", *times, most=1 / 3)


def wide(setup: Setup) -> Iterator[Figure]:
    Y = setup.draw((1000, 50_000, 10, 3), datasets.buried)
    fit = partial(PredVAR(10, 3).fit, Y)
    yield ratio("wide: fit / Y @ Y.T", *best_times(fit, lambda: Y @ Y.T, rounds=2), most=6)
    yield Figure("wide: peak memory / input", peak_bytes(fit) / Y.nbytes, most=0.5)


def memmap(setup: Setup) -> Iterator[Figure]:
    block = setup.draw((50_000, 500, 10, 3))
    with tempfile.TemporaryFile() as file:
        while file.tell() < 4e9:
            block.tofile(file)
        Y = np.memmap(file, block.dtype, "r").reshape(-1, block.shape[1])
        fit = partial(PredVAR(10, 3).fit, Y)
        peak = peak_bytes(fit) / 1e6
        detail = duration(*best_times(fit, rounds=1))
        yield Figure(f"{Y.nbytes / 1e9:.1f} GB memmap: peak MB", peak, most=500, detail=detail)


def importing(_: Setup) -> Iterator[Figure]:
    code = "import scipy.linalg, time; t = time.time(); import predvar; print(time.time() - t)"

    def seconds(unwritten: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": unwritten}
            command = [sys.executable, "-c", code]
            return min(float(subprocess.check_output(command, env=env)) for _ in range(10))

    yield Figure("seconds to import, after scipy.linalg", seconds(""), most=0.15)
    yield Figure("the same, with no cached bytecode", seconds("1"))


GROUPS: dict[str, Callable[[Setup], Iterator[Figure]]] = {
    **{name: partial(workload, name) for name in WORKLOADS},
    **{f"{name}-reference": partial(against_reference, name) for name in LEAST_SPEEDUP},
    **{f.__name__: f for f in (iterations, statsmodels, uses, rows, wide_growth, dask, float32)},
    **{f.__name__: f for f in (many, grid, wide, memmap, importing)},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("groups", nargs="*", default=["*"], help=f"any of {', '.join(GROUPS)}")
    parser.add_argument("--skip", nargs="+", default=[], metavar="GROUP")
    parser.add_argument("--times", action="store_true", help="show the times behind each ratio")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--stretch", type=float, default=1, help="a factor on rows and channels")
    options = parser.parse_args()

    def matching(patterns: list[str]) -> list[str]:
        if unknown := [each for each in patterns if not fnmatch.filter(GROUPS, each)]:
            parser.error(f"unknown groups {unknown}; choose among {', '.join(GROUPS)}")
        return [name for name in GROUPS if any(fnmatch.fnmatch(name, each) for each in patterns)]

    chosen = [name for name in matching(options.groups) if name not in matching(options.skip)]
    setup = Setup(options.seed, options.stretch)
    all_met = True
    width = 3 + options.times
    warnings.simplefilter("ignore", predvar.ConvergenceWarning)  # some sizes are wrong on purpose
    print(machine())
    print_header(*("figure", "measured", "target", "times")[:width])
    for figure in (figure for name in chosen for figure in GROUPS[name](setup)):
        target = f">= {figure.least:.3g}" if figure.least else ""
        target += f"<= {figure.most:.3g}" if figure.most else ""
        target += "" if figure.met else " MISSED"
        value = f"{float(f'{figure.value:.3g}'):,g}"  # three digits, with no exponent above 1
        print_row(*(figure.name, value, target, figure.detail)[:width])
        all_met &= figure.met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
