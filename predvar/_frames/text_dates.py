"""Dates written as text become NumPy times, alike for every frame library."""

import re
from collections.abc import Callable
from functools import cache, reduce
from operator import itemgetter
from typing import Any

import numpy as np

from predvar._data.labels import Reading

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:1[5-9]|2[0-2])\d\d)"
_ANY_YEAR = r"(?P<year>(?:1[5-9]|2[0-2])\d\d|\d\d)"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
_SEP = r"(?:[-/]|\. ?)"
_GAP = r"[-/., ]*"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
# A name such as CST stands for several zones, so the time is then taken as the wall clock's.
_ZONE = (
    r"(?: ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<east>\d\d)(?::?(?P<east_minute>\d\d))?)?"
    r"(?: [a-z]{2,4}t)?)"
)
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
    (f"{_NAME} +{_DAY}{_TIME} {_YEAR}",),
    (rf"{_YEAR}-{_MONTH}-{_DAY}/\d{{4}}-\d\d-\d\d",),  # a week, as pandas writes it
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
_MAY_BE_DATE = re.compile(rf"\d[^\d\n]+\d|\d{{6}}|{_NAME}", re.IGNORECASE)
_BLANK_LINE = re.compile(r"\n(?=\n)")
_PROBES = 5  # cells that decide whether a spelling is worth trying on all
_FIRST_SHORT_YEAR = 1969  # POSIX's reading of two digits


def read_dates(cells: Any) -> list[Reading]:
    """Return the readings of most cells as dates: none, one, or day first and month first."""
    probes = "\n".join(_line(cells[i]) for i in range(0, len(cells), len(cells) // _PROBES or 1))
    if not _MAY_BE_DATE.search(probes):
        return []
    text = None
    best = []
    most = 0
    for rivals in _SPELLINGS:
        if not any(match["year"] for match in _pattern(rivals[0]).finditer(probes)):
            continue
        text = text or _lines(cells)
        filled = len(cells) - len(_BLANK_LINE.findall(f"\n{text}\n"))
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


def _lines(cells: Any) -> str:
    cells = cells.to_list() if hasattr(cells, "to_list") else cells
    try:
        text = "\n".join(cells)
    except TypeError:
        text = ""
    return text if text and text.count("\n") == len(cells) - 1 else "\n".join(map(_line, cells))


@cache
def _pattern(spelling: str) -> re.Pattern:
    return re.compile(rf"^(?: *{_WEEKDAY}{spelling} *|.*)$", re.IGNORECASE | re.MULTILINE)


def _aligned(text: str) -> np.ndarray | None:
    """Return the digits as a (character, line) array, if the lines differ in nothing else."""
    width = text.find("\n") + 1
    if not width or not text.isascii() or (len(text) + 1) % width:
        return None
    lines = np.frombuffer(f"{text}\n".encode(), np.uint8).reshape(-1, width)
    digits = np.ascontiguousarray(lines.T) - np.uint8(ord("0"))
    lowest = digits.min(axis=1)
    highest = digits.max(axis=1)
    return digits if ((highest < 10) | (lowest == highest)).all() else None


def _fields(spelling: str, text: str) -> Callable[..., Any]:
    """Return a function that gives one named field of every line as integers."""
    pattern = _pattern(spelling)
    first: Any = pattern.match(text)
    digits = _aligned(text) if first["year"] else None
    # Aligned lines, the usual kind, have each field where the first line has it.
    matches = [first.groups("")] if digits is not None else pattern.findall(text)

    def number(name: str, default: int = 0, convert: Callable[[str], int] = int) -> Any:
        if name not in pattern.groupindex:
            return np.int64(default)
        cells = [*map(itemgetter(pattern.groupindex[name] - 1), matches)]
        if digits is not None and cells[0].isdigit():
            places = digits[slice(*first.span(name))][:6].astype(np.int64)
            unit = 10 ** (6 - len(places)) if name == "fraction" else 1
            return unit * reduce(lambda high, low: 10 * high + low, places)
        values = {cell: convert(cell.lower()) if cell else default for cell in set(cells)}
        return np.fromiter(map(values.__getitem__, cells), np.int64, len(cells))

    return number


def _read(spelling: str, text: str) -> Reading:
    number = _fields(spelling, text)
    year = number("year", -1)
    if (short := (year >= 0) & (year < 100)).any():
        years = np.unwrap(year[short], period=100)  # 99 is followed by 100
        year[short] = years - years.max() + _FIRST_SHORT_YEAR + (years.max() - 69) % 100
    month = number("month", 1, lambda cell: int(cell) if cell.isdigit() else _month_named(cell))
    month = month + 3 * (number("quarter", 1) - 1)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (number("day", 1) - 1).astype("m8[D]")
    valid = (year >= 1500) & (year < 2300) & (month >= 1) & (month <= 12)
    valid &= days.astype("M8[M]") == months
    if "<week>" in spelling:  # ISO week 1 holds the 4th of January
        fourth = days + np.timedelta64(3, "D")
        days = np.busday_offset(fourth, number("week", 1) - 1, "backward", "Mon")

    hour = number("hour")
    minute = number("minute")
    second = number("second")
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
