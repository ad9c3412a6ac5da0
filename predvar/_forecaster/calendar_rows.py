"""What the calendar does to a season: closing hours, declared holidays and changes of the clocks.

None of these is a gap in the data, but each changes how many rows lie between equal phases.
"""

import numpy as np

from predvar._data.labels import Labels
from predvar._data.rows import Rows
from predvar._data.time_steps import usual_step
from predvar._frames.reading import read_table
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.warnings import SeasonSlipWarning

_SECONDS_PER_DAY = 86400
# A season counts as whole days if it misses them by less than this share, since a logger's steps
# may not add up exactly.
_WHOLE_DAY_TOL = 0.01


def seasons_in_rows(seasons: tuple[int, ...], rows: Rows) -> tuple[int, ...]:
    """Return the ascending seasons, with a day or a week counted by the rows that it has.

    For a shop that is shut on Sundays, a season of 7 becomes 6. The longest run decides.
    """
    longest_run = max(rows.labels, key=lambda labels: labels.n_given or 0)
    rows_per_cycle = longest_run.cycles()
    return tuple(sorted({rows_per_cycle.get(season, season) for season in seasons}))


def future_labels(labels: Labels, steps: int, n_channels: int) -> Labels:
    """Return the labels that a forecast of so many steps would have."""
    with collected_warnings():
        future = labels.wrap_future(np.zeros((steps, n_channels)))
        _, labels_of_future = read_table(future, "drop")
    return labels_of_future


def skipped_by_calendar(
    labels: Labels, seasons: tuple[int, ...], *, n_rows: int, n_channels: int, steps: int
) -> np.ndarray:
    """Return the (n_rows + steps,) steps that the calendar skips before each row and future row.

    The count is negative where the clocks go back. A skip within the forecast cannot be made up
    for, so it gives a warning and counts as 0.
    """
    skipped = np.zeros(n_rows + steps, np.int64)
    times = labels.times
    workdays = labels.workdays()
    if not seasons or times is None or (workdays is None and not times.zoned):
        return skipped

    instants = times.instants
    wall_times = times.wall
    future = future_labels(labels, steps, n_channels).times if steps else None
    if future is not None:
        instants = np.r_[instants, future.instants]
        wall_times = np.r_[wall_times, future.wall]

    if workdays is not None:
        days_per_week = np.count_nonzero(workdays)
        if any(season % days_per_week == 0 for season in seasons):
            days = wall_times.astype("M8[D]")
            skipped[1 : len(days)] = np.busday_count(days[:-1], days[1:], workdays) - 1
    elif not labels.follows_wall_clock():
        step = usual_step(labels)
        if step and _has_season_of_whole_days(seasons, step):
            clock_changes = np.diff(wall_times - instants) / np.timedelta64(1, "s")
            skipped[1 : len(wall_times)] = np.rint(clock_changes / step)

    from_second_step = skipped[n_rows + 1 :]
    if from_second_step.any():
        step_number = int(np.flatnonzero(from_second_step)[0]) + 2
        warn(
            f"A holiday or a change of the clocks comes before step {step_number} of the forecast, "
            "so from that step on the seasons are out of phase. Use only the earlier steps, and "
            "forecast again once their rows are known.",
            SeasonSlipWarning,
        )
        from_second_step[:] = 0
    return skipped


def _has_season_of_whole_days(seasons: tuple[int, ...], step_seconds: float) -> bool:
    """Tell whether some season is a habit of people, which follows the clock on the wall."""
    days = np.array(seasons) * step_seconds / _SECONDS_PER_DAY
    whole_days = np.maximum(np.rint(days), 1)
    return bool((np.abs(days / whole_days - 1) < _WHOLE_DAY_TOL).any())
