"""The behaviour that each statistical constant of the gap filler and of `despike` protects.

Each test fails when the constant that its docstring names is disabled. A few more such tests are in
the other files of this folder, with the same kind of docstring.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from predvar import PredVAR, datasets, despike
from predvar._gaps import impute, smoother
from tests.gaps.helpers import autoregressions, factor_rows, holed, quality

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


def filling(n_components=2, order=1):
    return PredVAR(n_components, order, missing="fill")


def excess_predictability(truth, share):
    """Return how much the filling raises the mean predictability above the complete data's."""
    through_gaps = filling().fit(holed(truth, share))
    return np.mean(through_gaps.predictability_ - filling().fit(truth).predictability_)


# The rounds


def test_the_first_guess_does_not_leave_its_errors_in_the_model():
    """`rounds._MEAN_ROUNDS`: drawing from the first models makes the fills worse."""
    truth, _ = datasets.planted(1000, 20, 2, 2, seed=0)
    gapped = holed(truth, 0.5)
    assert quality(filling(2, 2).fit(gapped), gapped, truth).error < 0.46


def test_the_rounds_go_on_until_the_bands_cover():
    """`rounds._SETTLED_CHANGE` and `_MOST_ROUNDS`: after the first draw they cover 84%."""
    truth = factor_rows(330, 30, noise=1, pole=0.6)
    gapped = holed(truth, 0.6)
    assert quality(filling().fit(gapped), gapped, truth).coverage > 0.92


def test_the_rounds_do_not_confirm_an_overfitted_model():
    """`rounds._LEAST_SHRINKAGE`: without it the excess is about 0.05."""
    truths = [factor_rows(330, 30, noise=0.2, seed=seed) for seed in range(3)]
    assert np.mean([excess_predictability(truth, 0.5) for truth in truths]) < 0.04


def test_a_draw_is_solved_far_enough_not_to_be_too_smooth():
    """`rounds._STEPS_PER_DRAW`: one step leaves an excess of over 0.05."""
    assert excess_predictability(factor_rows(600, 12, noise=0.05), 0.6) < 0.043


def test_a_long_outage_adds_no_windows():
    """`fitting._LONGEST_DRAWN_OUTAGE`: rows that are wholly drawn would pass for evidence."""
    rows = factor_rows(600, 8)
    rows[200:400] = np.nan
    outside = PredVAR(2, 1).fit([rows[:200], rows[400:]])
    assert_allclose(filling().fit(rows).coefs_, outside.coefs_)


def test_very_wide_data_learns_its_gap_model_from_enough_rows(monkeypatch):
    """`fitting._FEWEST_COPIED_ROWS`, where the spare memory holds only a few rows."""
    monkeypatch.setattr("predvar._gaps.fitting.SPARE_BYTES", 8 * 10 * 6)
    truth = factor_rows(800, 10)
    assert quality(filling().fit(truth), holed(truth), truth).coverage > 0.92


# The gap model


def test_a_channels_own_oscillation_fills_its_gaps():
    """`estimation.OWN_LAGS`: a single lag doubles the error."""
    shocks = np.random.default_rng(0).standard_normal((1000, 8))
    truth = lfilter([1], [1, -1.6, 0.9], shocks, axis=0)
    gapped = holed(truth, 0.1)
    assert quality(filling(1, 1).fit(gapped), gapped, truth).error < 0.2


def test_far_too_many_latent_variables_do_not_spoil_the_bands():
    """`estimation._KEPT_COMPONENTS`: with all 50 they cover 73% of new cells."""
    training, new = np.split(factor_rows(700, 60), [400])
    assert quality(filling(50, 3).fit(training), holed(new), new).coverage > 0.87


def test_a_long_series_fills_by_all_its_real_latent_variables():
    """`estimation._WINDOWS_PER_COMPONENT`: with only 20 of the 30 the error is 0.38."""
    shocks = np.random.default_rng(0).standard_normal((4000, 30))
    truth = lfilter([0.3], [1, 0, 0, 0, -0.95], shocks, axis=0)
    assert quality(filling(30, 4).fit(truth), holed(truth[:200], 0.1), truth[:200]).error < 0.35


