"""Each rolling model is that of a lone fit, whatever has passed through the window before."""

import gc
from itertools import islice, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import predvar
from benchmarks import real
from predvar import (
    BoxTiao,
    DataWarning,
    DiCCA,
    LaVAR,
    OneShot,
    PredVAR,
    datasets,
    fit_rolling,
)
from predvar._frames.reading import read_rows
from predvar._model.model import Model
from predvar._statistics.sliding import Slider, SlidSpace, cut
from tests.support.comparisons import assert_valid, windows

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


@pytest.fixture(autouse=True)
def small_windows_slide(monkeypatch):
    monkeypatch.setattr("predvar._estimators.rolling._WORTH_SLIDING", 0)


def assert_as_alone(model, alone, tolerance=1e-5):
    """Compare what does not depend on the order and the signs of the latent variables."""
    sizes = [(m.n_components_, m.order_, m.n_windows_) for m in (model, alone)]
    assert sizes[0] == sizes[1]
    assert model.shrinkage_ == pytest.approx(alone.shrinkage_)
    scale = np.where(alone.scale_ > 0, alone.scale_, 1)
    assert_allclose(model.mean_ / scale, alone.mean_ / scale, rtol=1e-13, atol=1e-9)
    assert_allclose(model.scale_, alone.scale_, rtol=1e-9)
    assert_allclose(np.sort(model.predictability_), np.sort(alone.predictability_), atol=tolerance)
    found, expected = (m.var_coefs() * scale / scale[:, None] for m in (model, alone))
    assert_allclose(found, expected, atol=10 * tolerance * np.abs(expected).max(initial=1))


def check_every_window(estimator, Y, window, step, tolerance=1e-5, every=1):
    models = list(fit_rolling(estimator, Y, window, step))
    assert len(models) == (len(Y) - window) // step + 1
    for index in range(0, len(models), every):
        alone = estimator._unfitted().fit(Y[index * step : index * step + window])
        assert_as_alone(models[index], alone, tolerance)
    return models


@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 12), st.sampled_from([0, 0.05]))
def test_slid_products_are_those_of_the_rows(seed, order, step, share):
    rng = np.random.default_rng(seed)
    Y = 50 + rng.standard_normal((120, 3)) * [1e-3, 1, 10]
    Y[rng.random(120) < share] = np.nan
    rows = read_rows(Y, "drop")
    slider = Slider(order)
    for first in range(0, 5 * step, step):
        space = slider.space(cut(rows, first, first + 60).without_gaps(), first)
    assert isinstance(space, SlidSpace)
    moments = space.moments(order)
    stacked = windows([Y[first : first + 60]], order)
    z = (stacked - np.tile(moments.shift, order + 1)) / np.tile(moments.unit, order + 1)
    assert_allclose(moments.products, z.T @ z, atol=1e-11)
    assert_allclose(moments.sums, z.sum(axis=0), atol=1e-11)

    mean = np.nanmean(Y, axis=0)
    weights = rng.standard_normal((2, 3))
    mix = rng.standard_normal((3, 2 * order + 2))
    centred = stacked - np.tile(mean, order + 1)
    latent = centred @ np.kron(np.eye(order + 1), weights.T)
    gamma, cross = space.lag_products.centre_on(mean).covariances(weights, mix)
    assert_allclose(gamma, latent.T @ latent / len(latent), atol=1e-9)
    assert_allclose(cross, mix @ latent.T @ centred[:, :3] / len(latent), atol=1e-9)


@pytest.mark.parametrize(
    "estimator",
    [
        *(method(2, 2) for method in (PredVAR, LaVAR, DiCCA, BoxTiao, OneShot)),
        PredVAR(2, 2, solver="em"),
        PredVAR(2, 2, shrinkage=0.3),
        PredVAR(2, 2, max_rank=4),
        PredVAR(2, 2, half_life=100),
        PredVAR(order=2),
        PredVAR(order=2, criterion="cv"),
        PredVAR(),
    ],
    ids=repr,
)
def test_every_estimator_is_fitted_as_alone(estimator):
    check_every_window(estimator, datasets.planted(700, 7, 2, 2)[0], 400, 37)
    assert not estimator.__sklearn_is_fitted__()


