"""What the constants of the rule that labels a spectrum's peak protect."""

import numpy as np
import pytest
from scipy.signal import lfilter, welch

from predvar.plot._series import _PADDING, _clear_peak


def labelled_period(series, segment_length):
    """Return the period that the spectrum of this series is labelled with, or None."""
    frequency, power = welch(series, nperseg=segment_length, nfft=_PADDING * segment_length)
    period = 1 / frequency[_PADDING:]
    peak = _clear_peak(period, power[_PADDING:], segment_length=segment_length, n_rows=len(series))
    return None if peak is None else period[peak]


def cycle(period, n_rows):
    return np.sin(2 * np.pi * np.arange(n_rows) / period)


@pytest.mark.parametrize(("n_rows", "segment_length"), [(300, 300), (4000, 1024)])
def test_smooth_noise_is_seldom_labelled(n_rows, segment_length):
    """_LEAST_RISE, _CHANCE_RISE and _FEWEST_CYCLES."""
    shocks = np.random.default_rng(0).standard_normal((200, n_rows))
    draws = lfilter([1], [1, -1.6, 0.64], shocks)
    n_labelled = sum(labelled_period(series, segment_length) is not None for series in draws)
    assert n_labelled < 0.15 * len(draws)


def test_a_cycle_is_labelled_beside_a_stronger_slow_swing():
    """_SLOWER_FROM and _SLOWER_TO: neither the peak's own flank nor the swing counts against it."""
    series = cycle(30, 300) + 1.7 * cycle(120, 300)
    assert labelled_period(series, 300) == pytest.approx(30, rel=0.02)


def test_a_period_that_the_segments_cannot_resolve_is_not_labelled():
    """_CYCLES_PER_SEGMENT: the peak would be misplaced, and has no slower motion to compare."""
    for period in range(30, 90, 5):
        assert labelled_period(cycle(period, 3000), 60) is None
