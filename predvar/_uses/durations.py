"""Numbers of rows as lengths of time, and as text."""

import numpy as np

_DAY = 86_400.0  # seconds
_YEAR = 365.2425 * _DAY  # the mean of the Gregorian calendar
_UNITS = {"years": _YEAR, "days": _DAY, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6}
_FAST_STEP = 1e-3  # seconds; for a shorter step, whole microseconds would be too coarse
_MOST_TICKS = 9e18  # that a timedelta64 holds
_NEARLY_A_YEAR = 0.98 * _YEAR  # a yearly cycle that is estimated as 362 days still reads in years


def mean_step(median_step: float) -> float:
    """Return the mean seconds in a row. The median month and quarter differ from the mean."""
    if 30 * _DAY < median_step <= 31 * _DAY:
        return _YEAR / 12
    if 91 * _DAY <= median_step <= 92 * _DAY:
        return _YEAR / 4
    return median_step


def as_durations(rows: np.ndarray, time_step: float | None) -> np.ndarray | None:
    """Return timedelta64 values, with NaT for those that are too long; None without a step."""
    if time_step is None:
        return None
    is_fast = time_step < _FAST_STEP
    ticks = np.rint(rows * mean_step(time_step) * (1e9 if is_fast else 1e6))
    fits = ticks < _MOST_TICKS
    durations = np.full(len(rows), "NaT", "m8[ns]" if is_fast else "m8[us]")
    durations[fits] = ticks[fits].astype(np.int64)
    return durations


def duration_text(rows: float, time_step: float) -> str:
    """Return a finite number of rows in the largest unit of time that it fills."""
    seconds = rows * mean_step(time_step)
    filled = (name for name, length in _UNITS.items() if seconds >= length)
    unit = "years" if seconds >= _NEARLY_A_YEAR else next(filled, "s")
    return f"{number_text(seconds / _UNITS[unit])} {unit}"


def number_text(value: float) -> str:
    """Return three significant digits, and no exponent for the sizes that are usual."""
    return f"{value:.0f}" if 99.95 <= value < 1e7 else f"{value:#.3g}"
