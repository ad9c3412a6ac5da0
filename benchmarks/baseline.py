"""Check what a fit costs and finds, apart from the clock, against `baseline.json`.

python -m benchmarks.baseline [--renew]

A figure that is worse than the stored one, by more than its slack, fails. So does one that is much
better, because the stale baseline would let the gain be lost again unseen.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

from predvar import DataWarning, PredVAR, datasets

from . import real
from .measure import CountedArray, peak_bytes
from .workloads import lifelike

PATH = Path(__file__).with_name("baseline.json")

Figures = dict[str, dict[str, float]]  # by case, and then by measure


class Slack(NamedTuple):
    """How far a measure may move with the processor, the BLAS and the versions of libraries."""

    share: float
    amount: float = 0.0
    lower_is_better: bool = True


SLACKS = {
    "steps": Slack(0.15, amount=1),
    "passes on disk": Slack(0.15, amount=0.2),
    "passes on Dask, by rows": Slack(0.15, amount=0.2),
    "passes on Dask, by columns": Slack(0.15, amount=0.2),
    "peak MB": Slack(0.1, amount=0.1),
    "held-out error": Slack(0.01),
    "held-out information": Slack(0.01, lower_is_better=False),
}
STALE = 2  # slacks, by which a figure must improve before the baseline needs renewing

DATA: dict[str, Callable[[], np.ndarray]] = {
    "planted narrow": lambda: datasets.planted(4000, 40, 10, 3, seed=1).data,
    "planted long": lambda: datasets.planted(8000, 300, 10, 3, seed=1).data,
    "buried": lambda: datasets.buried(3200, 600, 10, 3, seed=1).data,
    "lifelike long": lambda: lifelike(4000, 150),
    "lifelike square": lambda: lifelike(2000, 400),
    "lifelike wide": lambda: lifelike(600, 6000),
}


def passes(model: PredVAR, train: np.ndarray, *, on_dask: bool, by_columns: bool = False) -> float:
    """Return how many times a fit reads rows that are not in memory."""
    n, p = train.shape
    counted = CountedArray(train, chunks=(n, p // 4) if by_columns else (n // 4, p))
    with dask.config.set(scheduler="synchronous"):
        model.fit(da.from_array(counted, counted.chunks, name=False) if on_dask else counted)
    return counted.passes


def measure(model: PredVAR, data: np.ndarray, n: int) -> dict[str, float]:
    train = data[:n]
    model.fit(train)  # so that no import or cache counts as the fit's memory
    figures = {
        "steps": model.n_iter_,
        "held-out error": real.one_step_error(model.predict(data), data, n),
        "held-out information": real.information(model.weights_, data, n),
        "peak MB": peak_bytes(lambda: model.fit(train)) / 1e6,
        "passes on disk": passes(model, train, on_dask=False),
        "passes on Dask, by rows": passes(model, train, on_dask=True),
        "passes on Dask, by columns": passes(model, train, on_dask=True, by_columns=True),
    }
    return {name: float(f"{value:.4g}") for name, value in figures.items()}


def measure_all() -> Figures:
    figures = {}
    for name, draw in DATA.items():
        data, n = real.split(draw())
        with threadpool_limits(1):  # each thread has scratch memory of its own
            figures[f"{name}, (10, 3)"] = measure(PredVAR(10, 3), data, n)
            figures[f"{name}, automatic"] = measure(PredVAR(), data, n)
    return figures


def complaints(found: Figures, stored: Figures) -> list[str]:
    lines = []
    for case in sorted(found.keys() | stored.keys()):
        now = found.get(case, {})
        before = stored.get(case, {})
        for name in sorted(now.keys() | before.keys()):
            if name not in now or name not in before:
                lines.append(f"{case}: {name} is not both measured and stored")
                continue
            slack = SLACKS[name]
            allowed = slack.share * abs(before[name]) + slack.amount
            loss = (now[name] - before[name]) * (1 if slack.lower_is_better else -1)
            if not -STALE * allowed <= loss <= allowed:
                verdict = "better" if loss < 0 else "WORSE"
                lines.append(f"{case}: {name} is {verdict}, {now[name]} against {before[name]}")
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--renew", action="store_true", help="store the present figures")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)  # lifelike series do have trends
    found = measure_all()
    lines = complaints(found, json.loads(PATH.read_text()) if PATH.exists() else {})
    print(*lines, sep="\n")
    if options.renew:
        PATH.write_text(json.dumps(found, indent=2) + "\n")
    elif lines:
        sys.exit("If that is intended, run `python -m benchmarks.baseline --renew` and commit.")
    else:
        print(f"All {sum(map(len, found.values()))} figures match the baseline.")


if __name__ == "__main__":
    main()
