"""Choose the shrinkage on held-out blocks of a sketch, and report how the choice does there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from predvar._core.held_out import FoldFit, pooled
from predvar._data.arrays import row_blocks
from predvar._data.settings import Settings
from predvar._fit.plan import Plan
from predvar._model.reports import HeldOut
from predvar._runtime.numerics import reciprocal
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape, Sketching
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

# The sketch cannot see overfitting outside itself, so the shrinkage must hide what lies there.
_ABOVE_EDGE = 3
_WORTH_A_STEP = 0.01  # the gain in merit of half a power of ten; less is noise
_MOST_STEPS = 8  # four powers of ten either way, past which nothing changes


class ShrinkageChoice(NamedTuple):
    shrinkage: float
    space: Space | None = None
    sketch: Sketch | None = None
    folds: Sequence[FoldFit] = ()  # none if no rows were held out
    n_windows: float = 0  # that they were tested on


class _Attempt(NamedTuple):
    merit: float
    explained: float
    shrinkage: float
    folds: list[FoldFit]


def will_shrink(settings: Settings, shape: Shape) -> bool:
    return shape.is_wide if settings.shrinkage is None else settings.shrinkage > 0


def untested_shrinkage(shape: Shape) -> float:
    """Sampling noise adds about p / N to the variances; a few times that did well on real data."""
    return _ABOVE_EDGE * shape.n_channels / shape.n_windows


def least_shrinkage(sketch: Sketch) -> float:
    return _ABOVE_EDGE * sketch.edge


def first_shrinkage(sketch: Sketch, shape: Shape) -> float:
    """Above the sketch's edge, and about the sampling noise of the variances."""
    variance = max(sketch.total / shape.n_channels, 1)  # of a channel, in the sketch's units
    noise = 10 ** (round(2 * math.log10(variance * shape.n_channels / shape.n_windows)) / 2)
    return max(least_shrinkage(sketch), noise)


def testable(sketch: Sketch, n_components: int, order: int) -> list[Moments]:
    """Return the blocks that leave enough windows to train on."""
    *blocks, total = sketch.blocks(order)
    needed = (order + 1) * n_components
    return [block for block in blocks if total.count - block.count > needed]


def squared_deviations(blocks: list[Moments], residual_variance: float) -> float:
    """Return the squared error of predicting 0, with the variance that the blocks leave out."""
    inside = sum(np.diagonal(block.products)[: len(block.unit)].sum() for block in blocks)
    return inside + residual_variance * sum(block.n_windows for block in blocks)


def fit_fold(
    sketch: Sketch,
    top: int,
    block: Moments,
    shrinkage: float,
    k: int,
    order: int,
    metric: np.ndarray | None = None,
) -> FoldFit:
    """The windows are those of the order `top`."""
    total = sketch.blocks(top)[-1]
    n_training = total.n_windows - block.n_windows
    m = sketch.n_axes
    return FoldFit(total.products, block.products, n_training, shrinkage, m, order, k, metric)


class ErrorMetric(NamedTuple):
    """An error e in a sketch's scores is one of e' matrix e in the standardised channels."""

    matrix: np.ndarray
    total: float  # their variance


def error_metric(root: Space, space: Space, sketch: Sketch) -> ErrorMetric:
    """`sketch` is one of `space`, which is the root or stands in for it."""
    if root.standard is None or root.scale is None:
        return ErrorMetric(np.eye(sketch.n_axes), sketch.total)
    axes = space.lift(sketch.axes(sketch.n_axes))
    units = root.scale * root.standard.gain
    matrix = np.zeros((sketch.n_axes, sketch.n_axes))
    for band in row_blocks(axes.T.shape):
        standardised = axes[:, band] * units[band]
        matrix += standardised @ standardised.T
    return ErrorMetric(matrix, float(np.count_nonzero(units)))


def hides_dynamics(sketch: Sketch, shape: Shape) -> bool:
    """Whether the spectrum still falls at the edge, so that weak dynamics could lie below it."""
    ratio = min(shape[:2]) / max(shape[:2])
    noise_edge = sketch.outside * (1 + math.sqrt(ratio)) ** 2  # of Marchenko and Pastur's law
    return sketch.edge > 2 * noise_edge and sketch.n_axes < 400  # a fold costs their cube


