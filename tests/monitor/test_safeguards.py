"""For each of the monitor's thresholds, the behaviour that it protects.

Warnings are errors here, so a test that expects none only needs to make the call.
"""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from predvar import DataWarning, Monitor, PredVAR, datasets
from predvar._core.charting import rescale_to_whole_rows
from predvar._core.kalman import Kalman
from predvar._model.state_space import Indices, KalmanOutput
from predvar._monitor.calibration import _match_moments, _stepwise_helps
from predvar._monitor.chart import no_gap_correction
from predvar._monitor.limits import control_limit
from predvar._monitor.rounding import estimate_resolution, sample_positions
from predvar._monitor.scorer import PerIndex
from predvar._monitor.stepwise import find_stepwise_variables

N = 2000


def planted(n_rows=2 * N, n_channels=8, seed=0):
    return datasets.planted(n_rows, n_channels, 3, 2, seed=seed)[0]


def fit(rows, n_components=3, missing="raise", **options):
    return Monitor(PredVAR(n_components, 2, missing=missing), **options).fit(rows)


def alarm_rate(monitor, rows):
    return monitor.check(rows).alarm.mean()


def with_sum(noise=0.0):
    Y = planted()
    error = noise * np.random.default_rng(0).standard_normal(len(Y))
    return np.c_[Y, Y[:, 0] - Y[:, 1] + error]


def test_a_float32_copy_of_a_constant_does_not_alarm():
    """CONSTANT_UNIT"""
    Y = np.c_[planted(), np.full(2 * N, 0.1)]
    assert alarm_rate(fit(Y[:N]), Y[N:].astype("f4")) < 0.03


def test_a_constant_zero_that_moves_gives_a_finite_index():
    """_MAX_CONSTANT_DISTANCE"""
    Y = np.c_[planted(), np.zeros(2 * N)]
    Y[N:, -1] = 1
    check = fit(Y[:N]).check(Y[N:])
    assert check.alarm.all()
    assert np.isfinite(check.static).all()


def test_a_float32_copy_of_an_exact_sum_does_not_alarm():
    """_MIN_TOLERANCE"""
    Y = with_sum()
    assert alarm_rate(fit(Y[:N]), Y[N:].astype("f4")) < 0.03


def test_a_sum_may_be_as_inexact_as_it_was_in_training():
    """_TOLERANCE_MARGIN: the model has forgotten the early rows, in which the sum was inexact."""
    Y = with_sum()
    error = 0.05 * np.random.default_rng(0).standard_normal(len(Y))
    Y[:100, -1] += error[:100]
    Y[N:, -1] += error[N:]
    monitor = Monitor(PredVAR(3, 2, half_life=40)).fit(Y[:N])
    assert alarm_rate(monitor, Y[N:]) < 0.05


def test_a_sum_that_fails_in_one_block_does_not_blind_the_monitor():
    """_IGNORING_TOLERANCE"""
    Y = with_sum()
    Y[900:1100, -1] += 0.3 * np.random.default_rng(0).standard_normal(200)
    Y[N:, 4] += 5 * Y[:, 4].std()
    assert alarm_rate(fit(Y[:N]), Y[N:]) > 0.9


def test_a_huge_value_alarms_with_a_finite_index():
    """_MAX_SAFE_INDEX, and the Kalman filter's MAX_CELL"""
    Y = planted()
    monitor = fit(Y[:N], n_components=8)
    for exponent in [*np.arange(152, 155, 0.05), 308]:
        rows = Y[N : N + 10].copy()
        rows[5, 0] = 10.0**exponent
        check = monitor.check(rows)
        assert check.alarm[5]
        assert np.isfinite(check.combined[2:]).all()


def test_a_huge_resolution_only_silences_its_channel():
    """_MAX_RESOLUTION"""
    Y = planted()
    monitor = fit(Y[:N], resolution={0: 1e200})
    assert alarm_rate(monitor, Y[N:]) < 0.03


def stepwise_variables(level):
    return find_stepwise_variables(level[1:, None], np.diff(level)[:, None])


