"""The two grids that score a size by blocked cross-validation.

Each block of time is predicted one step ahead, by a fit to the other blocks. The score is the
squared error of the standardised channels, as a share of the error of predicting their mean.
`choice.py` says when each grid is used.
"""

from typing import NamedTuple

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import product
from predvar._core.held_out import FoldFit
from predvar._data.arrays import row_blocks
from predvar._fit.problem import Problem
from predvar._fit.sizes.criteria_grids import solve_sizes, supported_components
from predvar._fit.sizes.grid import NO_DYNAMICS, Grid, Scores, Size, most_components_for
from predvar._fit.sizes.veto import CHANCE_GAIN, check_blocks, orders_to_check
from predvar._fit.validation import fit_fold, testable_blocks, total_sum_of_squares
from predvar._model.reports import HeldOutCheck
from predvar._runtime.numerics import reciprocal
from predvar._statistics.moments import Moments
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space

# The search goes on while enlarging the grid lowers the root mean squared error by this many
# standard deviations. It is the price of half as many variables again, since the final fit costs
# their square.
_LEAST_ERROR_GAIN = 0.014
# Two sizes are tied if their errors differ by less than this share of the error, or of the variance
# explained if that is smaller. On planted data, higher orders win by so much by chance.
TIED_SHARE = 0.006


class FoldProblem(NamedTuple):
    """One fold: its training rows, ready to be solved, and the moments of its held-out block."""

    training: Problem
    held_out: Moments


class ErrorMetric(NamedTuple):
    """How to measure an error in a sketch's scores as one in the standardised channels."""

    matrix: np.ndarray  # An error e has the squared length e' matrix e, (m, m).
    total_variance: float  # That of all the standardised channels.


def error_metric(root: Space, space: Space, sketch: Sketch) -> ErrorMetric:
    """Return the metric for a sketch of `space`, which is the root or stands in for it."""
    if root.standard is None or root.scale is None:  # The sketch is of the standardised channels.
        return ErrorMetric(np.eye(sketch.n_axes), sketch.total)
    axes = space.lift(sketch.axes(sketch.n_axes))
    units = root.scale * root.standard.gain
    matrix = np.zeros((sketch.n_axes, sketch.n_axes))
    for band in row_blocks(axes.T.shape):
        standardised = axes[:, band] * units[band]
        matrix += standardised @ standardised.T
    return ErrorMetric(matrix, float(np.count_nonzero(units)))


class _CVGrid(Grid):
    """A grid whose scores are shares of a squared error."""

    def _is_worthwhile_gain(self, *, before: float, after: float) -> bool:
        return max(before, 0) ** 0.5 - max(after, 0) ** 0.5 > _LEAST_ERROR_GAIN


class SolvedCVGrid(_CVGrid):
    """The held-out error of the estimator's own fit, which is solved for every size and fold."""

    def __init__(
        self, folds: list[FoldProblem], orders: list[int], *, residual_variance: float
    ) -> None:
        """`residual_variance` is the variance that the folds' coordinates leave out."""
        threads = folds[0].training.plan.grid_threads if folds else 1
        super().__init__(orders, "cv", threads=threads)
        self._problems = [fold.training for fold in folds]
        supported = [supported_components(problem, orders) for problem in self._problems]
        for order in orders:
            self.most_components[order] = min((most[order] for most in supported), default=0)
        self._blocks = [
            fold.held_out.about(fold.training.mean, fold.training.scale) for fold in folds
        ]
        self._total_squares = total_sum_of_squares(self._blocks, residual_variance)

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        explained = dict.fromkeys(components, 0.0)
        for problem, block in zip(self._problems, self._blocks, strict=True):
            # A size that fails in one fold drops out for good.
            fits = solve_sizes(problem, order, sorted(explained))
            explained = {
                n_components: explained[n_components] + _explained_squares(fit.solution, block)
                for n_components, fit in fits.items()
            }
        return {
            n_components: {"cv": 1 - squares / self._total_squares}
            for n_components, squares in explained.items()
        }


