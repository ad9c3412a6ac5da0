"""The compiled one-step filter, against its definition in NumPy."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import PredVAR, datasets
from predvar._model.covariance import DenseCovariance
from predvar._model.filter import Filter

Y = datasets.planted(1300, 9, 3, 2, seed=0).data + 4
CASES = {
    "dense": (np.c_[Y, np.ones(1300)], {}),
    "deficient": (np.c_[Y, Y[:, 0] - Y[:, 4], np.ones(1300)], {}),
    "factors": (np.c_[Y, np.ones(1300)], {"max_rank": 5}),
    "offset": (Y + 1e6, {}),
}
LAYOUTS = [np.array, np.asfortranarray, np.float32, lambda rows: np.repeat(rows, 2, 1)[:, ::2]]


@pytest.fixture(scope="module", params=CASES)
def case(request):
    rows, options = CASES[request.param]
    return PredVAR(3, 2, **options).fit(rows)._model(), rows


@given(
    n=st.sampled_from([1, 2, 3, 25, 504, 505, 1300]),
    layout=st.sampled_from(LAYOUTS),
    bad=st.dictionaries(st.integers(0, 1299), st.sampled_from([np.nan, np.inf]), max_size=3),
    breaks=st.sets(st.integers(1, 30), max_size=2),
)
def test_the_filter_follows_its_definition(case, n, layout, bad, breaks):
    model, rows = case
    rows = layout(rows[:n].copy())
    flags = np.zeros(n)
    for row, value in bad.items():
        # its weight may be 0
        rows[row % n, -1] = value
        flags[row % n] = 1 + np.isinf(value)
    centred = np.where(flags[:, None], np.nan, rows - model.mean)
    latent = centred @ model.weights
    predicted = np.full((n, 3), np.nan)
    predicted[2:] = latent[1:-1] @ model.coefs[0].T + latent[:-2] @ model.coefs[1].T
    for row in breaks:
        predicted[row : row + 2] = np.nan
    static = np.eye(model.n_channels) - model.standard_loadings @ model.standard_weights.T
    parts = centred * model.inverse_scale @ static.T
    precision = np.linalg.pinv(static @ model.covariance.multiply(static).T, 1e-10)
    shocks = latent - predicted

    for norm in (None, "static"):
        found = Filter(model, norm=norm)(rows, sorted(breaks))
        assert_array_equal(found.flags, flags)
        assert_allclose(found.latent, latent, atol=1e-10)
        assert_allclose(found.predicted, predicted, atol=1e-10)
    distances = np.sum(shocks @ np.linalg.inv(model.innovation_cov) * shocks, axis=1)
    assert_allclose(np.sum(found.innovations**2, axis=1), distances, rtol=1e-8)
    assert_allclose(found.norms, np.sum(parts @ precision * parts, axis=1), rtol=1e-4)


@pytest.mark.parametrize("missing", ["raise", "fill"])
def test_a_model_may_arrive_unaligned_and_read_only(missing):
    fitted = PredVAR(3, 2, missing=missing).fit(Y)
    buffers = []
    header = pickle.dumps(fitted, 5, buffer_callback=buffers.append)
    arrived = pickle.loads(header, buffers=[memoryview(b"." + b.raw())[1:] for b in buffers])
    assert not arrived._model().mean.flags.aligned
    rows = Y[:50].copy()
    rows[7, 2] = np.nan if missing == "fill" else 0
    for method in ("transform", "predict", "score", "log_likelihood", "impute"):
        assert_allclose(getattr(arrived, method)(rows), getattr(fitted, method)(rows))


def test_the_rank_is_found_only_when_it_is_needed():
    fitted = PredVAR(3, 2).fit(Y)
    asked = []
    expected = fitted.log_likelihood(Y)
    model = fitted._model()
    lazy = DenseCovariance(model.covariance.matrix, lambda: asked.append(1) or 9)
    fitted._solved = replace(model, covariance=lazy)
    for use in (fitted.transform, fitted.predict, fitted.score, partial(fitted.forecast, steps=2)):
        use(Y)
    assert not asked
    assert fitted.log_likelihood(Y) == expected
    assert (fitted.rank_, asked) == (9, [1])
