"""A fit with lag=h is that of the subseries Y[i::h], and every use works in the caller's rows."""

import pickle
from functools import partial

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import predvar
from predvar import BoxTiao, DiCCA, Forecaster, LaVAR, Monitor, OneShot, PredVAR, datasets, metrics

LAG = 4
close = partial(assert_allclose, atol=1e-6)


def subseries(Y, lag=LAG):
    return [Y[offset::lag] for offset in range(lag)]


def interleaved(parts):
    merged = np.empty((sum(map(len, parts)), *np.shape(parts[0])[1:]))
    for offset, part in enumerate(parts):
        merged[offset :: len(parts)] = part
    return merged


def smooth_noise(rng, n, p, width):
    """Rows that lie `width` or more apart are independent."""
    window = np.hanning(width + 2)[1:-1]
    noise = rng.standard_normal((n + width, p))
    return lfilter(window / np.linalg.norm(window), 1, noise, axis=0)[width:]


def assert_same_fit(model, other):
    assert model.n_windows_ == other.n_windows_
    close(model.mean_, other.mean_)
    close(model.predictability_, other.predictability_)
    close(model.loadings_, other.loadings_, atol=1e-4)
    close(model.coefs_, other.coefs_, atol=1e-4)


@pytest.fixture(scope="module")
def Y():
    """A planted VAR(2) at the lags 4 and 8, whose length is no multiple of 4."""
    long = datasets.planted(4000, 8, 2, 2, seed=0)[0]
    return interleaved(np.split(long, LAG))[:-3]


@pytest.fixture(scope="module")
def gapped(Y):
    rows = Y.copy()
    rows[np.random.default_rng(0).choice(len(Y) - 40, 30, replace=False) + 20, 1] = np.nan
    return rows


@pytest.fixture(scope="module")
def model(Y):
    return PredVAR(2, 2, lag=LAG).fit(Y)


@pytest.fixture(scope="module")
def plain(Y):
    return PredVAR(2, 2).fit(subseries(Y))


@pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
def test_the_fit_is_that_of_the_subseries_with_all_windows(method, Y):
    fitted = method(2, 2, lag=LAG).fit(Y)
    assert fitted.n_windows_ == len(Y) - 2 * LAG
    assert_same_fit(fitted, method(2, 2).fit(subseries(Y)))


def test_a_full_model_is_least_squares_on_the_spaced_lags(Y):
    fitted = PredVAR(8, 2, lag=LAG).fit(Y)
    centred = Y - Y.mean(axis=0)
    past = np.hstack([centred[LAG:-LAG], centred[: -2 * LAG]])
    expected = np.linalg.lstsq(past, centred[2 * LAG :], rcond=None)[0]
    close(np.hstack(fitted.var_coefs()), expected.T)


def test_a_gap_costs_only_the_windows_that_hold_it(gapped):
    fitted = PredVAR(2, 2, lag=LAG, missing="drop").fit(gapped)
    plain = PredVAR(2, 2, missing="drop").fit(subseries(gapped))
    assert fitted.n_windows_ >= len(gapped) - 2 * LAG - 3 * 30
    assert_same_fit(fitted, plain)
    close(fitted.predict(gapped), interleaved(plain.predict(subseries(gapped))), atol=1e-4)
    close(fitted.score(gapped), plain.score(subseries(gapped)))


def test_rows_that_were_dropped_from_a_frame_count_as_gaps(gapped):
    frame = pd.DataFrame(gapped, pd.date_range("2020", periods=len(gapped), freq="min"))
    expected = PredVAR(2, 2, lag=LAG, missing="drop").fit(frame)
    fitted = PredVAR(2, 2, lag=LAG, missing="drop").fit(frame.dropna())
    assert_same_fit(fitted, expected)
    close(fitted.predict(frame.dropna()), expected.predict(frame).loc[frame.dropna().index])


def test_no_window_crosses_between_runs(Y):
    runs = [Y[:1501], Y[1501:]]
    fitted = PredVAR(2, 2, lag=LAG).fit(runs)
    assert_same_fit(fitted, PredVAR(2, 2).fit([*subseries(runs[0]), *subseries(runs[1])]))


def test_predictions_and_scores_lie_in_the_callers_rows(model, plain, Y):
    predicted = model.predict(Y)
    assert np.isnan(predicted).any(axis=1).tolist() == (np.arange(len(Y)) < 2 * LAG).tolist()
    close(predicted, interleaved(plain.predict(subseries(Y))), atol=1e-4)
    close(model.score(Y), plain.score(subseries(Y)))
    close(model.log_likelihood(Y), plain.log_likelihood(subseries(Y)), rtol=1e-7)
    assert np.isnan(model.predict(Y[:3])).all()


