"""From the raw indices to what a monitor shows: on the scale of whole rows, smoothed, alarmed."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predvar._core.charting import full_scale, smooth
from predvar._data.settings import is_between
from predvar._data.subseries import by_subseries
from predvar._monitor.system import System

# One row enters a smoothed index with at most this many times the usual combined index, so that a
# sentinel such as 1e308 fades in some twenty half-lives.
_MOST_SMOOTHED = 1e6


class Check(NamedTuple):
    """What a monitor found: arrays or series, row for row with the data, or numbers for one row.

    With `smoothing`, each index is a weighted mean over the rows so far.

    Attributes
    ----------
    dynamic
        The squared whitened innovation of the latent variables. NaN in the first `order_` rows
        of a series, and where `static` is. With missing="drop" a gap begins a new series.
    static
        The squared whitened static residual. NaN in a row with a gap; with missing="fill", only
        in a row that is wholly missing.
    combined
        Their sum.
    alarm
        Whether the combined index exceeds its limit. Where only the static index is known,
        whether that alone does. False where neither is.
    """

    dynamic: Any
    static: Any
    combined: Any
    alarm: Any


class Limits(NamedTuple):
    """The value that each index exceeds, in normal operation, in a share `alpha` of the rows."""

    dynamic: float
    static: float
    combined: float


class Chart(NamedTuple):
    """The limits, and how the three unsmoothed indices of whole normal rows are distributed."""

    limits: Limits
    mean: np.ndarray  # (3,)
    spread: np.ndarray  # (3,) the variance over the squared mean
    curve: np.ndarray  # (2, k) shares of a row, and the mean a sensor there over a whole row's
    weight: float  # of the newest row; 1 without smoothing

    def start(self) -> np.ndarray:
        """Return the smoothed dynamic and static index before a series begins."""
        return self.mean[:2].copy()

    def on_full_scale(self, system: System, found: np.ndarray) -> np.ndarray:
        """Return (n, 2) indices; a row with gaps gets those of a whole row that is just as rare."""
        if not system.fills:
            return found[:, :2].copy()
        return full_scale(found, np.array([system.freedom, self.mean, self.spread]), self.curve)

    def entries(self, system: System, found: np.ndarray) -> np.ndarray:
        """Return (n, 2): what each row adds to the smoothed dynamic and static index."""
        values = self.on_full_scale(system, found)
        return np.minimum(values, _MOST_SMOOTHED * self.mean[2]) if self.weight < 1 else values

    def check(self, system: System, found: np.ndarray, breaks: list[int]) -> Check:
        values = self.entries(system, found)
        self._smooth(values, breaks, self.start())
        dynamic, static = values.T.copy()
        combined = dynamic + static
        return Check(dynamic, static, combined, np.fmax(combined, static) > self.limits.combined)

    def contributions(
        self, system: System, values: Any, breaks: list[int], index: str
    ) -> np.ndarray:
        """Return each channel's contribution, scaled and smoothed as the index is."""
        of_subseries = partial(system.contributions, index=index)
        found, falls = by_subseries(of_subseries, system.model.lag, values, breaks)
        parts = {"dynamic": [0], "static": [1], "combined": [0, 1]}[index]
        raw = found[:, parts].sum(axis=1)
        shown = self.entries(system, found)[:, parts].sum(axis=1)
        falls *= np.divide(shown, raw, out=np.ones_like(raw), where=raw > 0)[:, None]
        gaps = np.nonzero(np.isnan(values)) if system.fills else (np.empty(0, int),) * 2
        falls[gaps] *= 0
        self._smooth(falls, breaks, np.zeros(falls.shape[1]))
        falls[gaps] = np.nan
        return falls

    def _smooth(self, values: np.ndarray, breaks: list[int], start: np.ndarray) -> None:
        for series in np.split(values, breaks) if self.weight < 1 else ():
            smooth(series, start.copy(), self.weight)


def newest_weight(smoothing: Any) -> float:
    """Return the newest row's weight in a mean with this half-life."""
    if smoothing is None:
        return 1.0
    if not is_between(smoothing, 0, 1e15):
        raise ValueError(
            f"smoothing must be a half-life in rows, such as 10, or None, but is {smoothing!r:.60}."
        )
    return float(-np.expm1(-np.log(2) / max(float(smoothing), 1e-3)))
