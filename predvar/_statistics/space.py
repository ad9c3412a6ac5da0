"""The coordinates in which a fit is solved, and their statistics.

A fit asks its `Space` for moments, a whitening, passes over the data or a sketch. The space
computes each by the means that suit its rows, and keeps it for the next time that it is asked.
"""

import sys
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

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
from predvar._statistics.block_products import Standardisation
from predvar._statistics.gram import channels_of
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.noise import given_shares, noise_shares, own_lag_products_of
from predvar._statistics.principal_axes import PrincipalAxes, principal_axes
from predvar._statistics.product_passes import ProductPasses
from predvar._statistics.products import Products
from predvar._statistics.projections import ALL_CONSTANT, make_passes
from predvar._statistics.shape import SKETCH_AXES, Shape, Sketching
from predvar._statistics.sketch import Sketch, make_sketch
from predvar._statistics.sums import NestedMoments

# A sketch by rows costs passes over the data, so one with this share of the axes is used again.
_ENOUGH_AXES = 0.75
# In the rows' Gram matrix, a pivot below this share of the total variance is rounding error.
_LEAST_PIVOT = 1e-11


class ChannelMaps(NamedTuple):
    """The maps between m scores and the p standardised channels for which they stand."""

    lift: Callable[[np.ndarray], np.ndarray]  # from (k, m) to (k, p)
    lower: Callable[[np.ndarray], np.ndarray]  # the projection from (k, p) to (k, m)


