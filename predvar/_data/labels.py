"""The labels of a run: its channels' names, its times, and the way back to the caller's container.

The later layers know only this interface. `_frames` implements it for each frame library.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Reading(NamedTuple):
    """A time axis as NumPy times. Both arrays are NaT where a row has no date.

    Dates in text can have two readings, with the day or with the month first.
    """

    instants: np.ndarray  # in UTC if the times have a zone, and otherwise the same as `wall`
    wall: np.ndarray  # what the local clock showed
    zoned: bool = False  # The times have a zone or an offset from UTC.


class Labels:
    """The labels of a plain array, which has none, so that its results stay arrays.

    The *values* of a frame are its rows with data, oldest first. The caller's table, the *given*
    rows, may run newest first or have empty rows and notes around the data. `index` and `times`
    match the values, and the `wrap` methods and `restore` return the given rows.
    """

    names: Any = None  # a tuple of str or int, one for each channel
    columns: Any = None  # what `names` leaves out of the channels' labels; see `describe_columns`
    float_size = 8  # bytes of the narrowest float column
    index: Any = None  # the pandas index
    given_index: Any = None  # the same, with the given rows
    n_given: int | None = None  # the number of given rows
    times: Reading | None = None
    breaks: Sequence[int] = ()  # the rows that follow a jump in time, if jumps count as gaps

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        """Return a result with a row for each row of the values, in the caller's container.

        Its columns are the run's own channels, unless `names` and `columns` describe others.
        """
        return values

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        """Return a result with a number for each row of the values, as the caller's series."""
        return values

    def wrap_future(self, values: np.ndarray) -> Any:
        """Return a forecast of the channels in the caller's container, with the future times."""
        return values

    def restore(self, values: Any) -> Any:
        """Put rows back as the caller had them, with NaN or False in those that were left out."""
        return values

    def given_row(self, row: int) -> int:
        """Return the position in the caller's table of a row of the values."""
        return row

    def positions(self) -> np.ndarray | None:
        """Return each row's place on the regular time grid, or None unless the times jump."""
        return None

    def has_step(self) -> bool:
        """Tell whether the times have a usual step."""
        return False

    def follows_wall_clock(self) -> bool:
        """Tell whether the time grid follows the local clock through daylight saving."""
        return False

    def workdays(self) -> np.ndarray | None:
        """Return a (7,) mask of the working days, if the index has a calendar with holidays."""
        return None

    def cycles(self) -> dict[int, int]:
        """Map the time steps in a day or a week to the rows in it, if some steps never have a row.

        Hourly data for eight hours of each weekday gives {24: 8, 168: 40}.
        """
        return {}


UNLABELLED = Labels()
