"""The same rows as each kind of frame, for the tests of frames and of the time axis."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest

from predvar._data.labels import Labels
from predvar._frames.reading import read_rows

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


LABELS = [
    pd.Index([400.5, 401.0, 1e-7], name="nm"),
    pd.Index([0.1, 0.2, np.inf], dtype="f4"),
    pd.Index([30, 10, 20], name="sensor"),
    pd.Index(["a", 2, 3.5]),
    pd.MultiIndex.from_tuples([("a", 1.5), ("a", 2.0), ("b", 1.5)], names=["unit", None]),
    pd.MultiIndex.from_arrays([[True, False, True], list(HOURS[:3])]),
    HOURS[[0, 1, 5]].tz_localize("Asia/Tokyo"),
    pd.period_range("2020Q1", periods=3, freq="Q"),
    pd.to_timedelta([1, 2, 3], "D"),
    pd.Index([dt.date(2020, 1, day) for day in (1, 2, 3)]),
]
