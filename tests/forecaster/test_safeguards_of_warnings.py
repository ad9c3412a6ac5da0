"""What the constants behind the Forecaster's warnings protect: true alarms, and no false ones."""

import warnings

import numpy as np
import pytest

from predvar import Forecaster, PredVAR
from predvar._runtime.warnings import (
    DistantInputsWarning,
    MisalignedInputsWarning,
    SurprisingRowsWarning,
)
from tests.forecaster.helpers import noise, own_ar, quiet

pytestmark = quiet


def fit(Y, inputs=None):
    return Forecaster(PredVAR(1, 1), horizon=1).fit(Y, inputs)


def warns(category, forecaster, Y, inputs=None):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        forecaster.forecast(Y, inputs=inputs)
    return any(issubclass(each.category, category) for each in heard)


def test_a_spike_is_warned_of_even_if_it_was_fitted():
    """_OUTLIERS_IGNORED and _FAR."""
    Y = np.random.default_rng(0).poisson([5, 5, 0.2, 5], (120, 4)).astype(float)
    Y[-2:, 2] = 3, 40
    with pytest.warns(SurprisingRowsWarning, match=r"validated: 2\."):
        fit(Y).forecast(Y)


def test_steady_data_gives_no_warning():
    """_FAR and _BIAS_T."""
    Y = own_ar(1600, 50, coef=0.6)
    forecaster = Forecaster(PredVAR(2, 1)).fit(Y[:600])
    for end in range(600, 1600, 32):
        assert not warns(SurprisingRowsWarning, forecaster, Y[:end])


def test_a_short_validation_gives_no_false_warning():
    """_USUAL_STDS: the third largest of 18 errors is not large."""
    Y = noise(120, 200)
    assert not warns(SurprisingRowsWarning, fit(Y[:60]), Y)


def test_a_shift_too_small_for_a_spike_is_warned_of():
    """_BIAS_T."""
    Y = noise(640, 4)
    Y[600:, 0] += 2
    assert warns(SurprisingRowsWarning, fit(Y[:600]), Y)


def test_a_gentle_trend_that_ends_after_the_fit_is_warned_of():
    """_OVERSHOOT_T."""
    rises = np.where(np.arange(640) < 600, 0.8, 0)[:, None]
    series = [(rises + noise(640, 1, seed)).cumsum(axis=0) for seed in range(10)]
    assert sum(warns(SurprisingRowsWarning, fit(Y[:600]), Y) for Y in series) >= 6


def test_an_exact_channel_gives_no_warning():
    """_NEGLIGIBLE_ERROR: this counter is off by a millionth in one row."""
    counter = 0.1 * np.arange(700)
    counter[-5] += 1e-6
    Y = np.c_[counter, noise(700, 2)]
    assert not warns(SurprisingRowsWarning, fit(Y[:600]), Y)


def test_only_an_input_far_outside_its_training_range_is_warned_of():
    """_DISTANT_RANGES."""
    Y = own_ar(600, 4)
    rate = np.r_[1e-16 * noise(600, 1, seed=1)[:, 0], 1]
    assert warns(DistantInputsWarning, fit(Y, rate[:600]), Y, rate)
    time = np.arange(601.0)
    assert not warns(DistantInputsWarning, fit(Y[:100], time[:100]), Y, time)


def test_chance_does_not_make_inputs_look_misaligned():
    """_BEYOND_CHANCE: these inputs have no effect at any shift."""
    Y = noise(300, 2)
    inputs = noise(2000, 1, seed=1)
    assert not warns(MisalignedInputsWarning, fit(Y, inputs[:300]), Y, inputs)


def test_a_periodic_input_does_not_look_misaligned():
    """_MUCH_BETTER: one of its later periods fits a little better by chance."""
    inputs = (np.arange(2000) % 10 < 3)[:, None] + 0.05 * noise(2000, 1, seed=1)
    Y = inputs[:300] + 0.3 * noise(300, 2)
    assert not warns(MisalignedInputsWarning, fit(Y, inputs[:300]), Y, inputs)


def test_a_gain_that_chance_could_give_is_not_credited():
    """_LEAST_GAIN: these channels are independent, so there is nothing to gain."""
    for seed in range(8):
        assert "add nothing" in fit(own_ar(1500, 8, seed=seed)).summary()
