"""Find the row of the inputs that goes with each row of Y, and with each future row.

Rows are matched by time if both tables have times, or else by a shared index, or else by position.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from predvar._data.labels import UNLABELLED, Labels
from predvar._data.rows import Rows
from predvar._data.time_steps import usual_step
from predvar._forecaster.calendar_rows import future_labels
from predvar._runtime.errors import warn
from predvar._runtime.warnings import MisalignedInputsWarning

# Loggers jitter, so two times match if they differ by less than each of the next three limits.
# These shares of Y's step and of the inputs' step are too small to reach a neighbouring row.
_JITTER_SHARE_OF_STEP = 0.25
_JITTER_SHARE_OF_INPUT_STEP = 0.5
# A time that is off by more seconds than this follows another convention, and is no jitter.
_MOST_JITTER_SECONDS = 1800.0

# These three bound the cost of looking for misaligned inputs. The last rows of Y are compared with
# the last shifts of the inputs, since recent rows lie near the inputs' end.
_ROWS_COMPARED = 128
_SHIFTS_TRIED = 2048
_COLUMNS_COMPARED = 8
# Another shift gives a warning only if its likelihood ratio statistic is above this. By chance, the
# best of all those trials reaches about 35.
_BEYOND_CHANCE = 50
# Its squared correlation must also be this many times that of the shift in use, since a periodic
# input fits about as well at many shifts.
_MUCH_BETTER = 2


def matched_inputs(
    inputs: Rows, number: int, *, channels: np.ndarray, labels: Labels, first: int, steps: int
) -> np.ndarray:
    """Return the (rows + steps, k) inputs that go with the channels and with the future rows.

    `channels` (rows, p) is run `number` of Y from row `first` on, and `labels` are that run's.
    """
    input_labels = inputs.labels[number]
    source = inputs.runs[number]
    n_available = source.shape[0]
    n_rows = first + len(channels)
    p = channels.shape[1]

    if labels.times and input_labels.times:
        wanted = _match_by_time(labels, input_labels, first=first, steps=steps, n_channels=p)
        is_by_position = False
    elif _share_an_index(labels, input_labels):
        wanted = _match_by_index(labels, input_labels, first=first, steps=steps, n_channels=p)
        is_by_position = _index_counts_rows(labels) and _index_counts_rows(input_labels)
    else:
        wanted = _match_by_position(labels, first=first, n_rows=n_rows)
        is_by_position = True
        n_given = labels.n_given or n_rows
        if not steps and n_available > n_given:
            raise ValueError(
                f"inputs has {n_available} rows, but Y has {n_given}. Pass one for each."
            )

    # Future rows that have no label take the rows that follow the last match.
    n_unmatched = len(channels) + steps - len(wanted)
    wanted = np.r_[wanted, wanted[-1] + 1 + np.arange(n_unmatched)]
    if wanted.max() >= n_available:
        future = f", and then the future values for the {steps} steps" if steps else ""
        raise ValueError(
            f"inputs has {n_available} rows, but needs {wanted.max() + 1}: one for each row of "
            f"Y{future}."
        )
    has_spare_rows = wanted[-1] < n_available - 1
    if is_by_position and steps and has_spare_rows:
        _warn_if_misaligned(channels, np.asarray(source[int(wanted[0]) : n_available - steps]))
    return _read_wanted(inputs, number, wanted, steps=steps)


def _read_wanted(inputs: Rows, number: int, wanted: np.ndarray, *, steps: int) -> np.ndarray:
    """Return the wanted rows of one run of the inputs. The last `steps` may have no gap."""
    top = int(wanted.min())
    try:
        values = inputs.read(number, top, wanted.max() + 1)[wanted - top]
    except ValueError as error:
        raise ValueError(f"In inputs: {error}") from None
    if steps and np.isnan(values[-steps:]).any():
        raise ValueError(f"inputs has a gap among its {steps} future rows. Give each a value.")
    return values


def _match_by_time(
    labels: Labels, input_labels: Labels, *, first: int, steps: int, n_channels: int
) -> np.ndarray:
    """Return the row of the inputs that is nearest in time to each row of Y and future row."""
    assert labels.times is not None
    assert input_labels.times is not None
    if labels.times.zoned != input_labels.times.zoned:
        raise ValueError("Only one of Y and inputs has a time zone. Give both one, or neither.")
    times = labels.times.instants[first:]
    future = future_labels(labels, steps, n_channels).times if steps else None
    if future is not None:
        times = np.r_[times, future.instants]

    input_times = input_labels.times.instants
    after = np.minimum(np.searchsorted(input_times, times), len(input_times) - 1)
    before = np.maximum(after - 1, 0)
    seconds_before = np.abs(input_times[before] - times) / np.timedelta64(1, "s")
    seconds_after = np.abs(input_times[after] - times) / np.timedelta64(1, "s")
    tolerance = _jitter_tolerance(labels, input_labels)

    distance = np.minimum(seconds_before, seconds_after)
    is_inexact = distance > 0
    is_absent = is_inexact & (distance >= tolerance)
    if is_absent.any():
        also_future = f", and for the {steps} future rows" if steps else ""
        raise ValueError(
            f"inputs has no row for the time {times[is_absent.argmax()]}. It needs one for each "
            f"row of Y{also_future}."
        )
    both_match = (before != after) & (np.maximum(seconds_before, seconds_after) < tolerance)
    is_ambiguous = is_inexact & both_match
    if is_ambiguous.any():
        row = is_ambiguous.argmax()
        raise ValueError(
            f"The time {times[row]} is ambiguous: inputs has rows at both "
            f"{input_times[before[row]]} and {input_times[after[row]]}. Round the times of Y and "
            "of inputs to one grid."
        )
    return np.where(seconds_before < seconds_after, before, after)


def _jitter_tolerance(labels: Labels, input_labels: Labels) -> float:
    """Return the seconds within which two times match. Irregular times must match exactly."""
    step = usual_step(labels)
    input_step = usual_step(input_labels)
    if not step or not input_step:
        return 0.0
    return min(
        _JITTER_SHARE_OF_STEP * step, _JITTER_SHARE_OF_INPUT_STEP * input_step, _MOST_JITTER_SECONDS
    )


def _share_an_index(labels: Labels, input_labels: Labels) -> bool:
    """Tell whether each label of Y's pandas index picks one row of the inputs."""
    if labels.index is None or input_labels.index is None:
        return False
    return input_labels.index.is_unique and labels.index.isin(input_labels.index).all()


