"""What each statistical constant of screening.pyx, habits.pyx and spikes.pyx protects."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from predvar._core.habits import habits
from predvar._core.screening import screen
from predvar._core.spikes import median_residuals

WHOLE_ROW = -1  # the channel that `screen` gives for a whole row


def noise(n, p, seed=0):
    return np.random.default_rng(seed).standard_normal((n, p))


def screened(Y):
    found = screen([Y], Y.mean(axis=0), Y.std(axis=0))
    return found or (0, [], [])


def trending(Y):
    _, channels, _ = screened(Y)
    return channels


def far_cells(Y):
    _, _, far = screened(Y)
    return [(row, channel) for _, row, channel, _ in far]


def spike_share(Y):
    shares, _, _ = habits(Y, Y.mean(axis=0), Y.std(axis=0))
    return np.median(shares)


def smoothness(Y):
    """Return the autocorrelations of the second differences of the channels that are read."""
    _, second, _ = habits(Y, Y.mean(axis=0), Y.std(axis=0))
    return np.array(second)


def test_a_cycle_in_step_with_the_sampled_rows_is_no_trend():
    """GOLDEN_STEP: evenly spaced rows would see a slow ramp."""
    phases = np.linspace(0, 2 * np.pi, 20)
    Y = np.sin(2 * np.pi * np.arange(2560)[:, None] / 10.01 + phases)
    assert trending(Y) == []


@pytest.mark.parametrize("n", [100, 300])
def test_random_walks_are_no_trends(n):
    """MIN_DRIFT_T, MIN_DURBIN_WATSON and MIN_COARSE_DURBIN_WATSON."""
    assert len(trending(noise(n, 5000).cumsum(axis=0))) <= 3


def test_noisy_random_walks_are_seldom_trends():
    """MIN_LINE_R_SQUARED: the noise alone would satisfy the Durbin-Watson test."""
    Y = noise(64, 5000).cumsum(axis=0) + 4 * noise(64, 5000, seed=1)
    assert len(trending(Y)) < 0.015 * 5000


def test_a_drift_that_is_small_beside_a_fast_cycle_is_not_reported():
    """MIN_SAMPLE_R_SQUARED: block means average the cycle away, and show only the drift."""
    time = np.arange(256)[:, None]
    Y = np.sin(np.pi * time / 2 + np.linspace(0, 1, 5)) + time / 256
    assert trending(Y) == []


def test_a_trend_under_noise_is_found():
    """BLOCK_ROWS: single rows would be too noisy."""
    Y = noise(2000, 200) + np.linspace(0, 5.5, 2000)[:, None]
    assert len(trending(Y)) > 0.9 * 200


def test_a_sentinel_outside_the_sampled_rows_is_found():
    """INFLATED_BELOW: the sample shows only that the scale is too large for it."""
    Y = noise(2000, 6)
    Y[777, 2] = -999
    assert far_cells(Y) == [(777, 2)]


def test_the_largest_values_of_a_long_tail_are_not_far():
    """FAR_GAP."""
    assert far_cells(np.exp(0.5 * noise(2000, 64))) == []


def test_a_mild_bad_row_is_found_among_many_channels():
    """CHANNELS_PER_SCAN: the row inflates no scale enough to make its channel suspect."""
    Y = noise(20_000, 16, seed=1)
    Y[777] = -35
    assert {row for row, _ in far_cells(Y)} == {777}


def test_a_long_record_may_end_on_an_unusual_row():
    """END_ROW_PARTS: one such row among thousands does not sway a fit."""
    Y = noise(2000, 6)
    Y[-1] = 5
    assert far_cells(Y) == []


def test_a_short_record_may_end_on_an_ordinary_high_row():
    """MIN_END_ROW_SQUARE: among twenty rows, many hold a tenth of the variance."""
    Y = noise(20, 6)
    Y[-1] = 2
    assert far_cells(Y) == []


def test_a_last_row_is_reported_whole_only_if_many_channels_are_far():
    """END_ROW_CHANNELS."""
    Y = noise(500, 9)
    Y[-1, 0] = 100
    assert (499, WHOLE_ROW) not in far_cells(Y)
    Y[-1, :5] = 100
    assert (499, WHOLE_ROW) in far_cells(Y)


def test_white_noise_has_no_spikes():
    """SPIKE_DEVIATIONS."""
    assert spike_share(noise(2000, 3)) < 0.01


def test_a_long_excursion_is_no_spike():
    """CALM_DEVIATIONS."""
    Y = noise(2000, 3)
    Y[1000:1020] += 30
    assert spike_share(Y) < 0.01


def test_a_burst_of_three_rows_counts_as_spikes():
    """NEIGHBOUR_ROWS."""
    Y = noise(2000, 3)
    Y[1000:1003] += 50
    assert spike_share(Y) > 0.7


def test_one_spiky_channel_does_not_speak_for_a_narrow_table():
    """MIN_CHANNELS."""
    for channel in range(4):
        Y = noise(2000, 4)
        Y[1000, channel] = 100
        assert spike_share(Y) < 0.01


def test_smoothness_is_measured_closely():
    """FILTER_ROWS: these second differences are an AR(1) series with the coefficient 0.5."""
    Y = lfilter([1], [1, -0.5], noise(1000, 36), axis=0).cumsum(axis=0).cumsum(axis=0)
    assert np.abs(smoothness(Y) - 0.5).max() < 0.15


def test_short_records_do_not_look_filtered_by_chance():
    """MIN_ROWS: these second differences are white, but twenty of them often seem not to be."""
    for seed in range(20):
        Y = noise(20, 3, seed).cumsum(axis=0).cumsum(axis=0)
        assert not (smoothness(Y) > 0.2).any()


def test_the_rounding_errors_of_a_line_are_no_sign_of_a_filter():
    """ROUNDING_SQUARE: a line gets the least possible smoothness."""
    Y = np.linspace(0, 1, 300)[:, None] * np.array([0.3, 0.7, 1.1])
    assert_array_equal(smoothness(Y), -1)


def test_the_running_median_ignores_a_burst_of_three_rows():
    """MEDIAN_ROWS."""
    Y = noise(100, 2)
    Y[50:53] += 100
    assert (median_residuals(Y)[50:53] > 90).all()


def test_a_good_cell_among_gaps_is_not_blamed_for_the_spikes_beside_it():
    """MIN_OBSERVED: two spikes among four values would move the median."""
    Y = np.full((21, 1), np.nan)
    Y[9:13, 0] = [100, 0, 0, 100]
    assert_array_equal(median_residuals(Y)[10:12], 0)
