"""Dates as text are the time axis, in the spellings that people use."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, PredVAR
from predvar._frames.text_dates import read_dates
from tests.support.frame_kinds import NAMES, ROWS, numbers, read, times_of


def as_index(texts):
    return pd.DataFrame(ROWS[: len(texts)], pd.Index(list(texts), name="time"), NAMES)


def as_column(texts):
    return as_index(texts).reset_index()


def as_polars(texts):
    return pl.DataFrame(
        {"time": list(texts), **dict(zip(NAMES, ROWS[: len(texts)].T, strict=True))}
    )


every_kind = pytest.mark.parametrize("make", [as_index, as_column, as_polars])

DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"]
DAYS += ["%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%d%b%Y", "%Y%m%d", " %Y-%m-%d "]
CLOCKS = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"]
CLOCKS += ["%Y%m%dT%H%M%S", "%b %d, %Y %I:%M%p", "%d.%m.%Y, %H:%M"]
MONTHS = ["%Y-%m", "%YM%m", "%m/%Y", "%b %Y", "%b-%y", "%Y %B", "%d/%m/%Y", "%m/%d/%Y"]
SPELLINGS = [("D", s) for s in DAYS] + [("5h", s) for s in CLOCKS] + [("MS", s) for s in MONTHS]


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(pd.DataFrame(ROWS, columns=NAMES))


@every_kind
@pytest.mark.parametrize(("freq", "spelling"), [*SPELLINGS, ("W-MON", "%G-W%V")])
def test_each_spelling_is_ordered_and_continued(model, make, freq, spelling):
    times = pd.date_range("1999-12-20", periods=62, freq=freq)
    frame = make(times[:60].strftime(spelling))[::-1]
    ahead = model.forecast(frame, 2).mean
    assert times_of(ahead) == list(times[60:])
    assert_allclose(numbers(ahead), model.forecast(ROWS[:60], 2).mean)
    assert times_of(model.predict(frame)) == times_of(frame)


@given(
    st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)),
    st.sampled_from([s for s in DAYS + CLOCKS if "%y" not in s]),
)
def test_a_reading_agrees_with_strptime(time, spelling):
    text = time.strftime(spelling)
    assert dt.datetime.strptime(text, spelling) in [r.wall[0].item() for r in read_dates([text])]


@given(
    st.lists(st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)), min_size=2),
    st.sampled_from(["%Y-%m-%d %H:%M:%S.%f", "%Y/%m/%d %I:%M:%S.%f %p", "%d %b %Y %H:%M:%S,%f"]),
    st.sampled_from(["", " "]),
)
def test_aligned_and_ragged_cells_are_read_alike(times, spelling, padding):
    texts = [time.strftime(spelling) + padding * (i % 2) for i, time in enumerate(times)]
    assert read_dates(texts)[0].wall.tolist() == times


@pytest.mark.parametrize(
    ("texts", "dates"),
    [
        (["2019Q4", "2020-Q1"], ["2019-10-01", "2020-01-01"]),
        (["Q4 2019", "Q1 2020"], ["2019-10-01", "2020-01-01"]),
        (["31/12/68", "1/1/69"], ["1968-12-31", "1969-01-01"]),
        (["March 1st, 2020", "Sept. 22nd, 2020"], ["2020-03-01", "2020-09-22"]),
        (["2020年1月31日"], ["2020-01-31"]),
        (
            ["2020-01-01 09:30 EST", "2020-07-01 09:30 EDT"],
            ["2020-01-01T09:30", "2020-07-01T09:30"],
        ),
        (["Wed Jan  1 09:30:00 2020"], ["2020-01-01T09:30"]),
        (["2020-01-06/2020-01-12"], ["2020-01-06"]),
        (["2020-01-01 24:00"], ["2020-01-02"]),
    ],
)
def test_other_spellings(texts, dates):
    (reading,) = read_dates(texts)
    assert_array_equal(reading.wall, np.array(dates, "M8[us]"))


@pytest.mark.parametrize(
    "texts", [["run 10", "run 11"], ["10.5", "11.5"], ["1-2", "1-3"], ["", ""]]
)
def test_other_text_is_no_date(texts):
    assert read_dates(texts) == []
    assert read(as_index(texts)).labels.times is None


@every_kind
@pytest.mark.parametrize("freq", ["h", "D"])
def test_offsets_carry_the_axis_over_a_change_of_the_clocks(model, make, freq):
    times = pd.date_range("2021-10-30", periods=41, freq=freq, tz="Europe/Berlin")
    assert times_of(model.forecast(make(times[:40].astype(str)), 1).mean) == [times[40]]


@every_kind
def test_ambiguous_days_and_months_are_reported(model, make):
    frame = make([f"0{n}/01/2024" for n in range(1, 9)])[::-1]
    with pytest.warns(DataWarning, match="ambiguous.*day or the month.*dayfirst"):
        ahead = model.forecast(frame, 1).mean
    assert_allclose(numbers(ahead), model.forecast(ROWS[:8], 1).mean)
    assert "time" not in ahead.columns
    with pytest.raises(ValueError, match="ambiguous"):
        read(make(["01/02/2024", "02/01/2024"]))


@every_kind
def test_text_dates_are_checked_like_parsed_ones(make):
    days = pd.date_range("2024-01-01", periods=40).strftime("%d.%m.%Y").tolist()
    assert read(make(days[:9] + days[12:]), "drop").labels.breaks == [9]
    with pytest.raises(ValueError, match="not sorted: row 20"):
        read(make(days[20:] + days[:20]))
    for row, cell in [(7, "holiday"), (7, None), (39, "2024-02-09"), (39, "31.02.2024")]:
        with pytest.raises(ValueError, match=f"in row {row}"):
            read(make([*days[:row], cell, *days[row + 1 :]]))
    with pytest.warns(DataWarning, match="Left out row 40.*'Total'"):
        assert_array_equal(read(make([*days, "Total"])).values, ROWS[:40])


def test_the_repeated_hour_of_autumn_in_a_text_index_only_warns():
    times = pd.date_range("2021-10-30", periods=200, freq="15min", tz="Europe/Berlin")
    with pytest.warns(DataWarning, match="clocks went back"):
        assert_array_equal(read(as_index(times.strftime("%F %R"))).values, ROWS[:200])


def test_a_parsed_axis_comes_before_text_and_unused_text_is_ignored(model):
    days = pd.date_range("2024-01-01", periods=50)
    frame = as_index(days).assign(due=days[::-1].astype(str))
    assert_allclose(model.predict(frame), model.predict(ROWS[:50]))
    table = pa.table({"time": days[::-1].astype(str).tolist(), "a": np.arange(50.0)})
    assert read(table).values[0, 0] == 49
