"""The order, the usual step and the jumps of a time axis, and the times that follow it.

Everything here works on NumPy times, for every frame library alike. `instants` are in UTC, and
`wall` is what the local clock showed; see `Reading`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from predvar._data.channel_names import plural
from predvar._frames.time_scales import DAY, TimeScale, candidate_scales
from predvar._runtime.errors import warn
from predvar._runtime.warnings import TimeJumpWarning, UnevenTimeWarning

_CYCLES = (DAY, 7 * DAY)
# Times that go back by no more than this may just show the end of daylight saving.
_CLOCK_CHANGE = np.timedelta64(1, "h")
# If more than this share of the steps are irregular, they are no longer exceptions: the axis has no
# usual step, or its repeated times are not from a change of the clocks.
_MOST_UNEVEN_SHARE = 0.2
# A clock's step that is off by less than this share of the usual one is jitter, and no jump.
_JITTER = 0.5
# This many days or weeks must have passed before a pattern of open hours is believed.
_LEAST_CYCLES = 2


class Wording(NamedTuple):
    """What a message needs in order to speak of the caller's frame."""

    axis: str  # "index", or the name of a column
    show_time: Callable[[int], str]  # returns a row's time as the caller wrote it
    given_row: Callable[[int], int]  # returns a row's position in the caller's frame
    sort_call: Callable[[], str]  # returns the code that would sort the frame


class Disorder(NamedTuple):
    """The first place where times fail to rise."""

    message: str
    is_mild: bool  # A change of the clocks could explain all such places.


@dataclass(frozen=True, eq=False)
class Spacing:
    """The usual step of a time axis, and where it does not hold."""

    scale: TimeScale
    step: int  # in the units of the scale
    breaks: np.ndarray  # the rows that follow a jump
    cycles: dict[int, int] = field(default_factory=dict)  # see `Labels.cycles`

    def following(self, count: int, to_wall: Callable, offset: Any) -> np.ndarray:
        """Return the next `count` instants. The other arguments are those of `to_instants`."""
        times = self.scale.after(self.step * np.arange(1, count + 1, dtype=np.int64))
        return to_instants(times, to_wall, offset) if self.scale.on_wall_clock else times

    def positions(self) -> np.ndarray | None:
        """Return each row's place on the regular grid, or None if the rows are consecutive."""
        if not len(self.breaks):
            return None
        strides = np.ones(len(self.scale.steps) + 1, dtype=np.int64)
        jumps = self.scale.steps[self.breaks - 1]
        strides[self.breaks] = np.maximum(np.rint(jumps / self.step), 1)
        return np.cumsum(strides) - 1


def to_instants(wall: np.ndarray, to_wall: Callable, offset: Any) -> np.ndarray:
    """Return the instants at which the local clock shows these times.

    `to_wall` converts the other way, and is inverted by iteration from `offset`, the clock's lead
    on UTC at the last row. A time that the clock skips is moved forward.
    """
    guess = wall - offset
    guess = wall - (to_wall(guess) - guess)
    instants = wall - (to_wall(guess) - guess)
    return np.where(to_wall(instants) == wall, instants, np.maximum(guess, instants))


def runs_backwards(instants: np.ndarray) -> bool:
    """Tell whether most steps go back in time."""
    steps = np.diff(instants).view(np.int64)
    return bool(np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0))


def find_disorder(instants: np.ndarray, wording: Wording) -> Disorder | None:
    """Describe the first time that is repeated or out of order, if there is one."""
    steps = np.diff(instants)
    stalls = np.flatnonzero(steps.view(np.int64) <= 0)
    if not len(stalls):
        return None
    row = int(stalls[0]) + 1
    before = wording.given_row(row - 1)
    after = wording.given_row(row)
    if instants[row] == instants[row - 1]:
        fault = (
            f"has a repeated time, {wording.show_time(row)}, in rows {min(before, after)} and "
            f"{max(before, after)}. If rows share a time because each is one channel, pivot the "
            "frame; if they are duplicates, drop or average them."
        )
    else:
        fault = (
            f"is not sorted: row {after} ({wording.show_time(row)}) is earlier than row {before} "
            f"({wording.show_time(row - 1)}). Sort it with {wording.sort_call()}."
        )
    message = (
        f"The time {wording.axis} {fault} If the frame stacks several runs, pass them as a list of "
        "frames. If the clocks went back, give the times their time zone."
    )
    is_rare = len(stalls) <= _MOST_UNEVEN_SHARE * len(steps)
    return Disorder(message, is_mild=is_rare and not _goes_far_back(instants))


def _goes_far_back(instants: np.ndarray) -> bool:
    """Tell whether any time is behind an earlier row's by more than a change of the clocks."""
    return bool((np.maximum.accumulate(instants) - instants).max() > _CLOCK_CHANGE)


def count_jumps(instants: np.ndarray, wall: np.ndarray) -> float:
    """Return how many steps of rising or falling times are irregular, or infinity if unsorted."""
    if runs_backwards(instants):
        instants = instants[::-1]
        wall = wall[::-1]
    if len(instants) < 2:
        return 0
    if _goes_far_back(instants):
        return np.inf
    is_rising = np.ones(len(instants), bool)
    is_rising[1:] = instants[1:] > np.maximum.accumulate(instants)[:-1]
    spacing = find_spacing(instants[is_rising], wall[is_rising])
    return len(instants) if spacing is None else len(spacing.breaks)


