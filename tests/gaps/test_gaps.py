"""Fitting, filling, predicting and forecasting through missing cells."""

import pickle
import runpy
from pathlib import Path

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import predvar
from benchmarks import real
from predvar import BoxTiao, DataWarning, DiCCA, LaVAR, OneShot, PredVAR, datasets, metrics
from predvar._data.time_grid import on_grid
from predvar._frames.reading import read_rows
from tests.gaps.helpers import holed
from tests.support.memory import peak_memory

TRUTH, LOADINGS = datasets.planted(1500, 8, 2, 2, seed=3)
TRUTH = TRUTH * np.geomspace(0.1, 10, 8) + 7


def error(filled, gapped, truth=TRUTH):
    """The filled cells' root mean squared error, in standard deviations."""
    return np.sqrt(np.mean(((filled - truth) / truth.std(axis=0))[np.isnan(gapped)] ** 2))


Y = holed(TRUTH)


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2, missing="fill").fit(Y)


def conditional(gap_model, rows):
    """The missing cells' mean and deviation, from the joint precision of all the cells."""
    n, p = rows.shape
    reach = gap_model.reach
    static = np.eye(p) - gap_model.loadings @ gap_model.weights.T
    lags = np.zeros((reach + 1, p, p))
    lags[0] = -np.eye(p)
    lags[1 : len(gap_model.coefs) + 1] += gap_model.loadings @ gap_model.coefs @ gap_model.weights.T
    lags[1 : len(gap_model.own_lags) + 1] += gap_model.own_lags[:, :, None] * static
    errors = sum(np.kron(np.eye(n, n + reach, reach - i), lag) for i, lag in enumerate(lags))
    inverse = np.linalg.inv(gap_model.covariance.multiply(np.eye(p)))
    precision = errors.T @ np.kron(np.eye(n), inverse) @ errors
    precision[: reach * p, : reach * p] += np.eye(reach * p)
    z = np.r_[np.full(reach * p, np.nan), ((rows - gap_model.mean) / gap_model.scale).ravel()]
    gaps = np.isnan(z)
    variance = np.zeros(len(z))
    covariance = np.linalg.inv(precision[gaps][:, gaps])
    z[gaps] = -covariance @ precision[gaps][:, ~gaps] @ z[~gaps]
    variance[gaps] = covariance.diagonal()
    z = z.reshape(-1, p)[reach:]
    variance = variance.reshape(-1, p)[reach:]
    return z * gap_model.scale + gap_model.mean, np.sqrt(variance) * gap_model.scale


@pytest.mark.parametrize("options", [{"order": 1}, {"order": 5}, {"order": 2, "max_rank": 5}])
def test_filled_cells_are_the_conditional_mean_and_deviation(options):
    fitted = PredVAR(2, missing="fill", **options).fit(Y)
    rows = Y[:70].copy()
    rows[20:45, 2] = rows[50:53] = rows[-2:, :5] = rows[0, 3:] = np.nan
    mean, std = conditional(fitted._model().gap_model, rows)
    filled, found = fitted.impute(rows, return_std=True)
    assert (np.abs(filled - mean) <= 0.02 * std + 1e-12).all()
    ratio = found[std > 0] / std[std > 0]
    assert abs(ratio.mean() - 1) < 0.04
    assert ratio.std() < 0.12


def test_one_channels_deviations_are_exact_across_tiles(model):
    rows = TRUTH[:560].copy()
    rows[[100, 102, 103], 1] = rows[490:530, 1] = np.nan
    mean, std = conditional(model._model().gap_model, rows[440:])
    filled, found = model.impute(rows, return_std=True)
    assert_allclose(filled[440:], mean, atol=1e-3 * std.max())
    assert_allclose(found[440:], std, rtol=1e-3)


@settings(max_examples=25)
@given(st.integers(1, 30), st.floats(0, 1), st.integers(0, 99))
def test_any_gaps_are_filled_and_observed_cells_kept(model, n, share, seed):
    rows = holed(TRUTH[:n], share, seed)
    filled, std = model.impute(rows, return_std=True)
    seen = ~np.isnan(rows)
    assert_array_equal(filled[seen], rows[seen])
    assert_array_equal(std > 0, ~seen)
    assert np.abs((filled - model.mean_) / model.scale_).max() < 6
    assert np.isfinite(model.transform(rows)).all()
    assert_array_equal(np.isnan(model.predict(rows)).any(axis=1), np.arange(n) < 2)


