"""What a frame has beside its numbers, and which of its rows are the data, oldest first."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.labels import Labels, Reading
from predvar._frames.text_dates import is_blank, looks_like_date
from predvar._frames.time_axis import (
    Spacing,
    count_jumps,
    find_breaks,
    find_disorder,
    find_spacing,
    runs_backwards,
)
from predvar._runtime.errors import warn
from predvar._runtime.warnings import (
    AmbiguousDatesWarning,
    FallingLabelsWarning,
    MarkedRowsWarning,
    UnorderedTimeWarning,
)

_MOST_NOTES = 10  # more rows without a date are data, not a footer


class FrameLabels(Labels, ABC):
    """The part that every library shares. A subclass finds the channels and the time axis."""

    n_given: int
    time_column: Hashable | None = None  # the name of the time axis, if it is a column

    _rows: np.ndarray | None = None  # the caller's position of each row; None if they agree
    _readings: Sequence[Reading] = ()  # of the time axis; two if day and month could be swapped
    _time_cells: Any = None  # the time axis as given, to be shown in messages
    _is_text = False
    _row_labels: np.ndarray | None = None  # numbers that label the rows, if there is no time axis
    _spacing: Spacing | None = None

    @abstractmethod
    def _read_values(self, frame: Any) -> Any:
        """Return the channels as one array, with the caller's rows."""

    @abstractmethod
    def _sort_call(self) -> str: ...

    def _declared_step(self) -> Any:
        return None

    def read(self, frame: Any, missing: str, keep_ends: bool) -> Any:
        """Return the values, oldest first."""
        values = self._read_values(frame)
        self._rows = self._rows_with_data(values, keep_ends)
        if self._readings:
            self._order_rows()
        elif self._row_labels is not None:
            _report_falling(self._kept(self._row_labels))
        if self.given_index is not None:
            self.index = self._kept(self.given_index)
        if self.times is not None and len(self.times.wall) > 1 and self._declared_step() is None:
            self._spacing = spacing = find_spacing(self.times.instants, self.times.wall)
            self.breaks = find_breaks(spacing, missing, self._what, self._show, self.given_row)
        return self._kept(values)

    def given_row(self, row: int) -> int:
        return row if self._rows is None else int(self._rows[row])

    def restore(self, values: Any) -> Any:
        if self._rows is None:
            return values
        if len(self._rows) == self.n_given:
            return values[::-1].copy()
        blank = np.full((1, *values.shape[1:]), False if values.dtype == bool else np.nan)
        source = np.full(self.n_given, len(self._rows))
        source[self._rows] = np.arange(len(self._rows))
        return np.concatenate([values, blank])[source]  # a Dask array stays one

    def positions(self) -> np.ndarray | None:
        return None if self._spacing is None else self._spacing.positions()

    def has_step(self) -> bool:
        return self._spacing is not None or self._declared_step() is not None

    def follows_wall_clock(self) -> bool:
        if self._spacing is not None:
            return self._spacing.grid.local
        return getattr(self._declared_step(), "name", "").endswith("bh")  # business hours

    def workdays(self) -> np.ndarray | None:
        step = self._declared_step()
        if type(step).__name__ != "CustomBusinessDay" or abs(step.n) != 1:
            return None
        return step.calendar.weekmask

    def cycles(self) -> dict[int, int]:
        return {} if self._spacing is None else self._spacing.cycles

    def _future_instants(self, count: int, to_wall: Callable) -> np.ndarray | None:
        if self._spacing is None or self.times is None:
            return None
        offset = self.times.wall[-1] - self.times.instants[-1]
        if self._is_text:  # it gives offsets at most, and no rule for changing them
            return self._spacing.following(count, lambda times: times + offset, offset)
        return self._spacing.following(count, to_wall, offset)

    def _kept(self, rows: Any) -> Any:
        kept = self._rows
        if kept is None:
            return rows
        first, last = sorted((kept[0], kept[-1]))
        if last - first >= len(kept):
            return rows[kept]
        return rows[first : last + 1][:: 1 if first == kept[0] else -1]  # a view

    @property
    def _what(self) -> str:
        return "index" if self.time_column is None else f"column {self.time_column!r}"

    def _show(self, row: int) -> str:
        return str(self._time_cells[self.given_row(row)])

    def _rows_with_data(self, values: Any, keep_ends: bool) -> np.ndarray | None:
        """Return the rows that are left without the empty margins; None if that is all."""
        undated = np.isnat(self._readings[0].wall) if self._readings else np.zeros(1, bool)
        may_be_empty = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.size
        trim = may_be_empty and not keep_ends and (_is_empty(values[0]) or _is_empty(values[-1]))
        if not trim and not undated.any():
            return None
        empty = np.isnan(values).all(axis=1) if may_be_empty else np.zeros(len(values), bool)
        dropped = empty & undated
        if (undated & ~empty).any() or dropped.all():
            dropped |= self._notes(undated, empty)
        if not keep_ends and not (empty | dropped).all():
            dropped |= _at_the_ends(empty | dropped)
        return np.flatnonzero(~dropped) if dropped.any() else None

    def _notes(self, undated: np.ndarray, empty: np.ndarray) -> np.ndarray:
        """Mark the rows above and below the dated ones, such as a total; refuse any between."""
        notes = undated & ~empty
        strays = notes & ~_at_the_ends(undated) if self._is_text else notes
        marked = np.flatnonzero(notes).tolist()
        if len(marked) > _MOST_NOTES or any(looks_like_date(self._time_cells[i]) for i in marked):
            strays = notes
        if strays.any() or undated.all():
            row = int(strays.argmax())
            cell = self._time_cells[row]
            fault = (
                "no value" if is_blank(cell) else f"{str(cell)[:60]!r}, no date like the others,"
            )
            raise ValueError(
                f"The time {self._what} has {fault} in row {row}. Drop the rows that have no "
                "time, such as a total, or fill their times in, all spelled alike."
            )
        warn(
            f"Left out row {list_names(marked)}, where the time {self._what} holds "
            f"{list_names([str(self._time_cells[row]) for row in marked])} and no date. Drop a row "
            "that is a total or a note; otherwise spell its date like the others.",
            MarkedRowsWarning,
        )
        return notes

    def _order_rows(self) -> None:
        """Settle on one reading of the times, and put the oldest row first."""
        readings = [
            Reading(self._kept(each.instants), self._kept(each.wall), each.zoned)
            for each in self._readings
        ]
        if len(readings) == 2:  # only order and spacing can tell day from month
            jumps = [count_jumps(each.instants, each.wall) for each in readings]
            if jumps[0] != jumps[1] and (min(jumps) == 0 or max(jumps) == np.inf):
                readings = [readings[int(np.argmin(jumps))]]
        backwards = {runs_backwards(each.instants) for each in readings}
        ambiguous = (
            f"The dates in the time {self._what} are ambiguous: in {self._show(-1)!r} and all the "
            "others, either the day or the month may come first. Parse them yourself, with "
            "pandas.to_datetime(..., dayfirst=True or False) or polars' str.to_datetime(format)."
            if len(readings) == 2
            else ""
        )
        if len(backwards) == 2:
            raise ValueError(ambiguous)
        instants, wall, zoned = readings[0]
        if True in backwards:
            self._rows = (np.arange(self.n_given) if self._rows is None else self._rows)[::-1]
            instants = instants[::-1]
            wall = wall[::-1]
        if disorder := find_disorder(instants, self._show, self.given_row, self._sort_call):
            message, mild = disorder
            if not (mild and self._tolerates_repeats()):
                raise ValueError(f"The time {self._what} {message}")
            warn(
                f"The time {self._what} {message} The rows are taken as they are.",
                UnorderedTimeWarning,
            )
        elif ambiguous:
            warn(
                f"{ambiguous} Until then the rows are taken as consecutive.", AmbiguousDatesWarning
            )
        else:
            self.times = Reading(instants, wall, zoned)

    def _tolerates_repeats(self) -> bool:
        """Text has no time zone to tell the repeated hour of autumn, and an index needs no drop."""
        return self._is_text and self.time_column is None


def _is_empty(row: np.ndarray) -> bool:
    return bool(row[0] != row[0] and np.isnan(row).all())


def _at_the_ends(marked: np.ndarray) -> np.ndarray:
    return np.logical_and.accumulate(marked) | np.logical_and.accumulate(marked[::-1])[::-1]


def _report_falling(labels: np.ndarray) -> None:
    if len(labels) > 1 and labels[0] > labels[-1] and (labels[:-1] > labels[1:]).all():
        warn(
            f"The row labels fall from {labels[0]} to {labels[-1]}, but the first row is taken as "
            "the oldest. If the rows run newest first, reverse them with Y[::-1]; if not, drop "
            "the labels, in pandas with Y.reset_index(drop=True).",
            FallingLabelsWarning,
        )
