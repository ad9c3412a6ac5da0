"""Dates that are written as text become NumPy times, for every frame library alike.

A column is joined into one text with a line for each cell, and each known spelling is a regular
expression that is run once over that text. To accept another spelling, add it to `_SPELLINGS`.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np

from predvar._data.labels import Reading

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Only these years are accepted, so that few other numbers pass for one. The patterns agree.
_FIRST_YEAR = 1500
_LAST_YEAR = 2299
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
# The spellings in one group are rivals, which the text alone may not tell apart. A later group is
# used only if it reads more cells than the earlier ones.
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
# A column holds dates only if more than this share of its filled cells are dates.
_LEAST_DATE_SHARE = 0.5
# A spelling is tried on the whole column only if it reads one of about this many sampled cells.
_N_SAMPLES = 5
# As in POSIX, a year of two digits lies in the hundred years from this one.
_FIRST_SHORT_YEAR = 1969
# NumPy counts from this year.
_EPOCH_YEAR = 1970
# Times are kept in microseconds.
_FRACTION_DIGITS = 6


def read_dates(cells: Any) -> list[Reading]:
    """Return the readings of a column as dates, in the spelling that reads the most cells.

    There are none unless more than half of the cells that are not blank are dates. There are two
    if either the day or the month may come first.
    """
    stride = max(len(cells) // _N_SAMPLES, 1)
    samples = "\n".join(_line(cells[row]) for row in range(0, len(cells), stride))
    if not _MAY_BE_DATE.search(samples):
        return []
    text = None
    best = []
    most_read = 0
    for rivals in _SPELLINGS:
        if not any(match["year"] for match in _pattern(rivals[0]).finditer(samples)):
            continue
        if text is None:
            text = _lines(cells)
            n_filled = len(cells) - len(_BLANK_LINE.findall(f"\n{text}\n"))
        readings = [_parse(spelling, text) for spelling in rivals]
        counts = [int(np.sum(~np.isnat(reading.wall))) for reading in readings]
        if max(counts) > max(most_read, _LEAST_DATE_SHARE * n_filled):
            most_read = max(counts)
            best = [each for each, n in zip(readings, counts, strict=True) if n == most_read]
        if most_read >= n_filled:
            break
    if len(best) == 2 and np.array_equal(best[0].wall, best[1].wall, equal_nan=True):
        return best[:1]
    return best


def looks_like_date(cell: Any) -> bool:
    """Tell whether a cell is meant as a date, in any spelling, and even if there is no such day."""
    return bool(re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", str(cell)) or read_dates([cell]))


def is_blank(cell: Any) -> bool:
    """Tell whether a cell is null or holds only spaces."""
    return not _line(cell)


def _line(cell: Any) -> str:
    """Return a cell as one line of text, which is empty for a null."""
    if isinstance(cell, str):
        return " ".join(cell.split())
    return "" if str(cell) in ("None", "nan", "NaT", "<NA>") else " ".join(str(cell).split())


def _lines(cells: Any) -> str:
    """Return a column as one text, with a line for each cell."""
    if hasattr(cells, "to_list"):
        cells = cells.to_list()
    # A plain join is much faster, and serves if every cell is a string of one line.
    with suppress(TypeError):
        text = "\n".join(cells)
        if text and text.count("\n") == len(cells) - 1:
            return text
    return "\n".join(map(_line, cells))


@cache
def _pattern(spelling: str) -> re.Pattern:
    """Return a pattern that matches every line once, with empty groups if the line is no date."""
    return re.compile(rf"^(?: *{_WEEKDAY}{spelling} *|.*)$", re.IGNORECASE | re.MULTILINE)


def _aligned_digits(text: str) -> np.ndarray | None:
    """Return the digits as a (character, line) array, if the lines differ in nothing else."""
    width = text.find("\n") + 1
    if not width or not text.isascii() or (len(text) + 1) % width:
        return None
    lines = np.frombuffer(f"{text}\n".encode(), np.uint8).reshape(-1, width)
    # The subtraction wraps around, so every character but a digit becomes 10 or more.
    digits = np.ascontiguousarray(lines.T) - np.uint8(ord("0"))
    lowest = digits.min(axis=1)
    highest = digits.max(axis=1)
    return digits if ((highest < 10) | (lowest == highest)).all() else None


class _Fields:
    """The parts of the date on each line of a text, such as "year" and "hour", in one spelling."""

    def __init__(self, spelling: str, text: str) -> None:
        self._pattern = _pattern(spelling)
        first = self._pattern.match(text)
        assert first is not None  # The pattern matches every line.
        self._first = first
        # Aligned lines, the usual kind, have each field where the first line has it. Their digits
        # are read as an array, and the pattern is run on the first line alone.
        self._digits = _aligned_digits(text) if self._first["year"] else None
        if self._digits is None:
            self._matches = self._pattern.findall(text)
        else:
            self._matches = [self._first.groups("")]

    def __contains__(self, name: str) -> bool:
        return name in self._pattern.groupindex

    def aligned_width(self, name: str) -> int | None:
        """Return the number of characters of a field if the lines are aligned, or else None."""
        return None if self._digits is None else len(self._first[name])

    def integers(self, name: str, *, default: int = 0, convert: Callable[[str], int] = int) -> Any:
        """Return a field as integers that broadcast to one for each line.

        `convert` gets the field's text in lower case. A line without the field gives `default`.
        """
        if name not in self:
            return np.int64(default)
        cells = list(map(itemgetter(self._pattern.groupindex[name] - 1), self._matches))
        if self._digits is not None and cells[0].isdigit():
            start, stop = self._first.span(name)
            digits = self._digits[start:stop][:_FRACTION_DIGITS]
            numbers = np.zeros(digits.shape[1], np.int64)
            for digit in digits:
                numbers = 10 * numbers + digit
            if name == "fraction":
                numbers *= 10 ** (_FRACTION_DIGITS - len(digits))
            return numbers
        values = {cell: convert(cell.lower()) if cell else default for cell in set(cells)}
        return np.fromiter(map(values.__getitem__, cells), np.int64, len(cells))


def _parse(spelling: str, text: str) -> Reading:
    """Return the time on each line, or NaT where the line is no valid date in this spelling."""
    fields = _Fields(spelling, text)
    days, is_valid_day = _parse_days(fields)
    time_of_day, is_valid_time = _parse_time_of_day(fields)
    wall = np.where(is_valid_day & is_valid_time, days + time_of_day, np.datetime64("NaT", "us"))

    sign = fields.integers("sign", convert=lambda text: -1 if text == "-" else 1)
    minutes_east = sign * (60 * fields.integers("east") + fields.integers("east_minute"))
    is_zoned = bool(sign.any() or fields.integers("utc", convert=len).any())
    return Reading(wall - minutes_east.astype("m8[m]"), wall, zoned=is_zoned)


def _parse_days(fields: _Fields) -> tuple[np.ndarray, np.ndarray]:
    """Return the day on each line, and whether the calendar has such a day."""
    year = fields.integers("year", default=-1)
    is_short = (year >= 0) & (year < 100)
    # Among years of four digits, 0001 is a placeholder for no date, and does not stand for 2001.
    if is_short.any() and fields.aligned_width("year") != len("yyyy"):
        year[is_short] = _with_century(year[is_short])
    month = fields.integers("month", default=1, convert=_month_number)
    month = month + 3 * (fields.integers("quarter", default=1) - 1)
    months = (12 * (year - _EPOCH_YEAR) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (fields.integers("day", default=1) - 1).astype("m8[D]")

    is_valid = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR) & (month >= 1) & (month <= 12)
    is_valid &= days.astype("M8[M]") == months  # The 31st of April would have become a day in May.
    if "week" in fields:
        january_4th = days + np.timedelta64(3, "D")  # In ISO 8601, week 1 holds this day.
        weeks = fields.integers("week", default=1) - 1
        days = np.busday_offset(january_4th, weeks, roll="backward", weekmask="Mon")
    return days, is_valid


def _parse_time_of_day(fields: _Fields) -> tuple[np.ndarray, np.ndarray]:
    """Return the time since midnight on each line, and whether a clock can show it."""
    hour = fields.integers("hour")
    minute = fields.integers("minute")
    second = fields.integers("second")
    half_of_day = fields.integers("half", default=-1, convert="ap".index)  # 0 for am, 1 for pm
    hour = np.where(half_of_day < 0, hour, hour % 12 + 12 * half_of_day)
    is_valid = (hour <= 24) & (minute < 60) & (second <= 60)
    seconds = (hour * 60 + minute) * 60 + second
    microseconds = seconds * 10**6 + fields.integers("fraction", convert=_microseconds)
    return microseconds.astype("m8[us]"), is_valid


def _with_century(years: np.ndarray) -> np.ndarray:
    """Complete years of two digits: the latest as POSIX does, and the others to lead up to it."""
    years = np.unwrap(years, period=100)  # so that 99 is followed by 100
    latest = _FIRST_SHORT_YEAR + (years.max() - _FIRST_SHORT_YEAR) % 100
    return years - years.max() + latest


def _month_number(text: str) -> int:
    """Return the number of a month that is given by number or by name, or 0 if it is neither."""
    if text.isdigit():
        return int(text)
    return _MONTHS.index(text) + 1 if text in _MONTHS else 0


def _microseconds(fraction: str) -> int:
    return int(fraction.ljust(_FRACTION_DIGITS, "0")[:_FRACTION_DIGITS])
