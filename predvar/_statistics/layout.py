"""Each row that a fit reads, once, and how much it and its window count."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from predvar._core.window_products import Windows
from predvar._data.rows import Rows, Span
from predvar._statistics.sums import decay


class Layout:
    """The rows within the spans, end to end. A series has one value for each of these positions.

    Spans overlap in a bootstrap's resample. Their rows are then read once, and count more.
    """

    def __init__(self, rows: Rows, half_life: float | None = None) -> None:
        self.rows = rows
        self.half_life = half_life
        self.stretches: list[Span] = []
        firsts = []  # the position of each span's first row
        lengths = []
        self.size = 0
        for run, start, stop in sorted(rows.spans):
            last_run, last_start, last_stop = self.stretches[-1] if self.stretches else (-1, 0, 0)
            if run == last_run and start <= last_stop:
                firsts.append(self.size - (last_stop - start))
                self.size += max(stop - last_stop, 0)
                self.stretches[-1] = run, last_start, max(stop, last_stop)
            elif start < stop:
                firsts.append(self.size)
                self.size += stop - start
                self.stretches.append((run, start, stop))
            else:
                continue
            lengths.append(stop - start)
        self._firsts = np.array(firsts, dtype=np.intp)
        self._ends = self._firsts + np.array(lengths, dtype=np.intp)
        self.is_even = half_life is None and sum(lengths) == self.size  # every row counts once

    @cached_property
    def _ages(self) -> np.ndarray:
        """How many rows, gaps included, lie between each position and the last."""
        later = self.rows.rows_from_each_run
        ages = np.concatenate([later[run] - np.arange(a, b) for run, a, b in self.stretches])
        return ages - ages.min()

    def weights(self, order: int) -> np.ndarray:
        """Return the weight of the window that ends at each position; at order 0, of the row."""
        newest = np.minimum(self._firsts + order, self._ends)
        opened = np.bincount(newest, minlength=self.size + 1)
        closed = np.bincount(self._ends, minlength=self.size + 1)
        weights = np.cumsum(opened - closed, dtype=float)[:-1]
        if self.half_life is not None:
            weights *= decay(self._ages, self.half_life)
        return weights

    def n_effective(self, order: int) -> float:
        """Return the number of equal windows that would give as good an estimate."""
        if self.half_life is None:
            return self.rows.n_windows(order)
        weights = self.weights(order)
        return float(weights.sum() ** 2 / (weights @ weights)) if weights @ weights else 0.0

    def windows(self, order: int, top: int) -> Windows:
        """Return the windows of the order `top`, cut to `order`.

        Their weights add up to the effective number of windows.
        """
        return Windows(self.window_weights(top), order, self.growth, 0, self.size)

    def window_weights(self, order: int) -> np.ndarray:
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
