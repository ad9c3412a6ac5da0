"""The paper's theorems, on fitted models of full and deficient rank, dense and factored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from predvar import BoxTiao, DiCCA, LaVAR, OneShot, PredVAR, datasets, metrics, rrvar
from predvar._model import static

FULL = datasets.planted(1500, 6, 2, 2, seed=3).data * np.geomspace(0.1, 10, 6) + 5
DEFICIENT = np.c_[FULL[:, :2], FULL[:, 0] - FULL[:, 1], np.full(1500, 2.5), FULL[:, 2:], FULL[:, 4]]
WIDE = np.c_[datasets.planted(80, 100, 2, 2).data, np.ones(80)]

DENSE = {
    "ml": (PredVAR(2, 2), FULL),
    "em": (PredVAR(2, 2, solver="em"), FULL),
    "lavar": (LaVAR(2, 2), FULL),
    "box-tiao": (BoxTiao(3, 1), FULL),
    "one-shot": (OneShot(2, 3), FULL),
    "dicca": (DiCCA(2, 2), FULL),
    "shrunk": (PredVAR(2, 2, shrinkage=0.5), FULL),
    "l = p": (PredVAR(6, 2), FULL),
    "deficient ml": (PredVAR(2, 2), DEFICIENT),
    "deficient em": (PredVAR(2, 2, solver="em"), DEFICIENT),
    "l = rank": (PredVAR(6, 1), DEFICIENT),
}
FACTORED = {"wide": (PredVAR(2, 2), WIDE), "max_rank": (PredVAR(2, 2, max_rank=4), FULL)}
CASES = DENSE | FACTORED


@pytest.fixture(scope="module", params=CASES)
def case(request):
    estimator, Y = CASES[request.param]
    return estimator.fit(Y), Y, request.param in DENSE


def assert_zero(matrix):
    assert_allclose(matrix, 0, atol=1e-8)


def test_weights_and_loadings_are_inverse_bases(case):
    model, Y, _ = case
    weights = np.hstack([model.weights_, model.static_weights_])
    loadings = np.hstack([model.loadings_, model.static_loadings_])
    assert_zero(weights.T @ loadings - np.eye(Y.shape[1]))
    blocks = linalg.block_diag(model.innovation_cov_, model.static_cov_)
    assert_zero(loadings @ blocks @ loadings.T - model.noise_cov_)
    n_static = model.rank_ - model.n_components_
    assert_zero(model.static_cov_ - np.diag(np.arange(len(model.static_cov_)) < n_static))


def test_theorem_2(case):
    model, Y, dense = case
    P = model.loadings_
    R = model.weights_
    noise = model.noise_cov_
    P_bar = model.static_loadings_
    R_bar = model.static_weights_
    projector = model.projector()
    total = noise + P @ (np.eye(P.shape[1]) - model.innovation_cov_) @ P.T
    if dense:
        now = (Y - Y.mean(axis=0))[model.order_ :]
        assert_zero(total - now.T @ now / len(now))

    assert_zero(noise @ R - P @ R.T @ noise @ R)  # 1
    assert_zero(projector @ noise @ (np.eye(len(P)) - projector).T)  # 2
    assert_zero(R.T @ noise @ R_bar)  # 4
    assert_zero(R.T @ total @ R_bar)  # 6
    if model.rank_ == len(P):
        assert_zero(P.T @ np.linalg.solve(noise, P_bar))  # 5
        assert_zero(P.T @ np.linalg.solve(total, P_bar))  # 7
        assert_allclose(rrvar.optimal_weights(P, noise), R, atol=1e-7)


def test_theorem_2_innovations_and_static_noise_are_uncorrelated(case):
    model = case[0]
    rows = model.simulate(20_000, seed=0)
    errors = (rows - model.predict(rows))[model.order_ :]
    innovations = errors @ model.weights_ / np.sqrt(np.diag(model.innovation_cov_))
    assert_allclose(innovations.T @ (errors @ model.static_weights_) / len(errors), 0, atol=0.035)


@pytest.mark.parametrize("Y", [FULL, DEFICIENT], ids=["full", "deficient"])
def test_statement_3_holds_in_the_sample_at_a_fixed_point_of_algorithm_1(Y):
    model = PredVAR(2, 2, solver="em", tol=1e-11).fit(Y)
    errors = (Y - model.predict(Y))[2:]
    assert_zero((errors @ model.weights_).T @ (errors @ model.static_weights_) / len(errors))
    assert_zero(errors.T @ errors / len(errors) - model.noise_cov_)


def test_theorem_1_the_model_is_a_reduced_rank_var(case):
    model, Y, _ = case
    centred = Y - model.mean_
    order = model.order_
    terms = (centred[order - j : -j] @ A.T for j, A in enumerate(model.var_coefs(), start=1))
    assert_zero(sum(terms) + model.mean_ - model.predict(Y)[order:])


def test_the_static_helpers_agree_with_the_matrices(case):
    model, Y, _ = case
    inner = model._model()
    varies = model.scale_ > 0
    assert_zero(static.noise_variance(inner) * model.scale_**2 - np.diag(model.noise_cov_))
    values = np.linalg.eigvalsh(model.noise_cov_)[-model.rank_ :]
    assert static.static_norm(inner)[1] == pytest.approx(np.log(values).sum(), abs=1e-7)
    standard = np.zeros(Y.shape)
    standard[:, varies] = (Y - model.mean_)[:, varies] / model.scale_[varies]
    noise = (Y - model.mean_) @ model.static_weights_
    distances = np.sum(static.static_norm(inner)[0](standard) ** 2, axis=1)
    assert_allclose(distances, np.sum(noise @ model.static_cov_ * noise, axis=1), atol=1e-7)


@pytest.mark.parametrize("order", [1, 3])
def test_one_shot_follows_the_papers_two_steps(order):
    Y = FULL - FULL.mean(axis=0)
    covariance = Y[order:].T @ Y[order:] / (len(Y) - order)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    white = Y @ whitener
    lagged = [white[order:].T @ white[order - k : -k] for k in range(1, order + 1)]
    R_bar = whitener @ np.linalg.eigh(sum(C @ C.T for C in lagged))[1][:, :4]
    R = np.linalg.eigh(covariance @ R_bar @ R_bar.T @ covariance)[1][:, :2]
    assert metrics.d_distance(OneShot(2, order).fit(FULL).weights_, R) < 1e-7


@pytest.mark.parametrize("order", [2, 12, 22, 32, 42, 52])
@pytest.mark.parametrize("solver", ["ml", "em"])
def test_lorenz_is_reconstructed_on_held_out_rows(solver, order):
    Y, P, V = datasets.lorenz()
    model = PredVAR(3, order, solver=solver).fit(Y[:7000])
    dynamic = model.decompose(Y[7000:]).dynamic
    assert metrics.average_correlation(dynamic, V[7000:] @ P.T) >= 0.999
