"""A monitor's check, a row at a time."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from predvar._core.charting import smooth
from predvar._core.kalman import Kalman
from predvar._data.arrays import refuse_bad_cells
from predvar._estimators.estimator import Estimator
from predvar._frames.reading import read_row
from predvar._monitor.chart import Chart, Check
from predvar._monitor.frozen import Repeats
from predvar._monitor.rounding import report_rounding
from predvar._monitor.system import System

_N_ALARMED = 16  # rows that alarm, after which they are looked at for rounding


class State(NamedTuple):
    """All that `Monitor.fit` learns."""

    estimator: Estimator
    system: System
    chart: Chart
    rounding: np.ndarray  # (p,) the steps to which the training rows were rounded
    allowed_repeats: np.ndarray  # (p,) beyond which a channel counts as frozen

    def report_rounding(self, sample: np.ndarray) -> bool:
        limit = self.chart.limits.combined
        names = self.estimator._names
        return report_rounding(self.system, sample, self.rounding, limit, names)


class LiveMonitor:
    """Checks one series a row at a time, remembering its past. `Monitor.live` makes one."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._n_alarms = 0
        self._next_look = float(_N_ALARMED)
        self._alarmed: deque[np.ndarray] = deque(maxlen=_N_ALARMED)
        self.reset()

    def reset(self) -> None:
        """Forget the past rows. Call it after a jump in time, which one row cannot show."""
        system = self._state.system
        # One filter for each subseries. They take turns, and the next row's comes first.
        self._filters = deque(Kalman(system.space) for _ in range(system.model.lag))
        self._smoothed = self._state.chart.start()
        self._repeats = Repeats(self._state.allowed_repeats)

    def check(self, row: np.ndarray | Mapping | Any) -> Check:
        """Check the next row. One that is refused leaves the checker as it was.

        Parameters
        ----------
        row : array or list of shape (n_channels,), dict, pandas series, or frame of one row
            The last three are matched by name, if the monitor was fitted to a frame.

        Returns
        -------
        Check
            Three floats and a bool: what `Monitor.check` gives for this row of the series.
        """
        estimator, system, chart, *_ = self._state
        values = read_row(row, estimator._names, system.model.n_channels)
        allowed = ~np.isinf(values) if estimator.missing != "raise" else np.isfinite(values)
        if not allowed.all():
            refuse_bad_cells(values, estimator.missing, estimator._names)
        shown = chart.entries(system, system.advance(self._filters[0], values)[0])
        self._filters.rotate(-1)
        if chart.weight < 1:
            smooth(shown, self._smoothed, chart.weight)
        dynamic, static = shown[0].tolist()
        combined = dynamic + static
        alarm = combined > chart.limits.combined or static > chart.limits.combined
        if alarm:
            self._alarmed.append(values[0].copy())
            self._n_alarms += 1
            if self._n_alarms >= self._next_look:  # ever more seldom, and never after a warning
                self._next_look *= 4
                if self._state.report_rounding(np.array(self._alarmed)):
                    self._next_look = np.inf
        elif self._repeats.add(values):
            self._repeats.report(estimator._names)
        return Check(dynamic, static, combined, alarm)
