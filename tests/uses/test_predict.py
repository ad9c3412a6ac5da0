"""Fitted attributes, and transform, predict, score and likelihood on every kind of input."""

import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from predvar import NotFittedError, PredVAR
from predvar._estimators.estimator import Estimator
from tests.support.memory import peak_memory

ATTRIBUTES = [name for name in vars(Estimator) if name.endswith("_") and not name.startswith("_")]


def draw(rows, channels, seed=0):
    """Two damped oscillations under noise, in channels of very different units."""
    rng = np.random.default_rng(seed)
    latent = signal.lfilter([1], [1, -1.2, 0.5], rng.standard_normal((rows, 2)), axis=0)
    mixed = latent @ rng.standard_normal((2, channels)) + rng.standard_normal((rows, channels))
    return (mixed + 3) * np.geomspace(0.1, 10, channels)


def by_hand(model, Y):
    """One-step predictions from the public attributes, a row at a time."""
    latent = (Y - model.mean_) @ model.weights_
    out = np.full(Y.shape, np.nan)
    for k in range(model.order_, len(Y)):
        expected = sum(B @ latent[k - 1 - j] for j, B in enumerate(model.coefs_))
        out[k] = model.mean_ + model.loadings_ @ expected
    return out


Y = draw(400, 5)
Y.flags.writeable = False


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 3, missing="drop").fit(Y)


def test_attributes_cannot_corrupt_the_model(model):
    for name in set(ATTRIBUTES) - {"feature_names_in_"}:
        value = getattr(model, name)
        with pytest.raises(AttributeError):
            setattr(model, name, value)
        if isinstance(value, np.ndarray):
            with pytest.raises(ValueError, match="read-only"):
                value[...] = 0
    assert model.mean_ is not model.mean_  # so reshaping one in place leaves the model alone
    assert model.selection_ is model.held_out_score_ is model.held_out_predictability_ is None
    assert (model.n_windows_, model.rank_, model.n_features_in_) == (397, 5, 5)


def test_large_attributes_are_computed_once_for_each_model():
    fitted = PredVAR(2, 1).fit(Y)
    size = len(pickle.dumps(fitted))
    first = fitted.noise_cov_
    assert np.shares_memory(first, fitted.noise_cov_)
    assert len(pickle.dumps(fitted)) < size + first.nbytes * 2
    assert_allclose(fitted.fit(2 * Y).noise_cov_, 4 * first, rtol=1e-6)


def test_an_unfitted_estimator_says_so():
    for name in ATTRIBUTES:
        with pytest.raises(NotFittedError):
            getattr(PredVAR(), name)
    for method in ("transform", "inverse_transform", "predict", "score", "log_likelihood"):
        with pytest.raises(NotFittedError):
            getattr(PredVAR(), method)(Y)


def test_transform_and_predict_follow_their_definitions(model):
    latent = model.transform(Y)
    assert_allclose(latent, (Y - Y.mean(axis=0)) @ model.weights_, atol=1e-12)
    assert_allclose(model.transform(model.inverse_transform(latent)), latent, atol=1e-10)
    assert_allclose(PredVAR(2, 3).fit_transform(Y), latent, atol=1e-8)
    assert_allclose(model.predict(Y), by_hand(model, Y))
    errors = (latent - model.transform(model.predict(Y)))[3:]
    assert_allclose(errors.T @ errors / 397, model.innovation_cov_, atol=1e-8)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "g", "i2", "u1"])
def test_any_real_dtype_gives_the_result_of_its_values(model, dtype):
    rows = np.abs(Y).astype(dtype)[::-1]
    assert model.predict(rows).dtype == np.float64
    assert_allclose(model.predict(rows), by_hand(model, rows.astype(float)), atol=1e-10)


def test_a_large_offset_costs_no_accuracy():
    shifted = Y + 1e11
    fitted = PredVAR(2, 1).fit(shifted)
    exact = (shifted - fitted.mean_) @ fitted.weights_  # this subtraction has no rounding error
    assert_allclose(fitted.transform(shifted), exact, atol=1e-12)


@given(st.integers(1, 40), st.sets(st.tuples(st.integers(0, 39), st.integers(0, 4)), max_size=6))
def test_nan_appears_only_where_a_gap_reaches(model, n, cells):
    rows = Y[:40].copy()
    for cell in cells:
        rows[cell] = np.nan
    gaps = {row for row, _ in cells}
    latent = model.transform(Y[:n])
    predicted = model.predict(Y[:n])
    latent[[k for k in range(n) if k in gaps]] = np.nan
    predicted[[k for k in range(n) if gaps & {k - 1, k - 2, k - 3}]] = np.nan
    assert_allclose(model.transform(rows[:n]), latent)
    assert_allclose(model.predict(rows[:n]), predicted)


