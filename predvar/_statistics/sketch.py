"""A sketch: the data along its leading principal axes.

Wide data is too costly to fit many times, so the shrinkage and the sizes are chosen on its sketch,
and the fit starts there. The axes come from randomised subspace iteration (Halko, Martinsson and
Tropp, 2011), on the channels or on the rows, whichever are fewer.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from predvar._core.dense import orthonormal, product, spectrum
from predvar._runtime.numerics import reciprocal
from predvar._statistics.coordinates import (
    ChannelCoordinates,
    Coordinates,
    Directions,
    RowCoordinates,
)
from predvar._statistics.folds import block_windows
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.principal_axes import count_above_rounding, iterate_axes, sample_rows
from predvar._statistics.products import Products
from predvar._statistics.shape import WHOLE_SPECTRUM, Sketching

# A sketch is kept in float32 only if its least variance is above this share of its largest.
_FLOAT32_RANGE = 1e-4
# From this many cells on, the rows' Gram matrix is most of a fit, and float32 halves its cost.
_FEWEST_CELLS_FOR_FLOAT32 = 2_000_000
# Under forgetting, the iteration starts from rows of this many half-lives. Older ones count little.
_SAMPLED_HALF_LIVES = 5
# If the directions outside a sketch have less variance than this on average, they are rounding.
_NEGLIGIBLE_VARIANCE = 1e-12
# A squared length below this many machine epsilons of the largest is the rounding of the sums.
_ROUNDING_EPSILONS = 500


@dataclass(eq=False)
class Sketch:
    """The m leading principal axes of the standardised data, and its scores on them."""

    coordinates: Coordinates
    directions: Directions  # orthonormal, with uncorrelated scores
    variances: np.ndarray  # (m,) of the scores, descending
    total: float  # the variance of all the channels
    rank_bound: int  # an upper bound on the rank of the data
    _blocks: dict[int, "_BlockMoments"] = field(default_factory=dict)  # of the last order asked for
    _axes: np.ndarray | None = None

    @property
    def layout(self) -> Layout:
        return self.coordinates.products.layout

    @property
    def n_axes(self) -> int:
        return len(self.variances)

    @property
    def edge(self) -> float:
        """About the largest variance that the axes leave out."""
        is_whole = self.n_axes >= self.rank_bound or self.outside < _NEGLIGIBLE_VARIANCE
        return 0.0 if is_whole else float(self.variances[-1])

    @property
    def residual_variance(self) -> float:
        """The variance that the axes leave out."""
        return max(self.total - float(self.variances.sum()), 0)

    @property
    def outside(self) -> float:
        """The mean variance along the directions that the axes leave out."""
        return self.residual_variance / max(self.rank_bound - self.n_axes, 1)

    def blocks(self, order: int) -> list[Moments]:
        """Return the scores' moments in each held-out block."""
        return self._moments(order).blocks

    def total_moments(self, order: int) -> Moments:
        """Return the scores' moments over all the blocks."""
        return self._moments(order).total

    def _moments(self, order: int) -> "_BlockMoments":
        if order not in self._blocks:
            scores = self.directions.scores
            row_weights = self.coordinates.products.row_weights
            blocks = [
                centred_moments(part.products(scores, scores), part.total, order)
                for part in block_windows(self.layout, order, row_weights)
                if part.total > 0
            ]
            products = blocks[0].products.copy()
            for block in blocks[1:]:
                products += block.products
            total = centred_moments(products, sum(block.n_windows for block in blocks), order)
            self._blocks = {order: _BlockMoments(blocks, total)}
        return self._blocks[order]

    def leading(self, count: int) -> "Sketch":
        """Return the sketch of the first axes alone."""
        directions = self.directions.combined(np.eye(count, self.n_axes))
        return Sketch(
            self.coordinates,
            directions,
            variances=self.variances[:count],
            total=self.total,
            rank_bound=self.rank_bound,
        )

    def regression_series(self, count: int) -> np.ndarray:
        """Return the series U, where U @ Z is each channel's regression on the leading scores."""
        weights = self.coordinates.products.row_weights
        scores = self.directions.scores[:count]
        return scores * (weights / weights.sum()) / self.variances[:count, None]

    def has_axes(self, count: int) -> bool:
        """Return whether `axes(count)` would need no pass over the data."""
        is_kept = self._axes is not None and len(self._axes) >= min(count, self.n_axes)
        return is_kept or isinstance(self.coordinates, ChannelCoordinates)

    def keep_axes(self, regressions: np.ndarray) -> None:
        """Keep `regression_series(count) @ Z`, if the caller had a pass in which to find it."""
        self._axes = regressions

    def axes(self, count: int) -> np.ndarray:
        """Return the leading axes (count, p).

        In row coordinates they take a pass. They are then the channels' regressions on the scores,
        which are one power step nearer the true axes, and never explain more than a channel's
        whole variance.
        """
        if isinstance(self.coordinates, ChannelCoordinates):
            return self.directions.coefficients[:count]
        if self._axes is None or not self.has_axes(count):
            series = self.regression_series(count).astype(self.coordinates.dtype)
            self._axes = self.coordinates.products.adjoint(series)
        return self._axes[:count]


class _BlockMoments(NamedTuple):
    blocks: list[Moments]
    total: Moments


def centred_moments(products: np.ndarray, n_windows: float, order: int) -> Moments:
    """Return the moments of series with a mean of 0 and a unit of 1, from their lagged products."""
    width = len(products) // (order + 1)
    return Moments(
        shift=np.zeros(width),
        unit=np.ones(width),
        row_sums=np.zeros(width),
        sums=np.zeros(len(products)),
        products=products,
        n_rows=n_windows,
        n_windows=n_windows,
        order=order,
        precision=0.0,
        count=round(n_windows),
        squared_weights=n_windows,
    )


