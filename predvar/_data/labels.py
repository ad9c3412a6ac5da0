"""What a run has beside its numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Reading(NamedTuple):
    """One way to read the cells; both fields are NaT where a cell is no date."""

    instants: np.ndarray  # in UTC, if the text gives offsets
    wall: np.ndarray
    zoned: bool = False


class Labels:
    """Those of an array, which has none, so that its results stay arrays. Frames have more.

    `index` and `times` lie row for row with the values; the `wrap` methods give back the caller's
    rows.
    """

    names: Any = None  # a tuple of str or int, one for each channel
    columns: Any = None  # what `names` leaves out of the channels' labels, fit for JSON
    float_size = 8  # bytes of the narrowest float column
    index: Any = None  # the pandas index
    given_index: Any = None  # the same, with the caller's rows
    n_given: int | None = None  # the number of those
    times: Reading | None = None
    breaks: Sequence[int] = ()  # the rows that follow a jump in time, if jumps count as gaps

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        """Return a table of values that lie row for row with the input; by default, channels."""
        return values

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        """Return a series of values that lie row for row with the input."""
        return values

    def wrap_future(self, values: np.ndarray) -> Any:
        """Return a table of channels for the rows that follow the newest."""
        return values

    def restore(self, values: Any) -> Any:
        """Put rows back as the caller had them, with NaN or False in those that were no data."""
        return values

    def given_row(self, row: int) -> int:
        """Return the position in the caller's table of a row of the values."""
        return row

    def positions(self) -> np.ndarray | None:
        """Return each row's place on the regular grid, from 0; None without a grid or a jump."""
        return None

    def has_step(self) -> bool:
        """Tell whether the times have a usual step."""
        return False

    def follows_wall_clock(self) -> bool:
        """Tell whether the grid already moves when the clocks change."""
        return False

    def workdays(self) -> np.ndarray | None:
        """Return which days of the week have a row, if the index declares holidays among them."""
        return None

    def cycles(self) -> dict[int, int]:
        """Map the steps of a day or a week to its rows, if a part of it never has any."""
        return {}


UNLABELLED = Labels()
