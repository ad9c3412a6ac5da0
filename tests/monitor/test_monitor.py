"""The monitor's indices, limits and contributions, against algebra and planted truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from sklearn.base import clone

from predvar import BoxTiao, DataWarning, DiCCA, LaVAR, Monitor, NotFittedError, OneShot, PredVAR


def plant(rows, channels=8, seed=0):
    """Two AR(2) oscillations under white noise, in channels of unequal units."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((2, channels))
    units = 10 ** rng.uniform(-2, 2, channels)
    shocks = rng.standard_normal((rows, 2))
    latent = np.c_[
        signal.lfilter([1], [1, -1.7, 0.9], shocks[:, 0]),
        signal.lfilter([1], [1, -0.9, 0.8], shocks[:, 1]),
    ]
    return (latent @ mixing + 0.5 * rng.standard_normal((rows, channels)) + 20) * units


ROWS = plant(23_000)
TRAIN = ROWS[:3000]
NEW = ROWS[3000:3200]


@pytest.fixture(scope="module")
def monitor():
    return Monitor(PredVAR(2, 2)).fit(TRAIN)


def distances(rows, covariance):
    return np.sum(rows * np.linalg.solve(covariance, rows.T).T, axis=1)


@pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
def test_the_indices_split_the_mahalanobis_distance_of_the_one_step_error(method):
    monitor = Monitor(method(2, 2)).fit(TRAIN)
    model = monitor.estimator_
    found = monitor.check(NEW)
    errors = NEW - model.predict(NEW)
    assert_allclose(found.combined, distances(errors, model.noise_cov_), rtol=1e-6)
    assert_allclose(found.dynamic, distances(errors @ model.weights_, model.innovation_cov_))
    static = (NEW - model.mean_) @ model.static_weights_
    assert_allclose(found.static, np.sum(static**2, axis=1), rtol=1e-6)
    assert_array_equal(found.alarm[2:], found.combined[2:] > monitor.limits_.combined)


def test_limits_are_matched_to_five_held_out_blocks(monitor):
    held_out = []
    for start, stop in 600 * np.c_[0:5, 1:6]:
        runs = [run for run in (TRAIN[:start], TRAIN[stop:]) if len(run) > 2]
        model = PredVAR(2, 2).fit(runs)
        block = TRAIN[start:stop]
        held_out += [*distances((block - model.predict(block))[2:], model.noise_cov_)]
    mean = np.mean(held_out)
    variance = np.var(held_out, ddof=1)
    expected = variance / (2 * mean) * stats.chi2.isf(0.01, 2 * mean**2 / variance)
    assert monitor.limits_.combined == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("alpha", [0.01, 0.05])
def test_each_index_raises_its_share_of_false_alarms(alpha):
    monitor = Monitor(PredVAR(2, 2), alpha).fit(TRAIN)
    found = monitor.check(ROWS[3000:])
    for name, limit in monitor.limits_._asdict().items():
        assert 0.7 * alpha < np.mean(getattr(found, name) > limit) < 1.3 * alpha


@pytest.mark.parametrize(("rows", "channels"), [(150, 400), (220, 200), (260, 200), (500, 200)])
def test_limits_hold_with_few_rows_for_the_channels(rows, channels):
    Y = plant(rows + 2000, channels)
    monitor = Monitor(PredVAR(2, 2)).fit(Y[:rows])
    assert monitor.check(Y[rows:]).alarm.mean() < 0.04
    Y[rows:, 7] += 10 * Y[:, 7].std()
    assert monitor.check(Y[rows:]).alarm.mean() > 0.95
    assert np.nanmean(monitor.contributions(Y[rows:]), axis=0).argmax() == 7


@settings(max_examples=10)
@given(st.permutations(range(8)), st.integers(-30, 30), st.sampled_from([0, 1e4]))
def test_nothing_depends_on_channel_order_units_or_offset(monitor, order, power, offset):
    def changed(rows):
        return (rows[:, order] + offset) * 3.0**power

    other = Monitor(PredVAR(2, 2)).fit(changed(TRAIN))
    assert_allclose(other.limits_, monitor.limits_, rtol=1e-4)
    assert_allclose(other.check(changed(NEW)), monitor.check(NEW), atol=1e-3)
    assert_allclose(
        other.contributions(changed(NEW)), monitor.contributions(NEW)[:, order], atol=1e-3
    )


