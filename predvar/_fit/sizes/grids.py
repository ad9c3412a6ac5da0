"""Score many sizes on the same windows, from one pass over the data."""

from contextlib import suppress
from typing import Self

import numpy as np

from predvar._core.dense import product
from predvar._core.held_out import FoldFit
from predvar._core.routes import MomentRoute
from predvar._core.solver import ROUGH_TOL, innovation_variances, ranked_directions, solve
from predvar._fit.growth import route_of
from predvar._fit.problem import ExactProblem, Problem, SmallerFit
from predvar._fit.shrinkage import ErrorMetric, fit_fold, squared_deviations, testable
from predvar._fit.sizes.criteria import IN_SAMPLE, in_sample_scores
from predvar._fit.sizes.factors import CommonFactors
from predvar._fit.sizes.veto import check_blocks, orders_to_check
from predvar._model.reports import HeldOutCheck
from predvar._runtime.numerics import reciprocal
from predvar._runtime.threads import map_threads
from predvar._statistics.moments import Moments
from predvar._statistics.sketch import Sketch

SEARCH_AXES = 64  # held-out error goes on falling with l on real data, but slowly past this
_GRID_TOL = 1e-3  # a step this short changes a score by far less than one parameter does
_REFINING_STEPS = 5  # gain most of what a whole fit gains over the closed form
_WORTH_GROWING = 0.014  # for half as many variables again; the final fit costs their square
_TIED = 0.006  # of the error, or of the variance explained; within it, planted orders win by chance

Cells = dict[int, list[float]]  # by n_components


