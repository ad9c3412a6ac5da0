"""The monitoring indices of a model, and each channel's contribution to them.

Every index is the squared norm of a whitened residual, so it is chi-squared under the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import linalg

from predvar._core.kalman import Kalman
from predvar._data.arrays import row_blocks
from predvar._model.covariance import DenseCovariance, FactorCovariance
from predvar._model.filter import Filter, contiguous
from predvar._model.model import Model, once_a_model
from predvar._model.state_space import StateSpace, state_space
from predvar._runtime.memory import CHUNK_CELLS
from predvar._runtime.threads import one_blas_thread

_WILD = 1e200  # an index beyond this may overflow, unless the Kalman filter clips its row
# A constant channel has no natural unit. It gets one that float32 rounding stays well inside,
# and its distance in that unit means little beyond "it moved".
_CONSTANT_UNIT = 1e-6
_FARTHEST_CONSTANT = 1e4  # of those units: far above any limit, and safe to square and add
_LEAST_SLACK = 1e-3  # of a copy or sum of channels, in standard deviations


@once_a_model
def exact_relations(model: Model) -> np.ndarray:
    """Return (p, k): the copies and sums of standardised channels that were zero in training."""
    varies = model.scale > 0
    count = np.count_nonzero(varies) - model.covariance.rank
    if count <= 0:
        return np.empty((model.n_channels, 0))
    axes = model.covariance.null_axes * varies[:, None]
    return linalg.svd(axes, full_matrices=False)[0][:, :count] * varies[:, None]


def joined(segments: list) -> Iterator[tuple[Any, list[int]]]:
    """Yield series with their breaks. Short segments are joined, so that a gap costs little."""
    batch: list = []
    n_cells = 0
    for segment in segments:
        if batch and n_cells + segment.size > CHUNK_CELLS:
            yield _as_one(batch)
            batch = []
            n_cells = 0
        batch.append(segment)
        n_cells += segment.size
    if batch:
        yield _as_one(batch)


def _as_one(segments: list) -> tuple[Any, list[int]]:
    if len(segments) == 1:
        return segments[0], []
    return np.concatenate(segments), list(accumulate(map(len, segments[:-1])))


def measure_slack(model: Model, pieces: list) -> float:
    """Return a departure from `exact_relations` that the training rows stayed well inside."""
    relations = exact_relations(model) * model.inverse_scale[:, None]
    largest = 0.0
    for piece, _ in joined(pieces) if relations.size else ():
        for rows in row_blocks(piece.shape):
            departures = _squared_norms((piece[rows] - model.mean) @ relations)
            largest = np.fmax.reduce(departures, initial=largest)
    return max(10 * float(largest) ** 0.5, _LEAST_SLACK)


@dataclass(frozen=True, eq=False)
class System:
    """A model, and the room that a monitor allows around it.

    The model has no variance along copied or summed channels: they get `slack` squared. Rounding
    adds its own.
    """

    model: Model
    fills: bool  # whether a row with gaps is checked
    slack: float
    resolution: np.ndarray  # (p,) in the user's units
    jumps: np.ndarray  # (l, m) the usual steps of the latent variables; see steps.py
    levels: np.ndarray  # (l, m) weights on the latent variables that move in steps
    watches_constants: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def indices(self, values: Any, breaks: Any = ()) -> np.ndarray:
        """Return (n, 4): the dynamic and the static index, and the degrees of freedom each lost.

        An index is NaN where it is unknown. `breaks` are the rows that follow a jump in time.
        """
        if filtered := self._whole_rows(self._filter, values, breaks):
            found = np.zeros((len(values), 4))
            terms = np.hstack([filtered.innovations, filtered.latent @ self.levels])
            found[:, 0] = np.where(filtered.whole, _squared_norms(terms), np.nan)
            found[:, 1] = filtered.norms
            self._discount(filtered.latent, found[:, :2])
            for rows in row_blocks((len(values), len(self.constant))):
                found[rows, 1] += self._moves(values[rows]).sum(axis=1)
            return found
        return np.vstack([found[:, :4] for found, _ in self._through_gaps(values, breaks)])

    def innovations(self, values: Any, breaks: Any) -> np.ndarray:
        """Return (2, n, l): the latent series, and their innovations; NaN where unknown."""
        if filtered := self._whole_rows(Filter(self.model), values, breaks):
            return np.array([filtered.latent, filtered.latent - filtered.predicted])
        found = np.vstack([found[:, 4:] for found, _ in self._through_gaps(values, breaks)])
        return np.array(np.hsplit(found, 3)[:2])

    def contributions(self, values: Any, breaks: Any, index: str) -> tuple[np.ndarray, np.ndarray]:
        """Return `indices`, and (n, p) how far one falls if a channel alone is corrected."""
        found = np.empty((values.shape[0], 4))
        falls = np.empty(values.shape)
        top = 0
        for indices, part in self._through_gaps(values, breaks, index):
            found[top : top + len(part)] = indices[:, :4]
            falls[top : top + len(part)] = part
            top += len(part)
        return found, falls

    def _whole_rows(self, one_step: Filter, values: Any, breaks: Any) -> Any:
        """Return the result of the one-step filter, or None if these rows need more care."""
        if not isinstance(values, np.ndarray):
            return None
        filtered = one_step(values, breaks)
        clean = filtered.flags == 0
        with np.errstate(over="ignore", invalid="ignore"):
            tame = filtered.norms + _squared_norms(filtered.latent) < _WILD
        has_gaps_to_fill = self.fills and not clean.all()
        return None if has_gaps_to_fill or not tame[clean].all() else filtered

    def _through_gaps(self, values: Any, breaks: Any, blame: str | None = None) -> Iterator[tuple]:
        kalman = Kalman(self.space)
        begins = np.zeros(values.shape[0], bool)
        begins[list(breaks)] = True
        with one_blas_thread:
            for rows in list(row_blocks(values.shape)) or [slice(0)]:
                yield self.advance(kalman, values[rows], begins[rows], blame)

    def advance(
        self, kalman: Kalman, values: Any, begins: Any = None, blame: str | None = None
    ) -> tuple[np.ndarray, Any]:
        """Filter the next rows; see `Kalman.run`."""
        found, falls = kalman.run(values := contiguous(values), begins, blame)
        if self.levels.size:
            latent = found[:, 4 : 4 + len(self.levels)]
            self._discount(latent, found[:, :2], *([falls] if blame else []))
        if len(self.constant):
            moves = self._moves(values)
            found[:, 1] += moves.sum(axis=1)
            if blame in ("static", "combined"):
                falls[:, self.constant] += moves
        return found, falls

    def _discount(self, latent: np.ndarray, *indices: Any) -> None:
        """Divide by 1 + the row's leverage, since a new set point may lie far from the old."""
        for each in indices if self.levels.size else ():
            each /= 1 + _squared_norms(latent)[:, None] / self.model.n_windows

    @cached_property
    def constant(self) -> np.ndarray:
        """The channels that were constant in training. One that was never observed is ignored."""
        constant = np.flatnonzero((self.model.scale == 0) & self.watches_constants)
        return np.setdiff1d(constant, self.model.unobserved)

    def _moves(self, values: np.ndarray) -> np.ndarray:
        """Return the constant channels' terms of the static index; 0 at a gap."""
        mean = self.model.mean[self.constant]
        resolution = self.resolution[self.constant]
        unit = np.maximum(_CONSTANT_UNIT * np.abs(mean), np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            moves = (np.abs(values[:, self.constant] - mean) - resolution) / unit
        return np.minimum(np.fmax(moves, 0), _FARTHEST_CONSTANT) ** 2

    @cached_property
    def _relations(self) -> np.ndarray:
        return self.slack * exact_relations(self.model)

    @cached_property
    def _taps(self) -> np.ndarray:
        """(s + 1, p, l) How each standardised row of a window enters the innovation."""
        lags = np.concatenate([np.eye(self.model.n_components)[None], -self.model.coefs])
        return self.model.standard_weights @ lags.transpose(0, 2, 1)

    @cached_property
    def _widened(self) -> Model:
        model = self.model
        covariance = self.model.covariance
        # The variance of a uniform rounding error. It drowns a channel long before the cap.
        noise = (np.minimum(self.resolution, 1e4 * model.scale) * model.inverse_scale) ** 2 / 12
        relations = self._relations
        widened = covariance
        if isinstance(covariance, FactorCovariance):
            widened = FactorCovariance(covariance.factors, covariance.remainder + noise)
        elif noise.any() or relations.size:
            matrix = covariance.matrix + np.diag(noise) + relations @ relations.T
            widened = DenseCovariance(matrix, int(np.count_nonzero(model.scale)))
        rounding = np.sum(self._taps.transpose(0, 2, 1) * noise @ self._taps, axis=0)
        return replace(model, covariance=widened, innovation_cov=model.innovation_cov + rounding)

    @cached_property
    def _filter(self) -> Filter:
        scored = self._widened.innovation_cov + self.jumps @ self.jumps.T
        return Filter(replace(self._widened, innovation_cov=scored), norm="static")

    @cached_property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of the dynamic, the static and the combined index."""
        size = self.model.n_components
        relations = self._relations
        idle = np.vdot(self.space.idle, relations.T) if relations.size else 0
        static = np.count_nonzero(self.model.scale) - size - idle
        return np.array([size, static, size + static])

    def sensitivity(self) -> np.ndarray:
        """Return (p,) what white noise of unit variance in a channel adds to the combined index."""
        dynamic = np.sum((self._taps @ self._filter.whitener.T) ** 2, axis=(0, 2))
        return self.space.diagonal + dynamic

    @cached_property
    def space(self) -> StateSpace:
        space = state_space(self._widened, self.fills)
        idle = self._relations.T
        if idle.size:
            idle = idle @ space.static_form[1] @ space.static_form[1].T
        jump_cov = self.jumps @ self.jumps.T
        return space._replace(
            jump_cov=jump_cov, levels=contiguous(self.levels), idle=contiguous(idle)
        )


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
