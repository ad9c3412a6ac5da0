"""The standardised runs, which are the only form of the data that the members see."""

from typing import NamedTuple

import numpy as np

from predvar._runtime.numerics import reciprocal


class StandardisedRuns(NamedTuple):
    """Runs of evenly spaced rows, end to end in one array. NaN marks a gap."""

    rows: np.ndarray  # (n, p + k) the channels, and then the inputs
    run_starts: np.ndarray  # (n,) the first row of the run that holds each row
    n_channels: int

    @property
    def channels(self) -> np.ndarray:
        return self.rows[:, : self.n_channels]

    @property
    def inputs(self) -> np.ndarray:
        return self.rows[:, self.n_channels :]

    def head(self, n_rows: int) -> "StandardisedRuns":
        """Return the first rows, without a copy."""
        return StandardisedRuns(self.rows[:n_rows], self.run_starts[:n_rows], self.n_channels)

    def n_earlier(self) -> np.ndarray:
        """Return the (n,) numbers of rows that come before each row in its run."""
        return np.arange(len(self.run_starts)) - self.run_starts

    def streaks(self, marked: np.ndarray) -> np.ndarray:
        """Return how many consecutive marked rows of one run end at each row.

        `marked` has shape (n,), or (n, p) to count in each channel. The result has its shape.
        """
        ends = np.arange(1, len(marked) + 1)
        # A streak begins at the start of its run, or just after the last row that is not marked.
        earliest_starts = np.where(marked.T, self.run_starts, ends)
        streak_starts = np.maximum.accumulate(earliest_starts, axis=-1)
        return (ends - streak_starts).T

    def is_complete(self) -> np.ndarray:
        """Return the (n,) mask of the rows in which every channel is known."""
        return has_no_gap(self.channels)

    def is_empty(self, varying: np.ndarray) -> np.ndarray:
        """Return the (n,) mask of the rows in which none of the `varying` channels is known."""
        return np.isnan(self.channels[:, varying]).all(axis=1)

    def actual_values(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return the (origins, steps, p) channels from each origin on, and NaN past its run."""
        wanted = origins[:, None] + np.arange(steps)
        clipped = np.minimum(wanted, len(self.rows) - 1)
        values = self.channels[clipped]
        in_later_run = self.run_starts[clipped] != self.run_starts[origins, None]
        values[(wanted != clipped) | in_later_run] = np.nan
        return values


def standardise(
    runs: list[np.ndarray], mean: np.ndarray, scale: np.ndarray, *, n_channels: int
) -> StandardisedRuns:
    """Join the runs, each of p + k columns, and standardise them. A constant column becomes 0."""
    lengths = [len(run) for run in runs]
    first_rows = np.cumsum([0, *lengths[:-1]], dtype=np.intp)
    run_starts = np.repeat(first_rows, lengths)
    rows = np.concatenate(runs, out=np.empty((len(run_starts), len(mean))))
    rows -= mean
    rows *= reciprocal(scale)
    rows[:, scale == 0] = 0  # A channel that was never observed must not leave gaps in every row.
    return StandardisedRuns(rows, run_starts, n_channels)


def has_no_gap(rows: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of the rows without NaN. On few columns this beats any(axis=1)."""
    width = max(rows.shape[1], 1)
    mask = np.ones(len(rows), bool)
    mask[np.flatnonzero(np.isnan(rows)) // width] = False
    return mask


def known_mean(values: np.ndarray) -> np.ndarray:
    """Return np.nanmean(values, axis=0), without its warning where no value is known."""
    total = values.sum(axis=0)
    if len(values) and not np.isnan(total).any():
        return total / len(values)
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=0) / known.sum(axis=0)