def choose_shrinkage(root: Space, plan: Plan, given: float | None, shape: Shape) -> ShrinkageChoice:
    if given is not None or not shape.is_wide:
        return ShrinkageChoice(given or 0.0)
    if not plan.holds_out or root.half_life:
        return ShrinkageChoice(untested_shrinkage(shape))
    return _cross_validate(plan.solving_space(root), plan.sketch, shape)


def _cross_validate(space: Space, how: Sketching, shape: Shape) -> ShrinkageChoice:
    """Walk in half powers of ten for as long as the merit on two of the folds rises."""
    _, _, k, order = shape
    sketch = space.sketch(how, order)
    blocks = testable(sketch, k, order) if k <= sketch.n_axes else []
    if not blocks:
        return ShrinkageChoice(untested_shrinkage(shape))
    deciding = blocks[1::2] or blocks
    first = first_shrinkage(sketch, shape)
    squares = squared_deviations(deciding, sketch.residual_variance)

    def attempt(shrinkage: float) -> _Attempt:
        folds = [fit_fold(sketch, order, block, shrinkage, k, order) for block in deciding]
        explained, information = np.sum([fold.scores(k) for fold in folds], axis=0)
        # The information finds the latent series. The explained variance, which is nearly flat in
        # the shrinkage, keeps them from being faint directions that predict nothing else. The
        # offsets keep values near 0, which are noise, from deciding.
        merit = math.log(max(information / len(folds), 0) + 0.1)
        merit += 4 * math.log(max(explained / squares, 0) + 0.02)
        return _Attempt(merit, explained, shrinkage, folds)

    best = found = attempt(first)
    if hides_dynamics(sketch, shape) and _weakest(best.folds) < 0.1:  # next to nothing was found
        return _cross_validate(space, how._replace(n_axes=2 * sketch.n_axes), shape)
    for factor in 10**0.5, 10**-0.5:
        for _ in range(_MOST_STEPS):
            shrinkage = max(factor * best.shrinkage, least_shrinkage(sketch))
            if shrinkage == best.shrinkage:
                break
            found = attempt(shrinkage)
            # Less shrinkage is the risk, so it must not raise the error either.
            worse = factor < 1 and found.explained < best.explained
            if worse or found.merit < best.merit + _WORTH_A_STEP:
                break
            best = found
        if best.shrinkage > first or found.merit > best.merit - _WORTH_A_STEP:
            break  # the merit does not rise the other way
    shrinkage = best.shrinkage
    others = [block for block in blocks if block not in deciding]
    folds = best.folds + [fit_fold(sketch, order, b, shrinkage, k, order) for b in others]
    return ShrinkageChoice(shrinkage, space, sketch, folds, sum(each.n_windows for each in blocks))


def _weakest(folds: list[FoldFit]) -> float:
    """Return the held-out predictability of the last latent variable."""
    variances, innovations = (sums[-1, -1] for sums in pooled(folds)[:2])
    return 1 - innovations / variances if variances > 0 else 0.0


def held_out_figures(
    choice: ShrinkageChoice, weights: np.ndarray, scale: np.ndarray, shares: np.ndarray
) -> HeldOut | None:
    """Pool the folds' errors, the latent ones in the basis nearest that of the fit's weights.

    `scale` is the sketch's unit for each channel, whose square is `shares` of its variance.
    """
    if choice.space is None or choice.sketch is None:
        return None
    n = choice.n_windows
    axes = choice.space.lift(choice.sketch.axes(choice.sketch.n_axes))
    bands = list(row_blocks(axes.T.shape))  # of channels, so that no copy is as large as the axes
    within = np.sum([axes[:, band] @ (weights[band] * scale[band, None]) for band in bands], axis=0)
    variance, innovation, explained = pooled(choice.folds, np.ascontiguousarray(within.T))
    explained /= n
    by_channel = np.concatenate(
        [np.einsum("ij,ij->j", explained @ axes[:, band], axes[:, band]) for band in bands]
    )
    by_channel *= shares
    return HeldOut(
        score=float(by_channel.sum() / np.count_nonzero(scale)),
        predictability=1 - np.diagonal(innovation) * reciprocal(np.diagonal(variance)),
        error_variance=np.maximum((scale > 0) - by_channel, 0),
        innovation_cov=(innovation + innovation.T) / (2 * n),
    )
