"""Products with the data, against NumPy, for every layout and kind of storage."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.measure import CountedArray
from predvar._core.lag_assembly import lagged_moments, moment_scratch
from predvar._core.series import Series
from predvar._core.window_products import Windows
from predvar._frames.reading import read_rows
from predvar._runtime.threads import one_blas_thread
from predvar._statistics import products as products_module
from predvar._statistics.layout import Layout
from predvar._statistics.products import Products

STORES = {
    "C": lambda Y, _: Y,
    "Fortran": lambda Y, _: np.asfortranarray(Y),
    "backwards": lambda Y, _: Y[::-1, ::-1].copy()[::-1, ::-1],
    "disk": CountedArray,
    "dask": da.from_array,
}


@st.composite
def stored_rows(draw):
    """Return rows with spans that leave gaps and overlap, and their cells in memory."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    n = draw(st.sampled_from([12, 131, 300]))
    p = draw(st.sampled_from([1, 5, 70, 1100]))
    Y = 30 * rng.standard_normal((n, p)) + draw(st.sampled_from([0, 10_000]))
    Y = Y.astype(draw(st.sampled_from(["f8", "f4", "i2"])))
    chunks = n // draw(st.sampled_from([1, 3])), -(-p // draw(st.sampled_from([1, 4])))
    store = STORES[draw(st.sampled_from(sorted(STORES)))]
    spans = draw(st.sampled_from([[(0, n)], [(1, 5), (7, n)], [(0, 9), (3, n), (4, 8)]]))
    rows = replace(read_rows(store(Y, chunks), "raise"), spans=[(0, a, b) for a, b in spans])
    return rows, Y.astype(float)


def standardised(rows, Y):
    """Return the rows that count, standardised, and how often each counts."""
    counts = np.zeros(len(Y))
    for _, start, stop in rows.spans:
        counts[start:stop] += 1
    mean = np.average(Y, axis=0, weights=counts)
    scale = np.sqrt(np.average((Y - mean) ** 2, axis=0, weights=counts))
    return ((Y - mean) / scale)[counts > 0], counts[counts > 0]


@given(stored_rows(), st.sampled_from([1, 7, 30]), st.sampled_from(["f4", "f8"]))
def test_each_product_is_numpys(stored, k, dtype):
    rows, Y = stored
    Z, _ = standardised(rows, Y)
    rng = np.random.default_rng(k)
    series = rng.standard_normal((k, len(Z))).astype(dtype)
    weights = rng.standard_normal((k, Z.shape[1])).astype(dtype)
    products = Products(Layout(rows))
    with one_blas_thread:
        pairs = [
            (products.round_trip(series), series @ Z @ Z.T),
            (products.multiply(weights), weights @ Z.T),
            (products.adjoint(series), series @ Z),
            (products.row_gram(np.dtype(dtype)), Z @ Z.T),
            (products.rows_at(np.array([0, 6])), Z[[0, 6]]),
        ]
    for found, expected in pairs:
        size = np.abs(expected).max() + np.sqrt(Z.size)
        assert_allclose(found, expected, rtol=0, atol=size * (1e-5 if dtype == "f4" else 1e-11))


@given(stored_rows(), st.sampled_from([4000, 1 << 26]))
def test_the_channels_gram_matrix_in_any_number_of_slabs(stored, spare_bytes):
    rows, Y = stored
    if rows.n_channels > 100:
        spare_bytes *= 1000
    Z, counts = standardised(rows, Y)
    with pytest.MonkeyPatch.context() as patch, one_blas_thread:
        patch.setattr(products_module, "SPARE_BYTES", spare_bytes)
        moments = Products(Layout(rows)).channel_moments(0)
    assert_allclose(moments.products, Z.T * counts @ Z, atol=1e-8)
    assert_allclose(moments.sums, 0, atol=1e-8)


@given(stored_rows())
def test_each_channels_products_with_its_own_lags(stored):
    rows, Y = stored
    products = Products(Layout(rows))
    with one_blas_thread:
        found = products.own_lag_products()
    Z = (Y - products.standard.mean) / products.standard.scale
    times = np.concatenate([np.arange(start + 3, stop) for _, start, stop in rows.spans])
    lagged = np.array([Z[times - lag] for lag in range(4)])
    assert_allclose(found, np.einsum("inp,jnp->ijp", lagged, lagged), atol=1e-9)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_scales_whose_squares_leave_the_range_of_floats(unit):
    Y = np.random.default_rng(0).standard_normal((50, 70))
    standard = Products(Layout(read_rows(unit * Y, "raise"))).standard
    assert_allclose(standard.scale / unit, Y.std(axis=0), rtol=1e-12)


@given(st.integers(0, 999), st.integers(0, 4), st.sampled_from([1.0, 1.01]), st.booleans())
def test_weighted_windows(seed, order, growth, symmetric):
    rng = np.random.default_rng(seed)
    n = 700
    first, last = np.sort(rng.integers(0, n + 1, 2)).tolist()
    counts = np.repeat(rng.integers(0, 3, n), rng.choice([1, 100]))[:n]
    weights = counts * growth ** np.arange(-n, 0)
    left = rng.standard_normal((3, n))
    right = left if symmetric else rng.standard_normal((5, n))
    times = np.arange(max(first, order), last)
    x, y = (np.vstack([each[:, times - lag] for lag in range(order + 1)]) for each in (left, right))
    windows = Windows(weights, order, growth, first, last)
    assert_allclose(windows.products(left, right), x * weights[times] @ y.T, atol=1e-10)
    assert windows.total == pytest.approx(weights[times].sum())


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize(("p", "order"), [(100, 1), (130, 2), (97, 3), (40, 9)])
def test_the_block_transform_gives_the_plain_lagged_products(p, order, parts):
    rng = np.random.default_rng(order)
    segments = [5 + rng.standard_normal((n + order, p)) for n in (9001, 1, 37, 700)]
    series = Series(segments, order)
    plain_scratch = moment_scratch(series, lagged=True, transform=False)
    assert moment_scratch(series, lagged=True, transform=True) != plain_scratch
    found = lagged_moments(
        series, lagged=True, single=False, n_parts=parts, n_threads=2, transform=True
    )
    expected = lagged_moments(
        series, lagged=True, single=False, n_parts=1, n_threads=1, transform=False
    )
    for ours, plain in zip(found, expected, strict=True):
        assert_allclose(ours, plain, rtol=0, atol=1e-14 * series.n_windows)