def test_an_oscillation_with_heavy_tailed_noise_is_not_stepwise():
    """_MIN_KURTOSIS: a sine has a kurtosis of 1.5, and these innovations one of about 7."""
    rng = np.random.default_rng(0)
    innovations = rng.standard_normal((20_000, 1)) * (rng.random((20_000, 1)) < 0.42)
    latent = 100 * np.sin(np.arange(20_000) / 7)[:, None] + innovations
    assert not find_stepwise_variables(latent, innovations).step_factors.size


def test_outliers_are_not_steps():
    """_MIN_KURTOSIS_RATIO"""
    level = np.random.default_rng(0).standard_normal(N)
    level[::200] += 30
    assert not stepwise_variables(level).step_factors.size


def test_one_brief_excursion_does_not_pin_the_level():
    """_MIN_STEPS"""
    level = 1e-3 * np.random.default_rng(0).standard_normal(N)
    level[1000:1020] += 1
    found = stepwise_variables(level)
    assert found.step_factors.size
    assert not found.level_weights.any()


def test_a_set_point_that_wanders_may_leave_its_training_range():
    """_DICKEY_FULLER_CRITICAL"""
    Y = planted()
    rng = np.random.default_rng(0)
    jumps = (rng.random(len(Y)) < 1 / 40) * rng.standard_normal(len(Y))
    jumps[N:] = np.abs(jumps[N:])
    Y[:, 0] = np.cumsum(jumps)
    assert alarm_rate(fit(Y[:N], n_components=4), Y[N:]) < 0.05


@pytest.fixture(scope="module")
def unwatched_steps():
    """A scorer with a stepwise variable whose level is not watched, and held-out values for it."""
    Y = planted(N)
    Y[:, 0] = np.repeat(Y[::200, 0], 200)
    scorer = fit(Y, n_components=4)._fitted().scorer
    assert scorer.has_stepwise_variables
    assert not scorer.level_weights.any()
    return scorer, np.random.default_rng(0).chisquare(8, N)


def test_steps_are_allowed_for_only_if_they_scatter_the_index(unwatched_steps):
    """_MAX_STEPWISE_VARIANCE"""
    scorer, steady = unwatched_steps
    assert _stepwise_helps(scorer, before=steady + 100 * (np.arange(N) % 100 == 0), after=steady)
    assert not _stepwise_helps(scorer, before=1.05 * steady, after=steady)


def test_steps_are_not_allowed_for_in_rows_that_drift(unwatched_steps):
    """_MAX_STEPWISE_INFLATION"""
    scorer, steady = unwatched_steps
    assert not _stepwise_helps(scorer, before=30 * steady, after=6 * steady)


def test_training_rows_that_change_from_block_to_block_warn():
    """_MAX_INFLATION: no single row stands out, as each block has an offset of its own."""
    Y = planted(N)
    for block in range(5):
        Y[400 * block : 400 * (block + 1), block] += 30 * Y[:, block].std()
    with pytest.warns(DataWarning, match="one steady state"):
        fit(Y, n_components=1)


def test_rescaled_rows_with_gaps_have_the_mean_that_the_chart_expects():
    """_N_MOMENT_ITERATIONS: this index scatters more than the chi-squared of the first guess."""
    scorer = fit(planted(N), missing="fill")._fitted().scorer
    rng = np.random.default_rng(0)
    n_rows = 20_000
    # Each degree of freedom is a gamma with the mean 1, and twice the variance of a chi-squared.
    indices = Indices(
        dynamic=rng.gamma(3 / 4, 4, n_rows),
        static=rng.gamma(1 / 4, 4, n_rows),
        dynamic_lost=np.zeros(n_rows),
        static_lost=np.full(n_rows, 4.0),
    )
    chart, _ = _match_moments(scorer, indices, no_gap_correction(), ewma_weight=1.0)
    dynamic, static = chart.rescale(scorer, indices)
    assert np.mean(dynamic + static) == pytest.approx(chart.mean.combined, rel=0.003)


