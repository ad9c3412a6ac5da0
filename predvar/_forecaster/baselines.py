"""The baselines: naive forecasts that are subtracted from the rows before any model is fitted.

They are the moving average, the naive forecast with drift, and the seasonal naive forecast
(Hyndman and Athanasopoulos, 2021), the last of which is averaged over several seasons here. The
moving average is called the *level* in this package.

To add a baseline:

1. Append it in `make_baselines`. The members, their weights and the summary follow that list.
2. If it is no mean of earlier rows, give it a branch in `Baseline.deviations`, which subtracts it,
   and in `_ViewHistory._add_baseline` (members.py), which adds it back.
3. If it ignores the drift, bar it from trending channels in `combination.allowed_members`.
4. Save what selects it as a field of `Members`, whose default leaves it out of older files, and
   count it in `_n_views`. Both are in predvar/_storage/forecaster.py.
"""

from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel

# A seasonal baseline is the mean of this many seasons. Over the real data sets, 4 gave 1% more
# error, and 12 gave no less.
SEASONS_AVERAGED = 8
# The level is the mean of this many last rows, so that it follows a shift. That adds 0.3% to the
# error on white noise. On the furnace data, 256 rows gave 8% more error, and 512 rows 2% more.
LEVEL_ROWS = 384

# These are the places of the first two baselines, and of their views. The seasons follow them.
LEVELS = 0
CHANGES = 1


class Baseline(NamedTuple):
    """The mean of the rows one to `depth` periods earlier, each moved on by the drift.

    A level takes no drift, and the training mean stands in for any rows before its run. A depth of
    0 gives a baseline of zero, which is the training mean.
    """

    period: int
    depth: int
    is_level: bool = False
    name: str = ""  # of its view, as `summary` prints it

    def deviations(
        self,
        rows: np.ndarray,
        run_starts: np.ndarray,
        drift: np.ndarray,
        *,
        first: int = 0,
        fill_coefs: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return rows[first:] less the baseline, with NaN where either is unknown.

        If `fill_coefs` (order, columns) are given, each column's autoregression predicts its
        unknown deviations instead, and the gaps of `rows` are filled in place.
        """
        if self.is_level:
            return kernel.level_deviations(
                rows, run_starts, first, span=self.depth, coefs=fill_coefs
            )
        return kernel.deviations(
            rows,
            run_starts,
            first,
            period=self.period,
            depth=self.depth,
            drift=drift,
            coefs=fill_coefs,
        )


LAST_ROW = Baseline(period=1, depth=1, name="changes")
NO_BASELINE = Baseline(period=1, depth=0, name="levels")


def make_baselines(seasons: tuple[int, ...], level_rows: int) -> list[Baseline]:
    """Return the baseline of each view: the levels, the changes, and then each season."""
    level = NO_BASELINE
    if level_rows:
        level = Baseline(period=1, depth=level_rows, is_level=True, name="levels")
    seasonal = [Baseline(season, SEASONS_AVERAGED, name=f"season {season}") for season in seasons]
    return [level, LAST_ROW, *seasonal]


def fill_gaps_in_place(rows: np.ndarray, run_starts: np.ndarray, coefs: np.ndarray) -> None:
    """Fill each column's gaps by its autoregression, whose `coefs` are (order, columns)."""
    NO_BASELINE.deviations(rows, run_starts, np.zeros(rows.shape[1]), fill_coefs=coefs)
