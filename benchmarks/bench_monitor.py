"""What a monitor costs: to fit, and to check whole rows, rows with gaps, and one row."""

from itertools import cycle
from typing import ClassVar

import numpy as np

from predvar import Monitor, PredVAR

from .measure import best_times, peak_bytes
from .workloads import sizes, workload

N_GAPPED = 2000  # rows


class Monitoring:
    params: ClassVar = [sizes(["small"], ["medium", "large"])]
    param_names: ClassVar = ["workload"]
    timeout = 300

    def setup(self, name: str) -> None:
        self.Y, _, self.size = workload(name)
        self.monitor = Monitor(PredVAR(*self.size, missing="fill"), smoothing=10).fit(self.Y)
        rows = self.Y[:N_GAPPED]
        self.scattered = np.where(np.random.default_rng(0).random(rows.shape) < 0.1, np.nan, rows)
        self.dead = np.where(np.arange(rows.shape[1]) == 0, np.nan, rows)
        self.live = self.monitor.live()
        self.whole = cycle(rows)
        self.gapped = cycle(self.scattered)
        self.monitor.check(self.dead[:10])

    def time_fit(self, _: str) -> None:
        Monitor(PredVAR(*self.size)).fit(self.Y)

    def track_check_in_gram_matrices(self, _: str) -> float:
        check, gram = best_times(lambda: self.monitor.check(self.Y), lambda: self.Y.T @ self.Y)
        return check / gram

    def time_check_scattered_gaps(self, _: str) -> None:
        self.monitor.check(self.scattered)

    def time_check_dead_sensor(self, _: str) -> None:
        self.monitor.check(self.dead)

    def track_bytes_of_check_scattered_gaps(self, _: str) -> int:
        return peak_bytes(lambda: self.monitor.check(self.scattered))

    def time_contributions(self, _: str) -> None:
        self.monitor.contributions(self.Y[:N_GAPPED])

    def time_live_row(self, _: str) -> None:
        self.live.check(next(self.whole))

    def time_live_row_with_gaps(self, _: str) -> None:
        self.live.check(next(self.gapped))
