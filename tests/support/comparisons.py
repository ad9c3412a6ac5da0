"""Assertions and independent measures that several test files share."""

import numpy as np
from numpy.testing import assert_allclose


def assert_same_model(found, expected, tolerance=1e-8):
    """Compare on the standardised scale, where every entry is of order 1 at most."""
    assert found.n_windows_ == expected.n_windows_
    scale = np.where(expected.scale_ > 0, expected.scale_, 1)
    assert_allclose(found.mean_ / scale, expected.mean_ / scale, rtol=1e-13, atol=tolerance)
    assert_allclose(found.scale_ / scale, expected.scale_ / scale, atol=tolerance)
    scale = scale[:, None]
    assert_allclose(found.loadings_ / scale, expected.loadings_ / scale, atol=tolerance)
    weights = expected.weights_ * scale
    assert_allclose(
        found.weights_ * scale, weights, atol=tolerance * np.abs(weights).max(initial=1)
    )
    assert_allclose(found.coefs_, expected.coefs_, atol=10 * tolerance)
    assert_allclose(found.innovation_cov_, expected.innovation_cov_, atol=tolerance)


def windows(runs, order):
    """Return every window without a gap as a row [y_k, y_(k-1), ..., y_(k-order)]."""
    stacked = np.vstack(
        [
            np.hstack([run[order - lag : len(run) - lag] for lag in range(order + 1)])
            for run in runs
            if len(run) > order
        ]
    )
    return stacked[~np.isnan(stacked).any(axis=1)]


def objective(runs, mean, weights, order):
    """Return log det Sigma_eps with cov(v) = I, by least squares on the windows themselves."""
    latent = windows([(run - mean) @ weights for run in runs], order)
    now, past = np.split(latent, [weights.shape[1]], axis=1)
    errors = now - past @ np.linalg.lstsq(past, now, rcond=None)[0]
    return np.linalg.slogdet(errors.T @ errors)[1] - np.linalg.slogdet(now.T @ now)[1]


def assert_valid(model):
    """Check what holds for every fitted model."""
    k = model.n_components_
    for array in model.mean_, model.loadings_, model.weights_, model.coefs_:
        assert np.isfinite(array).all()
    assert_allclose(model.weights_.T @ model.loadings_, np.eye(k), atol=1e-5)
    assert np.all((model.predictability_ > -1e-9) & (model.predictability_ <= 1))
