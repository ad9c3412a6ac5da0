"""Lay each run and its inputs side by side on a regular grid of times."""

import math
from typing import Any, NamedTuple

import numpy as np

from predvar._errors import collected_warnings
from predvar._forecaster.members import SEASONS_AVERAGED, Record
from predvar._gaps.table import MEMORY
from predvar._input.arrays import is_dask, read_table, split_runs
from predvar._input.labels import UNLABELLED, Labels
from predvar._input.rows import Rows, read_rows
from predvar._scaling import reciprocal

_WARM_UP = 1000  # rows after which a filter has forgotten where it began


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
        if hasattr(run, "to_frame"):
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
    source, labels, p = rows.runs[number], rows.labels[number], rows.n_channels
    if is_dask(source):
        raise TypeError("A Forecaster does not take Dask arrays. Pass Y.compute(), or a memmap.")
    n = source.shape[0]
    first = 0 if reach is None else max(n - reach - _WARM_UP * (rows.missing != "raise"), 0)
    values = known = rows.read(number, first)
    if inputs is not None or steps:
        values = np.zeros((n + steps - first, p + (inputs.n_channels if inputs else 0)))
        values[: n - first, :p] = known
    if inputs is not None and n:
        values[:, p:] = _matched_inputs(inputs, number, labels, first, (n, p), steps)
    if not any(index == number and start > first for index, start, _ in rows.spans):
        return Run(values, np.arange(n - first))
    moves = np.r_[0, np.diff(np.asarray(labels.positions())[first:])]
    # A longer jump forgets no more, so it is cut short by whole seasons.
    most, cycle = MEMORY + SEASONS_AVERAGED * max(seasons, default=0), math.lcm(*seasons)
    moves = np.where(moves > most, most + (moves - most) % min(cycle, moves.max()), moves)
    positions = np.cumsum(np.r_[moves, np.ones(steps, int)])
    grid = np.full((positions[-1] + 1, values.shape[1]), np.nan)
    grid[positions] = values
    return Run(grid, positions[: n - first])


def _input_rows(
    labels: Labels, own: Labels, first: int, shape: tuple[int, int], steps: int, length: int
) -> np.ndarray:
    """Return which of the `length` inputs go with Y[first:n] and the steps that follow.

    They are matched by time, or by index, or else row for row.
    """
    n, p = shape
    wanted, indexed = np.arange(first, n), own.index is not None and labels.index is not None
    if labels.times and own.times:
        if labels.times.zoned != own.times.zoned:
            raise ValueError("Only one of Y and inputs has a time zone. Give both one, or neither.")
        have, times = own.times.instants, labels.times.instants[first:]
        with collected_warnings():
            ahead = labels.wrap_future(np.zeros((steps or 1, p)))
            future = read_table(ahead, "drop")[1].times
        if future:
            times = np.r_[times, future.instants[:steps]]
        wanted = np.searchsorted(have, times)
        if (absent := have[np.minimum(wanted, length - 1)] != times).any():
            raise ValueError(
                f"inputs has no row for the time {times[absent.argmax()]}. It needs one for each "
                f"row of Y{f', and for the {steps} future rows' * (steps > 0)}."
            )
    elif indexed and own.index.is_unique and labels.index.isin(own.index).all():
        wanted = own.index.get_indexer(labels.index[first:])
    else:
        if labels is not UNLABELLED:  # it may have lost empty margins, or have been turned round
            wanted = np.array([labels.given_row(row) for row in range(first, n)])
            if wanted[0] > wanted[-1]:
                raise ValueError("Y runs newest first, so inputs needs dates to be matched to it.")
        if not steps and length > (given := labels.n_given or n):
            raise ValueError(f"inputs has {length} rows, but Y has {given}. Pass one for each.")
    wanted = np.r_[wanted, wanted[-1] + 1 + np.arange(n + steps - first - len(wanted))]
    if wanted.max() >= length:
        raise ValueError(
            f"inputs has {length} rows, but needs {wanted.max() + 1}: one for each row of "
            f"Y{f', and then the future values for the {steps} steps' * (steps > 0)}."
        )
    return wanted


def _matched_inputs(
    inputs: Rows, number: int, labels: Labels, first: int, shape: tuple[int, int], steps: int
) -> np.ndarray:
    own, length = inputs.labels[number], inputs.runs[number].shape[0]
    wanted = _input_rows(labels, own, first, shape, steps, length)
    try:
        values = inputs.read(number, int(wanted.min()), wanted.max() + 1)[wanted - wanted.min()]
    except ValueError as error:
        raise ValueError(f"In inputs: {error}") from None
    if np.isnan(values[len(values) - steps :]).any():
        raise ValueError(f"inputs has a gap among its {steps} future rows. Give each a value.")
    return values
