"""The two solvers of PredVAR, against known optima and the reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from predvar import BoxTiao, ConvergenceWarning, PredVAR, datasets, reference
from predvar.metrics import d_distance
from tests.support.comparisons import assert_same_model, assert_valid, objective

unconverged = pytest.mark.filterwarnings("ignore::predvar.ConvergenceWarning")


@pytest.mark.parametrize("order", range(1, 13))
def test_ml_converges_on_eastman_and_never_ends_above_its_start(eastman, order):
    for k in range(1, 18):
        model = PredVAR(k, order).fit(eastman)
        assert model.converged_
        assert model.objective_ <= BoxTiao(k, order).fit(eastman).objective_


@pytest.mark.parametrize(
    ("k", "start", "minimum"),
    [
        (3, -27.183, -28.416),
        (6, -42.466, -44.060),
        (10, -56.305, -58.514),
        (14, -67.188, -67.524),
        (15, -68.835, -69.015),
        (17, -70.485, -70.535),
    ],
)
def test_ml_reaches_the_known_minima_on_eastman(eastman, k, start, minimum):
    first = BoxTiao(k, 5).fit(eastman)
    last = PredVAR(k, 5).fit(eastman)
    assert objective([eastman], eastman.mean(axis=0), first.weights_, 5) == pytest.approx(
        start, abs=1e-3
    )
    measured = objective([eastman], eastman.mean(axis=0), last.weights_, 5)
    assert measured == pytest.approx(minimum, abs=1e-3)
    assert last.objective_ == pytest.approx(measured, abs=1e-5)


def test_ml_reaches_the_known_minimum_on_tennessee_eastman(tep):
    Y = tep("d00")
    weights = PredVAR(13, 3).fit(Y).weights_
    assert objective([Y], Y.mean(axis=0), weights, 3) == pytest.approx(-26.785, abs=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3, 6, 12])
def test_ml_converges_on_tennessee_eastman(tep, order):
    Y = tep("d00")
    for k in range(1, 18):
        assert PredVAR(k, order).fit(Y).objective_ <= BoxTiao(k, order).fit(Y).objective_


@unconverged
def test_ml_descends_at_every_step(eastman):
    path = [PredVAR(6, 5, max_iter=n).fit(eastman).objective_ for n in range(45)]
    assert np.all(np.diff(path) <= 1e-9)
    assert path[-1] < path[0] - 1


def test_no_nearby_weights_are_likelier():
    Y, _ = datasets.planted(1500, 12, 4, 2, seed=1)
    model = PredVAR(3, 2).fit(Y)
    rng = np.random.default_rng(0)
    best = objective([Y], model.mean_, model.weights_, 2)
    for _ in range(20):
        step = 1e-4 * rng.standard_normal((12, 3))
        for sign in 1, -1:
            assert objective([Y], model.mean_, model.weights_ + sign * step, 2) > best


@unconverged
@pytest.mark.parametrize("steps", [0, 1, 2, 5, 20])
def test_em_matches_the_reference_iterate_for_iterate(eastman, steps):
    model = PredVAR(6, 5, solver="em", init="box-tiao", tol=0, max_iter=steps).fit(eastman)
    expected = reference.fit(eastman, 6, 5, tol=0, max_iter=steps)
    assert model.n_iter_ == expected.n_iter == steps
    assert d_distance(model.loadings_, expected.loadings) < 1e-6
    assert_allclose(model.predictability_, expected.predictability, atol=1e-7)


@pytest.mark.parametrize(("k", "n_iter"), [(14, 589), (15, 30), (17, 9)])
def test_em_matches_the_reference_on_eastman(eastman, k, n_iter):
    model = PredVAR(k, 5, solver="em", init="box-tiao").fit(eastman)
    expected = reference.fit(eastman, k, 5, max_iter=1000)
    assert model.n_iter_ == pytest.approx(n_iter, abs=1)
    assert d_distance(model.loadings_, expected.loadings) < 1e-4
    assert d_distance(model.weights_, expected.weights) < 1e-4


@pytest.mark.parametrize("size", [(7000, 6, 3, 2), (2000, 50, 5, 2)])
def test_em_matches_the_reference_on_planted_data(size):
    Y, _ = datasets.planted(*size, seed=1)
    model = PredVAR(*size[2:], solver="em", init="box-tiao").fit(Y)
    assert d_distance(model.loadings_, reference.fit(Y, *size[2:]).loadings) < 1e-6


def assert_ml_matches_the_reference(Y, k, order, shrinkage):
    model = PredVAR(k, order, init="box-tiao", shrinkage=shrinkage, tol=1e-8).fit(Y)
    expected = reference.fit(Y, k, order, 1e-8, solver="ml", shrinkage=shrinkage)
    assert expected.converged
    scale = model.scale_[:, None]
    assert d_distance(model.loadings_ / scale, expected.loadings / scale) < 1e-4
    assert d_distance(model.weights_ * scale, expected.weights * scale) < 1e-4
    assert_allclose(model.predictability_, expected.predictability, atol=1e-5)


@pytest.mark.parametrize("shrinkage", [0, 0.1])
@pytest.mark.parametrize("k", [3, 6, 10, 14, 18])
def test_ml_matches_the_reference_on_eastman(eastman, k, shrinkage):
    assert_ml_matches_the_reference(eastman, k, 5, shrinkage)


@given(
    channels=st.integers(4, 90),
    k=st.integers(1, 4),
    order=st.integers(1, 4),
    shrinkage=st.sampled_from([0, 0.03, 1, 10]),
    seed=st.integers(0, 999),
)
def test_ml_matches_the_reference_on_planted_data(channels, k, order, shrinkage, seed):
    Y = datasets.planted(1200, channels, k, order, seed).data * np.geomspace(0.01, 100, channels)
    assert_ml_matches_the_reference(Y, k, order, shrinkage)


def test_a_fit_that_does_not_converge_says_what_to_try(eastman):
    with pytest.warns(ConvergenceWarning, match="solver='ml'"):
        assert not PredVAR(6, 5, solver="em").fit(eastman).converged_
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        assert PredVAR(6, 5, max_iter=2).fit(eastman).n_iter_ == 2
    assert caught[0].filename == __file__


@pytest.mark.parametrize("solver", ["ml", "em"])
def test_the_canonical_form(solver):
    Y, truth = datasets.planted(4000, 9, 3, 2, seed=2)
    model = PredVAR(3, 2, solver=solver).fit(Y)
    latent = model.transform(Y)[2:]
    predicted = model.transform(model.predict(Y)[2:])
    assert_allclose(latent.T @ latent / 3998, np.eye(3), atol=1e-9)
    assert_allclose(predicted.T @ predicted / 3998, np.diag(model.predictability_), atol=1e-9)
    assert np.all(np.diff(model.predictability_) < 0)
    standard = model.loadings_ / model.scale_[:, None]
    assert_allclose(standard.max(axis=0), np.abs(standard).max(axis=0))
    assert_allclose(model.mean_, Y.mean(axis=0), atol=1e-13)
    assert d_distance(model.loadings_, truth) < 0.03


@pytest.mark.parametrize("solver", ["ml", "em"])
@pytest.mark.parametrize("order", [2, 3, 8])
def test_a_pure_oscillation_is_predicted_perfectly(solver, order):
    rng = np.random.default_rng(0)
    angle = 2 * np.pi * np.arange(2000) / 20
    mixing = rng.standard_normal((5, 5))
    Y = np.column_stack([np.sin(angle), np.cos(angle), rng.standard_normal((2000, 3))]) @ mixing
    model = PredVAR(2, order, solver=solver).fit(Y)
    assert_valid(model)
    assert_allclose(model.predictability_, 1, atol=1e-9)
    assert d_distance(model.weights_, np.linalg.inv(mixing)[:, :2]) < 1e-5


@pytest.mark.parametrize("solver", ["ml", "em"])
def test_the_fitted_weights_are_a_start_that_needs_no_more_steps(solver):
    Y = datasets.planted(2000, 8, 3, 2, seed=3)[0] * np.logspace(-3, 3, 8)
    first = PredVAR(3, 2, solver=solver, tol=1e-10).fit(Y)
    again = PredVAR(order=2, solver=solver, init=first.weights_ @ [[1, 2, 0], [0, 3, 1], [1, 0, 1]])
    assert again.fit(Y).n_iter_ <= 1
    assert_same_model(again, first, 1e-6)
