"""Few rows for the channels: shrinkage, the row space and max_rank."""

import gc
import tracemalloc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

from predvar import DataWarning, DiCCA, OneShot, PredVAR, datasets
from predvar.metrics import d_distance
from tests.support.comparisons import assert_valid, objective, windows

overfitted = pytest.mark.filterwarnings("ignore:predictability_ is overfitted")


@pytest.mark.parametrize(
    ("name", "rows", "limit"), [("buried", 2400, 0.45), ("planted", 400, 0.08)]
)
def test_the_planted_subspace_is_found(name, rows, limit):
    Y, truth = getattr(datasets, name)(rows, 600, 10, 3, seed=1)
    model = PredVAR(10, 3).fit(Y)
    scale = Y.std(axis=0)[:, None]
    assert d_distance(model.loadings_ / scale, truth / scale) <= limit


def test_la_traffic_is_predicted_about_as_well_as_by_pca_and_a_var(data_folder):
    Y = np.loadtxt(data_folder / "la_traffic.csv", delimiter=",", skiprows=1)
    mean = Y[:1500].mean(axis=0)
    scale = Y[:1500].std(axis=0)
    Z = (Y - mean) / scale
    axes = np.linalg.svd(Z[:1500], full_matrices=False)[2][:20]
    now, past = np.split(windows([Z @ axes.T], 2), [20], axis=1)
    predicted = past[1498:] @ np.linalg.lstsq(past[:1498], now[:1498], rcond=None)[0] @ axes
    model = PredVAR(20, 2, shrink_to="variance").fit(
        Y[:1500]
    )  # "noise" trades error for information
    errors = (Y - model.predict(Y))[1500:] / scale
    assert np.mean(errors**2) <= 1.05 * np.mean((Z[1500:] - predicted) ** 2)


def test_automatic_shrinkage_begins_below_ten_windows_a_channel():
    Y, _ = datasets.planted(202, 20, 2, 2, seed=0)
    enough = PredVAR(2, 2).fit(Y)
    short = PredVAR(2, 2).fit(Y[1:])
    assert (enough.shrinkage_, enough.held_out_score_) == (0, None)
    assert short.shrinkage_ > 0
    assert short.held_out_score_ == pytest.approx(short.score(Y[1:]), abs=0.05)


@overfitted
@pytest.mark.parametrize("shape", [(300, 40), (60, 100)])
def test_shrinkage_is_white_noise_on_every_channel(shape):
    """The weights minimise the objective of the noisy covariance; P and B ignore the noise."""
    Y, _ = datasets.planted(*shape, 2, 2, seed=1)
    model = PredVAR(2, 2, shrinkage=0.7, tol=1e-9).fit(Y)
    stacked = windows([(Y - Y.mean(axis=0)) / model.scale_], 2)
    noisy = stacked.T @ stacked / len(stacked) + 0.7 * np.eye(3 * shape[1])

    def noisy_objective(weights):
        lagged = np.kron(np.eye(3), weights)
        gamma = lagged.T @ noisy @ lagged
        blocks = gamma, gamma[2:, 2:], gamma[:2, :2]
        return np.dot([1, -1, -1], [np.linalg.slogdet(block)[1] for block in blocks])

    weights = model.weights_ * model.scale_[:, None]
    rng = np.random.default_rng(0)
    for step in 1e-5 * rng.standard_normal((10, *weights.shape)):
        assert min(map(noisy_objective, (weights + step, weights - step))) > noisy_objective(
            weights
        )
    centred = (Y - Y.mean(axis=0))[2:]
    assert_allclose(model.loadings_, centred.T @ model.transform(Y)[2:] / len(centred), atol=1e-9)
    assert model.objective_ == pytest.approx(objective([Y], model.mean_, model.weights_, 2))


@pytest.mark.parametrize("shape", [(300, 100), (100, 300)])
def test_overfitting_is_never_silent(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    with pytest.warns(DataWarning, match="overfitted"):
        assert PredVAR(2, 1, shrinkage=0, tol=1e-2).fit(noise).predictability_[0] > 0.4
    model = PredVAR(2, 1).fit(noise)
    assert model.held_out_score_ < 0.01
    assert model.held_out_predictability_.max() < 0.1


@pytest.mark.parametrize("options", [{}, {"max_rank": 20}])
@pytest.mark.parametrize("shape", [(500, 200), (300, 600)])
def test_held_out_figures_and_intervals_hold_on_new_rows(shape, options):
    Y, _ = datasets.planted(shape[0] + 3000, shape[1], 4, 2, seed=2)
    model = PredVAR(4, 2, **options).fit(Y[: shape[0]])
    new = Y[shape[0] :]
    assert model.held_out_score_ == pytest.approx(model.score(new), abs=0.07)
    covered = []
    for now in range(2, 2990, 10):
        ahead = model.forecast(new[:now], 3)
        actual = new[now : now + 3]
        covered.append(((ahead.lower < actual) & (actual < ahead.upper)).mean(axis=1))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"max_rank": 10}])
def test_nothing_of_size_p_by_p_is_formed(options):
    Y, _ = datasets.planted(80, 3000, 2, 2, seed=0)
    tracemalloc.start()
    model = PredVAR(2, 2, **options).fit(Y)
    model.transform(Y), model.predict(Y), model.forecast(Y, 5), model.score(Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000**2 * 8 / 4
    assert_valid(model)


@pytest.mark.parametrize("method", [PredVAR, DiCCA, OneShot])
def test_max_rank_equals_a_fit_to_the_exact_principal_components(method):
    Y, _ = datasets.buried(3000, 200, 3, 2, seed=0)
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    scores = Z @ np.linalg.svd(Z, full_matrices=False)[2][:33].T
    model = method(3, 2, max_rank=33).fit(Y)
    exact = method(3, 2).fit(scores)
    assert_allclose(np.abs(model.transform(Y)), np.abs(exact.transform(scores)), atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"max_rank": 20}])
def test_own_weights_start_a_wide_fit(options):
    Y, _ = datasets.planted(100, 300, 3, 2, seed=3)
    first = PredVAR(3, 2, shrinkage=30, tol=1e-9, **options).fit(Y)
    again = PredVAR(3, 2, shrinkage=30, init=first.weights_, **options).fit(Y)
    assert again.n_iter_ == 0
    assert d_distance(again.weights_, first.weights_) < 1e-8


@pytest.mark.parametrize("options", [{}, {"max_rank": 10}, {"n_components": "auto"}])
def test_a_fit_lets_go_of_the_rows_at_once(options):
    Y = datasets.planted(100, 400, 2, 2, seed=0)[0]
    watched = weakref.ref(Y)
    gc.disable()
    try:
        model = PredVAR(**{"n_components": 2, "order": 2} | options).fit(Y)
        del Y
        assert (watched(), model.n_components_) == (None, 2)
    finally:
        gc.enable()