def find_spacing(instants: np.ndarray, wall: np.ndarray) -> Spacing | None:
    """Return the spacing that explains most steps of rising times, or None if they are uneven."""
    if len(instants) < 2:
        return None
    scale, step = _best_scale(instants, wall)
    if scale.may_jitter:
        is_jump = np.abs(scale.steps - step) >= _JITTER * step
    else:
        is_jump = scale.steps != step
    n_jumps = int(np.count_nonzero(is_jump))
    if n_jumps >= _LEAST_CYCLES:
        open_hours = _find_open_hours(wall, n_jumps)
        if open_hours:
            return open_hours
    # Jumps by whole steps are only missing rows, however many there are.
    is_off_grid = (scale.steps % step).any()
    if is_off_grid and n_jumps > 1 + _MOST_UNEVEN_SHARE * len(is_jump):
        return None
    return Spacing(scale, step, breaks=np.flatnonzero(is_jump) + 1)


def _best_scale(instants: np.ndarray, wall: np.ndarray) -> tuple[TimeScale, int]:
    """Return the scale in which the fewest steps differ from the usual one, and that step."""
    fewest = len(instants)
    for scale in candidate_scales(instants, wall):
        step = _usual_step(scale.steps)
        n_irregular = int(np.count_nonzero(scale.steps != step))
        if n_irregular < fewest:
            fewest = n_irregular
            best = scale, step
        if n_irregular == 0:
            break
    return best


def _usual_step(steps: np.ndarray) -> int:
    """Return the commonest step if all are multiples of it, and otherwise the median."""
    if (steps == steps[0]).all():
        return int(steps[0])
    sizes, counts = np.unique(steps, return_counts=True)
    commonest = sizes[counts.argmax()]
    if not (sizes % commonest).any():
        return int(commonest)
    return int(np.quantile(steps, 0.5, method="lower"))


def _find_open_hours(wall: np.ndarray, n_jumps: int) -> Spacing | None:
    """Return the spacing of rows that come in the same hours of each day or week, as a shop's do.

    Time is cut into equal slots, and only the slots of the cycle that ever hold a row are counted.
    The result is None unless that explains at least half of the `n_jumps` jumps.
    """
    durations = np.diff(wall)
    ticks = durations.view(np.int64)
    if wall.dtype.kind != "M" or ticks.min() <= 0:
        return None
    tick = np.int64(1).astype(durations.dtype)
    usual = _usual_step(ticks)
    best = None
    jumps_to_beat = n_jumps // 2 + 1
    # Rows on Monday, Wednesday and Friday need slots that are shorter than their usual step.
    for slot_ticks in dict.fromkeys([usual, int(np.gcd.reduce(ticks))]):
        slot = slot_ticks * tick
        slots = np.rint((wall - wall[0]) / slot).astype(np.int64)
        for cycle in _CYCLES:
            if cycle % slot or wall[-1] - wall[0] < _LEAST_CYCLES * cycle:
                continue
            scale, n_open = _count_open_slots(slots, int(cycle // slot), last=wall[-1], slot=slot)
            is_jump = scale.steps != 1
            has_repeated = len(wall) > _LEAST_CYCLES * n_open and scale.steps.min() > 0
            if not has_repeated or np.count_nonzero(is_jump) >= jumps_to_beat:
                continue
            jumps_to_beat = int(np.count_nonzero(is_jump))
            if usual * tick < DAY:  # A night is still a jump, because it is far more than a step.
                is_jump |= ticks >= (1 + _JITTER) * usual
            breaks = np.flatnonzero(is_jump) + 1
            best = Spacing(scale, step=1, breaks=breaks, cycles=_rows_per_cycle(slots, slot))
    return best


def _count_open_slots(
    slots: np.ndarray, period: int, *, last: Any, slot: Any
) -> tuple[TimeScale, int]:
    """Return the scale that counts only the slots that ever hold a row, and their number a cycle.

    `slots` has each row's slot, `period` is the slots in a cycle, `last` is the time of the last
    row, and `slot` is the duration of one.
    """
    cycles, phases = np.divmod(slots, period)
    open_phases, ranks = np.unique(phases, return_inverse=True)
    n_open = len(open_phases)
    places = cycles * n_open + ranks

    def after(count: np.ndarray) -> np.ndarray:
        cycle, rank = np.divmod(places[-1] + count, n_open)
        return last + (cycle * period + open_phases[rank] - slots[-1]) * slot

    return TimeScale(np.diff(places), after), n_open


def _rows_per_cycle(slots: np.ndarray, slot: Any) -> dict[int, int]:
    """Return `Labels.cycles` for rows in these slots."""
    periods = [int(cycle // slot) for cycle in _CYCLES if not cycle % slot]
    counts = {period: len(np.unique(slots % period)) for period in periods}
    # A season needs two rows, and a number that is already a count of rows keeps that meaning.
    return {
        period: count
        for period, count in counts.items()
        if count > 1 and period not in counts.values() and slots[-1] >= period
    }


def find_breaks(spacing: Spacing | None, wording: Wording, *, missing: str) -> list[int]:
    """Return the rows that follow a jump. Under missing="raise", warn of them instead."""
    if spacing is None:
        warn(
            f"The time {wording.axis} is not evenly spaced, but the model takes each row as one "
            "equal step. Resample the data to a regular interval.",
            UnevenTimeWarning,
        )
        return []
    count = len(spacing.breaks)
    if missing != "raise" or not count:
        return spacing.breaks.tolist()
    row = int(spacing.breaks[0])
    warn(
        f"The time {wording.axis} is regular but for {count} {plural('jump', count)}, the first "
        f"from {wording.show_time(row - 1)} to {wording.show_time(row)} at row "
        f"{wording.given_row(row)}. The rows are taken as consecutive; set missing='drop' to treat "
        "each jump as a gap.",
        TimeJumpWarning,
    )
    return []