@pytest.mark.parametrize("index", ["combined", "dynamic", "static"])
def test_a_contribution_is_the_fall_from_the_best_offset(monitor, index):
    rows = NEW[:3] + 2 * TRAIN.std(axis=0) * np.eye(8)[3]
    before = getattr(monitor.check(rows), index)[-1]
    falls = np.empty((3, 8))
    for onset, channel in np.ndindex(falls.shape):
        step = np.outer(np.arange(3) >= onset, np.eye(8)[channel] * TRAIN.std(axis=0))
        up, down = (getattr(monitor.check(rows + sign * step), index)[-1] for sign in (1, -1))
        falls[onset, channel] = (up - down) ** 2 / (8 * (up + down - 2 * before))  # a parabola
    assert_allclose(monitor.contributions(rows, index)[-1], falls.max(axis=0), rtol=1e-6)


@pytest.mark.parametrize("channel", range(8))
def test_contributions_find_a_planted_sensor_bias(monitor, channel):
    biased = NEW.copy()
    biased[100:, channel] += 6 * np.sqrt(monitor.estimator_.noise_cov_[channel, channel])
    assert monitor.check(biased).alarm[100:].mean() > 0.9
    assert np.mean(monitor.contributions(biased)[100:].argmax(axis=1) == channel) > 0.95


def test_a_jolt_along_the_loadings_shows_in_the_dynamic_index_alone(monitor):
    jolted = NEW.copy()
    jolted[50] += 3 * monitor.estimator_.loadings_[:, 0]
    found = monitor.check(jolted)
    assert found.dynamic[50] > 3 * monitor.limits_.dynamic
    assert_allclose(found.static, monitor.check(NEW).static)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("channel", [8, 9, 10, 11])
def test_a_constant_copied_or_summed_channel_alarms_when_it_stops_being_so(dtype, channel):
    Y = ROWS[:4000] / ROWS.std(axis=0)
    Y = np.c_[Y, np.full(4000, 0.1), np.zeros(4000), Y[:, 0], Y[:, 1] - 2 * Y[:, 2]]
    monitor = Monitor(PredVAR(2, 2)).fit(Y[:3000].astype(dtype))
    for other in ("f8", "f4"):
        assert monitor.check(Y[3000:].astype(other)).alarm.mean() < 0.03
    Y[3000:, channel] += 0.05
    assert monitor.check(Y[3000:]).alarm.all()
    blamed = monitor.contributions(Y[3000:])[2:].mean(axis=0).argmax()
    assert blamed in {10: (0, 10), 11: (1, 2, 11)}.get(channel, (channel,))


@pytest.mark.parametrize("sentinel", [1e308, -1e308, 1e30])
def test_a_historians_sentinel_alarms_and_is_blamed(monitor, sentinel):
    rows = NEW[:20].copy()
    rows[10, 4] = sentinel
    assert monitor.check(rows).alarm[10:13].all()
    assert_allclose(monitor.check(rows).combined[13:], monitor.check(NEW[:20]).combined[13:])
    assert monitor.contributions(rows)[10].argmax() == 4


def test_gaps_hide_only_what_they_must():
    train = TRAIN.copy()
    rows = NEW[:12].copy()
    train[[500, 501, 1700], [0, 3, 5]] = rows[5, 1] = np.nan
    monitor = Monitor(PredVAR(2, 2, missing="drop")).fit(train)
    runs = Monitor(PredVAR(2, 2)).fit([TRAIN[:500], TRAIN[502:1700], TRAIN[1701:]])
    assert_allclose(monitor.limits_, runs.limits_, rtol=1e-6)
    rows[6, 0] += 100 * TRAIN[:, 0].std()
    found = monitor.check(rows)
    assert np.flatnonzero(np.isnan(found.combined)).tolist() == [0, 1, 5, 6, 7]
    assert np.flatnonzero(np.isnan(found.static)).tolist() == [5]
    assert found.alarm[5:7].tolist() == [False, True]
    assert_array_equal(np.isnan(monitor.contributions(rows)[:, 0]), np.isnan(found.combined))
    with pytest.raises(ValueError, match="row 5, column 1"):
        runs.check(rows)


