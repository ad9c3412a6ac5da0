"""Find the drift of each column, which is its steady rise per row, and notice if that has ended."""

import math
from typing import NamedTuple

import numpy as np

from predvar._forecaster.baselines import Baseline
from predvar._forecaster.runs import StandardisedRuns, known_mean

# The rise is compared among this many blocks of time. They are enough for a t statistic, and each
# is long enough to average the noise out.
_TREND_BLOCKS = 7
# Gaps can leave blocks empty, and a t statistic from fewer than this many passes too easily.
_FEWEST_TREND_BLOCKS = 4
# A trend needs a t statistic above this. A random walk without drift passes once in a hundred.
_TREND_T = 5

# The search for a stall starts with blocks of this many rows. Fewer cannot average the noise out.
_SHORTEST_STALL = 8
# In a stall, the rise is below this share of the usual rise: a trend that only slows is kept.
_STALL_SHARE = 0.5
# It is also this many standard deviations below the usual rise, twice running. Chance does that
# about once in a hundred thousand times.
_STALL_STDS = 3
# This turns the median absolute deviation of normal values into their standard deviation.
_MAD_TO_STD = 1.4826


class Trends(NamedTuple):
    """What `find_trends` found in the channels and the inputs."""

    rise: np.ndarray  # (p + k,) the mean rise per row
    is_steady: np.ndarray  # (p + k,) whether that rise is steady enough to be carried on


def find_trends(runs: StandardisedRuns, seasons: tuple[int, ...]) -> Trends:
    """Measure each column's rise, and test it by the t statistic of its batch means.

    The rise is taken over a long lag of whole seasons, so that the seasons cancel.
    """
    season = max(seasons, default=1)
    n_rows, n_columns = runs.rows.shape
    n_earlier = runs.n_earlier()
    longest_run = n_earlier.max() + 1
    # The first `lag` rows have no rise, so they take the room of one more block.
    lag = min(n_rows // (_TREND_BLOCKS + 1), longest_run // 2)
    lag = max(lag // season, 1) * season

    lagged_row = Baseline(period=lag, depth=1)
    changes = lagged_row.deviations(runs.rows, runs.run_starts, drift=np.zeros(n_columns))
    blocks = np.array_split(np.flatnonzero(n_earlier >= lag), _TREND_BLOCKS)
    block_rises = np.array([known_mean(changes[block]) for block in blocks]) / lag

    rise = known_mean(block_rises)
    variance = known_mean((block_rises - rise) ** 2)
    n_blocks = np.count_nonzero(~np.isnan(block_rises), axis=0)
    # This is |t| > _TREND_T, without a division by a variance that may be zero.
    is_significant = rise**2 * (n_blocks - 1) > _TREND_T**2 * variance
    is_steady = is_significant & (n_blocks >= _FEWEST_TREND_BLOCKS)
    return Trends(np.nan_to_num(rise), is_steady)


def find_stalls(runs: StandardisedRuns, seasons: tuple[int, ...], drift: np.ndarray) -> np.ndarray:
    """Return the (p + k,) mask of the columns whose drift has stalled in the last rows.

    The rows are cut into blocks of whole seasons, and the rises between the blocks' means are
    compared. A stall may be of any age, so this is repeated with blocks of twice the length.
    """
    stalled = np.zeros(len(drift), bool)
    columns = np.flatnonzero(drift)
    if not len(columns):
        return stalled
    rising = runs.rows[:, columns] * np.sign(drift[columns])
    season = max(seasons, default=1)
    block_length = math.ceil(_SHORTEST_STALL / season) * season
    while len(rising) // block_length > _TREND_BLOCKS:
        rises = _rises_between_blocks(rising, runs.n_earlier(), block_length)
        testable = ~np.isnan(rises[-2:]).any(axis=0)
        if testable.any():
            stalled[columns[testable]] |= _last_two_fall_short(rises[:, testable])
        block_length *= 2
    return stalled


def _rises_between_blocks(rows: np.ndarray, n_earlier: np.ndarray, length: int) -> np.ndarray:
    """Return the (blocks - 1, columns) rises between the means of blocks that end with the rows.

    A rise is NaN unless both of its blocks lie in one run.
    """
    n_blocks = len(rows) // length
    first = len(rows) - n_blocks * length
    blocks = rows[first:].reshape(n_blocks, length, -1)
    rises = np.diff(known_mean(blocks.swapaxes(0, 1)), axis=0)
    pair_length = 2 * length
    last_rows_of_pairs = slice(first + pair_length - 1, None, length)
    rises[n_earlier[last_rows_of_pairs] < pair_length - 1] = np.nan
    return rises


def _last_two_fall_short(rises: np.ndarray) -> np.ndarray:
    """Tell for each column whether both of its last rises are clearly below its usual one.

    A spike lowers one rise and raises the other, so it cannot pass for a stall.
    """
    usual = np.nanmedian(rises, axis=0)
    std = _MAD_TO_STD * np.nanmedian(np.abs(rises - usual), axis=0)
    threshold = np.minimum(_STALL_SHARE * usual, usual - _STALL_STDS * std)
    return (usual > 0) & (rises[-2:] < threshold).all(axis=0)
