"""How the variance of the errors changes with the phase of a season, such as noon against night.

It is measured before each origin, from the squared differences between consecutive seasons.
"""

import numpy as np

from predvar._forecaster.baselines import SEASONS_AVERAGED, Baseline
from predvar._forecaster.combination import NEGLIGIBLE_VARIANCE
from predvar._forecaster.members import Members
from predvar._forecaster.runs import StandardisedRuns

# A phase with d differences keeps the share d / (d + _PRIOR_DIFFERENCES) of its departure from the
# mean variance, since a few squares are a noisy measure.
_PRIOR_DIFFERENCES = 3.0
# A longer season is used only once it has been seen this often. Before that, its profile would be
# shrunk by more than half.
_FEWEST_SEASONS = 4
# A phase is averaged with its two neighbours, unless its variance is over this many times that
# average, as on the one busy day of a week. By chance, one phase in thirty passes.
_STANDS_OUT = 2


def phase_factors(
    members: Members, runs: StandardisedRuns, origins: np.ndarray, *, offsets: np.ndarray
) -> np.ndarray:
    """Return the (origins, offsets, p) ratios of the variance at each offset to the mean variance.

    An offset counts rows from the origin. Only rows before an origin enter its factors.
    """
    factors = np.ones((len(origins), len(offsets), runs.n_channels))
    n_earlier = origins - runs.run_starts[origins]
    seasons = _season_for_each(n_earlier, members.seasons)
    for season in np.unique(seasons).tolist():
        chosen = np.flatnonzero(seasons == season)
        first = max(int(origins[chosen].min()) - (SEASONS_AVERAGED - 1) * season, 0)
        last_season = Baseline(period=season, depth=1)
        differences = last_season.deviations(runs.rows, runs.run_starts, members.drift, first=first)
        squares = np.square(differences, out=differences)[:, : runs.n_channels]
        is_known = ~np.isnan(squares)
        squares[~is_known] = 0

        for index in chosen:
            n_differences = min(n_earlier[index] // season, SEASONS_AVERAGED) - 1
            if n_differences < 1:
                continue
            end = origins[index] - first
            last_seasons = slice(end - n_differences * season, end)
            by_phase = (n_differences, season, -1)  # Phase 0 is that of the origin.
            sums = squares[last_seasons].reshape(by_phase).sum(axis=0)
            counts = is_known[last_seasons].reshape(by_phase).sum(axis=0, dtype=np.uint8)
            factors[index] = _variance_profile(sums, counts, offsets)
    return factors


def _season_for_each(n_earlier: np.ndarray, seasons: tuple[int, ...]) -> np.ndarray:
    """Return for each origin the longest season that was seen often enough, or else the shortest.

    The longest is best because it holds the patterns of the shorter ones too. `seasons` ascend.
    """
    lengths = np.array(seasons)
    n_seen_enough = np.count_nonzero(n_earlier[:, None] // lengths >= _FEWEST_SEASONS, axis=1)
    return lengths[np.maximum(n_seen_enough - 1, 0)]


def _variance_profile(sums: np.ndarray, counts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the (offsets, p) factors, from the (season, p) sums of squares and their counts."""
    season = len(sums)
    phases = offsets % season
    neighbourhoods = np.array([phases, phases - 1, phases + 1]) % season
    phase_counts = counts[phases]

    overall = _mean_square(sums.sum(axis=0), counts.sum(axis=0))
    alone = _mean_square(sums[phases], phase_counts)
    smoothed = _mean_square(sums[neighbourhoods].sum(axis=0), counts[neighbourhoods].sum(axis=0))
    local = np.where(alone > _STANDS_OUT * smoothed, alone, smoothed)

    ratio = (local + NEGLIGIBLE_VARIANCE) / (overall + NEGLIGIBLE_VARIANCE)
    kept_share = phase_counts / (phase_counts + _PRIOR_DIFFERENCES)
    return 1 + kept_share * (ratio - 1)


def _mean_square(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.maximum(counts, 1)
