"""Warn of training data that fits without an error, but is not what the model assumes."""

import re
from statistics import median_low

import numpy as np

from predvar._core.habits import habits
from predvar._core.screening import screen
from predvar._data.channel_names import list_names
from predvar._data.rows import Rows
from predvar._runtime.errors import warn
from predvar._runtime.warnings import (
    CounterWarning,
    FarValueWarning,
    FilteredWarning,
    SpikesWarning,
    TrendWarning,
)

_CODE = re.compile(
    r"(-99|-?9{3,})(\.9*)?"
    r"|-?[678]9{3,}|-(7{3,}|8{3,})(\.[78]*)?"  # those of data loggers and weather services
    r"|-?3276[78]|65535|-?214748364[78]"  # the limits of integer types
    r"|.*e\+[2-9]\d+"  # the huge fill values of netCDF and the like
)
_BEYOND_DOUBT = 100  # ranges of the other values; this far out, any value is reported
_EVEN_SHARE = 0.8  # of a counter's steps; the others are rows that were dropped, or new years
_SPIKE_SHARE = 0.3  # of the variance; errors of ten deviations in 1% of the rows hold 0.4
_FILTERED_SECOND = 0.2  # the autocorrelation of second differences; a walk's sum has 0
_FILTERED_FOURTH = -0.45  # and of fourth ones; it has -0.67 there, and white noise -0.8
_FIRST_ROWS = 32  # in which a channel that is no counter has nearly always turned round
_ADDED_CHANNELS = 16  # enough to tell a total, at a small part of the cost of adding all
_TOTAL_TOLERANCE = 0.01  # a spreadsheet adds up before it rounds


def report_suspects(rows: Rows, mean: np.ndarray, scale: np.ndarray) -> None:
    """Warn of a trend, a row counter, a sentinel or total row, spikes, and a low-pass filter.

    Rows on disk or in Dask are not read again, so only a counter shows, by its variance.
    """
    lag = 1
    if rows.interleaving and rows.interleaving.source:
        lag = rows.interleaving.lag
        rows = rows.interleaving.source
    if not rows.in_memory:
        n = rows.runs[0].shape[0]
        steps = scale / np.sqrt(max(n * n - 1, 1) / 12)
        exact = np.isclose(steps, 1, rtol=1e-9 + 1 / n) & np.isclose(mean, n / 2, atol=0.6, rtol=0)
        _report_counters(rows, np.flatnonzero(exact).tolist())
        return
    found = screen(rows.runs, mean, scale)
    is_explained = found is not None and _report_screened(rows, *found)
    spike_shares, second, fourth = habits(max(rows.runs, key=len)[::lag], mean, scale)
    if not spike_shares:
        return
    if not is_explained and (share := median_low(spike_shares)) > _SPIKE_SHARE:
        warn(
            f"A few rows decide this fit: lone spikes hold {share:.0%} of a typical channel's "
            "variance. If they are errors, fit predvar.despike(Y) instead.",
            SpikesWarning,
        )
    is_smooth = median_low(second) > _FILTERED_SECOND or median_low(fourth) > _FILTERED_FOURTH
    if is_smooth and len(second) > 2:  # one or two channels may just hold a clean oscillation
        warn(
            "The data looks low-pass filtered, or is sampled far faster than it changes, so the "
            "predictability is mostly the filter's: any smoothed noise would score as high. Set "
            "lag= to more rows than the filter spans, or fit the unfiltered data.",
            FilteredWarning,
        )


def _report_screened(rows: Rows, run: int, trending: list[int], far: list[tuple]) -> bool:
    """Return whether one far row or value was named."""
    counters = _counters_among(rows.runs[run], trending)
    _report_counters(rows, counters)
    if trends := [j for j in trending if j not in counters]:
        warn(
            f"There is a trend in {_columns(rows, trends)}: the level rises or falls steadily. The "
            "model has no trend term, so its forecasts level off, and the trend passes for "
            "predictability. Fit the differences (Y.diff() or np.diff(Y, axis=0)), or subtract "
            "the trend first.",
            TrendWarning,
        )
    for suspect in far:
        if message := _explain_far(rows, *suspect):
            warn(message, FarValueWarning)
            return True  # one such row distorts every channel, and so makes others look suspect
    return False


def _report_counters(rows: Rows, counters: list[int]) -> None:
    if counters:
        warn(
            f"There is a row counter or a clock in {_columns(rows, counters)}: it moves by the "
            "same step in each row. That trend is perfectly predictable, and takes up a latent "
            "variable. Drop it, or make it the index, as read_csv(..., index_col=0) does.",
            CounterWarning,
        )


def _counters_among(values: np.ndarray, channels: list[int]) -> list[int]:
    if not channels:
        return []
    steps = np.diff(values[:_FIRST_ROWS, channels].astype(float), axis=0)
    turns = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)  # as nearly all do, and no counter
    return [j for j in np.array(channels)[~turns].tolist() if _counts_rows(values[:, j])]


def _counts_rows(column: np.ndarray) -> bool:
    column = column[:1000].astype(float)
    steps = np.diff(column[~np.isnan(column)])
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return bool(np.isclose(steps, np.median(steps), rtol=0.01, atol=0).mean() >= _EVEN_SHARE)


def _explain_far(rows: Rows, run: int, row: int, channel: int, gap: float) -> str | None:
    values = rows.runs[run]
    cells = values[row].astype(float)
    some = slice(None, None, -(-len(cells) // _ADDED_CHANNELS))
    if any(_is_total(cells[some], part[:, some]) for part in (values[:row], values[row + 1 :])):
        return (
            f"{_rows(rows, run, [row])} is the total of the other rows, and it outweighs them in "
            "the fit. Drop that row."
        )
    value = np.median(cells) if channel < 0 else cells[channel]
    sharing = np.flatnonzero(cells == value).tolist()
    whole_row = len(sharing) >= max(3, len(cells) / 2)
    text = f"{value:.10g}" if values.itemsize == 8 else f"{value:.6g}"
    coded = _CODE.fullmatch(text) is not None
    if not (coded or whole_row or gap > _BEYOND_DOUBT) or not sharing:
        return None
    where = np.flatnonzero((values[:, sharing] == value).all(axis=1)).tolist()
    return (
        f"{_rows(rows, run, where)} holds {text} in {_columns(rows, sharing)}, far from all other "
        "values, and it outweighs them in the fit. If it is a sentinel that stands for a missing "
        f"value, replace it with NaN, as read_csv(..., na_values=[{text}]) does, and set "
        "missing='drop'."
    )


def _is_total(cells: np.ndarray, others: np.ndarray) -> bool:
    if len(others) < 2:
        return False
    sums = np.nansum(others, axis=0, dtype=float)
    agree = np.isclose(cells, sums, rtol=_TOTAL_TOLERANCE, atol=0) & (sums != 0)
    return bool(2 * agree.sum() > np.count_nonzero(sums))


def _columns(rows: Rows, channels: list[int]) -> str:
    names = [rows.names[j] for j in channels] if rows.names else channels
    return f"column{'s' * (len(names) > 1)} {list_names(names)}"


def _rows(rows: Rows, run: int, positions: list[int]) -> str:
    first, *others = sorted(map(rows.labels[run].given_row, positions))
    place = f"The data's row {first}" + f" of run {run}" * (len(rows.runs) > 1)
    return place + f" (like row {list_names(others)})" * bool(others)
