"""The coordinates that a fit is solved in, and their statistics, each computed once."""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from predvar._core.dense import pivoted_factor, product
from predvar._core.own_lags import OWN_ORDER
from predvar._core.projection_products import CalledPasses, Passes
from predvar._core.triangular import TriangularWhitening
from predvar._core.whitening import Channels, Whitening
from predvar._data.chunks import Chunk
from predvar._data.row_counts import RowCounts
from predvar._data.rows import Rows
from predvar._runtime.memory import require_memory
from predvar._runtime.numerics import RIDGE
from predvar._statistics.block_products import Standard
from predvar._statistics.gram import channels_of
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.noise import noise_shares, own_lag_products_of
from predvar._statistics.principal_axes import PrincipalAxes, principal_axes
from predvar._statistics.product_passes import ProductPasses
from predvar._statistics.products import Products
from predvar._statistics.projections import ALL_CONSTANT, make_passes
from predvar._statistics.shape import SKETCH_AXES, Shape, Sketching
from predvar._statistics.sketch import Sketch, make_sketch
from predvar._statistics.sums import NestedMoments

Map = Callable[[np.ndarray], np.ndarray]


class Space:
    """The channels themselves, or scores that stand in for them.

    Scores lie on orthonormal axes of the standardised channels. `lift` takes rows of them to the
    channels, and `lower` projects back.
    """

    sums: NestedMoments | None = None  # of the highest order so far
    keeps_heads = False  # so that those give the lower orders with no second pass
    highest_order = sys.maxsize  # that it can give
    total = 0.0  # the variance of all the coordinates; 0 if each that varies has a variance of 1
    standard: Standard | None = None  # of the channels, if `scale` measures them in other units

    def __init__(
        self,
        rows: Rows,
        maps: tuple[Map, Map] | None = None,
        *,
        half_life: float | None = None,
        lowest_order: int = 1,
    ) -> None:
        """Under forgetting, every span must hold a window of the `lowest_order`."""
        self.rows = rows
        self.half_life = half_life
        self.place = rows.place
        self.row_counts = rows.row_counts
        self.n_channels = rows.n_channels
        self.precision = rows.precision
        self.n_windows: Callable[[int], int] = rows.n_windows
        self.scale = None if maps is None else np.ones(rows.n_channels)
        self._lowest_order = lowest_order
        self._maps = maps
        self._kept: dict[Any, Any] = {}

    def n_effective(self, order: int) -> float:
        """Return what the windows are worth, if older ones count for less."""
        return self.layout.n_effective(order) if self.half_life else self.n_windows(order)

    def shape(self, n_components: int, order: int) -> Shape:
        return Shape(round(self.n_effective(order)), self.n_channels, n_components, order)

    def lift(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._maps is None else self._maps[0](rows)

    def lower(self, rows: np.ndarray) -> np.ndarray:
        return rows if self._maps is None else self._maps[1](rows)

    def shrinking_to(self, target: str | np.ndarray) -> "Space":
        """Return the channels in the units in which the target's variances are all 1.

        Shrinking towards the target is then the same as adding white noise of one variance.
        """
        if isinstance(target, str) and target == "variance":
            return self
        return self._once("rescaled", lambda: self._rescaled(target))

    def _rescaled(self, target: str | np.ndarray) -> "Space":
        if self.place != "sums":  # a fit that cannot follow is refused before the first pass
            self._require_memory_for(Sketching(SKETCH_AXES, power_steps=0, n_kept=SKETCH_AXES))
        if isinstance(target, str):
            lag_products = self._own_lag_products()
            standard = self._channel_standard()
            shares = noise_shares(lag_products, standard.scale > 0)
        else:
            standard = self._channel_standard()
            shares = _shares_of(target, standard)
        twin = copy(self)
        vars(twin).pop("products", None)
        twin._kept = {}
        twin.standard = standard
        twin.scale = standard.scale * np.sqrt(shares)
        twin.total = float(np.sum(1 / shares[standard.scale > 0]))
        return twin

    def _own_lag_products(self) -> np.ndarray:
        return self.products.own_lag_products()

    def _channel_standard(self) -> Standard:
        return self.products.standard

    def reduced(
        self, truncation: Sketching | None, *, to_row_space: bool, in_memory: bool
    ) -> "Space":
        """Return the space of the rows, then cut to principal scores, as far as that is asked."""
        space = self._row_space if to_row_space else self
        if truncation is None:
            return space
        return space._once((truncation, in_memory), lambda: space._truncated(truncation, in_memory))

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def moments(self, order: int) -> Moments:
        kept = self.sums
        if kept is None or kept.top.order < order or not (kept.top.order == order or kept.heads):
            self.sums = kept = NestedMoments.of(self.rows, order, self.keeps_heads, self.half_life)
        return kept.moments(order)

    def channels(self, order: int, lagged: bool, refined: bool = False) -> Channels:
        """Return the mean, scale and correlation, from the lagged moments or a Gram matrix."""
        if lagged:  # never kept: they belong to the shift and unit of the moments as they are now
            return Channels(self.moments(order), self.scale)

        def make() -> Channels:
            if self.sums is not None and self.sums.heads and self.sums.top.order >= order:
                return Channels(self.moments(order), self.scale)
            if not self._core_reads_rows:
                spans = [span for span in self.rows.spans if span[2] - span[1] > order]
                layout = Layout(replace(self.rows, spans=spans), self.half_life)
                return Channels(Products(layout).channel_moments(order), self.scale)
            found, self._kept["plain", order] = channels_of(self.rows, order, self.scale, refined)
            return found

        return self._once(("channels", order), make)

    @property
    def _core_reads_rows(self) -> bool:
        """Whether the core's own passes serve, which know neither storage nor weights."""
        return self.rows.in_memory and self.half_life is None

    def passes(self, top: int, order: int, mean: np.ndarray, scale: np.ndarray, k: int) -> Passes:
        """Return the data route's products at `order`, over the windows of the order `top`."""
        if not self._core_reads_rows:
            products = Products(self.layout, Standard(mean, scale))
            return CalledPasses(ProductPasses(products, self.layout.windows(order, top)))
        chunk = Chunk([rows[top - order :] for rows in self.rows.segments(top)], order)
        return make_passes(chunk, mean, scale, k)

    def whitening(
        self, channels: Channels, order: int, shrinkage: float, is_started: bool
    ) -> Whitening:
        """A fit that `is_started` from weights may take the quicker one, if that has full rank."""
        plain = self._kept.get(("plain", order))
        if shrinkage == 0 and plain is not None and plain.channels is channels:
            return plain
        if is_started and (quick := TriangularWhitening(channels, shrinkage)).rank:
            return quick
        return Whitening(channels, shrinkage)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.rows, self.half_life)

    @cached_property
    def products(self) -> Products:
        """Those with the rows, standardised without a Gram matrix."""
        if self.scale is not None:
            mean = np.zeros(self.n_channels) if self.standard is None else self.standard.mean
            return Products(self.layout, Standard(mean, self.scale))
        return Products(self.layout, order=self._lowest_order)

    def _dense_standard(self, order: int) -> tuple[Standard, np.ndarray]:
        """Return the mean and the scale that belong to the correlation matrix, and that matrix."""
        channels = self.channels(order, lagged=False)
        if not channels.scale.any():
            raise ValueError(ALL_CONSTANT)
        return Standard(channels.mean, channels.scale), channels.correlation

    def sketch(self, how: Sketching, order: int) -> Sketch:
        """A sketch by rows costs passes, so one that has nearly enough axes serves too."""
        key = "sketch", how._replace(n_axes=0), order if how.dense else None
        sketches: dict[int, Sketch] = self._once(key, dict)
        enough = [each for each in sketches if how.by_rows and 4 * each >= 3 * how.n_axes]
        n_axes = max(enough, default=how.n_axes)
        if n_axes not in sketches:
            self._require_memory_for(how)
            products = self.products
            correlation = None
            if how.dense:
                standard, correlation = self._dense_standard(order)
                products = Products(self.layout, standard, order)
            sketches[n_axes] = make_sketch(products, how, correlation, self.total)
        return sketches[n_axes]

    def _require_memory_for(self, how: Sketching) -> None:
        p = self.n_channels
        n = self.rows.n_rows if self.rows.in_memory or not how.n_kept else 0
        task = f"Finding {how.n_axes} principal axes of {p:,} channels"
        require_memory(8 * how.n_axes * (3 * p + 4 * n), task, "Set a small max_rank.")

    def principal_axes(self, how: Sketching) -> PrincipalAxes:
        self._require_memory_for(how)
        if how.dense:
            standard, correlation = self._dense_standard(0)
            return principal_axes(self.rows, standard, how, correlation)
        return principal_axes(self.rows, self.products.standard, how)

    @cached_property
    def _row_space(self) -> "Space":
        """Scores that lose nothing: a Cholesky factor of the rows' Gram matrix."""
        products = self.products
        n = self.layout.size
        require_memory(40 * n * n, f"A fit in the space of {n:,} rows", "Set max_rank.")
        gram = products.row_gram(np.dtype(float))
        standard = products.standard
        # The squared length of a row that rounding, of the data or of our sums, could explain.
        total = max(self.total, self.n_channels)
        rounding = self.precision**2 * (total + np.sum((standard.mean * standard.gain) ** 2))
        factor, pivots = pivoted_factor(gram, max(rounding, 1e-11 * total))
        triangle = factor[pivots]

        def lift(coordinates: np.ndarray) -> np.ndarray:
            series = np.zeros((len(coordinates), n))
            series[:, pivots] = solve_triangular(triangle.T, coordinates.T, check_finite=False).T
            return products.adjoint(series)

        def lower(weights: np.ndarray) -> np.ndarray:
            return solve_triangular(triangle, products.multiply(weights).T[pivots], lower=True).T

        space = Space(self.layout.as_rows(factor.T), (lift, lower), half_life=self.half_life)
        space.total = self.total or float(np.count_nonzero(standard.scale))
        return space

    def _truncated(self, how: Sketching, few_rows: bool) -> "Space":
        axes, variances, scores = self.principal_axes(how)

        # Not through self, which keeps the result: a circle would keep the rows alive.
        outer_lift, outer_lower = self._maps or (np.asarray, np.asarray)

        def lift(coordinates: np.ndarray) -> np.ndarray:
            return outer_lift(product(coordinates, axes))

        def lower(weights: np.ndarray) -> np.ndarray:
            return outer_lower(weights) @ axes.T

        space = Space(scores.gathered() if few_rows else scores, (lift, lower))
        space.total = float(variances.sum())
        return space


