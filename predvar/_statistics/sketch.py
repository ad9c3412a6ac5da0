"""A sketch: the data along its leading principal axes, where choices are made and a fit starts."""

import math
from dataclasses import dataclass, field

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

_FLOAT32_RANGE = (
    1e-4  # of the least variance over the largest, down to which float32 has digits left
)
_FEWEST_CELLS = (
    2_000_000  # from which the rows' Gram matrix, which float32 halves, is most of a fit
)
_SAMPLED_HALF_LIVES = 5  # older rows count too little to start from


@dataclass(eq=False)
class Sketch:
    coordinates: Coordinates
    directions: Directions  # orthonormal, with uncorrelated scores
    variances: np.ndarray  # (m,) of the scores, descending
    total: float  # the variance of all the channels
    most_rank: int  # the most directions that they can vary in
    _blocks: dict[int, list[Moments]] = field(default_factory=dict)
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
        is_whole = self.n_axes >= self.most_rank or self.outside < 1e-12
        return 0.0 if is_whole else float(self.variances[-1])

    @property
    def residual_variance(self) -> float:
        """The variance that the axes leave out."""
        return max(self.total - float(self.variances.sum()), 0)

    @property
    def outside(self) -> float:
        """The mean variance along the directions that the axes leave out."""
        return self.residual_variance / max(self.most_rank - self.n_axes, 1)

    def blocks(self, order: int) -> list[Moments]:
        """Return the moments about 0 of each fold's windows, and last those of them all."""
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
            self._blocks = {order: [*blocks, total]}
        return self._blocks[order]

    def leading(self, count: int) -> "Sketch":
        """Return the sketch of the first axes alone."""
        directions = self.directions.combined(np.eye(count, self.n_axes))
        return Sketch(
            self.coordinates, directions, self.variances[:count], self.total, self.most_rank
        )

    def regression_series(self, count: int) -> np.ndarray:
        """Return the series U, where U @ Z is each channel's regression on the leading scores."""
        weights = self.coordinates.products.row_weights
        scores = self.directions.scores[:count]
        return scores * (weights / weights.sum()) / self.variances[:count, None]

    def has_axes(self, count: int) -> bool:
        """Whether `axes` would need no pass."""
        is_kept = self._axes is not None and len(self._axes) >= min(count, self.n_axes)
        return is_kept or isinstance(self.coordinates, ChannelCoordinates)

    def keep_axes(self, regressions: np.ndarray) -> None:
        self._axes = regressions

    def axes(self, count: int) -> np.ndarray:
        """Return the leading axes (count, p).

        In row coordinates they take a pass. They are then the channels' regressions on the scores,
        which are one power step nearer the true axes, and never claim more than a channel has.
        """
        if isinstance(self.coordinates, ChannelCoordinates):
            return self.directions.coefficients[:count]
        if self._axes is None or not self.has_axes(count):
            series = self.regression_series(count).astype(self.coordinates.dtype)
            self._axes = self.coordinates.products.adjoint(series)
        return self._axes[:count]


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


def make_sketch(
    products: Products, how: Sketching, correlation: np.ndarray | None, total: float
) -> Sketch:
    """`total` is the variance of all the channels, or 0 if each that varies has a variance of 1."""
    layout = products.layout
    width = min(how.n_axes, layout.size, products.n_channels)
    positions = _starting_rows(layout, width)
    coordinates: Coordinates
    if how.by_rows:
        coordinates, directions, variances = _by_rows(products, positions, how)
    else:
        coordinates = ChannelCoordinates(products)
        axes = _channel_axes(products, positions, how.power_steps, correlation)
        directions, variances = _principal(coordinates.evaluate(axes), np.eye(width), products)

    rank = count_above_rounding(variances, products.standard, layout.rows.precision, layout.size)
    n_varying = int(np.count_nonzero(products.standard.scale))
    most_rank = min(layout.size, n_varying)
    if rank < width:
        directions = directions.combined(np.eye(rank, len(variances)))
        most_rank = rank
    return Sketch(coordinates, directions, variances[:rank], total or n_varying, most_rank)