def _index_counts_rows(labels: Labels) -> bool:
    """Tell whether the index is pandas' default one, which says no more than a position does."""
    return getattr(labels.index, "start", None) == 0


def _match_by_index(
    labels: Labels, input_labels: Labels, *, first: int, steps: int, n_channels: int
) -> np.ndarray:
    """Return the inputs' row for each row of Y, and for each future row if Y's index continues."""
    wanted = input_labels.index.get_indexer(labels.index[first:])
    future_index = future_labels(labels, steps, n_channels).index if steps else None
    if future_index is None:
        return wanted
    only_counts_steps = future_index.name == "step" and future_index[0] == 1
    if only_counts_steps:
        return wanted
    future_rows = input_labels.index.get_indexer(future_index)
    if (future_rows < 0).any():
        raise ValueError(
            f"inputs has no row with the label {future_index[future_rows.argmin()]}. It needs one "
            f"for each row of Y, and for the {steps} future rows."
        )
    return np.r_[wanted, future_rows]


def _match_by_position(labels: Labels, *, first: int, n_rows: int) -> np.ndarray:
    """Return the place of each row of Y in the table that the user gave."""
    if labels is UNLABELLED:
        return np.arange(first, n_rows)
    # Reading a frame may have dropped its empty first and last rows, or have reversed it.
    wanted = np.array([labels.given_row(row) for row in range(first, n_rows)])
    if wanted[0] > wanted[-1]:
        raise ValueError("Y runs newest first, so inputs needs dates to be matched to it.")
    return wanted


def _warn_if_misaligned(channels: np.ndarray, inputs: np.ndarray) -> None:
    """Warn if Y moves with later rows of the inputs much more than with those that it was given.

    That happens when a user passes the last rows of Y with all of the inputs. `inputs` starts with
    the rows that were matched to `channels`, and has some rows more. The measure is the largest
    squared cross-correlation between the changes of a channel and those of an input.
    """
    n_changes = min(len(channels), _ROWS_COMPARED) - 1
    if n_changes < 2:
        return
    top = len(channels) - n_changes - 1
    channel_changes = _centred_unit_length(_changes(channels[top:]).T)
    windows = sliding_window_view(_changes(inputs[top:]), n_changes, axis=0)
    shifts = np.r_[0, max(len(windows) - _SHIFTS_TRIED, 1) : len(windows)]
    correlations = _centred_unit_length(windows[shifts]) @ channel_changes.T
    r_squared = (correlations**2).max(axis=(1, 2))

    # The likelihood ratio statistic of a correlation r is -n log(1 - r^2).
    beyond_chance = -np.expm1(-_BEYOND_CHANCE / n_changes)
    if r_squared.max() > max(_MUCH_BETTER * r_squared[0], beyond_chance):
        warn(
            "inputs has more rows than the forecast needs and no labels to match them by, so its "
            "first row is taken to go with the first of Y. But Y moves with the inputs "
            f"{shifts[r_squared.argmax()]} rows later. Cut inputs to start where Y does, or give "
            "both their times.",
            MisalignedInputsWarning,
        )


def _changes(values: np.ndarray) -> np.ndarray:
    """Return the first differences of the first few columns, with NaN beside a bad value."""
    columns = np.asarray(values[:, :_COLUMNS_COMPARED], float)
    return np.diff(np.where(np.isfinite(columns), columns, np.nan), axis=0)


def _centred_unit_length(series: np.ndarray) -> np.ndarray:
    """Centre each series along the last axis, and give it length 1. A NaN counts as 0."""
    with np.errstate(all="ignore"):
        series = np.nan_to_num(series)
        series -= series.mean(axis=-1, keepdims=True)
        return np.nan_to_num(series / np.linalg.norm(series, axis=-1, keepdims=True))
