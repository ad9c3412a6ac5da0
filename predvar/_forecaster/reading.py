"""Put each run and its inputs side by side on the time grid, so that the seasons stay in phase.

Time can skip steps in two ways. A jump in the data becomes empty rows, which count as gaps. Steps
that the calendar skips, such as a declared holiday, are no gaps: they get stand-ins, which are
copies of the rows one season earlier.
"""

from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.rows import Rows
from predvar._data.time_grid import MEMORY_ROWS, make_grid, skipped_steps, without_whole_cycles
from predvar._forecaster.baselines import SEASONS_AVERAGED
from predvar._forecaster.calendar_rows import skipped_by_calendar
from predvar._forecaster.matching import matched_inputs
from predvar._frames.plain_arrays import split_runs
from predvar._frames.reading import read_rows

# Where there may be gaps, a forecast reads this many more rows to fill them from. After that many,
# a filter has forgotten where it began.
_WARM_UP_ROWS = 1000
# With missing="raise", jumps get stand-ins only if those add at most this many rows for each given
# row. More of them would teach the seasonal views that a season repeats exactly.
_MOST_STAND_INS = 0.25


class RunOnGrid(NamedTuple):
    """One run in the user's units, with evenly spaced rows."""

    values: np.ndarray  # (rows, p + k) the channels, and then the inputs
    positions: np.ndarray  # the row of `values` for each given row that was read


class GivenData(NamedTuple):
    """The user's Y and inputs, each read as runs but not yet matched to the other."""

    rows: Rows
    inputs: Rows | None

    def runs_on_grid(self, seasons: tuple[int, ...]) -> list[RunOnGrid]:
        """Return every run whole."""
        return [self.run_on_grid(number, seasons) for number in range(len(self.rows.runs))]

    def run_on_grid(
        self, number: int, seasons: tuple[int, ...], *, steps: int = 0, history: int | None = None
    ) -> RunOnGrid:
        """Return one run, followed by `steps` future rows that hold their inputs and zeros.

        With a `history`, only so many last rows are read, and some more if there may be gaps.
        """
        source = self.rows.runs[number]
        if is_dask(source):
            raise TypeError(
                "A Forecaster does not take Dask arrays. Pass Y.compute(), or a memmap."
            )
        first = 0
        if history is not None:
            warm_up = 0 if self.rows.missing == "raise" else _WARM_UP_ROWS
            first = max(source.shape[0] - history - warm_up, 0)
        values = self._beside_inputs(number, first=first, steps=steps)
        n_read = len(values) - steps
        if not n_read:
            return RunOnGrid(values, np.arange(0))

        n_empty, n_stand_ins = self._rows_to_insert(number, seasons, first=first, steps=steps)
        if not n_empty.any() and not n_stand_ins.any():
            return RunOnGrid(values, np.arange(n_read))

        # The seasonal baselines remember further back than the regressions do.
        memory = MEMORY_ROWS + SEASONS_AVERAGED * max(seasons, default=0)
        grid = make_grid(n_empty + n_stand_ins, memory, seasons=seasons)
        placed = grid.place_rows(values)
        for row in np.flatnonzero((n_stand_ins > 0) & (n_empty == 0)):
            for position in range(grid.positions[row - 1] + 1, grid.positions[row]):
                placed[position] = placed[grid.last_in_phase(position)]
        if steps:
            # If the clocks go back at the origin, the future rows replace the hour's first pass.
            placed = placed[: grid.positions[-1] + 1]
            placed[-steps:] = values[-steps:]
        return RunOnGrid(placed, grid.positions[:n_read])

    def _beside_inputs(self, number: int, *, first: int, steps: int) -> np.ndarray:
        """Return the run from row `first` on and `steps` more rows, in p + k columns."""
        channels = self.rows.read(number, first)
        if self.inputs is None and not steps:
            return channels
        n_read, p = channels.shape
        n_inputs = 0 if self.inputs is None else self.inputs.n_channels
        values = np.zeros((n_read + steps, p + n_inputs))
        values[:n_read, :p] = channels
        if self.inputs is not None and n_read:
            labels = self.rows.labels[number]
            values[:, p:] = matched_inputs(
                self.inputs, number, channels=channels, labels=labels, first=first, steps=steps
            )
        return values

    def _rows_to_insert(
        self, number: int, seasons: tuple[int, ...], *, first: int, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how many empty rows, and how many stand-ins, go before each row from `first` on.

        Both include the future rows. The stand-ins are negative where the clocks go back.
        """
        labels = self.rows.labels[number]
        n_rows, p = self.rows.runs[number].shape
        n_stand_ins = skipped_by_calendar(labels, seasons, n_rows=n_rows, n_channels=p, steps=steps)
        n_empty = np.zeros(n_rows + steps, np.int64)
        jumps = skipped_steps(labels)
        if jumps is not None and self.rows.missing != "raise":
            n_empty[:n_rows] = jumps
        elif jumps is not None:
            # A jump is no gap here, but it still moves the seasons on.
            phase_shifts = without_whole_cycles(jumps, seasons)
            if phase_shifts.sum() <= _MOST_STAND_INS * n_rows:
                n_stand_ins[:n_rows] += phase_shifts
        n_empty[first] = 0
        n_stand_ins[first] = 0
        return n_empty[first:], n_stand_ins[first:]


def read_inputs(
    inputs: Any, rows: Rows, *, names: tuple | None = None, n_inputs: int | None = None
) -> Rows:
    """Read the inputs, as one run for each run of `rows`. After a fit, pass its names and count."""
    is_list_of_runs = rows.listed and isinstance(inputs, list | tuple)
    runs = list(inputs) if is_list_of_runs else [inputs]
    if len(runs) != len(rows.runs) or (not rows.listed and split_runs(inputs)):
        raise ValueError(
            "inputs must come as Y does: one table, or a list with a table for each of its "
            f"{len(rows.runs)} runs."
        )
    tables = [_as_table(run) for run in runs]
    try:
        return read_rows(
            rows.like_input(tables),
            rows.missing,
            names=names,
            n_channels=n_inputs,
            jumps="drop",
            keep_ends=True,
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"In inputs: {error}") from error


def _as_table(run: Any) -> Any:
    """Turn a series or a 1-D array into a table of one input, and leave a table as it is."""
    is_data_array = hasattr(type(run), "to_series") and hasattr(run, "dims")
    if is_data_array and run.ndim == 1:
        return run.to_series().to_frame()
    if hasattr(run, "to_frame"):
        return run.to_frame()
    sample = run[:1] if isinstance(run, list) else run  # np.ndim would convert a whole list.
    if np.ndim(sample) == 1:
        return np.reshape(run, (-1, 1))
    return run
