"""The time from one row to the next, which a fitted model remembers."""

from datetime import timedelta

import numpy as np

from predvar._data.labels import Labels
from predvar._data.rows import Rows
from predvar._runtime.errors import warn
from predvar._runtime.warnings import TimeStepWarning

_STEPS_READ = 1024  # the last ones; enough for a median, at a cost that does not grow
_SAME_STEP = 1.15  # a ratio that covers months of 28 and of 31 days


def usual_step(labels: Labels) -> float | None:
    """Return the median step of one run in seconds, or None if it has no regular times."""
    steps = _sorted_steps(labels)
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else None


def time_step(rows: Rows) -> float | None:
    """Return the usual step of the first run that has one."""
    return next(filter(None, map(usual_step, rows.labels)), None)


def check_time_step(rows: Rows, fitted: float | None) -> None:
    """Warn if the step of the fit lies outside the middle half of a run's steps."""
    if fitted is None:
        return
    for labels in rows.labels:
        steps = _sorted_steps(labels)
        if not len(steps):
            continue
        quarter = len(steps) // 4
        if not steps[quarter] / _SAME_STEP <= fitted <= steps[-1 - quarter] * _SAME_STEP:
            warn(
                f"The rows are {_show(steps[len(steps) // 2])} apart, but those of the fit were "
                f"{_show(fitted)} apart, and the model counts its lags and seasons in rows. "
                "Resample the data to the step of the fit, or fit again.",
                TimeStepWarning,
            )
            return


def _sorted_steps(labels: Labels) -> np.ndarray:
    # A lone step may be a weekend or a jump.
    if labels.times is None or len(labels.times.instants) < 3 or not labels.has_step():
        return np.empty(0)
    return np.sort(np.diff(labels.times.instants[-_STEPS_READ:]) / np.timedelta64(1, "s"))


def _show(seconds: float) -> str:
    if 1 <= seconds < timedelta.max.total_seconds():
        return str(timedelta(seconds=seconds)).removesuffix(", 0:00:00")
    return f"{seconds:.3g} s"