def _starting_rows(layout: Layout, count: int) -> np.ndarray:
    recent = min(layout.size, _SAMPLED_HALF_LIVES * (layout.half_life or layout.size))
    recent = max(math.ceil(recent), count)
    return layout.size - recent + sample_rows(recent, count)


def _channel_axes(
    products: Products, positions: np.ndarray, n_steps: int, correlation: np.ndarray | None
) -> np.ndarray:
    def times_covariance(axes: np.ndarray) -> np.ndarray:
        if correlation is not None:
            return product(axes, correlation)
        return products.adjoint(products.multiply(axes) * products.row_weights)

    if len(positions) == products.n_channels:
        return np.eye(len(positions))
    return iterate_axes(products.rows_at(positions), times_covariance, n_steps)


def _principal(
    directions: Directions, orthonormaliser: np.ndarray, products: Products
) -> tuple[Directions, np.ndarray]:
    """Return the principal axes within the directions' span, and their variances."""
    weights = products.row_weights
    weighted = directions.scores if products.layout.is_even else directions.scores * weights
    covariance = weighted @ directions.scores.T / weights.sum()
    variances, rotation = spectrum(orthonormaliser @ covariance @ orthonormaliser.T)
    return directions.combined(rotation @ orthonormaliser), variances


def _by_rows(
    products: Products, positions: np.ndarray, how: Sketching
) -> tuple[RowCoordinates, Directions, np.ndarray]:
    """Work in float32 if that is allowed, and if the variances then lie within its range."""
    is_float32 = all(run.dtype == np.float32 for run in products.layout.rows.runs)
    # Other data then needs two more passes, which only memory makes cheap.
    n_cells = products.layout.size * products.n_channels
    is_worth_it = how.row_gram and products.blocks.in_memory and n_cells > _FEWEST_CELLS
    if how.rough and (is_float32 or is_worth_it):
        found = _iterate_rows(products, positions, how, np.dtype(np.float32))
        variances = found[2]
        if len(variances) == len(positions) and variances[-1] > _FLOAT32_RANGE * variances[0]:
            return found
    return _iterate_rows(products, positions, how, np.dtype(float))


def _iterate_rows(
    products: Products, positions: np.ndarray, how: Sketching, dtype: np.dtype
) -> tuple[RowCoordinates, Directions, np.ndarray]:
    """Subspace iteration on Z @ Z.T, which takes the same steps as on the covariance."""
    is_tiny = products.layout.size <= WHOLE_SPECTRUM
    uses_gram = is_tiny or (how.row_gram and products.blocks.has_whole_columns)
    gram = products.row_gram(dtype) if uses_gram else None
    coordinates = RowCoordinates(products, dtype, gram)
    if gram is None:
        scores = products.row_products(positions, dtype)
    elif is_tiny:
        roots = np.sqrt(products.row_weights)
        scores = spectrum(roots[:, None] * gram * roots)[1][: len(positions)] * reciprocal(roots)
    else:
        scores = gram[positions]
    # Sampled rows can repeat each other, as those of a quiet night do. A trace of noise completes
    # their span with random series, and leaves a span that is whole as it is.
    noise = np.random.default_rng(0).uniform(-1, 1, scores.shape)
    scores = scores + noise * (np.abs(scores).max() * np.finfo(dtype).eps)
    for _ in range(how.power_steps):
        series = orthonormal(scores * products.row_weights, roughly=True)
        directions = coordinates.evaluate(series)
        scores = directions.scores
    squares, rotation = spectrum(directions.coefficients @ scores.T)
    is_real = squares > 500 * np.finfo(dtype).eps * squares[0]  # more than the sums' rounding
    orthonormaliser = rotation[is_real] / np.sqrt(squares[is_real])[:, None]
    return coordinates, *_principal(directions, orthonormaliser, products)
