"""The rival methods, against their authors' figures and short NumPy twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from predvar import BoxTiao, DiCCA, LaVAR, PredVAR, datasets
from predvar.metrics import d_distance
from tests.support.comparisons import assert_same_model, windows


def test_dicca_matches_its_authors_correlations(eastman):
    model = DiCCA(18, 5).fit(eastman)
    latent = model.transform(eastman)[5:]
    predicted = model.transform(model.predict(eastman)[5:])
    found = [np.corrcoef(latent[:, i], predicted[:, i])[0, 1] for i in range(18)]
    published = (
        "1.00000 0.99995 0.99961 0.99790 0.99560 0.98859 0.98128 0.97916 0.97119 0.94923 0.92915 "
        "0.89376 0.86064 0.83640 0.78368 0.62425 0.57422 0.20822"
    )
    assert_allclose(found, np.array(published.split(), float), atol=2e-4)
    assert not (model.coefs_ * (1 - np.eye(18))).any()
    assert_allclose(model.weights_.T @ model.loadings_, np.eye(18), atol=1e-8)


def test_dicca_yields_its_nested_models():
    Y, _ = datasets.planted(3000, 10, 4, 2, seed=0)
    whole = DiCCA(4, 2).fit(Y)
    for k in range(1, 5):
        part = whole.nested(k)
        alone = DiCCA(k, 2).fit(Y)
        assert_same_model(part, alone)
        assert_allclose(part.simulate(5, seed=0), alone.simulate(5, seed=0), atol=1e-6)
    with pytest.raises(ValueError, match="only 4"):
        whole.nested(5)


@pytest.mark.filterwarnings("ignore::predvar.ConvergenceWarning")
@pytest.mark.parametrize("k", [2, 7, 15])
def test_lavar_equals_em_at_order_one(eastman, k):
    assert_same_model(
        LaVAR(k, 1, max_iter=25).fit(eastman),
        PredVAR(k, 1, solver="em", max_iter=25).fit(eastman),
        1e-6,
    )


def leading_weights(now, predictors, count):
    fitted = predictors @ np.linalg.lstsq(predictors, now, rcond=None)[0]
    return linalg.eigh(fitted.T @ fitted, now.T @ now)[1][:, -count:]


@pytest.mark.parametrize(("k", "order"), [(2, 2), (3, 4)])
def test_lavar_is_a_fixed_point_of_projecting_on_all_latent_lags(k, order):
    Y, _ = datasets.planted(2000, 8, k, 2, seed=4)
    model = LaVAR(k, order, tol=1e-10).fit(Y)
    lags = windows([model.transform(Y)], order)[:, k:]
    assert d_distance(model.weights_, leading_weights((Y - Y.mean(0))[order:], lags, k)) < 1e-7


def test_box_tiao_keeps_what_a_full_var_predicts_best():
    Y, _ = datasets.planted(2000, 12, 3, 2, seed=5)
    now, past = np.split(windows([Y - Y.mean(axis=0)], 3), [12], axis=1)
    assert d_distance(BoxTiao(2, 3).fit(Y).weights_, leading_weights(now, past, 2)) < 1e-8
