"""Sensors that have stopped varying. A repeated value is so predictable that no index alarms."""

from typing import Any

import numpy as np

from predvar._core.charting import count_repeats
from predvar._data.arrays import row_blocks
from predvar._data.channel_names import list_names
from predvar._monitor.rounding import rounded
from predvar._monitor.system import joined
from predvar._runtime.errors import warn
from predvar._runtime.warnings import FrozenSensorWarning

_LEAST_ALLOWED = 20  # repeats, even of a sensor that never repeated in training
_MARGIN = 4  # times the longest training run of repeats
_HELD_SHARE = 0.05  # of the training rows: a channel that holds a value so long is a set point


class Repeats:
    """Counts how often in a row each channel has repeated its value. Gaps are passed over."""

    def __init__(self, allowed: np.ndarray) -> None:
        self.allowed = allowed
        self.longest = np.zeros(len(allowed))
        self._last = np.full(len(allowed), np.nan)
        self._current = np.zeros(len(allowed))

    def add(self, values: np.ndarray) -> bool:
        """Count the next rows, and tell whether one of them passed what a channel is allowed."""
        values = np.ascontiguousarray(values, float)
        return count_repeats(values, self._last, self._current, self.longest, self.allowed)

    def report(self, names: tuple | None) -> None:
        frozen = np.flatnonzero(self.longest > self.allowed)
        worst = int(self.longest[frozen].max())
        self.longest[:] = 0
        listed = list_names([names[i] if names else i for i in frozen.tolist()])
        is_feed = len(frozen) == np.isfinite(self.allowed).sum() > 1
        warn(
            f"{'The whole feed' if is_feed else 'A sensor'} seems to be frozen: channels {listed} "
            f"repeated one value up to {worst} times, far longer than in training. The indices "
            "cannot see that, so the lack of an alarm says nothing there. Check the source, and "
            "pass stale values as NaN.",
            FrozenSensorWarning,
        )


def allowed_repeats(segments: list, resolution: np.ndarray) -> np.ndarray:
    """Return (p,) the repeats that normal operation explains; inf where any number is normal."""
    repeats = Repeats(np.full(len(resolution), np.inf))
    for values, _ in joined(segments):
        for rows in row_blocks(values.shape):
            repeats.add(rounded(values[rows], resolution))
    is_held = repeats.longest > _HELD_SHARE * sum(map(len, segments))
    return np.where(is_held, np.inf, _LEAST_ALLOWED + _MARGIN * repeats.longest)


def report_frozen(values: Any, alarm: np.ndarray, allowed: np.ndarray, names: tuple | None) -> None:
    """Warn of repeats among the rows that raised no alarm."""
    # Any run that is too long holds two of these rows in turn, so most data needs no count.
    sample = np.asarray(values[:: _LEAST_ALLOWED // 2])
    moves = (sample[1:] > sample[:-1]) | (sample[1:] < sample[:-1])
    if np.all(moves.all(axis=0) | np.isinf(allowed)):
        return
    repeats = Repeats(allowed)
    for rows in row_blocks(values.shape):
        repeats.add(np.asarray(values[rows])[~alarm[rows]])
    if np.any(repeats.longest > allowed):
        repeats.report(names)
