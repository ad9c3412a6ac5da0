"""Carry out a plan: from a space's statistics to the parameters of any size up to its own."""

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import orthonormal, product
from predvar._core.projection_products import Passes
from predvar._core.routes import DataRoute, MomentRoute, Statistics
from predvar._core.solver import ROUGH_TOL, solve
from predvar._core.whitening import Channels, SketchWhitening, Whitening, rank_of
from predvar._input.settings import Settings
from predvar._memory import require_memory
from predvar._plan import Plan, Shape
from predvar._statistics.projections import ALL_CONSTANT
from predvar._statistics.space import Space

_START_STEPS = 30  # in the sketch, whose optimum is only roughly the true one


def make_problem(
    root: Space, plan: Plan, settings: Settings, shape: Shape, shrinkage: float
) -> "Problem":
    if plan.exact is None:
        return Problem(root, plan, settings, shape, shrinkage)
    sketch = root.planned(plan).sketch(plan.sketch, shape.order)
    if shrinkage < sketch.edge or len(sketch.axes) <= shape.n_components:
        return Problem(root, plan.exact, settings, shape, shrinkage)
    return SketchedProblem(root, plan, settings, shape, shrinkage)


class Problem:
    """One whitening, which serves every order up to the shape's, all on the same windows."""

    mean: np.ndarray
    scale: np.ndarray
    channels: Channels | None  # None where no Gram matrix is formed
    whitening: Whitening

    def __init__(
        self, root: Space, plan: Plan, settings: Settings, shape: Shape, shrinkage: float
    ) -> None:
        self.root, self.plan, self.settings, self.shrinkage = root, plan, settings, shrinkage
        self.space = root.planned(plan)
        self.shape = Shape(shape.n_windows, self.space.n_channels, *shape[2:])
        self._whiten()

    def _whiten(self) -> None:
        shape, lagged = self.shape, self.plan.route == "moments"
        require_memory(
            shape.moment_bytes if lagged else shape.data_bytes,
            f"A fit to {shape.n_channels:,} channels at order {shape.order}",
            "Set max_rank, or lower the order.",
        )
        self.channels = channels = self.space.channels(shape.order, lagged, refined=True)
        self.mean, self.scale = channels.mean, channels.scale
        self.whitening = self.space.whitening(channels, shape.order, self.shrinkage)
        if lagged:
            moments = self.space.moments(shape.order)
            self._moments = MomentRoute.from_moments(self.whitening, moments)

    def rank(self) -> int:
        channels = self.whitening.channels
        if self.shrinkage == 0:
            return self.whitening.rank
        return rank_of(channels.correlation, channels.rounding)

    def check_rank(self, n_components: int) -> int:
        if (rank := self.rank()) == 0:
            raise ValueError(ALL_CONSTANT)
        if n_components > rank:
            raise ValueError(
                f"n_components={n_components} is above the rank of the data, which is {rank}. "
                "Constant channels, copies and sums of others add nothing to the rank. Lower "
                "n_components."
            )
        return rank

    def freedom(self) -> float:
        """Return the number of directions that the shrinkage leaves free."""
        basis = self.whitening.basis
        return self.whitening.rank - self.shrinkage * float(np.vdot(basis, basis))

    def statistics(self, order: int) -> Statistics:
        if self.plan.route == "moments":
            return self._moments.at_order(order)
        return DataRoute(self.whitening, self._passes(order))

    def _passes(self, order: int) -> Passes:
        _, _, k, top = self.shape
        return self.space.passes(top, order, self.mean, self.scale, k)

    def start(self, order: int, n_components: int) -> str | np.ndarray:
        start = self.settings.start
        if isinstance(start, str):
            return self.plan.start or start
        scale = self.scale if self.space is self.root else self.root.standard(0, False)[1]
        return self._basis_of(self.space.lower(start.T * scale))

    def run(
        self, statistics: Statistics, start: str | np.ndarray, tol: float, max_iter: int
    ) -> Solution:
        k = self.shape.n_components if isinstance(start, str) else len(start)
        return solve(statistics, k, start, self.settings.iteration, tol, max_iter)

    def solve(self, tol: float, max_iter: int) -> Solution:
        """Solve at the full size, moving to the moments when the plan says so."""
        _, _, k, order = self.shape
        budget = int(min(max_iter, self.plan.data_steps))
        first = self.run(self.statistics(order), self.start(order, k), tol, budget)
        if first.converged or budget == max_iter:
            return first
        plan = self.plan._replace(route="moments")
        moved = Problem(self.root, plan, self.settings, self.shape, self.shrinkage)
        start = moved._basis_of(product(first.basis, self.whitening.basis))
        rest = moved.run(moved.statistics(order), start, tol, max_iter - first.n_iter)
        rest.n_iter += first.n_iter
        return rest

    def _basis_of(self, weights: np.ndarray) -> np.ndarray:
        """Return the orthonormal white basis of the latent variables of standardised weights."""
        white = self.whitening.to_basis(weights * (self.scale > 0))
        basis, lengths = orthonormal(np.array(white, order="C")), np.linalg.norm(white, axis=1)
        if np.any(np.abs(np.sum(basis * white, axis=1)) <= 1e-10 * lengths):
            raise ValueError(
                "The columns of init give latent series that are constant or depend on each "
                "other. Pass independent weights, or init='auto'."
            )
        return basis


class SketchedProblem(Problem):
    """The same problem in all the channels; the sketch only starts and preconditions it."""

    def _whiten(self) -> None:
        space, how, order = self.space, self.plan.sketch, self.shape.order
        self.sketch = sketch = space.sketch(how, order)
        self.mean, self.scale = space.standard(order, how.dense)
        self.channels = space.channels(order, lagged=False) if how.dense else None
        moments = sketch.blocks(order)[-1]
        within = Whitening(Channels(moments, moments.unit), self.shrinkage)
        self.whitening = SketchWhitening(within, sketch.axes, sketch.outside, self.scale)
        self._moments = MomentRoute.from_moments(within, moments)

    def rank(self) -> int:
        """Unless the sketch holds all the data, the most that the rank can be."""
        return self.sketch.most_rank if self.sketch.edge else len(self.sketch.axes)

    def freedom(self) -> float:
        sketch = self.sketch
        variances = np.r_[
            sketch.variances, [sketch.outside] * (sketch.most_rank - len(sketch.axes))
        ]
        return float(np.sum(variances / (variances + self.shrinkage)))

    def statistics(self, order: int) -> Statistics:
        return DataRoute(self.whitening, self._passes(order), self._moments.at_order(order))

    def start(self, order: int, n_components: int) -> str | np.ndarray:
        if self.plan.start is None:
            return super().start(order, n_components)
        within = self._moments.at_order(order)
        basis = solve(within, n_components, "box-tiao", "ml", ROUGH_TOL, _START_STEPS).basis
        return product(basis, self.sketch.axes)