def test_a_model_may_lack_either_part():
    noise = np.random.default_rng(0).standard_normal((6000, 4))
    monitor = Monitor().fit(noise[:2000])
    found = monitor.check(noise[2000:])
    assert (monitor.estimator_.n_components_, monitor.limits_.dynamic) == (0, 0)
    covariance = np.cov(noise[:2000].T, ddof=0)
    expected = distances(noise[2000:] - noise[:2000].mean(axis=0), covariance)
    assert_allclose(found.combined, expected, rtol=0.02)
    assert 0.005 < found.alarm.mean() < 0.02
    assert monitor.live().check(noise[2000]).combined == pytest.approx(found.combined[0])
    assert monitor.contributions([[0, 0, 9, 0]]).argmax() == 2

    full = Monitor(PredVAR(8, 2)).fit(TRAIN)
    assert full.limits_.static == 0
    assert_array_equal(full.check(NEW).combined, full.check(NEW).dynamic)
    assert not full.contributions(NEW, "static").any()


def test_limits_and_model_are_frozen_at_fit():
    template = PredVAR(2, 2)
    monitor = Monitor(template).fit(TRAIN)
    limits = monitor.limits_
    before = monitor.check(NEW)
    assert not hasattr(template, "loadings_")
    monitor.estimator_.fit(NEW)
    monitor.set_params(alpha=0.5, estimator__order=1).check(NEW * 2)
    with pytest.raises(ValueError, match="row 0"):
        monitor.fit(TRAIN * np.nan)
    assert monitor.limits_ == limits
    assert_array_equal(monitor.check(NEW), before)
    assert repr(clone(monitor)) == "Monitor(estimator=PredVAR(n_components=2, order=1), alpha=0.5)"


def test_an_upset_in_the_training_rows_warns():
    train = TRAIN.copy()
    train[1000, 0] += 500 * TRAIN[:, 0].std()
    with pytest.warns(DataWarning, match="one steady state"):
        Monitor(PredVAR(2, 2)).fit(train)


def test_misuse_is_refused_with_its_cause(monitor):
    import dask.array as da

    for alpha in (0, 1, 5, np.nan, "0.01", None, True):
        with pytest.raises(ValueError, match="alpha must lie between"):
            Monitor(alpha=alpha).fit(TRAIN)
    with pytest.raises(TypeError, match="estimator must be"):
        Monitor(PredVAR).fit(TRAIN)
    with pytest.raises(NotFittedError):
        Monitor().check(NEW)
    with pytest.raises(ValueError, match="Too few rows to set limits"):
        Monitor(PredVAR(1, 1, shrinkage=0)).fit(TRAIN[:9, :1])
    with pytest.raises(ValueError, match="index must be one of"):
        monitor.contributions(NEW, "T2")
    with pytest.raises(ValueError, match="expecting 8"):
        monitor.check(NEW[:, :7])
    for call in (Monitor().fit, monitor.check, monitor.contributions):
        with pytest.raises(TypeError, match="Dask"):
            call(da.from_array(NEW))


def test_tennessee_eastman(tep):
    monitor = Monitor(PredVAR(13, 3), alpha=0.01).fit(tep("d00"))
    assert monitor.check(tep("d00_te")).alarm[3:].mean() <= 0.025
    runs = [tep(f"d{fault:02}_te") for fault in range(1, 22)]
    checks = monitor.check(runs[:20])
    with pytest.warns(DataWarning, match="frozen: channels 25 "):  # fault 21 is a stuck valve
        checks.append(monitor.check(runs[20]))
    assert np.mean([found.alarm[160:] for found in checks]) >= 0.79
