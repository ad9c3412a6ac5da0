"""The raw monitoring indices of rows, and each channel's contribution to them.

Every index is the squared norm of a whitened residual, so it is chi-squared under the model. Whole
rows go through the model's one-step filter, which is the quicker. The Kalman filter gives the same
values, and also handles gaps, huge values, contributions, and one row at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from predvar._core.contributions import ContributionFilter
from predvar._core.kalman import Kalman
from predvar._data.arrays import row_blocks
from predvar._model.covariance import DenseCovariance, FactorCovariance
from predvar._model.filter import Filter, Filtered, contiguous
from predvar._model.model import Model
from predvar._model.state_space import Indices, KalmanOutput, StateSpace, state_space
from predvar._monitor.degenerate import ConstantChannels, exact_relations, find_constant_channels
from predvar._monitor.resolution import rounding_variance
from predvar._runtime.threads import one_blas_thread

# Beyond this an index may overflow, so the rows go to the Kalman filter, which clips their cells.
_MAX_SAFE_INDEX = 1e200
# A resolution counts for at most this many standard deviations, so that its square is finite.
# Rounding drowns a channel long before that.
_MAX_RESOLUTION = 1e4


class PerIndex(NamedTuple):
    """A number, or an array of them, for each of the three indices."""

    dynamic: Any
    static: Any
    combined: Any

    @staticmethod
    def from_parts(dynamic: Any, static: Any) -> "PerIndex":
        """Return the two parts and their sum."""
        return PerIndex(dynamic, static, combined=dynamic + static)


class LatentSeries(NamedTuple):
    """The latent variables of n rows; NaN where they are unknown."""

    latent: np.ndarray  # (n, l)
    innovations: np.ndarray  # (n, l) `latent` less its one-step prediction


@dataclass(frozen=True, eq=False)
class Scorer:
    """A model, and the allowances with which a monitor computes its indices.

    The methods take (n, p) `values`, and `breaks`, which are the rows that follow a jump in time.
    The rows must be one step of the model apart, so with a lag they are those of one subseries.
    """

    model: Model
    fills_gaps: bool  # whether a row with gaps is scored
    relation_tolerance: float  # the standard deviation that exact relations get; see degenerate.py
    resolution: np.ndarray  # (p,) the step to which new rows are rounded, in the user's units
    step_factors: np.ndarray  # (l, m) for m stepwise variables; see `StepwiseVariables`
    level_weights: np.ndarray  # (l, m) likewise
    watches_constants: bool = True  # whether a constant channel that moves adds to the index

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of a pickle."""
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def has_stepwise_variables(self) -> bool:
        return self.level_weights.size > 0

    def indices(self, values: Any, breaks: Any = ()) -> Indices:
        """Return the raw indices of the rows."""
        filtered = self._try_one_step_filter(self._one_step_filter, values, breaks)
        if filtered is None:
            outputs = self._run_kalman(values, breaks)
            return Indices.concatenate([output.indices for output in outputs])

        terms = np.hstack([filtered.innovations, filtered.latent @ self.level_weights])
        indices = Indices(
            dynamic=np.where(filtered.whole, _squared_norms(terms), np.nan),
            static=filtered.norms,
            dynamic_lost=np.zeros(len(values)),
            static_lost=np.zeros(len(values)),
        )
        if self.has_stepwise_variables:
            self._discount_leverage(indices, filtered.latent)
        constants = self.constants
        if constants is not None:
            for rows in row_blocks((len(values), len(constants.columns))):
                indices.static[rows] += constants.static_terms(values[rows]).sum(axis=1)
        return indices

    def latent_series(self, values: Any, breaks: Any) -> LatentSeries:
        """Return the latent variables of the rows, and their innovations."""
        filtered = self._try_one_step_filter(Filter(self.model), values, breaks)
        if filtered is not None:
            return LatentSeries(filtered.latent, filtered.latent - filtered.predicted)
        outputs = list(self._run_kalman(values, breaks))
        latent = np.vstack([output.latent for output in outputs])
        innovations = latent - np.vstack([output.predicted for output in outputs])
        # The estimate of a row with no cells is its prediction, which is no innovation of zero.
        dynamic = np.concatenate([output.indices.dynamic for output in outputs])
        innovations[np.isnan(dynamic)] = np.nan
        return LatentSeries(latent, innovations)

    def contributions(self, values: Any, breaks: Any, index: str) -> tuple[Indices, np.ndarray]:
        """Return the raw indices, and the (n, p) contributions to the one that `index` names."""
        kalman = ContributionFilter(self.space, index)
        contributions = np.empty(values.shape)
        parts = []
        with one_blas_thread:
            for rows, block, begins_series in _blocks(values, breaks):
                output = KalmanOutput.empty(len(block), self.model.n_components)
                contributions[rows] = kalman.run(block, output, begins_series)
                if self.has_stepwise_variables:
                    contributions[rows] /= 1 + self._leverage(output.latent)[:, None]
                if self.constants is not None and index != "dynamic":
                    terms = self.constants.static_terms(block)
                    contributions[rows, self.constants.columns] += terms
                self.adjust_indices(output, block)
                parts.append(output.indices)
        return Indices.concatenate(parts), contributions

    def adjust_indices(self, output: KalmanOutput, values: np.ndarray) -> None:
        """Add in place what the Kalman filter leaves out of its indices for these rows."""
        indices = output.indices
        if self.has_stepwise_variables:
            self._discount_leverage(indices, output.latent)
        if self.constants is not None:
            indices.static[:] += self.constants.static_terms(values).sum(axis=1)

    def noise_sensitivity(self) -> np.ndarray:
        """Return (p,) what white noise of unit variance in a channel adds to the combined index."""
        whitened = self._innovation_weights @ self._one_step_filter.whitener.T
        return self.space.precision_diagonal + np.sum(whitened**2, axis=(0, 2))

    @cached_property
    def freedom(self) -> PerIndex:
        """The degrees of freedom of each index in a whole row."""
        n_latent = self.model.n_components
        static = np.count_nonzero(self.model.scale) - n_latent
        relations = self._relation_factors
        if relations.size:
            # The variance that the exact relations are allowed never comes in normal rows.
            static = static - np.vdot(self.space.relation_gradients, relations.T)
        return PerIndex.from_parts(dynamic=float(n_latent), static=float(static))

    @cached_property
    def constants(self) -> ConstantChannels | None:
        """The constant channels that are watched, or None if there are none."""
        if not self.watches_constants:
            return None
        return find_constant_channels(self.model, self.resolution)

    @cached_property
    def space(self) -> StateSpace:
        """The model with its allowances, as the Kalman filter reads it."""
        space = state_space(self._widened_model, fills_gaps=self.fills_gaps)
        gradients = self._relation_factors.T
        if gradients.size:  # only a dense covariance has exact relations, and then M = W W'
            gradients = gradients @ space.static_factors @ space.static_factors.T
        return space._replace(
            step_cov=self.step_factors @ self.step_factors.T,
            level_weights=contiguous(self.level_weights),
            relation_gradients=contiguous(gradients),
        )

    @cached_property
    def _one_step_filter(self) -> Filter:
        """The model with its allowances, as a one-step filter."""
        model = self._widened_model
        with_steps = model.innovation_cov + self.step_factors @ self.step_factors.T
        return Filter(replace(model, innovation_cov=with_steps), norm="static")

    @cached_property
    def _widened_model(self) -> Model:
        """The model, with the variance of rounding and the exact relations' tolerance added."""
        model = self.model
        resolution = np.minimum(self.resolution, _MAX_RESOLUTION * model.scale)
        noise = rounding_variance(resolution * model.inverse_scale)
        relations = self._relation_factors
        covariance = model.covariance
        if isinstance(covariance, FactorCovariance):
            covariance = FactorCovariance(covariance.factors, covariance.remainder + noise)
        elif noise.any() or relations.size:
            matrix = covariance.matrix + np.diag(noise) + relations @ relations.T
            covariance = DenseCovariance(matrix, int(np.count_nonzero(model.scale)))
        weights = self._innovation_weights
        latent_noise = np.sum((weights.transpose(0, 2, 1) * noise) @ weights, axis=0)
        innovation_cov = model.innovation_cov + latent_noise
        return replace(model, covariance=covariance, innovation_cov=innovation_cov)

    @cached_property
    def _relation_factors(self) -> np.ndarray:
        """(p, k) F, where F F' is the covariance that the exact relations are allowed."""
        return self.relation_tolerance * exact_relations(self.model)

    @cached_property
    def _innovation_weights(self) -> np.ndarray:
        """(s + 1, p, l) How a standardised row, and each of the s before, enters its innovation."""
        identity = np.eye(self.model.n_components)
        lag_polynomial = np.concatenate([identity[None], -self.model.coefs])
        return self.model.standard_weights @ lag_polynomial.transpose(0, 2, 1)

    def _try_one_step_filter(self, one_step: Filter, values: Any, breaks: Any) -> Filtered | None:
        """Return the one-step filter's result, or None if the rows need the Kalman filter."""
        if not isinstance(values, np.ndarray):
            return None
        filtered = one_step(values, breaks)
        is_clean = filtered.flags == 0
        if self.fills_gaps and not is_clean.all():
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            is_safe = filtered.norms + _squared_norms(filtered.latent) < _MAX_SAFE_INDEX
        return filtered if is_safe[is_clean].all() else None

    def _run_kalman(self, values: Any, breaks: Any) -> Iterator[KalmanOutput]:
        """Yield the Kalman filter's output, with adjusted indices, for each block of the rows."""
        kalman = Kalman(self.space)
        with one_blas_thread:
            for _, block, begins_series in _blocks(values, breaks):
                output = KalmanOutput.empty(len(block), self.model.n_components)
                kalman.run(block, output, begins_series)
                self.adjust_indices(output, block)
                yield output

    def _discount_leverage(self, indices: Indices, latent: np.ndarray) -> None:
        """Divide the indices in place by 1 + leverage, as in a regression's prediction interval.

        A new set point may lie far from the training rows, where the model's own errors are large.
        """
        inflation = 1 + self._leverage(latent)
        indices.dynamic[:] /= inflation
        indices.static[:] /= inflation

    def _leverage(self, latent: np.ndarray) -> np.ndarray:
        """Return (n,) v'v / N. Over the N training windows, the latent variables are white."""
        return _squared_norms(latent) / self.model.n_windows


def _blocks(values: Any, breaks: Any) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield each block's rows, its values as float64, and a mask of the rows that begin a series.

    Where there are no rows, one empty block is yielded, so that the results have their shapes.
    """
    begins_series = np.zeros(values.shape[0], bool)
    begins_series[list(breaks)] = True
    for rows in list(row_blocks(values.shape)) or [slice(0)]:
        yield rows, contiguous(values[rows]), begins_series[rows]


def _squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
