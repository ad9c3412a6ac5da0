"""Channels as a historian stores them: held between samples, moved in steps, and rounded."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, Monitor, PredVAR, datasets, load
from predvar._monitor.rounding import estimate_resolution

N = 3000


def series(seed=0):
    return datasets.planted(2 * N, 8, 3, 2, seed=seed)[0]


def held(values, period):
    return np.repeat(values[::period], period, axis=0)[: len(values)]


def stepwise(kind, period, seed=0):
    Y = series(seed)
    rng = np.random.default_rng(seed)
    moves = rng.random(len(Y)) < 1 / period
    if kind == "analyser":
        Y[:, 0] = held(Y[:, 0], period)
    elif kind == "noisy analyser":
        Y[:, 0] = held(Y[:, 0], period) + 0.05 * rng.standard_normal(len(Y))
    elif kind == "two analysers":
        Y[:, :2] = held(Y[:, :2], period)
    elif kind == "wandering set point":
        Y[:, 0] = np.cumsum(moves * rng.standard_normal(len(Y)))
    else:  # a set point, and the channel that follows it
        Y[:, 0] = rng.integers(0, 4, len(Y))[np.cumsum(moves)]
        Y[:, 1] = Y[:, 0] + 0.1 * Y[:, 1]
    return Y


def biased(Y, channel, size):
    rows = Y[N:].copy()
    rows[1510:, channel] += size * Y[:, channel].std()
    return rows


@pytest.mark.parametrize("estimator", [None, PredVAR(3, 2)], ids=["automatic", "given"])
@pytest.mark.parametrize(
    ("kind", "period"),
    [
        *(("analyser", period) for period in (3, 10, 60, 300, 1000)),
        ("noisy analyser", 60),
        ("two analysers", 60),
        ("wandering set point", 60),
        ("followed set point", 200),
    ],
)
def test_steps_hide_no_other_fault_and_raise_no_false_alarms(estimator, kind, period):
    Y = stepwise(kind, period, seed=3)
    monitor = Monitor(estimator).fit(Y[:N])
    assert 0.003 < monitor.check(Y[N:]).alarm.mean() < 0.025
    assert monitor.check(biased(Y, 4, 4)).alarm[1510:].mean() > 0.9
    assert monitor.check(biased(Y, 0, 10)).alarm[1510]


def test_a_bias_in_a_held_channel_lasts_and_is_blamed(tmp_path):
    Y = stepwise("analyser", 60)
    monitor = Monitor(PredVAR(4, 2)).fit(Y[:N])
    rows = biased(Y, 0, 8)
    found = monitor.check(rows)
    contributions = monitor.contributions(rows)
    assert found.alarm[1510:].mean() > 0.95
    assert np.mean(contributions[1510:].argmax(axis=1) == 0) > 0.95
    assert not (contributions > found.combined[:, None]).any()

    live = monitor.live()
    assert_allclose(np.transpose([live.check(row) for row in rows[:200]]), np.array(found)[:, :200])
    monitor.save(tmp_path / "monitor.npz")
    assert_array_equal(load(tmp_path / "monitor.npz").check(rows), found)


def test_steps_and_gaps_go_together():
    Y = stepwise("analyser", 60)
    monitor = Monitor(PredVAR(4, 2, missing="fill")).fit(Y[:N])
    for gaps in np.random.default_rng(0).random((N, 8)) < 0.1, np.arange(8) == 0:
        alarm = monitor.check(np.where(gaps, np.nan, biased(Y, 4, 4))).alarm
        assert 0.002 < alarm[:1510].mean() < 0.025
        assert alarm[1510:].mean() > 0.85


def with_balance(noise=1e-5):
    Y = series()
    error = noise * np.random.default_rng(0).standard_normal(len(Y))
    return np.c_[Y, Y[:, 0] - Y[:, 1] + Y[:, 2] / 3 + error]


def smooth_rows():
    """Its latent innovations, not its static part, are what rounding swamps."""
    angles = np.arange(2 * N)[:, None] / [30, 47]
    return np.sin(angles) + 1e-5 * np.random.default_rng(0).standard_normal(angles.shape)


def digits(rows, count):
    return np.char.mod(f"%.{count}g", rows).astype(float)


@pytest.mark.parametrize(
    ("Y", "export", "resolution"),
    [
        (with_balance(), lambda rows: rows.round(2), 0.01),
        (with_balance(0), lambda rows: rows.round(2), 0.01),
        (with_balance(), lambda rows: rows.round(2).astype("f4"), 0.01),
        (with_balance(), lambda rows: np.rint(rows / 0.037) * 0.037, 0.037),
        (with_balance() + 500, lambda rows: digits(rows, 5), 0.01),
        (with_balance() + 5000, lambda rows: rows.astype("f4"), 2.0**-11),
        (with_balance() + 5000, lambda rows: rows.astype("f4").astype(float), 2.0**-11),
        (np.c_[series(), np.full(2 * N, 0.1234)], lambda rows: rows.round(2), 0.01),
        (smooth_rows(), lambda rows: rows.round(3), 0.001),
    ],
)
def test_rounded_rows_warn_until_the_resolution_is_given(Y, export, resolution):
    estimator = PredVAR(min(3, Y.shape[1]), 2)
    with pytest.warns(DataWarning, match="(?i)rounding.*resolution=") as caught:
        assert Monitor(estimator).fit(Y[:N]).check(export(Y[N:])).alarm.mean() > 0.05
    assert len(caught) == 1
    monitor = Monitor(estimator, resolution=resolution).fit(Y[:N])
    assert 0.003 < monitor.check(export(Y[N:])).alarm.mean() < 0.02
    assert monitor.check(Y[N:]).alarm.mean() < 0.02
    rows = Y[N:].copy()
    rows[100:, -1] += 30 * resolution
    assert monitor.check(export(rows)).alarm[100]


def test_an_integer_column_does_not_hide_float32():
    frame = pd.DataFrame(with_balance() + 5000).add_prefix("tag")
    frame["mode"] = np.random.default_rng(0).integers(0, 9, len(frame))
    monitor = Monitor(PredVAR(3, 2)).fit(frame[:N])
    narrow = frame.astype(dict.fromkeys(frame.columns[:-1], "f4"))
    with pytest.warns(DataWarning, match="float32.*'tag"):
        monitor.check(narrow[N:])
    exact = pd.DataFrame(with_balance(0) + 50, dtype="f4").assign(mode=frame["mode"])
    assert Monitor(PredVAR(3, 2)).fit(exact[:N]).check(exact[N:]).alarm.mean() < 0.02


def test_a_live_checker_warns_once():
    Y = with_balance()
    live = Monitor(PredVAR(3, 2)).fit(Y[:N]).live()
    with pytest.warns(DataWarning, match="resolution=0.01") as caught:
        assert sum(live.check(row).alarm for row in Y[N : N + 100].round(2)) > 90
    assert len(caught) == 1


@pytest.mark.parametrize("stuck", [0, 100, -9999])
def test_a_fault_is_not_blamed_on_rounding(stuck):
    """Warnings are errors here."""
    Y = np.c_[with_balance(), np.full(2 * N, 3.0)]
    for train, new in (Y[:N], Y[N:]), (Y[:N].round(1), Y[N:].round(1)), (Y[:N], Y[N:].round(7)):
        monitor = Monitor(PredVAR(3, 2)).fit(train)
        for channel in 0, 9:
            rows = new[:300].copy()
            rows[100:, channel] = stuck
            assert monitor.check(rows).alarm[100:].mean() > 0.8


@settings(max_examples=25)
@given(st.integers(0, 99), st.integers(-6, 3), st.sampled_from([1, 2.5, 3.7]), st.booleans())
def test_the_step_of_rounded_values_is_found(seed, power, multiple, gaps):
    rng = np.random.default_rng(seed)
    step = multiple * 10.0**power
    values = np.rint(rng.normal(1000, 100, (256, 2))) * step
    values[rng.random(256) < 0.3 * gaps] = np.nan
    assert_allclose(estimate_resolution(values), step, rtol=1e-6)
    assert (estimate_resolution(rng.standard_normal((256, 2))) < 1e-11).all()


def test_the_resolution_may_be_given_for_each_channel_or_by_name(tmp_path):
    frame = pd.DataFrame(with_balance(), columns=[*"abcdefgh", 9])
    steps = {9: 0.1, "a": 0.01}
    listed = [steps.get(name, 0) for name in frame]
    expected = Monitor(PredVAR(3, 2), resolution=listed).fit(frame[:N].to_numpy())
    rows = frame[N:].round({9: 1, "a": 2})
    assert 0.005 < expected.check(rows.to_numpy()).alarm.mean() < 0.02
    for given_as in steps, pd.Series(steps), np.array(listed):
        Monitor(PredVAR(3, 2), resolution=given_as).fit(frame[:N]).save(tmp_path / "monitor.npz")
        monitor = load(tmp_path / "monitor.npz")
        assert monitor.resolution == (listed if isinstance(given_as, np.ndarray) else steps)
        assert_allclose(monitor.check(rows).combined, expected.check(rows.to_numpy()).combined)
        assert_allclose(monitor.fit(frame[:N]).limits_, expected.limits_)


@pytest.mark.parametrize(
    "resolution",
    [-1, 1e200, np.nan, np.inf, "0.01", True, [0.1] * 7, [[0.1] * 8], {"a": 1}, [1, [2]]],
)
def test_a_wrong_resolution_is_refused(resolution):
    with pytest.raises(ValueError, match="resolution"):
        Monitor(PredVAR(3, 2), resolution=resolution).fit(series())