def test_a_fifth_missing_costs_little_and_the_bands_cover():
    truth, loadings = datasets.planted(3000, 60, 5, 2, seed=0)
    rows = holed(truth)
    whole = PredVAR(5, 2).fit(truth)
    fitted = PredVAR(5, 2, missing="fill").fit(rows)
    distances = [metrics.d_distance(each.loadings_, loadings) for each in (fitted, whole)]
    assert distances[0] < 1.25 * distances[1]
    assert_allclose(fitted.predictability_, whole.predictability_, atol=0.02)
    filled, std = fitted.impute(rows, return_std=True)
    assert 0.92 < np.mean((np.abs(filled - truth) < 1.96 * std)[np.isnan(rows)]) < 0.98
    assert fitted.n_windows_ == whole.n_windows_
    wider = fitted.inference().loadings.std_error / whole.inference().loadings.std_error
    assert np.median(wider) == pytest.approx(0.8**-0.5, rel=0.05)


@pytest.mark.parametrize(("name", "most"), [("air", 10.3), ("metro", 16.7), ("roads", 3.0)])
def test_real_gaps(data_folder, name, most):
    gapped, truth, scored = real.gap_case(name)
    filled = PredVAR(10, 3, missing="fill").fit(gapped).impute(gapped)
    assert np.abs(filled - truth)[scored].mean() <= most


@pytest.mark.parametrize("size", [(2, 2), ("auto", "auto")])
@pytest.mark.parametrize("kind", [np.asarray, np.float32, da.from_array])
def test_without_a_gap_the_model_is_the_defaults(size, kind):
    rows = kind(TRUTH)
    fitted = PredVAR(*size, missing="fill").fit(rows)
    default = PredVAR(*size).fit(rows)
    for name in ("mean_", "weights_", "coefs_", "noise_cov_", "n_windows_"):
        assert_array_equal(getattr(fitted, name), getattr(default, name))
    assert_array_equal(fitted.predict(TRUTH), default.predict(TRUTH))
    assert_array_equal(fitted.forecast(TRUTH, 3).std, default.forecast(TRUTH, 3).std)
    assert fitted.score(rows) == pytest.approx(default.score(rows), rel=1e-12)
    assert error(fitted.impute(Y), Y) == pytest.approx(error(default.impute(Y), Y), rel=0.03)


@pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
def test_every_method_fits_through_gaps(method):
    fitted = method(2, 2, missing="fill").fit(Y)
    whole = method(2, 2).fit(TRUTH)
    assert_allclose(fitted.predictability_, whole.predictability_, atol=0.04)
    assert error(fitted.impute(Y), Y) < 0.7 * error(real.interpolated(Y), Y)


def test_sizes_are_chosen_from_the_observed_cells():
    rows = holed(datasets.planted(3000, 20, 3, 2, seed=1).data)
    assert np.isnan(rows).any(axis=1).mean() > 0.98
    fitted = PredVAR(missing="fill").fit(rows)
    assert (fitted.n_components_, fitted.order_) == (3, 2)
    noise = holed(np.random.default_rng(0).standard_normal((2000, 5)) + 3)
    fitted = PredVAR(missing="fill").fit(noise)
    assert fitted.n_components_ == 0
    assert_allclose(fitted.impute(noise)[np.isnan(noise)], 3, atol=0.5)
    assert fitted.score(noise) == 0
    assert_allclose(fitted.forecast(noise, 1).mean, 3, atol=0.1)


def test_late_and_early_channels_and_outages_are_fitted_and_filled():
    rows = TRUTH.copy()
    rows[:1275, 0] = rows[300:, 1] = rows[500:900, 2] = rows[1000:1100] = rows[::50] = np.nan
    fitted = PredVAR(2, 2, missing="fill").fit(rows)
    whole = PredVAR(2, 2).fit(TRUTH)
    assert_allclose(fitted.scale_, whole.scale_, rtol=0.15)
    assert_allclose(fitted.predictability_, whole.predictability_, atol=0.03)
    assert error(fitted.impute(rows), rows) < 1.1 * error(whole.impute(rows), rows)


def test_a_channel_that_is_never_observed_stays_nan_and_a_constant_one_constant(model, tmp_path):
    rows = np.c_[Y, np.full(1500, np.nan), holed(np.full(1500, 0.1))]
    with pytest.warns(DataWarning, match="No value was observed in the channel 8"):
        PredVAR(2, 2, missing="fill").fit(rows).save(tmp_path / "model")
    fitted = predvar.load(tmp_path / "model")
    results = (
        *fitted.impute(rows, return_std=True),
        fitted.predict(rows)[2:],
        fitted.forecast(rows, 2).upper,
    )
    for result in (*results, fitted.mean_[None], fitted.simulate(3, 0)):
        assert (np.isnan(result) == (np.arange(10) == 8)).all()
    assert_array_equal(results[0][:, 9], 0.1)
    assert error(results[0][:, :8], Y) == pytest.approx(error(model.impute(Y), Y), rel=0.02)
    assert fitted.score(rows) == pytest.approx(model.score(Y), abs=0.005)


