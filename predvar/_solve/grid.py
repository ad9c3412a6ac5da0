"""Score many sizes on the same windows, from one pass over the data."""

import numpy as np

from predvar._core.routes import Statistics
from predvar._input.settings import Settings
from predvar._model.reports import SizeSelection
from predvar._solve.criteria import IN_SAMPLE, in_sample_scores
from predvar._solve.held_out import fold_threads, largest_size, make_folds
from predvar._solve.problem import Problem, Solution
from predvar._solve.shrinkage import TRIAL_STEPS, TRIAL_TOL
from predvar._statistics.sources import Rows, Source
from predvar._threads import map_threads, n_threads

_GRID_TOL = 1e-3  # a step this short changes a score by far less than one parameter does
_THREADED_FLOPS = 1e5  # a step; cheaper cells are mostly Python


class Grid:
    """The scores so far, for fixed orders; more numbers of components can be added."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        components: list[int],
        orders: list[int],
        scale: np.ndarray | None,
        shrinkage: float,
    ) -> None:
        self.settings, self.components, self.orders = settings, components, orders
        self.criterion = settings.criterion or "hq"
        self.n_unconverged = 0
        self._cells: dict[tuple[int, int], list[float]] = {}
        self._source, self._shrinkage = source, shrinkage
        self._orders = [s for s in orders if self._room(s, s) >= components[0]]
        self.baseline = 1.0 if self.criterion == "cv" else 0.0
        self.most_components, self.top_order = 0, max(self._orders, default=orders[0])
        if not self._orders:
            return

        top = self.top_order
        size = (min(components[-1], source.n_channels), top)
        n_solves = len(components) * len(self._orders)
        if self.criterion == "cv":
            assert isinstance(source, Rows)
            assert scale is not None
            self._folds = make_folds(source, settings, size, scale, n_solves)
            self._problems = [fold.problem for fold in self._folds]
            self._deviations = sum(fold.squared_deviations() for fold in self._folds)
            self._threads = fold_threads(source)
        else:
            self._problems = [Problem(source, settings, size, scale, n_solves)]
            self._problems[0].check_rank(0)
            self._threads = (
                n_threads() if self._problems[0].shape.moment_step > _THREADED_FLOPS else 1
            )
        self._rank = min(problem.route.rank for problem in self._problems)
        self.most_components = min(self._rank, self._room(self._orders[0], top))
        self.add(components)

    def _room(self, order: int, top: int) -> int:
        """Return the most latent variables of this order that the windows of order `top` allow."""
        if self.criterion == "cv":
            assert isinstance(self._source, Rows)
            return largest_size(self._source, top) * (top + 1) // (order + 1)
        return (self._source.n_windows(top) - 1) // (order + 1)

    def add(self, components: list[int], highest_order: int | None = None) -> None:
        self.components = sorted({*self.components, *components})
        room = {s: min(self._rank, self._room(s, self.top_order)) for s in self._orders}
        wanted = {s: [k for k in components if k <= room[s]] for s in self._orders}
        highest = highest_order or self.top_order
        orders = [s for s in self._orders[::-1] if wanted[s] and s <= highest]  # the dearest first
        for index, problem in enumerate(self._problems):
            statistics = problem.route.statistics(self._shrinkage, orders)
            tasks = [(index, each, wanted[each.order]) for each in statistics]
            for cells in map_threads(self._score_order, tasks, "sizes", self._threads):
                for size, scores in cells.items():
                    earlier = self._cells.get(size, [self.baseline] * len(scores))
                    self._cells[size] = [a + b for a, b in zip(earlier, scores, strict=True)]

    def _score_order(
        self, task: tuple[int, Statistics, list[int]]
    ) -> dict[tuple[int, int], list[float]]:
        index, statistics, components = task
        problem, settings = self._problems[index], self.settings
        tol, steps = settings.tol or _GRID_TOL, settings.max_iter
        if self.criterion == "cv":
            tol, steps = settings.tol or TRIAL_TOL, min(steps, TRIAL_STEPS)
        start = problem.ranked_start(statistics, components[-1])
        return {
            (k, statistics.order): self._score(
                index, problem.run(statistics, start[:k], tol, steps)
            )
            for k in components
        }

    def _score(self, index: int, solution: Solution) -> list[float]:
        if self.criterion == "cv":
            fold = self._folds[index]
            return [-fold.gain(fold.predictor(solution)) / self._deviations]
        if not solution.converged:
            self.n_unconverged += 1
        found, n = solution.parameters, self._problems[0].shape.n_windows
        univariate = self.settings.iteration == "dicca"
        return in_sample_scores(found.innovation_cov, len(found.coefs), self._rank, n, univariate)

    def selection(self, allow_none: bool) -> SizeSelection:
        """Return the table and its winner; with `allow_none`, that must beat no dynamics."""
        names = ("cv",) if self.criterion == "cv" else IN_SAMPLE
        tables = np.full((len(names), len(self.components), len(self.orders)), np.nan)
        for (k, order), cell in self._cells.items():
            tables[:, self.components.index(k), self.orders.index(order)] = cell
        scores = dict(zip(names, tables, strict=True))
        table, winner = scores[self.criterion], (0, 0)
        if self._cells and not (allow_none and np.nanmin(table) >= self.baseline):
            row, column = divmod(int(np.nanargmin(table)), len(self.orders))
            winner = self.components[row], self.orders[column]
        grids = np.array(self.components), np.array(self.orders)
        return SizeSelection(*winner, self.criterion, *grids, scores, self.baseline)
