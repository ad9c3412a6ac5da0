"""Separate runs and gaps: exactly the unbroken windows are used."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, PredVAR, datasets
from tests.support.comparisons import assert_same_model, objective, windows

Y = datasets.planted(3000, 6, 2, 2, seed=0)[0]


def test_no_window_crosses_a_boundary():
    runs = [Y[:500], Y[2000:2003] + 5, Y[900:1700]]
    model = PredVAR(6, 2).fit(runs)
    mean = np.vstack(runs).mean(axis=0)
    now, past = np.split(windows([run - mean for run in runs], 2), [6], axis=1)
    assert model.n_windows_ == len(now) == 1297
    expected = past @ np.linalg.lstsq(past, now, rcond=None)[0] + mean
    assert_allclose(np.vstack([rows[2:] for rows in model.predict(runs)]), expected, atol=1e-7)


@pytest.mark.parametrize("shape", [(2000, 6), (3000, 200), (150, 300)])
def test_many_runs_give_the_objective_of_their_windows(shape):
    data = datasets.planted(*shape, 2, 2, seed=1)[0]
    runs = np.array_split(data, len(data) // 9)
    model = PredVAR(2, 3).fit(runs)
    assert model.objective_ == pytest.approx(objective(runs, model.mean_, model.weights_, 3), 1e-7)


def test_a_short_run_is_skipped_with_a_warning():
    with pytest.warns(DataWarning, match=r"Skipped 2 of 4 runs.*run 1, 2.*at least 3 rows"):
        model = PredVAR(2, 2).fit([Y[:900], Y[:2] + 100, Y[:0], Y[900:]])
    assert_same_model(model, PredVAR(2, 2).fit([Y[:900], Y[900:]]))


def test_bad_runs_are_named():
    with pytest.raises(ValueError, match=r"In run 1: .*wrong number of columns"):
        PredVAR(2, 2).fit([Y, Y[:, :5]])
    for length in 2, 50:
        broken = Y[:length].copy()
        broken[1, 2] = np.nan
        with pytest.raises(ValueError, match="row 1, column 2 of run 1"):
            PredVAR(2, 2).fit([Y, broken])
    with pytest.raises(ValueError, match="Too few rows"):
        PredVAR(2, 2).fit([Y[:2], Y[:1]])


def test_drop_leaves_out_exactly_the_windows_that_touch_a_gap():
    data = Y.copy()
    data[[0, 100, 101, 104, 2000, 2999], [0, 1, 1, 5, 3, 2]] = np.nan
    before = data.copy()
    model = PredVAR(2, 2, missing="drop").fit(data)
    assert model.n_windows_ == len(windows([data], 2))
    assert_same_model(model, PredVAR(2, 2).fit([Y[1:100], Y[105:2000], Y[2001:2999]]))
    assert_array_equal(data, before)


def test_a_large_loss_is_counted():
    data = Y.copy()
    data[10::20, 4] = np.nan
    with pytest.warns(
        DataWarning, match=r"Left out 450 of 2998 windows \(15%\).*4 \(150 missing\)"
    ):
        PredVAR(2, 2, missing="drop").fit(data)


@pytest.mark.parametrize("size", [(2, 2), ("auto", "auto")])
def test_the_channels_to_blame_are_named(size):
    data = Y.copy()
    data[:, 3] = np.nan
    data[::2, 1] = np.nan
    with pytest.raises(
        ValueError, match=r"only 0 usable.* 3 \(3000 missing\), 1 \(1500 missing\):"
    ):
        PredVAR(*size, missing="drop").fit(data)


def test_infinity_is_no_gap():
    data = Y.copy()
    data[5, 0] = np.nan
    data[5, 1] = np.inf
    with pytest.raises(ValueError, match=r"infinite.*row 5, column 1"):
        PredVAR(2, 2, missing="drop").fit(data)
