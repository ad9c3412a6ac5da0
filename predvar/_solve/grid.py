"""Score many sizes on the same windows, from one pass over the data."""

from contextlib import suppress
from typing import Self

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import product
from predvar._core.held_out import FoldFit
from predvar._core.solver import innovation_variances, ranked_directions, solve
from predvar._scaling import reciprocal
from predvar._solve.criteria import IN_SAMPLE, in_sample_scores
from predvar._solve.problem import Problem
from predvar._solve.shrinkage import fit_fold, squared_deviations, testable
from predvar._statistics.moments import Moments
from predvar._statistics.sketch import Sketch
from predvar._threads import map_threads

_GRID_TOL = 1e-3  # a step this short changes a score by far less than one parameter does
_WORTH_GROWING = 0.015  # for half as many variables again; the final fit costs their square
_TIED = 0.006  # of the error, or of the variance explained; within it, planted orders win by chance

Cells = dict[int, list[float]]  # by n_components


class Grid:
    """The scores so far, for fixed orders; more numbers of components can be added."""

    chance = 0.0  # by which white noise can beat the baseline
    screened = False  # the sizes are scored at the closed form, not at the method's own fit
    n_unconverged = 0

    def __init__(self, orders: list[int], criterion: str, threads: int) -> None:
        self.orders, self.criterion, self._threads = orders, criterion, threads
        self.criteria = ("cv",) if criterion == "cv" else IN_SAMPLE
        self.baseline = float(criterion == "cv")  # the score of the model with no dynamics
        self.components: list[int] = []
        self.most_components = dict.fromkeys(orders, 0)  # the most latent variables of each order
        self._cells: dict[tuple[int, int], list[float]] = {}

    def _score(self, order: int, components: list[int]) -> Cells:
        raise NotImplementedError

    def add(self, components: list[int]) -> Self:
        self.components = sorted({*self.components, *components})
        # More variables seldom want more lags, and those sizes are the dearest.
        top = self.least()[2] + 1 if self.screened and components[0] > 12 else np.inf
        orders = [s for s in self.orders[::-1] if s <= top]
        wanted = [(s, [k for k in components if k <= self.most_components[s]]) for s in orders]
        tasks = [task for task in wanted if task[1]]  # the dearest first
        found = map_threads(lambda task: self._score(*task), tasks, "sizes", self._threads)
        for (order, _), cells in zip(tasks, found, strict=True):
            self._cells |= {(k, order): scores for k, scores in cells.items()}
        return self

    @property
    def tables(self) -> dict[str, np.ndarray]:
        tables = np.full((len(self.criteria), len(self.components), len(self.orders)), np.nan)
        for (k, order), cell in self._cells.items():
            tables[:, self.components.index(k), self.orders.index(order)] = cell
        return dict(zip(self.criteria, tables, strict=True))

    def least(self, components: float = np.inf, order: float = np.inf) -> tuple[float, int, int]:
        """Return the best (score, n_components, order) up to these sizes; (inf, 0, 0) if none."""
        column = self.criteria.index(self.criterion)
        cells = self._cells.items()
        found = [(cell[column], k, s) for (k, s), cell in cells if k <= components and s <= order]
        return min(found, default=(np.inf, 0, 0))

    def gained(self, components: float = np.inf, order: float = np.inf) -> bool:
        """Whether the sizes beyond these were worth trying. Real data rewards size for ever."""
        before, now = self.least(components, order)[0], self.least()[0]
        if before == np.inf:
            return True
        if self.criterion == "cv":  # the root mean squared error, in standard deviations
            return max(before, 0) ** 0.5 - max(now, 0) ** 0.5 > _WORTH_GROWING
        return not self.screened or before - now > _WORTH_GROWING * abs(before)

    def winner(self, allow_none: bool) -> tuple[int, int]:
        """With `allow_none`, the best size must beat no dynamics."""
        score, k, order = self.least()
        return (0, 0) if allow_none and score >= self.baseline - self.chance else (k, order)


