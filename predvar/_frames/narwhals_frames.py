"""polars frames, PyArrow tables and whatever else narwhals reads."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from predvar._data.channel_names import match_names
from predvar._data.labels import Reading
from predvar._frames.cells import to_numbers
from predvar._frames.column_roles import find_time_column, is_unnamed
from predvar._frames.frame_labels import FrameLabels
from predvar._frames.misreads import Sheet

_FLOAT_SIZES = {"Float16": 2, "Float32": 4}
_INDEX_LEVEL = re.compile(r"__index_level_\d+__")  # it keeps this name where the metadata is lost


def eager(frame: Any) -> Any:
    """Return a narwhals frame whose rows can be read."""
    import narwhals.stable.v2 as nw

    if hasattr(frame, "column_names"):  # PyArrow
        frame = (
            type(frame.schema.empty_table()).from_batches([frame]) if _is_batch(frame) else frame
        )
        labels = frame.column_names
        if labels.count("") > 1:  # narwhals refuses repeated names
            blank = [label or f"_duplicated_{j}" for j, label in enumerate(labels)]
            frame = frame.rename_columns(blank)
        for j, kind in enumerate(frame.schema.types):
            if str(kind) == "date64[ms]":  # narwhals knows only date32
                days = frame.column(j).cast("date32", safe=False)
                frame = frame.set_column(j, frame.column_names[j], days)
    wrapped = nw.from_native(frame, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return wrapped
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(
            "A lazy frame has no rows to read yet. Pass Y.collect(), or for a Dask frame "
            "Y.to_dask_array(lengths=True)."
        )
    raise TypeError(
        f"A {type(frame).__name__} is not a frame that predvar can read. Convert it to a pandas "
        "or polars frame, or to an array."
    )


def _is_batch(frame: Any) -> bool:
    return type(frame).__name__ == "RecordBatch"


class NarwhalsLabels(FrameLabels):
    def __init__(self, frame: Any, names: tuple | None) -> None:
        import narwhals.stable.v2 as nw

        self._backend = frame.implementation
        self.n_given = len(frame)
        labels = frame.columns
        dtypes = frame.schema.dtypes()

        def column(j: int) -> Any:
            return frame.get_column(labels[j])

        kinds = (nw.Datetime, nw.Date, nw.Duration)
        typed = [j for j, dtype in enumerate(dtypes) if isinstance(dtype, kinds)]
        texts = (j for j, dtype in enumerate(dtypes) if dtype in (nw.String, nw.Categorical))
        timed, readings = find_time_column(labels, typed, texts, column, names)
        if timed is not None:
            self.time_column = labels[timed]
            self._time_cells = column(timed)
            self._readings = readings or [_clocks(column(timed))]
            self._is_text = bool(readings)

        arrow = self._backend.is_pyarrow()
        self._metadata = (frame.to_native().schema.pandas_metadata if arrow else None) or {}
        listed = self._metadata.get("index_columns", [])
        channels = set(map(str, names or ()))
        index = [
            j
            for j, label in enumerate(labels)
            if (label in listed or _INDEX_LEVEL.fullmatch(label)) and label not in channels
        ]
        if len(index) == 1 and dtypes[index[0]].is_numeric():
            self._row_labels = column(index[0]).to_numpy()
        elif listed and isinstance(span := listed[0], dict) and span.get("step", 0) < 0:
            self._row_labels = span["start"] + span["step"] * np.arange(len(frame))
        self._carried = {labels[j]: column(j) for j in (timed, *index) if j is not None}
        found = {j: label for j, label in enumerate(labels) if label not in self._carried}
        if names is None:
            for j in [j for j, label in found.items() if is_unnamed(label)]:
                if column(j).null_count() == len(frame):
                    del found[j]
        self.names = tuple(found[j] for j in match_names(found, names))

    @staticmethod
    def sheet(frame: Any) -> Sheet:
        parts = [frame.get_column(label) for label in frame.columns]
        return Sheet(frame.columns, parts, 0, str(frame.implementation))

    def _read_values(self, frame: Any) -> np.ndarray:
        import narwhals.stable.v2 as nw

        # One by one, because polars' select would read a name such as "^a.*$" as a pattern.
        columns = [frame.get_column(name) for name in self.names]
        sizes = [_FLOAT_SIZES.get(type(column.dtype).__name__, 8) for column in columns]
        self.float_size = min(sizes, default=8)
        dtype = "f4" if max(sizes, default=8) < 8 else "f8"
        values: np.ndarray = np.empty((len(frame), len(columns)), dtype, order="F")
        for out, column in zip(values.T, columns, strict=True):
            # NumPy has no 128-bit integers, and PyArrow will not cast a large 64-bit one.
            integer = column.dtype.is_integer() and column.dtype not in (nw.Int128, nw.UInt128)
            if column.dtype.is_float() or integer:
                out[:] = column.to_numpy()
            elif column.dtype.is_numeric() or column.dtype == nw.Boolean:
                out[:] = column.cast(nw.Float64).to_numpy()
            else:
                out[:] = to_numbers(np.fromiter(column.to_list(), object), column.name)
        return values

    def wrap(self, values: Any, names: Sequence | None = None, columns: Any = None) -> Any:
        names = self.names if names is None else names
        return self._frame(self.restore(values), names, self._carried)

    def wrap_series(self, values: np.ndarray, name: str) -> Any:
        import narwhals.stable.v2 as nw

        return nw.new_series(name, self.restore(values), backend=self._backend).to_native()

    def wrap_future(self, values: np.ndarray) -> Any:
        ahead = self._future_instants(len(values), lambda t: _clocks(self._from_instants(t)).wall)
        times = {} if ahead is None else {self.time_column: self._from_instants(ahead)}
        return self._frame(values, self.names, times)

    def _frame(self, values: np.ndarray, names: Sequence, carried: dict) -> Any:
        import narwhals.stable.v2 as nw

        # polars would need PyArrow to read a narwhals series.
        columns = {label: series.to_native() for label, series in carried.items()}
        columns.update(zip(map(str, names), np.ascontiguousarray(values.T), strict=True))
        frame = nw.from_dict(columns, backend=self._backend).to_native()
        index = [label for label in carried if label in self._metadata.get("index_columns", [])]
        if not index:
            return frame
        # Without this, the index would be a channel when the result is read again.
        fields = [each for each in self._metadata["columns"] if each.get("field_name") in index]
        metadata = {"index_columns": index, "columns": fields, "column_indexes": []}
        return frame.replace_schema_metadata({"pandas": json.dumps(metadata)})

    def _from_instants(self, instants: np.ndarray) -> Any:
        import narwhals.stable.v2 as nw

        times = nw.new_series(str(self.time_column), instants, backend=self._backend)
        if self.times is None or not self.times.zoned:
            return times
        zone = getattr(self._time_cells.dtype, "time_zone", "UTC")
        return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

    def _sort_call(self) -> str:
        call = "sort_by" if self._backend.is_pyarrow() else "sort"
        return f"Y.{call}({self.time_column!r})" + ", once its dates are parsed" * self._is_text


def _clocks(times: Any) -> Reading:
    if getattr(times.dtype, "time_zone", None) is None:
        return Reading(times.to_numpy(), times.to_numpy())
    instants = times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return Reading(instants.to_numpy(), times.dt.replace_time_zone(None).to_numpy(), True)