def test_a_channel_that_starts_late_finds_its_loadings():
    """`estimation._SPARSE_SHARE`: without it the error is 0.4, and the bands cover 64%."""
    truth = factor_rows(1500, 10, noise=0.1, pole=0.99)
    gapped = truth.copy()
    gapped[:1200, 0] = np.nan
    found = quality(filling().fit(gapped), gapped, truth)
    assert found.error < 0.25
    assert found.coverage > 0.85


def test_a_constant_channel_with_gaps_is_filled():
    """`estimation._LEAST_SQUARES`: its autocorrelation would be 0 / 0."""
    truth = factor_rows(300, 5)
    truth[:, 0] = 1
    gapped = holed(truth, 0.1)
    assert_array_equal(filling().fit(gapped).impute(gapped)[:, 0], 1)


def test_a_full_covariance_from_few_rows_gives_honest_bands():
    """`estimation._RIDGES`: with the smallest ridge they cover 65%."""
    training, new = np.split(factor_rows(400, 60, noise=1), [100])
    assert quality(filling().fit(training), holed(new, 0.1), new).coverage > 0.9


def test_the_default_ridge_does_not_hide_what_the_channels_share():
    """`estimation._LARGEST_DEFAULT_RIDGE`: a ridge of p / n gives an error of 0.10."""
    training, new = np.split(factor_rows(400, 60, n_factors=5, noise=0.1), [100])
    assert quality(PredVAR(2, 1).fit(training), holed(new, 0.1), new).error < 0.092


def test_factors_from_few_rows_give_honest_bands():
    """`estimation._ROWS_PER_FACTOR` and `_POWER_STEPS`: without either they cover under 5%."""
    training, new = np.split(factor_rows(100, 300, n_factors=3, noise=1, pole=0.5), [40])
    assert quality(filling().fit(training), holed(new), new).coverage > 0.88


def test_wide_data_of_exact_copies_is_filled():
    """`estimation._LEAST_OWN_SHARE`: the factors alone would be a singular covariance."""
    copies = np.tile(np.random.default_rng(0).standard_normal((260, 3)), (1, 100))
    training, new = np.split(copies, [200])
    assert quality(filling(1, 1).fit(training), holed(new), new).error < 0.01


def test_the_fills_and_their_deviations_are_solved_accurately(monkeypatch):
    """`impute._MOST_STEPS`, `_MEAN_TOL` and `_DRAW_TOL`, and `smoother._VARIANCE_DRAWS`."""
    truth = factor_rows(300, 10)
    gapped = holed(truth, 0.3).copy()
    gapped[100:110] = np.nan
    model = filling().fit(truth)
    filled, std = model.impute(gapped, return_std=True)

    monkeypatch.setattr(impute, "_MOST_STEPS", 10_000)
    monkeypatch.setattr(impute, "_MEAN_TOL", 1e-14)
    monkeypatch.setattr(impute, "_DRAW_TOL", 1e-6)
    monkeypatch.setattr(smoother, "_VARIANCE_DRAWS", 200)
    exact, exact_std = model.impute(gapped, return_std=True)
    is_hidden = np.isnan(gapped)
    assert (np.abs(filled - exact) <= 0.02 * exact_std).all()
    assert np.std(std[is_hidden] / exact_std[is_hidden]) < 0.04


# Channels that are seldom read


def quality_when_read_every(step, truth):
    """Return the quality of the fills when the first channel is read only every few rows."""
    gapped = truth.copy()
    gapped[np.arange(len(truth)) % step > 0, 0] = np.nan
    return quality(filling().fit(gapped), gapped, truth)


def test_a_slow_channel_is_filled_from_its_own_readings():
    """`sparse._FEW_PAIRS` and `_TIME_CONSTANTS`: without either the error is about 1."""
    truth = factor_rows(600, 15)
    truth[:, :1] = autoregressions(600, 1, pole=0.99, seed=7)
    assert quality_when_read_every(5, truth).error < 0.3


