"""Carry out a plan: solve for the latent variables, from the statistics of a space.

`ExactProblem` takes the routes "moments" and "data", and `GrowingProblem` the route "growth".
"""

from typing import NamedTuple

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import orthonormal, product
from predvar._core.routes import DataRoute, MomentRoute, Statistics
from predvar._core.solver import innovation_variances, solve
from predvar._core.whitening import Channels, rank_of
from predvar._data.settings import Settings
from predvar._fit.growth import LATENT_FLOOR, GrownFit, grow, moment_route, starting_weights
from predvar._fit.plan import Plan
from predvar._runtime.memory import require_memory
from predvar._runtime.numerics import EPS
from predvar._statistics.projections import ALL_CONSTANT
from predvar._statistics.shape import Shape
from predvar._statistics.space import Space

# Growth needs a shrinkage of at least this share of the sketch's edge. With less it takes so many
# steps that any exact whitening is faster.
_LEAST_GROWTH_SHRINKAGE = 0.1
# A starting weight vector depends on the earlier ones if they leave less than this share of it.
_DEPENDENCE_TOL = 1e-10


class GridFit(NamedTuple):
    """The fit of one size of a grid."""

    solution: Solution  # Its weights and loadings may be in other coordinates than the channels.
    # The innovation variances (l,) with the shrinkage's noise, or None if there is no shrinkage.
    # Without that noise, a shrunk fit looks better on its own rows than it is.
    noisy_variances: np.ndarray | None


def make_problem(
    root: Space, plan: Plan, settings: Settings, *, shape: Shape, shrinkage: float
) -> "Problem":
    """Return the problem that the plan describes, now that the shrinkage is known."""
    if plan.exact is not None:
        sketching = plan.sketch
        edge = plan.solving_space(root).sketch(sketching, shape.order).edge
        least_shrinkage = edge if sketching.dense else _LEAST_GROWTH_SHRINKAGE * edge
        # A shrinkage of 0 here is that of a model with no dynamics, which has nothing to solve.
        if 0 < shrinkage < least_shrinkage:
            plan = plan.exact
    kind = GrowingProblem if plan.route == "growth" else ExactProblem
    return kind(root, plan, settings, shape=shape, shrinkage=shrinkage)


class Problem:
    """Data that is ready to be solved at any size up to `shape`, always on the same windows.

    Attributes
    ----------
    root, space : Space
        The channels, and the coordinates that the fit is solved in. They are often the same.
    shape : Shape
        The largest size, and the number of coordinates of `space`.
    mean, scale : ndarray of shape (shape.n_channels,)
        What standardises those coordinates.
    channels : Channels or None
        Their correlation matrix, if one is formed.
    """

    mean: np.ndarray
    scale: np.ndarray
    channels: Channels | None

    def __init__(
        self, root: Space, plan: Plan, settings: Settings, *, shape: Shape, shrinkage: float
    ) -> None:
        self.root = root
        self.plan = plan
        self.settings = settings
        self.shrinkage = shrinkage
        self.space = plan.solving_space(root)
        if self.space is not root:
            shape = shape._replace(n_channels=self.space.n_channels)
        self.shape = shape
        self._prepare()

    def _prepare(self) -> None:
        """Read the data, and set `mean`, `scale` and `channels`."""
        raise NotImplementedError

    def rank(self) -> int:
        """Return the number of directions that the data varies in."""
        raise NotImplementedError

    def degrees_of_freedom(self) -> float:
        """Return the effective number of directions that the shrinkage leaves free.

        As in ridge regression, it is the sum of d / (d + shrinkage) over the principal variances d.
        """
        raise NotImplementedError

    def solve(self, *, tol: float, max_iter: int) -> Solution:
        """Return the solution at the full size."""
        raise NotImplementedError

    def solve_size(self, n_components: int, order: int, *, tol: float, max_iter: int) -> GridFit:
        """Return the fit of one size of a grid."""
        raise NotImplementedError

    def check_rank(self, n_components: int) -> None:
        """Raise a ValueError if the data is constant, or has a rank below `n_components`."""
        if self.plan.start == "sketch":
            sketch = self.space.sketch(self.plan.sketch, self.shape.order)
            if n_components <= sketch.n_axes:  # This shows enough rank, with no factorisation.
                return
        rank = self.rank()
        if rank == 0:
            raise ValueError(ALL_CONSTANT)
        if n_components > rank:
            raise ValueError(
                f"n_components={n_components} is above the rank of the data, which is {rank}. "
                "Constant channels, copies and sums of others add nothing to the rank. Lower "
                "n_components."
            )

    def _given_weights(self) -> np.ndarray | None:
        """Return the user's starting weights, as l rows in the standardised coordinates."""
        start = self.settings.start
        if isinstance(start, str):
            return None
        scale = self.scale if self.space is self.root else self.root.products.standard.scale
        return self.space.lower(start.T * scale) * (self.scale > 0)


