"""Lay each run and its inputs side by side on a regular grid of times."""

import math
from typing import Any, NamedTuple

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.labels import Labels
from predvar._data.rows import Rows
from predvar._data.time_grid import MEMORY
from predvar._forecaster.calendar_rows import add_stand_ins, calendar_slips, within_a_cycle
from predvar._forecaster.matching import check_alignment, input_rows
from predvar._forecaster.members import SEASONS_AVERAGED, Record
from predvar._frames.reading import read_rows, split_runs
from predvar._runtime.numerics import reciprocal

_WARM_UP = 1000  # rows after which a filter has forgotten where it began
_MOST_STAND_INS = 0.25  # for each given row; more would teach the seasons their own copies


class Run(NamedTuple):
    """A run in the user's units, with NaN in the rows that a jump in time skipped."""

    values: np.ndarray  # (rows, p + k): the channels, then the inputs
    positions: np.ndarray  # where the given rows lie


def record_of(runs: list[np.ndarray], mean: np.ndarray, scale: np.ndarray, p: int) -> Record:
    lengths = [len(run) for run in runs]
    starts = np.repeat(np.cumsum([0, *lengths[:-1]], dtype=np.intp), lengths)
    rows = np.concatenate(runs, out=np.empty((len(starts), len(mean))))
    rows -= mean
    rows *= reciprocal(scale)
    rows[:, scale == 0] = 0  # even if it was never observed
    return Record(rows, starts, p)


def read_inputs(inputs: Any, rows: Rows, names: tuple | None, count: int | None) -> Rows:
    """Read the inputs as runs; a series or a 1-D array is one input."""
    runs = list(inputs) if rows.listed and isinstance(inputs, list | tuple) else [inputs]
    if len(runs) != len(rows.runs) or (not rows.listed and split_runs(inputs)):
        raise ValueError(
            "inputs must come as Y does: one table, or a list with a table for each of its "
            f"{len(rows.runs)} runs."
        )
    for number, run in enumerate(runs):
        if hasattr(type(run), "to_series") and hasattr(run, "dims") and run.ndim == 1:  # xarray
            runs[number] = run.to_series().to_frame()
        elif hasattr(run, "to_frame"):
            runs[number] = run.to_frame()
        elif np.ndim(run[:1] if isinstance(run, list) else run) == 1:
            runs[number] = np.reshape(run, (-1, 1))
    try:
        given = runs if rows.listed else runs[0]
        return read_rows(given, rows.missing, names, count, jumps="drop", keep_ends=True)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In inputs: {error}") from error


def lay_out(
    rows: Rows,
    inputs: Rows | None,
    number: int,
    seasons: tuple[int, ...],
    steps: int = 0,
    reach: int | None = None,
) -> Run:
    """Return one run, followed by `steps` rows that hold only their inputs.

    `reach` keeps only so many last rows, and some more from which gaps can be filled.
    """
    source = rows.runs[number]
    labels = rows.labels[number]
    p = rows.n_channels
    if is_dask(source):
        raise TypeError("A Forecaster does not take Dask arrays. Pass Y.compute(), or a memmap.")
    n = source.shape[0]
    first = 0 if reach is None else max(n - reach - _WARM_UP * (rows.missing != "raise"), 0)
    values = known = rows.read(number, first)
    if inputs is not None or steps:
        values = np.zeros((n + steps - first, p + (inputs.n_channels if inputs else 0)))
        values[: n - first, :p] = known
    if inputs is not None and n:
        values[:, p:] = _matched_inputs(inputs, number, labels, first, known, steps)
    if not n:
        return Run(values, np.arange(0))
    gaps = np.zeros(n + steps, np.int64)
    slips = calendar_slips(labels, seasons, (n, p), steps)
    if (places := labels.positions()) is not None:
        gaps[1:n] = np.diff(places) - 1
    if rows.missing == "raise":  # a jump is then no gap, but it still moves the seasons on
        skipped = within_a_cycle(gaps, seasons)
        gaps = np.zeros_like(gaps)
        if skipped.sum() <= _MOST_STAND_INS * n:
            slips += skipped
    gaps = gaps[first:]
    slips = slips[first:]
    gaps[0] = slips[0] = 0
    if not gaps.any() and not slips.any():
        return Run(values, np.arange(n - first))
    # A longer jump forgets no more, so it is cut short by whole seasons.
    moves = 1 + gaps + slips
    most = MEMORY + SEASONS_AVERAGED * max(seasons, default=0)
    cycle = math.lcm(*seasons)
    moves = np.where(moves > most, most + (moves - most) % min(cycle, max(moves.max(), 1)), moves)
    positions = np.cumsum(moves)
    positions -= positions.min()
    grid = np.full((positions.max() + 1, values.shape[1]), np.nan)
    # Of an hour that the clocks repeat the first pass is kept, so that no row sees a later one.
    taken, firsts = np.unique(positions[: n - first], return_index=True)
    grid[taken] = values[firsts]
    for row in np.flatnonzero((slips > 0) & (gaps == 0)):
        add_stand_ins(grid, np.arange(positions[row - 1] + 1, positions[row]), seasons)
    if steps:
        grid = grid[: positions[-1] + 1]
        grid[-steps:] = values[-steps:]
    return Run(grid, positions[: n - first])


def _matched_inputs(
    inputs: Rows, number: int, labels: Labels, first: int, known: np.ndarray, steps: int
) -> np.ndarray:
    own = inputs.labels[number]
    source = inputs.runs[number]
    shape = (first + len(known), known.shape[1])
    length = source.shape[0]
    wanted, by_position = input_rows(labels, own, first, shape, steps, length)
    if by_position and steps and wanted[-1] < length - 1:
        check_alignment(known, np.asarray(source[int(wanted[0]) : length - steps]))
    try:
        values = inputs.read(number, int(wanted.min()), wanted.max() + 1)[wanted - wanted.min()]
    except ValueError as error:
        raise ValueError(f"In inputs: {error}") from None
    if np.isnan(values[len(values) - steps :]).any():
        raise ValueError(f"inputs has a gap among its {steps} future rows. Give each a value.")
    return values
