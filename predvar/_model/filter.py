"""The one-step filter, through which every use of a model reads its rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np

from predvar._core import residual_filter as kernel
from predvar._model.model import Model
from predvar._model.static import static_norm, static_rank
from predvar._runtime.errors import BadCellError
from predvar._runtime.memory import CHUNK_CELLS
from predvar._runtime.numerics import is_near_zero, reciprocal
from predvar._runtime.threads import one_blas_thread, pass_width, share_out

T = TypeVar("T")

_WORST_ALLOWED = {None: kernel.INFINITE, "raise": kernel.CLEAN}  # A row's flag, by `missing`.
_FEWEST_FLOPS = 1e5  # Less work is done sooner than the threads of BLAS could be limited.


def contiguous(array: np.ndarray) -> np.ndarray:
    """Return the array as the core reads it; one from a cluster or a pickle can be unaligned."""
    array = np.ascontiguousarray(array, float)
    return array if array.flags.aligned else array.copy()


def taps_of(coefs: np.ndarray) -> np.ndarray:
    """Return the (s l, l) matrix that takes the row [v_(k-s), ..., v_(k-1)] to v-hat_k."""
    order, dim, _ = coefs.shape
    return contiguous(coefs[::-1].transpose(0, 2, 1).reshape(order * dim, dim))


def on_threads(function: Callable[..., T], flops: float, *args: Any) -> T:
    """Call a kernel, whose last two arguments are its numbers of parts and of threads."""
    if flops < _FEWEST_FLOPS:
        return function(*args, 1, 1)
    with one_blas_thread:
        return function(*args, *share_out(flops, 1))


def expand(latent: np.ndarray, loadings: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
    """Return mean + latent @ loadings.T; a row with a NaN gives a row of NaN."""
    mean = np.zeros(len(loadings)) if mean is None else mean
    flops = 2 * len(latent) * loadings.size
    return on_threads(
        kernel.expand, flops, contiguous(latent), contiguous(loadings.T), contiguous(mean)
    )


class Filter:
    """What the compiled pass needs of a model. It is cheap to call and to pickle.

    `norm` asks for a squared length of each row: that of its whitened static part, or that of all
    its standardised channels. `extra` is (p, k) further weights to apply to y - mean; beside a
    `norm` they do not see constant channels. An infinite cell is refused unless `missing` is
    None, and so is a missing one if `missing` is "raise".
    """

    def __init__(
        self,
        model: Model,
        missing: str | None = None,
        norm: Literal["static", "standardised"] | None = None,
        extra: np.ndarray | None = None,
    ) -> None:
        self.missing = missing
        self.order = model.order
        self.n_components = model.n_components
        self.mean = model.mean
        self.taps = taps_of(model.coefs)
        self.loadings = model.loadings
        self.reported_mean = model.reported_mean
        self.innovation_cov = model.innovation_cov
        weights = model.weights if extra is None else np.hstack([model.weights, extra])
        self.gain = np.ones(model.n_channels)  # It scales y - mean before anything else.
        self.norm: tuple | None = None  # These are the remaining steps of a `Whitening`.
        self.in_place = False  # The mean may be subtracted after the product, which saves a copy.
        if norm == "standardised":
            no_factors = np.empty((0, model.n_channels))
            self.gain = model.inverse_scale
            self.norm = (np.empty((0, 0)), no_factors, no_factors)
        elif norm == "static" and static_rank(model):
            whitening = static_norm(model)[0]
            self.gain = whitening.gain * model.inverse_scale
            self.norm = (whitening.triangle, whitening.left, whitening.right)
        else:
            self.in_place = extra is None and is_near_zero(model.mean, model.scale)
        self.weights = contiguous(weights.T * reciprocal(self.gain))

    @cached_property
    def whitener(self) -> np.ndarray:
        """(l, l) The inverse of the Cholesky factor of the innovation covariance."""
        return np.linalg.inv(np.linalg.cholesky(self.innovation_cov))

    def __call__(self, values: np.ndarray, breaks: Sequence[int] = ()) -> "Filtered":
        """Filter (n, p) rows of any real type; `breaks` are those that follow a jump in time."""
        norm = self.norm and tuple(map(contiguous, self.norm))
        width = pass_width(len(self.weights)) + sum(map(len, norm or ()))
        arrays = map(contiguous, (self.mean, self.gain, self.weights))
        products, flags, norms = on_threads(
            kernel.project, 2 * values.size * width, values, *arrays, norm, self.in_place
        )
        if flags.max(initial=0) > _WORST_ALLOWED.get(self.missing, kernel.GAP):
            raise BadCellError("The data has a missing or infinite value.")
        norms = np.zeros(len(values)) if norms is None else norms
        norms[flags > 0] = np.nan
        latent = contiguous(products[:, : self.n_components])
        extra = products[:, self.n_components :]
        return Filtered(self, latent, extra, norms, flags, breaks)

    def blocks(self, values: np.ndarray, history: int = 0) -> Iterator[tuple["Filtered", int]]:
        """Yield long unbroken rows in parts, each with the count of earlier rows it repeats."""
        reach = self.order + history
        step = reach + 1 + CHUNK_CELLS // (len(self.weights) + 16)  # 16 for sums and masks
        for first in range(0, len(values), step):
            yield self(values[max(first - reach, 0) : first + step]), min(reach, first)


@dataclass(frozen=True, eq=False)
class Filtered:
    """Results row for row. A row with a cell that is not finite is NaN in all but `predicted`."""

    source: Filter
    latent: np.ndarray  # v (n, l)
    extra: np.ndarray  # (n, k)
    norms: np.ndarray  # (n,), 0 if none was asked for
    flags: np.ndarray  # (n,) 0 for a clean row, 1 for one with a gap, 2 with an infinite cell
    breaks: Sequence[int]

    @cached_property
    def predicted(self) -> np.ndarray:
        """(n, l) v-hat; NaN where a bad row or a jump lies among the `order` rows before."""
        breaks = np.array(self.breaks, np.intp)
        return kernel.predict_latent(self.latent, contiguous(self.source.taps), self.flags, breaks)

    @cached_property
    def innovations(self) -> np.ndarray:
        """(n, l) v - v-hat, whitened."""
        return expand(self.latent - self.predicted, self.source.whitener)

    @cached_property
    def whole(self) -> np.ndarray:
        """(n,) Whether a row and the `order` rows before it are clean and consecutive."""
        return (self.flags == 0) & ~np.isnan(self.predicted[:, :1]).any(axis=1)
