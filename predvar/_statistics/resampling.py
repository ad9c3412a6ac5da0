"""Resamples of a series by moving blocks of windows, as rows or as sums of moments.

The windows are cut into equal cells, and a block is a few cells in a row, going round from the last
to the first. A resample is then a count for each cell, and no window has a seam in it.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from predvar._core.dense import product
from predvar._data.rows import Rows, Span
from predvar._statistics.moments import Moments
from predvar._statistics.sums import moments_of, newest_age

_CELLS_A_BLOCK = 4  # blocks that may start anywhere would lower the variance by only 3% more
_MOST_CELLS = 2000  # each has moments of its own, and a count in every resample
_REMEMBERED = 10  # half-lives; all older windows together have a thousandth of the weight


class Blocks:
    def __init__(self, rows: Rows, order: int, length: int, half_life: float | None) -> None:
        self.rows = rows
        self.order = order
        self.half_life = half_life
        self.spans = [span for span in rows.spans if span[2] - span[1] > order]
        self.ends = np.cumsum([stop - start - order for _, start, stop in self.spans])
        total = int(self.ends[-1])
        n = int(min(total, _REMEMBERED * half_life * rows.row_counts.lag)) if half_life else total
        self.n_blocks = max(round(n / length), 2)
        self.width = max(1, min(_CELLS_A_BLOCK, n // self.n_blocks, _MOST_CELLS // self.n_blocks))
        self.n_cells = self.n_blocks * self.width
        self.length = n / self.n_blocks
        self.edges = (total - n + n * np.arange(self.n_cells + 1) // self.n_cells).tolist()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return how often each cell is in one resample."""
        firsts = rng.integers(self.n_cells, size=(self.n_blocks, 1))
        cells = (firsts + np.arange(self.width)) % self.n_cells
        return np.bincount(cells.ravel(), minlength=self.n_cells)

    def _between(self, first: int, last: int) -> list[Span]:
        """Return the spans that hold the windows from `first` to before `last`."""
        if self.rows.interleaving:
            return self.rows.interleaved_spans(first, last, self.order)
        low, high = self.ends.searchsorted([first, last - 1], side="right").tolist()
        spans = zip(self.spans[low : high + 1], self.ends[low : high + 1].tolist(), strict=True)
        return [
            (run, max(start, stop - self.order - end + first), min(stop, stop - end + last))
            for (run, start, stop), end in spans
        ]

    def resampled(self, counts: np.ndarray) -> Rows:
        """Return spans that overlap, and so hold each cell as often as it counts."""
        spans: list[Span] = []
        for layer in range(counts.max()):
            turns = np.flatnonzero(np.diff(counts > layer, prepend=False, append=False))
            for first, last in turns.reshape(-1, 2).tolist():
                spans += self._between(self.edges[first], self.edges[last])
        return replace(self.rows, spans=sorted(spans))


class CellMoments:
    """The moments of every cell, from which those of a resample take one product and no rows."""

    def __init__(self, blocks: Blocks, shift: np.ndarray, unit: np.ndarray) -> None:
        self.size = size = (blocks.order + 1) * len(shift)
        self.table = np.empty((blocks.n_cells, 3 + size + size**2))
        order = blocks.order
        age = newest_age(blocks.rows, blocks.order)
        for row, edges in zip(self.table, pairwise(blocks.edges), strict=True):
            rows = replace(blocks.rows, spans=blocks._between(*edges))
            self.cell = cell = moments_of(rows, order, blocks.half_life, age).about(shift, unit)
            row[:3] = cell.n_windows, cell.count, cell.squared_weights
            row[3 : 3 + size] = cell.sums
            row[3 + size :] = cell.products.ravel()

    def resampled(self, counts: np.ndarray) -> list[Moments]:
        """`counts` has a row for each resample."""
        return [self._unpacked(row) for row in product(counts, self.table)]

    def _unpacked(self, row: np.ndarray) -> Moments:
        (weight, count, squared) = row[:3].tolist()
        size = self.size
        like = self.cell
        sums = row[3 : 3 + size]
        products = row[3 + size :].reshape(size, size)
        arrays = like.shift, like.unit, sums[: len(like.shift)], sums, products
        return Moments(*arrays, weight, weight, like.order, like.precision, round(count), squared)
