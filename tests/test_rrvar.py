"""Theorems 1 and 2 as functions of plain matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from predvar import rrvar


@given(st.integers(1, 5), st.integers(1, 3), st.integers(0, 99))
def test_the_canonical_form_is_the_same_var(dim, order, seed):
    rng = np.random.default_rng(seed)
    (P, R) = rng.standard_normal((2, 5, dim))
    B = rng.standard_normal((order, dim, dim))
    form = rrvar.canonical(P, B, R)
    assert_allclose(form.weights.T @ form.loadings, np.eye(dim), atol=1e-9)
    assert_allclose(rrvar.var_coefs(*form), [P @ lag @ R.T for lag in B], atol=1e-9)
    projector = rrvar.oblique_projector(P, R)
    assert_allclose(projector @ P, P, atol=1e-9)
    assert_allclose(R.T @ projector, R.T, atol=1e-9)
    assert np.trace(projector) == pytest.approx(dim)


@given(st.integers(1, 5), st.integers(0, 6), st.integers(0, 99))
def test_no_other_weights_have_smaller_innovations(dim, rank, seed):
    rng = np.random.default_rng(seed)
    P = rng.standard_normal((6, dim))
    root = rng.standard_normal((6, rank))
    noise = root @ root.T
    R = rrvar.optimal_weights(P, noise)
    assert_allclose(R.T @ P, np.eye(dim), atol=1e-8)
    assert_allclose(noise @ R, P @ R.T @ noise @ R, atol=1e-7)
    other = R + (np.eye(6) - P @ np.linalg.pinv(P)) @ rng.standard_normal((6, dim))
    assert np.linalg.eigvalsh(other.T @ noise @ other - R.T @ noise @ R).min() > -1e-7


def test_units_do_not_matter():
    rng = np.random.default_rng(0)
    P = rng.standard_normal((5, 2))
    root = rng.standard_normal((5, 8))
    units = np.geomspace(1e-9, 1e9, 5)[:, None]
    scaled = rrvar.optimal_weights(P * units, (root * units) @ (root * units).T)
    assert_allclose(scaled * units, rrvar.optimal_weights(P, root @ root.T))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (rrvar.canonical, ([1, 0], [[[1]]], [0, 1]), "singular"),
        (rrvar.oblique_projector, ([0.1, 0.2, -0.3], [1, 1, 1]), "singular"),
        (rrvar.canonical, ([1, 0], [[1]], [1, 1]), "coefs must have 3 dimensions"),
        (rrvar.var_coefs, ([1, 0], np.ones((1, 2, 2)), [1, 1]), r"\(order, 1, 1\)"),
        (rrvar.oblique_projector, (np.eye(3, 2), np.eye(2, 3)), "must both have shape"),
        (rrvar.optimal_weights, (np.ones((3, 2)), np.eye(3)), "have rank 1"),
        (rrvar.optimal_weights, ([1, 1], [[1, 2], [2, 1]]), "semi-definite"),
        (rrvar.optimal_weights, ([1, 1], np.eye(3)), "must have shape"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
