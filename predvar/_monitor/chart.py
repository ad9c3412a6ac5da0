"""The control chart, which turns raw indices into what a monitor shows.

It takes three steps. A row with gaps is given the indices of a whole row that is just as rare, so
that one limit serves every pattern of gaps. With `smoothing`, each index then becomes an
exponentially weighted moving average, or EWMA (Roberts, 1959). Last, it is compared with the limit.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predvar._core.charting import ewma, ewma_of_columns, rescale_to_whole_rows
from predvar._data.subseries import by_subseries
from predvar._model.state_space import Indices
from predvar._monitor.scorer import PerIndex, Scorer
from predvar._runtime.arguments import is_between

# One row enters an EWMA with at most this many times the usual combined index, so that a sentinel
# such as 1e308 fades in some twenty half-lives.
_MAX_EWMA_INPUT = 1e6
# Half-lives beyond these give a weight that float64 cannot tell from 1, or from 0 beside 1.
_MIN_HALF_LIFE = 1e-3
_MAX_HALF_LIFE = 1e15


class Check(NamedTuple):
    """What a monitor found: arrays or series, row for row with the data, or numbers for one row.

    With `smoothing`, each index is a weighted mean over the rows so far.

    Attributes
    ----------
    dynamic : array or series of shape (n,), or float
        The squared whitened innovation of the latent variables. NaN in the first `order_` rows
        of a series, and where `static` is. With missing="drop" a gap begins a new series.
    static : array or series of shape (n,), or float
        The squared whitened static residual. NaN in a row with a gap; with missing="fill", only
        in a row that is wholly missing.
    combined : array or series of shape (n,), or float
        Their sum.
    alarm : array or series of shape (n,), or bool
        Whether the combined index exceeds its limit. Where only the static index is known,
        whether that alone exceeds the same limit. False where neither is known.
    """

    dynamic: Any
    static: Any
    combined: Any
    alarm: Any


class Limits(NamedTuple):
    """The value that each index exceeds, in normal operation, in a share `alpha` of the rows.

    Attributes
    ----------
    dynamic, static : float
        The limits of the two parts, which help to tell what kind of fault there is.
    combined : float
        The limit that decides the alarm.
    """

    dynamic: float
    static: float
    combined: float


class GapCorrection(NamedTuple):
    """How the mean index per degree of freedom changes as a row loses cells.

    It would be constant under the true model. corrections.py measures it for the fitted one.
    """

    shares: np.ndarray  # (k,) ascending shares of a whole row's degrees of freedom
    factors: np.ndarray  # (k,) the mean per degree of freedom there, over that of a whole row


def no_gap_correction() -> GapCorrection:
    return GapCorrection(shares=np.ones(1), factors=np.ones(1))


class Averages(NamedTuple):
    """The state of the two EWMAs of one series."""

    dynamic: float
    static: float


class Chart(NamedTuple):
    """The limits, and how the unsmoothed indices of whole, normal rows are distributed."""

    limits: Limits
    mean: PerIndex
    relative_variance: PerIndex  # the variance over the squared mean
    gap_correction: GapCorrection
    ewma_weight: float  # of the newest row; 1 without smoothing

    @property
    def smooths(self) -> bool:
        return self.ewma_weight < 1

    def check(self, scorer: Scorer, values: Any, breaks: list[int]) -> Check:
        """Check the (n, p) rows of one run. `breaks` are the rows that follow a jump in time."""
        indices = Indices._make(by_subseries(scorer.indices, scorer.model.lag, values, breaks))
        dynamic, static = self.rescale(scorer, indices)
        if self.smooths:
            for rows in _between_breaks(breaks):
                self.smooth(dynamic[rows], static[rows], start=self.initial_averages())
        combined = dynamic + static
        # Where the dynamic index is unknown, the static index alone may exceed the limit.
        alarm = np.fmax(combined, static) > self.limits.combined
        return Check(dynamic, static, combined, alarm)

    def contributions(
        self, scorer: Scorer, values: Any, breaks: list[int], index: str
    ) -> np.ndarray:
        """Return the (n, p) contributions of one run, rescaled and smoothed as the index is."""
        of_subseries = partial(self._unsmoothed_contributions, scorer, index=index)
        contributions = by_subseries(of_subseries, scorer.model.lag, values, breaks)
        if scorer.fills_gaps:
            gaps = np.nonzero(np.isnan(values))
            # A missing cell enters the average as 0, unless the whole row's index is NaN.
            contributions[gaps] *= 0
        if self.smooths:
            for rows in _between_breaks(breaks):
                ewma_of_columns(contributions[rows], self.ewma_weight)
        if scorer.fills_gaps:
            contributions[gaps] = np.nan
        return contributions

    def rescale(self, scorer: Scorer, indices: Indices) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) dynamic and static index on the scale of whole rows.

        If the scorer fills no gaps, these are the arrays of `indices` themselves, and not copies.
        """
        if not scorer.fills_gaps:
            return indices.dynamic, indices.static
        return rescale_to_whole_rows(
            indices,
            freedom=scorer.freedom,
            mean=self.mean,
            relative_variance=self.relative_variance,
            gap_correction=self.gap_correction,
        )

    def initial_averages(self) -> Averages:
        """Return the EWMAs before a series begins, which are the indices' usual values."""
        return Averages(self.mean.dynamic, self.mean.static)

    def smooth(self, dynamic: np.ndarray, static: np.ndarray, start: Averages) -> Averages:
        """Replace the (n,) indices by their EWMAs in place, and return the state after them."""
        cap = self._ewma_cap()
        return Averages(
            dynamic=ewma(dynamic, start.dynamic, self.ewma_weight, cap),
            static=ewma(static, start.static, self.ewma_weight, cap),
        )

    def _ewma_cap(self) -> float:
        return _MAX_EWMA_INPUT * self.mean.combined

    def _unsmoothed_contributions(
        self, scorer: Scorer, values: Any, breaks: list[int], index: str
    ) -> np.ndarray:
        """Return (n, p) contributions, with each row scaled as the chart scales its index."""
        indices, contributions = scorer.contributions(values, breaks, index)
        dynamic, static = self.rescale(scorer, indices)
        if self.smooths:
            dynamic = np.minimum(dynamic, self._ewma_cap())
            static = np.minimum(static, self._ewma_cap())
        raw = getattr(indices, index)
        charted = getattr(PerIndex.from_parts(dynamic, static), index)
        contributions *= np.divide(charted, raw, out=np.ones_like(raw), where=raw > 0)[:, None]
        return contributions


def _between_breaks(breaks: list[int]) -> list[slice]:
    """Return the rows of each stretch that has no jump in time."""
    return [slice(start, stop) for start, stop in zip([0, *breaks], [*breaks, None], strict=True)]


def newest_weight(smoothing: Any) -> float:
    """Check the argument `smoothing`, and return the newest row's weight at that half-life."""
    if smoothing is None:
        return 1.0
    if not is_between(smoothing, 0, _MAX_HALF_LIFE):
        raise ValueError(
            f"smoothing must be a half-life in rows, such as 10, or None, but is {smoothing!r:.60}."
        )
    half_life = max(float(smoothing), _MIN_HALF_LIFE)
    return float(-np.expm1(-np.log(2) / half_life))