def test_a_model_whose_static_part_is_only_a_sum_has_no_static_limit():
    """_NO_FREEDOM"""
    assert fit(with_sum()[:N], n_components=8).limits_.static == 0


def test_one_wild_value_does_not_pull_the_limit_down():
    """HEAVY_TAIL_VARIANCE"""
    values = np.random.default_rng(0).chisquare(8, 5000)
    values[0] = 1e7
    limit = control_limit(values, alpha=0.01, ewma_weight=1.0)
    assert limit == pytest.approx(stats.chi2.isf(0.01, 8), rel=0.1)


def test_equal_values_stay_below_their_limit_despite_rounding():
    """_MIN_RELATIVE_VARIANCE and _ROUNDING_MARGIN"""
    limit = control_limit(np.full(100, 2.0), alpha=0.01, ewma_weight=1.0)
    assert 2 * (1 + 1e-9) < limit < 2.001


def test_a_smoothed_index_of_new_rows_averages_what_the_chart_expects():
    """_FOLD_SHARE"""
    ratios = []
    for seed in range(4):
        Y = planted(1300, 100, seed)
        monitor = Monitor(PredVAR(3, 2), smoothing=10).fit(Y[:300])
        observed = np.nanmean(monitor.check(Y[300:]).combined)
        ratios.append(observed / monitor._fitted().chart.mean.combined)
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
def test_smoothed_limits_are_usable_with_as_few_effective_rows_as_channels():
    """_MAX_COVARIANCE_BIAS"""
    Y = planted(1200, 100)
    monitor = Monitor(PredVAR(3, 2, half_life=40), smoothing=10).fit(Y[:1000])
    assert monitor.limits_.combined > 0


def test_a_monitor_that_fills_gaps_has_an_ascending_gap_correction():
    """_MIN_SHARE_SPACING: unmasked whole rows would otherwise repeat the last point."""
    correction = fit(planted(N), missing="fill")._fitted().chart.gap_correction
    assert (np.diff(correction.shares) > 0).all()


def holding(Y, channel, start, length):
    """Return a copy in which a channel rests at its mean."""
    Y = Y.copy()
    Y[start : start + length, channel] = Y[:, channel].mean()
    return Y


@pytest.mark.parametrize(
    ("in_training", "in_new_rows"),
    [(0, 10), (30, 90), (300, 1900)],
    ids=["_BASE_REPEATS", "_REPEAT_MARGIN", "_SET_POINT_SHARE"],
)
def test_repeats_like_those_of_training_are_no_frozen_sensor(in_training, in_new_rows):
    """_BASE_REPEATS, _REPEAT_MARGIN and _SET_POINT_SHARE, one in each case"""
    Y = np.c_[planted(), np.random.default_rng(1).standard_normal(2 * N)]
    monitor = fit(holding(Y[:N], -1, start=500, length=in_training))
    monitor.check(holding(Y[N:], -1, start=50, length=in_new_rows))


def test_a_few_values_show_no_step_of_their_own():
    """_MIN_DISTINCT_VALUES"""
    sample = np.random.default_rng(0).standard_normal((256, 3))
    sample[:, 0] = np.where(sample[:, 0] > 0, 100, 0)
    assert estimate_resolution(sample)[0] < 1e-9


def test_only_a_real_grid_gives_a_step():
    """_GRID_TOLERANCE"""
    values = np.random.default_rng(0).standard_normal((256, 1))
    assert estimate_resolution(values) < 1e-11
    assert_allclose(estimate_resolution(np.rint(values / 0.037) * 0.037), 0.037)


def test_the_sampled_rows_show_the_step_of_a_converter():
    """_N_SAMPLED_ROWS"""
    values = np.rint(planted() / 0.0037) * 0.0037
    assert_allclose(estimate_resolution(values[sample_positions(len(values))]), 0.0037)


def test_one_round_value_does_not_set_the_step():
    """_N_VALUES_READ"""
    values = np.random.default_rng(0).standard_normal((256, 1))
    values[0] = -100
    assert estimate_resolution(values) < 1e-11