class Space:
    """The channels themselves, or their scores on orthonormal axes, which stand in for them.

    `maps` is given for scores. Under forgetting, every span must hold a window of `lowest_order`.
    """

    sums: NestedMoments | None = None  # of the highest order that has been asked for
    keeps_heads = False  # whether `sums` should give the lower orders without a second pass
    highest_order = sys.maxsize  # that the space can give
    total = 0.0  # the variance of all the coordinates; 0 if each that varies has a variance of 1
    scale: np.ndarray | None = None  # (p,) the coordinates' units; None for their own deviations
    standard: Standardisation | None = None  # the channels' own, if `scale` gives them other units

    def __init__(
        self,
        rows: Rows,
        maps: ChannelMaps | None = None,
        *,
        half_life: float | None = None,
        lowest_order: int = 1,
    ) -> None:
        self.rows = rows
        self.half_life = half_life
        self.place = rows.place
        self.row_counts = rows.row_counts
        self.n_channels = rows.n_channels
        self.precision = rows.precision
        self.n_windows: Callable[[int], int] = rows.n_windows
        if maps is not None:
            self.scale = np.ones(rows.n_channels)  # Scores must keep their relative sizes.
        self._lowest_order = lowest_order
        self._maps = maps
        self._cache: dict[Any, Any] = {}

    def _cached(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def n_effective(self, order: int) -> float:
        """Return the number of equal windows that would give as good an estimate."""
        return self.layout.n_effective(order) if self.half_life else self.n_windows(order)

    def shape(self, n_components: int, order: int) -> Shape:
        """Return the sizes of a fit in this space, with the effective number of windows."""
        return Shape(round(self.n_effective(order)), self.n_channels, n_components, order)

    def lift(self, rows: np.ndarray) -> np.ndarray:
        """Return directions (k, n_channels) of this space as (k, p) in the data's channels."""
        return rows if self._maps is None else self._maps.lift(rows)

    def lower(self, rows: np.ndarray) -> np.ndarray:
        """Return directions (k, p) in the data's channels, projected into this space."""
        return rows if self._maps is None else self._maps.lower(rows)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.rows, self.half_life)

    @cached_property
    def products(self) -> Products:
        """Products with the rows, which are standardised without forming a Gram matrix."""
        if self.scale is None:
            return Products(self.layout, order=self._lowest_order)
        mean = np.zeros(self.n_channels) if self.standard is None else self.standard.mean
        return Products(self.layout, Standardisation(mean, self.scale))

    def moments(self, order: int) -> Moments:
        """Return the lagged moments. The rows are read only if those so far cannot give them."""
        if self.sums is None or not self.sums.has_order(order):
            self.sums = NestedMoments.of(self.rows, order, self.keeps_heads, self.half_life)
        return self.sums.moments(order)

    def channels(self, order: int, lagged: bool, refined: bool = False) -> Channels:
        """Return the mean, scale and correlation over the windows' newest rows.

        With `lagged` they come from the lagged moments, and otherwise from one Gram matrix.
        `refined` allows that matrix to be multiplied in float32: see `gram.py`.
        """
        if lagged:
            # These are never cached: they belong to the shift and unit of the present moments.
            return Channels(self.moments(order), self.scale)
        return self._cached(("channels", order), lambda: self._unlagged(order, refined=refined))

    def _unlagged(self, order: int, *, refined: bool) -> Channels:
        if self.sums is not None and self.sums.heads and self.sums.has_order(order):
            return Channels(self.moments(order), self.scale)
        if self._core_reads_rows:
            channels, whitening = channels_of(self.rows, order, self.scale, refined=refined)
            self._cache["unshrunk whitening", order] = whitening
            return channels
        spans = [(run, start, stop) for run, start, stop in self.rows.spans if stop - start > order]
        layout = Layout(replace(self.rows, spans=spans), self.half_life)
        return Channels(Products(layout).channel_moments(order), self.scale)

    @property
    def _core_reads_rows(self) -> bool:
        """Whether the core's own passes can be used. They need unweighted rows in memory."""
        return self.rows.in_memory and self.half_life is None

    def passes(self, top: int, order: int, mean: np.ndarray, scale: np.ndarray, k: int) -> Passes:
        """Return the data route's passes for k latent variables.

        They are over the windows of the order `top`, cut to `order`.
        """
        if not self._core_reads_rows:
            products = Products(self.layout, Standardisation(mean, scale))
            return CalledPasses(ProductPasses(products, self.layout.windows(order, top)))
        segments = [segment[top - order :] for segment in self.rows.segments(top)]
        return make_passes(Chunk(segments, order), mean, scale, n_weights=k)

    def whitening(
        self, channels: Channels, order: int, shrinkage: float, is_started: bool
    ) -> Whitening:
        """Return the whitening of the channels.

        A fit that `is_started` from given weights gets a quicker one, if that has full rank.
        """
        known = self._cache.get(("unshrunk whitening", order))
        if shrinkage == 0 and known is not None and known.channels is channels:
            return known
        if is_started:
            triangular = TriangularWhitening(channels, shrinkage)
            if triangular.rank:
                return triangular
        return Whitening(channels, shrinkage)

    def sketch(self, how: Sketching, order: int) -> Sketch:
        """Return the data along about `how.n_axes` leading principal axes."""
        # Only a dense sketch depends on the order, through its correlation matrix.
        key = "sketches", how._replace(n_axes=0), order if how.dense else None
        by_size: dict[int, Sketch] = self._cached(key, dict)
        if how.by_rows and by_size and max(by_size) >= _ENOUGH_AXES * how.n_axes:
            return by_size[max(by_size)]
        if how.n_axes not in by_size:
            self._require_memory_for(how)
            products = self.products
            correlation = None
            if how.dense:
                standard, correlation = self._standard_and_correlation(order)
                products = Products(self.layout, standard, order)
            by_size[how.n_axes] = make_sketch(products, how, correlation, total=self.total)
        return by_size[how.n_axes]

    def principal_axes(self, how: Sketching) -> PrincipalAxes:
        """Return the leading principal axes of the unweighted rows, and their scores."""
        self._require_memory_for(how)
        if how.dense:
            standard, correlation = self._standard_and_correlation(0)
            return principal_axes(self.rows, standard, how, correlation)
        return principal_axes(self.rows, self.products.standard, how)

    def _standard_and_correlation(self, order: int) -> tuple[Standardisation, np.ndarray]:
        channels = self.channels(order, lagged=False)
        return _standard_of(channels), channels.correlation

    def _require_memory_for(self, how: Sketching) -> None:
        p = self.n_channels
        has_lazy_scores = how.n_kept and not self.rows.in_memory
        n_scores = 0 if has_lazy_scores else self.rows.n_rows
        task = f"Finding {how.n_axes} principal axes of {p:,} channels"
        require_memory(8 * how.n_axes * (3 * p + 4 * n_scores), task, "Set a small max_rank.")

    def shrinking_to(self, target: str | np.ndarray) -> "Space":
        """Return the channels in the units in which the target's variances are all 1.

        Shrinking towards the target is then the same as adding white noise of one variance. The
        target is "variance", "noise", or (p,) variances.
        """
        if isinstance(target, str) and target == "variance":
            return self
        return self._cached("rescaled", lambda: self._rescaled(target))

    def _rescaled(self, target: str | np.ndarray) -> "Space":
        if self.place != "sums":
            # Refuse a fit that will not have the memory now, and not after a long pass.
            self._require_memory_for(Sketching(SKETCH_AXES, power_steps=0, n_kept=SKETCH_AXES))
        if isinstance(target, str):
            # The lags come first, because their pass may find the mean and the scale as well.
            lag_products = self._own_lag_products()
            standard = self._channel_standard()
            shares = noise_shares(lag_products, standard.scale > 0)
        else:
            standard = self._channel_standard()
            shares = given_shares(target, standard)
        rescaled = copy(self)
        vars(rescaled).pop("products", None)  # The cached ones have the old scale.
        rescaled._cache = {}
        rescaled.standard = standard
        rescaled.scale = standard.scale * np.sqrt(shares)
        rescaled.total = float(np.sum(1 / shares[standard.scale > 0]))
        return rescaled

    def _own_lag_products(self) -> np.ndarray:
        return self.products.own_lag_products()

    def _channel_standard(self) -> Standardisation:
        return self.products.standard

    def reduced(
        self, truncation: Sketching | None, *, to_row_space: bool, in_memory: bool
    ) -> "Space":
        """Return a space of fewer coordinates, or this one if no reduction is asked for.

        `to_row_space` moves to the span of the rows, which loses nothing. A `truncation` then keeps
        only the leading principal scores, and `in_memory` gathers those into memory.
        """
        space = self._row_space if to_row_space else self
        if truncation is None:
            return space
        key = truncation, in_memory
        return space._cached(key, lambda: space._truncated(truncation, in_memory=in_memory))

    @cached_property
    def _row_space(self) -> "Space":
        """Scores on a basis of the rows' span: the pivoted Cholesky factor of Z Z'."""
        products = self.products
        n = self.layout.size
        require_memory(5 * 8 * n * n, f"A fit in the space of {n:,} rows", "Set max_rank.")
        gram = products.row_gram(np.dtype(float))
        standard = products.standard
        # Stop at the squared length of a row that rounding, of the data or of our sums, explains.
        total = max(self.total, self.n_channels)
        data_rounding = self.precision**2 * (total + np.sum((standard.mean * standard.gain) ** 2))
        factor, pivots = pivoted_factor(gram, max(data_rounding, _LEAST_PIVOT * total))
        triangle = factor[pivots]

        # The orthonormal basis, which is never formed, is inv(triangle) @ Z[pivots].
        def lift(coordinates: np.ndarray) -> np.ndarray:
            series = np.zeros((len(coordinates), n))
            series[:, pivots] = solve_triangular(triangle.T, coordinates.T, check_finite=False).T
            return products.adjoint(series)

        def lower(weights: np.ndarray) -> np.ndarray:
            return solve_triangular(triangle, products.multiply(weights).T[pivots], lower=True).T

        scores = self.layout.as_rows(factor.T)
        space = Space(scores, ChannelMaps(lift, lower), half_life=self.half_life)
        space.total = self.total or float(np.count_nonzero(standard.scale))
        return space

    def _truncated(self, how: Sketching, *, in_memory: bool) -> "Space":
        """Return the space of the leading principal scores."""
        axes, variances, scores = self.principal_axes(how)
        # The new maps must not refer to self, whose cache holds them: such a reference cycle would
        # keep the rows alive.
        outer = self._maps or ChannelMaps(lift=np.asarray, lower=np.asarray)

        def lift(coordinates: np.ndarray) -> np.ndarray:
            return outer.lift(product(coordinates, axes))

        def lower(weights: np.ndarray) -> np.ndarray:
            return outer.lower(weights) @ axes.T

        if in_memory:
            scores = scores.gathered()
        space = Space(scores, ChannelMaps(lift, lower))
        space.total = float(variances.sum())
        return space


class SummedSpace(Space):
    """The channels, when only their moments are left: of a stream, a fold or a resample.

    It has no `rows`, and so it offers no passes, products or sketches.
    """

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
        self._cache = {}

    def n_effective(self, order: int) -> float:
        n_windows = self.n_windows(order)
        if n_windows and self.half_life:
            return self.moments(order).n_effective
        return n_windows

    def moments(self, order: int) -> Moments:
        return self.sums.moments(order)

    def _own_lag_products(self) -> np.ndarray:
        order = self.highest_order
        if self.sums.heads:
            order = min(order, OWN_ORDER)
        return own_lag_products_of(self.moments(order))

    def _channel_standard(self) -> Standardisation:
        return _standard_of(Channels(self.sums.top))


def _standard_of(channels: Channels) -> Standardisation:
    if not channels.scale.any():
        raise ValueError(ALL_CONSTANT)
    return Standardisation(channels.mean, channels.scale)
