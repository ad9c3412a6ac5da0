"""Warn of training data that fits without an error, but is not what the model assumes.

Two cheap compiled screens look at a sample of the data: `screen` for trends and far values, and
`habits` for spikes and smoothness. This module examines what they find, and words the warnings.
Nothing here changes a fit.
"""

import re

import numpy as np

from predvar._core.habits import habits
from predvar._core.screening import screen
from predvar._data.channel_names import list_names, plural
from predvar._data.rows import Rows
from predvar._runtime.errors import warn
from predvar._runtime.numerics import ceil_divide
from predvar._runtime.warnings import (
    CounterWarning,
    FarValueWarning,
    FilteredWarning,
    SpikesWarning,
    TrendWarning,
)

# Lone spikes are reported if they hold more than this share of a typical channel's variance.
# Errors of ten standard deviations in 1% of the rows hold 0.4 of it.
_SPIKE_SHARE = 0.3
# Data looks filtered if the lag-1 autocorrelation of its second differences is above this. Even
# twice-integrated white noise has 0 there.
_FILTERED_SECOND = 0.2
# It also does if that of its fourth differences is above this. Twice-integrated white noise has
# -0.67 there, and white noise -0.8.
_FILTERED_FOURTH = -0.45
# Fewer channels than this are not called filtered, since they may just hold a clean oscillation.
_LEAST_FILTERED_CHANNELS = 3

# A channel counts the rows if this share of its steps are equal. The others may be rows that were
# dropped, or the new years of a date such as 202401.
_EVEN_SHARE = 0.8
# Steps are equal within this relative tolerance, which allows for a clock that was rounded.
_STEP_TOLERANCE = 0.01
# The mean of 0, ..., n - 1 or of 1, ..., n is 0.5 from n / 2. This adds room for rounding.
_COUNTER_MEAN_TOLERANCE = 0.6

# Numbers that commonly stand for a missing value. They are reported whenever they are far out.
_SENTINEL = re.compile(
    r"(-99|-?9{3,})(\.9*)?"
    r"|-?[678]9{3,}|-(7{3,}|8{3,})(\.[78]*)?"  # those of data loggers and weather services
    r"|-?3276[78]|65535|-?214748364[78]"  # the limits of integer types
    r"|.*e\+[2-9]\d+"  # the huge fill values of netCDF and the like
)
# Any other value is reported if it lies this many times the range of the others beyond them,
_CERTAIN_DISTANCE = 100
# or if it fills half of its row, and at least this many cells.
_LEAST_SHARING_CELLS = 3
# A row of totals matches the sums to this relative tolerance, because a spreadsheet adds up
# before it rounds.
_TOTAL_TOLERANCE = 0.01

# These only bound the cost of the checks.
_ROWS_TO_TURN = 32  # Within these rows, nearly every channel but a counter has changed direction.
_COUNTER_ROWS = 1000  # The steps of a possible counter are compared over these rows.
_TOTALLED_CHANNELS = 16  # These are enough to recognise a row of totals.


def report_suspects(rows: Rows, mean: np.ndarray, scale: np.ndarray, reach: int = 1) -> None:
    """Warn of a trend, a row counter, a sentinel or a row of totals, spikes, and a low-pass filter.

    `mean` and `scale` are the channels' means and standard deviations, of shape (p,). The latter
    leave out the first `reach` rows. Rows on disk or in Dask are not read again, so only a row
    counter can be found in those.
    """
    lag = 1
    if rows.interleaving and rows.interleaving.source:
        lag = rows.interleaving.lag
        rows = rows.interleaving.source
    if not rows.in_memory:
        _report_counters(rows, _counters_by_moments(rows.runs[0].shape[0], mean, scale, reach))
        return

    has_far_value = False
    screened = screen(rows.runs, mean, scale)
    if screened is not None:
        longest_run, trending, far_cells = screened
        _report_trends(rows, longest_run, trending)
        has_far_value = _report_far_value(rows, far_cells)

    longest = max(rows.runs, key=len)
    # Each list has a figure for each of a few sampled channels.
    spike_shares, second, fourth = habits(longest, mean, scale)
    if not spike_shares:
        return
    spike_share = _low_median(spike_shares)
    if spike_share > _SPIKE_SHARE and not has_far_value:  # A far value would count as a spike too.
        warn(
            f"A few rows decide this fit: lone spikes hold {spike_share:.0%} of a typical "
            "channel's variance. If they are errors, fit predvar.despike(Y) instead.",
            SpikesWarning,
        )
    is_filtered = _looks_filtered(second, fourth)
    if is_filtered and lag > 1:  # A lag beyond the filter is the cure.
        _, second, fourth = habits(longest[::lag], mean, scale)
        is_filtered = _looks_filtered(second, fourth)
    if is_filtered:
        warn(
            "The data looks low-pass filtered, or is sampled far faster than it changes, so the "
            "predictability is mostly the filter's: any smoothed noise would score as high. Set "
            "lag= to more rows than the filter spans, or fit the unfiltered data.",
            FilteredWarning,
        )


def _looks_filtered(second: list[float], fourth: list[float]) -> bool:
    """Judge by some channels' autocorrelations of their second and their fourth differences."""
    if len(second) < _LEAST_FILTERED_CHANNELS:
        return False
    return _low_median(second) > _FILTERED_SECOND or _low_median(fourth) > _FILTERED_FOURTH


