"""Which dimension of a DataArray is time."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from predvar._data.channel_names import in_level_order
from predvar._frames.calendars import is_cftime_index
from predvar._frames.pandas_index import typed_times
from predvar._frames.text_dates import read_dates
from predvar._runtime.errors import warn
from predvar._runtime.warnings import GuessedTimeWarning

_TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime", "timestamp")
_CHANNEL_NAMES = ("channel", "channels", "latent", "variable", "feature", "features")
# These first labels of a dimension are examined.
_SAMPLE_LABELS = 9


class _Evidence(NamedTuple):
    """The signs that a dimension is time. They compare as a tuple, so the strongest is first."""

    has_time_name: bool
    has_dates: bool
    has_other_times: bool  # durations, periods, or dates as text
    is_declared: bool  # by the attributes of the CF conventions
    has_time_in_name: bool  # as in time_counter
    lacks_channel_names: bool
    is_not_called_channel: bool


def time_dimension(array: Any, names: tuple | None) -> Hashable:
    """Return the likeliest dimension, or with a warning the first of those that are equally so.

    `names` are the channels that a model knows.
    """
    evidence = {dimension: _evidence(array, dimension, names) for dimension in array.dims}
    strongest = max(evidence.values())
    likeliest = tuple(dimension for dimension in evidence if evidence[dimension] == strongest)
    first = likeliest[0]
    # These names show a wrapped plain array, whose rows are time as usual.
    is_plain_array = array.dims == ("dim_0", "dim_1")
    if len(likeliest) > 1 and not is_plain_array:
        warn(
            f"Nothing tells which of the dimensions {likeliest} is time, so the first, {first!r}, "
            "is taken for it. Name the right one, with Y.rename({dimension: 'time'}).",
            GuessedTimeWarning,
        )
    return first


def _evidence(array: Any, dimension: Hashable, names: tuple | None) -> _Evidence:
    index = row_index(array, dimension)
    labels = in_level_order(index[:_SAMPLE_LABELS], names).tolist()
    name = str(dimension).lower()
    is_labelled = dimension in array.indexes
    attributes = array.coords[dimension].attrs if is_labelled else {}
    has_other_times = typed_times(index) is not None or (
        index.dtype.kind == "O" and bool(read_dates(labels))
    )
    has_channel_names = is_labelled and not set(map(str, labels)).isdisjoint(map(str, names or ()))
    return _Evidence(
        has_time_name=name in _TIME_NAMES,
        has_dates=index.dtype.kind == "M" or is_cftime_index(index),
        has_other_times=has_other_times,
        is_declared=attributes.get("axis") == "T" or " since " in str(attributes.get("units")),
        has_time_in_name="time" in name.split("_"),
        lacks_channel_names=not has_channel_names,
        is_not_called_channel=name not in _CHANNEL_NAMES,
    )


def row_index(array: Any, dimension: Hashable) -> Any:
    """Return a dimension's own labels, or else the only coordinate of times that lies along it."""
    coords = array.coords.values()
    times = [each for each in coords if each.dims == (dimension,) and each.dtype.kind == "M"]
    if dimension not in array.indexes and len(times) == 1:
        return times[0].to_index().rename(times[0].name)
    return array.get_index(dimension)


def starts_with_time(Y: Any) -> bool:
    """Tell whether Y's first dimension is named as time, so that its items are not runs."""
    dims = getattr(Y, "dims", ())
    return isinstance(dims, tuple) and bool(dims) and str(dims[0]).lower() in _TIME_NAMES