def _shares_of(variances: np.ndarray, standard: Standard) -> np.ndarray:
    """Return the user's variances over the channels' own; 1 for a constant channel."""
    if len(variances) != len(standard.scale):
        raise ValueError(
            f"shrink_to has {len(variances)} numbers, but the data has {len(standard.scale)} "
            "channels. Give one variance for each channel, in the order of the columns."
        )
    shares = np.where(standard.scale > 0, (np.sqrt(variances) * standard.gain) ** 2, 1)
    farthest = int(np.argmax(np.abs(np.log(np.maximum(shares, np.finfo(float).tiny)))))
    if not RIDGE <= shares[farthest] <= 1 / RIDGE:
        raise ValueError(
            f"shrink_to[{farthest}] is {shares[farthest]:.1e} times that channel's variance, but "
            f"must lie between {RIDGE:g} and {1 / RIDGE:g} times it. Give the variances in the "
            "channels' own squared units."
        )
    return shares


class SummedSpace(Space):
    """The channels, when their moments are all that is left of the rows."""

    sums: NestedMoments

    def __init__(
        self, sums: NestedMoments, row_counts: RowCounts, scale: np.ndarray | None = None
    ) -> None:
        self.sums = sums
        self.half_life = sums.half_life
        self.place = "sums"
        self.row_counts = row_counts
        self.n_channels = len(sums.top.shift)
        self.precision = sums.top.precision
        self.n_windows = sums.n_windows
        self.highest_order = sums.top.order
        self.scale = scale
        self._maps = None
        self._kept = {}

    def n_effective(self, order: int) -> float:
        n = self.n_windows(order)
        return self.moments(order).n_effective if n and self.half_life else n

    def moments(self, order: int) -> Moments:
        return self.sums.moments(order)

    def _own_lag_products(self) -> np.ndarray:
        order = min(self.highest_order, OWN_ORDER) if self.sums.heads else self.highest_order
        return own_lag_products_of(self.moments(order))

    def _channel_standard(self) -> Standard:
        channels = Channels(self.sums.top)
        if not channels.scale.any():
            raise ValueError(ALL_CONSTANT)
        return Standard(channels.mean, channels.scale)