@pytest.mark.parametrize("steps", [1, 3, 4, 11])
def test_a_forecast_continues_each_subseries(model, plain, Y, steps):
    ahead = model.forecast(Y, steps)
    expected = plain.forecast(subseries(Y[-2 * LAG :]), 3)
    close(ahead.mean, interleaved([each.mean for each in expected])[:steps], atol=1e-4)
    close(ahead.std, interleaved([each.std for each in expected])[:steps], atol=1e-4)
    with pytest.raises(ValueError, match="last 8 rows"):
        model.forecast(Y[:7], steps)


def test_roots_and_responses_count_rows(model, plain):
    close(model.roots().period, LAG * plain.roots().period, rtol=1e-4)
    close(model.roots().modulus ** LAG, plain.roots().modulus, atol=1e-4)
    responses = model.impulse_response(9)
    close(responses[::LAG], plain.impulse_response(2), atol=1e-4)
    assert len(responses) == 10
    assert not np.delete(responses, [0, 4, 8], axis=0).any()
    expected = np.repeat(plain.variance_decomposition(2), LAG, axis=0)[:6]
    close(model.variance_decomposition(6), expected, atol=1e-4)


def test_a_simulation_has_the_models_dynamics(model):
    again = PredVAR(2, 2, lag=LAG).fit(model.simulate(40_001, seed=0))
    close(again.predictability_, model.predictability_, atol=0.02)


def test_the_whiteness_test_keeps_to_one_subseries(model, plain, Y):
    found = model.whiteness_test(Y)
    close(found.statistic, plain.whiteness_test(Y[::LAG]).statistic, rtol=1e-4)


@pytest.mark.parametrize("chunks", [(500, 8), (333, 3), (-1, 4)])
def test_dask_gives_the_results_of_memory(model, Y, chunks):
    lazy = da.from_array(Y, chunks)
    assert_same_fit(PredVAR(2, 2, lag=LAG).fit(lazy), model)
    assert isinstance(model.predict(lazy), da.Array)
    close(model.predict(lazy).compute(), model.predict(Y))
    close(model.score(lazy), model.score(Y))
    close(model.forecast(lazy, 5).mean, model.forecast(Y, 5).mean)


def test_an_array_on_disk_gives_the_results_of_memory(gapped, tmp_path):
    estimator = PredVAR(2, 2, lag=LAG, missing="drop")
    expected = Monitor(estimator).fit(gapped)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        stored = file.create_dataset("Y", data=gapped, chunks=(256, 8))
        fitted = estimator.fit(stored)
        assert_same_fit(fitted, expected.estimator_)
        close(fitted.predict(stored), fitted.predict(gapped))
        close(expected.check(stored).combined, expected.check(gapped).combined)


@pytest.mark.parametrize("options", [{}, {"max_rank": 20}, {"shrinkage": 10.0}])
def test_wide_data_fits_alike_in_memory_and_on_dask(options):
    rows, loadings = datasets.planted(400, 600, 2, 1, seed=1)
    rows = interleaved(np.split(rows, 2))
    fitted = PredVAR(2, 1, lag=2, **options).fit(rows)
    lazy = PredVAR(2, 1, lag=2, **options).fit(da.from_array(rows, (150, 200)))
    assert metrics.d_distance(fitted.loadings_, loadings) < 0.3
    assert metrics.d_distance(fitted.loadings_, lazy.loadings_) < 0.02


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    cuts=st.lists(st.integers(0, 1500), max_size=6),
    lag=st.integers(2, 9),
    n_rows=st.sampled_from([150, 1500]),
    half_life=st.sampled_from([None, 400]),
    order=st.sampled_from([2, "auto"]),
)
@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_any_chunking_gives_one_fit(gapped, cuts, lag, n_rows, half_life, order):
    rows = gapped[:n_rows]
    options = {"lag": lag, "missing": "drop", "half_life": half_life, "shrinkage": 0}
    stream = BoxTiao(2, order, **options)
    for chunk in np.split(rows, sorted(cuts)):
        stream.partial_fit(chunk)
    assert_same_fit(stream, BoxTiao(2, order, **options).fit(rows))


def test_a_stream_continues_a_fit_and_a_file_and_starts_new_runs(Y, tmp_path):
    stream = PredVAR(2, 2, lag=LAG).fit(Y[:1001]).partial_fit(Y[1001:1002])
    stream.save(tmp_path / "stream.npz")
    stream = predvar.load(tmp_path / "stream.npz")
    stream.partial_fit(Y[1002:2503]).partial_fit(Y[2503:2505], new_run=True).partial_fit(Y[2505:])
    assert_same_fit(stream, PredVAR(2, 2, lag=LAG).fit([Y[:2503], Y[2503:]]))
    with pytest.raises(ValueError, match=r"lag is now 1, but .* at lag 4"):
        stream.set_params(lag=1).partial_fit(Y)


