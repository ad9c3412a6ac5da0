"""The behaviour that each threshold in `_data` protects. Each test fails without its constant."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, sosfiltfilt

from predvar import PredVAR, datasets
from predvar._data.row_counts import RowCounts, report_losses
from predvar._data.suspects import report_suspects
from predvar._data.time_steps import check_time_step, time_step
from predvar._frames.reading import read_rows
from predvar._runtime.warnings import (
    CounterWarning,
    FarValueWarning,
    FilteredWarning,
    LostWindowsWarning,
    SpikesWarning,
    TimeStepWarning,
    TrendWarning,
)

N_ROWS = 2000
Y = datasets.planted(N_ROWS, 6, 2, 2, seed=0)[0]
Y = (Y - Y.mean(axis=0)) / Y.std(axis=0)
TIME = np.arange(float(N_ROWS))
NOISE = np.random.default_rng(0).standard_normal(Y.shape)


def suspicions(data):
    """Return the classes of the warnings that training on the data gives."""
    values = np.asarray(data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        report_suspects(read_rows(data, "raise"), values.mean(axis=0), values.std(axis=0))
    return {each.category for each in caught}


def beside(column):
    return np.column_stack([Y, column])


def low_pass(cut_off):
    return sosfiltfilt(butter(4, cut_off, output="sos"), NOISE, axis=0)


def dated(index):
    return read_rows(pd.DataFrame(Y[: len(index)], index), "drop")


def test_spikes_are_reported_only_if_they_hold_much_of_the_variance():
    """_SPIKE_SHARE"""
    many = Y + 10 * np.sign(NOISE) * (np.random.default_rng(1).random(Y.shape) < 0.01)
    assert suspicions(many) == {SpikesWarning}
    few = Y.copy()
    few[100 * np.arange(1, 7), np.arange(6)] = 8
    assert suspicions(few) == set()


def test_a_narrow_filter_is_found_under_a_little_noise():
    """_FILTERED_SECOND: the noise dominates the fourth differences, but not the second."""
    assert suspicions(low_pass(0.1) + 0.002 * NOISE[::-1]) == {FilteredWarning}


def test_a_wide_filter_is_found():
    """_FILTERED_FOURTH: such a filter leaves the second differences nearly uncorrelated."""
    assert suspicions(low_pass(0.6)) == {FilteredWarning}


def test_a_clean_oscillation_in_two_channels_is_not_called_filtered():
    """_LEAST_FILTERED_CHANNELS"""
    assert suspicions(np.column_stack([np.sin(TIME / 3), np.cos(TIME / 3)])) == set()


def test_a_counter_may_skip_rows_but_a_cumulative_sum_is_a_trend():
    """_EVEN_SHARE"""
    assert suspicions(beside(TIME + TIME // 20)) == {CounterWarning}
    assert suspicions(beside(np.abs(NOISE[:, 0]).cumsum())) == {TrendWarning}


def test_a_rounded_clock_is_a_counter():
    """_STEP_TOLERANCE"""
    assert suspicions(beside((TIME / 3).round(3))) == {CounterWarning}


def test_in_dask_a_counter_needs_the_mean_of_one_as_well_as_the_variance():
    """_COUNTER_MEAN_TOLERANCE"""
    assert suspicions(da.from_array(beside(TIME + 1))) == {CounterWarning}
    assert suspicions(da.from_array(beside(Y[:, 0] * TIME.std()))) == set()


def test_a_known_sentinel_is_reported_where_another_value_is_not():
    """_SENTINEL"""
    data = 4 * Y
    data[70, 2] = -999
    assert suspicions(data) == {FarValueWarning}
    data[70, 2] = -987.6
    assert suspicions(data) == set()


def test_any_value_is_reported_if_it_is_far_enough():
    """_CERTAIN_DISTANCE"""
    data = Y.copy()
    data[70, 2] = 12345.6
    assert suspicions(data) == {FarValueWarning}


def test_one_far_cell_of_two_is_not_a_row_of_sentinels():
    """_LEAST_SHARING_CELLS"""
    data = 4 * Y[:, :2]
    data[70, 0] = -987.6
    assert FarValueWarning not in suspicions(data)


def test_a_total_of_unrounded_numbers_is_recognised():
    """_TOTAL_TOLERANCE"""
    values = Y + 5
    data = np.vstack([values.round(2), values.sum(axis=0)])
    with pytest.warns(FarValueWarning, match="is the total"):
        report_suspects(read_rows(data, "raise"), data.mean(axis=0), data.std(axis=0))


def test_only_a_large_loss_to_gaps_is_reported():
    """_LARGE_SHARE"""
    counts = RowCounts(n_rows=1000, n_runs=1, gaps=np.array([5, 0]))
    report_losses(counts, n_windows=980, order=2)
    with pytest.warns(LostWindowsWarning):
        report_losses(counts, n_windows=700, order=2)


def test_a_short_month_is_the_same_step_but_a_fortnight_is_not():
    """_SAME_STEP"""
    fitted = time_step(dated(pd.date_range("2021-07-01", periods=3, freq="MS")))  # 31 days
    check_time_step(dated(pd.date_range("2021-02-01", periods=3, freq="28D")), fitted)
    with pytest.warns(TimeStepWarning):
        check_time_step(dated(pd.date_range("2021-02-01", periods=3, freq="14D")), fitted)


def test_a_lone_weekend_is_not_another_time_step():
    """_LEAST_ROWS"""
    fitted = time_step(dated(pd.bdate_range("2024-01-01", periods=30)))
    check_time_step(dated(pd.bdate_range("2024-03-01", periods=2)), fitted)


def test_a_shrinkage_that_would_lose_the_data_in_rounding_is_refused():
    """_MOST_SHRINKAGE"""
    with pytest.raises(ValueError, match="shrinkage must be a number from 0 to"):
        PredVAR(2, 2, shrinkage=1e18).fit(Y)
