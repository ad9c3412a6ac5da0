"""With missing="fill" the monitor checks the sensors that it has."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from predvar import DataWarning, Monitor, PredVAR, datasets, load, plot

ROWS = datasets.planted(11_000, 12, 3, 2, seed=0)[0] * np.logspace(-2, 2, 12) + 50
TRAIN = ROWS[:3000]
NEW = ROWS[3000:]


def filling(rows=TRAIN, size=(3, 2), max_rank=None, **options):
    return Monitor(PredVAR(*size, missing="fill", max_rank=max_rank), **options).fit(rows)


@pytest.fixture(scope="module")
def monitor():
    return filling()


@pytest.fixture(scope="module", params=[None, 6], ids=["dense", "factors"])
def either(request):
    return filling(max_rank=request.param)


@pytest.fixture(scope="module")
def smoothed():
    return filling(smoothing=10)


def hide(rows, cells):
    return np.where(cells, np.nan, rows)


def scattered(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def gaussian_indices(model, rows):
    """The distance of each row's observed cells given all earlier ones, from one joint covariance.

    The first two rows must be whole; the rest are conditioned on them.
    """
    n = len(rows) - 2
    p = rows.shape[1]
    lags = [model.loadings_ @ coefs @ model.weights_.T for coefs in model.coefs_]
    operator = np.eye((n + 2) * p) - sum(
        np.kron(np.eye(n + 2, k=-lag), each) for lag, each in enumerate(lags, 1)
    )
    centred = (rows - model.mean_).ravel()
    response = np.linalg.inv(operator[2 * p :, 2 * p :])
    miss = centred[2 * p :] + response @ operator[2 * p :, : 2 * p] @ centred[: 2 * p]
    covariance = response @ np.kron(np.eye(n), model.noise_cov_) @ response.T
    seen = ~np.isnan(miss)
    white = np.zeros(n * p)
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    white[seen] = linalg.solve_triangular(root, miss[seen], lower=True)
    return np.sum(white.reshape(n, p) ** 2, axis=1), seen.reshape(n, p).sum(axis=1)


def raw_indices(monitor, rows):
    return monitor._fitted().scorer.indices(rows)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([0.05, 0.4, 0.85]), st.sets(st.integers(2, 11)))
def test_the_index_is_the_gaussian_distance_of_the_observed_cells(either, seed, share, outage):
    cells = scattered((14, 12), share, seed)
    cells[list(outage)] = True
    cells[:2] = False
    rows = hide(NEW[seed : seed + 14], cells)
    expected, counts = gaussian_indices(either.estimator_, rows)
    found = raw_indices(either, rows)
    assert_allclose(found.combined[2:], np.where(counts, expected, np.nan), 1e-4, 1e-4)
    assert_allclose(found.combined_lost[2:], np.where(counts, 12 - counts, np.nan))


def test_without_gaps_it_is_the_ordinary_monitor(monitor):
    plain = Monitor(PredVAR(3, 2)).fit(TRAIN)
    assert_allclose(monitor.limits_, plain.limits_, rtol=1e-9)
    rows = NEW[:50].copy()
    assert_allclose(monitor.check(rows), plain.check(rows), rtol=1e-9)
    rows[20, 3] = np.nan
    whole = np.r_[:20, 23:50]
    assert_allclose(monitor.check(rows).combined[whole], plain.check(NEW[:50]).combined[whole])


PATTERNS = {
    "a few cells": scattered(NEW.shape, 0.02),
    "a third of the cells": scattered(NEW.shape, 0.33),
    "nearly all cells": scattered(NEW.shape, 0.85),
    "a dead sensor": np.arange(12) == 5,
    "two live sensors": np.arange(12) > 1,
    "whole rows": scattered((len(NEW), 1), 0.4),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_gaps_keep_the_false_alarm_rate(monitor, smoothed, pattern):
    rows = hide(NEW, PATTERNS[pattern])
    found = monitor.check(rows)
    seen = ~np.isnan(rows).all(axis=1)
    assert_array_equal(np.isnan(found.static), ~seen)
    assert not found.alarm[~seen].any()
    assert_allclose(found.combined, found.dynamic + found.static)
    assert 0.006 < found.alarm[seen].mean() < 0.015
    assert 0.002 < smoothed.check(rows).alarm[seen].mean() < 0.025
    whole = monitor.check(NEW).combined[2:]
    assert stats.ks_2samp(found.combined[2:][seen[2:]], whole).statistic < 0.04


@pytest.mark.parametrize("pattern", ["a third of the cells", "a dead sensor", "whole rows"])
def test_a_bias_beside_gaps_is_found_and_blamed(monitor, smoothed, pattern):
    rows = hide(NEW, PATTERNS[pattern])[:400]
    rows[200:, 7] += 6 * TRAIN[:, 7].std()
    biased = ~np.isnan(rows[:, 7]) & (np.arange(400) > 210)
    for each in monitor, smoothed:
        found = each.check(rows)
        contributions = each.contributions(rows)
        assert found.alarm[biased].mean() > 0.95
        assert np.mean(np.nanargmax(contributions[biased], axis=1) == 7) > 0.9
        assert_array_equal(
            np.isnan(contributions), np.isnan(rows) | np.isnan(found.combined)[:, None]
        )
        assert not (contributions > found.combined[:, None]).any()


@pytest.mark.parametrize(("index", "onsets"), [("static", 1), ("combined", 3)])
def test_a_contribution_is_the_fall_with_the_gaps_left_free(either, index, onsets):
    """Only the last row has gaps, so an offset that begins in it is exact."""
    rows = NEW[:3].copy()
    rows[2, 3] += 20 * TRAIN[:, 3].std()
    rows[2, [0, 4, 9]] = np.nan

    def moved(channel, size):
        step = np.outer([0, 0, size], np.eye(12)[channel] * TRAIN.std(axis=0))
        return getattr(raw_indices(either, rows + step), index)[2]

    _, contributions = either._fitted().scorer.contributions(rows, [], index)
    for channel in [3] if onsets > 1 else np.flatnonzero(~np.isnan(rows[2])):
        down, level, up = (moved(channel, size) for size in (-1, 0, 1))
        fall = (up - down) ** 2 / (8 * (up + down - 2 * level))
        assert contributions[2, channel] == pytest.approx(fall, rel=1e-4)


def test_a_row_at_a_time_equals_the_batch_across_a_pickle(monitor, smoothed):
    rows = hide(NEW[:60], scattered((60, 12), 0.1) | scattered((60, 1), 0.1, 1))
    for each in monitor, smoothed:
        live = each.live()
        found = [live.check(row) for row in rows[:30]]
        live = pickle.loads(pickle.dumps(live))
        found += [live.check(row) for row in rows[30:]]
        assert_allclose(np.transpose(found), each.check(rows), rtol=1e-7)
        with pytest.raises(ValueError, match="infinite"):
            live.check(np.full(12, np.inf))


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_gaps_in_the_training_rows_keep_the_rate(share):
    train = hide(TRAIN, scattered(TRAIN.shape, share, 1))
    for smoothing in None, 10:
        monitor = filling(train, smoothing=smoothing)
        for in_new in share, 0.5:
            assert (
                0.003 < monitor.check(hide(NEW, scattered(NEW.shape, in_new))).alarm.mean() < 0.025
            )
        assert monitor.check(NEW).alarm.mean() < 0.02


def test_a_channel_that_was_never_observed_is_ignored_when_it_comes():
    with pytest.warns(DataWarning, match="No value was observed") as caught:
        monitor = filling(hide(TRAIN, PATTERNS["a dead sensor"]))
    assert len(caught) == 1
    found = monitor.check(NEW)
    assert 0.006 < found.alarm.mean() < 0.015
    assert_allclose(monitor.check(hide(NEW, PATTERNS["a dead sensor"])), found)
    assert not monitor.contributions(NEW[:20])[2:, 5].any()


@pytest.mark.parametrize("channels", [110, 250], ids=["dense", "factors"])
def test_few_training_rows_keep_the_usual_index_among_few_sensors(channels):
    means = []
    for seed in range(4):  # one training set's ratio has a standard deviation of 1.6%
        Y = datasets.planted(700, channels, 3, 2, seed=seed)[0]
        monitor = filling(Y[:300], smoothing=10)
        rows = Y[300:]
        checks = (monitor.check(hide(rows, scattered(rows.shape, q))) for q in (0, 0.7))
        means.append([check.combined[2:].mean() for check in checks])
    whole, few = np.mean(means, axis=0)
    assert few == pytest.approx(whole, rel=0.02)


def test_rows_left_out_of_a_frame_are_missing_rows():
    frame = pd.DataFrame(ROWS[:900], pd.date_range("2024", periods=900, freq="min"))
    assert_allclose(filling(frame).limits_, filling(ROWS[:900]).limits_)
    absent = np.arange(900) % 20 == 10
    monitor = filling(frame[~absent], smoothing=10)
    rows = hide(ROWS[:900], absent[:, None])
    assert_allclose(monitor.limits_, filling(rows, smoothing=10).limits_)
    assert_allclose(monitor.check(frame[~absent]).combined, monitor.check(rows).combined[~absent])
    assert_allclose(monitor.contributions(frame[~absent]), monitor.contributions(rows)[~absent])


def test_a_copy_or_a_constant_that_goes_missing_costs_nothing():
    Y = np.c_[ROWS[:3100], ROWS[:3100, 0], np.full(3100, 2.0)]
    monitor = filling(Y[:3000])
    expected = monitor.check(Y[3000:])
    for channels in [0], [12], [12, 13]:
        found = monitor.check(hide(Y[3000:], np.isin(np.arange(14), channels)))
        assert_allclose(found.combined, expected.combined, rtol=1e-3)


def test_a_sentinel_and_a_long_outage_pass(monitor):
    rows = hide(NEW[:3000], PATTERNS["a few cells"][:3000])
    expected = monitor.check(rows).combined
    rows[100, 4] = 1e308
    rows[100, 5] = np.nan
    rows[200:2900] = np.nan
    found = monitor.check(rows)
    assert found.alarm[100]
    assert np.isfinite(found.combined[2900:]).all()
    later = np.r_[150:200, 2950:3000]
    assert_allclose(found.combined[later], expected[later], rtol=1e-6)


def test_a_model_may_lack_either_part():
    noise = np.random.default_rng(0).standard_normal((8000, 5))
    for Y, size in (noise, ("auto", "auto")), (ROWS[:8000, :3], (3, 2)):
        monitor = filling(Y[:3000], size)
        rows = hide(Y[3000:], scattered(Y[3000:].shape, 0.2))
        assert 0.005 < monitor.check(rows).alarm.mean() < 0.018
        assert np.nanmax(monitor.contributions(rows[:20])) > 0


def test_wide_data_forms_nothing_of_channels_squared():
    Y = datasets.planted(260, 2000, 3, 2, seed=0)[0]
    monitor = Monitor(PredVAR(3, 2, shrinkage=1e3, missing="fill")).fit(Y[:200])
    rows = hide(Y[200:], scattered((60, 2000), 0.7))
    rows[40:, 7] = Y[240:, 7] + 50 * Y[:, 7].std()
    tracemalloc.start()
    found = monitor.check(rows)
    contributions = monitor.contributions(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2 / 3
    assert found.alarm[40:].all()
    assert found.alarm[:40].mean() < 0.2
    assert (np.nanargmax(contributions[40:], axis=1) == 7).all()


def test_it_is_saved_and_drawn(smoothed, tmp_path):
    rows = hide(NEW[:100], PATTERNS["a dead sensor"])
    rows[50:, 2] += 6 * TRAIN[:, 2].std()
    smoothed.save(tmp_path / "monitor.npz")
    assert_array_equal(load(tmp_path / "monitor.npz").check(rows), smoothed.check(rows))
    ax = plot.contributions(smoothed, rows)
    assert ax.get_yticklabels()[0].get_text() == "2"
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)
