"""The leading principal axes, by a randomised range finder, and the moments of their scores."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from predvar._core.dense import orthonormal, product, spectrum
from predvar._input.rows import Rows
from predvar._plan import Sketching
from predvar._progress import report
from predvar._scaling import reciprocal
from predvar._statistics.moments import Moments
from predvar._statistics.projections import covariances, scores_of
from predvar._statistics.sums import moments_of

N_FOLDS = 5  # blocks of rows; each fit then keeps most rows, and there are few fits


@dataclass(eq=False)
class Sketch:
    axes: np.ndarray  # (m, p), orthonormal in the standardised channels
    scores: Rows  # of the centred rows on the axes
    variances: np.ndarray  # (m,) along the principal axes of the scores, descending
    rotation: np.ndarray  # (m, m): those axes, as rows of scores
    total: float  # the variance of all the channels
    most_rank: int  # the most directions that they can vary in
    _blocks: dict[int, list[Moments]] = field(default_factory=dict)

    @property
    def edge(self) -> float:
        """About the largest variance that the axes leave out."""
        is_whole = len(self.axes) >= self.most_rank or self.outside < 1e-12
        return 0.0 if is_whole else float(self.variances[-1])

    @property
    def residual_variance(self) -> float:
        """The variance that the axes leave out."""
        return max(self.total - float(self.variances.sum()), 0)

    @property
    def outside(self) -> float:
        """The mean variance along the directions that the axes leave out."""
        return self.residual_variance / max(self.most_rank - len(self.axes), 1)

    def blocks(self, order: int) -> list[Moments]:
        """Return the moments about 0 of each fold's windows, and last those of them all."""
        if order not in self._blocks:
            n, m, blocks = self.scores.n_rows, len(self.axes), []
            origin = np.zeros(m), np.ones(m)
            for fold in range(N_FOLDS):  # a window goes with its newest row
                part = self.scores.within((n * fold // N_FOLDS - order, n * (fold + 1) // N_FOLDS))
                if part.n_windows(order):
                    blocks.append(moments_of(part, order).about(*origin))
            count, products = sum(block.count for block in blocks), blocks[0].products.copy()
            for block in blocks[1:]:
                products += block.products
            arrays = *origin, np.zeros(m), np.zeros(len(products)), products
            total = Moments.unweighted(arrays, n, count, order, self.scores.precision)
            self._blocks = {order: [*blocks, total]}
        return self._blocks[order]


def make_sketch(
    rows: Rows, mean: np.ndarray, scale: np.ndarray, how: Sketching, gram: np.ndarray | None
) -> Sketch:
    """Subspace iteration from random rows, so that the order of the channels does not matter."""
    n, p, gain = rows.n_rows, rows.n_channels, reciprocal(scale)
    width = min(how.n_axes, n, p)
    axes = np.eye(p) if width == p else (rows.take(_sample(n, width)) - mean) * gain
    for step in range(how.power_steps if width < p else 0):
        report("principal axes", step, how.power_steps)
        axes = orthonormal(np.ascontiguousarray(axes), roughly=True)
        if gram is None:
            axes = covariances(rows, 0, mean, scale, axes, np.eye(width))[1]
        else:
            axes = product(axes, gram)
    within, scores = scores_of(rows, mean, scale, axes := orthonormal(axes) if width < p else axes)
    if gram is not None:  # it leaves out each run's first rows, as the scale does
        within = product(product(axes, gram), axes.T)
    variances, rotation = spectrum(within)

    # Drop the directions that rounding, of the data or of our sums, could explain.
    level = (mean * gain) ** 2
    rounding = rows.precision**2 * max(1 + level.max(), np.sum(1 + level) / n)
    rank = max(1, int(np.count_nonzero(variances > max(rounding, 1e-13 * variances[0]))))
    most_rank = min(n, int(np.count_nonzero(scale)))
    if rank < width:
        axes, scores = (
            product(rotation[:rank], axes),
            scores.projected(np.zeros(width), rotation[:rank]),
        )
        variances, rotation, most_rank = variances[:rank], np.eye(rank), rank
    return Sketch(axes, scores, variances, rotation, 0.0, most_rank)


@cache
def _offsets(n_axes: int) -> np.ndarray:
    return np.random.default_rng(0).random(n_axes)


def _sample(n_rows: int, count: int) -> np.ndarray:
    """Return a row from each of `count` equal stretches, at a fixed random place within it."""
    edges = n_rows * np.arange(count + 1) // count
    return edges[:-1] + (np.diff(edges) * _offsets(count)).astype(int)
