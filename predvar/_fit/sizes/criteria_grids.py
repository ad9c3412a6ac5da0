"""The two grids that score a size by information criteria, on the rows that it was fitted to.

`choice.py` says when each is used.
"""

from contextlib import suppress

import numpy as np

from predvar._core.routes import MomentRoute
from predvar._core.solver import ROUGH_TOL, innovation_variances, ranked_directions, solve
from predvar._fit.growth import moment_route
from predvar._fit.problem import ExactProblem, GridFit, Problem
from predvar._fit.sizes.criteria import information_criteria
from predvar._fit.sizes.grid import SEARCH_AXES, Grid, Scores, Size, most_components_for
from predvar._runtime.threads import map_threads

# The default tolerance of a grid's fits. A step this short changes a score by far less than one
# parameter does.
_GRID_TOL = 1e-3
# This many steps of the solver gain most of what a whole fit gains over the closed form.
_REFINING_STEPS = 5
# The search goes on while enlarging a closed-form grid lowers the best score by this share. It is
# the price of half as many variables again, since the final fit costs their square.
_LEAST_SCORE_GAIN = 0.014


def supported_components(problem: Problem, orders: list[int]) -> dict[int, int]:
    """Return, for each order, the most latent variables that the rank and the windows allow."""
    problem.check_rank(n_components=0)  # This refuses constant data.
    rank = problem.rank()
    most = dict.fromkeys(orders, 0)
    for order in orders:
        if order <= problem.shape.order:
            most[order] = min(rank, most_components_for(problem.shape.n_windows, order))
    return most


def solve_sizes(problem: Problem, order: int, components: list[int]) -> dict[int, GridFit]:
    """Return the estimator's own fit at this order, for each of these ascending sizes.

    A size is left out if one of its latent series has no variance, as in a fold of very few rows.
    """
    tol = problem.settings.tol or _GRID_TOL
    max_iter = problem.settings.max_iter
    fits = {}
    for n_components in reversed(components):  # The start of the largest serves the others.
        with suppress(ValueError, FloatingPointError):
            fits[n_components] = problem.solve_size(n_components, order, tol=tol, max_iter=max_iter)
    return fits


class _CriteriaGrid(Grid):
    """A grid whose scores follow from the variances of each size's innovations."""

    def __init__(self, problem: Problem, orders: list[int], criterion: str) -> None:
        super().__init__(orders, criterion, threads=problem.plan.grid_threads)
        self.most_components = supported_components(problem, orders)
        self._problem = problem
        self._n_directions = problem.degrees_of_freedom() if problem.shrinkage else problem.rank()
        self._univariate = problem.settings.iteration == "dicca"

    def _criteria(self, variances: np.ndarray, noisy_variances: np.ndarray, order: int) -> Scores:
        return information_criteria(
            variances,
            noisy_variances,
            order=order,
            n_directions=self._n_directions,
            n_windows=self._problem.shape.n_windows,
            lag=self._problem.settings.lag,
            univariate=self._univariate,
        )


class SolvedCriteriaGrid(_CriteriaGrid):
    """Information criteria of the estimator's own fit, which is solved anew for every size."""

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        column = {}
        for n_components, fit in solve_sizes(self._problem, order, components).items():
            if not fit.solution.converged:
                self.n_unconverged += 1
            innovation_cov = fit.solution.innovation_cov
            if self._univariate:  # Only these innovations are correlated with each other.
                variances = np.linalg.eigvalsh(innovation_cov)
            else:
                variances = np.diagonal(innovation_cov)
            noisy_variances = variances if fit.noisy_variances is None else fit.noisy_variances
            column[n_components] = self._criteria(variances, noisy_variances, order)
        return column


class ClosedFormCriteriaGrid(_CriteriaGrid):
    """Information criteria at the closed form of Box and Tiao (1977).

    One eigenproblem ranks the directions at an order, and the first l of them stand in for the fit
    with l variables. Where the channels' moments would cost too much, the grid looks within the
    latent series of one rough fit of a generous size.
    """

    is_closed_form = True

    def __init__(self, problem: ExactProblem, orders: list[int], criterion: str) -> None:
        super().__init__(problem, orders, criterion)
        n_windows = problem.shape.n_windows
        top_order = problem.shape.order
        statistics = problem.statistics(top_order)
        if not isinstance(statistics, MomentRoute):
            n_series = min(SEARCH_AXES, self.most_components[top_order])
            rough = solve(
                statistics, n_series, "subspace", iteration="none", tol=ROUGH_TOL, max_iter=0
            )
            products = n_windows * rough.gamma
            statistics = moment_route(products, n_windows, order=top_order, shrinkage=0.0)
        self._moments = statistics
        for order, most in self.most_components.items():
            self.most_components[order] = min(most, statistics.rank)
        self._ranked_by_order: dict[int, np.ndarray] = {}

    def _leading_directions(self, n_components: int, order: int) -> np.ndarray:
        """Return the most predictable directions, as rows in the whitened coordinates."""
        if len(self._ranked_by_order.get(order, ())) < n_components:
            # Find more than are asked for, since the search may come back for them.
            count = min(max(SEARCH_AXES, 2 * n_components), self.most_components[order])
            self._ranked_by_order[order] = ranked_directions(self._moments.at_order(order), count)
        return self._ranked_by_order[order][:n_components]

    def _score(self, order: int, components: list[int]) -> dict[int, Scores]:
        basis = self._leading_directions(max(components), order)
        variances_by_size = innovation_variances(self._moments.at_order(order), basis, components)
        return {
            n_components: self._criteria(variances, variances, order)
            for n_components, variances in zip(components, variances_by_size, strict=True)
        }

    def _is_worthwhile_gain(self, *, before: float, after: float) -> bool:
        return before - after > _LEAST_SCORE_GAIN * abs(before)

    def refine(self) -> None:
        """Score the best size and its four neighbours again by the solver, until the best stays."""
        refined: set[Size] = set()
        while True:
            best = self.best().size
            neighbourhood = {
                best,
                Size(best.n_components - 1, best.order),
                Size(best.n_components + 1, best.order),
                Size(best.n_components, best.order - 1),
                Size(best.n_components, best.order + 1),
            }
            sizes = sorted(neighbourhood.intersection(self.cells) - refined)
            if not sizes:
                return
            scores = map_threads(self._refined_scores, sizes, "sizes", self._threads)
            self.cells.update(zip(sizes, scores, strict=True))
            refined.update(sizes)

    def _refined_scores(self, size: Size) -> Scores:
        """Return the scores after a few steps of the solver, or the old ones if it fails."""
        start = self._leading_directions(size.n_components, size.order)
        statistics = self._moments.at_order(size.order)  # Each thread needs its own scratch.
        try:
            solution = solve(
                statistics,
                size.n_components,
                start,
                iteration="ml",
                tol=ROUGH_TOL,
                max_iter=_REFINING_STEPS,
            )
        except (ValueError, FloatingPointError):
            return self.cells[size]
        (noisy_variances,) = innovation_variances(statistics, solution.basis, [size.n_components])
        return self._criteria(np.diagonal(solution.innovation_cov), noisy_variances, size.order)
