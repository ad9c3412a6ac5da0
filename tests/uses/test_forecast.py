"""Forecasts, their intervals, and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from statsmodels.tsa.api import VAR

from predvar import PredVAR, PredVARWarning
from predvar._model.reports import HeldOut
from predvar._uses.forecast import forecast_from
from predvar._uses.likelihood import simulate


def planted(rows, channels, seed=0):
    """A coupled latent VAR(2) of two variables, with static noise in the other directions."""
    rng = np.random.default_rng(seed)
    first = np.array([[1.1, 0.3], [-0.2, 0.7]])
    second = np.array([[-0.4, 0.0], [0.1, 0.1]])
    sources = rng.standard_normal((rows + 100, channels))
    latent = sources[:, :2]
    for k in range(2, len(latent)):
        latent[k] += first @ latent[k - 1] + second @ latent[k - 2]
    mixing = rng.standard_normal((channels, channels)) * np.geomspace(0.1, 10, channels)
    return sources[100:] @ mixing + 50


Y = planted(600, 5)


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(Y)


@pytest.mark.parametrize("order", [1, 3])
def test_a_full_model_matches_statsmodels(order):
    fitted = PredVAR(5, order).fit(Y)
    mean = Y.mean(axis=0)
    theirs = VAR(Y - mean).fit(order, trend="n")
    centre, lower, upper = theirs.forecast_interval(Y[-order:] - mean, 12, alpha=0.1)
    ours = fitted.forecast(Y, 12, level=0.9)
    freedom = np.sqrt(theirs.df_resid / theirs.nobs)
    assert ours.level == 0.9
    assert_allclose(ours.mean - mean, centre, atol=1e-7)
    assert_allclose(ours.upper - ours.mean, (upper - centre) * freedom, rtol=1e-7)
    assert_allclose(ours.mean - ours.lower, (centre - lower) * freedom, rtol=1e-7)
    assert_allclose(fitted.predict(Y)[order:] - mean, theirs.fittedvalues, atol=1e-7)
    assert fitted.log_likelihood(Y) == pytest.approx(theirs.llf, rel=1e-9)


def test_intervals_cover_planted_data_at_every_horizon():
    rows = planted(15_000, 8, seed=1)
    fitted = PredVAR(2, 2).fit(rows[:3000])
    inside = []
    for origin in range(3000, len(rows) - 8, 8):
        ahead = fitted.forecast(rows[:origin], 8)
        truth = rows[origin : origin + 8]
        inside.append((ahead.lower < truth) & (truth < ahead.upper))
    coverage = np.mean(inside, axis=(0, 2))
    assert 0.93 < coverage.min() <= coverage.max() < 0.97


@given(st.integers(2, 590), st.integers(1, 8))
def test_a_forecast_is_its_own_one_step_prediction(model, origin, steps):
    ahead = model.forecast(Y[:origin], steps)
    assert_allclose(model.predict(np.vstack([Y[:origin], ahead.mean]))[origin:], ahead.mean)
    assert_allclose(ahead.std[0] ** 2, np.diag(model.noise_cov_))
    assert (np.diff(ahead.std, axis=0) >= 0).all()


def test_far_ahead_the_forecast_is_the_mean_and_spread_of_the_data():
    rows = np.c_[Y, np.full(600, 3.0)]
    ahead = PredVAR(2, 2).fit(rows).forecast(rows, 300)
    assert_allclose(ahead.mean[-1], rows.mean(axis=0))
    assert_allclose(ahead.std[-1], rows.std(axis=0), rtol=0.02)
    assert_array_equal(ahead.lower[:, 5], 3.0)


def test_held_out_errors_widen_intervals_and_never_narrow_them(model):
    own = model.forecast(Y, 6).std ** 2
    one_step = own[0] / model.scale_**2

    def variance(error_variance, innovation_cov):
        held_out = HeldOut(0.0, np.zeros(2), error_variance, innovation_cov)
        other = replace(model._model(), held_out=held_out)
        return forecast_from(other, Y[-2:], 6, 0.9).std ** 2

    assert_allclose(variance(one_step / 2, model.innovation_cov_ / 2), own)
    assert_allclose(variance(one_step * 2, model.innovation_cov_ * 3), 3 * own - own[0])
    mixed = variance(one_step * 1.5, model.innovation_cov_ * 0)
    assert_allclose(mixed, np.maximum(own, 1.5 * own[0]))


def test_only_the_last_rows_matter_and_they_must_be_whole(model):
    rows = Y.copy()
    rows[-3, 1] = np.nan
    assert_array_equal(model.forecast(rows, 2).mean, model.forecast(Y[-2:], 2).mean)
    with pytest.raises(ValueError, match="last 2 rows of run 1, but row 597, column 1 is missing"):
        model.forecast([Y, rows[:-1]], 2)
    with pytest.raises(ValueError, match=r"last 2 rows.*only 1"):
        model.forecast(Y[:1], 2)
    rows[-1, 4] = np.inf
    with pytest.raises(ValueError, match=r"infinite.*row 599, column 4"):
        model.forecast(rows, 2)


def test_bad_arguments_are_named(model):
    for steps in (0, -1, 2.5, True, "3", None):
        with pytest.raises(ValueError, match="steps must be an integer"):
            model.forecast(Y, steps)
        with pytest.raises(ValueError, match="n must be an integer"):
            model.simulate(steps)
    for level in (0, 1, 95, np.nan, "0.9"):
        with pytest.raises(ValueError, match="level must lie between 0 and 1"):
            model.forecast(Y, 1, level)
    with pytest.raises(ValueError, match="seed must be"):
        model.simulate(5, -1)


def test_a_simulation_is_seeded_and_refits_to_its_model(model):
    assert_array_equal(model.simulate(9, 4), model.simulate(9, np.random.default_rng(4)))
    assert not np.array_equal(model.simulate(9, 4), model.simulate(9, 5))
    rows = model.simulate(60_000, seed=0)
    errors = (rows - model.predict(rows))[2:]
    white = np.linalg.solve(np.linalg.cholesky(model.noise_cov_), errors.T)
    assert_allclose(white @ white.T / len(errors), np.eye(5), atol=0.02)
    assert_allclose(PredVAR(2, 2).fit(rows).predictability_, model.predictability_, atol=0.01)


def test_a_simulation_is_stationary_from_its_first_row(model):
    # Other dynamics than were fitted, so that the training covariance would be the wrong start.
    coefs = np.array([[[0.5, 0.6], [-0.6, 0.5]], [[0.3, 0.0], [0.0, -0.3]]])
    other = replace(model._model(), coefs=coefs, innovation_cov=np.diag([4.0, 1.0]))
    companion = np.vstack([np.hstack(list(coefs)), np.eye(2, 4)])
    expected = linalg.solve_discrete_lyapunov(companion, np.diag([4.0, 1, 0, 0]))
    rng = np.random.default_rng(0)
    starts = [model.transform(simulate(other, 2, rng))[::-1].ravel() for _ in range(2000)]
    assert_allclose(np.cov(starts, rowvar=False), expected, atol=0.1 * expected.max())


def test_a_simulation_keeps_constant_and_summed_channels():
    rows = PredVAR(2, 2).fit(np.c_[Y, Y[:, 0] + Y[:, 1], np.ones(600)]).simulate(50, 0)
    assert_allclose(rows[:, 5], rows[:, 0] + rows[:, 1])
    assert_array_equal(rows[:, 6], 1)


def test_an_unstable_model_warns_and_never_returns_an_overflow():
    rows = 1.05 ** np.arange(150)[:, None] + np.random.default_rng(0).standard_normal((150, 1))
    fitted = PredVAR(1, 1).fit(rows)
    assert fitted.coefs_[0, 0, 0] > 1
    with pytest.warns(PredVARWarning, match="unstable"):
        assert np.isfinite(fitted.simulate(100, 0)).all()
    with pytest.warns(PredVARWarning), pytest.raises(ValueError, match="overflows"):
        fitted.simulate(20_000, 0)
    with pytest.raises(ValueError, match="overflows at step"):
        fitted.forecast(rows, 9000)


def test_growth_warns_only_where_it_matters():
    rows = 1.05 ** np.arange(150)[:, None] + np.random.default_rng(0).standard_normal((150, 1))
    fitted = PredVAR(1, 1).fit(rows)
    assert fitted.forecast(rows, 3).mean.max() < 1.2 * rows.max()
    with pytest.warns(PredVARWarning, match=r"unstable \(its largest root is 1\.0[45]"):
        fitted.forecast(rows, 30)


def test_a_stable_model_that_amplifies_an_outlier_warns():
    # A flag that first moves in the last rows gets huge coefficients, from a single window.
    rows = np.c_[planted(2000, 4), np.r_[np.zeros(1998), 1, 1]]
    coefs = np.diag([0.5, 0.5, 0.5])
    fitted = PredVAR(3, 1).fit(rows)._model()
    flag = np.abs(fitted.standard_loadings[-1]).argmax()
    coefs[flag - 1, flag] = 1
    with pytest.warns(PredVARWarning, match="forecast is unstable: it swings"):
        forecast_from(replace(fitted, coefs=coefs[None]), rows[-1:], 5, 0.9)
