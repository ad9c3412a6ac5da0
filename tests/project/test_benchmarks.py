"""The scores and rivals that the benchmarks rest on give what theory and statsmodels give."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR, AutoReg

from benchmarks import real, real_fits, workloads

DATA, N = real.split(workloads.lifelike(600, 12))


def test_an_ar1_has_its_known_information_and_error():
    noise = np.random.default_rng(0).standard_normal((80_000, 2))
    data, n = real.split(lfilter([1], [1, -0.8], noise, axis=0))
    first = np.array([[3.0], [0.0]])
    assert real.information(first, data, n) == pytest.approx(-np.log(1 - 0.64) / 2, abs=0.02)
    error = real.one_step_error(real.latent_var_predictions(first, data, n), data, n)
    assert error == pytest.approx((0.36 + 1) / 2, abs=0.02)


def test_the_split_learns_only_from_the_training_rows():
    data = np.random.default_rng(0).normal(5, 2, (400, 4))
    data[:300, 1] = 7
    data[300:, 2] *= 9
    found, n = real.split(data)
    assert (n, found.shape) == (300, (400, 2))
    assert_allclose([found[:n].mean(axis=0), found[:n].std(axis=0)], [[0, 0], [1, 1]], atol=1e-12)


def test_the_rivals_forecast_as_statsmodels_does():
    train = DATA[:N]
    found = {name: rival(train) for name, rival in real.rivals(train, (5,)).items()}
    expected = AutoReg(train[:, 3], 3, trend="n").fit().forecast(real.STEPS)
    assert_allclose(found["own lags"][:, 3], expected, atol=1e-4)
    axes = np.linalg.svd(train, full_matrices=False)[2][:4]
    scores = VAR(train @ axes.T).fit(3, trend="n").forecast(train @ axes.T, real.STEPS)
    assert_allclose(found["PCA and VAR"], scores @ axes, atol=1e-9)
    assert_allclose(found["season 5"][6], train[[-4, -9, -14, -19]].mean(axis=0))


def test_the_last_value_of_a_ramp_misses_by_the_step():
    ramp = np.arange(400.0)[:, None] * np.ones(3)
    errors = real.errors(lambda history: history[[-1] * real.STEPS], ramp, 300)
    assert_array_equal(errors, np.arange(1, real.STEPS + 1) ** 2)


@given(arrays(float, (9, 2), elements=st.floats(-9, 9) | st.just(np.nan)))
def test_interpolation_is_that_of_pandas(data):
    assert_allclose(real.interpolated(data), pd.DataFrame(data).interpolate(limit_direction="both"))


def test_lifelike_data_has_no_gap_in_its_spectrum_and_no_white_complement():
    data = workloads.lifelike(3000, 100)
    variances, axes = np.linalg.eigh(np.cov(data.T))
    assert np.all(variances[3:-3] < 1.5 * variances[2:-4])
    assert variances[-1] > 50 * variances[0]
    rest = data @ axes[:, :50]
    assert np.sum(rest[1:] * rest[:-1]) > 0.2 * np.sum(rest**2)


def test_the_table_of_fits_scores_each_tool(monkeypatch, capsys):
    def once(call, **_):
        call()
        return [2.0]

    monkeypatch.setattr(real_fits, "best_times", once)
    monkeypatch.setattr(real, "pca_seconds", lambda data: 0.5)
    monkeypatch.setattr("sys.argv", ["", "lifelike-small", "absent", "--no-tica", "--no-automatic"])
    real_fits.main()
    printed = capsys.readouterr()
    assert "Skipped absent" in printed.err
    assert "| lifelike-small | 300 x 60 | 500 ms | 2 s (4.00) |" in printed.out
    errors = printed.out.splitlines()[-2].split(" | ")[1:3]
    assert all(0 < float(error) < 1 for error in errors)