@pytest.mark.parametrize(
    ("window", "step"), [(200, 1), (200, 49), (200, 200), (100, 130), (430, 5)]
)
def test_any_window_and_step(window, step):
    check_every_window(PredVAR(2, 3), datasets.planted(430, 5, 2, 2)[0], window, step, every=3)


@pytest.mark.parametrize(("dtype", "n_components"), [(float, 4), (np.float32, 4), (float, 2)])
def test_many_channels_take_the_lone_fits_steps(dtype, n_components):
    """With two components of four, several minima compete."""
    Y = datasets.planted(1700, 130, 4, 2, seed=3)[0].astype(dtype)
    tolerance = 1e-5 if dtype is float else 1e-3
    check_every_window(PredVAR(n_components, 3, tol=1e-6), Y, 1500, 20, tolerance, every=3)


def test_a_stronger_series_that_appears_takes_over_as_it_does_alone():
    """A start from the last window would stay with the first oscillation, a local minimum."""
    rng = np.random.default_rng(0)
    time = np.arange(3200)
    sources = rng.standard_normal((3200, 70))
    sources[:, 0] += 3 * np.sin(time / 5)
    sources[1500:, 1] += 9 * np.sin(2 * time[1500:])
    Y = sources @ rng.normal(size=(70, 70))
    models = check_every_window(PredVAR(1, 2), Y, 1200, 20, every=4)
    periods = [model.roots().period[0] for model in (models[0], models[-1])]
    assert periods[0] > 10
    assert periods[1] == pytest.approx(np.pi, rel=0.05)


@pytest.mark.parametrize("extra", ["none", "copy", "constant", "nearly a sum", "shrinkage"])
def test_sliding_sums_of_many_channels_keep_their_rank(extra):
    Y = datasets.planted(1500, 70, 2, 2, seed=1)[0]
    noise = 1e-8 * np.random.default_rng(0).standard_normal(1500)
    added = {"copy": Y[:, 3], "constant": 0 * noise, "nearly a sum": Y[:, 0] + Y[:, 1] + noise}
    Y = np.c_[Y, added[extra]] if extra in added else Y
    estimator = PredVAR(2, 2, shrinkage=0.5 * (extra == "shrinkage"))
    models = list(fit_rolling(estimator, Y, 1200, 10, n_jobs=1))
    assert_as_alone(models[15], estimator.fit(Y[150:1350]))
    assert models[15].rank_ == estimator.rank_ == 70


def test_wide_windows_choose_their_shrinkage():
    models = check_every_window(PredVAR(3, 1), datasets.planted(230, 80, 3, 1)[0], 200, 10)
    assert all(m.shrinkage_ > 0 and m.held_out_predictability_.shape == (3,) for m in models)


@pytest.mark.parametrize(
    ("name", "size", "window"), [("eastman", (6, 3), 1000), ("roads", (5, 2), 600)]
)
def test_real_windows_reach_the_lone_fits_minimum(data_folder, name, size, window):
    Y = real.load(name)
    for index, model in enumerate(fit_rolling(PredVAR(*size), Y[: window + 280], window, 40)):
        alone = PredVAR(*size).fit(Y[40 * index : 40 * index + window])
        assert model.objective_ == pytest.approx(alone.objective_, abs=1e-4)


@pytest.mark.parametrize("size", [1e3, 1e12, 1e200])
@pytest.mark.parametrize("kind", ["outlier", "level", "stuck"])
def test_what_has_left_the_window_leaves_no_trace(kind, size):
    Y = datasets.planted(420, 4, 2, 2)[0]
    if kind == "outlier":
        Y[205, 1] = size
    elif kind == "level":
        Y[:206, 1] += size
    else:
        Y[:, 1] *= size
        Y[206:, 1] = 0.1
    for index, model in enumerate(fit_rolling(PredVAR(2, 2, tol=1e-9), Y, 200, 2, n_jobs=1)):
        if index >= 103:
            alone = PredVAR(2, 2, tol=1e-9).fit(Y[2 * index : 2 * index + 200])
            assert_as_alone(model, alone, 1e-8)