def test_a_wide_stream_chooses_its_shrinkage_as_one_fit_does(tmp_path):
    rows = smooth_noise(np.random.default_rng(0), 300, 80, 6)
    stream = PredVAR(2, 1, lag=3).partial_fit(rows[:100])
    stream.save(tmp_path / "stream.npz")
    stream = predvar.load(tmp_path / "stream.npz").partial_fit(rows[100:])
    close(stream.held_out_score_, PredVAR(2, 1, lag=3).fit(rows).held_out_score_, atol=1e-3)


def test_the_half_life_counts_the_callers_rows(Y):
    fitted = PredVAR(2, 2, lag=LAG, half_life=400).fit(Y)
    weights = 0.5 ** (np.arange(len(Y))[::-1] / 400)
    close(fitted.mean_ / fitted.scale_, weights @ Y / weights.sum() / fitted.scale_, atol=1e-3)


def test_a_saved_model_keeps_its_lag(model, Y, tmp_path):
    model.save(tmp_path / "model.npz")
    for copy in predvar.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert copy.lag == LAG
        close(copy.predict(Y), model.predict(Y))


@pytest.mark.parametrize("smoothing", [None, 10])
def test_the_monitor_alarms_at_its_rate_and_alike_row_by_row(smoothing, tmp_path):
    rng = np.random.default_rng(0)
    slow = lfilter([0.14], [1, -0.99], rng.standard_normal((24_000, 2)), axis=0)
    rows = slow @ rng.standard_normal((2, 6)) + 0.3 * rng.standard_normal((24_000, 6))
    monitor = Monitor(PredVAR(2, 2, lag=10), 0.02, smoothing=smoothing).fit(rows[:8000])
    monitor.save(tmp_path / "monitor.npz")
    monitor = predvar.load(tmp_path / "monitor.npz")
    later = rows[8000:].copy()
    found = monitor.check(later)
    assert np.isnan(found.dynamic).sum() == 20
    assert 0.005 < found.alarm.mean() < 0.045
    live = monitor.live()
    close([live.check(row).combined for row in later[:50]], found.combined[:50])
    later[500:, 4] += 3
    assert monitor.contributions(later[:700])[520:].mean(axis=0).argmax() == 4


def test_rolling_windows_and_many_fits_take_the_lag(Y):
    estimator = PredVAR(2, 2, lag=LAG)
    *_, last = predvar.fit_rolling(estimator, Y[:1400], 1000, step=100)
    (alone,) = predvar.fit_many(estimator, [Y[400:1400]])
    close(np.sort(last.predictability_), np.sort(alone.predictability_))
    assert alone.n_windows_ == 1000 - 2 * LAG


def test_the_planted_size_is_found(Y):
    select = partial(predvar.select_size, Y, range(1, 5), range(1, 5), estimator=PredVAR(lag=LAG))
    assert (select("hq").n_components, select("hq").order) == (2, 2)
    errors = select("cv").table
    assert errors[1, 1] < 1.01 * errors.min() < min(errors[0].min(), errors[:, 0].min())
    automatic = PredVAR(lag=LAG).fit(Y)
    assert (automatic.n_components_, automatic.order_) == (2, 2)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
@pytest.mark.parametrize("shape", [(6000, 20), (2000, 300)])
def test_smoothed_noise_has_no_dynamics_at_a_lag_beyond_the_filter(shape):
    rows = smooth_noise(np.random.default_rng(0), *shape, width=20)
    assert PredVAR(lag=20).fit(rows).n_components_ == 0


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_held_out_rows_are_no_neighbours_of_the_training_rows():
    rows = smooth_noise(np.random.default_rng(0), 1000, 300, width=20)
    assert PredVAR(3, 1, lag=20).fit(rows).held_out_predictability_.max() < 0.1
    assert PredVAR(3, 1).fit(subseries(rows, 20)).held_out_predictability_.max() > 0.2


