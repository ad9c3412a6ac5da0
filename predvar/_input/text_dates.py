"""Dates written as text become NumPy times, alike for every frame library."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:1[5-9]|2[0-2])\d\d)"
_ANY_YEAR = r"(?P<year>(?:1[5-9]|2[0-2])\d\d|\d\d)"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
_SEP, _GAP = r"(?:[-/]|\. ?)", r"[-/., ]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_ZONE = r"(?: ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d)(?::?(?P<east_minute>\d\d))?)?)"
_TIME = (
    r"(?:(?:[t_:]|,? +)(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)"
    rf"(?:[.,](?P<fraction>\d{{1,9}}))?)?)?(?:\s?(?P<half>[ap])\.?m\.?)?{_ZONE})?"
)
# The spellings of one line are rivals; a later line counts only if it reads more rows.
_SPELLINGS = (
    (f"{_YEAR}{_SEP}{_MONTH}{_SEP}{_DAY}{_TIME}",),
    (
        f"{_DAY}{_SEP}{_MONTH}{_SEP}{_ANY_YEAR}{_TIME}",
        f"{_MONTH}{_SEP}{_DAY}{_SEP}{_ANY_YEAR}{_TIME}",
    ),
    (rf"(?P<year>\d\d){_SEP}{_MONTH}{_SEP}{_DAY}{_TIME}",),
    (f"{_NAME}{_GAP}{_ANY_YEAR}",),
    (f"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_TIME}",),
    (f"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}{_TIME}",),
    (f"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY}{_TIME})?",),
    (f"{_YEAR}(?:[-/]|[- ]?m){_MONTH}",),
    (f"{_MONTH}[-/]{_YEAR}",),
    (rf"{_YEAR}[-/: ]?q(?P<quarter>[1-4])",),
    (rf"q(?P<quarter>[1-4])[-/ ]?{_YEAR}",),
    (rf"{_YEAR}-?w(?P<week>\d\d)",),
    (rf"{_YEAR}年{_MONTH}月(?:{_DAY}日{_TIME})?",),
    (
        rf"{_YEAR}(?P<month>\d\d)(?:(?P<day>\d\d)"
        rf"(?:[t_ ]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d))?)?{_ZONE})?)?",
    ),
)
_PROBES = 5  # cells that decide whether a spelling is worth trying on all
_FIRST_SHORT_YEAR = 1969  # POSIX's reading of two digits


class Reading(NamedTuple):
    """One way to read the cells; both fields are NaT where a cell is no date."""

    instants: np.ndarray  # in UTC, if the text gives offsets
    wall: np.ndarray
    zoned: bool = False


def read_dates(cells: Sequence) -> list[Reading]:
    """Return the readings of most cells as dates: none, one, or day first and month first."""
    probes = "\n".join(map(_line, cells[:: max(len(cells) // _PROBES, 1)]))
    if not re.search(r"\d\d", probes):
        return []
    text, best, most = None, [], 0
    for rivals in _SPELLINGS:
        if not any(match[0].strip() and match["year"] for match in _find(rivals[0], probes)):
            continue
        text = text or _lines(cells)
        filled = len(cells) - text.split("\n").count("")
        readings = [_read(spelling, text) for spelling in rivals]
        counts = [int(np.sum(~np.isnat(reading.wall))) for reading in readings]
        if max(counts) > max(most, filled / 2):
            most = max(counts)
            best = [each for each, count in zip(readings, counts, strict=True) if count == most]
        if most >= filled:
            break
    same = len(best) == 2 and np.array_equal(best[0].wall, best[1].wall, equal_nan=True)
    return best[:1] if same else best


def looks_like_date(cell: Any) -> bool:
    """Tell whether a cell is meant as a date, in any spelling, and even if there is no such day."""
    return bool(re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", str(cell)) or read_dates([cell]))


def is_blank(cell: Any) -> bool:
    """Tell whether a cell is null or holds only spaces."""
    return not _line(cell)


def _line(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    return "" if str(cell) in ("None", "nan", "NaT", "<NA>") else " ".join(str(cell).split())


def _lines(cells: Sequence) -> str:
    try:
        text = "\n".join(cells)
    except TypeError:
        text = ""
    return text if text and text.count("\n") == len(cells) - 1 else "\n".join(map(_line, cells))


@cache
def _pattern(spelling: str) -> re.Pattern:
    return re.compile(rf"^(?: *{_WEEKDAY}{spelling} *|.*)$", re.IGNORECASE | re.MULTILINE)


def _find(spelling: str, text: str) -> Any:
    return _pattern(spelling).finditer(text)


def _read(spelling: str, text: str) -> Reading:
    pattern = _pattern(spelling)
    found = np.array(pattern.findall(text), dtype=object)
    fields = {name: found[:, group - 1].tolist() for name, group in pattern.groupindex.items()}

    def number(name: str, default: int = 0, convert: Any = int) -> Any:
        """A field has few distinct values, so only those are converted."""
        cells = fields.get(name, [""])
        values = {cell: convert(cell.lower()) if cell else default for cell in set(cells)}
        if len(values) == 1:
            return np.int64(values[cells[0]])
        return np.fromiter(map(values.__getitem__, cells), np.int64, len(cells))

    year = np.broadcast_to(number("year", -1), len(found)).copy()
    if (short := (year >= 0) & (year < 100)).any():
        years = np.unwrap(year[short], period=100)  # 99 is followed by 100
        year[short] = years - years.max() + _FIRST_SHORT_YEAR + (years.max() - 69) % 100
    month = number("month", 1, lambda cell: int(cell) if cell.isdigit() else _month_named(cell))
    month = month + 3 * (number("quarter", 1) - 1)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (number("day", 1) - 1).astype("m8[D]")
    valid = (year >= 0) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    if "week" in fields:  # ISO week 1 holds the 4th of January
        fourth = days + np.timedelta64(3, "D")
        days = np.busday_offset(fourth, number("week", 1) - 1, "backward", "Mon")

    hour, minute, second = number("hour"), number("minute"), number("second")
    half = number("half", -1, "ap".index)
    hour = np.where(half < 0, hour, hour % 12 + 12 * half)
    valid &= (hour <= 24) & (minute < 60) & (second <= 60)
    micro = number("fraction", 0, lambda cell: int(cell.ljust(6, "0")[:6]))
    since_midnight = ((hour * 60 + minute) * 60 + second) * 10**6 + micro
    wall = np.where(valid, days + since_midnight.astype("m8[us]"), np.datetime64("NaT", "us"))
    sign = number("sign", 0, lambda cell: int(cell + "1"))
    offset = (sign * (60 * number("east") + number("east_minute"))).astype("m8[m]")
    return Reading(wall - offset, wall, bool(sign.any() or number("utc", 0, len).any()))


def _month_named(name: str) -> int:
    return _MONTHS.index(name) + 1 if name in _MONTHS else 0