def test_a_million_rows_leave_no_drift_in_constant_memory():
    Y = 1e6 + np.tile(datasets.planted(50_000, 4, 2, 2)[0], (20, 1))
    Y[300_000] = 1e14
    before = sum(type(each) is Model for each in gc.get_objects())
    models = fit_rolling(PredVAR(2, 2, tol=1e-9), Y, 4002, 1000, n_jobs=1)
    alive = []
    for count in 300, 300, 400:
        for model in islice(models, count):
            last = model
        alive.append(sum(type(each) is Model for each in gc.get_objects()))
    assert max(alive) - before < 130
    assert_as_alone(last, PredVAR(2, 2, tol=1e-9).fit(Y[995_000:999_002]), 1e-8)


def test_signs_and_order_follow_two_series_whose_ranks_cross():
    rng = np.random.default_rng(0)
    time = np.arange(6000)
    latent = np.c_[np.sin(time / 3), np.sin(time / 1.1)] * 2
    latent += rng.standard_normal((6000, 2)) * np.linspace([0.3, 1], [1, 0.3], 6000)
    loadings = np.array([[1, -1, 0.2, 0], [0, 0.1, 1, -1]])  # ties, so the sign rule flips
    Y = latent @ loadings + 0.05 * rng.standard_normal((6000, 4))
    models = list(fit_rolling(PredVAR(2, 2), Y, 1000, 250))
    assert np.diff(models[0].predictability_) < 0 < np.diff(models[-1].predictability_)
    for index, (before, after) in enumerate(pairwise(models)):
        rows = Y[250 * index : 250 * index + 1000]
        together = np.corrcoef(before.transform(rows).T, after.transform(rows).T)
        assert np.diagonal(together, 2).min() > 0.7


def test_a_turned_model_is_whole_and_can_be_saved(tmp_path):
    Y = datasets.planted(300, 40, 4, 2, seed=2)[0]
    models = list(fit_rolling(PredVAR(4, 2), Y, 120, 20))
    index = next(i for i, m in enumerate(models) if (np.diff(m.predictability_) > 0).any())
    models[index].save(tmp_path / "model.npz")
    model = predvar.load(tmp_path / "model.npz")
    alone = PredVAR(4, 2).fit(Y[20 * index :][:120])
    assert_valid(model)
    turn = np.round(alone.weights_.T @ model.loadings_)
    assert_allclose(model.held_out_predictability_, alone.held_out_predictability_ @ abs(turn))
    assert_allclose(model.forecast(Y, 5).std, alone.forecast(Y, 5).std)
    errors = abs(turn).T @ alone.inference().coefs.std_error @ abs(turn)
    assert_allclose(model.inference().coefs.std_error, errors)


def test_the_size_may_change_and_vanish():
    Y = datasets.planted(1200, 6, 2, 1)[0]
    Y = np.r_[Y[:600], np.random.default_rng(0).standard_normal((900, 6)), Y[600:]]
    sizes = [m.n_components_ for m in check_every_window(PredVAR(order=1), Y, 600, 150)]
    assert (sizes[0], sizes[4], sizes[-1]) == (2, 0, 2)


@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_gaps(missing):
    Y = datasets.planted(520, 5, 2, 2)[0]
    Y[[3, 4, 99, 101, 200, 299, 300, 302, 440], 1] = np.nan
    Y[350:360] = np.nan
    check_every_window(PredVAR(2, 2, missing=missing), Y, 300, 11 if missing == "drop" else 110)


@pytest.mark.parametrize(
    ("missing", "bad"), [("raise", np.nan), ("raise", np.inf), ("drop", np.inf)]
)
def test_a_window_that_fails_is_named_and_the_rest_go_on(missing, bad):
    Y = datasets.planted(1000, 5, 2, 2)[0]
    Y[420, 3] = bad
    with pytest.warns(DataWarning) as heard:
        models = list(fit_rolling(PredVAR(2, 2, missing=missing), Y, 200, 50, n_jobs=1))
    assert [index for index, model in enumerate(models) if model is None] == [5, 6, 7, 8]
    assert len(heard) == 4
    assert heard[0].filename == __file__
    assert "Window 6 (rows 300 to 499)" in str(heard[1].message)
    assert "row 420, column 3" in str(heard[1].message)
    assert_as_alone(models[9], PredVAR(2, 2).fit(Y[450:650]))


