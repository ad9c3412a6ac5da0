"""The order, spacing, jumps and continuation of a time axis, on NumPy times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predvar._runtime.errors import warn
from predvar._runtime.warnings import TimeJumpWarning, UnevenTimeWarning

_HOUR = np.timedelta64(1, "h")
_DAY = np.timedelta64(1, "D")
_WEEK = np.timedelta64(7, "D")
_MONTH = np.timedelta64(1, "M")
_MAX_UNEVEN_SHARE = 0.2  # of the steps; beyond it, an axis off any grid has no usual step
_LEAST_CYCLES = 2  # days or weeks that must have passed before their pattern is believed
# The days of semi-monthly and ten-day series; 31 stands for the last day of any month.
_USUAL_DAYS = ([1, 15], [1, 16], [15, 31], [1, 11, 21], [10, 20, 31])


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
    cycles: dict[int, int] = field(default_factory=dict)  # see `Labels.cycles`

    def following(self, count: int, to_wall: Callable, offset: Any) -> np.ndarray:
        """Return the next instants; `offset` is the wall clock's lead at the last row."""
        times = self.grid.after(self.step * np.arange(1, count + 1, dtype=np.int64))
        return to_instants(times, to_wall, offset) if self.grid.local else times

    def positions(self) -> np.ndarray | None:
        """Return each row's place on the grid, or None if the rows are consecutive."""
        if not len(self.breaks):
            return None
        strides = np.ones(len(self.grid.steps) + 1, dtype=np.int64)
        strides[self.breaks] = np.maximum(np.rint(self.grid.steps[self.breaks - 1] / self.step), 1)
        return np.cumsum(strides) - 1


def to_instants(wall: np.ndarray, to_wall: Callable, offset: Any) -> np.ndarray:
    """Return when the clocks show these times; one that they skip moves forward."""
    guess = wall - offset
    guess = wall - (to_wall(guess) - guess)
    instants = wall - (to_wall(guess) - guess)
    return np.where(to_wall(instants) == wall, instants, np.maximum(guess, instants))


def runs_backwards(instants: np.ndarray) -> bool:
    """Tell whether most steps go back in time."""
    steps = np.diff(instants).view(np.int64)
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


def find_disorder(
    instants: np.ndarray, show: Callable, given_row: Callable, sort_call: Callable
) -> tuple[str, bool] | None:
    """Say where times fail to rise, and whether that is as mild as a change of the clocks."""
    steps = np.diff(instants)
    stalls = np.flatnonzero(steps.view(np.int64) <= 0)
    if not len(stalls):
        return None
    row = int(stalls[0]) + 1
    behind = np.maximum.accumulate(instants) - instants
    mild = bool(behind.max() <= _HOUR and len(stalls) <= _MAX_UNEVEN_SHARE * len(steps))
    first = given_row(row - 1)
    second = given_row(row)
    other_causes = (
        "If the frame stacks several runs, pass them as a list of frames. If the clocks went "
        "back, give the times their time zone."
    )
    if instants[row] == instants[row - 1]:
        return (
            f"has a repeated time, {show(row)}, in rows {min(first, second)} and "
            f"{max(first, second)}. If rows share a time because each is one channel, pivot the "
            f"frame; if they are duplicates, drop or average them. {other_causes}"
        ), mild
    return (
        f"is not sorted: row {second} ({show(row)}) is earlier than row {first} "
        f"({show(row - 1)}). Sort it with {sort_call()}. {other_causes}"
    ), mild


def count_jumps(instants: np.ndarray, wall: np.ndarray) -> float:
    """Return how many steps are irregular, in either direction; infinity if some are unsorted."""
    if runs_backwards(instants):
        instants = instants[::-1]
        wall = wall[::-1]
    if len(instants) < 2:
        return 0
    if (np.maximum.accumulate(instants) - instants).max() > _HOUR:
        return np.inf
    rising = np.append(True, instants[1:] > np.maximum.accumulate(instants)[:-1])
    spacing = find_spacing(instants[rising], wall[rising])
    return len(instants) if spacing is None else len(spacing.breaks)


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
    n_jumps = int(np.count_nonzero(jumps))
    if n_jumps >= _LEAST_CYCLES and (pattern := _find_pattern(wall, n_jumps)):
        return pattern
    if (grid.steps % step).any() and n_jumps > 1 + _MAX_UNEVEN_SHARE * len(jumps):
        return None
    return Spacing(grid, step, np.flatnonzero(jumps) + 1)


