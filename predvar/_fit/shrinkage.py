"""Choose the shrinkage of a wide fit, by blocked cross-validation within a sketch.

The shrinkage is the variance of white noise that a fit imagines on every channel. Like the penalty
of ridge regression, it keeps the fit from directions of little variance, which with few rows can
look predictable by chance. With too much of it, the fit is no more than principal components.
"""

import math
from typing import NamedTuple

from predvar._core.held_out import FoldFit, pooled
from predvar._data.settings import Settings
from predvar._fit.plan import Plan
from predvar._fit.validation import (
    CrossValidation,
    fit_fold,
    may_hide_dynamics,
    testable_blocks,
    total_sum_of_squares,
)
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape, Sketching
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

# The shrinkage is at least this many times the sketch's edge. The folds cannot see overfitting
# outside the sketch, so the shrinkage must hide what lies there. Without this floor, the fit to a
# video was ruined.
_ABOVE_EDGE = 3
# Sampling noise adds about p / N to the variances. A shrinkage that cannot be tested is this many
# times that, which did well on real data.
_ABOVE_SAMPLING_NOISE = 3

# The search multiplies or divides the shrinkage by half a power of ten at each step.
_STEP_UP = 10**0.5
_STEP_DOWN = 10**-0.5
# It goes at most four powers of ten either way, past which nothing changes.
_MOST_STEPS = 8
# A step must gain this much merit. Less is noise.
_WORTH_A_STEP = 0.01

# In the merit, the explained variance counts this many times as much as the information, because
# it is nearly flat in the shrinkage.
_EXPLAINED_WEIGHT = 4
# These are added before taking logarithms, so that values near 0, which are noise, do not decide.
_INFORMATION_OFFSET = 0.1  # In nats a row and a latent variable.
_EXPLAINED_OFFSET = 0.02  # As a share of the variance.

# A latent variable with a held-out R^2 below this is next to nothing, and sends the search to a
# larger sketch.
_LEAST_PREDICTABILITY = 0.1


class ShrinkageChoice(NamedTuple):
    """A shrinkage, and the folds that chose it, if any rows were held out."""

    shrinkage: float
    validation: CrossValidation | None = None


class _Trial(NamedTuple):
    """How one shrinkage did on the held-out blocks."""

    shrinkage: float
    merit: float
    explained: float  # The sum of squares that the folds' predictions explained.
    folds: list[FoldFit]


def will_shrink(settings: Settings, shape: Shape) -> bool:
    """Return whether a fit of this shape has a shrinkage, be it given or chosen."""
    return shape.is_wide if settings.shrinkage is None else settings.shrinkage > 0


def untested_shrinkage(shape: Shape) -> float:
    """Return the shrinkage for wide data of which no rows can be held out."""
    return _ABOVE_SAMPLING_NOISE * shape.n_channels / shape.n_windows


def least_shrinkage(sketch: Sketch) -> float:
    """Return the least shrinkage that folds within this sketch can vouch for."""
    return _ABOVE_EDGE * sketch.edge


def first_shrinkage(sketch: Sketch, shape: Shape) -> float:
    """Return a first guess: the sampling noise of the variances, to half a power of ten."""
    channel_variance = max(sketch.total / shape.n_channels, 1)  # In the sketch's units.
    sampling_noise = channel_variance * shape.n_channels / shape.n_windows
    half_powers = round(2 * math.log10(sampling_noise))
    return max(least_shrinkage(sketch), 10 ** (half_powers / 2))


def choose_shrinkage(root: Space, plan: Plan, shape: Shape) -> ShrinkageChoice:
    """Return the shrinkage for wide data, cross-validated where that is possible."""
    if not plan.validates_in_sketch or root.half_life:
        return ShrinkageChoice(untested_shrinkage(shape))
    return _cross_validate(plan.solving_space(root), plan.sketch, shape)