def test_constant_and_empty_windows_fail_alone():
    Y = datasets.planted(1200, 3, 2, 1)[0]
    Y[200:400] = 7
    Y[700:900] = np.nan
    with pytest.warns(DataWarning, match="Window 4 .*Every channel is constant"):
        models = list(fit_rolling(PredVAR(2, 1, missing="drop"), Y, 200, 50, n_jobs=1))
    assert [index for index, model in enumerate(models) if model is None] == [4, 14]


def test_a_warning_is_given_once():
    with pytest.warns(predvar.ConvergenceWarning, match="Window 0 ") as heard:
        list(fit_rolling(PredVAR(2, 2, max_iter=0), datasets.planted(500, 5, 2, 2)[0], 200, 20))
    assert len(heard) == 1


def test_frames_keep_their_names_and_their_jumps_in_time():
    pd = pytest.importorskip("pandas")
    times = pd.date_range("2020", periods=620, freq="h").delete(range(300, 320))
    frame = pd.DataFrame(datasets.planted(600, 4, 2, 2)[0], times, [*"abcd"])
    estimator = PredVAR(2, 2, missing="drop")
    models = check_every_window(estimator, frame, 250, 25)
    assert {model.n_windows_ for model in models} == {246, 248}
    assert list(models[3].predict(frame).columns) == [*"abcd"]
    assert_as_alone(next(fit_rolling(estimator, frame[::-1], 250, 25)), models[0])
    check_every_window(PredVAR(2, 2, missing="fill"), frame.drop(times[[200, 420]]), 250, 170)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "dask"])
def test_rows_that_are_not_in_memory(kind, tmp_path):
    Y = datasets.planted(700, 4, 2, 2)[0]
    Y[690, 0] = np.nan
    if kind == "memmap":
        np.save(tmp_path / "rows.npy", Y)
        stored = np.load(tmp_path / "rows.npy", mmap_mode="r")
    elif kind == "hdf5":
        stored = (
            pytest.importorskip("h5py").File(tmp_path / "y.h5", "w").create_dataset("y", data=Y)
        )
    else:
        stored = pytest.importorskip("dask.array").from_array(Y, (130, 2))
    *models, last = fit_rolling(PredVAR(2, 2), stored, 300, 50)
    assert last is None
    assert len(models) == 8
    for index, model in enumerate(models):
        assert_as_alone(model, PredVAR(2, 2).fit(Y[50 * index :][:300]))


def test_blas_is_let_go_between_models():
    Y = datasets.planted(600, 4, 2, 2)[0]
    PredVAR(2, 2).fit(Y)
    before = threadpool_info()
    next(models := fit_rolling(PredVAR(2, 2), Y, 300, 50))
    assert threadpool_info() == before
    assert len(list(models)) == 6


def test_progress(capsys):
    pytest.importorskip("tqdm")
    list(fit_rolling(PredVAR(2, 2, progress=True), datasets.planted(600, 4, 2, 2)[0], 300, 50))
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"window": 101}, "only 100 rows"),
        ({"window": 8}, "window=8 is too short"),
        ({"window": 50.0}, "window must be an integer"),
        ({"step": 0}, "step must be an integer"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"Y": [np.ones((60, 3))] * 2}, "list of 2 runs"),
        ({"estimator": PredVAR}, "must be one of predvar"),
        ({"estimator": PredVAR(-1)}, "n_components must be"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(changed, message):
    arguments = {"estimator": PredVAR(2, 2), "Y": np.ones((100, 3)), "window": 50, "step": 5}
    with pytest.raises((ValueError, TypeError), match=message):
        fit_rolling(**arguments | changed)
