"""What the statistical constants of the Forecaster's fit and intervals protect.

Each test fails if a constant in its docstring is disabled. test_safeguards_of_warnings.py and
test_safeguards_of_reading.py do the same for the other constants.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, Forecaster, PredVAR
from predvar._forecaster.combination import best_weights, combination_losses
from predvar._forecaster.trends import find_stalls, find_trends
from predvar._forecaster.validation import Validation, thin_origins
from tests.forecaster.helpers import noise, one_run, own_ar, quiet

pytestmark = quiet
TIME = np.arange(400)[:, None]


def fit(Y, horizon=1, seasons=(), missing="raise"):
    return Forecaster(PredVAR(1, 1, missing=missing), horizon, seasons).fit(Y)


def one_step_error(forecaster, Y):
    return np.nanmean((forecaster.predict(Y) - Y) ** 2)


def stalls(rows):
    return find_stalls(one_run(rows), (), drift=np.ones(rows.shape[1]))


def weights_from(errors):
    """Return the (p, m) weights for one-step errors of shape (p, origins, m)."""
    p, n, m = errors.shape
    products = errors.swapaxes(1, 2) @ errors / n
    counts = np.full((1, p), n)
    validation = Validation(products[None], counts, counts, first_step_errors=errors.T)
    return best_weights(combination_losses(validation), np.ones((1, p, m), bool))[0]


def test_a_seasonal_baseline_averages_the_noise_out():
    """SEASONS_AVERAGED: the last season alone would double the error."""
    Y = np.tile(10 * noise(40, 8, seed=1), (20, 1)) + noise(800, 8)
    errors = fit(Y, seasons=40).predict(Y) - Y
    assert np.mean(errors[400:] ** 2) < 1.3


def test_the_level_follows_a_shift():
    """LEVEL_ROWS: the training mean would pull the forecasts back for ever."""
    forecaster = fit(noise(600, 4), horizon=12)
    assert_allclose(forecaster.forecast(20 + noise(400, 4, seed=1)).mean[-1], 20, atol=1)


def test_a_drift_is_told_from_a_random_walk():
    """_TREND_T and _TREND_BLOCKS."""
    walks = noise(400, 1000).cumsum(axis=0)
    assert find_trends(one_run(walks), ()).is_steady.mean() < 0.02
    trends = find_trends(one_run(walks + 0.5 * TIME), ())
    assert trends.is_steady.mean() > 0.98
    assert trends.rise.mean() == pytest.approx(0.5, abs=0.01)


def test_a_walk_that_is_mostly_missing_gets_no_drift():
    """_FEWEST_TREND_BLOCKS: two blocks often agree by chance."""
    walks = noise(400, 1000).cumsum(axis=0)
    walks[150:] = np.nan
    assert find_trends(one_run(walks), ()).is_steady.mean() < 0.02


def test_a_trend_stalls_if_it_stops_but_not_if_it_dips_for_two_rows():
    """_SHORTEST_STALL."""
    assert stalls(np.minimum(TIME, 360) + noise(400, 20)).all()
    dipping = TIME + noise(400, 20)
    dipping[-2:] -= [[10], [20]]
    assert not stalls(dipping).any()


def test_a_trend_that_only_slows_has_not_stalled():
    """_STALL_SHARE."""
    assert not stalls(TIME - 0.3 * np.maximum(TIME - 340, 0) + 0.1 * noise(400, 20)).any()


def test_noise_does_not_stall_a_trend():
    """_STALL_STDS and _MAD_TO_STD."""
    assert stalls(0.3 * TIME + noise(400, 500).cumsum(axis=0)).mean() < 0.01


def test_a_year_of_months_is_learnt_without_being_declared():
    """MOST_OWN_LAGS."""
    Y = np.tile(3 * noise(12, 8, seed=1), (40, 1)) + noise(480, 8)
    assert one_step_error(fit(Y), Y) < 2.5


def test_long_lags_do_not_confine_the_fit_to_one_stretch_without_gaps():
    """_LEAST_WINDOW_SHARE: here that stretch is unlike the other rows."""
    Y = own_ar(1500, 6, coef=0.9)
    Y[::8] = np.nan
    Y[300:420] = 2 * noise(120, 6, seed=1)
    forecaster = fit(Y, missing="drop")
    assert one_step_error(forecaster, own_ar(500, 6, coef=0.9, seed=2)) < 1.25


def test_a_very_short_series_is_not_overfitted():
    """_WINDOWS_PER_LAG: the input's terms leave few windows for the lags."""
    forecaster = Forecaster(PredVAR(1, 1), horizon=1).fit(noise(30, 100), noise(30, 1, seed=2))
    Y = noise(200, 100, seed=1)
    assert np.nanmean((forecaster.predict(Y, noise(200, 1, seed=3)) - Y) ** 2) < 1.35


def test_useless_lags_are_left_out():
    """_LAG_PENALTY."""
    assert one_step_error(fit(noise(150, 100)), noise(300, 100, seed=1)) < 1.05