def test_a_fault_in_rows_that_are_rounded_like_the_training_rows_is_not_put_down_to_rounding():
    """_MIN_COARSENING"""
    Y = planted()
    Y = np.c_[Y, Y[:, :4] + Y[:, 4:], Y[:, :4] - Y[:, 4:]].round(1)
    monitor = fit(Y[:N])
    Y[N:, 0] += 2
    assert alarm_rate(monitor, Y[N:].round(1)) > 0.9


def test_a_fault_in_harmlessly_rounded_rows_is_not_put_down_to_rounding():
    """_HARMFUL_SHARE"""
    Y = planted()
    Y[N:, 4] += 5 * Y[:, 4].std()
    assert alarm_rate(fit(Y[:N]), Y[N:].round(3)) > 0.9


def test_nor_is_it_when_the_limit_lies_below_the_usual_index():
    """_MIN_HEADROOM"""
    Y = planted()
    assert alarm_rate(fit(Y[:N], alpha=0.7), Y[N:].round(3)) > 0.5


def test_a_rare_row_with_few_digits_does_not_warn():
    """_SUSPICIOUS_ALARM_RATE and _N_ALARMED_ROWS: such a row may be an entry made by hand."""
    Y = with_sum(noise=1e-3)
    monitor = fit(Y[:N], alpha=1e-6)
    rows = Y[N : N + 300].copy()
    rows[[50, 150]] = rows[[50, 150]].round(1)
    rows[[50, 150], -1] += 0.1
    assert monitor.check(rows).alarm[[50, 150]].all()
    live = monitor.live()
    assert sum(live.check(row).alarm for row in rows) >= 2


def test_an_unstable_model_survives_a_long_outage():
    """The Kalman filter's MAX_STATE_VARIANCE"""
    Y = planted(N)
    space = fit(Y, missing="fill")._fitted().scorer.space
    rows = np.full((3000, 8), np.nan)
    rows[-5:] = Y[:5]
    output = KalmanOutput.empty(len(rows), n_latent=3)
    Kalman(space._replace(coefs=5 * space.coefs)).run(rows, output)
    assert np.isfinite(output.indices.combined[-5:]).all()


def rescaled_static(value, freedom_left, relative_variance):
    """Rescale a static index that has the mean 10, and 10 degrees of freedom, in a whole row."""
    indices = Indices(
        dynamic=np.array([np.nan]),
        static=np.array([value]),
        dynamic_lost=np.zeros(1),
        static_lost=np.array([10 - freedom_left]),
    )
    freedom = PerIndex.from_parts(dynamic=2.0, static=10.0)
    _, static = rescale_to_whole_rows(
        indices,
        freedom=freedom,
        mean=freedom,
        relative_variance=PerIndex._make([relative_variance] * 3),
        gap_correction=no_gap_correction(),
    )
    return static.item()


def test_an_index_with_only_a_rounding_error_of_freedom_takes_its_usual_value():
    """The chart kernel's MIN_FREEDOM"""
    assert rescaled_static(1e-7, freedom_left=1e-9, relative_variance=0.2) == pytest.approx(10)


def test_a_small_index_stays_small_when_it_is_rescaled():
    """The chart kernel's WILSON_HILFERTY_LIMIT"""
    assert rescaled_static(1e-3, freedom_left=1.0, relative_variance=8.0) < 1


def test_a_live_checker_works_after_a_pickle_into_read_only_memory():
    Y = planted()
    live = fit(Y[:N]).live()
    buffers = []
    pickled = pickle.dumps(live, protocol=5, buffer_callback=buffers.append)
    frozen = [bytes(buffer) for buffer in buffers]
    copies = [bytearray(buffer) for buffer in frozen]
    loaded = pickle.loads(pickled, buffers=frozen)
    assert_allclose([loaded.check(row) for row in Y[:5]], [live.check(row) for row in Y[:5]])
    assert frozen == copies
