"""Time, memory and held-out quality on the real sets, and on data with their habits."""

import math
from typing import ClassVar

from predvar import PredVAR

from . import real
from .measure import peak_bytes
from .workloads import LIFELIKE, REAL, drawn, scored_set, sizes


class RealFits:
    params: ClassVar = [
        sizes(["lifelike-small"], ["lifelike", "lifelike-wide", *REAL]),
        ["given", "automatic"],
    ]
    param_names: ClassVar = ["data", "size"]

    def setup(self, name: str, size: str) -> None:
        if name not in LIFELIKE and not real.present(name):
            raise NotImplementedError(f"{real.path(name)} is absent")  # asv's way to skip
        self.data, self.n = drawn(scored_set, name)
        self.model = PredVAR(10, 3) if size == "given" else PredVAR()

    def fit(self) -> PredVAR:
        return self.model.fit(self.data[: self.n])

    def time_fit(self, *_: str) -> None:
        self.fit()

    def track_peak_bytes(self, *_: str) -> int:
        return peak_bytes(self.fit)

    def track_held_out_error(self, *_: str) -> float:
        return real.one_step_error(self.fit().predict(self.data), self.data, self.n)

    def track_unexplained_latent_share(self, *_: str) -> float:
        """The held-out information as exp(-2 nats / l), since asv takes a rise for a regression."""
        weights = self.fit().weights_
        return math.exp(-2 * real.information(weights, self.data, self.n) / weights.shape[1])