def _cross_validate(space: Space, sketching: Sketching, shape: Shape) -> ShrinkageChoice:
    """Search for the shrinkage on every other fold, and then fit the remaining folds with it."""
    sketch = space.sketch(sketching, shape.order)
    blocks = []
    if shape.n_components <= sketch.n_axes:
        blocks = testable_blocks(sketch, shape.n_components, shape.order)
    if not blocks:
        return ShrinkageChoice(untested_shrinkage(shape))

    deciding_blocks = blocks[1::2] or blocks
    search = _ShrinkageSearch(sketch, deciding_blocks, shape)
    first = search.trial(first_shrinkage(sketch, shape))
    if may_hide_dynamics(sketch, shape) and _last_predictability(first) < _LEAST_PREDICTABILITY:
        return _cross_validate(space, sketching._replace(n_axes=2 * sketch.n_axes), shape)
    best = search.climb(first)

    other_blocks = [block for block in blocks if block not in deciding_blocks]
    folds = best.folds + search.fit_folds(other_blocks, best.shrinkage)
    n_windows = sum(block.n_windows for block in blocks)
    return ShrinkageChoice(best.shrinkage, CrossValidation(space, sketch, folds, n_windows))


class _ShrinkageSearch:
    """A hill climb over shrinkages, judged on some blocks of a sketch."""

    def __init__(self, sketch: Sketch, blocks: list[Moments], shape: Shape) -> None:
        self._sketch = sketch
        self._blocks = blocks
        self._shape = shape
        self._total_squares = total_sum_of_squares(blocks, sketch.residual_variance)

    def fit_folds(self, blocks: list[Moments], shrinkage: float) -> list[FoldFit]:
        """Return, for each of these blocks, the fit that holds it out."""
        n_components = self._shape.n_components
        order = self._shape.order
        return [
            fit_fold(
                self._sketch, block, n_components=n_components, order=order, shrinkage=shrinkage
            )
            for block in blocks
        ]

    def trial(self, shrinkage: float) -> _Trial:
        """Return how this shrinkage does."""
        folds = self.fit_folds(self._blocks, shrinkage)
        scores = [fold.scores(self._shape.n_components) for fold in folds]
        explained = sum(score.explained for score in scores)
        information = sum(score.information for score in scores) / len(scores)
        merit = _merit(information, explained / self._total_squares)
        return _Trial(shrinkage, merit, explained, folds)

    def climb(self, first: _Trial) -> _Trial:
        """Return the best trial. It tries more shrinkage, and less if more is clearly worse."""
        best, last = self._walk(first, _STEP_UP)
        if best is not first or last.merit > first.merit - _WORTH_A_STEP:
            return best
        best, _ = self._walk(first, _STEP_DOWN)
        return best

    def _walk(self, start: _Trial, factor: float) -> tuple[_Trial, _Trial]:
        """Step by this factor while the merit rises. Return the best trial, and the last one."""
        best = start
        last = start
        for _ in range(_MOST_STEPS):
            shrinkage = max(factor * best.shrinkage, least_shrinkage(self._sketch))
            if shrinkage == best.shrinkage:
                break
            last = self.trial(shrinkage)
            # Less shrinkage is the risky way, so it must not raise the error either.
            raises_error = factor < 1 and last.explained < best.explained
            if raises_error or last.merit < best.merit + _WORTH_A_STEP:
                break
            best = last
        return best, last


def _merit(information: float, explained_share: float) -> float:
    """Return what the search maximises, from two held-out measures.

    The information is how well the latent series predict themselves, and is what the fit seeks.
    The share of the channels' variance that they predict keeps them from being faint directions
    that say nothing about the rest.
    """
    log_information = math.log(max(information, 0) + _INFORMATION_OFFSET)
    log_explained = math.log(max(explained_share, 0) + _EXPLAINED_OFFSET)
    return log_information + _EXPLAINED_WEIGHT * log_explained


def _last_predictability(trial: _Trial) -> float:
    """Return the held-out R^2 of the last, and so the weakest, latent variable."""
    sums = pooled(trial.folds)
    variance = sums.latent[-1, -1]
    return 1 - sums.innovations[-1, -1] / variance if variance > 0 else 0.0
