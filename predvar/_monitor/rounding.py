"""Rounded values: the `resolution` that allows for them, and the warning where it is lacking."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._monitor.system import System
from predvar._runtime.errors import warn
from predvar._runtime.warnings import RoundedRowsWarning

N_SAMPLED = 256  # rows, among which two are likely to be one step apart
_N_SPELLED = 32  # of those, the values whose digits are read
_LEAST_DISTINCT = 6  # values; fewer can lie on a coarse grid by chance
_COARSER = 3  # two estimates of one step may differ by a factor of two


def is_named(resolution: Any) -> bool:
    return isinstance(resolution, Mapping) or hasattr(resolution, "keys")


def check_steps(steps: Any) -> np.ndarray:
    """Return a number or a sequence of them as an array."""
    try:
        array = np.asarray(steps)
    except ValueError:
        array = np.asarray(None)
    if (
        array.dtype.kind not in "fiu"
        or array.ndim > 1
        or not np.all((array >= 0) & (array < np.inf))
    ):
        raise ValueError(
            "resolution must be the step to which values are rounded, such as 0.01: a number of "
            f"at least 0, one for each channel, or a dict of them by name. It is {steps!r:.60}."
        )
    return array.astype(float)


def read_resolution(resolution: Any, names: tuple | None, n_channels: int) -> np.ndarray:
    """Return (p,) steps. A channel that a dict or a series leaves out is not rounded."""
    if is_named(resolution):
        given = {str(name): step for name, step in resolution.items()}
        known = [str(name) for name in names or range(n_channels)]
        if strangers := given.keys() - set(known):
            unknown = [name for name in given if name in strangers]
            raise ValueError(
                f"resolution names {list_names(unknown)}, but the channels are {list_names(known)}."
            )
        resolution = [given.get(name, 0) for name in known]
    steps = check_steps(0 if resolution is None else resolution)
    if steps.ndim and len(steps) != n_channels:
        raise ValueError(
            f"resolution has {len(steps)} steps, but the data has {n_channels} channels. Pass one "
            "number, or one for each channel."
        )
    return np.broadcast_to(steps, n_channels).copy()


def rounded(values: Any, resolution: np.ndarray) -> Any:
    """Return the rows as they would be exported."""
    if not resolution.any():
        return values
    values = np.array(values, float)
    with np.errstate(all="ignore"):
        nearest = np.rint(values / resolution) * resolution
    np.copyto(values, nearest, where=np.isfinite(nearest))
    return values


def spread_out(n_rows: int) -> np.ndarray:
    """Return the positions of the rows to sample."""
    return np.linspace(0, n_rows - 1, min(n_rows, N_SAMPLED)).astype(int)


def find_rounding(sample: np.ndarray) -> np.ndarray:
    """Return (p,) the step to which each channel of these rows seems to be rounded."""
    with np.errstate(all="ignore"):
        values = np.sort(sample, axis=0)
        values[1:][values[1:] == values[:-1]] = np.nan  # a sensor at its stop counts once
        values, count = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
        spelled = np.arange(_N_SPELLED)[:, None] * count // _N_SPELLED
        steps = _low_median(_last_digits(np.take_along_axis(values, spelled, axis=0)))
        # A converter's step is neither decimal nor binary, but all differences are multiples of it.
        gaps = np.diff(values, axis=0)
        least = np.fmin.reduce(gaps, axis=0, initial=np.inf)
        misfit = np.fmax.reduce(np.abs(gaps / least - np.rint(gaps / least)), axis=0, initial=0)
    # A few values show no step of their own: a sensor stuck at 100 is not rounded to hundreds.
    usual = _low_median(steps[:, None])
    own = np.where(misfit < 0.01, least, steps)
    steps = np.where(count < _LEAST_DISTINCT, np.fmin(steps, usual), own)
    return np.nan_to_num(steps, posinf=0)


def _low_median(values: np.ndarray) -> np.ndarray:
    """Of each column, without its NaN."""
    middle = np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0) // 2
    return np.sort(values, axis=0)[middle, np.arange(values.shape[1])]


def _last_digits(values: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last digit, binary or decimal; NaN for 0."""
    size = np.where(values != 0, np.abs(values), np.nan)
    fraction, exponent = np.frexp(size)
    bits = np.ldexp(fraction, 53).astype(np.int64)
    last = np.where(size > 0, np.ldexp(bits & -bits, exponent - 53), np.nan)
    error = size * np.where(last > size * 2.0**-24, 2.0**-24, 2.0**-51)  # float32's, or float64's
    unit = 10 ** np.floor(np.log10(size))
    for _ in range(12):
        fits = (np.abs(size - np.rint(size / unit) * unit) <= error) & (unit > 10 * error)
        last = np.where(fits, np.maximum(last, unit), last)
        unit /= 10
    return last


def report_rounding(
    system: System, sample: np.ndarray, trained: np.ndarray, limit: float, names: tuple | None
) -> bool:
    """Warn if these rows are rounded so much more than the training rows that they would alarm."""
    model = system.model
    steps = find_rounding(sample)
    with np.errstate(over="ignore", invalid="ignore"):
        added = (steps * model.inverse_scale) ** 2 / 12 * system.sensitivity()
        moved = np.fmax.reduce(np.abs(sample - model.mean), axis=0)
        allowed = system.resolution + 1e-6 * np.abs(model.mean)
        added[system.constant[((allowed < moved) & (moved <= steps / 2))[system.constant]]] = np.inf
    added[steps <= _COARSER * np.maximum(trained, system.resolution / 2)] = 0
    # An eighth of the way from the usual index to the limit about doubles the false alarms.
    if not added.sum() > max(limit - system.freedom[2], 0.01 * limit) / 8:
        return False
    worst = int(added.argmax())
    name = names[worst] if names else worst
    warn(
        "The new rows have fewer digits than the training rows, as an export or float32 leaves "
        f"them, and that rounding alone would raise alarms. Column {name!r} matters most, and "
        f"comes in steps of about {steps[worst]:.2g}. Pass unrounded rows, or fit with "
        f"Monitor(resolution={steps[worst]:.2g}), or with a resolution for each channel.",
        RoundedRowsWarning,
    )
    return True
