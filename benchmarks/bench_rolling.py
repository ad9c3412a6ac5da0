"""Rolling windows, forgetting and the bootstrap. Run it to compare fit_rolling with fit_many.

python -m benchmarks.bench_rolling
"""

import warnings
from collections import deque
from functools import partial
from typing import ClassVar

import numpy as np

from predvar import PredVAR, PredVARWarning, datasets, fit_many, fit_rolling

from . import real
from .measure import best_times, duration, machine, print_header, print_row
from .workloads import drawn, sizes, workload

# The rows, the channels, the size, the window and the step.
ROLLS = {"small": (3_000, 20, (3, 2), 2_000, 20), "medium": (12_000, 200, (10, 3), 4_000, 40)}


def roll(Y: np.ndarray, size: tuple[int, int], window: int, step: int) -> None:
    deque(fit_rolling(PredVAR(*size), Y, window, step), maxlen=1)


class Rolling:
    params: ClassVar = [sizes(["small"], ["medium"])]
    param_names: ClassVar = ["windows"]

    def setup(self, name: str) -> None:
        rows, channels, size, *self.sliding = ROLLS[name]
        self.arguments = drawn(datasets.planted, rows, channels, *size, seed=1)[0], size

    def time_fit_rolling(self, _: str) -> None:
        roll(*self.arguments, *self.sliding)

    def peakmem_fit_rolling(self, _: str) -> None:
        roll(*self.arguments, *self.sliding)


class Weighting:
    params: ClassVar = [sizes(["small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def setup(self, name: str) -> None:
        self.Y, _, self.size = workload(name)
        self.model = PredVAR(*self.size).fit(self.Y)
        warnings.simplefilter("ignore", PredVARWarning)  # planted variables may be close

    def time_half_life(self, _: str) -> None:
        PredVAR(*self.size, half_life=len(self.Y) / 4).fit(self.Y)

    def time_bootstrap(self, _: str) -> None:
        self.model.bootstrap(self.Y, 20, seed=0)


def compare(name: str, Y: np.ndarray, size: tuple[int, int], window: int, step: int) -> None:
    windows = [Y[start : start + window] for start in range(0, len(Y) - window + 1, step)]
    calls = partial(fit_many, PredVAR(*size), windows), partial(roll, Y, size, window, step)
    many, rolled = (time / len(windows) for time in best_times(*calls, rounds=3))
    shape = f"{len(windows)} of {window:,} x {Y.shape[1]}, step {step}"
    print_row(name, shape, str(size), duration(many), duration(rolled), f"{many / rolled:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", PredVARWarning)
    print(machine())
    print_header("data", "windows", "size", "`fit_many`", "`fit_rolling`", "ratio")
    compare("planted", datasets.planted(12_000, 200, 10, 3, seed=1)[0], (10, 3), 4_000, 40)
    if real.present("roads"):
        compare("roads", real.load("roads"), (10, 3), 1_000, 40)
    if real.present("eastman"):
        compare("Eastman", real.load("eastman"), (6, 3), 4_000, 200)
