"""The time from one row to the next, which a fitted model remembers."""

from datetime import timedelta

import numpy as np

from predvar._data.labels import Labels
from predvar._data.rows import Rows
from predvar._runtime.errors import warn
from predvar._runtime.warnings import TimeStepWarning

# Only this many of the last rows are read. That is enough for a median, at a bounded cost.
_STEPS_READ = 1024
# Steps within this ratio count as equal, so that months of 28 and of 31 days do.
_SAME_STEP = 1.15
# Fewer rows do not show a step, because a lone one may be a weekend or a jump.
_LEAST_ROWS = 3


def usual_step(labels: Labels) -> float | None:
    """Return the median step of one run in seconds, or None if it has no regular times."""
    steps = _sorted_steps(labels)
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else None


def time_step(rows: Rows) -> float | None:
    """Return the usual step of the first run that has one."""
    for labels in rows.labels:
        step = None if labels.times is None else usual_step(labels)
        if step:
            return step
    return None


def check_time_step(rows: Rows, fitted: float | None) -> None:
    """Warn if the step of the fit lies outside the middle half of a run's steps."""
    if fitted is None:
        return
    for labels in rows.labels:
        steps = _sorted_steps(labels)
        if not len(steps):
            continue
        lower_quartile = steps[len(steps) // 4]
        upper_quartile = steps[-1 - len(steps) // 4]
        if not lower_quartile / _SAME_STEP <= fitted <= upper_quartile * _SAME_STEP:
            warn(
                f"The rows are {_show(steps[len(steps) // 2])} apart, but those of the fit were "
                f"{_show(fitted)} apart, and the model counts its lags and seasons in rows. "
                "Resample the data to the step of the fit, or fit again.",
                TimeStepWarning,
            )
            return


def _sorted_steps(labels: Labels) -> np.ndarray:
    """Return a run's last steps in seconds, ascending. Irregular times give none."""
    if labels.times is None or len(labels.times.instants) < _LEAST_ROWS or not labels.has_step():
        return np.empty(0)
    return np.sort(np.diff(labels.times.instants[-_STEPS_READ:]) / np.timedelta64(1, "s"))


def _show(seconds: float) -> str:
    if 1 <= seconds < timedelta.max.total_seconds():
        return str(timedelta(seconds=seconds)).removesuffix(", 0:00:00")
    return f"{seconds:.3g} s"
