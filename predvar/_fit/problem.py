"""Carry out a plan: from a space's statistics to the parameters of any size up to its own."""

from typing import NamedTuple

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import orthonormal, product
from predvar._core.routes import DataRoute, MomentRoute, Statistics
from predvar._core.solver import innovation_variances, solve
from predvar._core.whitening import Channels, rank_of
from predvar._data.settings import Settings
from predvar._fit.growth import Grown, first_weights, grow, route_of
from predvar._fit.plan import Plan
from predvar._runtime.memory import require_memory
from predvar._runtime.numerics import EPS
from predvar._statistics.projections import ALL_CONSTANT
from predvar._statistics.shape import Shape
from predvar._statistics.space import Space

LATENT_FLOOR = 1e-12  # on a latent variable's unit variance, as routes.pyx adds it
_LEAST_SHRINKAGE = 0.1  # times the sketch's edge; with less, any exact whitening beats growth
DEPENDENT_START = (
    "The columns of init give latent series that are constant or depend on each other. Pass "
    "independent weights, or init='auto'."
)


class SmallerFit(NamedTuple):
    solution: Solution  # whose weights and loadings may be in other coordinates
    # Of the innovations with the shrinkage's noise, without which a shrunk fit flatters its rows.
    noisy_variances: np.ndarray | None


def make_problem(
    root: Space, plan: Plan, settings: Settings, shape: Shape, shrinkage: float
) -> "Problem":
    if plan.exact is not None:
        edge = plan.solving_space(root).sketch(plan.sketch, shape.order).edge
        least = edge if plan.sketch.dense else _LEAST_SHRINKAGE * edge
        # A shrinkage of 0 here is that of a model with no dynamics, which has nothing to solve.
        if 0 < shrinkage < least:
            plan = plan.exact
    kind = GrowingProblem if plan.route == "growth" else ExactProblem
    return kind(root, plan, settings, shape, shrinkage)


class Problem:
    """It serves every size up to the shape's, all on the same windows."""

    mean: np.ndarray
    scale: np.ndarray
    channels: Channels | None  # None where no Gram matrix is formed

    def __init__(
        self, root: Space, plan: Plan, settings: Settings, shape: Shape, shrinkage: float
    ) -> None:
        self.root = root
        self.plan = plan
        self.settings = settings
        self.shrinkage = shrinkage
        self.space = plan.solving_space(root)
        self.shape = shape._replace(n_channels=self.space.n_channels)
        self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def rank(self) -> int:
        raise NotImplementedError

    def freedom(self) -> float:
        """Return the number of directions that the shrinkage leaves free."""
        raise NotImplementedError

    def solve(self, tol: float, max_iter: int) -> Solution:
        """Solve at the full size."""
        raise NotImplementedError

    def solve_smaller(self, n_components: int, order: int, tol: float, max_iter: int) -> SmallerFit:
        """Solve one size of a grid."""
        raise NotImplementedError

    def check_rank(self, n_components: int) -> None:
        if self.plan.start == "sketch":
            sketch = self.space.sketch(self.plan.sketch, self.shape.order)
            if n_components <= sketch.n_axes:  # which shows enough rank, with no factorisation
                return
        if (rank := self.rank()) == 0:
            raise ValueError(ALL_CONSTANT)
        if n_components > rank:
            raise ValueError(
                f"n_components={n_components} is above the rank of the data, which is {rank}. "
                "Constant channels, copies and sums of others add nothing to the rank. Lower "
                "n_components."
            )

    def _given_start(self) -> np.ndarray | None:
        """Return the user's weights, as rows of the standardised coordinates of the space."""
        start = self.settings.start
        if isinstance(start, str):
            return None
        scale = self.scale if self.space is self.root else self.root.products.standard.scale
        return self.space.lower(start.T * scale) * (self.scale > 0)


def _independent_basis(rows: np.ndarray) -> np.ndarray:
    basis = orthonormal(np.array(rows, order="C"))
    if np.any(np.abs(np.sum(basis * rows, axis=1)) <= 1e-10 * np.linalg.norm(rows, axis=1)):
        raise ValueError(DEPENDENT_START)
    return basis


