"""The portmanteau tests: their value, their level and their power."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR

from predvar import PredVAR, datasets

Y = datasets.planted(1500, 6, 3, 2, seed=4).data * np.geomspace(0.01, 100, 6)


@pytest.fixture(scope="module")
def model():
    return PredVAR(3, 2, missing="drop").fit(Y)


@pytest.mark.parametrize("adjusted", [False, True])
def test_a_full_model_matches_statsmodels(adjusted):
    ours = PredVAR(6, 2).fit(Y).whiteness_test(Y, 7, adjusted=adjusted)
    theirs = VAR(Y - Y.mean(axis=0)).fit(2, trend="n").test_whiteness(7, adjusted=adjusted)
    assert ours.statistic == pytest.approx(theirs.test_statistic, rel=1e-7)
    assert (ours.df, ours.p_value) == (theirs.df, pytest.approx(theirs.pvalue, rel=1e-5))
    assert ours.static is None


@pytest.mark.parametrize("held_out", [False, True])
def test_p_values_are_uniform_under_the_model(held_out):
    p_values = []
    for seed in range(150):
        rows = datasets.planted(3000, 8, 2, 2, seed).data
        fitted = PredVAR(2, 2).fit(rows[:2700])
        test = fitted.whiteness_test(rows[2700:] if held_out else rows[:2700], held_out=held_out)
        p_values.append([test.p_value, test.latent.p_value, test.static.p_value])
    for column in np.transpose(p_values):
        assert stats.kstest(column, "uniform").pvalue > 0.005


def test_each_part_points_at_the_size_that_is_too_small():
    too_few, too_short = (PredVAR(*size).fit(Y).whiteness_test(Y) for size in ((2, 2), (3, 1)))
    assert max(too_few.static.p_value, too_few.p_value) < 1e-6 < too_few.latent.p_value
    assert max(too_short.latent.p_value, too_short.p_value) < 1e-6 < too_short.static.p_value


def test_wide_data_is_tested_in_its_loudest_static_directions():
    rows = datasets.planted(300, 400, 3, 2).data
    missing_one, right = (PredVAR(dim, 2).fit(rows).whiteness_test(rows) for dim in (2, 3))
    assert missing_one.static.p_value < 1e-3 < right.static.p_value
    assert right.static.n_series == 8


def test_blocks_and_chunks_change_nothing(monkeypatch, model):
    rows = Y[:200].copy()
    rows[50, 1] = np.nan
    expected = pytest.approx(model.whiteness_test(rows).statistic, rel=1e-9)
    chunks = ((1, 0, 3, 100, 96), 4)
    assert model.whiteness_test(da.from_array(rows, chunks=chunks)).statistic == expected
    monkeypatch.setattr("predvar._model.filter.CHUNK_CELLS", 1)
    assert model.whiteness_test(rows).statistic == expected


def test_no_pair_of_errors_crosses_a_run_a_jump_or_a_long_gap(model):
    expected = pytest.approx(model.whiteness_test([Y[:700], Y[720:]]).statistic, rel=1e-9)
    assert model.whiteness_test([Y[720:], Y[:0], Y[:700]]).statistic == expected
    frame = pd.DataFrame(Y, index=pd.to_timedelta(np.arange(1500), "s"))
    assert model.whiteness_test(frame.drop(frame.index[700:720])).statistic == expected
    frame.iloc[700:720, 3] = np.nan
    assert model.whiteness_test(frame).statistic == expected


def test_redundant_channels_change_nothing(model):
    rows = np.c_[Y, Y[:, 2] + Y[:, 3], np.ones(1500)]
    ours = PredVAR(3, 2).fit(rows).whiteness_test(rows)
    expected = model.whiteness_test(Y)
    assert (ours.df, ours.statistic) == (expected.df, pytest.approx(expected.statistic, rel=1e-4))


def test_what_cannot_be_tested_is_refused(model):
    for rows, lags, message in (
        (Y, 2, "lags must exceed the order"),
        (Y, 2.5, "lags must be an integer"),
        (Y[:12], 10, "too few to test"),
        (np.split(Y, 150), 9, "No two errors lie 8 rows apart"),
        (np.ones((100, 6)), 5, "not constant"),
    ):
        with pytest.raises(ValueError, match=message):
            model.whiteness_test(rows, lags)
