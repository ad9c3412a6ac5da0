"""How the scatter of the rows before an origin varies with the phase of a season."""

import numpy as np

from predvar._core import forecasting as kernel
from predvar._forecaster.members import SEASONS_AVERAGED, Members, Record

_FEWEST_SEASONS = 4  # with fewer, a longer season's profile is shrunk by more than half
_STANDS_OUT = 2  # times the mean of three phases; by chance one phase in thirty passes it
_EXACT = 1e-20  # a smaller squared difference is rounding


def phase_factors(
    members: Members, record: Record, origins: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Return the (origins, offsets, p) variances at so many rows from each origin, over the mean.

    They come from the differences between the last few seasons, so no later row is read.
    """
    factors = np.ones((len(origins), len(offsets), record.n_channels))
    counts = (origins - record.starts[origins])[:, None] // np.array(members.seasons)
    # The longest season holds the shorter ones' patterns too, but it must have been seen enough.
    chosen = np.maximum(np.count_nonzero(counts >= _FEWEST_SEASONS, axis=1) - 1, 0)
    for number in np.unique(chosen):
        season = members.seasons[number]
        users = np.flatnonzero(chosen == number)
        first = max(int(origins[users].min()) - (SEASONS_AVERAGED - 1) * season, 0)
        squares = kernel.deviations(record.rows, record.starts, first, season, 1, members.drift)
        squares = np.square(squares, out=squares)[:, : record.n_channels]
        known = ~np.isnan(squares)
        squares[~known] = 0
        for user in users[counts[users, number] > 1]:
            count = min(counts[user, number], SEASONS_AVERAGED)
            end = origins[user] - first
            last = slice(end - (count - 1) * season, end)
            shape = (count - 1, season, -1)
            sums = squares[last].reshape(shape).sum(axis=0)
            seen = known[last].reshape(shape).sum(axis=0, dtype=np.uint8)
            factors[user] = _profile(sums, seen, offsets)
    return factors


def _profile(sums: np.ndarray, seen: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Return the (phases, p) factors, from each phase's sum of squares and how many it holds."""
    around = (phases + np.array([[0], [-1], [1]])) % len(sums)
    near_sums = sums[around]
    near_seen = seen[around]
    overall = sums.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    own = near_sums[0] / np.maximum(near_seen[0], 1)
    smooth = near_sums.sum(axis=0) / np.maximum(near_seen.sum(axis=0), 1)
    # One busy day of the week must not be averaged away by its quiet neighbours.
    local = np.where(own > _STANDS_OUT * smooth, own, smooth)
    trust = near_seen[0] / (near_seen[0] + 3.0)  # (k - 1) / (k + 2) for k seasons
    return 1 + trust * ((local + _EXACT) / (overall + _EXACT) - 1)
