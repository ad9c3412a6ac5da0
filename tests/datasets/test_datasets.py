"""The simulated data holds what its docstrings promise."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from predvar import datasets, reference
from predvar.metrics import d_distance


def test_the_lorenz_trajectory_solves_the_equations():
    def slope(_, v):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    V = datasets.lorenz(50).latent
    exact = solve_ivp(slope, (0, 0.5), V[0], t_eval=np.arange(50) / 100, rtol=1e-11, atol=1e-11)
    assert_allclose(V, exact.y.T, atol=1e-3)


def test_lorenz_runs_can_share_all_but_their_noise():
    (Y, P, V) = datasets.lorenz()
    other = datasets.lorenz(noise_seed=1)
    assert_array_equal(other.loadings, P)
    assert not np.allclose(other.data, Y)
    assert_allclose(P.T @ P, np.eye(3), atol=1e-12)
    variances = np.linalg.eigvalsh(np.cov((Y - V @ P.T).T))
    assert_allclose(variances, [0, 0, 0, *np.sort(V.var(axis=0))], rtol=0.06, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_planted_loadings_are_recovered(order):
    Y, P = datasets.planted(20_000, 8, 2, order)
    assert d_distance(reference.fit(Y, 2, order).loadings, P) < 0.02


def test_principal_components_miss_buried_loadings():
    Y, P = datasets.buried(10_000, 100, 2, 2)
    assert d_distance(np.linalg.eigh(np.cov(Y.T))[1][:, -2:], P) > 0.9
    assert d_distance(reference.fit(Y, 2, 2).loadings, P) < 0.3


def autocovariance(Y, lag):
    return Y[lag:].T @ Y[: len(Y) - lag] / len(Y)


def test_planted_data_is_unit_latent_series_and_white_noise_of_lower_rank():
    Y, P = datasets.planted(50_000, 40, 3, 3)
    variances = np.linalg.eigvalsh(autocovariance(Y, 0) - P @ P.T)
    assert variances.mean() == pytest.approx(37 / 40, abs=0.1)
    outside = Y @ np.linalg.svd(P)[0][:, 3:]
    assert np.abs(autocovariance(outside, 1)).max() < 0.03
    fit = reference.fit(Y, 3, 3)
    assert_allclose(np.linalg.svd(fit.weights.T @ P)[1], 1, atol=0.05)


def test_buried_data_is_weak_latent_series_under_thirty_loud_factors():
    Y, P = datasets.buried(50_000, 80, 2, 2)
    variances = np.linalg.eigvalsh(autocovariance(Y, 0) - 0.3**2 * P @ P.T)
    assert_allclose(variances[:-30], 1, atol=0.15)
    assert variances[-30] > 5
    assert variances[-30:].mean() == pytest.approx(81, rel=0.1)


def test_wide_buried_data_is_seeded_and_needs_no_second_copy():
    datasets.buried(10, 10, 1, 1)  # its imports are not the data's memory
    tracemalloc.start()
    Y, _ = datasets.buried(1000, 5000, 3, 2, seed=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * Y.nbytes
    assert_array_equal(Y, datasets.buried(1000, 5000, 3, 2, seed=5).data)


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match="at most channels"):
        datasets.planted(100, 3, 4, 2)
    with pytest.raises(ValueError, match="order must be an integer"):
        datasets.buried(100, 3, 2, 0)
    with pytest.raises(ValueError, match="rows must be an integer"):
        datasets.lorenz(1e4)
