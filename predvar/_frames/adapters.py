"""Choose the adapter that reads a frame or a labelled array.

narwhals serves polars, PyArrow and the rest. pandas has a reader of its own, because indexes,
periods, declared frequencies and views without a copy are outside what narwhals covers.
"""

import re
import sys
from typing import Any

from predvar._data.field_grid import Grid
from predvar._frames import misreads
from predvar._frames.frame_labels import FrameLabels
from predvar._frames.long_frames import explain_long_frame
from predvar._frames.narwhals_frames import NarwhalsLabels, eager
from predvar._frames.pandas_frames import PandasLabels
from predvar._frames.split_times import join_in_narwhals, join_in_pandas
from predvar._frames.xarray_fields import FieldLabels
from predvar._frames.xarray_frames import XarrayLabels

# These rows of a frame are enough to recognise lines that were not split.
_SAMPLE_ROWS = 9


def is_frame(Y: Any) -> bool:
    """Tell whether Y is a data frame or an xarray Dataset, without importing any library."""
    return hasattr(type(Y), "columns") or _is_a(Y, "xarray", "Dataset")


def has_labels(Y: Any) -> bool:
    """Tell whether Y is a table with labels, which `read_frame` reads."""
    return is_frame(Y) or (_is_a(Y, "xarray", "DataArray") and Y.ndim == 2)


def read_frame(
    frame: Any, *, missing: str, names: tuple | None, keep_ends: bool
) -> tuple[Any, FrameLabels]:
    """Return a frame's channels (those in `names`, if given), and its labels."""
    labels: FrameLabels
    if not hasattr(type(frame), "columns"):
        labels = XarrayLabels(frame, names)
        return labels.read(frame, missing, keep_ends=keep_ends), labels

    adapter: Any
    if _is_a(frame, "pandas", "DataFrame"):
        adapter = PandasLabels
        join_day_and_time = join_in_pandas
    else:
        adapter = NarwhalsLabels
        join_day_and_time = join_in_narwhals
        frame = eager(frame)
    try:
        labels = adapter(frame, names)
        values = labels.read(frame, missing, keep_ends=keep_ends)
    except (TypeError, ValueError) as error:
        joined = join_day_and_time(frame)
        if joined is not None:
            return read_frame(joined, missing=missing, names=names, keep_ends=keep_ends)
        # The first bad cell or time is often only a symptom of how the whole table is laid out.
        if isinstance(error, ValueError):
            sheet = adapter.sheet(frame)
            cause = misreads.explain(sheet) or explain_long_frame(sheet)
            if cause:
                raise ValueError(cause) from error
        raise
    _refuse_unsplit_lines(frame, adapter)
    return values, labels


def _refuse_unsplit_lines(frame: Any, adapter: Any) -> None:
    """Refuse a frame that holds valid numbers, but was read with the wrong separator.

    Decimal commas can leave one column of numbers: the digits after each line's last comma. With
    index_col=0 the whole line is the index, and there is no column at all.
    """
    is_one_unsplit_column = len(frame.columns) <= 1 and all(
        re.search("[;\t|]", str(label)) for label in frame.columns
    )
    if is_one_unsplit_column or not len(frame):
        cause = misreads.wrong_separator(adapter.sheet(frame.head(_SAMPLE_ROWS)))
        if cause:
            raise ValueError(cause)


def read_field(
    field: Any, *, missing: str, grid: Grid | None, keep_ends: bool
) -> tuple[Any, FrameLabels]:
    """Return the cells of a field that `grid` keeps, or else those with a value, and its labels."""
    labels = FieldLabels(field, grid)
    return labels.read(field, missing, keep_ends=keep_ends), labels


def _is_a(Y: Any, library: str, kind: str) -> bool:
    """Test for a class of a library without importing it. If Y is one, it has been imported."""
    return isinstance(Y, getattr(sys.modules.get(library), kind, ()))
