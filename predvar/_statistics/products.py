"""Products with the standardised data Z, the same for rows in memory, in a file and in Dask.

Z is (positions, channels), where the positions are those of a `Layout`. A *series* has a value for
each position, and *weights* have one for each channel. Several of either are the rows of an array.
An operand of float32 makes the arithmetic float32.

Each product is a task from `block_products.py` for every block of the data. A task's label is the
range of columns of the result to which its own result is added.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from predvar._core.own_lags import OWN_ORDER
from predvar._data.blocks import Block, Blocks, Task
from predvar._runtime.memory import NEGLIGIBLE_BYTES, SPARE_BYTES
from predvar._statistics import block_products as on_block
from predvar._statistics.block_products import Spread, Standardisation
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.projections import ALL_CONSTANT


class Products:
    """Each method is one pass over the data, unless it says otherwise.

    Without a `standard`, the channels are standardised by their own mean and deviation. Under
    forgetting, that deviation is over the windows of this `order`, as the moments have it.
    """

    def __init__(
        self, layout: Layout, standard: Standardisation | None = None, order: int = 0
    ) -> None:
        self.layout = layout
        self.n_channels = layout.rows.n_channels
        self.blocks = Blocks(layout.rows, layout.stretches)
        self.row_weights = layout.weights(order if layout.half_life else 0)
        self.n_passes = 0
        self._standard = standard

    @property
    def standard(self) -> Standardisation:
        """The channels' mean and scale. Unless they were given, the first use takes a pass."""
        if self._standard is None:
            self._set_standard(self._measure().standard(self.layout.rows.precision))
        assert self._standard is not None
        return self._standard

    def _set_standard(self, standard: Standardisation) -> None:
        if not standard.scale.any():
            raise ValueError(ALL_CONSTANT)
        self._standard = standard

    def _measure(self) -> Spread:
        spread = self._spread(None if self.layout.is_even else self.row_weights)
        if self.layout.half_life is None:
            return spread
        # As in the moments, the mean is over all the rows, and the deviation is about that mean.
        mean = self._spread(self.layout.weights(0)).mean
        return Spread(spread.weight, mean, np.hypot(spread.deviation, spread.mean - mean))

    def _spread(self, weights: np.ndarray | None) -> Spread:
        stage = self._next_stage()
        tasks = []
        for band in self.blocks.bands:
            band_weights = None if weights is None else weights[band[0].positions]
            for block in band:
                arguments = block, band_weights, stage
                tasks.append(Task(on_block.spread, arguments, _ends(block.columns)))
        combine = _only_result if len(tasks) == 1 else self._pool_spreads
        return self._run(tasks, stage, combine)

    def _pool_spreads(self, parts: Iterator[tuple[tuple[int, int], Spread]]) -> Spread:
        """Return the spread of all the channels, from those of ranges of them."""
        weight = np.zeros(self.n_channels)
        mean = np.zeros(self.n_channels)
        deviation = np.zeros(self.n_channels)
        for (start, stop), part in parts:
            columns = slice(start, stop)
            pooled = Spread(weight[columns], mean[columns], deviation[columns]) + part
            weight[columns] = pooled.weight
            mean[columns] = pooled.mean
            deviation[columns] = pooled.deviation
        return Spread(weight, mean, deviation)

    def _next_stage(self) -> str:
        """Count a pass, and return its label for the progress bar."""
        self.n_passes += 1
        return f"pass {self.n_passes} over the data"

    def _run(self, tasks: list[Task], stage: str, combine: Callable[[Iterator], Any]) -> Any:
        """Run the tasks, and return `combine` of their (label, result) pairs."""
        return self.layout.rows.naming_bad_cells(combine, self.blocks.totals(tasks, stage))

    def _run_into_table(self, tasks: list[Task], stage: str, width: int) -> np.ndarray:
        """Run the tasks, and return the (k, width) table to which their results add up."""
        return self._run(tasks, stage, partial(_add_into_table, width))

    def _cut_by_columns(self, cut: Callable[[slice], Any]) -> Callable[[Block], Any]:
        """Return a function that gives each block `cut(block.columns)`.

        Blocks of the same channels get the same object, so that it is sent to a cluster only once.
        """
        ranges = {_ends(block.columns) for block in self.blocks}
        pieces = {(start, stop): cut(slice(start, stop)) for start, stop in ranges}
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
        return self._run_into_table(tasks, stage, self.layout.size)

    def adjoint(self, series: np.ndarray) -> np.ndarray:
        """Return the weights series @ Z, in the type of the series."""
        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        tasks = []
        for band in self.blocks.bands:
            band_series = series[:, band[0].positions]
            for block in band:
                arguments = block, standard_of(block), band_series, stage
                tasks.append(Task(on_block.adjoint, arguments, _ends(block.columns)))
        return self._run_into_table(tasks, stage, self.n_channels)

    def round_trip(self, series: np.ndarray) -> np.ndarray:
        """Return the series series @ Z @ Z.T. Unless blocks hold whole columns, in two passes."""
        if self.blocks.has_whole_columns:
            return self._summed_over_columns(on_block.round_trip, series)
        return self.multiply(self.adjoint(series))

    def row_products(self, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return these rows of Z @ Z.T, in the passes of `round_trip`."""
        if self.blocks.in_memory:
            return self.multiply(self.rows_at(positions).astype(dtype, copy=False))
        return self.round_trip(self._indicator_series(positions, dtype))

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """Return these rows of Z."""
        if not self.blocks.in_memory:
            return self.adjoint(self._indicator_series(positions, np.dtype(float)))
        rows = self.layout.take(positions)
        rows -= self.standard.mean
        rows *= self.standard.gain
        return rows

    def _indicator_series(self, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return a series for each of the positions, which is 1 there and 0 elsewhere."""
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
        """Return the sum of a function's (k, positions) results over blocks of whole columns."""
        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        label = 0, self.layout.size
        tasks = []
        for block in self.blocks:
            tasks.append(Task(function, (block, standard_of(block), operand, stage), label))
        return self._run_into_table(tasks, stage, self.layout.size)

    def own_lag_products(self) -> np.ndarray:
        """Return (lags, lags, p): each channel's products with its own lags, over the windows."""
        # A block's rows are also lags in the next few windows, so their weights must exist too.
        weights = np.append(self.layout.weights(OWN_ORDER), np.zeros(OWN_ORDER))
        blocks = self.blocks
        can_save_a_read = blocks.has_whole_columns and not blocks.in_memory and self.layout.is_even
        if self._standard is None and can_save_a_read:
            table = self._standardise_with_own_lags(weights)
        else:
            table = self._own_lags(weights)
        return table.reshape(OWN_ORDER + 1, OWN_ORDER + 1, -1)

    def _standardise_with_own_lags(self, weights: np.ndarray) -> np.ndarray:
        """Return `_own_lags`, and find the channels' mean and scale in the same pass."""
        stage = self._next_stage()
        function = partial(on_block.standard_and_own_lags, self.layout.rows.precision)
        tasks = []
        for block in self.blocks:
            tasks.append(Task(function, (block, weights, stage), _ends(block.columns)))
        table = self._run_into_table(tasks, stage, self.n_channels)
        self._set_standard(Standardisation(mean=table[0].copy(), scale=table[1].copy()))
        return table[2:]

    def _own_lags(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted products of each channel with its own lags, as (lags * lags, p)."""
        standard_of = self._cut_by_columns(self.standard.of)
        stage = self._next_stage()
        bands = self.blocks.bands
        tasks = []
        for number, band in enumerate(bands):
            positions = band[0].positions
            band_weights = weights[positions.start : positions.stop + OWN_ORDER]
            # A band may be a single row, so the lags can reach back over several bands.
            reached = [
                earlier
                for earlier in bands[max(number - OWN_ORDER, 0) : number]
                if earlier[0].run == band[0].run
                and earlier[0].positions.stop > positions.start - OWN_ORDER
            ]
            for index, block in enumerate(band):
                history = [Task(on_block.last_rows, (earlier[index],)) for earlier in reached]
                arguments = block, standard_of(block), band_weights, stage, *history
                tasks.append(Task(on_block.own_lags, arguments, _ends(block.columns)))
        return self._run_into_table(tasks, stage, self.n_channels)

    def channel_moments(self, order: int) -> Moments:
        """Return the moments of the windows' newest rows, without their lags.

        This takes a pass for each *slab*: as many channels as memory allows to be held as series.
        """
        scale = self.standard.scale
        p = self.n_channels
        weights = self.layout.weights(order)
        tallest = max(block.positions.stop - block.positions.start for block in self.blocks)
        slab_width = max(min(SPARE_BYTES // (8 * p), NEGLIGIBLE_BYTES // (8 * tallest)), 1)
        products = np.empty((p, p))
        sums = np.empty(p)
        for left in range(0, p, slab_width):
            slab = slice(left, min(left + slab_width, p))
            table = self._slab_products(slab, weights)
            slab_products = table[:-1]
            products[slab, left:] = slab_products
            products[left:, slab] = slab_products.T
            sums[left:] = table[-1]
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
        """Return the weighted products of the slab's channels with those from the slab's first on.

        The result has a row for each channel of the slab, and a last row of weighted sums.
        """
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
        return self._run_into_table(tasks, stage, self.n_channels - slab.start)


def _only_result(parts: Iterator[tuple[Any, Spread]]) -> Spread:
    _, result = next(parts)
    return result


def _add_into_table(width: int, parts: Iterator[tuple[tuple[int, int], np.ndarray]]) -> np.ndarray:
    """Return a (k, width) table, with each part added to the columns that its label names."""
    table = None
    for (start, stop), part in parts:
        if table is None and stop - start == width:
            table = np.require(part, requirements=["C", "A", "W"])  # This usually saves a copy.
            continue
        if table is None:
            table = np.zeros((len(part), width), part.dtype)
        table[:, start:stop] += part
    assert table is not None
    return table


def _ends(part: slice) -> tuple[int, int]:
    """Return a slice's start and stop. A slice cannot be a dictionary's key before Python 3.12."""
    return part.start, part.stop


def _within(slab: slice, columns: slice) -> slice:
    """Return the slab's part of these columns, counted from the first of them."""
    start = max(slab.start, columns.start)
    stop = min(slab.stop, columns.stop)
    return slice(start - columns.start, stop - columns.start)
