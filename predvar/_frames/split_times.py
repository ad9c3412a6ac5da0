"""Join a column of days and one of times of day into a single column of dates as text.

`adapters` tries this on a frame that could not be read as it is.
"""

import re
from typing import Any, NamedTuple

from predvar._frames.pandas_index import index_levels
from predvar._frames.text_dates import is_blank, read_dates

# A time that is written with points must have seconds, or any decimal number would match.
_TIME_OF_DAY = re.compile(
    r"(?:0 days )?(\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[ap]m)?)", re.IGNORECASE
)
_MIDNIGHT = re.compile(r"[ T]00:00:00$")


class _Pair(NamedTuple):
    """The positions of the two columns, and their joined text."""

    day: int
    clock: int
    texts: list[str]


def join_in_pandas(frame: Any) -> Any:
    """Return the frame with its day and its time of day joined, or None if it has no such pair."""
    levels = index_levels(frame.index)
    parts = [*levels, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    pair = _find_pair({j: part for j, part in enumerate(parts) if part.dtype.kind not in "fiubc"})
    if pair is None:
        return None
    kept = [j for j in range(frame.shape[1]) if j + len(levels) not in (pair.day, pair.clock)]
    joined = frame.iloc[:, kept]
    if min(pair.day, pair.clock) < len(levels):
        return joined.set_axis(pair.texts).rename_axis(parts[pair.day].name)
    joined.insert(0, parts[pair.day].name, pair.texts)
    return joined


def join_in_narwhals(frame: Any) -> Any:
    """Do the same for a narwhals frame, and return the native one."""
    import narwhals.stable.v2 as nw

    parts = [frame.get_column(label) for label in frame.columns]
    pair = _find_pair({j: part for j, part in enumerate(parts) if not part.dtype.is_numeric()})
    if pair is None:
        return None
    joined = nw.new_series(parts[pair.day].name, pair.texts, backend=frame.implementation)
    return frame.drop(parts[pair.clock].name).with_columns(joined).to_native()


def _find_pair(parts: dict[int, Any]) -> _Pair | None:
    """Return the pair, if exactly one column holds days and exactly one holds times of day."""
    cells = {j: part.to_list() for j, part in parts.items() if len(part)}
    middles = {j: _text(column[len(column) // 2]) for j, column in cells.items()}
    clocks = [j for j, cell in middles.items() if _TIME_OF_DAY.fullmatch(cell)]
    days = [j for j, cell in middles.items() if j not in clocks and _is_day(cell)]
    if len(clocks) != 1 or len(days) != 1:
        return None
    texts = [
        f"{_MIDNIGHT.sub('', _text(day))} {_text(clock).removeprefix('0 days ')}".strip()
        for day, clock in zip(cells[days[0]], cells[clocks[0]], strict=True)
    ]
    return _Pair(day=days[0], clock=clocks[0], texts=texts)


def _is_day(cell: str) -> bool:
    """Tell whether a cell is a date that a time of day can follow."""
    return bool(read_dates([f"{_MIDNIGHT.sub('', cell)} 12:00"]))


def _text(cell: Any) -> str:
    return "" if is_blank(cell) else str(cell).strip()