def _find_pattern(wall: np.ndarray, n_jumps: int) -> Spacing | None:
    """Return the grid of the same hours each day or each week, if it explains most jumps."""
    ticks = np.diff(wall).view(np.int64)
    if wall.dtype.kind != "M" or ticks.min() <= 0:
        return None
    tick = np.int64(1).astype(np.diff(wall[:2]).dtype)
    usual = _usual_step(ticks)
    best = None
    fewest = n_jumps // 2 + 1
    # Monday, Wednesday and Friday lie on a finer grid than their usual step.
    for size in dict.fromkeys([usual, int(np.gcd.reduce(ticks))]):
        unit = size * tick
        slots = np.rint((wall - wall[0]) / unit).astype(np.int64)
        for cycle in (_DAY, _WEEK):
            if cycle % unit or wall[-1] - wall[0] < _LEAST_CYCLES * cycle:
                continue
            grid, n_open = _open_slots(slots, int(cycle // unit), wall[-1], unit)
            jumps = grid.steps != 1
            repeats = len(wall) > _LEAST_CYCLES * n_open and grid.steps.min() > 0
            if repeats and np.count_nonzero(jumps) < fewest:
                fewest = int(np.count_nonzero(jumps))
                if usual * tick < _DAY:  # a night parts two rows by far more than a step
                    jumps |= ticks >= 1.5 * usual
                best = Spacing(grid, 1, np.flatnonzero(jumps) + 1, _cycles(slots, unit))
    return best


def _open_slots(slots: np.ndarray, period: int, last: Any, unit: Any) -> tuple[_Grid, int]:
    """Return the grid of those slots of a period that ever hold a row, and their number."""
    turns, phases = np.divmod(slots, period)
    used, ranks = np.unique(phases, return_inverse=True)
    places = turns * len(used) + ranks

    def after(count: np.ndarray) -> np.ndarray:
        turn, rank = np.divmod(places[-1] + count, len(used))
        return last + (turn * period + used[rank] - slots[-1]) * unit

    return _Grid(np.diff(places), after, True), len(used)


def _cycles(slots: np.ndarray, unit: Any) -> dict[int, int]:
    periods = [int(cycle // unit) for cycle in (_DAY, _WEEK) if not cycle % unit]
    counts = {period: len(np.unique(slots % period)) for period in periods}
    # A number that is already a count of rows keeps that meaning; a season needs two rows.
    return {
        period: count
        for period, count in counts.items()
        if count > 1 and period not in counts.values() and slots[-1] >= period
    }


def find_breaks(
    spacing: Spacing | None, missing: str, what: str, show: Callable, given_row: Callable
) -> list[int]:
    """Return the rows that follow a jump if jumps count as gaps; otherwise warn of them."""
    if spacing is None:
        warn(
            f"The time {what} is not evenly spaced, but the model takes each row as one equal "
            "step. Resample the data to a regular interval.",
            UnevenTimeWarning,
        )
    elif len(spacing.breaks):
        if missing != "raise":
            return spacing.breaks.tolist()
        count = len(spacing.breaks)
        row = int(spacing.breaks[0])
        warn(
            f"The time {what} is regular but for {count} jump{'s' * (count > 1)}, the first from "
            f"{show(row - 1)} to {show(row)} at row {given_row(row)}. The rows are taken as "
            "consecutive; set missing='drop' to treat each jump as a gap.",
            TimeJumpWarning,
        )
    return []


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

    days = wall.astype("M8[D]")
    months = wall.astype("M8[M]")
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
    elif shortest >= 5 * _DAY:
        yield from _days_of_month(days, months, time_of_day)
    business = []
    if np.is_busday(days).all() and (np.diff(days) >= _DAY).all():
        steps = np.busday_count(days[:-1], days[1:])
        business = [_Grid(steps, lambda n: np.busday_offset(days[-1], n) + time_of_day, True)]
        if len(days) == 2 and steps[0] == 1 and shortest > 2 * _DAY:  # a Friday and a Monday
            yield from business
    yield _clock(wall, local=True)
    yield elapsed
    yield from business
    if monthly:  # one row a month on a day that moves, such as the last trading day
        yield by_month(same_day)


def _days_of_month(days: np.ndarray, months: np.ndarray, time_of_day: Any) -> Iterator[_Grid]:
    """Yield the grid of the same few days in every month, if the rows show one."""
    numbers = np.where(days == _month_end(months), 31, (days - months).view(np.int64) + 1)
    chosen = np.unique(numbers)
    size = len(chosen)
    if chosen.tolist() in _USUAL_DAYS or (2 <= size <= 4 and len(days) > 2 * size):
        places = months.view(np.int64) * size + np.searchsorted(chosen, numbers)

        def after(count: np.ndarray) -> np.ndarray:
            month, which = np.divmod(places[-1] + count, size)
            return _day_of_month((chosen[which] - 1) * _DAY, month.astype("M8[M]")) + time_of_day

        yield _Grid(np.diff(places), after, True)


def _clock(times: np.ndarray, local: bool) -> _Grid:
    steps = np.diff(times)
    return _Grid(steps.view(np.int64), lambda n: times[-1] + n.astype(steps.dtype), local, True)


def _month_end(months: np.ndarray) -> np.ndarray:
    return (months + _MONTH).astype("M8[D]") - _DAY


def _day_of_month(offset: Any, months: np.ndarray) -> np.ndarray:
    return np.minimum(months.astype("M8[D]") + offset, _month_end(months))


def _first_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(months.astype("M8[D]"), 0, roll="forward")


def _last_business_day(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_month_end(months), 0, roll="backward")
