"""What all the adapters share: which rows of a frame are its data, in which order and at what step.

An adapter's constructor finds the channels and the time axis. `FrameLabels.read` then leaves out
empty margins and notes, puts the oldest row first, and finds the jumps in time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.labels import Labels, Reading
from predvar._frames.text_dates import is_blank, looks_like_date
from predvar._frames.time_axis import (
    Spacing,
    Wording,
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

# Up to this many rows without a date are left out as notes or totals. More are refused, because
# they are probably data whose dates could not be read.
_MOST_NOTES = 10


class FrameLabels(Labels, ABC):
    """The labels of a frame. A subclass sets the names and the time axis, and reads the values."""

    n_given: int
    time_column: Hashable | None = None  # the name of the time axis, if it is a column

    _rows: np.ndarray | None = None  # the caller's position of each row; None if they agree
    _readings: Sequence[Reading] = ()  # of the time axis; two if day and month could be swapped
    _time_cells: Any = None  # the time axis as given, to be shown in messages
    _is_text = False  # The times were read from text.
    _row_labels: np.ndarray | None = None  # numbers that label the rows, if there is no time axis
    _spacing: Spacing | None = None

    @abstractmethod
    def _read_values(self, frame: Any) -> Any:
        """Return the channels as one array, with the caller's rows."""

    @abstractmethod
    def _sort_call(self) -> str:
        """Return the code that would sort the frame by time, for a message."""

    def _declared_step(self) -> Any:
        """Return the frequency that the time axis declares, if the rows keep to it."""
        return None

    def read(self, frame: Any, missing: str, *, keep_ends: bool) -> Any:
        """Return the values (n, p), oldest first. See `read_rows` for the arguments."""
        values = self._read_values(frame)
        self._rows = self._rows_with_data(values, keep_ends=keep_ends)
        if self._readings:
            self._order_rows()
        elif self._row_labels is not None:
            _report_falling(self._kept(self._row_labels))
        if self.given_index is not None:
            self.index = self._kept(self.given_index)
        if self.times is not None and len(self.times.wall) > 1 and self._declared_step() is None:
            self._spacing = find_spacing(self.times.instants, self.times.wall)
            self.breaks = find_breaks(self._spacing, self._wording(), missing=missing)
        return self._kept(values)

    def given_row(self, row: int) -> int:
        return row if self._rows is None else int(self._rows[row])

    def restore(self, values: Any) -> Any:
        if self._rows is None:
            return values
        if len(self._rows) == self.n_given:  # No row was left out, so they were only reversed.
            return values[::-1].copy()
        blank = np.full((1, *values.shape[1:]), False if values.dtype == bool else np.nan)
        # Each given row takes its own values, or else the blank row that is put after them.
        source = np.full(self.n_given, len(self._rows))
        source[self._rows] = np.arange(len(self._rows))
        return np.concatenate([values, blank])[source]  # A Dask array stays lazy.

    def positions(self) -> np.ndarray | None:
        return None if self._spacing is None else self._spacing.positions()

    def has_step(self) -> bool:
        return self._spacing is not None or self._declared_step() is not None

    def follows_wall_clock(self) -> bool:
        if self._spacing is not None:
            return self._spacing.scale.on_wall_clock
        return type(self._declared_step()).__name__.endswith("BusinessHour")

    def workdays(self) -> np.ndarray | None:
        step = self._declared_step()
        if type(step).__name__ != "CustomBusinessDay" or abs(step.n) != 1:
            return None
        return step.calendar.weekmask

    def cycles(self) -> dict[int, int]:
        return {} if self._spacing is None else self._spacing.cycles

    def _future_instants(self, count: int, to_wall: Callable) -> np.ndarray | None:
        """Return the next `count` instants, or None if the times have no usual step."""
        if self._spacing is None or self.times is None:
            return None
        offset = self.times.wall[-1] - self.times.instants[-1]
        if self._is_text:  # Text gives at most an offset from UTC, and no rule for its changes.
            return self._spacing.following(count, lambda times: times + offset, offset)
        return self._spacing.following(count, to_wall, offset)

    def _kept(self, rows: Any) -> Any:
        """Select the rows with data, oldest first, from anything that has the caller's rows."""
        kept = self._rows
        if kept is None:
            return rows
        first, last = sorted((kept[0], kept[-1]))
        if last - first >= len(kept):
            return rows[kept]
        # Consecutive rows are sliced, which needs no copy.
        direction = 1 if first == kept[0] else -1
        return rows[first : last + 1][::direction]

    @property
    def _axis_name(self) -> str:
        return "index" if self.time_column is None else f"column {self.time_column!r}"

    def _show_time(self, row: int) -> str:
        return str(self._time_cells[self.given_row(row)])

    def _wording(self) -> Wording:
        return Wording(
            axis=self._axis_name,
            show_time=self._show_time,
            given_row=self.given_row,
            sort_call=self._sort_call,
        )

    def _rows_with_data(self, values: Any, *, keep_ends: bool) -> np.ndarray | None:
        """Return the positions of the rows that are data, or None if all are.

        The others are rows with neither a time nor a value, notes, and the empty rows at each end.
        """
        is_undated = np.isnat(self._readings[0].wall) if self._readings else np.zeros(1, bool)
        # Values on disk or in Dask are not searched for empty rows.
        is_searched = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.size
        has_empty_end = (
            is_searched and not keep_ends and (_is_empty(values[0]) or _is_empty(values[-1]))
        )
        if not has_empty_end and not is_undated.any():
            return None

        is_empty = np.isnan(values).all(axis=1) if is_searched else np.zeros(len(values), bool)
        is_dropped = is_empty & is_undated
        if (is_undated & ~is_empty).any() or is_dropped.all():
            is_dropped |= self._find_notes(is_undated, is_empty)
        if not keep_ends and not (is_empty | is_dropped).all():
            is_dropped |= _at_the_ends(is_empty | is_dropped)
        return np.flatnonzero(~is_dropped) if is_dropped.any() else None

    def _find_notes(self, is_undated: np.ndarray, is_empty: np.ndarray) -> np.ndarray:
        """Return a mask of the notes, with a warning. Refuse any other row that lacks a date.

        A note, such as a total, has text for its time, and lies above or below all the dated rows.
        """
        is_note = is_undated & ~is_empty
        notes = np.flatnonzero(is_note).tolist()
        may_be_notes = (
            self._is_text
            and len(notes) <= _MOST_NOTES
            and not any(looks_like_date(self._time_cells[row]) for row in notes)
        )
        is_refused = is_note & ~_at_the_ends(is_undated) if may_be_notes else is_note
        if is_refused.any() or is_undated.all():
            row = int(is_refused.argmax())
            cell = self._time_cells[row]
            fault = (
                "no value" if is_blank(cell) else f"{str(cell)[:60]!r}, no date like the others,"
            )
            raise ValueError(
                f"The time {self._axis_name} has {fault} in row {row}. Drop the rows that have no "
                "time, such as a total, or fill their times in, all spelled alike."
            )
        warn(
            f"Left out row {list_names(notes)}, where the time {self._axis_name} holds "
            f"{list_names([str(self._time_cells[row]) for row in notes])} and no date. Drop a row "
            "that is a total or a note; otherwise spell its date like the others.",
            MarkedRowsWarning,
        )
        return is_note

    def _order_rows(self) -> None:
        """Put the oldest row first, and set `times` if they are sorted and have one reading."""
        readings = self._plausible_readings()
        ambiguity = self._describe_ambiguity() if len(readings) > 1 else None
        directions = {runs_backwards(each.instants) for each in readings}
        if len(directions) > 1:
            raise ValueError(ambiguity)

        times = readings[0]
        is_newest_first = directions.pop()
        if is_newest_first:
            rows = np.arange(self.n_given) if self._rows is None else self._rows
            self._rows = rows[::-1]
            times = times._replace(instants=times.instants[::-1], wall=times.wall[::-1])

        disorder = find_disorder(times.instants, self._wording())
        if disorder:
            if not (disorder.is_mild and self._tolerates_repeats()):
                raise ValueError(disorder.message)
            warn(f"{disorder.message} The rows are taken as they are.", UnorderedTimeWarning)
        elif ambiguity:
            warn(
                f"{ambiguity} Until then the rows are taken as consecutive.", AmbiguousDatesWarning
            )
        else:
            self.times = times

    def _plausible_readings(self) -> list[Reading]:
        """Return the readings of the rows with data, or the one that their order and step prove."""
        readings = [
            each._replace(instants=self._kept(each.instants), wall=self._kept(each.wall))
            for each in self._readings
        ]
        if len(readings) == 2:
            jumps = [count_jumps(each.instants, each.wall) for each in readings]
            only_one_is_regular = min(jumps) == 0 < max(jumps)
            only_one_is_sorted = min(jumps) < max(jumps) == np.inf
            if only_one_is_regular or only_one_is_sorted:
                return [readings[int(np.argmin(jumps))]]
        return readings

    def _describe_ambiguity(self) -> str:
        return (
            f"The dates in the time {self._axis_name} are ambiguous: in {self._show_time(-1)!r} "
            "and all the others, either the day or the month may come first. Parse them yourself, "
            "with pandas.to_datetime(..., dayfirst=True or False) or polars' "
            "str.to_datetime(format)."
        )

    def _tolerates_repeats(self) -> bool:
        """Tell whether an hour that repeats, as when the clocks go back, gives only a warning.

        It does in an index of text, which has no time zone, and which the caller may not have
        meant as a time axis at all.
        """
        return self._is_text and self.time_column is None


def _is_empty(row: np.ndarray) -> bool:
    # The first cell nearly always settles it, and only NaN differs from itself.
    return bool(row[0] != row[0] and np.isnan(row).all())


def _at_the_ends(mask: np.ndarray) -> np.ndarray:
    """Return the mask with only its leading and its trailing stretch of true values."""
    return np.logical_and.accumulate(mask) | np.logical_and.accumulate(mask[::-1])[::-1]


def _report_falling(labels: np.ndarray) -> None:
    """Warn of numeric row labels that always fall, since the newest row may then come first."""
    if len(labels) > 1 and labels[0] > labels[-1] and (labels[:-1] > labels[1:]).all():
        warn(
            f"The row labels fall from {labels[0]} to {labels[-1]}, but the first row is taken as "
            "the oldest. If the rows run newest first, reverse them with Y[::-1]; if not, drop "
            "the labels, in pandas with Y.reset_index(drop=True).",
            FallingLabelsWarning,
        )
