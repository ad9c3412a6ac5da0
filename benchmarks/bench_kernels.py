"""Each compiled kernel: its time and memory, NumPy's time for the same result, and its error."""

from typing import ClassVar

import numpy as np
from scipy import linalg

from predvar._core import skinny
from predvar._core.routes import MomentRoute
from predvar._core.solver import solve
from predvar._core.whitening import Channels, Whitening
from predvar._input.chunks import Chunk
from predvar._statistics.moments import measure
from predvar._statistics.projections import make_passes
from predvar._threads import one_blas_thread

from .measure import peak_bytes
from .workloads import sizes, workload

EPS = float(np.finfo(float).eps)


def windows(Y: np.ndarray, order: int) -> np.ndarray:
    return np.hstack([Y[order - lag : len(Y) - lag] for lag in range(order + 1)])


class _Kernel:
    params: ClassVar = [sizes(["tiny", "small"], ["medium"])]
    param_names: ClassVar = ["workload"]

    def setup(self, name: str, *_: str) -> None:
        self.Y, _, (self.k, self.order) = workload(name)
        with one_blas_thread:
            self.moments = measure([self.Y], self.order, EPS)
        self.channels = Channels(self.moments)
        self.whitening = Whitening(self.channels)
        self.centred = self.Y - self.channels.mean

    def compiled(self) -> np.ndarray:
        raise NotImplementedError

    def numpy(self) -> np.ndarray:
        raise NotImplementedError

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return np.abs(ours - theirs).max() / np.abs(theirs).max()

    def _run(self) -> np.ndarray:
        with one_blas_thread:
            return self.compiled()

    def time_compiled(self, *_: str) -> None:
        self._run()

    def time_numpy(self, *_: str) -> None:
        self.numpy()

    def track_peak_bytes(self, *_: str) -> int:
        return peak_bytes(self._run)

    def track_relative_error(self, *_: str) -> float:
        # Changes at the level of rounding are no regression.
        return max(self.error(self._run(), self.numpy()), 1e-10)


class LaggedMoments(_Kernel):
    def compiled(self) -> np.ndarray:
        return measure([self.Y], self.order, EPS).products

    def numpy(self) -> np.ndarray:
        lagged = windows((self.Y - self.moments.shift) / self.moments.unit, self.order)
        return lagged.T @ lagged


class Projection(_Kernel):
    """One step of the data route, which is two passes, with each set of vector kernels."""

    params: ClassVar = [sizes(["tiny", "small"], ["medium", "large"]), skinny.kernel_names()]
    param_names: ClassVar = ["workload", "kernels"]

    def setup(self, name: str, *kernels: str) -> None:
        super().setup(name)
        skinny.use_kernels(*kernels)
        rng = np.random.default_rng(0)
        self.weights = rng.standard_normal((self.k, self.Y.shape[1]))
        self.mix = rng.standard_normal((self.k, (self.order + 1) * self.k))

    def compiled(self) -> np.ndarray:
        chunk, channels = Chunk([self.Y], self.order), self.channels
        passes = make_passes(chunk, channels.mean, channels.scale, self.k)
        return passes.covariances(self.weights, self.mix)[1]

    def numpy(self) -> np.ndarray:
        mixed = windows(self.centred @ self.weights.T, self.order) @ self.mix.T
        return mixed.T @ self.centred[self.order :] / len(mixed)


class Whiten(_Kernel):
    def compiled(self) -> np.ndarray:
        return Whitening(self.channels).basis

    def numpy(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.channels.correlation)
        return (vectors / np.sqrt(values)).T

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return np.abs(ours @ self.channels.correlation @ ours.T - np.eye(len(theirs))).max()


class Eigenvectors(_Kernel):
    """The paper's start from the moments: a Cholesky factor and a partial symmetric EVD."""

    def setup(self, name: str, *_: str) -> None:
        super().setup(name)
        self.route = MomentRoute.from_moments(self.whitening, self.moments)
        lagged = windows(self.centred / self.channels.scale @ self.whitening.basis.T, self.order)
        self.gamma = lagged.T @ lagged / len(lagged)

    def compiled(self) -> np.ndarray:
        return solve(self.route, self.k, "box-tiao", "none", 0, 0).basis

    def numpy(self) -> np.ndarray:
        r = self.route.rank
        cross = self.gamma[r:, :r]
        return np.linalg.eigh(cross.T @ np.linalg.solve(self.gamma[r:, r:], cross))[1].T[-self.k :]

    def error(self, ours: np.ndarray, theirs: np.ndarray) -> float:
        return linalg.subspace_angles(ours.T, theirs.T).max()