def _low_median(values: list[float]) -> float:
    return sorted(values)[(len(values) - 1) // 2]


def _report_trends(rows: Rows, run: int, trending: list[int]) -> None:
    """Warn of the channels that trend in this run, telling row counters from other trends."""
    if not trending:
        return
    counters = _counters_among(rows.runs[run], trending)
    _report_counters(rows, counters)
    trends = [channel for channel in trending if channel not in counters]
    if trends:
        warn(
            f"There is a trend in {_name_columns(rows, trends)}: the level rises or falls "
            "steadily. The model has no trend term, so its forecasts level off, and the trend "
            "passes for predictability. Fit the differences (Y.diff() or np.diff(Y, axis=0)), or "
            "subtract the trend first.",
            TrendWarning,
        )


def _report_counters(rows: Rows, counters: list[int]) -> None:
    if counters:
        warn(
            f"There is a row counter or a clock in {_name_columns(rows, counters)}: it moves by "
            "the same step in each row. That trend is perfectly predictable, and takes up a latent "
            "variable. Drop it, or make it the index, as read_csv(..., index_col=0) does.",
            CounterWarning,
        )


def _counters_by_moments(n_rows: int, mean: np.ndarray, scale: np.ndarray, reach: int) -> list[int]:
    """Return the channels that have the mean and the variance of the row numbers."""
    counter_scale = np.sqrt(max(n_rows**2 - 1, 1) / 12)  # of the discrete uniform distribution
    # The tolerance covers rounding, and a variance that leaves out the first rows.
    has_the_scale = np.isclose(scale / counter_scale, 1, rtol=1e-9 + max(reach, 1) / n_rows)
    has_the_mean = np.abs(mean - n_rows / 2) <= _COUNTER_MEAN_TOLERANCE
    return np.flatnonzero(has_the_scale & has_the_mean).tolist()


def _counters_among(values: np.ndarray, channels: list[int]) -> list[int]:
    """Return those of the channels that count the rows."""
    steps = np.diff(values[:_ROWS_TO_TURN, channels].astype(float), axis=0)
    turns = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)
    monotonic = np.array(channels)[~turns].tolist()
    return [channel for channel in monotonic if _has_even_steps(values[:, channel])]


def _has_even_steps(column: np.ndarray) -> bool:
    """Tell whether a column always moves in one direction, and mostly by the same step."""
    column = column[:_COUNTER_ROWS].astype(float)
    steps = np.diff(column[~np.isnan(column)])
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_usual = np.isclose(steps, np.median(steps), rtol=_STEP_TOLERANCE, atol=0)
    return bool(is_usual.mean() >= _EVEN_SHARE)


def _report_far_value(rows: Rows, far_cells: list[tuple[int, int, int, float]]) -> bool:
    """Warn of the first far cell that is a total or a sentinel, and tell whether there was one.

    One such row distorts the scale of every channel, and so makes other rows look suspect too.
    """
    for run, row, channel, distance in far_cells:
        if _is_total_row(rows.runs[run], row):
            message: str | None = (
                f"{_name_rows(rows, run, [row])} is the total of the other rows, and it outweighs "
                "them in the fit. Drop that row."
            )
        else:
            message = _describe_sentinel(rows, run, row, channel=channel, distance=distance)
        if message:
            warn(message, FarValueWarning)
            return True
    return False


def _is_total_row(values: np.ndarray, row: int) -> bool:
    """Tell whether most channels of a row hold the sum of the rows above it, or of those below."""
    sampled = values[:, :: ceil_divide(values.shape[1], _TOTALLED_CHANNELS)]
    cells = sampled[row].astype(float)
    for others in (sampled[:row], sampled[row + 1 :]):
        if len(others) < 2:
            continue
        sums = np.nansum(others, axis=0, dtype=float)
        agrees = np.isclose(cells, sums, rtol=_TOTAL_TOLERANCE, atol=0) & (sums != 0)
        if agrees.sum() > np.count_nonzero(sums) / 2:
            return True
    return False


def _describe_sentinel(
    rows: Rows, run: int, row: int, *, channel: int, distance: float
) -> str | None:
    """Return the warning for a far cell, or None if it could be a real value.

    A `channel` of -1 means that the whole row is far. `distance` is in ranges of the other values.
    """
    values = rows.runs[run]
    cells = values[row].astype(float)
    value = np.median(cells) if channel < 0 else cells[channel]
    channels = np.flatnonzero(cells == value).tolist()
    if not channels:
        return None
    text = f"{value:.10g}" if values.itemsize == 8 else f"{value:.6g}"
    fills_the_row = len(channels) >= max(_LEAST_SHARING_CELLS, len(cells) / 2)
    if not (_SENTINEL.fullmatch(text) or fills_the_row or distance > _CERTAIN_DISTANCE):
        return None
    like_rows = np.flatnonzero((values[:, channels] == value).all(axis=1)).tolist()
    return (
        f"{_name_rows(rows, run, like_rows)} holds {text} in {_name_columns(rows, channels)}, far "
        "from all other values, and it outweighs them in the fit. If it is a sentinel that stands "
        f"for a missing value, replace it with NaN, as read_csv(..., na_values=[{text}]) does, and "
        "set missing='drop'."
    )


def _name_columns(rows: Rows, channels: list[int]) -> str:
    names = [rows.names[channel] for channel in channels] if rows.names else channels
    return f"{plural('column', len(names))} {list_names(names)}"


def _name_rows(rows: Rows, run: int, positions: list[int]) -> str:
    """Name some rows of a run as the caller counts them, to begin a sentence."""
    first, *others = sorted(map(rows.labels[run].given_row, positions))
    text = f"The data's row {first}"
    if len(rows.runs) > 1:
        text += f" of run {run}"
    if others:
        text += f" (like row {list_names(others)})"
    return text