def test_a_seldom_read_channel_is_filled_from_several_factors():
    """`sparse._MOST_AXES`: with one the error is 0.7."""
    assert quality_when_read_every(10, factor_rows(600, 15, n_factors=4, noise=0.2)).error < 0.4


def test_its_factors_are_found_among_many_noisy_channels():
    """`sparse._POWER_STEPS`: random axes give an error of 0.56."""
    truth = factor_rows(600, 100, noise=2)
    truth[:, 0] = autoregressions(600, 2, pole=0.9, seed=1).sum(axis=1)
    assert quality_when_read_every(20, truth).error < 0.35


def test_a_dozen_readings_are_not_overfitted():
    """`sparse._READINGS_PER_REGRESSOR`: with a regressor for each, the bands cover under half."""
    truths = [factor_rows(400, 15, noise=1, seed=seed) for seed in (0, 10, 20)]
    assert np.mean([quality_when_read_every(34, truth).coverage for truth in truths]) > 0.9


# Spikes


def noise(n, p):
    return np.random.default_rng(0).standard_normal((n, p))


def spikes_in(rows):
    return np.argwhere(np.isnan(despike(rows, fill=False))).tolist()


def test_a_spike_is_found_and_gaussian_noise_is_not():
    """`despike._THRESHOLD`."""
    rows = noise(5000, 3)
    rows[100, 1] = 10
    assert spikes_in(rows) == [[100, 1]]


def test_a_jump_of_a_common_factor_is_no_spike():
    """`despike._MOST_AXES` and `_POWER_STEPS`."""
    rng = np.random.default_rng(1)
    loadings = rng.standard_normal((8, 100))
    factors = 0.5 * rng.standard_normal((1000, 8))
    factors[500, 0] = 25
    assert spikes_in(factors @ loadings + noise(1000, 100)) == []


def test_few_channels_tell_a_spike_from_a_shared_jump():
    """`despike._CHANNELS_PER_AXIS`: more axes would explain every cell by itself."""
    rows = factor_rows(1000, 8, noise=0.3, pole=0)
    rows[500] += 20 * np.random.default_rng(2).standard_normal((2, 8))[0]
    rows[700, 3] += 30
    assert spikes_in(rows) == [[700, 3]]


def test_one_spike_among_three_channels_spares_the_other_two():
    """`despike._BAD_ROW_SPIKES`."""
    rows = noise(500, 3)
    rows[100, 0] = 12
    assert spikes_in(rows) == [[100, 0]]


def test_a_row_of_many_spikes_is_taken_out_whole_and_one_of_few_is_not():
    """`despike._BAD_ROW_SHARE`."""
    rows = noise(1000, 100)
    rows[200, ::2] += np.random.default_rng(1).uniform(20, 200, 50)
    rows[600, [10, 30, 50, 70]] += 30
    n_found = np.isnan(despike(rows, fill=False)).sum(axis=1)
    assert n_found[[200, 600]].tolist() == [100, 4]


def test_events_with_a_weaker_neighbour_are_no_spikes():
    """`despike._NEIGHBOUR_THRESHOLD` and `_PATCHY_SHARE`."""
    rng = np.random.default_rng(1)
    pixels = rng.uniform(-1, 1, (400, 600))
    for row in range(5, 395, 10):
        left = rng.integers(590)
        pixels[row - 3 : row + 4, left : left + 2] = 0
        pixels[row, left : left + 2] = [10, 2.8]
    assert spikes_in(pixels) == []


def test_spikes_that_are_neighbours_by_chance_are_still_spikes():
    """`despike._PATCHY_SHARE`."""
    rows = noise(1000, 100)
    rows[np.arange(10, 910, 30), np.arange(0, 90, 3)] += 30
    rows[955, 94:96] += 30
    assert len(spikes_in(rows)) == 32


def test_a_channel_that_moves_in_bursts_has_no_spikes():
    """`despike._GAUSSIAN_QUANTILES` and `_SAMPLED_ROWS`: the median sees only the calm rows."""
    rows = noise(2000, 1)
    rows[:1400] *= 0.1
    assert len(spikes_in(rows)) <= 2