class Grid:
    """The scores so far, for fixed orders; more numbers of components can be added."""

    chance = 0.0  # by which white noise can beat the baseline
    screened = False  # the sizes are scored at the closed form, not at the method's own fit
    n_unconverged = 0

    def __init__(self, orders: list[int], criterion: str, threads: int) -> None:
        self.orders = orders
        self.criterion = criterion
        self._threads = threads
        self.criteria: tuple[str, ...] = ("cv",) if criterion == "cv" else IN_SAMPLE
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
        before = self.least(components, order)[0]
        now = self.least()[0]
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
    """Information criteria of the method's own fits."""

    def __init__(self, problem: Problem, orders: list[int], criterion: str) -> None:
        super().__init__(orders, criterion, problem.plan.threads)
        self.problem = problem
        problem.check_rank(0)
        rank = problem.rank()
        self._freedom = problem.freedom() if problem.shrinkage else rank
        n, _, _, top = problem.shape
        for order in orders:
            if order <= top:
                self.most_components[order] = min(rank, (n - 1) // (order + 1))

    def solutions(self, order: int, components: list[int]) -> dict[int, SmallerFit]:
        """Leaves out a size whose latent series has no variance, as in a fold of very few rows."""
        tol = self.problem.settings.tol or _GRID_TOL
        max_iter = self.problem.settings.max_iter
        found = {}
        for k in components[::-1]:  # the start of the largest serves the others
            with suppress(ValueError, FloatingPointError):
                found[k] = self.problem.solve_smaller(k, order, tol, max_iter)
        return found

    def _criteria_of(self, variances: np.ndarray, noisy: np.ndarray, order: int) -> list[float]:
        univariate = self.problem.settings.iteration == "dicca"
        n = self.problem.shape.n_windows
        lag = self.problem.settings.lag
        return in_sample_scores(variances, noisy, order, self._freedom, n, univariate, lag)

    def _score(self, order: int, components: list[int]) -> Cells:
        univariate = self.problem.settings.iteration == "dicca"
        cells = {}
        for k, (solution, noisy) in self.solutions(order, components).items():
            self.n_unconverged += not solution.converged
            errors = solution.innovation_cov
            variances = np.linalg.eigvalsh(errors) if univariate else np.diagonal(errors)
            cells[k] = self._criteria_of(variances, variances if noisy is None else noisy, order)
        return cells


class ClosedFormGrid(InSampleGrid):
    """Information criteria at Box and Tiao's closed form, which ranks an order's sizes at once.

    Without the moments, it looks within the latent series of one rough fit of a generous size.
    """

    screened = True

    def __init__(self, problem: ExactProblem, orders: list[int], criterion: str) -> None:
        super().__init__(problem, orders, criterion)
        n, _, _, top = problem.shape
        statistics = problem.statistics(top)
        if not isinstance(statistics, MomentRoute):
            k = min(SEARCH_AXES, self.most_components[top])
            gamma = solve(statistics, k, "subspace", "none", ROUGH_TOL, 0).gamma
            statistics = route_of(n * gamma, n, top, shrinkage=0.0)
        self._moments = statistics
        for order, most in self.most_components.items():
            self.most_components[order] = min(most, statistics.rank)
        self._ranked: dict[int, np.ndarray] = {}

    def _leading(self, n_components: int, order: int) -> np.ndarray:
        if len(self._ranked.get(order, ())) < n_components:
            count = min(max(SEARCH_AXES, 2 * n_components), self.most_components[order])
            self._ranked[order] = ranked_directions(self._moments.at_order(order), count)
        return self._ranked[order][:n_components]

    def _score(self, order: int, components: list[int]) -> Cells:
        basis = self._leading(max(components), order)
        found = innovation_variances(self._moments.at_order(order), basis, components)
        pairs = zip(components, found, strict=True)
        return {k: self._criteria_of(variances, variances, order) for k, variances in pairs}

    def refine(self) -> None:
        """Score the winner and its neighbours by a few steps of the solver, until it stays."""
        solved: set[tuple[int, int]] = set()
        while True:
            _, k, order = self.least()
            around = {(k, order), (k - 1, order), (k + 1, order), (k, order - 1), (k, order + 1)}
            sizes = sorted((around & self._cells.keys()) - solved)
            if not sizes:
                return
            scores = map_threads(self._solved_score, sizes, "sizes", self._threads)
            self._cells.update(zip(sizes, scores, strict=True))
            solved.update(sizes)

    def _solved_score(self, size: tuple[int, int]) -> list[float]:
        k, order = size
        start = self._leading(k, order)
        statistics = self._moments.at_order(order)  # each thread needs its own, for the scratch
        try:
            found = solve(statistics, k, start, "ml", ROUGH_TOL, _REFINING_STEPS)
        except (ValueError, FloatingPointError):
            return self._cells[size]
        (noisy,) = innovation_variances(statistics, found.basis, [k])
        return self._criteria_of(np.diagonal(found.innovation_cov), noisy, order)


class FoldGrid(Grid):
    """The one-step error on each block, of the method's own fit to the other blocks."""

    def __init__(
        self, folds: list[tuple[Problem, Moments]], orders: list[int], residual_variance: float
    ) -> None:
        """`residual_variance` is what the folds' coordinates leave out."""
        super().__init__(orders, "cv", folds[0][0].plan.threads if folds else 1)
        self._grids = [InSampleGrid(problem, orders, "hq") for problem, _ in folds]
        self._blocks = [block.about(problem.mean, problem.scale) for problem, block in folds]
        self._squares = squared_deviations(self._blocks, residual_variance)
        self.most_components = {
            s: min((grid.most_components[s] for grid in self._grids), default=0) for s in orders
        }

    def _score(self, order: int, components: list[int]) -> Cells:
        explained = dict.fromkeys(components, 0.0)
        for grid, block in zip(self._grids, self._blocks, strict=True):
            scale = block.unit[:, None]
            p = len(block.unit)
            past = block.products[p : (order + 1) * p, : (order + 1) * p]
            solutions = grid.solutions(order, sorted(explained))
            explained = {k: explained[k] for k in solutions}
            for k, (found, _) in solutions.items():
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
        self,
        sketch: Sketch,
        metric: ErrorMetric,
        top: int,
        orders: list[int],
        shrinkage: float,
        threads: int,
    ) -> None:
        super().__init__(orders, "cv", threads)
        self._sketch = sketch
        self._metric = metric.matrix
        self._shrinkage = shrinkage
        self._top = top
        self._blocks = testable(sketch, 1, top)
        n = sketch.blocks(top)[-1].count
        m = sketch.n_axes
        variances = np.diagonal(metric.matrix) * sketch.variances
        outside = max(metric.total - variances.sum(), 0)
        self._squares = sum(
            np.vdot(metric.matrix, block.products[:m, :m]) + block.n_windows * outside
            for block in self._blocks
        )
        self._folds: dict[int, list[FoldFit]] = {}
        self.chance = 5 * variances.max() / metric.total / n  # two standard deviations
        fewest = min((n - block.count for block in self._blocks), default=1)
        self.most_components |= {
            s: min(sketch.n_axes, (fewest - 1) // (s + 1)) for s in orders if s <= top
        }

    def _score(self, order: int, components: list[int]) -> Cells:
        if order not in self._folds:
            size = self.most_components[order], order
            self._folds[order] = [
                fit_fold(self._sketch, self._top, block, self._shrinkage, *size, self._metric)
                for block in self._blocks
            ]
        gains = {k: sum(fold.scores(k)[0] for fold in self._folds[order]) for k in components}
        return {k: [1 - gain / self._squares] for k, gain in gains.items()}

    def check(self, chosen_order: int) -> HeldOutCheck | None:
        if not self._blocks:
            return None
        orders = orders_to_check(chosen_order)
        return check_blocks(self._blocks, orders, self._shrinkage, self._sketch.residual_variance)

    def winner(self, allow_none: bool) -> tuple[int, int]:
        """Of the sizes that the folds cannot tell from the best, that with fewest coefficients."""
        if (best := super().winner(allow_none)) == (0, 0):
            return best
        least = self._cells[best][0]
        tie = least + _TIED * abs(min(least, 1 - least))
        tied = [size for size, (score,) in self._cells.items() if score <= tie]
        return min(tied, key=lambda size: size[0] ** 2 * size[1])


class FactorGrid(ScreenedGrid):
    """The same scores within the axes of the common factors alone."""

    def __init__(self, factors: CommonFactors, least: int, top: int, orders: list[int]) -> None:
        """It takes at least `least` axes, where that size is given; 0 factors allow no size."""
        n_axes = min(max(factors.n_factors, least), factors.sketch.n_axes)
        sketch = factors.sketch.leading(max(n_axes, 1))
        metric = ErrorMetric(np.eye(sketch.n_axes), sketch.total)
        super().__init__(sketch, metric, top, orders, factors.shrinkage, threads=1)
        self._price = factors.noise_variance / sketch.total
        self.criterion = "factors"
        self.criteria = ("factors",)
        for order, most in self.most_components.items():
            self.most_components[order] = min(most, n_axes)

    def _score(self, order: int, components: list[int]) -> Cells:
        """Each variable must predict more than an axis of persistent noise could."""
        errors = super()._score(order, components)
        return {k: [error + k * self._price] for k, (error,) in errors.items()}

    def gained(self, components: float = np.inf, order: float = np.inf) -> bool:
        """Every factor is tried, as there are few."""
        return order == np.inf or self.least(components, order)[0] - self.least()[0] > _TIED
