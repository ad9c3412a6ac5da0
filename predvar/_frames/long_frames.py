"""Recognise a refused frame that is long: it has a row for each pair of a time and a channel."""

from itertools import permutations
from typing import Any, NamedTuple

from predvar._frames.cells import looks_numeric
from predvar._frames.misreads import TOP_ROWS, Sheet
from predvar._frames.text_dates import read_dates

# A long frame has at least a time, a key that names the channel, and a value.
_LEAST_COLUMNS = 3
# A frame with more columns than this is wide already.
_MOST_COLUMNS = 12
# A column repeats itself if it has at most this many distinct values for each row.
_MOST_DISTINCT_SHARE = 2 / 3


class _Layout(NamedTuple):
    """The positions of the two columns that identify a row."""

    time: int
    key: int


def explain_long_frame(sheet: Sheet) -> str | None:
    """Return a message with the pivot that makes the frame wide, or None if it is not long."""
    if not _LEAST_COLUMNS <= len(sheet.parts) <= _MOST_COLUMNS:
        return None
    columns = sheet.cells()
    layout = _find_layout(columns)
    if layout is None:
        return None
    values = [
        sheet.labels[j]
        for j in range(sheet.n_levels, len(columns))
        if j not in layout and any(map(looks_numeric, columns[j][:TOP_ROWS]))
    ]
    if not values:
        return None
    pivot = _pivot_call(sheet, layout, values[0] if len(values) == 1 else values)
    key_label = sheet.labels[layout.key] or "key"
    message = (
        f"The frame is long: each time is repeated, once for each {key_label!r}. Give each channel "
        f"its own column with a pivot: {pivot}. If the frame instead stacks several runs, pass "
        "them as a list of frames."
    )
    if looks_numeric(columns[layout.key][0]):
        message += " If that column is the hour, add it to the times."
    return message


def _find_layout(columns: list[list]) -> _Layout | None:
    """Return the likeliest two columns that each repeat, but whose pairs of values never do."""
    n_rows = len(columns[0])
    texts = [list(map(str, column)) for column in columns]
    n_distinct = [len(set(column)) for column in texts]
    repeating = [j for j, n in enumerate(n_distinct) if 1 < n <= _MOST_DISTINCT_SHARE * n_rows]
    holds_times = {j: _holds_times(columns[j]) for j in repeating}

    layouts = []
    for time, key in permutations(repeating, 2):
        first_key = columns[key][0]
        # Two columns of numbers are more likely a year and a month than a time and a channel.
        is_number_and_name = looks_numeric(columns[time][0]) and not looks_numeric(first_key)
        if isinstance(first_key, float) or not (holds_times[time] or is_number_and_name):
            continue
        if len(set(zip(texts[time], texts[key], strict=True))) == n_rows:
            layouts.append(_Layout(time, key))

    def preference(layout: _Layout) -> tuple[bool, int, int]:
        """Prefer real times, then more of them, and then the leftmost key."""
        return holds_times[layout.time], n_distinct[layout.time], -layout.key

    return max(layouts, key=preference, default=None)


def _holds_times(cells: list) -> bool:
    first = cells[0]
    if isinstance(first, str):
        return bool(read_dates(cells[:TOP_ROWS]))
    return hasattr(first, "year") or hasattr(first, "days")


def _pivot_call(sheet: Sheet, layout: _Layout, values: Any) -> str:
    """Return the code that pivots the frame, in the frame's own library where that has a pivot."""
    time = sheet.labels[layout.time]
    key = sheet.labels[layout.key]
    if sheet.library == "polars":
        return f"Y.pivot(on={key!r}, index={time!r}, values={values!r})"
    frame = "Y" if sheet.library == "pandas" else "Y.to_pandas()"
    if min(layout) < sheet.n_levels:
        frame += ".reset_index()"
        time = time or _name_after_reset(layout.time, sheet.n_levels)
        key = key or _name_after_reset(layout.key, sheet.n_levels)
    return f"{frame}.pivot(index={time!r}, columns={key!r}, values={values!r})"


def _name_after_reset(level: int, n_levels: int) -> str:
    """Return the name that pandas' reset_index gives to a level that has none."""
    return "index" if n_levels == 1 else f"level_{level}"
