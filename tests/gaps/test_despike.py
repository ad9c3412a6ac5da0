"""`despike` takes out what was planted, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import real
from predvar import DataWarning, PredVAR, datasets, despike
from predvar._core.spikes import median_residuals
from predvar.metrics import d_distance

Y, LOADINGS = datasets.planted(1000, 30, 3, 2, seed=2)
quiet = pytest.mark.filterwarnings("ignore::predvar.DataWarning")


def test_the_running_median_is_that_of_pandas():
    gapped = np.where(np.random.default_rng(0).random(Y.shape) < 0.1, np.nan, Y)
    medians = pd.DataFrame(gapped).rolling(7, min_periods=5, center=True).median().to_numpy()
    expected = np.where(np.isnan(medians), 0 * gapped, gapped - medians)
    assert_allclose(median_residuals(gapped)[3:-3], expected[3:-3], atol=1e-12)


def test_clean_data_comes_back_unchanged_and_in_silence():
    assert_array_equal(despike(Y), Y)


@quiet
@given(st.integers(0, 999), st.integers(0, 29), st.sampled_from([30.0, -1e4, 1e308]))
def test_a_spike_becomes_the_line_between_its_neighbours(row, column, value):
    bad = Y.copy()
    bad[row, column] = value
    bad.flags.writeable = False
    neighbours = [each for each in (row - 1, row + 1) if 0 <= each < len(Y)]
    expected = Y.copy()
    expected[row, column] = Y[neighbours, column].mean()
    assert_allclose(despike(bad), expected, atol=1e-12)


def test_three_bad_rows_are_named_and_mended():
    bad = Y.copy()
    bad[500:503] += 20 * Y.std(axis=0) * np.random.default_rng(2).standard_normal((3, 30))
    with pytest.warns(DataWarning, match=r"few rows decide.*despike"):
        assert d_distance(PredVAR(3, 2).fit(bad).loadings_, LOADINGS) > 0.3
    with pytest.warns(DataWarning, match="interpolated 90 of 30000 cells.*3 whole row"):
        mended = despike(bad)
    assert d_distance(PredVAR(3, 2).fit(mended).loadings_, LOADINGS) < 0.1


def test_a_frame_keeps_its_labels_and_its_gaps():
    frame = pd.DataFrame(Y[:, :4], pd.date_range("2020", periods=1000), list("abcd"))
    frame.iloc[100, 1] = 99
    frame.iloc[200, 2] = np.nan
    with pytest.warns(DataWarning, match="emptied 1 of.*'b'"):
        emptied = despike(frame, fill=False)
    pd.testing.assert_frame_equal(emptied, frame.mask(frame == 99), check_freq=False)


def test_steps_flags_and_shared_shocks_are_no_spikes():
    data = Y.copy()
    data[:, 0] = np.arange(1000) > 400
    data[:, 1] = np.arange(1000) % 100 == 0
    data[700, 2:] += 8 * LOADINGS[2:, 0]
    assert_array_equal(despike(data), data)


def test_events_that_cover_a_patch_of_an_image_are_no_spikes():
    rng = np.random.default_rng(0)
    pixels = rng.standard_normal((400, 600))
    for row, left in zip(range(5, 395, 10), rng.integers(0, 590, 39), strict=True):
        pixels[row, left : left + 5] += 30
    assert_array_equal(despike(pixels), pixels)


@quiet
@pytest.mark.parametrize("name", ["roads", "meg", "eeg"])
def test_real_data_keeps_its_information(data_folder, name):
    data, n = real.split(real.load(name))
    clean = real.own_information(PredVAR(10, 3).fit(data[:n]), data, n)
    for kind, least in (None, 0.98), ("cells", 0.95), ("rows", 0.95):
        train = data[:n] if kind is None else real.spiked(data[:n], kind)
        assert real.own_information(PredVAR(10, 3).fit(despike(train)), data, n) > least * clean