class ExactProblem(Problem):
    """The channels are whitened exactly, and the core iterates on the moments or on the data."""

    channels: Channels

    def _prepare(self) -> None:
        shape = self.shape
        lagged = self.plan.route == "moments"
        require_memory(
            shape.moment_bytes if lagged else shape.data_bytes,
            f"A fit to {shape.n_channels:,} channels at order {shape.order}",
            "Set max_rank, or lower the order.",
        )
        self.channels = self.space.channels(shape.order, lagged, refined=True)
        self.mean = self.channels.mean
        self.scale = self.channels.scale
        is_started = self.plan.start in (None, "sketch")
        self.whitening = self.space.whitening(
            self.channels, shape.order, self.shrinkage, is_started
        )
        self._starts: dict[int, np.ndarray] = {}  # by order; the first rows start a smaller size
        if lagged:
            moments = self.space.moments(shape.order)
            self._moments = MomentRoute.from_moments(self.whitening, moments)

    def rank(self) -> int:
        if self.shrinkage == 0:
            return self.whitening.rank
        return rank_of(self.channels.correlation, self.channels.rounding)

    def freedom(self) -> float:
        basis = self.whitening.basis
        return self.whitening.rank - self.shrinkage * float(np.vdot(basis, basis))

    def statistics(self, order: int) -> Statistics:
        if self.plan.route == "moments":
            return self._moments.at_order(order)
        n, _, k, top = self.shape
        passes = self.space.passes(top, order, self.mean, self.scale, k)
        return DataRoute(self.whitening, passes, order, n)

    def _start(self, n_components: int, order: int) -> str | np.ndarray:
        weights = self._given_start()
        if self.plan.start == "sketch":
            sketch = self.space.sketch(self.plan.sketch, self.shape.order)
            moments = sketch.blocks(self.shape.order)[-1].shortened(order)
            route = route_of(moments.products, moments.n_windows, order, self.shrinkage)
            weights = product(first_weights(route, n_components), sketch.axes(sketch.n_axes))
        if weights is None:
            return str(self.plan.start)
        return _independent_basis(self.whitening.to_basis(weights))

    def _run(
        self, n_components: int, order: int, start: str | np.ndarray, tol: float, max_iter: int
    ) -> Solution:
        iteration = self.settings.iteration
        return solve(self.statistics(order), n_components, start, iteration, tol, max_iter)

    def solve(self, tol: float, max_iter: int) -> Solution:
        """A slow fit on the data moves to the moments when the plan says so."""
        _, _, k, order = self.shape
        budget = int(min(max_iter, self.plan.data_steps))
        first = self._run(k, order, self._start(k, order), tol, budget)
        if first.converged or budget == max_iter:
            return first
        plan = self.plan._replace(route="moments")
        moved = ExactProblem(self.root, plan, self.settings, self.shape, self.shrinkage)
        weights = product(first.basis, self.whitening.basis)
        start = _independent_basis(moved.whitening.to_basis(weights))
        rest = moved._run(k, order, start, tol, max_iter - first.n_iter)
        rest.n_iter += first.n_iter
        return rest

    def solve_smaller(self, n_components: int, order: int, tol: float, max_iter: int) -> SmallerFit:
        start = self._start(n_components, order)
        if isinstance(start, str):
            if len(self._starts.get(order, ())) < n_components:
                statistics = self.statistics(order)
                self._starts[order] = solve(statistics, n_components, start, "none", 0, 0).basis
            start = self._starts[order][:n_components]
        solution = self._run(n_components, order, start, tol, max_iter)
        if not self.shrinkage:
            return SmallerFit(solution, None)
        (variances,) = innovation_variances(self.statistics(order), solution.basis, [n_components])
        return SmallerFit(solution, variances)


class GrowingProblem(Problem):
    """The same problem with no matrix of all the channels, solved by growing the sketch."""

    def _prepare(self) -> None:
        how = self.plan.sketch
        self.sketch = self.space.sketch(how, self.shape.order)
        standard = self.sketch.coordinates.products.standard
        self.mean = standard.mean
        self.scale = standard.scale
        self.channels = self.space.channels(self.shape.order, lagged=False) if how.dense else None

    def rank(self) -> int:
        """Unless the sketch holds all the data, the most that the rank can be."""
        return self.sketch.most_rank if self.sketch.edge else self.sketch.n_axes

    def freedom(self) -> float:
        sketch = self.sketch
        inside = np.sum(sketch.variances / (sketch.variances + self.shrinkage))
        n_outside = sketch.most_rank - sketch.n_axes
        return float(inside + n_outside * sketch.outside / (sketch.outside + self.shrinkage))

    def _grow(self, n_components: int, order: int, tol: float, max_iter: int) -> Grown:
        weights = self._given_start()
        start = n_components if weights is None else _independent_basis(weights)
        return grow(self.sketch, self.shape.order, order, self.shrinkage, start, tol, max_iter)

    def solve(self, tol: float, max_iter: int) -> Solution:
        """One last pass gives the weights, the loadings, and the sketch's axes for the model."""
        _, _, k, order = self.shape
        grown = self._grow(k, order, tol, max_iter)
        windows = self.sketch.layout.windows(order, order)
        shares = windows.weights / windows.total
        coordinates = grown.coordinates
        is_rougher = coordinates.dtype == np.float32 and self.space.precision == EPS
        series = grown.latent.scores[: 0 if is_rougher else k] * shares
        n_series = len(series)
        n_axes = self.settings.n_factors or self.sketch.n_axes
        lifts_axes = not self.sketch.has_axes(n_axes)
        if lifts_axes:
            series = np.vstack([series, self.sketch.regression_series(n_axes)])
        weights, covariances = coordinates.lift(grown.latent.coefficients, series)
        if lifts_axes:
            self.sketch.keep_axes(covariances[n_series:])
        if is_rougher:  # float32 only found the weights; the model has all the digits of the data
            latent = coordinates.products.multiply(weights)
            grown = grown._replace(gamma=windows.products(latent, latent) / windows.total)
            cross = coordinates.products.adjoint(latent * shares)
        else:
            cross = covariances[:k].astype(float)
            # Rounding in float32 would leave R'P a little off the identity.
            cross = grown.gamma[:k, :k] @ np.linalg.inv(cross @ weights.T) @ cross
        return _solution_of(grown, weights, cross, self.scale)

    def solve_smaller(self, n_components: int, order: int, tol: float, max_iter: int) -> SmallerFit:
        grown = self._grow(n_components, order, tol, max_iter)
        own_covariance = grown.gamma[:n_components, :n_components].copy()
        solution = _solution_of(grown, np.eye(n_components), own_covariance, np.ones(n_components))
        return SmallerFit(solution, grown.noisy_variances)


def _solution_of(
    grown: Grown, weights: np.ndarray, cross: np.ndarray, scale: np.ndarray
) -> Solution:
    gamma = grown.gamma + LATENT_FLOOR * np.eye(len(grown.gamma))
    solution = Solution.from_covariances(weights, cross, gamma, scale, False)
    solution.n_iter = grown.n_iter
    solution.converged = grown.converged
    return solution
