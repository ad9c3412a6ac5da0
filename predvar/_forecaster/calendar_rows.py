"""Keep a season in phase where the calendar skips or repeats rows."""

import math

import numpy as np

from predvar._data.labels import Labels, Reading
from predvar._data.rows import Rows
from predvar._data.time_steps import usual_step
from predvar._frames.reading import read_table
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.warnings import SeasonSlipWarning

_DAY = 86400  # seconds
_SLACK = 0.01  # of a day, by which a logger's steps may fail to add up to one


def seasons_in_rows(seasons: tuple[int, ...], rows: Rows) -> tuple[int, ...]:
    """Count a day or a week by its open rows: 7 is 6 for a shop that is shut on Sundays."""
    cycles = max(rows.labels, key=lambda labels: labels.n_given or 0).cycles()
    return tuple(sorted({cycles.get(season, season) for season in seasons}))


def future_labels(labels: Labels, steps: int, n_channels: int) -> Labels:
    """Return the labels that a forecast of so many steps would have."""
    with collected_warnings():
        return read_table(labels.wrap_future(np.zeros((steps, n_channels))), "drop")[1]


def calendar_slips(
    labels: Labels, seasons: tuple[int, ...], shape: tuple[int, int], steps: int
) -> np.ndarray:
    """Return the places that the calendar skips before each row and each future one.

    They are no gaps in the data: declared holidays, and the hour by which the clocks change.
    """
    n, p = shape
    slips = np.zeros(n + steps, np.int64)
    times = labels.times
    workdays = labels.workdays()
    if not seasons or times is None or not (times.zoned or workdays is not None):
        return slips
    if steps and (ahead := future_labels(labels, steps, p).times):
        times = Reading(np.r_[times.instants, ahead.instants], np.r_[times.wall, ahead.wall])
    if workdays is not None:
        days = times.wall.astype("M8[D]")
        if any(season % np.count_nonzero(workdays) == 0 for season in seasons):
            slips[1 : len(days)] = np.busday_count(days[:-1], days[1:], workdays) - 1
    elif (step := usual_step(labels)) and not labels.follows_wall_clock():
        lengths = np.array(seasons) * step / _DAY
        if (np.abs(lengths / np.maximum(np.rint(lengths), 1) - 1) < _SLACK).any():
            changes = np.diff(times.wall - times.instants) / np.timedelta64(1, "s")
            slips[1 : len(times.wall)] = np.rint(changes / step)
    if slips[n + 1 :].any():
        step_number = int(np.flatnonzero(slips[n + 1 :])[0]) + 2
        warn(
            f"A holiday or a change of the clocks comes before step {step_number} of the forecast, "
            "so from that step on the seasons are out of phase. Use only the earlier steps, and "
            "forecast again once their rows are known.",
            SeasonSlipWarning,
        )
        slips[n + 1 :] = 0
    return slips


def within_a_cycle(skipped: np.ndarray, seasons: tuple[int, ...]) -> np.ndarray:
    """Take whole cycles of all the seasons out of each count of skipped places."""
    return skipped % min(math.lcm(*seasons), int(skipped.max()) + 1)


def add_stand_ins(grid: np.ndarray, places: np.ndarray, seasons: tuple[int, ...]) -> None:
    """Give each of these ascending places the row one season before, or else the last row."""
    for place in places.tolist():
        grid[place] = grid[place - max((s for s in seasons if s <= place), default=1)]
