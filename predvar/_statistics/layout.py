"""Which rows a fit reads, and how much each row and each window counts.

Gaps, a bootstrap's resamples and forgetting all become weights here, so that the products with the
data need to know about none of them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from predvar._core.window_products import Windows
from predvar._data.rows import Rows
from predvar._data.spans import Span
from predvar._statistics.forgetting import decay


class Layout:
    """The rows within the spans, laid end to end. A row's index among them is its *position*.

    Spans overlap in a bootstrap's resample. Their shared rows then have one position, so that they
    are read once, and a higher weight.

    Attributes
    ----------
    stretches : list of Span
        The union of the spans, ascending and without overlap.
    size : int
        The number of positions.
    is_even : bool
        Whether every row has the weight 1.
    """

    def __init__(self, rows: Rows, half_life: float | None = None) -> None:
        self.rows = rows
        self.half_life = half_life
        self.stretches: list[Span] = []
        self.size = 0
        first_positions = []
        lengths = []
        for run, start, stop in sorted(rows.spans):
            if start < stop:
                first_positions.append(self._add_span(run, start, stop))
                lengths.append(stop - start)
        self._span_starts = np.array(first_positions, dtype=np.intp)
        self._span_ends = self._span_starts + np.array(lengths, dtype=np.intp)
        self.is_even = half_life is None and sum(lengths) == self.size

    def _add_span(self, run: int, start: int, stop: int) -> int:
        """Merge the next span into the stretches, and return the position of its first row."""
        if self.stretches:
            last_run, last_start, last_stop = self.stretches[-1]
            if run == last_run and start <= last_stop:
                position = self.size - (last_stop - start)
                self.size += max(stop - last_stop, 0)
                self.stretches[-1] = (run, last_start, max(stop, last_stop))
                return position
        position = self.size
        self.size += stop - start
        self.stretches.append((run, start, stop))
        return position

    @cached_property
    def _ages(self) -> np.ndarray:
        """How many rows, gaps included, lie between each position and the newest."""
        rows_from = self.rows.rows_to_end
        ages = np.concatenate(
            [rows_from[run] - np.arange(start, stop) for run, start, stop in self.stretches]
        )
        return ages - ages.min()

    def weights(self, order: int) -> np.ndarray:
        """Return the weight (size,) of the window that ends at each position.

        At order 0 that is the weight of the row.
        """
        # Count the spans that hold each window: one more at a first window, one fewer at an end.
        first_windows = np.minimum(self._span_starts + order, self._span_ends)
        opened = np.bincount(first_windows, minlength=self.size + 1)
        closed = np.bincount(self._span_ends, minlength=self.size + 1)
        weights = np.cumsum(opened - closed, dtype=float)[:-1]
        if self.half_life is not None:
            weights *= decay(self._ages, self.half_life)
        return weights

    def n_effective(self, order: int) -> float:
        """Return the number of equal windows that would give as good an estimate."""
        if self.half_life is None:
            return self.rows.n_windows(order)
        weights = self.weights(order)
        squares = weights @ weights
        return float(weights.sum() ** 2 / squares) if squares else 0.0

    def windows(self, order: int, top: int) -> Windows:
        """Return the windows of the order `top`, cut to `order`.

        Their weights add up to the effective number of windows.
        """
        return Windows(self.window_weights(top), order, self.growth, 0, self.size)

    def window_weights(self, order: int) -> np.ndarray:
        """Return `weights`, scaled to add up to the effective number of windows."""
        weights = self.weights(order)
        if self.half_life is not None and weights.any():
            weights *= self.n_effective(order) / weights.sum()
        return weights

    @property
    def growth(self) -> float:
        """The factor from the weight of one window to that of the next."""
        return 1 / float(decay(1.0, self.half_life))

    def take(self, positions: np.ndarray) -> np.ndarray:
        """Return the rows at these ascending positions, as float64."""
        return replace(self.rows, spans=self.stretches).take(positions)

    def as_rows(self, series: np.ndarray) -> Rows:
        """Return series (k, positions) as rows with the same runs and spans; 0 outside those."""
        runs = [np.zeros((run.shape[0], len(series))) for run in self.rows.runs]
        position = 0
        for run, start, stop in self.stretches:
            runs[run][start:stop] = series[:, position : position + stop - start].T
            position += stop - start
        return Rows(runs, self.rows.spans, self.rows.precision, interleaving=self.rows.interleaving)
