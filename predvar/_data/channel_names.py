"""How channels are named, matched and listed in messages.

A channel's *label* is whatever its frame calls it, such as a date or a tuple. Its *name* is that
label as a str or an int, which can be saved, and by which new data is matched to a model. What the
names lose is kept in a description, `columns`, so that results get the original labels back.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from math import isfinite
from numbers import Integral
from typing import Any

import numpy as np

# A message lists this many names, and only counts the rest.
MOST_LISTED = 5


class StackedNames(tuple):
    """Names that were made from tuples. `levels` says what each place in a tuple stands for."""

    levels: tuple[str, ...] = ()


def with_levels(names: tuple | None, columns: Any) -> tuple | None:
    """Return the names as `StackedNames`, if the description `columns` has several levels."""
    if names is None or not isinstance(columns, list) or len(columns) < 2:
        return names
    stacked = StackedNames(names)
    stacked.levels = tuple(str(level.get("name")) for level in columns if isinstance(level, dict))
    return stacked


def in_level_order(index: Any, names: tuple | None) -> Any:
    """Put the levels of a pandas index in the order that they have in `names`."""
    if not isinstance(names, StackedNames) or index.nlevels == 1:
        return index
    own = list(map(str, index.names))
    shared = set(own) & set(names.levels)
    if len(shared) == len(own) == len(names.levels):
        return index.reorder_levels([own.index(level) for level in names.levels])
    if any(own.index(level) != names.levels.index(level) for level in shared - {"None"}):
        raise ValueError(
            f"The channels are stacked from {tuple(own)}, but the model's from {names.levels}. "
            "They are matched by name, so rename the dimensions before you stack them."
        )
    return index


def plain_name(label: Any) -> str | int:
    """Return the str or int by which a column is matched and saved."""
    if type(label) is str:
        return label
    return int(label) if isinstance(label, Integral) else str(label)


def list_names(names: Sequence) -> str:
    """Return the first few names as text for a message."""
    listed = ", ".join(map(repr, names[:MOST_LISTED]))
    if len(names) > MOST_LISTED:
        listed += f" and {len(names) - MOST_LISTED} more"
    return listed


def plural(noun: str, count: int) -> str:
    """Return the noun as it is written for this many things."""
    return noun + "s" if count > 1 else noun


def match_names(found: dict[int, str | int], names: tuple | None) -> list[int]:
    """Return the position of each of `names` in a frame, or all the positions if it is None.

    `found` maps the position of each of the frame's channels to its name.
    """
    # Names are compared as text, because a CSV file or polars turns the name 7 into "7".
    position = {str(name): j for j, name in found.items()}
    if len(position) < len(found):
        counts = Counter(map(str, found.values()))
        wanted = counts if names is None else map(str, names)
        repeated = [name for name in wanted if counts[name] > 1]
        if repeated:
            raise ValueError(
                f"The frame has duplicate column names: {list_names(repeated)}. Channels are "
                "matched by name, so rename or drop the duplicates."
            )
    if names is None:
        return list(found)
    absent = [name for name in names if str(name) not in position]
    if absent:
        known = set(map(str, names))
        others = [name for name in found.values() if str(name) not in known]
        unused = f"; those not used are {list_names(others)}" if others else ""
        raise ValueError(
            f"The frame is missing the {plural('column', len(absent))} {list_names(absent)}, "
            f"which the model needs. Columns are matched by name{unused}. Add or rename columns, "
            "or pass an array to match by position."
        )
    return [position[str(name)] for name in names]


def describe_columns(index: Any) -> list[dict] | None:
    """Return the name, dtype and labels of each level of a pandas index, in types that JSON has.

    The result is None if plain names lose nothing of the index.
    """
    if index.nlevels == 1 and index.name is None and index.inferred_type in ("string", "integer"):
        return None
    levels = []
    for level in map(index.get_level_values, range(index.nlevels)):
        dtype = getattr(level.dtype, "categories", level).dtype
        levels.append(
            {
                "name": _scalar(level.name),
                "dtype": "date" if level.inferred_type == "date" else str(dtype),
                "labels": list(map(_scalar, level.tolist())),
            }
        )
    return levels


def restore_columns(names: Sequence, columns: Any) -> Any:
    """Return the pandas index that `columns` describes, or else a plain index of the names."""
    import pandas as pd

    # The description may come from a damaged file, and pandas raises many kinds of error.
    with suppress(Exception):
        levels = []
        for level in columns:
            labels = pd.Index(level["labels"], dtype=object)
            dtype = level["dtype"]
            labels = pd.to_datetime(labels).date if dtype == "date" else labels.astype(dtype)
            levels.append(pd.Index(labels, name=level["name"]))
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        if list(map(plain_name, index)) == list(names):
            return index
    return pd.Index(list(names))


def _scalar(label: Any) -> Any:
    """Return a label as a value that JSON can hold."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, float) and not isfinite(label):
        return None if np.isnan(label) else str(label)
    return label if label is None or isinstance(label, str | int | float) else str(label)


def feature_names(names: tuple | None) -> np.ndarray:
    """Return `feature_names_in_`: the names, as an array of objects.

    It never holds the floats, tuples or dates of a frame's labels, since scikit-learn refuses
    those as names.
    """
    if names is None:
        raise AttributeError("There are no feature_names_in_: the model was fitted to arrays.")
    return np.array(names, dtype=object)


def check_input_features(given: Sequence, names: tuple | None, columns: Any, width: int) -> None:
    """Refuse `input_features` that are not what scikit-learn would call the training columns."""
    given = list(map(str, given))
    if names is None:
        if len(given) != width:
            raise ValueError(
                "input_features should have length equal to the number of channels, "
                f"{width}, but has {len(given)}."
            )
        return
    wanted = list(map(str, names))
    known = set(wanted)
    # scikit-learn also lists a time column, and makes up x0, x1, ... unless all labels are text.
    may_be_made_up = columns is not None or not all(isinstance(name, str) for name in names)
    looks_made_up = all(name[:1] == "x" and name[1:].isdigit() for name in given)
    if may_be_made_up and looks_made_up and len(given) >= width:
        return
    if [name for name in given if name in known] != wanted:
        raise ValueError(f"input_features is not equal to feature_names_in_, {list_names(names)}.")
