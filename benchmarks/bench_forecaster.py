"""The Forecaster on the real sets. `python -m benchmarks.bench_forecaster` prints its table."""

import argparse
import warnings
from functools import partial
from typing import ClassVar

import numpy as np

from predvar import Forecaster, PredVAR, PredVARWarning

from . import real
from .measure import best_times, duration, machine, peak_bytes, print_header, print_row
from .workloads import LIFELIKE, drawn, scored_set, sizes


def scores(
    forecaster: Forecaster, data: np.ndarray, n: int, inputs: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """Return the error at step 1 and over all steps, and the coverage of the 95% intervals."""
    covered = []

    def forecast(history: np.ndarray) -> np.ndarray:
        end = len(history) + real.STEPS
        ahead = forecaster.forecast(history, inputs=None if inputs is None else inputs[:end])
        truth = data[len(history) : end]
        covered.append(np.mean((ahead.lower <= truth) & (truth <= ahead.upper)))
        return ahead.mean

    errors = real.errors(forecast, data, n)
    return np.array([errors[0], errors.mean()]), float(np.mean(covered))


class Forecasts:
    params: ClassVar = [sizes(["lifelike-small"], ["lifelike", "roads", "eastman", "metro"])]
    param_names: ClassVar = ["data"]

    def setup(self, name: str) -> None:
        if name not in LIFELIKE and not real.present(name):
            raise NotImplementedError(f"{real.path(name)} is absent")  # asv's way to skip
        self.data, self.n = drawn(scored_set, name)
        self.forecaster = Forecaster(seasons=real.SEASONS.get(name, ()))
        self.time_fit(name)

    def time_fit(self, _: str) -> None:
        self.forecaster.fit(self.data[: self.n])

    def time_forecast(self, _: str) -> None:
        self.forecaster.forecast(self.data)

    def track_peak_bytes(self, name: str) -> int:
        return peak_bytes(partial(self.time_fit, name))

    def track_error(self, _: str) -> float:
        return float(scores(self.forecaster, self.data, self.n)[0][1])


def print_errors(names: list[str]) -> None:
    print_header("set", "rows x channels", "step 1", "12 steps", "95% coverage", "latent gain")
    found = []
    for name in names:
        data, n = real.split(real.load(name))
        seasons = real.SEASONS.get(name, ())
        forecaster = Forecaster(seasons=seasons).fit(data[:n])
        errors, coverage = scores(forecaster, data, n)
        ratios = errors / real.best_rival(data, n, seasons)
        found.append([*ratios, coverage])
        shape = f"{n} x {data.shape[1]}"
        gain = f"{forecaster.latent_gain_.mean():.0%}"
        print_row(name, shape, *(f"{r:.2f}" for r in ratios), f"{coverage:.1%}", gain)
    table = np.array(found)
    means = (f"{mean:.3f}" for mean in np.exp(np.log(table[:, :2]).mean(axis=0)))
    print_row("geometric mean; median coverage", "", *means, f"{np.median(table[:, 2]):.1%}", "")


def print_times(names: list[str]) -> None:
    print_header("set", "`PredVAR().fit`", "`Forecaster().fit`", "ratio")
    for name in names:
        data, n = real.split(real.load(name))
        models = PredVAR(), Forecaster(seasons=real.SEASONS.get(name, ()))
        fits = (partial(model.fit, data[:n]) for model in models)
        times = best_times(*fits, rounds=1, seconds=0.5)
        print_row(name, *map(duration, times), f"{times[1] / times[0]:.1f}")


def print_furnace() -> None:
    from statsmodels.tsa.api import VAR

    data, n = real.split(real.load("furnace"))
    inputs = real.stored("furnace")["inputs"]
    exog = np.hstack([np.roll(inputs, lag, axis=0) for lag in range(4)])
    var = VAR(data[3:n], exog[3:n]).fit(3)
    rival = real.errors(
        lambda past: var.forecast(past[-3:], real.STEPS, exog[len(past) :][: real.STEPS]), data, n
    )
    print_header("furnace", "step 1", "12 steps")
    print_row("statsmodels' VAR(3) with the inputs", f"{rival[0]:.4f}", f"{rival.mean():.4f}")
    for label, known in ("with", inputs), ("without", None):
        forecaster = Forecaster().fit(data[:n], None if known is None else known[:n])
        errors = scores(forecaster, data, n, known)[0]
        print_row(f"`Forecaster()` {label} the inputs", *(f"{error:.4f}" for error in errors))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["errors", "times", "inputs"], default="errors")
    parser.add_argument("sets", nargs="*", default=real.FORECAST)
    options = parser.parse_args()
    warnings.simplefilter("ignore", PredVARWarning)
    print(machine())
    if options.table == "inputs":
        print_furnace()
    else:
        (print_errors if options.table == "errors" else print_times)(real.present(*options.sets))
