"""Frames and labelled arrays become plain arrays, and results become the caller's kind again.

narwhals serves polars, PyArrow and the rest. pandas has a reader of its own, because indexes,
periods, declared frequencies and views without a copy are outside what narwhals covers.
"""

import re
import sys
from typing import Any

from predvar._data.field_grid import Grid
from predvar._frames import misreads
from predvar._frames.frame_labels import FrameLabels
from predvar._frames.narwhals_frames import NarwhalsLabels, eager
from predvar._frames.pandas_frames import PandasLabels
from predvar._frames.split_times import join_in_narwhals, join_in_pandas
from predvar._frames.xarray_fields import FieldLabels
from predvar._frames.xarray_frames import XarrayLabels


def is_frame(Y: Any) -> bool:
    """Tell whether Y is a data frame or an xarray Dataset, without importing any library."""
    return hasattr(type(Y), "columns") or _is_a(Y, "xarray", "Dataset")


def has_labels(Y: Any) -> bool:
    """Tell whether Y is for `read_frame`."""
    return is_frame(Y) or (_is_a(Y, "xarray", "DataArray") and Y.ndim == 2)


def read_frame(
    frame: Any, *, missing: str, names: tuple | None, keep_ends: bool
) -> tuple[Any, FrameLabels]:
    """Return a frame's channels (those in `names`, if given), and its labels."""
    labels: FrameLabels
    if not hasattr(type(frame), "columns"):
        labels = XarrayLabels(frame, names)
        return labels.read(frame, missing, keep_ends), labels
    kind: Any = PandasLabels
    if not _is_a(frame, "pandas", "DataFrame"):
        kind = NarwhalsLabels
        frame = eager(frame)
    try:
        labels = kind(frame, names)
        values = labels.read(frame, missing, keep_ends)
    except (TypeError, ValueError) as error:
        join = join_in_pandas if kind is PandasLabels else join_in_narwhals
        if (joined := join(frame)) is not None:
            return read_frame(joined, missing=missing, names=names, keep_ends=keep_ends)
        # The first bad cell or time is often only a symptom of how the whole table is laid out.
        if isinstance(error, ValueError) and (cause := misreads.explain(kind.sheet(frame))):
            raise ValueError(cause) from error
        raise
    # Decimal commas can leave one column of valid numbers: the digits after a line's last comma.
    # With index_col=0 the whole line is the index, and there is no column at all.
    lone = len(frame.columns) <= 1 and all(re.search("[;\t|]", str(c)) for c in frame.columns)
    if (lone or not len(frame)) and (cause := misreads.wrong_separator(kind.sheet(frame.head(9)))):
        raise ValueError(cause)
    return values, labels


def read_field(
    field: Any, *, missing: str, grid: Grid | None, keep_ends: bool
) -> tuple[Any, FrameLabels]:
    """Return the cells of a field that `grid` keeps, or else those with a value, and its labels."""
    labels = FieldLabels(field, grid)
    return labels.read(field, missing, keep_ends), labels


def _is_a(Y: Any, library: str, kind: str) -> bool:
    return isinstance(Y, getattr(sys.modules.get(library), kind, ()))
