"""Resamples for the moving-block bootstrap (Künsch, 1989), as rows or as sums of moments.

The blocks are made of whole windows, so that no window spans the join between two blocks. The
windows are cut into equal *cells*, and a block is a few consecutive cells. It may wrap around from
the last cell to the first, as in the circular bootstrap of Politis and Romano (1992). A resample is
then no more than a count for each cell. `_uses/bootstrap.py` refits the model to each.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from predvar._core.dense import product
from predvar._data.rows import Rows
from predvar._data.spans import Span
from predvar._statistics.moments import Moments
from predvar._statistics.sums import moments_of, newest_age

# A block may start at this many places within its own length. Blocks that could start anywhere
# would lower the variance by only 3% more.
_CELLS_PER_BLOCK = 4
# Blocks are not cut into more cells than this, since each has moments of its own.
_MOST_CELLS = 2000
# Under forgetting, only the windows of this many half-lives are resampled. All older windows
# together have a thousandth of the weight.
_RESAMPLED_HALF_LIVES = 10


class Blocks:
    """The cells of a series, from which resamples are drawn.

    Attributes
    ----------
    length : float
        The windows in a block. It is near the length asked for, and divides the series evenly.
    edges : list of n_cells + 1 int
        Cell i holds the windows from edges[i] to edges[i + 1] - 1, counted over all the spans.
    """

    def __init__(self, rows: Rows, order: int, length: int, half_life: float | None) -> None:
        self.rows = rows
        self.order = order
        self.half_life = half_life
        self._spans = [
            (run, start, stop) for run, start, stop in rows.spans if stop - start > order
        ]
        # The number of windows up to the end of each span.
        self._span_ends = np.cumsum([stop - start - order for _, start, stop in self._spans])

        n_windows = int(self._span_ends[-1])
        n_resampled = n_windows
        if half_life:
            n_recent = _RESAMPLED_HALF_LIVES * half_life * rows.row_counts.lag
            n_resampled = int(min(n_windows, n_recent))
        self.n_blocks = max(round(n_resampled / length), 2)
        self.length = n_resampled / self.n_blocks
        most_cells = min(n_resampled, _MOST_CELLS)
        self.cells_per_block = max(1, min(_CELLS_PER_BLOCK, most_cells // self.n_blocks))
        self.n_cells = self.n_blocks * self.cells_per_block
        offsets = n_resampled * np.arange(self.n_cells + 1) // self.n_cells
        self.edges = (n_windows - n_resampled + offsets).tolist()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return how often each cell is in one resample, as (n_cells,)."""
        first_cells = rng.integers(self.n_cells, size=(self.n_blocks, 1))
        cells = (first_cells + np.arange(self.cells_per_block)) % self.n_cells
        return np.bincount(cells.ravel(), minlength=self.n_cells)

    def spans_between(self, first: int, last: int) -> list[Span]:
        """Return the spans that hold the windows from `first` to `last` - 1."""
        if self.rows.interleaving:
            return self.rows.interleaved_spans(first, last, self.order)
        low, high = self._span_ends.searchsorted([first, last - 1], side="right").tolist()
        touched = slice(low, high + 1)
        ends = self._span_ends[touched].tolist()
        spans = []
        for (run, start, stop), end in zip(self._spans[touched], ends, strict=True):
            # Within this span, window number w has its newest row at w + offset.
            offset = stop - end
            spans.append((run, max(start, first + offset - self.order), min(stop, last + offset)))
        return spans

    def resampled(self, counts: np.ndarray) -> Rows:
        """Return the rows with overlapping spans, which hold each cell as often as it counts."""
        spans: list[Span] = []
        for copy in range(counts.max()):
            # Neighbouring cells that both need another copy share one span.
            is_needed = counts > copy
            changes = np.flatnonzero(np.diff(is_needed, prepend=False, append=False))
            for first_cell, end_cell in changes.reshape(-1, 2).tolist():
                spans += self.spans_between(self.edges[first_cell], self.edges[end_cell])
        return replace(self.rows, spans=sorted(spans))


class CellMoments:
    """The moments of every cell, from which those of a resample follow without reading a row.

    All cells share one shift and unit, so that a resample is a weighted sum of them. Each is
    flattened into a row of one table, and many resamples then take a single matrix product.
    """

    # The first columns of the table. The sums and the products follow them.
    _N_WINDOWS = 0
    _COUNT = 1
    _SQUARED_WEIGHTS = 2
    _FIRST_SUM = 3

    def __init__(self, blocks: Blocks, shift: np.ndarray, unit: np.ndarray) -> None:
        self._shift = shift
        self._unit = unit
        self._order = blocks.order
        self._precision = blocks.rows.precision
        size = (blocks.order + 1) * len(shift)
        self._sums = slice(self._FIRST_SUM, self._FIRST_SUM + size)
        self._products = slice(self._sums.stop, self._sums.stop + size**2)
        self._table = np.empty((blocks.n_cells, self._products.stop))

        age = newest_age(blocks.rows, blocks.order)
        for row, (first, last) in zip(self._table, pairwise(blocks.edges), strict=True):
            rows = replace(blocks.rows, spans=blocks.spans_between(first, last))
            cell = moments_of(rows, blocks.order, blocks.half_life, age).about(shift, unit)
            row[self._N_WINDOWS] = cell.n_windows
            row[self._COUNT] = cell.count
            row[self._SQUARED_WEIGHTS] = cell.squared_weights
            row[self._sums] = cell.sums
            row[self._products] = cell.products.ravel()

    def resampled(self, counts: np.ndarray) -> list[Moments]:
        """Return the moments of each resample. `counts` is (n_resamples, n_cells)."""
        return [self._unflatten(row) for row in product(counts, self._table)]

    def _unflatten(self, row: np.ndarray) -> Moments:
        sums = row[self._sums]
        n_windows = float(row[self._N_WINDOWS])
        return Moments(
            shift=self._shift,
            unit=self._unit,
            row_sums=sums[: len(self._shift)],  # The mean is that of the windows' newest rows.
            sums=sums,
            products=row[self._products].reshape(len(sums), len(sums)),
            n_rows=n_windows,
            n_windows=n_windows,
            order=self._order,
            precision=self._precision,
            count=round(float(row[self._COUNT])),
            squared_weights=float(row[self._SQUARED_WEIGHTS]),
        )
