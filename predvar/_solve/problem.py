"""Carry out a plan: from a space's statistics to the parameters of any size up to its own."""

from typing import NamedTuple

import numpy as np

from predvar._core.canonical import Parameters
from predvar._core.dense import orthonormal, product
from predvar._core.routes import DataRoute, MomentRoute, Statistics
from predvar._core.solver import solve
from predvar._core.whitening import Channels, SketchWhitening, Whitening, rank_of
from predvar._input.settings import Settings
from predvar._memory import require_memory
from predvar._plan import Plan, Shape
from predvar._statistics.projections import ALL_CONSTANT
from predvar._statistics.space import Space

_START_TOL, _START_STEPS = 1e-2, 30  # in the sketch, whose optimum is about this far from the true


class Solution(NamedTuple):
    parameters: Parameters  # in the coordinates of the problem's space
    basis: np.ndarray  # (l, rank), in the white coordinates of the statistics
    n_iter: int
    converged: bool


class Problem:
    """One whitening, which serves every order up to the shape's, all on the same windows."""

    def __init__(
        self, root: Space, plan: Plan, settings: Settings, shape: Shape, shrinkage: float
    ) -> None:
        self.sketch = sketch = (
            root.planned(plan).sketch(plan.sketch, shape.order) if plan.exact else None
        )
        if sketch and (shrinkage < sketch.edge or len(sketch.axes) <= shape.n_components):
            plan, self.sketch = plan.exact, None
        self.root, self.plan, self.settings, self.shrinkage = root, plan, settings, shrinkage
        self.space = space = root.planned(plan)
        self.shape = shape = shape._replace(n_channels=space.source.n_channels)
        self.channels: Channels | None = None  # None where no Gram matrix is formed
        self._moments: MomentRoute | None = None
        if self.sketch is not None:
            self.mean, self.scale = space.standard(shape.order, plan.sketch.dense)
            self.channels = space.channels(shape.order, False) if plan.sketch.dense else None
            moments = self.sketch.blocks(shape.order)[-1]
            within = Whitening(Channels(moments, moments.unit), shrinkage)
            outside = self.sketch.outside * min(1, self.sketch.room / shape.n_channels)
            self.whitening = SketchWhitening(within, self.sketch.axes, outside, self.scale)
            self._moments = MomentRoute.from_moments(within, moments)
            return
        lagged = plan.route == "moments"
        require_memory(
            shape.moment_bytes if lagged else shape.data_bytes,
            f"A fit to {shape.n_channels:,} channels at order {shape.order}",
            "Set max_rank, or lower the order.",
        )
        self.channels = channels = space.channels(shape.order, lagged, mended=True)
        self.mean, self.scale = channels.mean, channels.scale
        self.whitening = space.whitening(channels, shape.order, shrinkage)

    def rank(self) -> int:
        """Return the rank of the data, or with a sketch a number that it has at least."""
        if self.sketch is not None:
            return len(self.sketch.axes) if self.sketch.edge == 0 else self.sketch.room
        if self.shrinkage == 0:
            return self.whitening.rank
        return rank_of(self.channels.correlation, self.channels.rounding)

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
        alpha, sketch = self.shrinkage, self.sketch
        if sketch is None:
            basis = self.whitening.basis
            return self.whitening.rank - alpha * float(np.vdot(basis, basis))
        outside = (sketch.room - len(sketch.axes)) * sketch.outside / (sketch.outside + alpha)
        return float(np.sum(sketch.variances / (sketch.variances + alpha)) + outside)

    def statistics(self, order: int) -> Statistics:
        top = self.shape.order
        if self._moments is None and self.plan.route == "moments":
            self._moments = MomentRoute.from_moments(self.whitening, self.space.moments(top))
        moments = self._moments and self._moments.at_order(order)
        if self.plan.route == "moments":
            return moments
        passes = self.space.passes(top, order, self.mean, self.scale, self.shape.n_components)
        return DataRoute(self.whitening, passes, moments)

    def start(self, order: int, n_components: int) -> str | np.ndarray:
        if self.plan.start is None:
            scale = self.scale if self.space is self.root else self.root.standard(0, False)[1]
            return self._basis_of(self.space.lower(self.settings.start.T * scale))
        if self.sketch is None:
            return self.plan.start
        within = self._moments.at_order(order)
        basis = solve(within, n_components, "box-tiao", "ml", _START_TOL, _START_STEPS)[1]
        return product(basis, self.sketch.axes)

    def run(
        self, statistics: Statistics, start: str | np.ndarray, tol: float, max_iter: int
    ) -> Solution:
        k = self.shape.n_components if isinstance(start, str) else len(start)
        return Solution(*solve(statistics, k, start, self.settings.iteration, tol, max_iter))

    def solve(self, tol: float, max_iter: int) -> Solution:
        """Solve at the full size, moving to the moments when the plan says so."""
        _, _, k, order = self.shape
        budget = int(min(max_iter, self.plan.data_steps))
        first = self.run(self.statistics(order), self.start(order, k), tol, budget)
        if first.converged or budget == max_iter:
            return first
        plan = self.plan._replace(route="moments")
        moved = Problem(self.root, plan, self.settings, self.shape, self.shrinkage)
        start = moved._basis_of(first.basis @ self.whitening.basis)
        rest = moved.run(moved.statistics(order), start, tol, max_iter - first.n_iter)
        return rest._replace(n_iter=first.n_iter + rest.n_iter)

    def _basis_of(self, weights: np.ndarray) -> np.ndarray:
        """Return the orthonormal white basis of the latent variables of standardised weights."""
        weights = weights * (self.scale > 0)
        if self.sketch is None:
            loadings = product(weights, self.channels.correlation) + self.shrinkage * weights
            white = product(self.whitening.basis, loadings.T).T
        else:
            white = self.whitening.to_basis(weights)
        lengths = np.linalg.norm(white, axis=1)
        basis = orthonormal(np.array(white, order="C"))
        if np.any(np.abs(np.sum(basis * white, axis=1)) <= 1e-10 * lengths):
            raise ValueError(
                "The columns of init give latent series that are constant or depend on each "
                "other. Pass independent weights, or init='auto'."
            )
        return basis