def _explained_squares(solution: Solution, block: Moments) -> float:
    """Return by how much a solution's predictions lower the squared error on a centred block.

    For rows z and their predictions z-hat, that is the sum of (2 z - z-hat)' z-hat.
    """
    p = len(block.unit)
    end = (len(solution.coefs) + 1) * p
    scale = block.unit[:, None]
    loadings = (solution.loadings * reciprocal(scale)).T
    # The predictor takes the stacked lags of the channels to the predicted latent variables, v-hat.
    predictor = np.hstack(list(solution.coefs @ (solution.weights * scale).T))
    products = product(predictor, block.products[p:end, :end])
    with_rows = products[:, :p]  # The sum of v-hat z'.
    with_predictions = products[:, p:] @ predictor.T @ loadings  # The sum of v-hat z-hat'.
    return float(np.vdot(2 * with_rows - with_predictions, loadings))


class ClosedFormCVGrid(_CVGrid):
    """The held-out error of the closed form of Box and Tiao (1977), within a sketch.

    One eigenproblem for each order and fold serves every number of latent variables. All sizes are
    scored on the windows of `top_order`.
    """

    is_closed_form = True

    def __init__(
        self,
        sketch: Sketch,
        metric: ErrorMetric,
        *,
        orders: list[int],
        top_order: int,
        shrinkage: float,
        threads: int = 1,
        criterion: str = "cv",
    ) -> None:
        super().__init__(orders, criterion, threads=threads)
        self._sketch = sketch
        self._metric = metric.matrix
        self._shrinkage = shrinkage
        self._blocks = testable_blocks(sketch, n_components=1, order=top_order)
        self._folds_by_order: dict[int, list[FoldFit]] = {}

        m = sketch.n_axes
        axis_variances = np.diagonal(metric.matrix) * sketch.variances
        residual_variance = max(metric.total_variance - axis_variances.sum(), 0)
        self._total_squares = sum(
            np.vdot(metric.matrix, block.products[:m, :m]) + block.n_windows * residual_variance
            for block in self._blocks
        )

        n_windows = sketch.total_moments(top_order).count
        self.chance_margin = CHANCE_GAIN * axis_variances.max() / metric.total_variance / n_windows
        fewest_training = min((n_windows - block.count for block in self._blocks), default=1)
        for order in orders:
            if order <= top_order:
                self.most_components[order] = min(m, most_components_for(fewest_training, order))

    def _folds(self, order: int) -> list[FoldFit]:
        """Return each fold's ranked variables at this order, as many as may ever be asked for."""
        if order not in self._folds_by_order:
            self._folds_by_order[order] = [
                fit_fold(
                    self._sketch,
                    block,
                    n_components=self.most_components[order],
                    order=order,
                    shrinkage=self._shrinkage,
                    metric=self._metric,
                )
                for block in self._blocks
            ]
        return self._folds_by_order[order]

    def _error(self, n_components: int, order: int) -> float:
        """Return the held-out squared error of a size, as a share of that of the mean."""
        explained = sum(fold.scores(n_components).explained for fold in self._folds(order))
        return 1 - explained / self._total_squares

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        return {count: {"cv": self._error(count, order)} for count in components}

    def winner(self, *, allow_no_dynamics: bool) -> Size:
        """Return the size with the fewest coefficients, of those that are tied with the best."""
        best_size = super().winner(allow_no_dynamics=allow_no_dynamics)
        if best_size == NO_DYNAMICS:
            return NO_DYNAMICS
        error = self.cells[best_size][self.criterion]
        limit = error + TIED_SHARE * abs(min(error, 1 - error))
        tied = [size for size, scores in self.cells.items() if scores[self.criterion] <= limit]
        return min(tied, key=lambda size: size.n_components**2 * size.order)

    def check_for_dynamics(self, chosen_order: int) -> HeldOutCheck | None:
        """Return the test of `veto.py` on this grid's own blocks, or None if they are too few."""
        return check_blocks(
            self._blocks,
            orders_to_check(chosen_order),
            shrinkage=self._shrinkage,
            residual_variance=self._sketch.residual_variance,
        )
