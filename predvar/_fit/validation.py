"""Blocked cross-validation within a sketch, which serves the choices of shrinkage and of size.

Neighbouring rows are alike, so each fold holds out one contiguous block of time, and not rows at
random (Bergmeir and Benitez, 2012). A fold's fit is the closed form on the other blocks. It needs
only their moments within the sketch, and so no further pass over the data.
"""

import math
from typing import NamedTuple

import numpy as np

from predvar._core.held_out import FoldFit, pooled
from predvar._data.arrays import row_blocks
from predvar._model.reports import HeldOut
from predvar._runtime.numerics import reciprocal
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

# A sketch has cut off structure, and not only noise, if its edge is this many times the largest
# variance that white noise would have there.
_EDGE_OVER_NOISE = 2
# A sketch of this many axes is not enlarged, because a fold costs their cube.
_MOST_AXES = 400


class CrossValidation(NamedTuple):
    """The fits of all the folds, at one size and one shrinkage."""

    space: Space  # The one that was sketched.
    sketch: Sketch
    folds: list[FoldFit]
    n_windows: float  # The number that the folds were tested on, all together.


def testable_blocks(sketch: Sketch, n_components: int, order: int) -> list[Moments]:
    """Return the moments of those blocks that leave enough other windows to fit this size."""
    blocks = sketch.blocks(order)
    total = sketch.total_moments(order)
    n_needed = (order + 1) * n_components
    return [block for block in blocks if total.count - block.count > n_needed]


def fit_fold(
    sketch: Sketch,
    block: Moments,
    *,
    n_components: int,
    order: int,
    shrinkage: float,
    metric: np.ndarray | None = None,
) -> FoldFit:
    """Return the closed form on all the windows but those of `block`, whose order may be higher."""
    total = sketch.total_moments(block.order)
    return FoldFit(
        total.products,
        block.products,
        n_training=total.n_windows - block.n_windows,
        shrinkage=shrinkage,
        n_axes=sketch.n_axes,
        order=order,
        n_components=n_components,
        metric=metric,
    )


def total_sum_of_squares(blocks: list[Moments], residual_variance: float) -> float:
    """Return the squared error of predicting the mean on these centred blocks.

    `residual_variance` is the variance of a row that the blocks' coordinates leave out.
    """
    inside = sum(np.diagonal(block.products)[: len(block.unit)].sum() for block in blocks)
    return inside + residual_variance * sum(block.n_windows for block in blocks)


def may_hide_dynamics(sketch: Sketch, shape: Shape) -> bool:
    """Return whether a larger sketch is worth a try, if this one shows next to no dynamics.

    It is while the spectrum still falls at the edge, because weak dynamics could then lie under
    louder factors. The spectrum of white noise ends at the edge of Marchenko and Pastur (1967).
    """
    aspect_ratio = min(shape.n_windows, shape.n_channels) / max(shape.n_windows, shape.n_channels)
    noise_edge = sketch.outside * (1 + math.sqrt(aspect_ratio)) ** 2
    return sketch.edge > _EDGE_OVER_NOISE * noise_edge and sketch.n_axes < _MOST_AXES


def held_out_figures(
    validation: CrossValidation, weights: np.ndarray, *, scale: np.ndarray, units: np.ndarray
) -> HeldOut:
    """Return the folds' pooled errors, as those that the final fit can expect on new rows.

    Each fold has latent variables of its own, so they are first rotated to match the final fit's
    `weights` (p, l). `scale` (p,) is the unit that the sketch measures each channel in, and `units`
    is the same in that channel's standard deviations.
    """
    sketch = validation.sketch
    axes = validation.space.lift(sketch.axes(sketch.n_axes))
    bands = list(row_blocks(axes.T.shape))  # Of channels, so that no copy is as large as the axes.
    parts = [axes[:, band] @ (weights[band] * scale[band, None]) for band in bands]
    weights_in_sketch = np.ascontiguousarray(np.sum(parts, axis=0).T)
    sums = pooled(validation.folds, weights_in_sketch)

    explained = sums.explained / validation.n_windows
    explained_by_channel = np.concatenate(
        [np.einsum("ij,ij->j", explained @ axes[:, band], axes[:, band]) for band in bands]
    )
    explained_by_channel *= units**2
    unpredicted = np.diagonal(sums.innovations) * reciprocal(np.diagonal(sums.latent))
    return HeldOut(
        score=float(explained_by_channel.sum() / np.count_nonzero(scale)),
        predictability=1 - unpredicted,
        error_variance=np.maximum((scale > 0) - explained_by_channel, 0),
        innovation_cov=(sums.innovations + sums.innovations.T) / (2 * validation.n_windows),
    )
