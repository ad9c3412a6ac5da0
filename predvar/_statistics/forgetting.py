"""Exponential forgetting: moments in which a row's weight halves every `half_life` rows.

A window has the weight of its newest row. The core sums only unweighted windows, so the rows are
scaled before it sees them. That is done a block at a time, to keep the weights within the range of
a float. `sums.py` calls this module whenever there is a half-life.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from predvar._data.chunks import Chunk
from predvar._runtime.memory import CHUNK_CELLS
from predvar._statistics.moments import Moments, measure

# A block is at most this many half-lives long, over which its weights span six digits.
_LONGEST_BLOCK = 20
# After this many half-lives a weight is below the smallest float, and so is exactly 0.
_HALF_LIVES_TO_UNDERFLOW = 1075
# A channel that is all zeros gets this unit, which is too small to affect a merged unit.
_UNIT_OF_ZEROS = 1e-100


def decay(ages: np.ndarray | float, half_life: float | None) -> np.ndarray:
    """Return the weight of rows that have this many rows after them; 1 without a half-life."""
    return np.exp2(np.negative(ages) / (half_life or np.inf))


def row_weights(n_rows: int, age: int, half_life: float | None) -> np.ndarray:
    """Return the weights (n_rows,) of consecutive rows, the last of which has this age."""
    return decay(age + np.arange(n_rows)[::-1], half_life)


def decayed_moments(chunk: Chunk, precision: float, half_life: float) -> Moments:
    """Return the weighted moments of the chunk's windows. A row of age 0 has the weight 1."""
    return reduce(add, _moments_by_group(chunk, precision, half_life))


@dataclass
class _Group:
    """Blocks of rows of similar age, which are summed in one call.

    There may be thousands of blocks, so they are kept in parallel lists and not as objects.
    """

    blocks: list[np.ndarray] = field(default_factory=list)
    ages: list[int] = field(default_factory=list)  # of each block's last row
    # The indices of the blocks whose first `order` rows are also the end of another block.
    overlapping: list[int] = field(default_factory=list)

    def add(self, rows: np.ndarray, age: int, *, overlaps: bool) -> None:
        if overlaps:
            self.overlapping.append(len(self.blocks))
        self.blocks.append(rows)
        self.ages.append(age)


def _moments_by_group(chunk: Chunk, precision: float, half_life: float) -> Iterator[Moments]:
    """Yield weighted moments that add up to those of the chunk."""
    order = chunk.order
    groups, forgotten = _cut_into_groups(chunk, half_life)
    for group in groups:
        least_age = min(group.ages)
        moments = _group_moments(group, order, precision, half_life)
        for index in group.overlapping:
            rows = group.blocks[index]
            weights = row_weights(len(rows), group.ages[index] - least_age, half_life)
            moments = moments.without_rows_in_mean(rows[:order], weights[:order])
        yield moments * float(decay(least_age, half_life))
    if forgotten:
        # These windows weigh nothing, but they must still be counted, and checked for bad cells.
        yield measure(forgotten, order, precision) * 0.0


def _windows_per_block(n_channels: int, order: int, half_life: float) -> int:
    # A block should stay small in memory, yet cost more to sum than its moments cost to merge.
    efficient = max(CHUNK_CELLS / n_channels, 8 * order**2 * n_channels)
    return int(max(min(_LONGEST_BLOCK * half_life, efficient), order + 1))


def _cut_into_groups(chunk: Chunk, half_life: float) -> tuple[list[_Group], list[np.ndarray]]:
    """Return the blocks, grouped by age, and the segments of windows whose weight is exactly 0."""
    order = chunk.order
    block_size = _windows_per_block(chunk.segments[0].shape[1], order, half_life)
    underflow_age = _HALF_LIVES_TO_UNDERFLOW * half_life
    groups: dict[int, _Group] = defaultdict(_Group)
    forgotten = []
    for segment, age in zip(chunk.segments, chunk.ages, strict=True):
        n_rows = len(segment)
        # Short segments of similar age share a group, so that a gap costs little.
        if order < n_rows <= block_size and age + n_rows < underflow_age:
            groups[age // block_size].add(segment, age, overlaps=False)
            continue
        n_remembered = max(underflow_age - age, 0)
        n_forgotten = int(max(n_rows - order - n_remembered, 0))
        if n_forgotten:
            forgotten.append(segment[: n_forgotten + order])
        for end in reversed(range(n_rows, n_forgotten + order, -block_size)):
            start = max(end - block_size - order, n_forgotten)
            block_age = age + n_rows - end
            groups[block_age // block_size].add(segment[start:end], block_age, overlaps=start > 0)
    return list(groups.values()), forgotten


def _group_moments(group: _Group, order: int, precision: float, half_life: float) -> Moments:
    """Return the group's weighted moments, in which its newest row has the weight 1.

    Each row is multiplied by the square root of its weight. The plain product of two such rows is
    then the weighted product, up to a factor that depends only on their lags. An extra channel of
    ones, scaled in the same way, turns the weighted sums into products too.
    """
    p = group.blocks[0].shape[1]
    lengths = np.array([len(rows) for rows in group.blocks])
    ends = np.cumsum(lengths)
    n_rows = ends[-1]
    ages_in_block = np.repeat(ends, lengths) - 1 - np.arange(n_rows)
    ages = np.repeat(group.ages, lengths) - min(group.ages) + ages_in_block
    weights = decay(ages, half_life)
    ends_a_window = ages_in_block < np.repeat(lengths, lengths) - order
    window_weights = weights[ends_a_window]

    scaled = np.ones((n_rows, p + 1))
    np.concatenate(group.blocks, out=scaled[:, :p])
    shift = scaled[ages.argmin(), :p].copy()
    with np.errstate(invalid="ignore", over="ignore"):  # `measure` reports bad cells.
        scaled[:, :p] -= shift
        unit = np.abs(scaled).max(axis=0)
        unit_if_constant = np.where(shift != 0, np.abs(shift), _UNIT_OF_ZEROS)
        unit[:p] = np.where(unit[:p] > 0, unit[:p], unit_if_constant)
        scaled *= np.sqrt(weights)[:, None] / unit

    blocks = [scaled[start:end] for start, end in pairwise([0, *ends.tolist()])]
    products = measure(blocks, order, precision).about(np.zeros(p + 1), np.ones(p + 1)).products
    # A lagged row carries the root of its own weight, but should carry that of its window's.
    lag_factors = np.repeat(decay(-np.arange(order + 1) / 2, half_life), p + 1)
    products *= np.outer(lag_factors, lag_factors)
    is_channel = np.arange(len(lag_factors)) % (p + 1) < p
    return Moments(
        shift=shift,
        unit=unit[:p],
        row_sums=np.sqrt(weights) @ scaled[:, :p],
        sums=products[p, is_channel],
        products=np.ascontiguousarray(products[is_channel][:, is_channel]),
        n_rows=weights.sum(),
        n_windows=window_weights.sum(),
        order=order,
        precision=precision,
        count=len(window_weights),
        squared_weights=np.sum(window_weights**2),
    )