def test_the_shortest_blocks_change_nothing(monkeypatch, model):
    import pandas as pd

    rows = Y.copy()
    rows[[50, 201], 1] = np.nan
    seconds = np.arange(400) + 10 * np.searchsorted([100, 101, 303], np.arange(400), "right")
    frame = pd.DataFrame(rows, index=pd.to_timedelta(seconds, "s"))
    runs = np.split(rows, [100, 101, 303])
    expected = np.vstack([by_hand(model, run) for run in runs]), model.score(runs)
    monkeypatch.setattr("predvar._model.filter.CHUNK_CELLS", 1)
    assert_allclose(model.predict(frame), expected[0])
    assert model.score(frame) == pytest.approx(expected[1])


def test_score_is_r_squared_about_the_training_mean_without_constant_channels():
    fitted = PredVAR(2, 2).fit(np.c_[Y[:300], np.full(300, 7.0)])
    later = np.c_[Y[300:] + 1, np.arange(100)]
    errors = ((later - by_hand(fitted, later))[2:, :5] / fitted.scale_[:5]) ** 2
    deviations = ((later - fitted.mean_)[2:, :5] / fitted.scale_[:5]) ** 2
    assert fitted.score(later) == pytest.approx(1 - errors.sum() / deviations.sum())


@pytest.mark.parametrize("n_components", [2, 5])
@pytest.mark.parametrize("deficient", [False, True])
def test_log_likelihood_is_scipys_normal_density_of_the_errors(n_components, deficient):
    rows = np.c_[Y, Y[:, 1] - 2 * Y[:, 3], np.ones(400)] if deficient else Y
    fitted = PredVAR(n_components, 2).fit(rows[:300])
    errors = (rows[300:] - by_hand(fitted, rows[300:]))[2:]
    law = stats.multivariate_normal(cov=fitted.noise_cov_, allow_singular=deficient)
    assert fitted.log_likelihood(rows[300:]) == pytest.approx(law.logpdf(errors).sum(), rel=1e-9)


def test_log_likelihood_of_wide_data():
    rows = draw(100, 120)
    fitted = PredVAR(2, 1).fit(rows[:80])
    errors = (rows[80:] - by_hand(fitted, rows[80:]))[1:]
    expected = stats.multivariate_normal(cov=fitted.noise_cov_).logpdf(errors).sum()
    assert fitted.log_likelihood(rows[80:]) == pytest.approx(expected, rel=1e-8)


def test_runs_are_kept_apart_and_a_gap_ends_one(model):
    runs = [Y[:150], Y[:0], Y[:2], Y[151:]]
    for result, run in zip(model.predict(runs), runs, strict=True):
        assert_allclose(result, by_hand(model, run))
    assert [len(part) for part in model.inverse_transform(model.transform(runs))] == [
        150,
        0,
        2,
        249,
    ]
    broken = Y.copy()
    broken[150, 0] = np.nan
    total = model.log_likelihood(Y[:150]) + model.log_likelihood(Y[151:])
    assert model.log_likelihood(runs) == pytest.approx(total)
    assert model.log_likelihood(broken) == pytest.approx(total)
    assert model.score(broken) == pytest.approx(model.score(runs))
    with pytest.raises(ValueError, match="takes 4 consecutive rows"):
        model.score(Y[:3])
    with pytest.raises(ValueError, match=r"In run 1: .*wrong number of columns"):
        model.predict([Y, Y[:, :4]])


def test_a_model_with_no_dynamics_predicts_the_mean():
    noise = np.random.default_rng(3).standard_normal((2000, 4)) * [1, 2, 3, 4] + 5
    fitted = PredVAR(missing="drop").fit(noise)
    assert (fitted.n_components_, fitted.order_) == (0, 0)
    mean = noise.mean(axis=0)
    cov = np.cov(noise.T, bias=True)
    for rows in (noise, da.from_array(noise, chunks=(700, 3))):
        latent = fitted.transform(rows)
        assert latent.shape == (2000, 0)
        assert_allclose(fitted.inverse_transform(latent), np.tile(mean, (2000, 1)))
        assert_allclose(fitted.predict(rows), np.tile(mean, (2000, 1)))
        assert fitted.score(rows) == 0
        ahead = fitted.forecast(rows, 3)
        assert_allclose(ahead.mean, np.tile(mean, (3, 1)))
        assert_allclose(ahead.std, np.tile(noise.std(axis=0), (3, 1)), rtol=1e-2)
    assert_allclose(fitted.noise_cov_, cov, atol=0.05)
    noise[0, 0] = np.nan
    law = stats.multivariate_normal(mean, fitted.noise_cov_)
    assert fitted.log_likelihood(noise) == pytest.approx(law.logpdf(noise[1:]).sum())
    assert_allclose(np.cov(fitted.simulate(50_000, 0).T), cov, atol=0.3)
    assert fitted.get_feature_names_out().size == 0
    fitted.selection_.table[:] = 0
    assert fitted.selection_.table.any()


