"""The bindings to BLAS and LAPACK, against NumPy."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from predvar import OneShot, PredVAR
from predvar._core.symmetric_evd import extreme_eigenpairs


@pytest.mark.parametrize("largest", [True, False])
@pytest.mark.parametrize("levels", [[1], [0, 1], [0, 0.5, 1, 1, 1]], ids=str)
def test_a_cut_through_tied_eigenvalues(levels, largest):
    rng = np.random.default_rng(0)
    for _ in range(150):
        n = rng.integers(4, 40)
        count = rng.integers(1, n // 3 + 1)
        spectrum = np.sort(rng.choice(levels, n))
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        matrix = axes * spectrum @ axes.T
        values, vectors = extreme_eigenpairs(np.tril(matrix), count, largest)
        assert_allclose(values, (spectrum[::-1] if largest else spectrum)[:count], atol=1e-13)
        assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=1e-12)
        assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-12)


def awkward_matrix(kind, n, rng):
    if kind == "graded":
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return axes * np.logspace(0, -30, n) @ axes.T
    if kind == "close pairs":  # Wilkinson's
        return np.diag(np.abs(np.arange(n) - n // 2)) + np.eye(n, k=1) + np.eye(n, k=-1)
    if kind == "diagonal":
        return np.diag(rng.choice([-1, -0.0, 0.0, 1], n))
    if kind == "equal blocks":
        return np.kron(np.eye(n // 3), awkward_matrix("random", 3, rng))
    square = rng.normal(size=(n, n))
    return square + square.T


@given(
    st.sampled_from(["random", "graded", "close pairs", "diagonal", "equal blocks"]),
    st.integers(1, 30),
    st.floats(0, 1),
    st.sampled_from([0, 1e-200, 1e-100, 1, 1, 1, 1e100, 1e200]),
    st.booleans(),
)
def test_extreme_eigenpairs(kind, thirds, share, scale, largest):
    matrix = awkward_matrix(kind, 3 * thirds, np.random.default_rng(thirds)) * scale
    count = 1 + int(share * thirds)
    spectrum = np.linalg.eigvalsh(matrix)
    values, vectors = extreme_eigenpairs(np.tril(matrix), count, largest)
    tolerance = 1e-12 * np.abs(spectrum).max()
    assert_allclose(values, (spectrum[::-1] if largest else spectrum)[:count], 0, tolerance)
    assert_allclose(vectors @ matrix, values[:, None] * vectors, 0, tolerance)
    assert_allclose(vectors @ vectors.T, np.eye(count), atol=1e-12)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
@pytest.mark.parametrize("method", [PredVAR, OneShot])
def test_pure_cycles_whose_predictabilities_all_tie(method):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        angles = np.outer(np.arange(1000), rng.uniform(0.1, 3, rng.integers(8, 30) // 2))
        Y = np.c_[np.sin(angles), np.cos(angles)]
        model = method(2, 1).fit(Y)
        latent = model.transform(Y)
        regression = np.linalg.lstsq(latent[:-1], latent[1:], rcond=None)[0].T
        assert_allclose(model.coefs_[0], regression, atol=1e-6)


def test_a_scipy_with_64_bit_integers_is_refused_by_name():
    script = """
from scipy.linalg import cython_blas
cython_blas.__pyx_capi__["ddot"] = "d (blas_int *, d *, blas_int *, d *, blas_int *)"
import predvar
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert "ImportError: This SciPy's cython_blas takes 64-bit integers" in run.stderr