def test_copied_channels_fill_each_other():
    truth = np.c_[TRUTH, TRUTH[:, 0]]
    rows = holed(truth)
    fitted = PredVAR(2, 2, missing="fill").fit(rows)
    has_copy = np.isnan(rows[:, 0]) & ~np.isnan(rows[:, 8])
    assert (fitted.impute(rows) - truth)[has_copy, 0].std() < 0.1 * truth[:, 0].std()
    exact = PredVAR(2, 2, missing="fill").fit(truth)
    assert exact.rank_ == 8
    assert exact.score(rows) == pytest.approx(exact.score(truth), abs=0.03)


def test_results_repeat_and_survive_saving_and_a_change_of_units(model, tmp_path):
    expected = model.impute(Y[:200], return_std=True)
    model.save(tmp_path / "model")
    again = PredVAR(2, 2, missing="fill").fit(np.asfortranarray(Y))
    for other in again, predvar.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(other.impute(Y[:200], return_std=True), expected, rtol=1e-10)
        assert_allclose(other.predict(Y), model.predict(Y), rtol=1e-10)
    for unit, offset in (1e150, 0), (1, 1e8):
        rows = Y * unit + offset
        filled = PredVAR(2, 2, missing="fill").fit(rows).impute(rows[:200])
        assert_allclose((filled - offset) / unit, expected[0], atol=1e-2)


def test_a_jump_in_time_is_a_gap_of_whole_rows():
    frame = pd.DataFrame(Y, index=pd.date_range("2020", periods=1500, freq="h"))
    kept = ~np.isin(np.arange(1500), [*range(40, 1490, 9), *range(700, 760), 1498])
    blank = frame.where(np.broadcast_to(kept[:, None], Y.shape))
    jumping, gapped = (PredVAR(2, 2, missing="fill").fit(f) for f in (frame[kept], blank))
    assert_allclose(jumping.coefs_, gapped.coefs_)
    for method in ("impute", "transform", "predict"):
        found = getattr(jumping, method)(frame[kept])
        expected = getattr(gapped, method)(blank)
        pd.testing.assert_frame_equal(found, expected[kept])
    assert_allclose(jumping.forecast(frame[kept], 3).upper, gapped.forecast(blank, 3).upper)
    assert jumping.score(frame[kept]) == pytest.approx(gapped.score(blank))


def test_a_frames_empty_first_and_last_rows_are_gaps(model):
    rows = Y[:50].copy()
    rows[[0, -2, -1]] = np.nan
    frame = pd.DataFrame(rows, index=pd.date_range("2020", periods=50, freq="D"))
    assert_array_equal(model.impute(frame), model.impute(rows))
    assert_array_equal(model.predict(frame), model.predict(rows))
    assert_array_equal(model.forecast(frame, 2).std, model.forecast(rows, 2).std)


def test_a_long_jump_stays_a_break_and_rows_held_out_stay_out():
    hours = np.r_[:20, 23:40, 1000:1010, 1011:1020]
    rows = read_rows(pd.DataFrame(Y[:56], index=pd.to_timedelta(hours, "h")), "fill")
    assert on_grid(rows)[0].spans == [(0, 0, 40), (0, 40, 60)]
    assert on_grid(rows.within((0, 10), (15, 30)))[0].spans == [(0, 0, 10), (0, 15, 33)]


def test_many_latent_variables_fill_by_the_strongest():
    truth = datasets.planted(1500, 30, 3, 2, seed=0).data
    rows = holed(truth)
    few, many = (PredVAR(size, 2, missing="fill").fit(truth) for size in (20, 30))
    assert error(many.impute(rows), rows, truth) < 1.03 * error(few.impute(rows), rows, truth)
    latent = many.transform(truth)[:, :20]
    coefs = np.linalg.lstsq(np.c_[latent[1:-1], latent[:-2]], latent[2:], rcond=None)[0]
    assert_allclose(np.hstack(list(many._model().gap_model.coefs)), coefs.T, atol=1e-8)


def test_runs_are_filled_apart(model):
    runs = [Y[:100], Y[:0], Y[700:701], Y[800:900]]
    for filled, run in zip(model.impute(runs), runs, strict=True):
        assert filled.shape == run.shape
        assert not len(run) or np.allclose(filled, model.impute(run), atol=0.02)
    fitted = PredVAR(2, 2, missing="fill").fit(np.split(Y, 30))
    assert_allclose(fitted.predictability_, model.predictability_, atol=0.03)