class InSampleGrid(Grid):
    """Information criteria."""

    def __init__(self, problem: Problem, orders: list[int], criterion: str, screened: bool) -> None:
        super().__init__(orders, criterion, problem.plan.threads)
        self.problem, self.screened, self._rank = problem, screened, problem.check_rank(0)
        n, _, _, top = problem.shape
        self._statistics = {s: problem.statistics(s) for s in orders if s <= top}
        self._starts: dict[int, np.ndarray] = {}  # whose first rows start each smaller size
        self.most_components |= {s: min(self._rank, (n - 1) // (s + 1)) for s in self._statistics}

    def solutions(self, order: int, components: list[int]) -> dict[int, Solution]:
        """Leaves out a size whose latent series has no variance, as in a fold of very few rows."""
        problem, statistics, found = self.problem, self._statistics[order], {}
        tol, steps = problem.settings.tol or _GRID_TOL, problem.settings.max_iter
        for k in components[::-1]:
            with suppress(ValueError, FloatingPointError):
                start = self._start(order, k)
                found[k] = problem.run(statistics, start, tol, steps)
        return found

    def _start(self, order: int, k: int) -> np.ndarray:
        start = self.problem.start(order, k)
        if not isinstance(start, str):
            return start
        if len(self._starts.get(order, ())) < k:
            self._starts[order] = solve(self._statistics[order], k, start, "none", 0, 0).basis
        return self._starts[order][:k]

    def _score(self, order: int, components: list[int]) -> Cells:
        n, univariate = self.problem.shape.n_windows, self.problem.settings.iteration == "dicca"
        statistics, found = self._statistics[order], {}
        if self.screened:
            if order not in self._starts:
                self._starts[order] = ranked_directions(statistics, self.most_components[order])
            found = {
                k: innovation_variances(statistics, self._starts[order][:k]) for k in components
            }
        else:
            for k, solution in self.solutions(order, components).items():
                self.n_unconverged += not solution.converged
                errors = solution.innovation_cov
                found[k] = np.linalg.eigvalsh(errors) if univariate else np.diagonal(errors)
        return {k: in_sample_scores(found[k], order, self._rank, n, univariate) for k in found}


class FoldGrid(Grid):
    """The one-step error on each block, of the method's own fit to the other blocks."""

    def __init__(
        self, folds: list[tuple[Problem, Moments]], orders: list[int], residual_variance: float
    ) -> None:
        """`residual_variance` is what the folds' coordinates leave out."""
        super().__init__(orders, "cv", folds[0][0].plan.threads if folds else 1)
        self._grids = [InSampleGrid(problem, orders, "hq", False) for problem, _ in folds]
        self._blocks = [block.about(problem.mean, problem.scale) for problem, block in folds]
        self._squares = squared_deviations(self._blocks, residual_variance)
        self.most_components = {
            s: min((grid.most_components[s] for grid in self._grids), default=0) for s in orders
        }

    def _score(self, order: int, components: list[int]) -> Cells:
        explained = dict.fromkeys(components, 0.0)
        for grid, block in zip(self._grids, self._blocks, strict=True):
            scale, p = block.unit[:, None], len(block.unit)
            past = block.products[p : (order + 1) * p, : (order + 1) * p]
            solutions = grid.solutions(order, sorted(explained))
            explained = {k: explained[k] for k in solutions}
            for k, found in solutions.items():
                loadings = (found.loadings * reciprocal(scale)).T
                taps = np.hstack(list(found.coefs @ (found.weights * scale).T))  # past -> v-hat
                cross = product(taps, past)
                twice = 2 * cross[:, :p] - cross[:, p:] @ taps.T @ loadings
                explained[k] += np.vdot(twice, loadings)
        return {k: [1 - gain / self._squares] for k, gain in explained.items()}


class ScreenedGrid(Grid):
    """The one-step error on each block of a sketch, of the closed form on the other blocks."""

    screened = True

    def __init__(
        self, sketch: Sketch, top: int, orders: list[int], shrinkage: float, threads: int
    ) -> None:
        super().__init__(orders, "cv", threads)
        self._sketch, self._shrinkage, self._top = sketch, shrinkage, top
        self._blocks, n = testable(sketch, 1, top), sketch.blocks(top)[-1].count
        self._squares = squared_deviations(self._blocks, sketch.residual_variance)
        self._folds: dict[int, list[FoldFit]] = {}
        self.chance = 5 * sketch.variances[0] / sketch.total / n  # two standard deviations
        fewest = min((n - block.count for block in self._blocks), default=1)
        self.most_components |= {
            s: min(len(sketch.axes), (fewest - 1) // (s + 1)) for s in orders if s <= top
        }

    def _score(self, order: int, components: list[int]) -> Cells:
        if order not in self._folds:
            size = self.most_components[order], order
            self._folds[order] = [
                fit_fold(self._sketch, self._top, block, self._shrinkage, *size)
                for block in self._blocks
            ]
        gains = {k: sum(fold.scores(k)[0] for fold in self._folds[order]) for k in components}
        return {k: [1 - gain / self._squares] for k, gain in gains.items()}

    def winner(self, allow_none: bool) -> tuple[int, int]:
        """Of the sizes that the folds cannot tell from the best, that with fewest coefficients."""
        if (best := super().winner(allow_none)) == (0, 0):
            return best
        least = self._cells[best][0]
        tie = least + _TIED * abs(min(least, 1 - least))
        tied = [size for size, (score,) in self._cells.items() if score <= tie]
        return min(tied, key=lambda size: size[0] ** 2 * size[1])
