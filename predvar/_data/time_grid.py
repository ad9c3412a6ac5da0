"""The one time grid: where the rows of a dated run lie in time, and what becomes of its jumps.

Models count lags and seasons in rows. So where a frame's times jump, the steps that were skipped
must come back as empty rows, which hold NaN. `make_grid` decides how many, and
`TimeGrid.place_rows` lays the rows out. The Forecaster calls them for one run at a time, and
everything else that bridges jumps calls them through `on_grid`.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from predvar._data.labels import UNLABELLED, Labels
from predvar._data.rows import Rows
from predvar._data.spans import Span

# Rows that lie further back than this are taken to say nothing more about the present.
MEMORY_ROWS = 256
# Where a run may be broken, its jumps add at most this many empty rows for each given row (and
# MEMORY_ROWS more), so that a sparse frame does not turn into an array of little but NaN.
_MOST_EMPTY_PER_ROW = 3


class TimeGrid(NamedTuple):
    """The time of each of a run's n rows, and its position among evenly spaced rows.

    The two differ only after a jump that was cut short. Whole cycles of all the seasons are cut,
    so a row's phase in a season is its position, as well as its time, modulo that season.
    """

    times: np.ndarray  # (n,) in steps since the earliest row
    positions: np.ndarray  # (n,)
    seasons: tuple[int, ...]

    def place_rows(self, values: np.ndarray) -> np.ndarray:
        """Return a new array with the (n, p) values at their positions, and NaN in between."""
        positions = self.positions
        placed = np.full((positions.max() + 1, values.shape[1]), np.nan)
        if (positions[1:] <= positions[:-1]).any():
            # The clocks went back. The first pass through the repeated hour is kept, so that no
            # row has a later one in its past.
            positions, first_passes = np.unique(positions, return_index=True)
            values = values[first_passes]
        placed[positions] = values
        return placed

    def bridges_jump_before(self, row: int) -> bool:
        """Tell whether time jumps just before this row, with an empty row for each skipped step."""
        if row == 0:
            return False
        elapsed = self.times[row] - self.times[row - 1]
        return bool(elapsed > 1 and self.positions[row] - self.positions[row - 1] == elapsed)

    def last_in_phase(self, position: int) -> int:
        """Return the position one season earlier, for the longest season that fits before it.

        If no season fits, return the position just before.
        """
        fitting = [season for season in self.seasons if season <= position]
        return position - max(fitting, default=1)


def skipped_steps(labels: Labels) -> np.ndarray | None:
    """Return the (n,) steps that time skips just before each row, or None if it never jumps."""
    times = labels.positions()
    if times is None:
        return None
    return np.diff(times, prepend=-1) - 1


def make_grid(
    skipped: np.ndarray, memory: int, *, seasons: tuple[int, ...] = (), may_break: bool = False
) -> TimeGrid:
    """Return the grid of a run in which time skips so many steps before each of the n rows.

    This is the one rule for jumps. A jump gets an empty row for each step that it skips, unless it
    is longer than the model's `memory`. More empty rows would then only cost space, so the jump is
    cut short, in the way that the caller can use:

    - With `may_break`, it is cut to nothing, and the caller starts afresh after it. So are the
      longest of the other jumps, if the grid would otherwise be mostly empty.
    - Otherwise it is cut by whole cycles of the `seasons`, to no less than `memory`. The run then
      stays in one piece, and the seasons stay in phase.

    A negative number of skipped steps means that the clocks went back.
    """
    strides = 1 + skipped
    if may_break:
        longest_bridged = min(memory, _longest_affordable_jump(skipped))
        kept_strides = np.where(skipped > longest_bridged, 1, strides)
    else:
        shortened = memory + without_whole_cycles(np.maximum(strides - memory, 0), seasons)
        kept_strides = np.minimum(strides, shortened)
    times = np.cumsum(strides)
    positions = np.cumsum(kept_strides)
    return TimeGrid(times - times.min(), positions - positions.min(), seasons)


def without_whole_cycles(steps: np.ndarray, seasons: tuple[int, ...]) -> np.ndarray:
    """Return what is left of each non-negative count after whole cycles of all the seasons."""
    cycle = math.lcm(*seasons)
    if cycle > int(steps.max()):  # Such a cycle may not even fit in an int64.
        return steps
    return steps % cycle


def _longest_affordable_jump(skipped: np.ndarray) -> int:
    """Return the longest jump that the allowance of empty rows covers, shortest jumps first."""
    lengths = np.sort(skipped)
    allowance = _MOST_EMPTY_PER_ROW * len(skipped) + MEMORY_ROWS
    return int(lengths[lengths.cumsum() <= allowance][-1])


def on_grid(rows: Rows) -> tuple[Rows, list]:
    """Put every run that is in memory on its time grid, where a long jump stays a break.

    Returns the new rows and, for each run, the index that picks the given rows out of the new run.
    The spans on either side of a bridged jump become one. A run that had jumps loses its labels.
    """
    runs = list(rows.runs)
    labels = list(rows.labels)
    given_rows: list[Any] = [slice(None)] * len(runs)
    grids = {}
    for number, run in enumerate(rows.runs):
        skipped = skipped_steps(labels[number]) if isinstance(run, np.ndarray) else None
        if skipped is None:
            continue
        grid = make_grid(skipped, MEMORY_ROWS, may_break=True)
        grids[number] = grid
        runs[number] = grid.place_rows(run)
        labels[number] = UNLABELLED
        given_rows[number] = grid.positions
    spans = _spans_on_grids(rows.spans, grids) if grids else rows.spans
    return replace(rows, runs=runs, spans=sorted(spans), labels=labels), given_rows


def _spans_on_grids(spans: list[Span], grids: dict[int, TimeGrid]) -> list[Span]:
    """Move the spans to their runs' grids, and join those that only a bridged jump separates."""
    moved: list[Span] = []
    previous_end = None
    for run, start, stop in spans:
        grid = grids.get(run)
        if grid is None:
            moved.append((run, start, stop))
            continue
        new_start = int(grid.positions[start])
        new_stop = int(grid.positions[stop - 1]) + 1
        if previous_end == (run, start) and grid.bridges_jump_before(start):
            _, new_start, _ = moved.pop()
        moved.append((run, new_start, new_stop))
        previous_end = (run, stop)
    return moved
