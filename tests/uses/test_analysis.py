"""Roots, responses, inference, decomposition and the summary."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa.api import VAR

from predvar import DiCCA, NotFittedError, PredVAR, datasets

Y = datasets.planted(900, 5, 2, 2, seed=2).data * np.geomspace(0.1, 10, 5) + 7
DEFICIENT = np.c_[Y[:, :2], Y[:, 0] + Y[:, 1], np.ones(900), Y[:, 2:]]


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 3, missing="drop").fit(Y)


@pytest.mark.parametrize("order", [1, 3])
def test_a_full_model_matches_statsmodels(order):
    ours = PredVAR(5, order).fit(Y)
    theirs = VAR(Y - Y.mean(axis=0)).fit(order, trend="n")
    freedom = np.sqrt(theirs.df_resid / theirs.nobs)
    assert_allclose(ours.var_coefs(), theirs.coefs, atol=1e-7)
    gaps = np.abs(ours.roots().values[:, None] - 1 / theirs.roots)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-8
    assert ours.roots().stable == theirs.is_stable()
    assert_allclose(ours.impulse_response(8, "unit"), theirs.ma_rep(8), atol=1e-7)
    orthogonal = theirs.orth_ma_rep(8) * freedom
    assert_allclose(ours.impulse_response(8, "orthogonal"), orthogonal, atol=1e-7)
    shares = theirs.fevd(8).decomp.transpose(1, 0, 2)
    assert_allclose(ours.variance_decomposition(8, "orthogonal"), shares, atol=1e-8)


def test_coefficient_errors_are_those_of_a_var_on_the_latent_series(model):
    theirs = VAR(model.transform(Y)).fit(3, trend="n")
    freedom = theirs.df_resid / theirs.nobs
    ours = model.inference(0.9).coefs
    errors = theirs.stderr.reshape(3, 2, 2).transpose(0, 2, 1) * np.sqrt(freedom)
    assert_allclose(ours.std_error, errors, rtol=1e-7)
    covariance = np.kron(ours.regressor_factor, model.innovation_cov_)
    assert_allclose(covariance, theirs.cov_params() * freedom, atol=1e-10)
    assert_allclose([ours.lower, ours.upper], stats.norm.interval(0.9, model.coefs_, errors))


@pytest.mark.parametrize("estimator", [PredVAR(2, 3), DiCCA(2, 3)])
def test_loading_errors_follow_the_papers_formula(estimator):
    ours = estimator.fit(Y).inference().loadings
    predicted = estimator.transform(estimator.predict(Y)[3:])
    covariance = np.kron(np.linalg.inv(predicted.T @ predicted), estimator.noise_cov_)
    assert_allclose(np.kron(ours.regressor_factor, estimator.noise_cov_), covariance, atol=1e-9)
    assert_allclose(ours.std_error.T.ravel() ** 2, np.diag(covariance), rtol=1e-7)


def test_dicca_has_errors_only_for_its_own_lags():
    fitted = DiCCA(2, 3).fit(Y)
    errors = fitted.inference().coefs.std_error
    assert_array_equal(errors * (1 - np.eye(2)), 0)
    for i, series in enumerate(fitted.transform(Y).T):
        past = np.c_[series[2:-1], series[1:-2], series[:-3]]
        variance = np.linalg.lstsq(past, series[3:], rcond=None)[1] / len(past)
        assert_allclose(errors[:, i, i] ** 2, variance * np.diag(np.linalg.inv(past.T @ past)))


def test_roots_give_the_periods_of_planted_oscillations():
    rng = np.random.default_rng(0)
    waves = np.sin(2 * np.pi * np.arange(3000)[:, None] / [12, 50])
    rows = np.c_[waves, rng.standard_normal((3000, 2))] @ rng.standard_normal((4, 4))
    modes = PredVAR(2, 2).fit(rows - rows.mean(axis=0)).roots()
    assert_allclose(np.sort(modes.period), [12, 12, 50, 50], rtol=1e-4)
    assert_allclose(modes.modulus, 1, atol=1e-4)
    assert (np.diff(modes.modulus) <= 0).all()


def test_an_unstable_model_says_so_and_never_returns_an_overflow():
    rows = 1.05 ** np.arange(150)[:, None] + np.random.default_rng(0).standard_normal((150, 1))
    fitted = PredVAR(1, 1).fit(rows)
    assert not fitted.roots().stable
    assert fitted.roots().period[0] == np.inf
    assert "UNSTABLE" in fitted.summary()
    for method in (fitted.impulse_response, fitted.variance_decomposition):
        with pytest.raises(ValueError, match="overflow"):
            method(20_000)


@given(st.integers(0, 4), st.integers(1, 6))
def test_a_response_is_the_change_in_a_forecast(model, channel, steps):
    def change(shock):
        moved = Y[:10].copy()
        moved[-1] += shock
        return model.forecast(moved, steps).mean - model.forecast(Y[:10], steps).mean

    for kind, source in (("unit", channel), ("orthogonal", channel), ("latent", channel % 2)):
        response = model.impulse_response(steps, kind)[:, :, source]
        assert_allclose(response[1:], change(response[0]), atol=1e-9)


@pytest.mark.parametrize(
    ("estimator", "rows"),
    [(PredVAR(2, 2), Y), (DiCCA(2, 2), Y), (PredVAR(2, 2), DEFICIENT), (PredVAR(5, 1), DEFICIENT)],
)
def test_shares_add_up_to_the_forecast_variance(estimator, rows):
    variance = estimator.fit(rows).forecast(rows, 7).std ** 2
    varies = estimator.scale_ > 0
    for kind in ("latent", "orthogonal"):
        shares = estimator.variance_decomposition(7, kind)
        parts = np.cumsum(estimator.impulse_response(6, kind) ** 2, axis=0)
        assert np.isnan(shares[:, ~varies]).all()
        assert_allclose(shares[:, varies].sum(axis=2), 1)
        expected = shares[:, varies, : parts.shape[2]] * variance[:, varies, None]
        assert_allclose(parts[:, varies], expected, atol=1e-8)


def test_a_dependent_channel_has_no_shock_of_its_own():
    fitted = PredVAR(2, 2).fit(DEFICIENT)
    responses = fitted.impulse_response(4, "orthogonal")
    own = [0, 1, 4, 5, 6]
    assert_array_equal(responses[:, :, 2:4], 0)
    expected = PredVAR(2, 2).fit(Y).impulse_response(4, "orthogonal")
    assert_allclose(responses[:, own][:, :, own], expected, atol=1e-4)
    assert_allclose(responses[0] @ responses[0].T, fitted.noise_cov_, atol=1e-8)


def test_decompose_keeps_the_kind_of_its_input(model):
    rows = Y.copy()
    rows[7, 2] = np.nan
    dynamic, static = model.decompose(rows)
    expected = (rows - model.mean_) @ model.projector().T
    assert_allclose(dynamic - model.mean_, expected, atol=1e-10)
    assert_allclose(np.delete(dynamic + static, 7, axis=0), np.delete(Y, 7, axis=0))
    assert_allclose(static[8:] @ model.weights_, 0, atol=1e-10)
    frames = pd.DataFrame(rows, index=np.arange(900) + 5), pl.DataFrame(rows)
    for table in (*frames, da.from_array(rows, chunks=(200, 3))):
        part = model.decompose(table).static
        assert type(part) is type(table)
        assert_allclose(np.asarray(part), static, atol=1e-10)
    assert model.decompose(frames[0]).dynamic.index.equals(frames[0].index)
    assert [len(part.static) for part in model.decompose([Y[:9], Y[:4]])] == [9, 4]


def test_the_summary_reports_the_fit():
    fitted = PredVAR(2, 2).fit(pd.DataFrame(Y, columns=[*"abcde"]))
    text = fitted.summary(top=2)
    assert repr(text) == text
    assert "n_components = 2, order = 2" in text
    assert f"converged after {fitted.n_iter_} iteration" in text
    line = next(line for line in text.splitlines() if line.startswith("  v2 "))
    correlations = np.corrcoef(Y[2:].T, fitted.transform(Y)[2:, 1])[-1, :5]
    best = np.abs(correlations).argmax()
    assert f"{fitted.predictability_[1]:.6f}" in line
    assert f"{'abcde'[best]} {correlations[best]:+.2f}," in line
    assert line.count(",") == 1
    error = fitted.inference().coefs.std_error[0, 0, 0]
    row = f"v1[k] v1[k-1] {fitted.coefs_[0, 0, 0]:+.4f} {error:.2g}"
    assert row in " ".join(text.split())


def test_wide_data_is_analysed_and_its_held_out_figures_are_shown():
    rows = datasets.planted(120, 300, 2, 2).data
    fitted = PredVAR(2, 2).fit(rows)
    assert f"{fitted.held_out_predictability_[0]:.6f}" in fitted.summary()
    assert_allclose(fitted.variance_decomposition(3).sum(axis=2), 1)
    impact = fitted.impulse_response(0, "orthogonal")[0]
    assert_allclose(impact, np.linalg.cholesky(fitted.noise_cov_), atol=1e-8)
    assert fitted.whiteness_test(rows).static.n_series == 5


def test_square_results_that_cannot_fit_are_refused_up_front(monkeypatch):
    fitted = PredVAR(1, 1).fit(datasets.buried(40, 20_000, 1, 1).data)
    monkeypatch.setattr("predvar._runtime.memory.available_memory", lambda: 2**30)
    for call in (
        fitted.var_coefs,
        fitted.projector,
        lambda: fitted.noise_cov_,
        lambda: fitted.static_weights_,
        lambda: fitted.impulse_response(1, "unit"),
        lambda: fitted.variance_decomposition(1, "orthogonal"),
    ):
        with pytest.raises(MemoryError, match="20000 x 20000"):
            call()
    assert fitted.impulse_response(3).shape == (4, 20_000, 1)


def test_a_model_with_no_dynamics_has_only_static_noise():
    noise = np.random.default_rng(3).standard_normal((2000, 4))
    fitted = PredVAR().fit(noise)
    assert "No dynamics" in fitted.summary()
    assert fitted.roots().stable
    assert fitted.roots().values.size == fitted.var_coefs().size == 0
    assert fitted.inference().loadings.upper.shape == (4, 0)
    assert_array_equal(fitted.variance_decomposition(2), np.ones((2, 4, 1)))
    assert_array_equal(fitted.impulse_response(1, "unit"), [np.eye(4), np.zeros((4, 4))])
    impact = fitted.impulse_response(1, "orthogonal")[0]
    assert_allclose(impact @ impact.T, fitted.noise_cov_, atol=1e-12)
    assert_allclose(fitted.decompose(noise).static, noise - fitted.mean_)
    test = fitted.whiteness_test(noise)
    assert test.latent is None
    assert test.p_value == test.static.p_value > 0.01


def test_bad_arguments_are_named(model):
    for call, message in (
        (lambda: model.impulse_response(-1), "steps must be"),
        (lambda: model.variance_decomposition(0), "steps must be"),
        (lambda: model.impulse_response(3, "big"), "shock must be one of 'latent', 'unit'"),
        (lambda: model.variance_decomposition(3, "unit"), "shock must be"),
        (lambda: model.inference(95), "level must lie"),
        (lambda: model.summary(0), "top must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    for name in ("summary", "roots", "impulse_response", "inference", "var_coefs", "projector"):
        with pytest.raises(NotFittedError):
            getattr(PredVAR(), name)()
