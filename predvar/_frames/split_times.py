"""A column of days and one of times of day become a single column of dates as text."""

import re
from typing import Any

from predvar._frames.text_dates import is_blank, read_dates

# With points it needs its seconds, or it would be any decimal number.
_TIME_OF_DAY = re.compile(
    r"(?:0 days )?(\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[ap]m)?)", re.IGNORECASE
)
_MIDNIGHT = re.compile(r"[ T]00:00:00$")


def join_in_pandas(frame: Any) -> Any:
    """Return the frame with its day and its time of day joined, or None if it has no such pair."""
    levels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels)]
    parts = [*levels, *(frame.iloc[:, j] for j in range(frame.shape[1]))]
    pair = _find_pair({j: part for j, part in enumerate(parts) if part.dtype.kind not in "fiubc"})
    if pair is None:
        return None
    day, clock, texts = pair
    kept = [j for j in range(frame.shape[1]) if j + len(levels) not in (day, clock)]
    joined = frame.iloc[:, kept]
    if min(day, clock) < len(levels):
        return joined.set_axis(texts).rename_axis(parts[day].name)
    joined.insert(0, parts[day].name, texts)
    return joined


def join_in_narwhals(frame: Any) -> Any:
    """Do the same for a narwhals frame, and return the native one."""
    import narwhals.stable.v2 as nw

    parts = [frame.get_column(label) for label in frame.columns]
    pair = _find_pair({j: part for j, part in enumerate(parts) if not part.dtype.is_numeric()})
    if pair is None:
        return None
    day, clock, texts = pair
    joined = nw.new_series(parts[day].name, texts, backend=frame.implementation)
    return frame.drop(parts[clock].name).with_columns(joined).to_native()


def _find_pair(parts: dict[int, Any]) -> tuple[int, int, list[str]] | None:
    """Return the only column of days, the only one of times of day, and their joined text."""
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
    return days[0], clocks[0], texts


def _is_day(cell: str) -> bool:
    return bool(read_dates([f"{_MIDNIGHT.sub('', cell)} 12:00"]))


def _text(cell: Any) -> str:
    return "" if is_blank(cell) else str(cell).strip()
