"""Fitting and filling through gaps: time, memory and accuracy.

`python -m benchmarks.bench_gaps` prints the tables of docs/gaps.md. With `--rival` it times
statsmodels' DynamicFactorMQ instead.
"""

import sys
import time
from functools import partial
from typing import ClassVar

import numpy as np

from predvar import PredVAR, datasets, metrics

from . import real
from .measure import best_times, duration, machine, peak_bytes, print_header, print_row
from .workloads import Size, drawn, sizes

PLANTED: dict[str, Size] = {
    "short": (1_000, 100, 10, 3),
    "narrow": (2_000, 30, 10, 3),
    "long": (5_000, 100, 10, 3),
    "medium": (20_000, 200, 10, 3),
    "wide": (300, 1_000, 10, 3),
}


def holed(*size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return planted rows with a fifth of their cells missing, the whole rows and the loadings."""
    truth, loadings = datasets.planted(*size, seed=1)
    hidden = np.random.default_rng(1).random(truth.shape) < 0.2
    return np.where(hidden, np.nan, truth), truth, loadings


def coverage(model: PredVAR, gapped: np.ndarray, truth: np.ndarray, cells: np.ndarray) -> float:
    filled, std = model.impute(gapped, return_std=True)
    return float(np.mean((np.abs(filled - truth) < 1.96 * std)[cells]))


class PlantedGaps:
    params: ClassVar = [sizes(["short"], ["long", "wide"])]
    param_names: ClassVar = ["data"]

    def setup(self, name: str) -> None:
        self.gapped, self.truth, self.loadings = drawn(holed, *PLANTED[name])
        self.model = PredVAR(10, 3, missing="fill").fit(self.gapped)

    def time_fit(self, _: str) -> None:
        self.model.fit(self.gapped)

    def time_impute(self, _: str) -> None:
        self.model.impute(self.gapped)

    def time_predict(self, _: str) -> None:
        self.model.predict(self.gapped)

    def track_peak_bytes(self, _: str) -> int:
        return peak_bytes(lambda: self.model.fit(self.gapped))

    def track_d_distance(self, _: str) -> float:
        return metrics.d_distance(self.model.loadings_, self.loadings)

    def track_coverage_error(self, _: str) -> float:
        return abs(coverage(self.model, self.gapped, self.truth, np.isnan(self.gapped)) - 0.95)


class RealGaps:
    params: ClassVar = [sizes(["metro"], ["air", "roads"])]
    param_names: ClassVar = ["data"]

    def setup(self, name: str) -> None:
        if not real.present(name):
            raise NotImplementedError(f"{real.path(name)} is absent")  # asv's way to skip
        self.case = real.gap_case(name)

    def track_mean_absolute_error(self, _: str) -> float:
        gapped, truth, scored = self.case
        filled = PredVAR(10, 3, missing="fill").fit(gapped).impute(gapped)
        return float(np.abs(filled - truth)[scored].mean())


def print_real() -> None:
    titles = "rows x channels", "missing", "interpolation", "impute", "95% bands cover"
    print_header("data", *titles, "fit takes", "impute takes")
    for name in real.present(*real.GAPS):
        gapped, truth, scored = real.gap_case(name)
        model = PredVAR(10, 3, missing="fill")
        times = best_times(partial(model.fit, gapped), partial(model.impute, gapped), rounds=1)
        fills = real.interpolated(gapped), model.impute(gapped)
        print_row(
            name,
            "{:,} x {:,}".format(*gapped.shape),
            f"{np.isnan(gapped).mean():.0%}",
            *(f"{np.abs(filled - truth)[scored].mean():.2f}" for filled in fills),
            f"{coverage(model, gapped, truth, scored):.1%}",
            *map(duration, times),
        )


def print_planted() -> None:
    titles = "D-distance / complete", "largest change in predictability", "95% bands cover"
    print_header("rows x channels", *titles, "fit takes", "in complete fits", "peak / input")
    for size in PLANTED.values():
        gapped, truth, loadings = holed(*size)
        model = PredVAR(10, 3, missing="fill")
        whole = PredVAR(10, 3)
        fit = partial(model.fit, gapped)
        seconds, base = best_times(fit, partial(whole.fit, truth), rounds=2, seconds=0.15)
        ours, best = (metrics.d_distance(each.loadings_, loadings) for each in (model, whole))
        part = slice(5_000)
        print_row(
            "{:,} x {:,}".format(*gapped.shape),
            f"{ours / best:.2f}",
            f"{np.abs(model.predictability_ - whole.predictability_).max():.3f}",
            f"{coverage(model, gapped[part], truth[part], np.isnan(gapped[part])):.1%}",
            duration(seconds),
            f"{seconds / base:.0f}",
            f"{peak_bytes(fit) / gapped.nbytes:.1f}",
        )


def print_rival() -> None:
    import pandas as pd
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    gapped, truth, _ = holed(1_000, 20, 3, 2)
    print_header("method", "processor time to fit and fill", "mean absolute error")

    def theirs() -> np.ndarray:
        model = DynamicFactorMQ(pd.DataFrame(gapped), factor_multiplicities=3, factor_orders=2)
        return model.fit(disp=False).predict(information_set="smoothed").to_numpy()

    def ours() -> np.ndarray:
        return PredVAR(3, 2, missing="fill").fit(gapped).impute(gapped)

    for name, fill in ("PredVAR", ours), ("DynamicFactorMQ", theirs):
        start = time.process_time()
        error = np.abs(fill() - truth)[np.isnan(gapped)].mean()
        print_row(name, duration(time.process_time() - start), f"{error:.3f}")


if __name__ == "__main__":
    print(machine())
    for table in [print_rival] if "--rival" in sys.argv else [print_real, print_planted]:
        table()
