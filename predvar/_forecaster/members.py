"""The forecasts that are combined, and how each is made from standardised rows.

A view is the rows less a baseline: the recent mean, the last row, or that of the last seasons.
Each view gives two members: every channel's own autoregression, and the latent VAR plus an
autoregression of what that leaves of each channel. The baseline is then added back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predvar._core import forecasting as kernel
from predvar._gaps.causal import GapFilter
from predvar._model.filter import taps_of
from predvar._model.model import Model

SEASONS_AVERAGED = 8  # over the real sets 4 gave 1% more error, and 12 no less
LEVEL_ROWS = 384  # adds 0.3% to the error of white noise; 256 cost the furnace 8%, and 512 2%
_BLOCK_CELLS = 1 << 15  # of one member's forecasts at a time, so that they stay in the cache


def gapless(rows: np.ndarray) -> np.ndarray:
    """Return which rows have no NaN; much faster than any(axis=1) where they are short."""
    gaps = np.isnan(rows)
    whole = np.ones(len(rows), bool)
    whole[np.flatnonzero(gaps) // max(rows.shape[1], 1)] = False
    return whole


class Record(NamedTuple):
    """Standardised runs, end to end: the channels, and after them the inputs. NaN marks a gap."""

    rows: np.ndarray  # (n, p + k)
    starts: np.ndarray  # (n,) the first row of each row's run
    n_channels: int

    def head(self, n: int) -> "Record":
        return Record(self.rows[:n], self.starts[:n], self.n_channels)

    def ages(self) -> np.ndarray:
        """Return how many rows of its run come before each row."""
        return np.arange(len(self.starts)) - self.starts

    def streaks(self, marked: np.ndarray) -> np.ndarray:
        """Return how many marked rows of its run end at each row; `marked` is (n,) or (n, p)."""
        counts = np.arange(1, len(marked) + 1)
        return (counts - np.maximum.accumulate(np.where(marked.T, self.starts, counts), -1)).T

    def complete(self) -> np.ndarray:
        """Return which rows have no gap in a channel."""
        return gapless(self.rows[:, : self.n_channels])

    def empty(self, varying: np.ndarray) -> np.ndarray:
        """Return which rows have none of the `varying` channels."""
        return np.isnan(self.rows[:, : self.n_channels][:, varying]).all(axis=1)

    def following(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return the (origins, steps, p) rows from each origin on; NaN past the end of its run."""
        times = origins[:, None] + np.arange(steps)
        inside = np.minimum(times, len(self.rows) - 1)
        rows = self.rows[inside, : self.n_channels]
        rows[(times != inside) | (self.starts[inside] != self.starts[origins, None])] = np.nan
        return rows