@pytest.mark.parametrize("options", [{}, {"max_rank": 5}])
def test_the_causal_filter_is_statsmodels_kalman_filter(options):
    fitted = PredVAR(2, 2, missing="fill", **options).fit(TRUTH)
    inner = fitted._model()
    rows = Y[:60].copy()
    rows[30:34] = rows[-1, :6] = np.nan
    static = np.eye(8) - inner.standard_loadings @ inner.standard_weights.T
    channels = inner.covariance.multiply(np.eye(8)) + np.diag(inner.gap_model.ridge)
    theirs = KalmanFilter(8, 4, 2, tolerance=0)
    theirs.bind((rows - inner.mean) / inner.scale)
    theirs["design"] = np.c_[inner.standard_loadings, np.zeros((8, 2))]
    theirs["obs_cov"] = static @ channels @ static.T
    theirs["selection"] = np.eye(4, 2)
    theirs["transition"] = moves = np.vstack([np.hstack(list(inner.coefs)), np.eye(2, 4)])
    theirs["state_cov"] = inner.innovation_cov
    shocks = linalg.block_diag(inner.innovation_cov, np.zeros((2, 2)))
    theirs.initialize_known(np.zeros(4), moves @ inner.lag_cov @ moves.T + shocks)
    states = theirs.filter()

    assert_allclose(fitted.transform(rows), states.filtered_state[:2].T, atol=1e-5)
    predicted = fitted.inverse_transform(states.predicted_state[:2].T)
    assert_allclose(fitted.predict(rows)[2:], predicted[2:-1], atol=1e-4)
    ahead = fitted.forecast(rows, 1)
    whole = fitted.forecast(TRUTH[:60], 1)
    assert_allclose(ahead.mean[0], predicted[-1], atol=1e-4)
    doubt = states.predicted_state_cov[:2, :2, -1] - inner.innovation_cov
    added = np.diag(inner.loadings @ doubt @ inner.loadings.T)
    assert_allclose(ahead.std[0] ** 2 - whole.std[0] ** 2, added, rtol=1e-4)
    assert (ahead.std > whole.std).all()
    errors, deviations = (
        (rows - other)[2:] / inner.scale for other in (predicted[:-1], inner.mean)
    )
    expected = 1 - np.nansum(errors**2) / np.nansum(deviations**2)
    assert fitted.score(rows) == pytest.approx(expected, abs=1e-5)


@given(st.integers(3, 399))
@settings(max_examples=10)
def test_predictions_never_look_ahead(model, origin):
    changed = np.vstack([Y[:origin], holed(1e12 * TRUTH[origin:400], seed=1)])
    expected = model.predict(Y[:400])[: origin + 1]
    assert_allclose(model.predict(changed)[: origin + 1], expected, rtol=1e-12)
    assert_allclose(model.forecast(Y[:origin], 1).mean[0], expected[-1], rtol=1e-8)


def test_dask_rows_are_filtered_lazily_but_not_filled(model):
    lazy = da.from_array(Y, chunks=(400, 8))
    assert_allclose(model.predict(lazy).compute(), model.predict(Y))
    assert model.score(lazy) == pytest.approx(model.score(Y))
    assert_allclose(model.forecast(lazy, 2).lower, model.forecast(Y, 2).lower)
    for call in (model.impute, PredVAR(2, 2, missing="fill").fit):
        with pytest.raises(ValueError, match=r"must be in memory.*np.asarray"):
            call(lazy)


def test_bad_cells_are_named(model):
    rows = Y.copy()
    rows[700, 3] = -np.inf
    for call in (PredVAR(2, 2, missing="fill").fit, model.impute, model.predict, model.score):
        with pytest.raises(ValueError, match=r"infinite.*row 700, column 3"):
            call(rows)
    rows[700, 3] = 1e308
    with pytest.raises(ValueError, match="overflow"):
        model.impute(rows)
    with pytest.raises(ValueError, match="Every cell of the data is missing"):
        PredVAR(missing="fill").fit(Y * np.nan)


def test_wide_data_is_filled_in_a_few_copies_and_no_square_matrix(tmp_path):
    truth = datasets.planted(300, 4000, 2, 2, seed=0).data
    rows = holed(truth)
    fitted = PredVAR(2, 2, missing="fill")
    for method in (fitted.fit, fitted.impute, fitted.predict):
        assert peak_memory(lambda method=method: method(rows)) < 7 * rows.nbytes < 4000**2 * 8
    # The static noise has a variance of 1, and 300 rows cannot tell how it is correlated.
    floor = np.sqrt(np.mean(1 / truth.var(axis=0)))
    assert error(fitted.impute(rows), rows, truth) < 1.1 * floor
    fitted.save(tmp_path / "wide")
    assert_allclose(predvar.load(tmp_path / "wide").impute(rows[:9]), fitted.impute(rows[:9]))


def test_the_example_fills_a_days_outage(data_folder, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.setattr("sys.argv", ["outage.py", str(tmp_path / "outage.png")])
    found = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "outage.py"))
    found["plt"].close("all")
    straight = real.interpolated(found["observed"][:, None]).ravel() - found["hidden"]
    assert found["errors"].mean() < np.abs(straight[found["gaps"]]).mean()
    assert (tmp_path / "outage.png").exists()
