"""A source and a method, ready to be solved at any shrinkage and at any size up to its own."""

from typing import NamedTuple

import numpy as np

from predvar._core.canonical import Parameters
from predvar._core.routes import Statistics
from predvar._core.solver import solve
from predvar._core.whitening import Whitening
from predvar._input.settings import Settings
from predvar._memory import fits_in_memory
from predvar._statistics.plan import Shape, automatic_start, wants_moments
from predvar._statistics.projections import ALL_CONSTANT
from predvar._statistics.route import Route
from predvar._statistics.sources import Rows, Source

_FEWEST_DATA_STEPS = 20


class Solution(NamedTuple):
    parameters: Parameters
    basis: np.ndarray  # (l, rank), in the white coordinates of the statistics
    n_iter: int
    converged: bool


class Problem:
    """`scale`, if given, standardises the channels in place of their own standard deviations."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        size: tuple[int, int],
        scale: np.ndarray | None,
        n_solves: int = 1,
    ) -> None:
        self.source, self.settings, self._scale = source, settings, scale
        self.shape = shape = Shape(source.n_windows(size[1]), source.n_channels, *size)
        start = settings.start
        named = start if isinstance(start, str) else None
        if named == "auto":
            start = named = automatic_start(shape)
        self._start, rows = start, None
        if (
            isinstance(source, Rows)
            and source.in_memory
            and named in (None, "subspace")
            and not wants_moments(shape, n_solves, source)
        ):
            rows = source
        self.route = Route(source, shape, rows, scale)

    def check_rank(self, n_components: int) -> None:
        rank = self.route.rank
        if rank == 0:
            raise ValueError(ALL_CONSTANT)
        if n_components > rank:
            raise ValueError(
                f"n_components={n_components} is above the rank of the data, which is {rank}. "
                "Constant channels, copies and sums of others add nothing to the rank. Lower "
                "n_components."
            )

    def start(self, whitening: Whitening) -> str | np.ndarray:
        if isinstance(self._start, str):
            return self._start
        return basis_of(self._start.T * whitening.channels.scale, whitening)

    def ranked_start(self, statistics: Statistics, n_components: int) -> np.ndarray:
        """Return a basis whose first rows are the start for each smaller size."""
        return solve(statistics, n_components, self.start(statistics.whitening), "none", 0, 0)[1]

    def run(
        self, statistics: Statistics, start: str | np.ndarray, tol: float, max_iter: int
    ) -> Solution:
        k = self.shape.n_components if isinstance(start, str) else len(start)
        return Solution(*solve(statistics, k, start, self.settings.iteration, tol, max_iter))

    def solve(self, shrinkage: float, tol: float, max_iter: int) -> Solution:
        """Solve at the full size. A slow search leaves the data route once that stops paying."""
        shape, budget = self.shape, max_iter
        if self.route.reads_data and fits_in_memory(shape.moment_bytes):
            budget = int(min(max_iter, max(shape.steps_to_break_even, _FEWEST_DATA_STEPS)))
        (statistics,) = self.route.statistics(shrinkage, [shape.order])
        first = self.run(statistics, self.start(statistics.whitening), tol, budget)
        if first.converged or budget == max_iter:
            return first
        weights = first.basis @ statistics.whitening.basis
        self.route = Route(self.source, shape, None, self._scale)
        (statistics,) = self.route.statistics(shrinkage, [shape.order])
        start = basis_of(weights, statistics.whitening)
        rest = self.run(statistics, start, tol, max_iter - first.n_iter)
        return rest._replace(n_iter=first.n_iter + rest.n_iter)


def basis_of(weights: np.ndarray, whitening: Whitening) -> np.ndarray:
    """Return the orthonormal white basis of the latent variables of standardised weights (l, p)."""
    loadings = weights @ whitening.channels.correlation + whitening.shrinkage * weights
    white = loadings @ whitening.basis.T
    lengths = np.linalg.norm(white, axis=1)
    basis, triangle = np.linalg.qr(white.T)
    if np.any(np.abs(np.diagonal(triangle)) <= 1e-10 * lengths):
        raise ValueError(
            "The columns of init give latent series that are constant or depend on each other. "
            "Pass independent weights, or init='auto'."
        )
    return basis.T
