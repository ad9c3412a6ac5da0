"""The behaviour that the constants in `numerics` protect. Each test fails without its constant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from predvar import PredVAR, datasets

Y = datasets.planted(1000, 6, 2, 2, seed=0)[0]


def test_a_large_offset_costs_the_latent_series_no_digits():
    """_SAFE_LEVEL"""
    shifted = Y + 1e12
    model = PredVAR(2, 2).fit(shifted)
    assert_allclose(model.transform(shifted), (shifted - model.mean_) @ model.weights_, atol=1e-9)


def test_a_model_without_static_noise_predicts_across_gaps():
    """RIDGE: with as many latent variables as channels, the static precision is zero."""
    data = Y[:, :2]
    gapped = data.copy()
    gapped[500:503, 1] = np.nan
    gapped[600:603] = np.nan
    model = PredVAR(2, 2, shrinkage=0, missing="fill").fit(data)
    assert np.isfinite(model.predict(gapped)[2:]).all()


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_a_perfectly_predictable_pair_does_not_hide_the_other_dynamics():
    """LEAST_VARIANCE: the log of a variance that is only rounding would decide the criterion."""
    angle = np.arange(len(Y)) / 3
    data = np.column_stack([Y, np.sin(angle), np.cos(angle)])
    model = PredVAR(shrinkage=0).fit(data)
    assert (model.n_components_, model.order_) == (4, 2)
