"""Each compiled pass against a short NumPy twin, with every set of vector kernels."""

import operator
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar._core import skinny
from predvar._core.lag_assembly import lagged_moments
from predvar._core.projection_products import Passes
from predvar._core.series import Series
from predvar._core.whitening import Channels, Whitening
from predvar._statistics.moments import measure
from tests.support.comparisons import windows

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "backwards": lambda Y: Y[::-1, ::-1].copy()[::-1, ::-1],
    "strided": lambda Y: Y.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "swapped": lambda Y: Y.astype(Y.dtype.newbyteorder()),
    "unaligned": lambda Y: np.frombuffer(b"\0" + Y.tobytes(), Y.dtype, offset=1).reshape(Y.shape),
}


@pytest.fixture(scope="module", params=skinny.kernel_names(), autouse=True)
def _kernels(request):
    skinny.use_kernels(request.param)
    yield
    skinny.use_kernels(skinny.kernel_names()[0])


@st.composite
def series(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    p = draw(st.one_of(st.integers(1, 30), st.sampled_from([95, 96, 97, 131])))
    order = draw(st.integers(0, 4))
    lengths = st.sampled_from([1, 2, 7, 50, 191, 193, 385, 1008, 1009])
    counts = draw(st.lists(lengths, min_size=1, max_size=3))
    dtype = draw(st.sampled_from(["f8", "f4", "i2", "u1"]))
    layout = LAYOUTS[draw(st.sampled_from(sorted(LAYOUTS)))]
    return [layout(rng.uniform(0, 200, (n + order, p)).astype(dtype)) for n in counts], order


@given(series(), st.integers(1, 3))
def test_lagged_moments(data, parts):
    segments, order = data
    shift, unit, row_sums, sums, products = lagged_moments(
        Series(segments, order), lagged=True, single=False, n_parts=parts, n_threads=2
    )
    scaled = [(rows - shift) / unit for rows in segments]
    stacked = windows(scaled, order)
    assert_allclose(row_sums, np.vstack(scaled).sum(axis=0), atol=1e-9)
    assert_allclose(sums, stacked.sum(axis=0), atol=1e-9)
    assert_allclose(products, stacked.T @ stacked, atol=1e-9)


@given(series(), st.booleans())
def test_the_gram_matrix_alone(data, single):
    segments, order = data
    shift, unit, _, sums, products = lagged_moments(
        Series(segments, order), lagged=False, single=single, n_parts=2, n_threads=2
    )
    rows = (np.vstack([rows[order:] for rows in segments]) - shift) / unit
    assert_allclose(sums, rows.sum(axis=0), atol=1e-9)
    expected = rows.T @ rows
    assert_allclose(products, expected, atol=(1e-6 if single else 1e-13) * expected.max())
    assert_allclose(np.diagonal(products), np.diagonal(expected), rtol=1e-12)


@given(series(), st.integers(1, 14), st.booleans(), st.integers(1, 3))
def test_passes(data, k, in_place, parts):
    segments, order = data
    rng = np.random.default_rng(k)
    p = segments[0].shape[1]
    mean = rng.uniform(90, 110, p)
    weights = rng.standard_normal((k, p)) / 100
    mix = rng.standard_normal((k % 5 + 1, (order + 1) * k))
    passes = Passes(Series(segments, order), mean, in_place=in_place, n_parts=parts, n_threads=2)
    gamma, cross = passes.covariances(weights, mix)
    latent = windows([(rows - mean) @ weights.T for rows in segments], order)
    now = np.vstack([rows[order:] - mean for rows in segments])
    assert_allclose(gamma, latent.T @ latent / len(now), atol=1e-10)
    assert_allclose(cross, mix @ latent.T @ now / len(now), atol=1e-8)
    rough = passes.covariances(weights, mix, rough=True)[1]
    assert_allclose(rough, cross, atol=1e-4 * np.abs(mix).sum() * 100)


def test_passes_over_rows_longer_than_one_span_of_the_kernel():
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((31, 4501))
    weights = rng.standard_normal((5, 4501))
    passes = Passes(Series([Y], 0), np.zeros(4501), in_place=True, n_parts=1, n_threads=1)
    assert_allclose(passes.covariances(weights, np.eye(5))[1], weights @ Y.T @ Y / 31, atol=1e-9)


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize("in_place", [True, False])
@pytest.mark.parametrize("k", [23, 24, 47, 48, 100])
def test_passes_on_both_sides_of_the_switch_to_blas(k, in_place, layout):
    rng = np.random.default_rng(k)
    Y = rng.standard_normal((1100, 900)).copy(layout)
    weights = rng.standard_normal((k, 900))
    passes = Passes(Series([Y], 0), np.zeros(900), in_place=in_place, n_parts=2, n_threads=2)
    gamma, cross = passes.covariances(weights, np.eye(k))
    latent = Y @ weights.T
    assert_allclose(gamma, latent.T @ latent / len(Y), rtol=0, atol=1e-10)
    assert_allclose(cross, latent.T @ Y / len(Y), rtol=0, atol=1e-10)


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize(("order", "n"), [(3, 1008), (3, 97), (4, 389), (7, 700), (6, 1009)])
def test_many_lags_of_many_channels(order, n, layout):
    Y = np.random.default_rng(0).standard_normal((n + order, 99)).copy(layout)
    shift, unit, _, _, products = lagged_moments(
        Series([Y], order), lagged=True, single=False, n_parts=2, n_threads=2
    )
    stacked = windows([(Y - shift) / unit], order)
    assert_allclose(products, stacked.T @ stacked, rtol=0, atol=1e-11)


def test_threads_do_not_change_a_bit():
    Y = np.random.default_rng(0).standard_normal((5000, 20))
    options = {"lagged": True, "single": False, "n_parts": 5}
    *_, threaded = lagged_moments(Series([Y], 2), n_threads=3, **options)
    *_, serial = lagged_moments(Series([Y], 2), n_threads=1, **options)
    assert_array_equal(threaded, serial)


@given(st.integers(1, 40), st.integers(0, 6), st.sampled_from([0, 0.3]))
def test_whitening(rank, n_sums, shrinkage):
    rng = np.random.default_rng(rank)
    Y = rng.standard_normal((300, rank))
    Y = np.hstack([Y, Y @ rng.standard_normal((rank, n_sums)), np.full((300, 1), 7.1)])
    channels = Channels(measure([Y], 0, np.finfo(float).eps))
    whitening = Whitening(channels, shrinkage)
    assert_allclose(channels.scale[:-1], Y.std(axis=0)[:-1])
    assert whitening.rank == rank + (n_sums if shrinkage else 0)
    noisy = channels.correlation + shrinkage * np.eye(Y.shape[1])
    assert_allclose(whitening.basis @ noisy @ whitening.basis.T, np.eye(whitening.rank), atol=1e-9)


def test_merged_moments_keep_their_digits_under_a_large_offset():
    rng = np.random.default_rng(0)
    parts = [np.round(rng.standard_normal((n, 3)) * 64) / 64 for n in (3, 400, 50)]
    parts[0][:, 1] = 0.5  # constant at first
    total = measure([parts[0] + 1e12], 2, 0)
    for part in parts[1:]:
        total = operator.add(total, measure([part + 1e12], 2, 0))
    scaled = [(part - (total.shift - 1e12)) / total.unit for part in parts]
    stacked = windows(scaled, 2)
    assert_allclose(total.products, stacked.T @ stacked, atol=1e-11)
    assert_allclose(total.row_sums, np.vstack(scaled).sum(axis=0), atol=1e-11)


@pytest.mark.skipif(sys.platform == "win32", reason="the 10 GB file would not be sparse")
@pytest.mark.parametrize("layout", ["C", "F"])
def test_rows_beyond_two_to_the_31_cells_are_addressed(tmp_path, layout):
    """A sparse file: only the cells that are read take any space."""
    far = np.memmap(tmp_path / "far", "f4", "w+", shape=(40, 2**26))
    view = far[:, -40:] if layout == "C" else far[:, -40:].T
    Y = np.random.default_rng(0).standard_normal((40, 40)).astype("f4")
    view[:] = Y
    assert far.size > 2**31
    assert_allclose(measure([view], 1, 0).products, measure([Y], 1, 0).products, atol=1e-12)
    weights = np.ones((1, 40))
    found, expected = (
        Passes(Series([rows], 0), np.zeros(40), in_place=True, n_parts=1, n_threads=1).covariances(
            weights, np.eye(1)
        )[1]
        for rows in (view, Y)
    )
    assert_allclose(found, expected, atol=1e-5)
