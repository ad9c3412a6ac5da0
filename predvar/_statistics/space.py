"""The coordinates that a fit is solved in, and their statistics, each computed once."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from predvar._core.dense import product
from predvar._core.projection_products import Passes
from predvar._core.row_gram import row_space
from predvar._core.series import Series
from predvar._core.whitening import Channels, Whitening
from predvar._input.chunks import Chunk
from predvar._input.row_counts import RowCounts
from predvar._input.rows import Rows
from predvar._memory import require_memory
from predvar._plan import Plan, Shape, Sketching
from predvar._scaling import reciprocal
from predvar._statistics.gram import channels_of
from predvar._statistics.moments import Moments
from predvar._statistics.projections import ALL_CONSTANT, make_passes, mean_and_scale, scores_of
from predvar._statistics.sketch import Sketch, make_sketch
from predvar._statistics.sums import NestedMoments
from predvar._threads import share_out

Map = Callable[[np.ndarray], np.ndarray]


class Space:
    """The channels themselves, or scores that stand in for them.

    Scores lie on orthonormal axes of the standardised channels. `lift` takes rows of them to the
    channels, and `lower` projects back.
    """

    sums: NestedMoments | None = None  # of the highest order so far
    keeps_heads = False  # so that those give the lower orders with no second pass
    highest_order = sys.maxsize  # that it can give
    total = 0.0  # the variance that scores stand for; 0 for the channels themselves

    def __init__(self, rows: Rows, maps: tuple[Map, Map] | None = None) -> None:
        self.rows, self._maps, self.place, self.row_counts = rows, maps, rows.place, rows.row_counts
        self.n_channels, self.precision = rows.n_channels, rows.precision
        self.n_windows: Callable[[int], int] = rows.n_windows
        self.scale = None if maps is None else np.ones(rows.n_channels)
        self._kept: dict[Any, Any] = {}

    def shape(self, n_components: int, order: int) -> Shape:
        return Shape(self.n_windows(order), self.n_channels, n_components, order)

    def lift(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._maps is None else self._maps[0](rows)

    def lower(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._maps is None else self._maps[1](rows)

    def planned(self, plan: Plan) -> "Space":
        """Return the space that the plan solves in."""
        space = self._row_space if plan.row_space else self
        if (how := plan.truncation) is None:
            return space
        return space._once((how, plan.holds_out), lambda: space._truncated(how, plan.holds_out))

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def moments(self, order: int) -> Moments:
        kept = self.sums
        if kept is None or kept.top.order < order or not (kept.top.order == order or kept.heads):
            self.sums = kept = NestedMoments.of(self.rows, order, self.keeps_heads)
        return kept.moments(order)

    def channels(self, order: int, lagged: bool, refined: bool = False) -> Channels:
        """Return the mean, scale and correlation, from the lagged moments or a Gram matrix."""
        if lagged:  # never kept: they belong to the shift and unit of the moments as they are now
            return Channels(self.moments(order), self.scale)

        def make() -> Channels:
            if self.sums is not None and self.sums.heads and self.sums.top.order >= order:
                return Channels(self.moments(order), self.scale)
            found, self._kept["plain", order] = channels_of(self.rows, order, self.scale, refined)
            return found

        return self._once(("channels", order), make)

    def passes(self, top: int, order: int, mean: np.ndarray, scale: np.ndarray, k: int) -> Passes:
        """Return the data route's products at `order`, over the windows of the order `top`."""
        chunk = Chunk([rows[top - order :] for rows in self.rows.segments(top)], order)
        return make_passes(chunk, mean, scale, k)

    def whitening(self, channels: Channels, order: int, shrinkage: float) -> Whitening:
        plain = self._kept.get(("plain", order))
        if shrinkage == 0 and plain is not None and plain.channels is channels:
            return plain
        return Whitening(channels, shrinkage)

    @cached_property
    def _all_rows(self) -> tuple[np.ndarray, np.ndarray]:
        if self.scale is None:
            return mean_and_scale(self.rows)
        return np.zeros(len(self.scale)), self.scale

    def standard(self, order: int, dense: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the scale: those of the Gram matrix, if there is to be one."""
        if not dense:
            return self._all_rows
        channels = self.channels(order, lagged=False)
        if not channels.scale.any():
            raise ValueError(ALL_CONSTANT)
        return channels.mean, channels.scale

    def sketch(self, how: Sketching, order: int) -> Sketch:
        def make() -> Sketch:
            n, p = self.rows.n_rows * self.rows.in_memory, self.rows.n_channels
            task = f"Finding {how.n_axes} principal axes of {p:,} channels"
            require_memory(8 * how.n_axes * (4 * p + 3 * n), task, "Set a small max_rank.")
            mean, scale = self.standard(order, how.dense)
            gram = self.channels(order, lagged=False).correlation if how.dense else None
            sketch = make_sketch(self.rows, mean, scale, how, gram)
            sketch.total = self.total or float(np.count_nonzero(scale))
            return sketch

        return self._once(("sketch", how, order * how.dense), make)

    @cached_property
    def _row_space(self) -> "Space":
        """Scores that lose nothing: a Cholesky factor of the rows' Gram matrix."""
        rows, (mean, scale) = self.rows, self._all_rows
        n, p, gain, segments = rows.n_rows, rows.n_channels, reciprocal(scale), rows.segments(0)
        require_memory(40 * n * n, f"A fit in the space of {n:,} rows", "Set max_rank.")
        # The squared length of a row that rounding, of the data or of our sums, could explain.
        rounding = max(rows.precision**2 * np.sum(1 + (mean * gain) ** 2), 1e-11 * p)
        factor, pivots = row_space(
            Series(segments, 0), mean, gain, rounding, *share_out(n * n * p, 8 * n * n)
        )
        triangle = factor[pivots]

        def lift(coordinates: np.ndarray) -> np.ndarray:
            mix = np.zeros((len(coordinates), n))
            mix[:, pivots] = solve_triangular(triangle.T, coordinates.T, check_finite=False).T
            lifted = make_passes(Chunk(segments, 0), mean, scale, len(mix)).combination(mix)
            return np.multiply(lifted, gain, out=lifted)

        def lower(weights: np.ndarray) -> np.ndarray:
            series = scores_of(rows, mean, scale, weights)[1].runs[0]
            return solve_triangular(triangle, series[pivots], lower=True).T

        space = Space(rows.renumbered(factor), (lift, lower))
        space.total = float(np.count_nonzero(scale))
        return space

    def _truncated(self, how: Sketching, few_rows: bool) -> "Space":
        sketch = self.sketch(how, 0)
        rotation = sketch.rotation[: how.n_kept]
        scores = sketch.scores.projected(np.zeros(len(sketch.axes)), rotation)

        # Not through self, which keeps the result: a circle would keep the rows alive.
        outer_lift, outer_lower = self._maps or (np.asarray, np.asarray)

        def lift(coordinates: np.ndarray) -> np.ndarray:
            return outer_lift(product(product(coordinates, rotation), sketch.axes))

        def lower(weights: np.ndarray) -> np.ndarray:
            return outer_lower(weights) @ sketch.axes.T @ rotation.T

        space = Space(scores.gathered() if few_rows else scores, (lift, lower))
        space.total = float(sketch.variances[: how.n_kept].sum())
        return space


class SummedSpace(Space):
    """The channels, when their moments are all that is left of the rows."""

    sums: NestedMoments

    def __init__(
        self, sums: NestedMoments, row_counts: RowCounts, scale: np.ndarray | None = None
    ) -> None:
        self.sums, self.row_counts, self.scale, self.place, self._maps = (
            sums,
            row_counts,
            scale,
            "sums",
            None,
        )
        self.n_channels, self.precision = len(sums.top.shift), sums.top.precision
        self.n_windows, self.highest_order, self._kept = sums.n_windows, sums.top.order, {}

    def shape(self, n_components: int, order: int) -> Shape:
        """Its windows are the effective ones, where older ones count for less."""
        n = self.n_windows(order)
        if n and self.sums.half_life:
            n = round(self.moments(order).n_effective)
        return Shape(n, self.n_channels, n_components, order)

    def moments(self, order: int) -> Moments:
        return self.sums.moments(order)
