"""The adapter for polars frames, PyArrow tables and whatever else narwhals reads."""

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
# PyArrow gives this name to the column of an unnamed pandas index. It outlasts the metadata.
_INDEX_LEVEL = re.compile(r"__index_level_\d+__")


def eager(frame: Any) -> Any:
    """Return a narwhals frame whose rows can be read."""
    import narwhals.stable.v2 as nw

    if hasattr(frame, "column_names"):  # PyArrow
        frame = _as_plain_table(frame)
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


def _as_plain_table(table: Any) -> Any:
    """Return a PyArrow table or record batch as a table that narwhals accepts."""
    if type(table).__name__ == "RecordBatch":
        table_class = type(table.schema.empty_table())
        table = table_class.from_batches([table])
    labels = table.column_names
    if labels.count("") > 1:  # narwhals refuses repeated names.
        unique = [label or f"_duplicated_{j}" for j, label in enumerate(labels)]
        table = table.rename_columns(unique)
    for j, kind in enumerate(table.schema.types):
        if str(kind) == "date64[ms]":  # narwhals knows only date32.
            days = table.column(j).cast("date32", safe=False)
            table = table.set_column(j, table.column_names[j], days)
    return table


class NarwhalsLabels(FrameLabels):
    """The labels of a frame without an index. Its time column is copied into each result."""

    def __init__(self, frame: Any, names: tuple | None) -> None:
        self._backend = frame.implementation
        self.n_given = len(frame)
        self._metadata: dict = {}  # what PyArrow remembers of a pandas frame
        if self._backend.is_pyarrow():
            self._metadata = frame.to_native().schema.pandas_metadata or {}

        self._read_time_column(frame, names)
        carried = [] if self.time_column is None else [self.time_column]
        carried += self._read_pandas_index(frame, names)
        # These columns label the rows. They are not channels, but results get them too.
        self._carried = {label: frame.get_column(label) for label in carried}

        found = {j: label for j, label in enumerate(frame.columns) if label not in self._carried}
        if names is None:
            found = {j: label for j, label in found.items() if not _is_blank_column(frame, label)}
        self.names = tuple(found[j] for j in match_names(found, names))

    def _read_time_column(self, frame: Any, names: tuple | None) -> None:
        import narwhals.stable.v2 as nw

        labels = frame.columns
        dtypes = frame.schema.dtypes()
        time_types = (nw.Datetime, nw.Date, nw.Duration)
        position, readings = find_time_column(
            labels,
            typed=[j for j, dtype in enumerate(dtypes) if isinstance(dtype, time_types)],
            texts=(j for j, dtype in enumerate(dtypes) if dtype in (nw.String, nw.Categorical)),
            cells=lambda j: frame.get_column(labels[j]),
            names=names,
        )
        if position is not None:
            self.time_column = labels[position]
            self._time_cells = frame.get_column(labels[position])
            self._readings = readings or [_reading_of(self._time_cells)]
            self._is_text = bool(readings)

    def _read_pandas_index(self, frame: Any, names: tuple | None) -> list[str]:
        """Return the columns that once were a pandas index, and take row labels from them."""
        declared = self._metadata.get("index_columns", [])
        channels = set(map(str, names or ()))
        index = [
            label
            for label in frame.columns
            if (label in declared or _INDEX_LEVEL.fullmatch(label)) and label not in channels
        ]
        if len(index) == 1 and frame.get_column(index[0]).dtype.is_numeric():
            self._row_labels = frame.get_column(index[0]).to_numpy()
        elif declared and isinstance(declared[0], dict):  # A RangeIndex is only described.
            described = declared[0]
            if described.get("step", 0) < 0:
                self._row_labels = described["start"] + described["step"] * np.arange(len(frame))
        return index

    @staticmethod
    def sheet(frame: Any) -> Sheet:
        """Return the frame in the form that `misreads` examines."""
        parts = [frame.get_column(label) for label in frame.columns]
        return Sheet(frame.columns, parts, n_levels=0, library=str(frame.implementation))

    def _read_values(self, frame: Any) -> np.ndarray:
        import narwhals.stable.v2 as nw

        # The columns are taken one by one, because select reads a name like "^a.*$" as a pattern.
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
        ahead = self._future_instants(len(values), self._to_wall)
        times = {} if ahead is None else {self.time_column: self._from_instants(ahead)}
        return self._frame(values, self.names, times)

    def _frame(self, values: np.ndarray, names: Sequence, carried: dict) -> Any:
        """Return a native frame of the `carried` columns, followed by the values."""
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

    def _to_wall(self, instants: np.ndarray) -> np.ndarray:
        return _reading_of(self._from_instants(instants)).wall

    def _from_instants(self, instants: np.ndarray) -> Any:
        """Return a series of times in the zone of the time column."""
        import narwhals.stable.v2 as nw

        times = nw.new_series(str(self.time_column), instants, backend=self._backend)
        if self.times is None or not self.times.zoned:
            return times
        zone = getattr(self._time_cells.dtype, "time_zone", "UTC")
        return times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)

    def _sort_call(self) -> str:
        method = "sort_by" if self._backend.is_pyarrow() else "sort"
        call = f"Y.{method}({self.time_column!r})"
        return f"{call}, once its dates are parsed" if self._is_text else call


def _is_blank_column(frame: Any, label: str) -> bool:
    """Tell whether a column has neither a header nor a value, as after a trailing separator."""
    return is_unnamed(label) and frame.get_column(label).null_count() == len(frame)


def _reading_of(times: Any) -> Reading:
    """Return a narwhals series of times as NumPy times."""
    if getattr(times.dtype, "time_zone", None) is None:
        return Reading(times.to_numpy(), times.to_numpy())
    instants = times.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return Reading(instants.to_numpy(), times.dt.replace_time_zone(None).to_numpy(), zoned=True)
