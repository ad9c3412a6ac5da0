"""A monitor's check of one row at a time.

It takes the steps of `Chart.check`, and keeps their state between rows. A row takes microseconds,
so every call of Python or NumPy on this path shows in the benchmark.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from predvar._core.charting import RepeatCounter, has_bad_cell
from predvar._core.kalman import Kalman
from predvar._data.arrays import refuse_bad_cells
from predvar._frames.reading import read_row
from predvar._model.filter import contiguous
from predvar._model.state_space import KalmanOutput
from predvar._monitor.chart import Check
from predvar._monitor.frozen import report_frozen
from predvar._monitor.rounding import warn_if_rounded
from predvar._monitor.state import State

# So many rows that alarmed are kept, and are first tested for rounding when there are so many.
_N_ALARMED_ROWS = 16
# That test is slow, so it is repeated only when the count of alarms has grown by this factor.
_RETEST_FACTOR = 4


class LiveMonitor:
    """A checker of one series, a row at a time, which remembers what it needs of the past.

    `Monitor.live` makes one. Use one for each series; they share nothing that changes.

    Parameters
    ----------
    state : State
        What the monitor has learnt.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._names = state.estimator._names
        self._missing = state.estimator.missing
        self._n_channels = state.scorer.model.n_channels
        self._output = self._new_output()
        self._alarmed_rows: deque[np.ndarray] = deque(maxlen=_N_ALARMED_ROWS)
        self._n_alarms = 0
        self._next_rounding_test: float = _N_ALARMED_ROWS
        self.reset()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        # The filter writes into these arrays, and unpickled ones may be read-only or shared.
        self._output = self._new_output()

    def reset(self) -> None:
        """Forget the past rows. Call it after a jump in time, which one row cannot show."""
        scorer = self._state.scorer
        # With a lag, each subseries has its own filter. They take turns, and the next one is first.
        # Each is made when its first row is due, so that a vast lag costs nothing.
        self._filters = deque([Kalman(scorer.space)])
        self._averages = self._state.chart.initial_averages()
        self._repeats = RepeatCounter(self._state.allowed_repeats)

    def check(self, row: np.ndarray | Mapping | Any) -> Check:
        """Check the next row.

        Parameters
        ----------
        row : array or list of shape (n_channels,), dict, pandas series, or frame of one row
            The last three are matched by name, if the monitor was fitted to a frame. A float64
            array is the quickest.

        Returns
        -------
        Check
            Three floats and a bool: what `Monitor.check` gives for this row of the series.

        Raises
        ------
        ValueError
            If the row has the wrong channels, an infinite value, or a gap that the estimator's
            `missing` does not allow. The checker then stays as it was.

        Warns
        -----
        DataWarning
            If a sensor seems frozen, or rounding explains the alarms, as in `Monitor.check`.
        """
        scorer = self._state.scorer
        chart = self._state.chart
        values = contiguous(read_row(row, self._names, self._n_channels))
        if has_bad_cell(values, allow_gaps=self._missing != "raise"):
            refuse_bad_cells(values, self._missing, self._names)

        self._filters[0].run(values, self._output)
        self._filters.rotate(-1)
        if len(self._filters) < scorer.model.lag:
            self._filters.appendleft(Kalman(scorer.space))
        scorer.adjust_indices(self._output, values)
        dynamics, statics = chart.rescale(scorer, self._output.indices)
        if chart.smooths:
            self._averages = chart.smooth(dynamics, statics, start=self._averages)

        dynamic = dynamics.item()
        static = statics.item()
        combined = dynamic + static
        limit = chart.limits.combined
        # This is the rule of `Chart.check`. The sum is NaN where the dynamic index is unknown.
        alarm = combined > limit or static > limit
        if alarm:
            self._watch_for_rounding(values[0])
        elif self._repeats.add(values):
            report_frozen(self._repeats, self._names)
        return Check(dynamic, static, combined, alarm)

    def _new_output(self) -> KalmanOutput:
        """Return the arrays that the filter fills anew for each row."""
        return KalmanOutput.empty(n_rows=1, n_latent=self._state.scorer.model.n_components)

    def _watch_for_rounding(self, alarmed_row: np.ndarray) -> None:
        """Keep a row that alarmed, and now and then test the latest for rounding. It warns once."""
        self._alarmed_rows.append(alarmed_row.copy())
        self._n_alarms += 1
        if self._n_alarms >= self._next_rounding_test:
            self._next_rounding_test *= _RETEST_FACTOR
            if warn_if_rounded(self._state, np.array(self._alarmed_rows)):
                self._next_rounding_test = np.inf