@pytest.mark.parametrize(
    "chunks", [(60, 5), (17, 2), (2, 5), ((1, 0, 30, 2, 26, 1), (4, 1)), ((0, 3, 0, 56, 1), 5)]
)
def test_dask_arrays_give_the_same_results_for_any_chunks(model, chunks):
    rows = np.ma.array(Y[:60].copy())
    rows[16, 2] = np.nan
    rows[40, 0] = np.ma.masked
    lazy = da.from_array(rows, chunks=chunks)
    for method in (model.transform, model.predict):
        result = method(lazy)
        assert isinstance(result, da.Array)
        assert result.shape == method(rows).shape
        assert_allclose(result.compute(), method(rows))
        assert_allclose(result[31:45].compute(), method(rows)[31:45])
    restored = model.inverse_transform(model.transform(lazy))
    assert_allclose(restored.compute(), model.inverse_transform(model.transform(rows)))
    assert model.score(lazy) == pytest.approx(model.score(rows))
    assert model.log_likelihood(lazy) == pytest.approx(model.log_likelihood(rows))
    assert_allclose(model.forecast(lazy, 2).upper, model.forecast(rows, 2).upper)
    assert np.isnan(model.predict(lazy[:2]).compute()).all()


def test_dask_chunks_are_read_only_when_needed(model):
    read = []

    def load(chunk, block_id=None):
        read.append(block_id[0])
        return chunk

    lazy = da.from_array(Y, chunks=(50, 5)).map_blocks(load, meta=np.empty((0, 0)))
    model.transform(lazy)
    predicted = model.predict(lazy)
    assert read == []
    model.forecast(lazy, 1)
    assert read == [7]
    read.clear()
    # Chunks 1 and 2, but the overlap of older Dask releases reads chunk 3 as well.
    da.overlap.overlap(lazy, {0: (3, 0), 1: 0}, "none").blocks[2].compute()
    needed = sorted(read)
    assert needed in ([1, 2], [1, 2, 3])
    read.clear()
    predicted[110:120].compute()
    assert sorted(read) == needed


def test_a_bad_dask_cell_is_named_when_it_is_computed():
    fitted = PredVAR(2, 1).fit(Y)
    rows = Y.copy()
    rows[333, 4] = np.nan
    lazy = da.from_array(rows, chunks=(100, 5))
    predicted = fitted.predict(lazy)
    with pytest.raises(ValueError, match="row 333, column 4"):
        predicted.compute()
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fitted.predict(lazy[lazy[:, 0] > 0])


def test_long_data_is_never_held_in_memory(tmp_path):
    rows = draw(2000, 40)
    fitted = PredVAR(2, 2).fit(rows)
    mapped = np.memmap(tmp_path / "rows", dtype="f4", mode="w+", shape=(200_000, 40))
    mapped.reshape(100, 2000, 40)[:] = rows
    as_float64 = 2 * mapped.nbytes
    for method in (fitted.transform, fitted.score, fitted.log_likelihood):
        assert peak_memory(lambda method=method: method(mapped)) < as_float64 / 8
    assert peak_memory(lambda: fitted.predict(mapped)) < 1.1 * as_float64
    lazy = da.random.default_rng(0).standard_normal(mapped.shape, chunks=(5000, 40))
    with da.core.config.set(scheduler="synchronous"):
        assert peak_memory(lambda: fitted.score(lazy)) < as_float64 / 3


def test_wide_data_needs_no_square_matrix():
    rows = draw(60, 5000)
    fitted = PredVAR(2, 1).fit(rows)

    def use():
        fitted.inverse_transform(fitted.transform(rows))
        fitted.predict(rows)
        fitted.forecast(rows, 5)
        fitted.score(rows)
        fitted.log_likelihood(rows)

    assert peak_memory(use) < 5000**2 * 8 / 10
    assert_array_equal(fitted.held_out_predictability_.shape, (2,))
    assert fitted.held_out_score_ < 1
