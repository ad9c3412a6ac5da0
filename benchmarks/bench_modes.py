"""The modes of a fit to very many channels, which must cost less than that fit."""

from typing import ClassVar

from predvar import PredVAR

from .measure import peak_bytes
from .workloads import LARGE, drawn, large, sizes


class Modes:
    """The data and the size are those of `bench_large_data.Large`, which times the fit."""

    params: ClassVar = [sizes([(900, 3000)], [LARGE["wide"]])]
    param_names: ClassVar = ["shape"]

    def setup(self, shape: tuple[int, int]) -> None:
        self.Y = drawn(large, *shape)
        self.model = PredVAR(10, 3).fit(self.Y)

    def time_modes(self, _: object) -> None:
        self.model.modes()

    def time_modes_with_series(self, _: object) -> None:
        self.model.modes(self.Y)

    def time_summary(self, _: object) -> None:
        self.model.summary()

    def track_peak_bytes(self, _: object) -> int:
        return peak_bytes(self.model.modes)
