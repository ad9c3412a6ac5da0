"""Whole fits beside the NumPy reference, and how their cost grows with each size."""

from typing import Any, ClassVar

import numpy as np

import predvar
from predvar import PredVAR, datasets, metrics, reference

from .measure import peak_bytes
from .workloads import drawn, sizes, workload


class _Fit:
    """Subclasses set the data, its true loadings and its size."""

    Y: np.ndarray
    truth: np.ndarray
    size: tuple[int, int]

    def loadings(self, path: str) -> np.ndarray:
        """Each "reference" path has a compiled twin with the same algorithm and start."""
        if path.startswith("reference"):
            solver = "ml" if path == "reference-ml" else "em"
            return reference.fit(self.Y, *self.size, solver=solver).loadings
        options = {"solver": path, "init": "box-tiao"} if path in ("em", "ml") else {}
        return PredVAR(*self.size, **options).fit(self.Y).loadings_

    def time_fit(self, _: Any, path: str) -> None:
        self.loadings(path)

    def track_peak_bytes(self, _: Any, path: str) -> int:
        return peak_bytes(lambda: self.loadings(path))

    def track_distance_to_truth(self, _: Any, path: str) -> float:
        return metrics.d_distance(self.loadings(path), self.truth)


class Workloads(_Fit):
    params: ClassVar = [
        sizes(["tiny", "small"], ["medium", "large", "huge"]),
        ["default", "float32", "em", "reference", "ml", "reference-ml"],
    ]
    param_names: ClassVar = ["workload", "path"]

    def setup(self, name: str, path: str) -> None:
        if name == "huge" and path not in ("default", "float32"):
            raise NotImplementedError("takes minutes")  # asv's way to skip
        self.Y, self.truth, self.size = workload(name)
        if path == "float32":
            self.Y = self.Y.astype(np.float32)


class _Scaling(_Fit):
    """One of the sizes varies, and the others stay."""

    param_names: ClassVar = ["size", "path"]
    varied: str

    def setup(self, value: int, _: str) -> None:
        size = {"rows": 10_000, "channels": 40, "n_components": 4, "order": 2, self.varied: value}
        self.Y, self.truth = drawn(datasets.planted, **size)
        self.size = size["n_components"], size["order"]


class ScalingInRows(_Scaling):
    varied = "rows"
    params: ClassVar = [sizes([10**3], [10**4, 10**5, 10**6]), ["default", "reference"]]


class ScalingInChannels(_Scaling):
    varied = "channels"
    params: ClassVar = [sizes([10], [30, 100, 300, 900]), ["default", "reference"]]


class ScalingInComponents(_Scaling):
    varied = "n_components"
    params: ClassVar = [sizes([2], [4, 8, 16, 32]), ["default", "reference"]]


class ScalingInOrder(_Scaling):
    varied = "order"
    params: ClassVar = [sizes([2], [4, 8, 16, 32]), ["default", "reference"]]


class Methods:
    params: ClassVar = [sizes(["small"], ["medium"]), ["LaVAR", "DiCCA", "BoxTiao", "OneShot"]]
    param_names: ClassVar = ["workload", "method"]

    def setup(self, name: str, _: str) -> None:
        self.Y, _, self.size = workload(name)

    def time_fit(self, _: str, method: str) -> None:
        getattr(predvar, method)(*self.size).fit(self.Y)


class Selection:
    params: ClassVar = [sizes(["small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def setup(self, name: str) -> None:
        self.Y = workload(name)[0]

    def time_grid(self, _: str) -> None:
        predvar.select_size(self.Y, range(1, 13), range(1, 6))

    def time_automatic(self, _: str) -> None:
        PredVAR().fit(self.Y)


class ManyFits:
    params: ClassVar = [["tiny", "small"], [1, 2]]
    param_names: ClassVar = ["workload", "n_jobs"]

    def setup(self, name: str, _: int) -> None:
        Y, _, self.size = workload(name)
        self.windows = [Y[start : start + len(Y) - 200] for start in range(200)]

    def time_fit_many(self, _: str, n_jobs: int) -> None:
        predvar.fit_many(PredVAR(*self.size), self.windows, n_jobs)