def _independent_basis(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the same span, or raise if these rows depend on each other."""
    basis = orthonormal(np.array(rows, order="C"))
    new_lengths = np.abs(np.sum(basis * rows, axis=1))
    if np.any(new_lengths <= _DEPENDENCE_TOL * np.linalg.norm(rows, axis=1)):
        raise ValueError(
            "The columns of init give latent series that are constant or depend on each other. "
            "Pass independent weights, or init='auto'."
        )
    return basis


class ExactProblem(Problem):
    """The channels are whitened exactly, and the solver iterates on the moments or on the data."""

    channels: Channels

    def _prepare(self) -> None:
        shape = self.shape
        order = shape.order
        uses_moments = self.plan.route == "moments"
        require_memory(
            shape.moment_bytes if uses_moments else shape.data_bytes,
            f"A fit to {shape.n_channels:,} channels at order {order}",
            "Set max_rank, or lower the order.",
        )
        self.channels = self.space.channels(order, lagged=uses_moments, refined=True)
        self.mean = self.channels.mean
        self.scale = self.channels.scale
        starts_from_weights = self.plan.start in (None, "sketch")
        self.whitening = self.space.whitening(
            self.channels, order, self.shrinkage, starts_from_weights
        )
        self._starts_by_order: dict[int, np.ndarray] = {}
        if uses_moments:
            self._moments = MomentRoute.from_moments(self.whitening, self.space.moments(order))

    def rank(self) -> int:
        if self.shrinkage == 0:
            return self.whitening.rank
        # With its noise added, the covariance that was whitened has full rank whatever the data.
        return rank_of(self.channels.correlation, self.channels.rounding)

    def degrees_of_freedom(self) -> float:
        # The squared norm of the whitening basis is the sum of 1 / (d + shrinkage).
        basis = self.whitening.basis
        return self.whitening.rank - self.shrinkage * float(np.vdot(basis, basis))

    def statistics(self, order: int) -> Statistics:
        """Return what the solver iterates on, at an order up to the problem's own."""
        if self.plan.route == "moments":
            return self._moments.at_order(order)
        shape = self.shape
        passes = self.space.passes(shape.order, order, self.mean, self.scale, shape.n_components)
        return DataRoute(self.whitening, passes, order, shape.n_windows)

    def _start(self, n_components: int, order: int) -> str | np.ndarray:
        """Return the name of a start, or l orthonormal rows in the whitened coordinates."""
        if self.plan.start == "sketch":
            weights = self._weights_from_sketch(n_components, order)
            return _independent_basis(self.whitening.to_basis(weights))
        if self.plan.start is not None:
            return self.plan.start
        given = self._given_weights()
        assert given is not None
        return _independent_basis(self.whitening.to_basis(given))

    def _weights_from_sketch(self, n_components: int, order: int) -> np.ndarray:
        """Return the weights (l, p) of a rough fit within the sketch."""
        sketch = self.space.sketch(self.plan.sketch, self.shape.order)
        moments = sketch.total_moments(self.shape.order).shortened(order)
        route = moment_route(
            moments.products, moments.n_windows, order=order, shrinkage=self.shrinkage
        )
        return product(starting_weights(route, n_components), sketch.axes(sketch.n_axes))

    def solve(self, *, tol: float, max_iter: int) -> Solution:
        n_components = self.shape.n_components
        order = self.shape.order
        start = self._start(n_components, order)
        n_steps = int(min(max_iter, self.plan.data_steps))
        iteration = self.settings.iteration
        solution = solve(self.statistics(order), n_components, start, iteration, tol, n_steps)
        if solution.converged or n_steps == max_iter:
            return solution
        return self._finish_on_moments(solution, tol=tol, max_iter=max_iter)

    def _finish_on_moments(self, begun: Solution, *, tol: float, max_iter: int) -> Solution:
        """Go on with a fit that has proved so slow on the data that the moments are cheaper."""
        plan = self.plan._replace(route="moments")
        problem = ExactProblem(
            self.root, plan, self.settings, shape=self.shape, shrinkage=self.shrinkage
        )
        weights = product(begun.basis, self.whitening.basis)
        start = _independent_basis(problem.whitening.to_basis(weights))
        statistics = problem.statistics(self.shape.order)
        n_steps = max_iter - begun.n_iter
        solution = solve(statistics, len(start), start, self.settings.iteration, tol, n_steps)
        solution.n_iter += begun.n_iter
        return solution

    def solve_size(self, n_components: int, order: int, *, tol: float, max_iter: int) -> GridFit:
        start = self._start(n_components, order)
        if isinstance(start, str):
            start = self._shared_start(start, n_components, order)
        iteration = self.settings.iteration
        solution = solve(self.statistics(order), n_components, start, iteration, tol, max_iter)
        if not self.shrinkage:
            return GridFit(solution, noisy_variances=None)
        (variances,) = innovation_variances(self.statistics(order), solution.basis, [n_components])
        return GridFit(solution, noisy_variances=variances)

    def _shared_start(self, name: str, n_components: int, order: int) -> np.ndarray:
        """Return a named start's rows. They are ranked, so a larger start serves smaller sizes."""
        if len(self._starts_by_order.get(order, ())) < n_components:
            statistics = self.statistics(order)
            found = solve(statistics, n_components, name, iteration="none", tol=0, max_iter=0)
            self._starts_by_order[order] = found.basis
        return self._starts_by_order[order][:n_components]


class GrowingProblem(Problem):
    """The same problem with no whitening of all the channels, solved by growing a sketch."""

    def _prepare(self) -> None:
        sketching = self.plan.sketch
        self.sketch = self.space.sketch(sketching, self.shape.order)
        standard = self.sketch.coordinates.products.standard
        self.mean = standard.mean
        self.scale = standard.scale
        self.channels = None
        if sketching.dense:
            self.channels = self.space.channels(self.shape.order, lagged=False)

    def rank(self) -> int:
        """Return the rank if the sketch holds all of the data, and otherwise an upper bound."""
        return self.sketch.rank_bound if self.sketch.edge else self.sketch.n_axes

    def degrees_of_freedom(self) -> float:
        sketch = self.sketch
        inside = np.sum(sketch.variances / (sketch.variances + self.shrinkage))
        # The directions outside the sketch are taken to share their variance evenly.
        n_outside = sketch.rank_bound - sketch.n_axes
        outside = n_outside * sketch.outside / (sketch.outside + self.shrinkage)
        return float(inside + outside)

    def _grow(self, n_components: int, order: int, *, tol: float, max_iter: int) -> GrownFit:
        given = self._given_weights()
        return grow(
            self.sketch,
            n_components,
            order,
            window_order=self.shape.order,
            shrinkage=self.shrinkage,
            start=None if given is None else _independent_basis(given),
            tol=tol,
            max_iter=max_iter,
        )

    def solve(self, *, tol: float, max_iter: int) -> Solution:
        k = self.shape.n_components
        order = self.shape.order
        grown = self._grow(k, order, tol=tol, max_iter=max_iter)
        windows = self.sketch.layout.windows(order, order)
        window_shares = windows.weights / windows.total

        if grown.coordinates.dtype == np.float32 and self.space.precision == EPS:
            # Single precision only found the weights. The model gets all the digits of the data.
            no_series = np.empty((0, len(window_shares)))
            weights, _ = self._to_channels(grown, no_series)
            products = grown.coordinates.products
            latent = products.multiply(weights)
            grown = grown._replace(gamma=windows.products(latent, latent) / windows.total)
            cross = products.adjoint(latent * window_shares)
        else:
            weights, cross = self._to_channels(grown, grown.latent.scores * window_shares)
            cross = cross.astype(float)
            # Rounding in float32 would leave R'P a little off the identity.
            cross = grown.gamma[:k, :k] @ np.linalg.inv(cross @ weights.T) @ cross
        return _solution_of(grown, weights, cross, scale=self.scale)

    def _to_channels(self, grown: GrownFit, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit's weights (l, p), and each series' products with the channels.

        This is the last pass over the data, so it also finds the axes of the sketch, which the
        model's covariance needs.
        """
        n_axes = self.settings.n_factors or self.sketch.n_axes
        if self.sketch.has_axes(n_axes):
            return grown.coordinates.lift(grown.latent.coefficients, series)
        n_series = len(series)
        series = np.vstack([series, self.sketch.regression_series(n_axes)])
        weights, products = grown.coordinates.lift(grown.latent.coefficients, series)
        self.sketch.keep_axes(products[n_series:])
        return weights, products[:n_series]

    def solve_size(self, n_components: int, order: int, *, tol: float, max_iter: int) -> GridFit:
        grown = self._grow(n_components, order, tol=tol, max_iter=max_iter)
        # A grid needs no loadings, so the latent series stand in for the channels and save a pass.
        own_covariance = grown.gamma[:n_components, :n_components].copy()
        identity = np.eye(n_components)
        solution = _solution_of(grown, identity, own_covariance, scale=np.ones(n_components))
        return GridFit(solution, noisy_variances=grown.noisy_variances)


def _solution_of(
    grown: GrownFit, weights: np.ndarray, cross: np.ndarray, *, scale: np.ndarray
) -> Solution:
    """Return the solution with these weights and covariances with the channels, each (l, p)."""
    gamma = grown.gamma + LATENT_FLOOR * np.eye(len(grown.gamma))
    solution = Solution.from_covariances(weights, cross, gamma, scale, univariate=False)
    solution.n_iter = grown.n_iter
    solution.converged = grown.converged
    return solution
