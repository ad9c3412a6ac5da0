"""What must not change a fit: dtype, layout, units, offset, channel order, redundant channels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import predvar
from predvar import BoxTiao, DiCCA, LaVAR, OneShot, PredVAR, datasets
from tests.support.comparisons import assert_same_model, assert_valid

# One case for each way through a fit: moments, data, held-out rows, row space, principal axes.
CASES = {
    "few channels": (1500, 8, {}),
    "many channels": (3000, 250, {}),
    "few rows": (300, 70, {}),
    "wide": (120, 200, {}),
    "max_rank": (1000, 90, {"max_rank": 12}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    rows, channels, options = CASES[request.param]
    Y = np.round(datasets.planted(rows, channels, 3, 2, seed=1)[0] * 64)

    def fit(data):
        return PredVAR(3, 2, tol=1e-9, **options).fit(data)

    return Y, fit, fit(Y)


@pytest.mark.parametrize("dtype", ["i2", ">i4", "i8", ">f8", "longdouble"])
def test_dtype(case, dtype):
    Y, fit, expected = case
    assert_same_model(fit(Y.astype(dtype)), expected, 1e-6)


@pytest.mark.parametrize("dtype", ["bool", "u1", "u8", "f2", "f4", ">f4"])
def test_narrow_dtypes(dtype):
    Y = (datasets.planted(1000, 5, 2, 2, seed=0)[0] * 3).round().clip(0, 9).astype(dtype)
    assert_same_model(PredVAR(2, 2, tol=1e-9).fit(Y), PredVAR(2, 2, tol=1e-9).fit(Y.astype(float)))


def test_layout_and_read_only_data(case):
    Y, fit, expected = case
    for data in np.asfortranarray(Y), Y[::-1].copy()[::-1], Y.repeat(2, axis=1)[:, ::2]:
        data.flags.writeable = False
        assert_same_model(fit(data), expected, 1e-6)
        assert_array_equal(data, Y)


def test_units_offset_and_channel_order(case):
    Y, fit, expected = case
    rng = np.random.default_rng(0)
    p = Y.shape[1]
    units = 2.0 ** rng.integers(-600, 600, p)
    order = rng.permutation(p)
    changed = ((Y + 2.0**36) * units)[:, order]
    model = fit(changed)
    assert model.shrinkage_ == pytest.approx(expected.shrinkage_)
    assert_allclose(model.transform(changed), expected.transform(Y), atol=1e-5)
    assert_allclose(model.loadings_ / units[order, None], expected.loadings_[order], atol=1e-3)


@pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-5), ("f4", 2e-3)])
@pytest.mark.parametrize("channels", [6, 250])
def test_constant_copied_and_summed_channels(method, dtype, tolerance, channels):
    Y = (datasets.planted(3000, channels, 2, 2, seed=2)[0] + 20).astype(dtype)
    extras = [np.full(3000, 0.1), np.zeros(3000), Y[:, 1], 1.8 * Y[:, 2] + 32, Y[:, :4].sum(axis=1)]
    padded = np.column_stack([*extras, Y]).astype(dtype)
    model = method(2, 2).fit(padded)
    plain = method(2, 2).fit(Y)
    assert model.rank_ == channels
    assert_valid(model)
    assert not model.weights_[:2].any()
    assert_allclose(np.abs(model.transform(padded)), np.abs(plain.transform(Y)), atol=tolerance)
    assert_allclose(model.predict(padded)[2:, 0], padded[2:, 0])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("channels", [4, 250])
def test_one_vast_outlier_does_not_overflow_the_sums(dtype, channels):
    Y = datasets.planted(3000, channels, 2, 2, seed=0)[0].astype(dtype)
    Y[1001, 1] = np.finfo(dtype).max / 1e4
    with pytest.warns(predvar.DataWarning, match="row 1001"):
        model = PredVAR(2, 2).fit(Y)
    assert_valid(model)
    assert model.scale_[1] == pytest.approx(float(Y[1001, 1]) / np.sqrt(2998), rel=1e-3)