class _Ritz(NamedTuple):
    """The principal axes within a subspace."""

    coordinates: Coordinates
    directions: Directions
    variances: np.ndarray  # descending


def make_sketch(
    products: Products, how: Sketching, correlation: np.ndarray | None, *, total: float
) -> Sketch:
    """Return the sketch, with fewer axes than `how` asks for if the data's rank is lower.

    `correlation` (p, p), if it is known, saves passes. `total` is the variance of all the channels,
    or 0 if each that varies has a variance of 1.
    """
    layout = products.layout
    width = min(how.n_axes, layout.size, products.n_channels)
    positions = _starting_rows(layout, width)
    if how.by_rows:
        coordinates, directions, variances = _by_rows(products, positions, how)
    else:
        coordinates, directions, variances = _by_channels(products, positions, how, correlation)

    rank = count_above_rounding(variances, products.standard, layout.rows.precision, layout.size)
    n_varying = int(np.count_nonzero(products.standard.scale))
    rank_bound = min(layout.size, n_varying)
    if rank < width:
        directions = directions.combined(np.eye(rank, len(variances)))
        rank_bound = rank
    return Sketch(
        coordinates,
        directions,
        variances=variances[:rank],
        total=total or n_varying,
        rank_bound=rank_bound,
    )


def _starting_rows(layout: Layout, count: int) -> np.ndarray:
    """Return the positions of `count` rows, spread over those that have weight."""
    n_recent = layout.size
    if layout.half_life:
        n_recent = math.ceil(min(n_recent, _SAMPLED_HALF_LIVES * layout.half_life))
    n_recent = max(n_recent, count)
    return layout.size - n_recent + sample_rows(n_recent, count)


def _rayleigh_ritz(
    coordinates: Coordinates, directions: Directions, orthonormaliser: np.ndarray
) -> _Ritz:
    """Return the principal axes within the span of the directions.

    The rows of `orthonormaliser` combine the directions into an orthonormal basis of that span.
    """
    products = coordinates.products
    weights = products.row_weights
    weighted = directions.scores if products.layout.is_even else directions.scores * weights
    covariance = weighted @ directions.scores.T / weights.sum()
    variances, rotation = spectrum(orthonormaliser @ covariance @ orthonormaliser.T)
    return _Ritz(coordinates, directions.combined(rotation @ orthonormaliser), variances)


def _by_channels(
    products: Products, positions: np.ndarray, how: Sketching, correlation: np.ndarray | None
) -> _Ritz:
    """Iterate on the covariance of the channels, from the rows at these positions."""

    def times_covariance(axes: np.ndarray) -> np.ndarray:
        if correlation is not None:
            return product(axes, correlation)
        return products.adjoint(products.multiply(axes) * products.row_weights)

    identity = np.eye(len(positions))
    if len(positions) == products.n_channels:
        axes = identity
    else:
        axes = iterate_axes(products.rows_at(positions), times_covariance, how.power_steps)
    coordinates = ChannelCoordinates(products)
    return _rayleigh_ritz(coordinates, coordinates.evaluate(axes), identity)


def _by_rows(products: Products, positions: np.ndarray, how: Sketching) -> _Ritz:
    """Iterate on the rows: in float32 if that is allowed and has enough digits, else in float64."""
    is_float32 = all(run.dtype == np.float32 for run in products.layout.rows.runs)
    # Float64 data needs two more passes after a float32 sketch, and only memory makes those cheap.
    is_large = products.layout.size * products.n_channels > _FEWEST_CELLS_FOR_FLOAT32
    is_worth_converting = how.row_gram and products.blocks.in_memory and is_large
    if how.rough and (is_float32 or is_worth_converting):
        rough = _iterate_rows(products, positions, how, dtype=np.dtype(np.float32))
        has_every_axis = len(rough.variances) == len(positions)
        if has_every_axis and rough.variances[-1] > _FLOAT32_RANGE * rough.variances[0]:
            return rough
    return _iterate_rows(products, positions, how, dtype=np.dtype(float))


def _iterate_rows(
    products: Products, positions: np.ndarray, how: Sketching, *, dtype: np.dtype
) -> _Ritz:
    """Iterate on Z @ Z.T, which takes the same steps as iterating on the covariance."""
    is_tiny = products.layout.size <= WHOLE_SPECTRUM
    uses_gram = is_tiny or (how.row_gram and products.blocks.has_whole_columns)
    gram = products.row_gram(dtype) if uses_gram else None
    coordinates = RowCoordinates(products, dtype, gram)
    if gram is None:
        scores = products.row_products(positions, dtype)
    elif is_tiny:  # Start from the exact answer.
        roots = np.sqrt(products.row_weights)
        _, eigenvectors = spectrum(roots[:, None] * gram * roots)
        scores = eigenvectors[: len(positions)] * reciprocal(roots)
    else:
        scores = gram[positions]

    # Sampled rows can repeat each other, as those of a quiet night do. A trace of noise completes
    # their span with random series, and leaves a span that has full rank as it is.
    eps = np.finfo(dtype).eps
    noise = np.random.default_rng(0).uniform(-1, 1, scores.shape)
    scores = scores + noise * (np.abs(scores).max() * eps)
    for _ in range(how.power_steps):
        series = orthonormal(scores * products.row_weights, roughly=True)
        directions = coordinates.evaluate(series)
        scores = directions.scores

    squared_lengths, rotation = spectrum(directions.coefficients @ scores.T)
    is_real = squared_lengths > _ROUNDING_EPSILONS * eps * squared_lengths[0]
    orthonormaliser = rotation[is_real] / np.sqrt(squared_lengths[is_real])[:, None]
    return _rayleigh_ritz(coordinates, directions, orthonormaliser)
