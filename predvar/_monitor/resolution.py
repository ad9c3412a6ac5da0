"""The argument `resolution`: the step to which the user says that new rows are rounded."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names

# A step of more than this many standard deviations rounds a channel to a constant.
_MAX_STEP = 10


def is_named(resolution: Any) -> bool:
    """Tell whether the steps are given by channel name, as in a dict or a pandas series."""
    return isinstance(resolution, Mapping) or hasattr(resolution, "keys")


def check_steps(steps: Any) -> np.ndarray:
    """Return a non-negative number, or a sequence of them, as a float array of 0 or 1 dimension."""
    try:
        array = np.asarray(steps)
    except ValueError:  # a ragged sequence
        is_valid = False
    else:
        is_numeric = array.dtype.kind in "fiu" and array.ndim <= 1
        is_valid = is_numeric and bool(np.all((array >= 0) & (array < np.inf)))
    if not is_valid:
        raise ValueError(
            "resolution must be the step to which values are rounded, such as 0.01: a number of "
            f"at least 0, one for each channel, or a dict of them by name. It is {steps!r:.60}."
        )
    return array.astype(float)


def read_resolution(resolution: Any, names: tuple | None, n_channels: int) -> np.ndarray:
    """Return the (p,) step of each channel, which is 0 for one that is not rounded."""
    if resolution is None:
        return np.zeros(n_channels)
    if is_named(resolution):
        resolution = _in_channel_order(resolution, names or range(n_channels))
    steps = check_steps(resolution)
    if steps.ndim and len(steps) != n_channels:
        raise ValueError(
            f"resolution has {len(steps)} steps, but the data has {n_channels} channels. Pass one "
            "number, or one for each channel."
        )
    return np.broadcast_to(steps, n_channels).copy()


def _in_channel_order(resolution: Any, names: Any) -> list:
    """Return the step of each channel, with 0 for one that the dict or series leaves out."""
    given = {str(name): step for name, step in resolution.items()}
    channels = [str(name) for name in names]
    known = set(channels)
    unknown = [name for name in given if name not in known]
    if unknown:
        raise ValueError(
            f"resolution names {list_names(unknown)}, but the channels are {list_names(channels)}."
        )
    return [given.get(name, 0) for name in channels]


def refuse_coarse_resolution(steps: np.ndarray, scale: np.ndarray, argument: Any) -> None:
    """Refuse (p,) steps that dwarf every channel's standard deviation, as a count of digits can."""
    if np.all(steps > _MAX_STEP * scale):
        raise ValueError(
            f"resolution={argument!r:.60} would round every channel to a constant. It "
            "is the step between values, such as 0.01, and not a number of digits."
        )


def round_to(values: Any, resolution: np.ndarray) -> Any:
    """Return (n, p) rows rounded to each channel's step; the rows themselves if all steps are 0."""
    if not resolution.any():
        return values
    values = np.array(values, float)
    with np.errstate(all="ignore"):
        nearest = np.rint(values / resolution) * resolution
    np.copyto(values, nearest, where=np.isfinite(nearest))
    return values


def rounding_variance(steps: np.ndarray) -> np.ndarray:
    """Return the variance of the error of rounding, which is uniform over a step."""
    return steps**2 / 12
