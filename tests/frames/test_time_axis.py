"""The time axis of a frame: its order, its jumps and its continuation."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, PredVAR
from tests.support.frame_kinds import (
    HOURS,
    NAMES,
    ROWS,
    every_kind,
    indexed,
    numbers,
    polars,
    read,
    times_of,
    with_column,
)

# One hourly model continues every calendar here. test_time_grid.py tests the warning of that.
pytestmark = pytest.mark.filterwarnings("ignore::predvar._runtime.warnings.TimeStepWarning")


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(indexed(HOURS))


@every_kind
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (HOURS[[9, 8, 6, 7, 5]], r"not sorted: row 2 .* earlier than row 3"),
        (HOURS[[0, 1, 3, 2, 4]], r"not sorted: row 3 .*Y\.sort"),
        (HOURS[[0, 1, 1, 2]], "repeated time, 2024-01-01 01:00:00, in rows 1 and 2"),
        (HOURS[:5].insert(2, pd.NaT), "no value in row 2"),
    ],
)
def test_a_disordered_time_axis_is_refused_with_the_cure(make, times, message):
    with pytest.raises(ValueError, match=message):
        read(make(times))


def test_a_reversed_index_with_a_frequency_continues_forward(model):
    frame = pd.DataFrame(ROWS, HOURS, NAMES)
    ahead = model.forecast(frame[:-2][::-1], 2).mean
    assert ahead.index.equals(HOURS[-2:])
    assert_allclose(ahead, model.forecast(ROWS[:-2], 2).mean)


FREQUENCIES = [
    "20s",
    "h",
    "D",
    "2D",
    "B",
    "W-FRI",
    "28D",
    "SMS",
    "SME",
    "MS",
    "ME",
    "BMS",
    "BME",
    "QS",
    "QE",
    "YE",
]


@every_kind
@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", FREQUENCIES)
def test_regular_axes_continue_and_one_missing_row_is_a_jump(model, make, freq, zone):
    # The daily axes cross the spring change of the clocks, and their forecasts the autumn one.
    times = pd.date_range(
        "2021-03-01 09:30", periods=260 if freq != "YE" else 60, freq=freq, tz=zone
    )
    assert times_of(model.forecast(make(times[:40]), len(times) - 40).mean) == list(times[40:])
    assert read(make(times[:40].delete(17)), "drop").labels.breaks == [17]


@every_kind
@pytest.mark.parametrize("start", ["2021-03-27", "2021-10-30"])
@pytest.mark.parametrize("known", [20, 40])
def test_hours_are_regular_across_a_change_of_the_clocks(model, make, start, known):
    times = pd.date_range(start, periods=50, freq="h", tz="Europe/Berlin")
    ahead = times_of(model.forecast(make(times[:known]), 50 - known).mean)
    assert [time.timestamp() for time in ahead] == [time.timestamp() for time in times[known:]]


@every_kind
def test_shifts_follow_the_wall_clock_and_a_skipped_time_moves_forward(model, make):
    shifts = pd.date_range("2021-03-25 06:00", periods=20, freq="8h").tz_localize("Europe/Berlin")
    assert times_of(model.forecast(make(shifts[:15]), 5).mean) == list(shifts[15:])
    nights = pd.date_range("2021-03-20 02:30", periods=7, tz="Europe/Berlin")
    ahead = times_of(model.forecast(make(nights), 3).mean)
    assert [f"{time:%d %H:%M}" for time in ahead] == ["27 02:30", "28 03:30", "29 02:30"]


@pytest.mark.parametrize("make", [indexed, with_column])
@pytest.mark.parametrize("freq", ["h", "D", "W", "M", "2M", "Q-NOV", "Y"])
def test_periods_continue_and_jump(model, make, freq):
    times = pd.period_range("2001-01-01", periods=30, freq=freq)
    assert times_of(model.forecast(make(times[:25]), 5).mean) == list(times[25:])
    with pytest.warns(DataWarning, match="1 jump.*row 9"):
        ahead = model.forecast(make(times[:25].delete(9)), 5)
    assert times_of(ahead.mean) == list(times[25:])


@every_kind
def test_elapsed_time_and_mid_months_continue(model, make):
    elapsed = pd.timedelta_range(0, periods=12, freq="3min")
    assert times_of(model.forecast(make(elapsed[:9]), 3).mean) == list(elapsed[9:])
    months = pd.DatetimeIndex([f"2023-{month}-15" for month in range(7, 12)])  # 31 and 31 days
    assert times_of(model.forecast(make(months[:3]), 2).mean) == list(months[3:])


def test_dates_without_a_time_of_day_are_a_time_axis(model):
    days = pd.bdate_range("2024-01-01", "2024-01-19")
    ahead = model.forecast(polars(days).with_columns(pl.col("time").cast(pl.Date)), 1).mean
    assert times_of(ahead) == [dt.date(2024, 1, 22)]
    assert times_of(model.forecast(indexed(days).set_axis(days.date), 1).mean) == [
        pd.Timestamp("2024-01-22")
    ]


def test_a_holiday_is_a_jump_unless_the_index_declares_it(model):
    holidays = ["2024-01-15", "2024-02-01"]
    days = pd.bdate_range("2024-01-02", "2024-01-31", freq="C", holidays=holidays)
    with pytest.warns(DataWarning, match="1 jump, the first from 2024-01-12.* to 2024-01-16"):
        read(indexed(days))
    ahead = model.forecast(indexed(days).set_axis(days), 1).mean
    assert times_of(ahead) == [pd.Timestamp("2024-02-02")]


@every_kind
def test_jumps_warn_or_count_as_gaps(make):
    frame = make(HOURS[:100].append(HOURS[100:].shift(7)))
    with pytest.warns(DataWarning, match="row 100.*missing='drop'"):
        joined = PredVAR(2, 2).fit(frame)
    assert joined.n_windows_ == 298
    split = PredVAR(2, 2, missing="drop").fit(frame)
    runs = [ROWS[:100], ROWS[100:]]
    assert_allclose(split.coefs_, PredVAR(2, 2).fit(runs).coefs_, atol=1e-7)
    assert_allclose(numbers(split.predict(frame)), np.vstack(split.predict(runs)))
    assert split.log_likelihood(frame) == pytest.approx(split.log_likelihood(runs))
    assert not np.isnan(numbers(split.transform(frame))).any()
    assert_allclose(
        numbers(split.forecast(frame[:102], 1).mean), split.forecast(ROWS[:102], 1).mean
    )
    with pytest.raises(ValueError, match="time jumps before row 100"):
        split.forecast(frame[:101], 1)


@given(st.sampled_from(["20s", "D", "B", "ME", "QS"]), st.sets(st.integers(1, 98), max_size=20))
def test_breaks_are_exactly_the_rows_after_missing_ones(freq, removed):
    kept = np.setdiff1d(np.arange(100), list(removed))
    times = pd.date_range("1990-01-01", periods=100, freq=freq)[kept]
    breaks = read(indexed(times), "drop").labels.breaks
    expected = np.flatnonzero(np.diff(kept) > 1) + 1
    assert_array_equal(breaks, expected)


def test_a_loggers_jitter_is_not_a_jump():
    jitter = np.random.default_rng(1).integers(-900, 900, 200)
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(20_000 * np.arange(200) + jitter, "ms")
    assert not read(indexed(times)).labels.breaks
    assert read(indexed(times.delete(50)), "drop").labels.breaks == [50]


def test_an_irregular_axis_warns_and_the_forecast_counts_steps(model):
    seconds = np.random.default_rng(2).exponential(60, 200).cumsum()
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    with pytest.warns(DataWarning, match="not evenly spaced.*Resample"):
        index = model.forecast(indexed(times), 3).mean.index
    assert (index.name, index.tolist()) == ("step", [1, 2, 3])


def test_other_indexes_are_kept_and_row_numbers_continue(model):
    frame = pd.DataFrame(ROWS, columns=NAMES)
    assert model.forecast(frame, 2).mean.index.tolist() == [300, 301]
    assert model.forecast(frame[::10], 2).mean.index.tolist() == [300, 310]
    frame.index = pd.MultiIndex.from_product([["a", "b"], HOURS[:150]])
    assert model.predict(frame[:150]).index.equals(frame.index[:150])
    with pytest.raises(ValueError, match="stacks several runs"):
        model.predict(frame)


@every_kind
@pytest.mark.parametrize(
    ("known", "ahead"),
    [
        (["2023-09-08", "2023-09-11"], ["2023-09-12", "2023-09-13"]),
        (["2023-09-07", "2023-09-08", "2023-09-11"], ["2023-09-12", "2023-09-13"]),
        (["2023-12-01", "2023-12-15"], ["2024-01-01", "2024-01-15"]),
        (["2024-01-31", "2024-02-15"], ["2024-02-29", "2024-03-15"]),
        (["2024-02-01", "2024-02-11", "2024-02-21"], ["2024-03-01", "2024-03-11"]),
        ([f"2024-0{m}-{d}" for m in (1, 2, 3) for d in ("05", 20)], ["2024-04-05", "2024-04-20"]),
    ],
)
def test_a_few_last_rows_show_the_calendar(model, make, known, ahead):
    found = model.forecast(make(pd.DatetimeIndex(known)), 2).mean
    assert times_of(found) == list(pd.DatetimeIndex(ahead))


@pytest.mark.parametrize("known", [2, 30])
@pytest.mark.parametrize(
    ("freq", "spelling"), [("MS", "%Y%m"), ("QE", "%Y%m"), ("D", "%Y%m%d"), ("h", "%Y%m%d%H")]
)
def test_dates_written_as_integers_continue_by_the_calendar(model, freq, spelling, known):
    start = pd.date_range(end="2019-12-31 23:00", periods=known, freq=freq)[0]
    labels = pd.date_range(start, periods=known + 3, freq=freq).strftime(spelling).astype(int)
    assert times_of(model.forecast(indexed(labels[:known]), 3).mean) == list(labels[known:])


def test_row_numbers_are_not_taken_for_months(model):
    frame = pd.DataFrame(ROWS[:5], pd.RangeIndex(201908, 201913), NAMES)
    assert model.forecast(frame, 1).mean.index.tolist() == [201913]


@pytest.mark.parametrize(
    ("end", "zone", "freq", "expected"),
    [
        ("2021-03-27 02:30", "Europe/Berlin", "D", ["28 03:30", "29 02:30"]),
        ("2021-10-30 02:30", "Europe/Berlin", "D", ["31 02:30", "01 02:30"]),
        ("2018-11-03", "America/Sao_Paulo", "D", ["04 01:00", "05 00:00"]),
        ("2018-10-28", "America/Sao_Paulo", "W", ["04 01:00", "11 00:00"]),
    ],
)
def test_a_declared_frequency_survives_a_skipped_or_repeated_hour(model, end, zone, freq, expected):
    times = pd.date_range(end=end, periods=5, freq=freq, tz=zone)
    for frame in (pd.DataFrame(ROWS[:5], times, NAMES), indexed(times), polars(times)):
        assert [f"{t:%d %H:%M}" for t in times_of(model.forecast(frame, 2).mean)] == expected


@given(st.sampled_from(["h", "B", "ME", "SMS"]), st.sets(st.integers(1, 98), max_size=15))
def test_positions_are_the_places_on_the_grid(freq, removed):
    kept = np.setdiff1d(np.arange(100), list(removed))
    times = pd.date_range("1990-01-01", periods=100, freq=freq)[kept]
    positions = read(indexed(times)[::-1], "fill").labels.positions()
    assert_array_equal(np.arange(100) if positions is None else positions, kept)
    assert (positions is None) == (not removed)
