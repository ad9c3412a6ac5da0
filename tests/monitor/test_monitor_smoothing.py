"""Smoothed indices: what they are, what they find, and how often they cry wolf."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

from predvar import DataWarning, Monitor, PredVAR, datasets, load
from predvar._monitor.limits import ewma_variance

ROWS = datasets.planted(6000, 10, 3, 2, seed=0)[0]
TRAIN = ROWS[:2000]
NEW = ROWS[2000:]
KEPT = 0.5**0.1


@pytest.fixture(scope="module")
def plain():
    return Monitor(PredVAR(3, 2, missing="drop")).fit(TRAIN)


@pytest.fixture(scope="module")
def monitor():
    return Monitor(PredVAR(3, 2, missing="drop"), smoothing=10).fit(TRAIN)


def test_indices_and_contributions_are_weighted_means_with_that_half_life(plain, monitor):
    def weighted(values):
        return pd.DataFrame(values).ewm(halflife=10, adjust=False).mean().to_numpy()[400:]

    rows = NEW[:500]
    found, raw = (np.transpose(each.check(rows)[:3]) for each in (monitor, plain))
    assert_allclose(found[400:], weighted(raw))
    assert_allclose(monitor.contributions(rows)[400:], weighted(plain.contributions(rows)))
    assert_array_equal(np.isnan(found), np.isnan(raw))


def test_a_small_lasting_bias_is_found_and_blamed(plain, monitor):
    rows = NEW.copy()
    rows[:, 4] += 2.2 / np.sqrt(np.linalg.inv(plain.estimator_.noise_cov_)[4, 4])
    assert plain.check(rows).alarm.mean() < 0.2
    assert monitor.check(rows).alarm.mean() > 0.7
    assert np.mean(monitor.contributions(rows)[50:].argmax(axis=1) == 4) > 0.9


@pytest.mark.parametrize(("rows", "channels"), [(400, 8), (400, 50), (2000, 20)])
def test_false_alarms_are_near_alpha(rows, channels):
    rates = []
    for seed in range(10):
        Y = datasets.planted(rows + 5000, channels, 3, 2, seed=seed)[0]
        monitor = Monitor(PredVAR(3, 2, shrinkage=0), smoothing=10).fit(Y[:rows])
        rates.append(monitor.check(Y[rows:]).alarm.mean())
    assert 0.004 < np.mean(rates) < 0.02


@pytest.mark.parametrize("memory", [0, 0.9])
def test_the_variance_is_that_of_a_smoothed_autoregression(memory):
    values = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal(200_000))
    gain = (1 - KEPT) / (1 + KEPT) * (1 + memory * KEPT) / (1 - memory * KEPT)
    found = ewma_variance(values - values.mean(), 1 - KEPT)
    assert found == pytest.approx(gain / (1 - memory**2), rel=0.04)


def test_a_series_begins_quietly_and_a_sentinel_fades(monitor):
    assert np.mean([found.alarm for found in monitor.check(np.split(NEW, 400))]) < 0.01
    rows = NEW[:500].copy()
    rows[10, 3] = 1e308
    found = monitor.check(rows)
    assert found.alarm[10:100].all()
    assert_allclose(found.combined[400:], monitor.check(NEW[:500]).combined[400:], rtol=1e-4)
    assert not (monitor.contributions(rows) > 1.001 * found.combined[:, None]).any()


def test_a_row_at_a_time_equals_the_batch_through_gaps_and_jumps(monitor):
    rows = NEW[:80].copy()
    rows[[20, 50, 51], 2] = np.nan
    rows[30:40, 1] += 10
    frame = pd.DataFrame(rows, pd.date_range("2024", periods=85, freq="min").delete(range(45, 50)))
    live = monitor.live()
    found = []
    for number, row in enumerate(rows):
        if number == 45:
            live.reset()
        found.append(live.check(row))
    assert_allclose(np.transpose(found), np.array(monitor.check(frame), float))
    assert [found[44].alarm, found[45].alarm] == [True, False]


@pytest.mark.parametrize("smoothing", [-1, np.nan, np.inf, "10", True, [10]])
def test_a_wrong_half_life_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing must be a half-life"):
        Monitor(PredVAR(3, 2), smoothing=smoothing).fit(TRAIN)


def test_it_is_frozen_and_saved(tmp_path):
    monitor = Monitor(PredVAR(3, 2), smoothing=10, resolution=0.01).fit(TRAIN)
    expected = monitor.check(NEW)
    monitor.set_params(smoothing=2).save(path := tmp_path / "monitor.npz")
    assert repr(load(path)) == repr(clone(monitor))
    assert_array_equal(load(path).check(NEW), expected)

    entries = dict(np.load(path))
    header = json.loads(entries["header"].item())
    wrong = [{f"monitor/{name}": -entries[f"monitor/{name}"]} for name in ("mean", "resolution")]
    wrong += [{"monitor/weight": np.array(weight)} for weight in (0.0, 1.5)]
    for change in {"smoothing": -1}, {"resolution": [None]}, {"resolution": {}}, {"n_steps": 1}:
        wrong.append({"header": np.array(json.dumps(header | change).encode())})
    for change in wrong:
        np.savez(path, **entries | change)
        with pytest.raises(ValueError, match="damaged"):
            load(path)


def test_scikit_learn_reads_its_tags(monitor):
    assert get_tags(monitor).input_tags.allow_nan
    assert not get_tags(Monitor()).input_tags.allow_nan
    pipeline = make_pipeline(StandardScaler(), Monitor(PredVAR(3, 2))).fit(TRAIN)
    assert pipeline.__sklearn_is_fitted__()
    assert pipeline[-1].n_features_in_ == 10


def test_tennessee_eastman(tep):
    monitor = Monitor(PredVAR(13, 3), smoothing=10).fit(tep("d00"))
    runs = [tep(f"d{fault:02}_te") for fault in range(1, 22)]
    with pytest.warns(DataWarning, match="frozen"):  # fault 21 is a stuck valve
        alarms = np.array([found.alarm for found in monitor.check(runs)])
    assert monitor.check(tep("d00_te")).alarm.mean() <= 0.02
    assert alarms[:, :160].mean() <= 0.02
    assert alarms[:, 160:].mean() >= 0.86


def test_a_forgetting_estimator_sets_limits_on_the_rows_it_remembers():
    other = datasets.planted(3000, 10, 3, 2, seed=1)[0]
    monitor = Monitor(PredVAR(3, 2, half_life=200)).fit(np.vstack([other, TRAIN]))
    assert 0.003 < monitor.check(NEW).alarm.mean() < 0.02
    assert monitor.check(other).alarm.mean() > 0.9
