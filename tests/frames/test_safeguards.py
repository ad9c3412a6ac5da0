"""The behaviour that each threshold of the time axis protects. Each test fails without it."""

import numpy as np
import pandas as pd
import pytest

from predvar._frames.reading import read_table
from predvar._frames.text_dates import read_dates
from predvar._runtime.warnings import MarkedRowsWarning, UnevenTimeWarning, UnorderedTimeWarning

HOURS = pd.date_range("2024-01-01", periods=100, freq="h")


def labels_of(times):
    """Read a frame with these times, without a declared frequency, and treat jumps as gaps."""
    frame = pd.DataFrame({"y": np.arange(float(len(times)))}, index=list(times))
    return read_table(frame, "drop")[1]


def next_time(times, steps=1):
    return labels_of(times).wrap_future(np.zeros((steps, 1))).index[-1]


def days_of_months(days, n_months):
    return [pd.Timestamp(2023, month + 1, day) for month in range(n_months) for day in days]


def test_a_footer_is_left_out_but_many_undated_rows_are_refused():
    """_MOST_NOTES"""
    dates = list(HOURS.astype(str))
    with pytest.warns(MarkedRowsWarning):
        labels_of([*dates, "Total", "Mean"])
    with pytest.raises(ValueError, match="no date like the others"):
        labels_of(dates + ["pending"] * 30)


def test_a_repeated_hour_is_tolerated_but_a_restart_is_not():
    """_CLOCK_CHANGE"""
    dates = list(pd.date_range("2024-01-01", periods=100, freq="15min").astype(str))
    with pytest.warns(UnorderedTimeWarning):
        labels_of(dates[:50] + dates[46:])
    with pytest.raises(ValueError, match="is not sorted"):
        labels_of(dates + dates)


def test_a_few_odd_steps_are_jumps_but_random_times_have_no_step():
    """_MOST_UNEVEN_SHARE"""
    delays = pd.to_timedelta(100 * (np.arange(100) // 25), unit="min")
    assert labels_of(HOURS + delays).breaks == [25, 50, 75]
    seconds = np.random.default_rng(0).exponential(3600, 100).cumsum().round()
    with pytest.warns(UnevenTimeWarning):
        labels_of(HOURS[0] + pd.to_timedelta(seconds, unit="s"))


def test_a_loggers_jitter_is_no_jump_but_a_lost_row_is():
    """_JITTER"""
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-60, 60, 100), unit="s")
    assert labels_of((HOURS + jitter).delete(40)).breaks == [40]


def test_days_that_are_missing_once_are_not_a_weekly_pattern():
    """_LEAST_CYCLES"""
    days = pd.date_range("2024-01-01", periods=8).delete([2, 4])
    assert labels_of(days).breaks == [2, 3]


def test_hours_keep_their_length_and_days_their_hour_when_the_clocks_change():
    """_LEAST_DAILY_STEP"""
    hours = pd.date_range(end="2024-10-27 00:00", periods=30, freq="h", tz="Europe/Paris")
    assert next_time(hours, steps=6) == hours[-1] + pd.Timedelta(hours=6)
    days = pd.date_range(end="2024-10-27 00:00", periods=30, freq="D", tz="Europe/Paris")
    assert next_time(days) == pd.Timestamp("2024-10-28", tz="Europe/Paris")


def test_neighbouring_days_in_different_months_are_not_monthly():
    """_LEAST_MONTHLY_STEP"""
    assert labels_of(pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-15"])).breaks == [2]


def test_a_burst_of_days_in_each_month_is_not_evenly_spaced():
    """_LEAST_SUBMONTHLY_STEP"""
    assert labels_of(days_of_months([1, 2, 3], n_months=4)).breaks == [3, 6, 9]


def test_a_semi_monthly_series_is_recognised_at_once():
    """_USUAL_DAYS"""
    assert next_time(days_of_months([1, 15], n_months=2), steps=3) == pd.Timestamp("2023-04-01")


def test_other_days_of_the_month_are_recognised_once_they_have_repeated():
    """_MOST_DAYS_A_MONTH"""
    assert next_time(days_of_months([5, 20], n_months=4), steps=3) == pd.Timestamp("2023-06-05")


def test_a_year_of_two_digits_lies_near_the_present():
    """_FIRST_SHORT_YEAR"""
    for text, year in [("31 Dec 75", "1975"), ("31 Dec 24", "2024")]:
        assert read_dates([text])[0].wall[0] == np.datetime64(f"{year}-12-31")


@pytest.mark.parametrize("placeholder", ["0001-01-01", "1000-01-01", "9999-12-31"])
def test_a_databases_placeholder_for_no_date_is_not_read_as_a_date(placeholder):
    """_FIRST_YEAR and _LAST_YEAR"""
    [reading] = read_dates(["2024-01-01", "2024-01-02", "2024-01-03", placeholder])
    assert np.isnat(reading.wall).tolist() == [False, False, False, True]


def test_labels_of_which_a_few_look_like_dates_are_not_dates():
    """_LEAST_DATE_SHARE"""
    assert read_dates(["2024-01", "2024-17", "2024-33", "2024-49", "2024-65"]) == []
