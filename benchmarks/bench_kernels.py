"""Each compiled kernel: its time and memory, NumPy's time for the same result, and its error.

Both sides run on one thread. The kernels are private, so `core` finds them in any release.
"""

import importlib
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import ClassVar

import numpy as np
from scipy import linalg
from threadpoolctl import ThreadpoolController

from .measure import AbsentFromBuildError, peak_bytes
from .workloads import sizes, workload

EPS = float(np.finfo(float).eps)
FORMER_NAMES = {"lag_assembly": "moments", "projection_products": "passes"}  # in release 5e4967d


@cache
def is_first_release() -> bool:
    return find_spec("predvar._core.moments") is not None


def core(name: str) -> ModuleType:
    """Return a compiled module of the installed build, under whichever name it has there."""
    if is_first_release():
        name = FORMER_NAMES.get(name, name)
    return importlib.import_module(f"predvar._core.{name}")


def windows(Y: np.ndarray, order: int) -> np.ndarray:
    return np.hstack([Y[order - lag : len(Y) - lag] for lag in range(order + 1)])


def moments_of(Y: np.ndarray, order: int) -> object:
    return importlib.import_module("predvar._statistics.moments").measure([Y], order, EPS)


class _Kernel:
    params: ClassVar = [sizes(["tiny", "small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def setup(self, name: str, *_: str) -> None:
        self.Y, _, (self.k, self.order) = workload(name)
        self.blas = ThreadpoolController()
        self.moments = moments_of(self.Y, self.order)
        self.channels = core("whitening").Channels(self.moments)
        self.whitening = core("whitening").Whitening(self.channels)
        self.centred = self.Y - self.channels.mean

    def compiled(self) -> np.ndarray:
        raise NotImplementedError

    def numpy(self) -> np.ndarray:
        raise NotImplementedError

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return np.abs(ours - theirs).max() / np.abs(theirs).max()

    def time_compiled(self, *_: str) -> None:
        with self.blas.limit(limits=1):
            self.compiled()

    def time_numpy(self, *_: str) -> None:
        with self.blas.limit(limits=1):
            self.numpy()

    def track_peak_bytes(self, *_: str) -> int:
        return peak_bytes(self.compiled)

    def track_relative_error(self, *_: str) -> float:
        # Changes at the level of rounding are no regression.
        return max(self.error(self.compiled(), self.numpy()), 1e-10)


class LaggedMoments(_Kernel):
    def setup(self, name: str, *_: str) -> None:
        super().setup(name)
        self.series = core("series").Series([self.Y], self.order)
        self.lagged_moments = core("lag_assembly").lagged_moments

    def compiled(self) -> np.ndarray:
        *_, products = self.lagged_moments(
            self.series, lagged=True, single=False, n_parts=1, n_threads=1
        )
        return products

    def numpy(self) -> np.ndarray:
        lagged = windows((self.Y - self.moments.shift) / self.moments.unit, self.order)
        return lagged.T @ lagged


class Projection(_Kernel):
    """The two passes of a solver's step, with the fastest vector kernels and the portable ones."""

    params: ClassVar = [sizes(["tiny", "small"], ["medium", "large"]), ["fastest", "portable"]]
    param_names: ClassVar = ["workload", "kernels"]

    def setup(self, name: str, *kernels: str) -> None:
        super().setup(name)
        skinny = core("skinny")
        skinny.use_kernels("portable" if "portable" in kernels else skinny.kernel_names()[0])
        rng = np.random.default_rng(0)
        self.weights = rng.standard_normal((self.k, self.Y.shape[1]))
        self.mix = rng.standard_normal((self.k, (self.order + 1) * self.k))
        series = core("series").Series([self.Y], self.order)
        self.passes = core("projection_products").Passes(
            series, self.channels.mean, in_place=True, n_parts=1, n_threads=1
        )

    def compiled(self) -> np.ndarray:
        return self.passes.covariances(self.weights, self.mix)[1]

    def numpy(self) -> np.ndarray:
        mixed = windows(self.centred @ self.weights.T, self.order) @ self.mix.T
        return mixed.T @ self.centred[self.order :] / len(mixed)


class Whiten(_Kernel):
    def compiled(self) -> np.ndarray:
        return type(self.whitening)(self.channels).basis

    def numpy(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.channels.correlation)
        return (vectors / np.sqrt(values)).T

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return np.abs(ours @ self.channels.correlation @ ours.T - np.eye(len(theirs))).max()


class Eigenvectors(_Kernel):
    """A partial symmetric EVD: the one-shot start at order 1 is little else, in every release."""

    def setup(self, name: str, *_: str) -> None:
        super().setup(name)
        moments = moments_of(self.Y, 1)
        channels = core("whitening").Channels(moments)
        whitening = core("whitening").Whitening(channels)
        self.route = core("routes").MomentRoute.from_moments(whitening, moments)
        self.solve = core("solver").solve
        white = (self.Y - channels.mean) / channels.scale @ whitening.basis.T
        self.lag_one = white[1:].T @ white[:-1] / (len(white) - 1)

    def compiled(self) -> np.ndarray:
        found = self.solve(self.route, self.k, "one-shot", "none", 0, 0)
        return found[1] if is_first_release() else found.basis

    def numpy(self) -> np.ndarray:
        return np.linalg.eigh(self.lag_one @ self.lag_one.T)[1].T[-self.k :]

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return linalg.subspace_angles(ours.T, theirs.T).max()


class WholeSpectrum(_Kernel):
    """The full symmetric EVD of the correlation matrix."""

    def setup(self, name: str, *_: str) -> None:
        if is_first_release():
            raise AbsentFromBuildError("release 5e4967d cannot call the full EVD from Python")
        super().setup(name)
        self.eigenpairs = core("symmetric_evd").extreme_eigenpairs

    def compiled(self) -> np.ndarray:
        return self.eigenpairs(self.channels.correlation, len(self.channels.mean))[0]

    def numpy(self) -> np.ndarray:
        return np.linalg.eigh(self.channels.correlation)[0][::-1]
