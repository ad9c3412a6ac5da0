"""The NumPy solvers, against closed forms, known values and their own definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.multivariate.cancorr import CanCorr

from predvar import datasets, reference
from predvar.metrics import d_distance
from tests.support.comparisons import objective, windows

Y = datasets.planted(800, 6, 2, 3, seed=1).data


@pytest.mark.parametrize("solver", ["em", "ml"])
def test_the_start_is_the_canonical_correlation_analysis_of_rows_and_their_past(solver):
    cycle = np.vstack([Y[-3:], Y])  # every lag then has one mean, as CanCorr's centring assumes
    cycle[:3] = cycle[-3:] = Y[:-3].mean(axis=0)
    now, past = np.split(windows([cycle], 3), [6], axis=1)
    start = reference.fit(cycle, 2, 3, max_iter=0, solver=solver)
    assert d_distance(start.weights, CanCorr(now, past).y_cancoef[:, :2]) < 1e-9
    assert (start.n_iter, start.converged) == (0, False)


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_at_order_one_algorithm_1_is_the_power_method(steps):
    now, past = np.split(windows([Y - Y.mean(axis=0)], 1), 2, axis=1)
    power = np.linalg.matrix_power(np.linalg.solve(now.T @ now, now.T @ past), steps)
    start, later = (reference.fit(Y, 2, 1, tol=0, max_iter=count) for count in (0, steps))
    assert d_distance(later.weights, power @ start.weights) < 1e-9
    assert later.n_iter == steps


def test_ml_finds_what_a_general_optimiser_finds():
    def f(weights):
        return objective([Y], Y.mean(axis=0), weights.reshape(6, 2), 2)

    found = minimize(f, reference.fit(Y, 2, 2, max_iter=0).weights.ravel(), tol=1e-7)
    result = reference.fit(Y, 2, 2, solver="ml")
    assert result.converged
    assert f(result.weights) == pytest.approx(found.fun, abs=1e-9)
    assert d_distance(result.weights, found.x.reshape(6, 2)) < 1e-3


@pytest.mark.parametrize(("k", "minimum"), [(3, -28.416), (10, -58.514), (17, -70.535)])
def test_ml_reaches_the_known_minima_on_the_eastman_tags(eastman, k, minimum):
    result = reference.fit(eastman, k, 5, solver="ml")
    assert np.linalg.slogdet(result.innovation_cov)[1] == pytest.approx(minimum, abs=1e-3)


def test_it_takes_the_known_number_of_steps_on_the_eastman_tags(eastman):
    result = reference.fit(eastman, 15, 5)
    assert result.n_iter == 30
    assert np.linalg.slogdet(result.innovation_cov)[1] == pytest.approx(-68.289, abs=1e-3)


@pytest.mark.parametrize("rows", [Y, np.c_[Y, Y[:, 0] - Y[:, 4], np.full(800, 0.1)]])
def test_the_outputs_describe_the_data(rows):
    fit = reference.fit(rows, 2, 3, tol=1e-12)
    weights = np.hstack([fit.weights, fit.static_weights])
    identity = weights.T @ np.hstack([fit.loadings, fit.static_loadings])
    assert_allclose(identity, np.eye(rows.shape[1]), atol=1e-10)
    centred = rows - fit.mean
    latent = centred @ fit.weights
    predicted = sum(latent[3 - j : -j] @ B.T for j, B in enumerate(fit.coefs, start=1))
    for errors, covariance in (
        (latent[3:] - predicted, fit.innovation_cov),
        (centred[3:] - predicted @ fit.loadings.T, fit.noise_cov),
        (centred[3:] @ fit.static_weights, fit.static_cov),
    ):
        assert_allclose(errors.T @ errors / 797, covariance, atol=1e-9)
    assert fit.predictability[0] > fit.predictability[1]


@pytest.mark.parametrize("shrinkage", [0, 1])
def test_the_static_part_of_ml_is_white_and_apart_from_the_latent_one(shrinkage):
    fit = reference.fit(Y, 2, 3, solver="ml", shrinkage=shrinkage)
    weights = np.hstack([fit.weights, fit.static_weights])
    assert_allclose(
        weights.T @ np.hstack([fit.loadings, fit.static_loadings]), np.eye(6), atol=1e-9
    )
    series = (Y - fit.mean)[3:] @ weights
    assert_allclose(series.T @ series / 797, np.eye(6), atol=1e-9)


def test_units_and_channel_order_do_not_matter():
    units = np.geomspace(1e-9, 1e9, 6)
    plain = reference.fit(Y, 2, 3)
    other = reference.fit((Y * units)[:, ::-1], 2, 3)
    assert_allclose(other.loadings[::-1] / units[:, None], plain.loadings, atol=1e-9)
    assert_allclose(other.coefs, plain.coefs, atol=1e-9)


def test_bad_input_is_named():
    for arguments, message in (
        ((Y, 7, 1), "has rank 6"),
        ((np.ones((50, 3)), 1, 1), "has rank 0"),
        ((Y, 2, 0), "order must be"),
        ((Y, 2, 1, np.nan), "tol must be"),
        ((Y[:6], 2, 2), "more than 6 rows"),
        ((Y[:, 0], 1, 1), "shape"),
        ((Y * 1j, 1, 1), "complex"),
        ((np.ma.masked_equal(Y, Y[5, 3]), 1, 1), "Row 5, column 3"),
    ):
        with pytest.raises(ValueError, match=message):
            reference.fit(*arguments)
    for rows, options, message in (
        (Y, {"solver": "newton"}, "solver must be"),
        (Y, {"solver": "ml", "shrinkage": "auto"}, "shrinkage must be"),
        (Y, {"solver": "ml", "shrinkage": -1}, "shrinkage must be"),
        (Y, {"shrinkage": 1}, "only with solver='ml'"),
        (Y.T, {"solver": "ml", "shrinkage": 1}, "more rows than channels"),
    ):
        with pytest.raises(ValueError, match=message):
            reference.fit(rows, 1, 1, **options)