def test_a_jump_in_the_last_rows_is_not_multiplied():
    """_MOST_LEVERAGE."""
    flag = (TIME > 397) + 1e-3 * noise(400, 1, seed=1)
    Y = np.c_[flag, own_ar(400, 3)]
    ahead = Forecaster(PredVAR(4, 3)).fit(Y).forecast(Y).mean
    assert np.abs(ahead[:, 1:]).max() < np.abs(Y).max()


def test_a_hundred_rows_suffice_both_to_learn_and_to_validate():
    """TRAINING_SHARE."""
    forecaster = fit(own_ar(100, 50), horizon=12, seasons=24)
    assert forecaster.horizon_ == 12


def test_no_step_is_validated_on_a_handful_of_errors():
    """_FEWEST_ORIGINS: the 12 validation rows give only one error at step 12."""
    with pytest.warns(DataWarning, match="validate only"):
        fit(noise(40, 2), horizon=12)


def test_very_many_channels_still_get_enough_origins_for_a_variance():
    """_FEWEST_AFTER_THINNING."""
    origins = thin_origins(np.arange(1000), cells_each=12 * 100_000)
    variances = np.mean(noise(1000, 200)[origins] ** 2, axis=0)
    assert variances.std() < 0.25


def test_thinned_origins_fall_in_every_phase():
    """_GOLDEN_FRACTION: even spacing would always pick the same hour of these 300 days."""
    origins = thin_origins(np.arange(300 * 24), cells_each=1)
    assert len(np.unique(origins % 24)) == 24


def test_a_channel_unlike_the_others_gets_its_own_weights():
    """_MOST_CHANNEL_SHARE."""
    errors = noise(20 * 300, 2).reshape(20, 300, 2) * [1, 3]
    errors[0] *= [30, 1]
    assert weights_from(errors)[0, 1] > 0.8


def test_few_errors_hardly_move_a_channel_from_the_pooled_weights():
    """_ERRORS_FOR_HALF_SHARE: all these channels are alike."""
    errors = noise(200 * 8, 2).reshape(200, 8, 2)
    assert weights_from(errors)[:, 0].std() < 0.03


def test_members_that_are_nearly_the_same_share_the_weight():
    """_RIDGE."""
    errors = noise(100, 1) + 0.01 * noise(100, 3, seed=1)
    assert_allclose(weights_from(errors[None]), 1 / 3, atol=0.05)


def test_rounding_does_not_choose_among_exact_members():
    """_LEAST_UNIT."""
    errors = noise(100, 3) * [1e-8, 1e-9, 1]
    assert_allclose(weights_from(errors[None]), [[0.5, 0.5, 0]], atol=0.01)


def test_a_constant_channel_is_forecast_exactly():
    """NEGLIGIBLE_VARIANCE."""
    Y = np.c_[own_ar(300, 2), np.full(300, 7)]
    ahead = fit(Y, seasons=10).forecast(Y)
    assert_array_equal([ahead.lower[:, 2], ahead.upper[:, 2]], 7)


def test_intervals_widen_soon_after_the_errors_grow_and_stay_wide():
    """RECENT_ROWS: far fewer rows would be erratic, and far more would be slow."""
    Y = noise(640, 50)
    Y[600:] *= 4
    assert_allclose(fit(Y[:600]).forecast(Y).std, 4, rtol=0.45)


def test_chance_seldom_widens_an_interval():
    """_CHANCE_STDS."""
    Y = noise(1300, 100)
    forecaster = fit(Y[:1000])
    stds = np.array([forecaster.forecast(Y[:end]).std[0] for end in range(1000, 1300, 32)])
    assert np.mean(stds > 1.001 * stds.min(axis=0)) < 0.15


def test_two_seasons_of_history_do_not_spoil_the_coverage():
    """_PRIOR_DIFFERENCES: one squared difference says little about a phase."""
    forecaster = fit(noise(600, 100), horizon=20, seasons=20)
    ahead = forecaster.forecast(noise(45, 100, seed=1))
    errors = noise(20, 100, seed=2) - ahead.mean
    assert np.mean(np.abs(errors) < 1.96 * ahead.std) > 0.93


def test_a_short_season_shapes_the_intervals_until_a_long_one_has_been_seen_enough():
    """_FEWEST_SEASONS."""
    Y = np.where(np.arange(700) % 7 == 5, 5, 1)[:, None] * noise(700, 20)
    std = fit(Y, horizon=7, seasons=(7, 70)).forecast(Y[:140]).std.mean(axis=1)
    assert std[5] > 2.2 * std[2]


def test_one_busy_phase_is_not_averaged_with_its_neighbours():
    """_STANDS_OUT."""
    Y = np.where(np.arange(700) % 7 == 5, 5, 1)[:, None] * noise(700, 20)
    std = fit(Y, horizon=7, seasons=7).forecast(Y).std.mean(axis=1)
    assert std[5] > 1.3 * std[4]
