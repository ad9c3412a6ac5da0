"""The warning that a sensor has stopped varying.

A repeated value is so predictable that no index alarms. So repeats are counted, and compared with
those of the training rows.
"""

from typing import Any

import numpy as np

from predvar._core.charting import RepeatCounter
from predvar._data.arrays import row_blocks
from predvar._data.channel_names import list_names
from predvar._model.filter import contiguous
from predvar._monitor.resolution import round_to
from predvar._monitor.segments import join_segments
from predvar._runtime.errors import warn
from predvar._runtime.warnings import FrozenSensorWarning

# Any sensor may repeat its value this often, even one that never repeated in training.
_BASE_REPEATS = 20
# On top of that, it may repeat for this many times its longest run of repeats in training.
_REPEAT_MARGIN = 4
# A channel that held one value for this share of the training rows is taken for a set point, which
# may rest for any time.
_SET_POINT_SHARE = 0.05


def find_allowed_repeats(segments: list, resolution: np.ndarray) -> np.ndarray:
    """Return (p,) the repeats that normal operation explains; inf where any number is normal."""
    counter = RepeatCounter(allowed=np.full(len(resolution), np.inf))
    for batch in join_segments(segments):
        for rows in row_blocks(batch.values.shape):
            counter.add(contiguous(round_to(batch.values[rows], resolution)))
    n_rows = sum(len(segment) for segment in segments)
    is_set_point = counter.longest > _SET_POINT_SHARE * n_rows
    return np.where(is_set_point, np.inf, _BASE_REPEATS + _REPEAT_MARGIN * counter.longest)


def warn_if_frozen(
    values: Any, alarm: np.ndarray, allowed: np.ndarray, names: tuple | None
) -> None:
    """Warn if a channel repeats too often among those of the (n, p) rows that raised no alarm."""
    if not _may_be_frozen(values, allowed):
        return
    counter = RepeatCounter(allowed)
    for rows in row_blocks(values.shape):
        without_alarm = np.asarray(values[rows])[~alarm[rows]]
        counter.add(contiguous(without_alarm))
    if np.any(counter.longest > allowed):
        report_frozen(counter, names)


def _may_be_frozen(values: Any, allowed: np.ndarray) -> bool:
    """Tell from a few of the rows whether the repeats need counting, which they seldom do."""
    # Any run of repeats that is too long covers two successive rows of this sample.
    sample = np.asarray(values[:: max(_BASE_REPEATS // 2, 1)])
    # Unlike !=, these comparisons are false at a gap, which may lie within a run.
    has_moved = (sample[1:] > sample[:-1]) | (sample[1:] < sample[:-1])
    return not np.all(has_moved.all(axis=0) | np.isinf(allowed))


def report_frozen(counter: RepeatCounter, names: tuple | None) -> None:
    """Warn of the channels that repeated too often, and clear their record in the counter."""
    frozen = np.flatnonzero(counter.longest > counter.allowed)
    most_repeats = int(counter.longest[frozen].max())
    counter.longest[:] = 0
    n_watched = np.isfinite(counter.allowed).sum()
    is_whole_feed = len(frozen) > 1 and len(frozen) == n_watched
    subject = "The whole feed" if is_whole_feed else "A sensor"
    listed = list_names([names[i] if names else i for i in frozen.tolist()])
    warn(
        f"{subject} seems to be frozen: channels {listed} "
        f"repeated one value up to {most_repeats} times, far longer than in training. The indices "
        "cannot see that, so the lack of an alarm says nothing there. Check the source, and "
        "pass stale values as NaN.",
        FrozenSensorWarning,
    )
