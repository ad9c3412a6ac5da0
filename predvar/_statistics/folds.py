"""The one splitter: blocked cross-validation, in which each block of time is held out in turn.

The same blocks are offered as rows, as moments, and as weights on the windows of a sketch.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np

from predvar._core.window_products import Windows
from predvar._data.rows import Rows
from predvar._statistics.layout import Layout
from predvar._statistics.moments import Moments
from predvar._statistics.sums import moments_of

# With this many folds each fit keeps most of the rows, and there are few fits.
N_FOLDS = 5


class Fold(NamedTuple):
    """One block of time, and all the other rows."""

    training: Rows
    held_out: Rows


class FoldMoments(NamedTuple):
    """The moments of a `Fold`. None stands for rows that hold no window."""

    training: Moments | None
    held_out: Moments | None


def block_edges(n_rows: int, weights: np.ndarray | None = None) -> list[int]:
    """Return the N_FOLDS + 1 edges of blocks of equal length or, if given, of equal weight."""
    if weights is None:
        return [n_rows * fold // N_FOLDS for fold in range(N_FOLDS + 1)]
    totals = np.cumsum(weights)
    shares = totals[-1] * np.arange(1, N_FOLDS) / N_FOLDS
    return [0, *totals.searchsorted(shares, side="right").tolist(), n_rows]


def held_out_blocks(rows: Rows) -> list[Rows]:
    """Return the blocks, oldest first."""
    return [rows.within(ends) for ends in pairwise(block_edges(rows.n_rows))]


def split(rows: Rows) -> Iterator[Fold]:
    """Yield a fold for each block. No window of either part crosses the block's edges."""
    n_rows = rows.n_rows
    for first, last in pairwise(block_edges(n_rows)):
        training = rows.within((0, first), (last, n_rows))
        yield Fold(training, held_out=rows.within((first, last)))


def fold_moments(rows: Rows, order: int) -> Iterator[FoldMoments]:
    """Yield the moments of `split(rows)`, if possible from one reading of the rows.

    A training fold is the other blocks, and the seams: the windows that cross between two of them.
    """
    edges = block_edges(rows.n_rows)
    # In subseries, or in blocks shorter than a window, a seam is not `order` rows to either side.
    if rows.interleaving or edges[1] <= order:
        for fold in split(rows):
            yield FoldMoments(_moments(fold.training, order), _moments(fold.held_out, order))
        return
    blocks = [_moments(block, order) for block in held_out_blocks(rows)]
    seams = [_seam(rows, edge, order) for edge in edges[1:-1]]
    for number, block in enumerate(blocks):
        other_blocks = blocks[:number] + blocks[number + 1 :]
        # Seam i lies between the blocks i and i + 1, so two seams touch the held-out block.
        other_seams = seams[: max(number - 1, 0)] + seams[number + 1 :]
        parts = [part for part in other_blocks + other_seams if part is not None]
        has_rows = any(part.n_rows for part in parts)
        training = reduce(add, parts) if has_rows else None
        yield FoldMoments(training, held_out=block)


def block_windows(layout: Layout, order: int, row_weights: np.ndarray) -> list[Windows]:
    """Return each block's windows. One that crosses an edge belongs to its newest row's block."""
    weights = layout.window_weights(order)
    if not layout.rows.interleaving:
        ends = pairwise(block_edges(layout.size, row_weights))
        return [Windows(weights, order, layout.growth, first, last) for first, last in ends]
    # Subseries lie one after another in the layout, so a block of time is not contiguous there.
    by_time = np.argsort(replace(layout.rows, spans=layout.stretches).times())
    blocks = []
    for first, last in pairwise(block_edges(layout.size, row_weights[by_time])):
        positions = by_time[first:last]
        own_weights = np.zeros(layout.size)
        own_weights[positions] = weights[positions]
        blocks.append(Windows(own_weights, order, layout.growth, 0, layout.size))
    return blocks


def _moments(rows: Rows, order: int) -> Moments | None:
    return moments_of(rows, order) if rows.n_windows(order) else None


def _seam(rows: Rows, edge: int, order: int) -> Moments | None:
    """Return the moments of the windows that cross an edge, if there are any."""
    seam = _moments(rows.within((edge - order, edge + order)), order)
    if seam is None:
        return None
    # The blocks already count these rows in the mean.
    return replace(seam, row_sums=np.zeros_like(seam.row_sums), n_rows=0)
