"""Find the row of the inputs that goes with each row of Y, and with each future row."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from predvar._data.labels import UNLABELLED, Labels
from predvar._data.time_steps import usual_step
from predvar._forecaster.calendar_rows import future_labels
from predvar._runtime.errors import warn
from predvar._runtime.warnings import MisalignedInputsWarning

_MOST_JITTER = 1800.0  # seconds; a stamp that is further off follows another convention
_ROWS_COMPARED = 128  # the last of Y: enough to show a driver that matters
_SHIFTS_TRIED = 2048  # the last ones, as recent rows lie near the end of the inputs
_COLUMNS_COMPARED = 8  # of Y and of the inputs, to bound the cost
_BEYOND_CHANCE = 50  # a likelihood ratio statistic; the best of all those trials reaches about 35


def input_rows(
    labels: Labels, own: Labels, first: int, shape: tuple[int, int], steps: int, length: int
) -> tuple[np.ndarray, bool]:
    """Return which of the `length` inputs go with Y[first:n] and the steps that follow.

    They are matched by time, or by index, or else row for row. Also tell if it was by position.
    """
    n, p = shape
    wanted = np.arange(first, n)
    indexed = own.index is not None and labels.index is not None
    by_position = False
    if labels.times and own.times:
        if labels.times.zoned != own.times.zoned:
            raise ValueError("Only one of Y and inputs has a time zone. Give both one, or neither.")
        times = labels.times.instants[first:]
        if steps and (future := future_labels(labels, steps, p).times):
            times = np.r_[times, future.instants]
        wanted = _nearest(own.times.instants, times, _tolerance(labels, own), steps)
    elif indexed and own.index.is_unique and labels.index.isin(own.index).all():
        wanted = own.index.get_indexer(labels.index[first:])
        if steps:
            wanted = np.r_[wanted, _by_future_index(labels, own, steps, p)]
        by_position = _counts_rows(labels) and _counts_rows(own)
    else:
        by_position = True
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
    return wanted, by_position


def _counts_rows(labels: Labels) -> bool:
    return getattr(labels.index, "start", None) == 0


def _by_future_index(labels: Labels, own: Labels, steps: int, p: int) -> np.ndarray:
    ahead = future_labels(labels, steps, p).index
    if ahead is None or (ahead.name == "step" and ahead[0] == 1):  # Y's labels do not continue
        return np.empty(0, np.intp)
    found = own.index.get_indexer(ahead)
    if (found < 0).any():
        raise ValueError(
            f"inputs has no row with the label {ahead[found.argmin()]}. It needs one for each row "
            f"of Y, and for the {steps} future rows."
        )
    return found


def _tolerance(labels: Labels, own: Labels) -> float:
    """Return the seconds within which two stamps are one: too few to reach a neighbouring row."""
    ours = usual_step(labels)
    theirs = usual_step(own)
    return min(ours / 4, theirs / 2, _MOST_JITTER) if ours and theirs else 0.0


def _nearest(have: np.ndarray, times: np.ndarray, tolerance: float, steps: int) -> np.ndarray:
    after = np.minimum(np.searchsorted(have, times), len(have) - 1)
    before = np.maximum(after - 1, 0)
    early, late = (np.abs(have[rows] - times) / np.timedelta64(1, "s") for rows in (before, after))
    distance = np.minimum(early, late)
    if (absent := (distance > 0) & (distance >= tolerance)).any():
        raise ValueError(
            f"inputs has no row for the time {times[absent.argmax()]}. It needs one for each "
            f"row of Y{f', and for the {steps} future rows' * (steps > 0)}."
        )
    rivals = (distance > 0) & (before != after) & (np.maximum(early, late) < tolerance)
    if rivals.any():
        row = rivals.argmax()
        raise ValueError(
            f"The time {times[row]} is ambiguous: inputs has rows at both {have[before[row]]} and "
            f"{have[after[row]]}. Round the times of Y and of inputs to one grid."
        )
    return np.where(early < late, before, after)


def check_alignment(known: np.ndarray, later: np.ndarray) -> None:
    """Warn if Y moves with later rows of the inputs much more than with those it was given.

    `later` starts with the inputs that were matched to `known`, and has some rows more.
    """
    count = min(len(known), _ROWS_COMPARED) - 1
    if count < 2:
        return
    ours = _unit(_changes(known[-count - 1 :]).T)
    windows = sliding_window_view(_changes(later[len(known) - count - 1 :]), count, axis=0)
    shifts = np.r_[0, max(len(windows) - _SHIFTS_TRIED, 1) : len(windows)]
    shared = ((_unit(windows[shifts]) @ ours.T) ** 2).max(axis=(1, 2))
    if shared.max() > max(2 * shared[0], -np.expm1(-_BEYOND_CHANCE / count)):
        warn(
            "inputs has more rows than the forecast needs and no labels to match them by, so its "
            "first row is taken to go with the first of Y. But Y moves with the inputs "
            f"{shifts[shared.argmax()]} rows later. Cut inputs to start where Y does, or give both "
            "their times.",
            MisalignedInputsWarning,
        )


def _changes(values: np.ndarray) -> np.ndarray:
    columns = np.asarray(values[:, :_COLUMNS_COMPARED], float)
    return np.diff(np.where(np.isfinite(columns), columns, np.nan), axis=0)


def _unit(series: np.ndarray) -> np.ndarray:
    """Centre each series along the last axis and give it length 1; a gap counts as no change."""
    with np.errstate(all="ignore"):
        series = np.nan_to_num(series)
        series -= series.mean(axis=-1, keepdims=True)
        return np.nan_to_num(series / np.linalg.norm(series, axis=-1, keepdims=True))