def test_intervals_allow_for_subseries_that_repeat_each_other(Y):
    once = Y[::LAG]
    repeated = np.repeat(once, 5, axis=0)
    plain = PredVAR(2, 2).fit(once)
    fitted = PredVAR(2, 2, lag=5).fit(repeated)
    expected = plain.inference().coefs.std_error
    close(fitted.inference().coefs.std_error, expected, rtol=1e-3)
    spread = fitted.bootstrap(repeated, 100, seed=0).coefs.std_error.mean()
    close(spread, plain.bootstrap(once, 100, seed=0).coefs.std_error.mean(), rtol=0.25)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_a_lag_finds_slow_series_under_smooth_short_lived_ones():
    rng = np.random.default_rng(0)
    slow = lfilter([0.2], [1, -0.98], rng.standard_normal((20_000, 3)), axis=0)
    loadings = rng.standard_normal((60, 3))
    rows = slow @ loadings.T + 0.1 * rng.standard_normal((20_000, 60))
    rows += smooth_noise(rng, 20_000, 10, width=20) @ rng.standard_normal((10, 60))
    assert metrics.d_distance(PredVAR(3, 2, lag=20).fit(rows).loadings_, loadings) < 0.45
    assert metrics.d_distance(PredVAR(3, 2).fit(rows).loadings_, loadings) > 0.9


@pytest.mark.parametrize("lag", [0, -1, 1.5, True, "auto", None])
def test_a_bad_lag_is_refused(Y, lag):
    with pytest.raises(ValueError, match="lag must be an integer of at least 1"):
        PredVAR(2, 2, lag=lag).fit(Y)


def test_what_a_lag_cannot_do_is_refused_with_the_reason(model, Y, gapped):
    with pytest.raises(ValueError, match=r"Too few rows.*lag=1000000000"):
        PredVAR(2, 2, lag=10**9).fit(Y)
    with pytest.raises(ValueError, match=r"missing='fill' cannot be combined with lag=4"):
        PredVAR(2, 2, lag=LAG, missing="fill").fit(Y)
    with pytest.raises(ValueError, match="lag=4 cannot fill gaps"):
        model.impute(gapped)
    with pytest.raises(ValueError, match="estimator with lag=1"):
        Forecaster(PredVAR(2, 2, lag=LAG)).fit(Y)
    with pytest.raises(ValueError, match=r"at least 4 \(the lag\)"):
        PredVAR(2, 2, lag=LAG, half_life=3).fit(Y)


def test_a_bad_cell_is_named_by_the_callers_row(model, Y):
    bad = Y.copy()
    bad[1234, 5] = np.nan
    for use in PredVAR(2, 2, lag=LAG).fit, model.predict, model.score:
        with pytest.raises(ValueError, match=r"row 1234, column 5\."):
            use(bad)


@pytest.mark.parametrize("chunks", [None, (500, 8), (-1, 4)])
def test_modes_count_the_callers_rows(model, plain, Y, chunks):
    found = model.modes(Y if chunks is None else da.from_array(Y, chunks))
    expected = plain.modes(subseries(Y))
    close(found.period, LAG * expected.period, rtol=1e-4)
    close(found.decay_time, LAG * expected.decay_time, rtol=1e-4)
    for offset, series in enumerate(expected.series):
        close(np.asarray(found.series)[offset::LAG], series, atol=1e-3)


def test_a_field_takes_a_lag(model, Y):
    field = xr.DataArray(np.c_[Y, Y[:, :1] * np.nan].reshape(-1, 3, 3), dims=("time", "y", "x"))
    predicted = PredVAR(2, 2, lag=LAG).fit(field).predict(field)
    close(predicted.values.reshape(-1, 9)[:, :8], model.predict(Y))


def test_the_plants_oscillation_is_found_in_its_raw_rows():
    found = PredVAR(10, 3, lag=30).fit(datasets.fetch("eastman")).modes()
    sharpest = np.argmax(found.decay_time / found.period)
    assert 305 <= found.period[sharpest] <= 335
    assert (found.amplitude[sharpest] / datasets.fetch("eastman").std()).idxmax().startswith("LC2.")


def test_rolling_windows_bridge_dropped_rows_as_a_fit_does(Y):
    frame = pd.DataFrame(Y[:1003], pd.date_range("2020", periods=1003, freq="min"))
    frame = frame.drop(frame.index[[100, 500, 501]])
    estimator = PredVAR(2, 2, lag=LAG, missing="drop")
    (rolled,) = predvar.fit_rolling(estimator, frame, 1000)
    assert_same_fit(rolled, estimator.fit(frame))


def test_the_warning_of_a_filter_goes_by_the_rows_and_ends_beyond_the_filter():
    rng = np.random.default_rng(0)
    filtered = smooth_noise(rng, 6000, 6, width=40)
    with pytest.warns(predvar.DataWarning, match="low-pass"):
        BoxTiao(1, 1, lag=2).fit(filtered)
    BoxTiao(1, 1, lag=40).fit(filtered)
    # Every third row of this cycle looks smooth, but nothing was filtered.
    cycle = np.sin(2 * np.pi * np.arange(6000) / 12)[:, None] * np.ones(6)
    BoxTiao(1, 2, lag=3).fit(cycle + 0.3 * rng.standard_normal((6000, 6)))
