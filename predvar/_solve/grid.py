"""Score many sizes on the same windows, from one pass over the data."""

from collections.abc import Iterator

import numpy as np

from predvar._core.solver import solve
from predvar._input.settings import Settings
from predvar._plan import Machine, Shape, make_plan
from predvar._solve.criteria import IN_SAMPLE, in_sample_scores
from predvar._solve.problem import Problem, Solution
from predvar._solve.shrinkage import make_trial, testable
from predvar._statistics.sketch import N_FOLDS, Sketch
from predvar._statistics.space import Space
from predvar._statistics.sums import Sums, fold_moments
from predvar._threads import map_threads

_GRID_TOL = 1e-3  # a step this short changes a score by far less than one parameter does
_WORTH_GROWING = 0.015  # for half as many variables again; the final fit costs their square

Cells = dict[int, list[float]]  # by n_components


class Grid:
    """The scores so far, for fixed orders; more numbers of components can be added."""

    criteria: tuple[str, ...] = ("cv",)
    baseline = 1.0  # the score of the model with no dynamics
    chance = 0.0  # by which white noise can beat it
    n_unconverged = 0
    screened = False  # the sizes are only scored roughly

    def __init__(self, orders: list[int], criterion: str, threads: int) -> None:
        self.orders, self.criterion, self._threads = orders, criterion, threads
        self.components: list[int] = []
        self.room = dict.fromkeys(orders, 0)  # the most latent variables of each order
        self._cells: dict[tuple[int, int], list[float]] = {}

    def _score(self, order: int, components: list[int]) -> Cells:
        raise NotImplementedError

    def add(self, components: list[int]) -> None:
        self.components = sorted({*self.components, *components})
        # More variables seldom want more lags, and those sizes are the dearest.
        top = self.least()[2] + 1 if self.screened and components[0] > 12 else np.inf
        orders = [s for s in self.orders[::-1] if s <= top]
        wanted = [(s, [k for k in components if k <= self.room[s]]) for s in orders]
        tasks = [task for task in wanted if task[1]]  # the dearest first
        found = map_threads(lambda task: self._score(*task), tasks, "sizes", self._threads)
        for (order, _), cells in zip(tasks, found, strict=True):
            self._cells |= {(k, order): scores for k, scores in cells.items()}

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
    """Information criteria. If `screened`, each size is scored at its start."""

    criteria, baseline = IN_SAMPLE, 0.0

    def __init__(self, problem: Problem, orders: list[int], criterion: str, screened: bool) -> None:
        super().__init__(orders, criterion, problem.plan.threads)
        self.problem, self.screened, self._rank = problem, screened, problem.check_rank(0)
        n, top = problem.shape.n_windows, problem.shape.order
        self._statistics = {s: problem.statistics(s) for s in orders if s <= top}
        self._starts: dict[int, np.ndarray] = {}
        self.room |= {s: min(self._rank, (n - 1) // (s + 1)) for s in self._statistics}

    def solutions(self, order: int, components: list[int]) -> Iterator[tuple[int, Solution]]:
        problem, statistics = self.problem, self._statistics[order]
        settings, named = problem.settings, "box-tiao" if self.screened else problem.plan.start
        steps = 0 if self.screened else settings.max_iter
        for k in components[::-1]:
            if problem.sketch is not None:
                self._starts[order] = problem.start(order, k)
            elif len(self._starts.get(order, ())) < k:  # its first rows start each smaller size
                most = self.room[order] if self.screened else k
                self._starts[order] = solve(statistics, most, named, "none", 0, 0)[1]
            yield (
                k,
                problem.run(statistics, self._starts[order][:k], settings.tol or _GRID_TOL, steps),
            )

    def _score(self, order: int, components: list[int]) -> Cells:
        n, univariate, cells = (
            self.problem.shape.n_windows,
            self.problem.settings.iteration == "dicca",
            {},
        )
        for k, (found, _, _, converged) in self.solutions(order, components):
            self.n_unconverged += not converged
            cells[k] = in_sample_scores(found.innovation_cov, order, self._rank, n, univariate)
        return cells


class FoldGrid(Grid):
    """The one-step error on each block, of the method's own fit to the other blocks."""

    def __init__(
        self,
        space: Space,
        sketch: Sketch | None,
        settings: Settings,
        shape: Shape,
        orders: list[int],
        shrinkage: float,
        machine: Machine,
    ) -> None:
        """Within a `sketch`, the variance that it leaves out counts as error."""
        super().__init__(orders, "cv", machine.threads)
        rows, top = space.rows if sketch is None else sketch.scores, shape.order
        scale = space.standard(0, False)[1] if sketch is None else np.ones(rows.n_channels)
        outside = 0 if sketch is None else max(sketch.total - sketch.variances.sum(), 0)
        self._folds, self._squares, rooms = [], 0.0, []
        for training, block in fold_moments(rows, top, N_FOLDS):
            if block is not None and training is not None:
                fold = Space(Sums(training))
                fold.scale, size = scale, fold.shape(shape.n_components, top)
                plan = make_plan(size, settings._replace(max_rank=None), "sums", machine)
                problem = Problem(fold, plan, settings, size, shrinkage)
                grid = InSampleGrid(problem, orders, "hq", False)
                held_out = block.about(problem.mean, problem.scale)
                self._folds.append((grid, held_out.products))
                self._squares += np.trace(held_out.products[: len(scale), : len(scale)])
                self._squares += block.count * outside
                rooms.append(grid.room)
        self.room = {s: min((room[s] for room in rooms), default=0) for s in orders}

    def _score(self, order: int, components: list[int]) -> Cells:
        explained = dict.fromkeys(components, 0.0)
        for grid, products in self._folds:
            scale, p = grid.problem.scale[:, None], len(grid.problem.scale)
            for k, solution in grid.solutions(order, components):
                found = solution.parameters
                loadings = np.divide(found.loadings, scale, out=0 * found.loadings, where=scale > 0)
                taps = np.hstack(list(found.coefs @ (found.weights * scale).T))  # past -> v-hat
                cross = taps @ products[p : (order + 1) * p, : (order + 1) * p]
                twice = 2 * cross[:, :p] - cross[:, p:] @ taps.T @ loadings.T
                explained[k] += np.vdot(twice, loadings.T)
        return {k: [1 - gain / self._squares] for k, gain in explained.items()}


class ScreenedGrid(Grid):
    """The one-step error on each block of a sketch, of the closed form on the other blocks."""

    screened = True

    def __init__(
        self, sketch: Sketch, shape: Shape, orders: list[int], shrinkage: float, threads: int
    ) -> None:
        super().__init__(orders, "cv", threads)
        self._sketch, self._shrinkage, self._top = sketch, shrinkage, shape.order
        self._blocks, m = testable(sketch, 1, shape.order), len(sketch.axes)
        self.chance = 5 * sketch.variances[0] / sketch.total / shape.n_windows  # two deviations
        self._trials: dict[int, list] = {}
        outside = max(sketch.total - sketch.variances.sum(), 0)
        self._squares = sum(np.trace(b.products[:m, :m]) + b.count * outside for b in self._blocks)
        n = sketch.blocks(shape.order)[-1].count - max(
            (b.count for b in self._blocks), default=np.inf
        )
        self.room |= {
            s: int(max(min(m, (n - 1) // (s + 1)), 0)) for s in orders if s <= shape.order and n > 0
        }

    def _score(self, order: int, components: list[int]) -> Cells:
        if order not in self._trials:
            size = self.room[order], order
            self._trials[order] = [
                make_trial(self._sketch, self._top, block, self._shrinkage, *size)
                for block in self._blocks
            ]
        gains = {k: sum(trial.scores(k)[0] for trial in self._trials[order]) for k in components}
        return {k: [1 - gain / self._squares] for k, gain in gains.items()}
