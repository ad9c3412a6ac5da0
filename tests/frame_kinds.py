"""The same rows as each kind of frame, for the tests of frames and of the time axis."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest

from predvar._input.labels import Labels
from predvar._input.rows import read_rows

NAMES = ["flow", "level", "temp"]
NOISE = np.random.default_rng(0).standard_normal((2, 300, 3))
ROWS = NOISE[0].cumsum(axis=0) + NOISE[1]
HOURS = pd.date_range("2024-01-01", periods=300, freq="h", name="time")


def indexed(times):
    """A pandas frame whose index does not declare its frequency, like one read from a file."""
    times = pd.Index(list(times), dtype=times.dtype, name="time")
    return pd.DataFrame(ROWS[: len(times)], index=times, columns=NAMES)


def with_column(times):
    return indexed(times).reset_index()


def polars(times):
    frame = pl.DataFrame(ROWS[: len(times)], schema=NAMES, orient="row")
    zone = getattr(times, "tz", None)
    column = pl.Series("time", (times.tz_convert(None) if zone else times).to_numpy())
    if zone:
        column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
    return frame.insert_column(0, column)


def times_of(frame):
    return list(frame["time"] if "time" in frame.columns else frame.index)


def numbers(frame):
    return np.column_stack([frame[name].to_numpy() for name in frame.columns if name != "time"])


class Run(NamedTuple):
    values: np.ndarray
    labels: Labels
    precision: float


def read(frame, missing="raise", **options):
    rows = read_rows(frame, missing, **options)
    return Run(rows.runs[0], rows.labels[0], rows.precision)


every_kind = pytest.mark.parametrize("make", [indexed, with_column, polars])
