"""Which column of a frame is the time axis, and which columns have no header."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from predvar._data.channel_names import list_names
from predvar._data.labels import Reading
from predvar._frames.text_dates import read_dates

# What pandas, polars and PyArrow call a column that has no header.
_UNNAMED = re.compile(
    r"\s*|None|nan|Unnamed: \d+|_duplicated_\d+|column_\d+|\(('Unnamed: \w+',? ?)+\)"
)


def is_unnamed(label: Any) -> bool:
    """Tell whether a column's label is blank, or made up by a CSV reader."""
    return _UNNAMED.fullmatch(str(label)) is not None


def find_time_column(
    labels: Sequence,
    *,
    typed: Iterable[int],
    texts: Iterable[int],
    cells: Callable[[int], Any],
    names: tuple | None,
) -> tuple[int | None, list[Reading]]:
    """Return the position of the time column or None, and the column's readings if it is text.

    `typed` are the positions of the columns that have a time dtype. Only if there are none are the
    columns of text, `texts`, searched for dates. `cells` returns the column at a position, and
    `names` are the channels that a model knows.
    """
    timed: dict[int, list[Reading]] = {j: [] for j in typed}
    if not timed:
        channels = set(map(str, names or ()))
        for j in texts:
            readings = [] if str(labels[j]) in channels else _dates_in(cells(j))
            if readings:
                timed[j] = readings
        if len(timed) > 1 and names is not None:
            timed = {}  # They are ignored, like any other column that the model does not know.
    if len(timed) > 1:
        raise ValueError(
            f"The frame has {len(timed)} time columns, {list_names([labels[j] for j in timed])}, "
            "but only one can be the time axis. Drop the others."
        )
    return next(iter(timed.items()), (None, []))


def _dates_in(cells: Any) -> list[Reading]:
    """Read a column as dates. Integers are a channel, even if they look like 202401."""
    if not len(cells) or isinstance(cells[len(cells) // 2], int):
        return []
    return read_dates(cells)
