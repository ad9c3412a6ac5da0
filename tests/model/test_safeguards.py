"""The behaviour that each numerical constant of `_model` protects."""

import numpy as np

from predvar import PredVAR, datasets
from predvar._model.static import static_variance


def test_a_model_with_a_variable_for_each_channel_has_no_static_variance():
    """static._MAY_BE_ROUNDING."""
    model = PredVAR(6, 1).fit(datasets.planted(1000, 6, 2, 1, seed=0).data)
    assert not static_variance(model._model()).any()


def test_rounding_does_not_choose_the_sign_where_two_loadings_tie():
    """alignment._TIED. The first of the two channels gets the positive loading."""
    for seed in range(40):
        series = np.random.default_rng(seed).standard_normal(200).cumsum()
        model = PredVAR(1, 1, shrinkage=0.1, shrink_to="noise").fit(np.c_[series, 1 - 3 * series])
        assert model.loadings_[0, 0] > 0
