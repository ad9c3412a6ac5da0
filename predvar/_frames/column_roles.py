"""Which column of a frame is the time axis, and which are no data."""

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
    typed: Iterable[int],
    texts: Iterable[int],
    cells: Callable[[int], Any],
    names: tuple | None,
) -> tuple[int | None, list[Reading]]:
    """Return the position of the time column, and its readings if it is text.

    `typed` are the columns of a time dtype and `texts` those of text, which come second.
    """
    timed: dict[int, list[Reading]] = {j: [] for j in typed}
    if not timed:
        channels = set(map(str, names or ()))
        others = [j for j in texts if str(labels[j]) not in channels]
        timed = {j: readings for j in others if (readings := _dates_in(cells(j)))}
        if len(timed) > 1 and names is not None:  # like any other column that the model ignores
            timed = {}
    if len(timed) > 1:
        raise ValueError(
            f"The frame has {len(timed)} time columns, {list_names([labels[j] for j in timed])}, "
            "but only one can be the time axis. Drop the others."
        )
    return next(iter(timed.items()), (None, []))


def _dates_in(cells: Any) -> list[Reading]:
    """An object column of numbers is a channel, even if they look like 202401."""
    return [] if isinstance(cells[len(cells) // 2] if len(cells) else 0, int) else read_dates(cells)
