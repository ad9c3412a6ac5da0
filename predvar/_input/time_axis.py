"""The order, spacing, jumps and continuation of a time axis, on NumPy times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from predvar._errors import DataWarning, warn

_DAY = np.timedelta64(1, "D")
_MONTH = np.timedelta64(1, "M")
_MAX_UNEVEN_SHARE = 0.2  # of the steps; beyond it, an axis off any grid has no usual step


class _Grid(NamedTuple):
    """One way to count time: in months, in business days or in the ticks of a clock."""

    steps: np.ndarray  # from each row to the next, in that count
    after: Callable[[np.ndarray], np.ndarray]  # the times that lie these counts past the last row
    local: bool  # it counts on the wall clock, which daylight saving moves
    jitters: bool = False  # a step may be a little off, as a logger's is


@dataclass(frozen=True, eq=False)
class Spacing:
    """The usual step of a time axis, and where it does not hold."""

    grid: _Grid
    step: int
    breaks: np.ndarray  # the rows that follow a jump

    def following(self, count: int, to_wall: Callable, offset: np.ndarray) -> np.ndarray:
        """Return the next instants; `offset` is the wall clock's lead at the last row."""
        times = self.grid.after(self.step * np.arange(1, count + 1))
        if not self.grid.local:
            return times
        guess = times - offset
        instants = times - (to_wall(guess) - guess)
        # A time that the clocks skip moves forward.
        return np.where(to_wall(instants) == times, instants, np.maximum(guess, instants))


def check_order(instants: np.ndarray, what: str, show: Callable[[int], object], sort: str) -> None:
    """Refuse times that are missing or do not rise; `sort` is the call that would sort them."""
    if np.isnat(instants).any():
        raise ValueError(
            f"The time {what} has no value in row {np.isnat(instants).argmax()}. Drop the rows "
            "that have no time, or fill their times in."
        )
    steps = np.diff(instants).view(np.int64)
    if (steps > 0).all():
        return
    if (steps <= 0).all() and steps.any():
        raise ValueError(
            f"The time {what} runs newest first, from {show(0)} back to {show(len(steps))}. "
            f"Put the oldest row first with {sort}."
        )
    row = int((steps <= 0).argmax()) + 1
    other_causes = (
        "If the frame stacks several runs, pass them as a list of frames. If the clocks went "
        "back, give the times their time zone."
    )
    if steps[row - 1] == 0:
        raise ValueError(
            f"The time {what} has a repeated time, {show(row)}, in rows {row - 1} and {row}. "
            f"Drop or average the duplicates. {other_causes}"
        )
    raise ValueError(
        f"The time {what} is not sorted: row {row} ({show(row)}) is earlier than row {row - 1} "
        f"({show(row - 1)}). Sort it with {sort}. {other_causes}"
    )


def find_spacing(instants: np.ndarray, wall: np.ndarray) -> Spacing | None:
    """Return the spacing that explains most steps of rising times, or None if none does."""
    if len(instants) < 2:
        return None
    best = None
    for grid in _grids(instants, wall):
        step = _usual_step(grid.steps)
        misses = np.count_nonzero(grid.steps != step)
        if best is None or misses < best[0]:
            best = misses, grid, step
        if misses == 0:
            break
    assert best is not None
    _, grid, step = best
    jumps = np.abs(grid.steps - step) >= step / 2 if grid.jitters else grid.steps != step
    if (grid.steps % step).any() and np.count_nonzero(jumps) > 1 + _MAX_UNEVEN_SHARE * len(jumps):
        return None
    return Spacing(grid, step, np.flatnonzero(jumps) + 1)


def find_breaks(
    spacing: Spacing | None, missing: str, what: str, show: Callable[[int], object]
) -> np.ndarray | None:
    """Return the rows that follow a jump if jumps count as gaps; otherwise warn of them."""
    if spacing is None:
        warn(
            f"The time {what} is not evenly spaced, but the model takes each row as one equal "
            "step. Resample the data to a regular interval.",
            DataWarning,
        )
    elif len(spacing.breaks):
        if missing != "raise":
            return spacing.breaks
        count, row = len(spacing.breaks), int(spacing.breaks[0])
        warn(
            f"The time {what} is regular but for {count} jump{'s' * (count > 1)}, the first from "
            f"{show(row - 1)} to {show(row)} at row {row}. The rows are taken as consecutive; "
            "set missing='drop' to treat each jump as a gap.",
            DataWarning,
        )
    return None


def _usual_step(steps: np.ndarray) -> int:
    if (steps == steps[0]).all():
        return int(steps[0])
    sizes, counts = np.unique(steps, return_counts=True)
    commonest = sizes[counts.argmax()]
    if not (sizes % commonest).any():
        return int(commonest)
    return int(np.quantile(steps, 0.5, method="lower"))


def _grids(instants: np.ndarray, wall: np.ndarray) -> Iterator[_Grid]:
    """Yield the grids that the times could lie on; of two that fit equally, the first wins."""
    elapsed = _clock(instants, local=False)
    if instants.dtype.kind == "m":
        yield elapsed
        return
    shortest = np.diff(wall).min()
    if shortest < np.timedelta64(12, "h"):
        yield elapsed
        if shortest > np.timedelta64(0, "h"):
            yield _clock(wall, local=True)
        return

    days, months = wall.astype("M8[D]"), wall.astype("M8[M]")
    time_of_day = wall[-1] - days[-1]
    month_steps = np.diff(months).view(np.int64)
    monthly = month_steps.min() > 0 and shortest >= 20 * _DAY
    same_day = partial(_day_of_month, (days - months).max())

    def by_month(day_in: Callable[[np.ndarray], np.ndarray]) -> _Grid:
        return _Grid(
            month_steps, lambda count: day_in(months[-1] + count * _MONTH) + time_of_day, True
        )

    if monthly:
        for day_in in (_month_end, same_day, _first_business_day, _last_business_day):
            if (day_in(months) == days).all():
                yield by_month(day_in)
    yield _clock(wall, local=True)
    yield elapsed
    if np.is_busday(days).all() and (np.diff(days) >= _DAY).all():
        yield _Grid(
            np.busday_count(days[:-1], days[1:]),
            lambda count: np.busday_offset(days[-1], count) + time_of_day,
            True,
        )
    if monthly:  # one row a month on a day that moves, such as the last trading day
        yield by_month(same_day)


def _clock(times: np.ndarray, local: bool) -> _Grid:
    steps = np.diff(times)
    return _Grid(steps.view(np.int64), lambda n: times[-1] + n.astype(steps.dtype), local, True)


def _month_end(months: np.ndarray) -> np.ndarray:
    return (months + _MONTH).astype("M8[D]") - _DAY


def _day_of_month(offset: np.timedelta64, months: np.ndarray) -> np.ndarray:
    return np.minimum(months.astype("M8[D]") + offset, _month_end(months))


def _first_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(months.astype("M8[D]"), 0, roll="forward")


def _last_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_month_end(months), 0, roll="backward")