class Baseline(NamedTuple):
    """The mean of the rows one to `depth` periods earlier, each moved on by the drift."""

    period: int
    depth: int
    is_level: bool = False  # then with no drift, and the training mean for rows before the run

    def deviations(
        self, record: Record, first: int, drift: np.ndarray, coefs: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the rows from `first` on less the baseline; `coefs` fill their gaps in place."""
        rows = record.rows
        starts = record.starts
        if self.is_level:
            return kernel.level_deviations(rows, starts, first, self.depth, coefs)
        return kernel.deviations(rows, starts, first, self.period, self.depth, drift, coefs)


def baselines(seasons: tuple[int, ...], level_rows: int) -> list[Baseline]:
    levels = Baseline(1, level_rows, is_level=level_rows > 0)
    return [levels, Baseline(1, 1), *(Baseline(s, SEASONS_AVERAGED) for s in seasons)]


class View(NamedTuple):
    """Models of the deviations from one baseline. Effects multiply a row of `input_terms`."""

    own: np.ndarray  # (q, p) each channel's coefficients
    own_effects: np.ndarray  # (terms, p)
    noise: np.ndarray  # (p,) the variance of their one-step errors
    latent: np.ndarray  # (s, l, l)
    latent_effects: np.ndarray  # (terms, l)
    loadings: np.ndarray  # (l, p)
    static: np.ndarray  # (q, p)
    static_effects: np.ndarray  # (terms, p)


def input_terms(inputs: np.ndarray, times: np.ndarray, lags: int) -> np.ndarray:
    """Return for each time its inputs, their lags and a constant; nothing if there are none."""
    terms = inputs[times[..., None] - np.arange(lags + 1)].reshape(*times.shape, -1)
    return np.concatenate([terms, np.ones_like(terms[..., :1])], axis=-1)


class Members(NamedTuple):
    """In order: the last value, each view's own lags, and each view's latent dynamics if any."""

    seasons: tuple[int, ...]
    input_lags: int
    drift: np.ndarray  # (p + k,) a row; 0 unless the column has a trend
    weights: np.ndarray  # R (p, l)
    views: list[View]
    level_rows: int  # 0 in files of earlier releases, whose level is the training mean

    @property
    def baselines(self) -> list[Baseline]:
        return baselines(self.seasons, self.level_rows)

    @property
    def n_members(self) -> int:
        return 1 + len(self.views) * (2 if self.weights.size else 1)

    @property
    def view_numbers(self) -> np.ndarray:
        """The view of each member; the last value is the changes' view with no lags."""
        return np.r_[1, np.arange(self.n_members - 1) % len(self.views)]

    @property
    def window(self) -> int:
        """How many deviations before the origin are read."""
        view = self.views[0]
        return max(len(view.own), len(view.latent), self.input_lags)

    @property
    def least_history(self) -> int:
        return self.window + max(self.seasons, default=1)

    @property
    def reach(self) -> int:
        """How many rows before the origin matter, if none has a gap."""
        return self.window + max(base.period * base.depth for base in self.baselines)

    def completed(self, record: Record, model: Model | None) -> Record:
        """Fill the gaps in partly known rows, from the cells so far and the latent model if any.

        Empty rows and trends are left to the views, which know of seasons and drift.
        """
        if model is None or not model.order or record.complete().all():
            return record
        p = record.n_channels
        view = self.views[0]
        known = record.rows[:, :p]
        breaks = np.unique(record.starts)[1:]
        dynamic = GapFilter(model)(known * model.scale + model.mean, breaks).latent @ view.loadings
        static = known - dynamic
        kernel.deviations(static, record.starts, 0, 1, 0, np.zeros(p), view.static)
        gaps = np.isnan(known) & (self.drift[:p] == 0) & ~record.empty(model.scale > 0)[:, None]
        rows = record.rows.copy()
        np.copyto(rows[:, :p], dynamic + static, where=gaps)
        return record._replace(rows=rows)

    def forecasts(
        self, record: Record, origins: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of the ascending origins, with (members, origins, steps, p) forecasts.

        An origin is the first row to be forecast. From it on, only the inputs are read.
        """
        if not len(origins):
            return
        p = record.n_channels
        n_views = len(self.views)
        has_gaps = bool(np.isnan(record.rows[max(origins[0] - self.reach, 0) :]).any())
        first = 0 if has_gaps else int(origins[0]) - self.window
        pasts = [
            _Past(self, view, baseline, record, first, has_gaps)
            for view, baseline in zip(self.views, self.baselines, strict=True)
        ]
        trend = np.arange(1, steps + 1)[:, None] * self.drift[:p]
        size = max(_BLOCK_CELLS // (steps * p), 4)
        for top in range(0, len(origins), size):
            block = origins[top : top + size]
            ahead = np.empty((self.n_members, len(block), steps, p))
            ahead[0] = pasts[1].rows[block - 1, None] + trend
            for number, past in enumerate(pasts, start=1):
                past.forecast(block, *ahead[number::n_views])
            yield block, ahead

    def error_variances(self, steps: int) -> np.ndarray:
        """Return the (views, steps, p) variances that each view's own lags imply."""
        order, p = self.views[0].own.shape
        calm = np.zeros((order + 1, p))
        origin = np.array([order], np.intp)
        starts = np.zeros(order + 1, np.intp)
        responses = np.zeros((len(self.views), 1, steps, p))
        responses[:, 0, 0] = [np.sqrt(view.noise) for view in self.views]
        for response, view, base in zip(responses, self.views, self.baselines, strict=True):
            kernel.run_own_lags(response, calm, origin, view.own)
            if base == Baseline(1, 1):  # a mean of many rows takes up little of an error
                kernel.add_baseline(response, calm, origin, starts, 1, 1, calm[0])
        return np.cumsum(responses[:, 0] ** 2, axis=1)


class _Past:
    """One view's series from row `first` on, each gap filled from the rows before it."""

    def __init__(
        self,
        members: Members,
        view: View,
        baseline: Baseline,
        record: Record,
        first: int,
        has_gaps: bool,
    ) -> None:
        p = record.n_channels
        self.starts = record.starts
        self.members = members
        self.view = view
        self.baseline = baseline
        self.first = first
        rows = record.rows.copy() if has_gaps else record.rows
        coefs = np.zeros((len(view.own), rows.shape[1]))
        coefs[:, :p] = view.own
        found = baseline.deviations(record._replace(rows=rows), first, members.drift, coefs)
        self.rows, self.channels = map(np.ascontiguousarray, (rows[:, :p], found[:, :p]))
        self.inputs = found[:, p:]
        self.latent = self.channels @ members.weights
        self.static = self.channels - self.latent @ view.loadings

    def forecast(
        self, origins: np.ndarray, own: np.ndarray, latent: np.ndarray | None = None
    ) -> None:
        """Write the view's members, each of shape (origins, steps, p)."""
        view = self.view
        (count, steps, p) = own.shape
        at = origins - self.first
        times = np.minimum(at[:, None] + np.arange(steps), len(self.inputs) - 1)
        terms = input_terms(self.inputs, times, self.members.input_lags).reshape(count * steps, -1)
        np.dot(terms, view.own_effects, out=own.reshape(-1, p))
        kernel.run_own_lags(own, self.channels, at, view.own)
        if latent is not None:
            order, dim, _ = view.latent.shape
            shocks = (terms @ view.latent_effects).reshape(count, steps, dim)
            series = np.hstack([self.latent[at[:, None] + np.arange(-order, 0)], shocks])
            taps = taps_of(view.latent)
            for step in range(steps):
                series[:, order + step] += series[:, step : order + step].reshape(count, -1) @ taps
            np.dot(terms, view.static_effects, out=latent.reshape(-1, p))
            kernel.run_own_lags(latent, self.static, at, view.static)
            latent += (series[:, order:].reshape(-1, dim) @ view.loadings).reshape(latent.shape)
        for ahead in [own] if latent is None else [own, latent]:
            self._add_baseline(ahead, origins)

    def _add_baseline(self, ahead: np.ndarray, origins: np.ndarray) -> None:
        rows = self.rows
        starts = self.starts
        (period, depth, is_level) = self.baseline
        if not is_level:
            drift = self.members.drift[: rows.shape[1]]
            kernel.add_baseline(ahead, rows, origins, starts, period, depth, drift)
            return
        # Moved on from the row before, since not even the rounding of an origin's row may count.
        last = origins - 1
        leaving = rows[np.maximum(last - depth, 0)]
        leaving[last - depth < starts[last]] = 0
        levels = rows[last] - self.channels[last - self.first] + (rows[last] - leaving) / depth
        kernel.add_level(ahead, rows, origins, starts, depth, levels)
