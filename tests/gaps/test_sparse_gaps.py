"""Channels that are seldom or never read, and gaps in white noise."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import predvar
from predvar import PredVAR, datasets
from predvar._runtime.warnings import EmptyChannelWarning, FewReadingsWarning, FilledDynamicsWarning
from tests.gaps.helpers import holed


def factor_data(n, p):
    rng = np.random.default_rng(0)
    latent = lfilter([0.45], [1, -0.9], rng.normal(size=(n, 2)), axis=0)
    loadings = rng.normal(size=(2, p))
    loadings[:, 0] = 1
    return latent @ loadings + rng.normal(0, 0.5, (n, p))


@pytest.mark.parametrize(("step", "count"), [(2, 1), (3, 1), (3, 6), (12, 2)])
def test_channels_read_every_few_rows_are_filled_better_than_by_a_line(step, count):
    truth = factor_data(900, 10)
    Y = truth.copy()
    Y[np.arange(900) % step > 0, :count] = np.nan
    hidden = np.isnan(Y)
    filled, std = PredVAR(missing="fill").fit(Y).impute(Y, return_std=True)
    line = pd.DataFrame(Y).interpolate().to_numpy()
    assert np.std((filled - truth)[hidden]) < np.std((line - truth)[hidden])
    assert 0.88 < np.mean((abs(filled - truth) < 1.96 * std)[hidden]) < 0.99


def test_a_slow_lab_channel_is_filled_in_new_rows():
    rng = np.random.default_rng(0)
    sensors = lfilter([1], [1, -0.95], rng.standard_normal((2400, 7)), axis=0)
    sensors = sensors @ rng.standard_normal((7, 7))
    quality = lfilter([0] * 10 + [1], np.poly([0.9, 0.9]), sensors[:, 0] - sensors[:, 1])
    Y = np.c_[sensors, np.where(np.arange(2400) % 20 == 0, quality, np.nan)]
    filled, std = PredVAR(missing="fill").fit(Y[:1600]).impute(Y, return_std=True)
    misses = (filled[:, 7] - quality)[1600:]
    assert misses.std() < 0.3 * quality.std()
    assert np.mean(abs(misses) <= 1.96 * std[1600:, 7]) > 0.88


@pytest.mark.parametrize("count", [1, 2, 3, 8, 14])
def test_a_channel_with_few_readings_is_named(count):
    """`fitting._FEWEST_READINGS`."""
    Y = factor_data(500, 6)
    Y[:-count, 4] = np.nan
    with pytest.warns(FewReadingsWarning, match="channel 4"):
        model = PredVAR(missing="fill").fit(Y)
    assert np.isfinite(model.impute(Y)).all()


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_filling_gives_white_noise_no_dynamics(share, tmp_path):
    """`fitting._BEYOND_DOUBT`."""
    truth = np.random.default_rng(50).standard_normal((2000, 20))
    Y = holed(truth, share)
    model = PredVAR(missing="fill").fit(Y)
    assert model.n_components_ == 0
    model.save(tmp_path / "white.npz")
    filled, std = predvar.load(tmp_path / "white.npz").impute(Y, return_std=True)
    assert np.std((filled - truth)[np.isnan(Y)]) < 1.1
    assert np.mean((abs(filled - truth) < 1.96 * std)[np.isnan(Y)]) > 0.9
    with pytest.warns(FilledDynamicsWarning):
        PredVAR(3, 2, missing="fill").fit(Y)


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_real_dynamics_are_kept_through_many_gaps(share):
    assert PredVAR(missing="fill").fit(holed(factor_data(900, 10), share)).n_components_ > 0


def test_a_size_does_not_grow_on_its_own_draws():
    """`fitting._MOSTLY_DRAWN`."""
    Y = holed(datasets.planted(1000, 20, 2, 2, seed=0)[0], 0.8)
    assert PredVAR(missing="fill").fit(Y).n_components_ == 2


FULL = datasets.planted(1200, 6, 2, 1, seed=0)[0]
MASKED = np.insert(FULL, [1, 4], np.nan, axis=1)


def assert_left_out(model):
    assert_array_equal(np.flatnonzero(np.isnan(model.mean_)), [1, 5])
    assert_allclose(model.predictability_, PredVAR(2, 1).fit(FULL).predictability_, rtol=1e-5)
    assert_array_equal(np.isnan(model.forecast(MASKED, 1).mean[0]), np.isnan(MASKED[0]))


@pytest.mark.parametrize("storage", ["dask", "dask columns", "hdf5", "zarr"])
def test_an_empty_channel_is_left_out_of_stored_rows(storage, tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        stored = {
            "dask": da.from_array(MASKED, chunks=(500, -1)),
            "dask columns": da.from_array(MASKED, chunks=(500, 3)),
            "hdf5": file.create_dataset("rows", data=MASKED),
            "zarr": zarr.array(MASKED),
        }[storage]
        with pytest.warns(EmptyChannelWarning):
            assert_left_out(PredVAR(2, 1, missing="fill").fit(stored))
        with pytest.warns(EmptyChannelWarning):
            assert PredVAR(missing="fill").fit(stored).n_components_ == 2


def test_an_empty_channel_is_left_out_of_a_stream(tmp_path):
    with pytest.warns(EmptyChannelWarning):
        begun = PredVAR(2, 1, missing="fill").fit(MASKED[:300])
    for model in begun, PredVAR(2, 1, missing="fill").partial_fit(MASKED[:300]):
        model.partial_fit(da.from_array(MASKED[300:900])).save(tmp_path / "stream.npz")
        resumed = predvar.load(tmp_path / "stream.npz")
        with pytest.raises(ValueError, match="some chunks only"):
            resumed.partial_fit(np.nan_to_num(MASKED[900:]))
        with pytest.warns(EmptyChannelWarning):
            assert_left_out(resumed.partial_fit(MASKED[900:]))
