"""Products with the standardised data Z, the same for rows in memory, in a file and in Dask.

Series (k, positions) and weights (k, channels) are the rows of their arrays. An operand of float32
makes the arithmetic float32.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from predvar._core.own_lags import OWN_ORDER
from predvar._data.blocks import Block, Blocks, Task
from predvar._runtime.memory import NEGLIGIBLE_BYTES, SPARE_BYTES
from predvar._statistics import block_products as on_block
from predvar._statistics.block_products import Spread, Standard
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.projections import ALL_CONSTANT


class Products:
    """Each method is one pass over the data, unless it says otherwise.

    Without a `standard`, the channels are standardised by their own mean and deviation. Under
    forgetting, that deviation is over the windows of this `order`, as the moments have it.
    """

    def __init__(self, layout: Layout, standard: Standard | None = None, order: int = 0) -> None:
        self.layout = layout
        self.n_channels = layout.rows.n_channels
        self.blocks = Blocks(layout.rows, layout.stretches)
        self.row_weights = layout.weights(order if layout.half_life else 0)
        self.n_passes = 0
        self._standard = standard

    @property
    def standard(self) -> Standard:
        if self._standard is None:
            self._keep(self._measure().standard(self.layout.rows.precision))
        assert self._standard is not None
        return self._standard

    def _keep(self, standard: Standard) -> None:
        if not standard.scale.any():
            raise ValueError(ALL_CONSTANT)
        self._standard = standard

    def _measure(self) -> Spread:
        spread = self._spread(None if self.layout.is_even else self.row_weights)
        if self.layout.half_life is None:
            return spread
        mean = self._spread(self.layout.weights(0)).mean
        return Spread(spread.weight, mean, np.hypot(spread.deviation, spread.mean - mean))

    def _spread(self, weights: np.ndarray | None) -> Spread:
        stage = self._next_stage()
        tasks = []
        for band in self.blocks.bands:
            own = None if weights is None else weights[band[0].positions]
            for block in band:
                tasks.append(Task(on_block.spread, (block, own, stage), _ends(block.columns)))
        if len(tasks) == 1:
            return self._totals(tasks, stage, lambda parts: next(parts)[1])
        return self._totals(tasks, stage, self._pooled)

    def _pooled(self, parts: Iterator[tuple[tuple[int, int], Spread]]) -> Spread:
        weight, mean, deviation = np.zeros((3, self.n_channels))
        for ends, part in parts:
            columns = slice(*ends)
            both = Spread(weight[columns], mean[columns], deviation[columns]) + part
            weight[columns] = both.weight
            mean[columns] = both.mean
            deviation[columns] = both.deviation
        return Spread(weight, mean, deviation)

    def _next_stage(self) -> str:
        self.n_passes += 1
        return f"pass {self.n_passes} over the data"

    def _totals(self, tasks: list[Task], stage: str, combine: Callable[[Iterator], Any]) -> Any:
        return self.layout.rows.naming_bad_cells(combine, self.blocks.totals(tasks, stage))

    def _placed(self, tasks: list[Task], stage: str, length: int) -> np.ndarray:
        """Add each result to the columns of a table that its label names."""

        def place(parts: Iterator[tuple[tuple[int, int], np.ndarray]]) -> np.ndarray:
            table = None
            for (start, stop), part in parts:
                if table is None and stop - start == length:
                    table = np.require(part, requirements=["C", "A", "W"])
                    continue
                if table is None:
                    table = np.zeros((len(part), length), part.dtype)
                table[:, start:stop] += part
            assert table is not None
            return table

        return self._totals(tasks, stage, place)

    def _cut_by_columns(self, cut: Callable[[slice], Any]) -> Callable[[Block], Any]:
        """Blocks of the same channels get the same object, so that a cluster is sent it once."""
        ends = {_ends(block.columns) for block in self.blocks}
        pieces = {each: cut(slice(*each)) for each in ends}
        return lambda block: pieces[_ends(block.columns)]

    def multiply(self, weights: np.ndarray) -> np.ndarray:
        """Return the series weights @ Z.T, in float64."""
        standard_of = self._cut_by_columns(self.standard.of)
        weights_of = self._cut_by_columns(lambda columns: weights[:, columns])
        stage = self._next_stage()
        tasks = []
        for block in self.blocks:
            arguments = block, standard_of(block), weights_of(block), stage
            tasks.append(Task(on_block.multiply, arguments, _ends(block.positions)))
        return self._placed(tasks, stage, self.layout.size)

    def adjoint(self, series: np.ndarray) -> np.ndarray:
        """Return the weights series @ Z, in the type of the series."""
        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        tasks = []
        for band in self.blocks.bands:
            own = series[:, band[0].positions]
            for block in band:
                arguments = block, standard_of(block), own, stage
                tasks.append(Task(on_block.adjoint, arguments, _ends(block.columns)))
        return self._placed(tasks, stage, self.n_channels)

    def round_trip(self, series: np.ndarray) -> np.ndarray:
        """Return the series series @ Z @ Z.T. Unless blocks hold whole columns, in two passes."""
        if self.blocks.has_whole_columns:
            return self._summed_over_columns(on_block.round_trip, series)
        return self.multiply(self.adjoint(series))

    def row_products(self, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return these rows of Z @ Z.T, in the passes of `round_trip`."""
        if self.blocks.in_memory:
            return self.multiply(self.rows_at(positions).astype(dtype, copy=False))
        return self.round_trip(self._picking(positions, dtype))

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """Return these rows of Z."""
        if not self.blocks.in_memory:
            return self.adjoint(self._picking(positions, np.dtype(float)))
        rows = self.layout.take(positions)
        rows -= self.standard.mean
        rows *= self.standard.gain
        return rows

    def _picking(self, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        series = np.zeros((len(positions), self.layout.size), dtype)
        series[np.arange(len(positions)), positions] = 1
        return series

    def row_gram(self, dtype: np.dtype) -> np.ndarray:
        """Return Z @ Z.T in float64. Unless blocks hold whole columns, in many passes."""
        if self.blocks.has_whole_columns:
            return self._summed_over_columns(on_block.row_gram, dtype)
        n = self.layout.size
        step = max(SPARE_BYTES // (8 * self.n_channels), 1)
        parts = [np.arange(top, min(top + step, n)) for top in range(0, n, step)]
        return np.vstack([self.row_products(positions, dtype) for positions in parts])

    def _summed_over_columns(self, function: Callable[..., np.ndarray], operand: Any) -> np.ndarray:
        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        label = 0, self.layout.size
        tasks = []
        for block in self.blocks:
            tasks.append(Task(function, (block, standard_of(block), operand, stage), label))
        return self._placed(tasks, stage, self.layout.size)

    def own_lag_products(self) -> np.ndarray:
        """Return (lags, lags, p): each channel's products with its own lags, over the windows."""
        weights = np.append(self.layout.weights(OWN_ORDER), np.zeros(OWN_ORDER))
        blocks = self.blocks
        is_one_pass = blocks.has_whole_columns and not blocks.in_memory and self.layout.is_even
        if self._standard is None and is_one_pass:
            stage = self._next_stage()
            function = partial(on_block.standard_and_own_lags, self.layout.rows.precision)
            tasks = [Task(function, (each, weights, stage), _ends(each.columns)) for each in blocks]
            table = self._placed(tasks, stage, self.n_channels)
            self._keep(Standard(table[0].copy(), table[1].copy()))
            return table[2:].reshape(OWN_ORDER + 1, OWN_ORDER + 1, -1)

        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        tasks = []
        for number, band in enumerate(blocks.bands):
            rows = band[0].positions
            own = weights[rows.start : rows.stop + OWN_ORDER]
            before = [
                earlier
                for earlier in blocks.bands[max(number - OWN_ORDER, 0) : number]
                if earlier[0].run == band[0].run
                and earlier[0].positions.stop > rows.start - OWN_ORDER
            ]
            for index, block in enumerate(band):
                history = [Task(on_block.last_rows, (earlier[index],)) for earlier in before]
                arguments = block, standard_of(block), own, stage, *history
                tasks.append(Task(on_block.own_lags, arguments, _ends(block.columns)))
        table = self._placed(tasks, stage, self.n_channels)
        return table.reshape(OWN_ORDER + 1, OWN_ORDER + 1, -1)

    def channel_moments(self, order: int) -> Moments:
        """Return the moments of the windows' newest rows, with a pass for each slab of channels."""
        scale = self.standard.scale
        p = self.n_channels
        weights = self.layout.weights(order)
        height = max(band[0].positions.stop - band[0].positions.start for band in self.blocks.bands)
        width = max(min(SPARE_BYTES // (8 * p), NEGLIGIBLE_BYTES // (8 * height)), 1)
        products = np.empty((p, p))
        sums = np.empty(p)
        for left in range(0, p, width):
            slab = slice(left, min(left + width, p))
            found = self._slab_products(slab, weights)
            products[slab, left:] = found[:-1]
            products[left:, slab] = found[:-1].T
            sums[left:] = found[-1]
        return Moments(
            shift=self.standard.mean,
            unit=np.where(scale > 0, scale, 1),
            row_sums=np.zeros(p),
            sums=sums,
            products=products,
            n_rows=float(self.layout.weights(0).sum()),
            n_windows=float(weights.sum()),
            order=order,
            precision=self.layout.rows.precision,
            count=self.layout.rows.n_windows(order),
            squared_weights=float(weights @ weights),
        )

    def _slab_products(self, slab: slice, weights: np.ndarray) -> np.ndarray:
        """Return the weighted products of the slab's channels, and of 1, with all from there on."""
        stage = self._next_stage()
        in_slab = self.standard.of(slab)
        standard_of = self._cut_by_columns(
            lambda columns: self.standard.of(slice(max(columns.start, slab.start), columns.stop))
        )
        tasks = []
        for band in self.blocks.bands:
            later = [block for block in band if block.columns.stop > slab.start]
            holders = [block for block in later if block.columns.start < slab.stop]
            cuts = [_within(slab, block.columns) for block in holders]
            arguments = in_slab, weights[band[0].positions], *holders
            series = Task(partial(on_block.weighted_channels, cuts), arguments)
            for block in later:
                skipped = max(slab.start - block.columns.start, 0)
                label = block.columns.start + skipped - slab.start, block.columns.stop - slab.start
                function = partial(on_block.later_adjoint, skipped)
                tasks.append(Task(function, (block, standard_of(block), series, stage), label))
        return self._placed(tasks, stage, self.n_channels - slab.start)


def _ends(part: slice) -> tuple[int, int]:
    """A slice cannot be a dictionary's key before Python 3.12."""
    return part.start, part.stop


def _within(slab: slice, columns: slice) -> slice:
    """Return the slab's part of these columns, counted from the first of them."""
    start = max(slab.start, columns.start)
    stop = min(slab.stop, columns.stop)
    return slice(start - columns.start, stop - columns.start)
