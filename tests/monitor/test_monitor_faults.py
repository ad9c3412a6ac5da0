"""Frozen sensors, forgetting on wide rows, and rows cut into many pieces."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import predvar
from predvar import DataWarning, Monitor, PredVAR
from predvar._monitor import segments


def sensors(n_rows, n_channels, seed=0):
    rng = np.random.default_rng(seed)
    latent = lfilter([0.45], [1, -0.9], rng.normal(size=(n_rows, 2)), axis=0)
    return latent @ rng.normal(size=(2, n_channels)) + rng.normal(0, 0.5, (n_rows, n_channels))


@pytest.mark.parametrize(("stuck", "named"), [(slice(None), "whole feed"), (-1, "channels 7 ")])
def test_a_frozen_channel_is_named_in_a_batch_live_and_after_loading(stuck, named, tmp_path):
    Y = sensors(2400, 8)
    Y[:, -1] = np.random.default_rng(1).normal(size=2400)  # no other channel tells of this one
    Y[2300:, stuck] = Y[:2000, stuck].mean(axis=0)
    Monitor(PredVAR(2, 1)).fit(Y[:2000]).save(tmp_path / "monitor.npz")
    monitor = predvar.load(tmp_path / "monitor.npz")
    with pytest.warns(DataWarning, match=named):
        monitor.check(Y[2000:])
    live = monitor.live()
    with pytest.warns(DataWarning, match=named) as heard:
        list(map(live.check, Y[2000:]))
    assert len(heard) == 1


def test_channels_that_repeat_in_normal_operation_do_not_count_as_frozen():
    Y = sensors(4000, 8)
    Y[:, 0] = np.rint(Y[:, 0] / 4)
    Y[:, 1] = np.repeat(Y[::40, 1], 40)
    Y[:, 2] = 7.0
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        Monitor(PredVAR(2, 1)).fit(Y[:2000]).check(Y[2000:])
    assert not [each for each in heard if "frozen" in str(each.message)]


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
def test_a_monitor_that_forgets_fits_few_effective_rows_a_channel():
    Y = sensors(3600, 100)
    monitor = Monitor(PredVAR(2, 1, half_life=50)).fit(Y[:3000])
    Y[3300:, 5] += 15
    alarm = monitor.check(Y[3000:]).alarm
    assert alarm[:300].mean() < 0.05
    assert alarm[300:].mean() > 0.9


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
def test_joining_short_segments_leaves_the_limits_as_they_are(monkeypatch):
    Y = sensors(2000, 6)
    Y[np.random.default_rng(1).random(Y.shape) < 0.01] = np.nan
    together = Monitor(PredVAR(2, 2, missing="drop")).fit(Y).limits_
    monkeypatch.setattr(segments, "CHUNK_CELLS", 0)
    assert_allclose(Monitor(PredVAR(2, 2, missing="drop")).fit(Y).limits_, together, rtol=1e-9)
