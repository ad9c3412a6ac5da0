"""What the statistical constants of a fit protect. Each test fails if its constant is disabled.

Those of the size search are in `test_size_safeguards.py`.
"""

import numpy as np
import pytest

from benchmarks.workloads import lifelike
from predvar import DataWarning, PredVAR, datasets
from predvar.metrics import d_distance
from tests.fit.helpers import information, persistent

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")

NEW_ROWS = 1000  # The last rows of a series, which no fit sees.


def faint_factors(rows, channels, seed):
    """Return white noise with two persistent factors that carry 4% of its variance."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((rows, channels))
    return noise + 0.15 * persistent(rng, rows, [0.9, 0.9]) @ rng.standard_normal((2, channels))


def new_information(estimator, Y):
    return information(estimator.fit(Y[:-NEW_ROWS]), Y[-NEW_ROWS:])


def test_one_predictable_channel_is_not_lost_among_the_overfitted_noise():
    """validation._EDGE_OVER_NOISE."""
    rng = np.random.default_rng(1)
    Y = rng.standard_normal((150 + NEW_ROWS, 300))
    Y[:, 0] = persistent(rng, len(Y), [0.9])[:, 0]
    assert new_information(PredVAR(3, 2), Y) > 0


def test_the_shrinkage_hides_the_noise_outside_the_sketch():
    """shrinkage._ABOVE_EDGE."""
    noise = np.random.default_rng(0).standard_normal((400 + NEW_ROWS, 120))
    assert new_information(PredVAR(3, 2), noise) > -0.45


def test_the_search_raises_a_shrinkage_that_overfits():
    """shrinkage._MOST_STEPS and shrinkage._EXPLAINED_WEIGHT."""
    assert new_information(PredVAR(3, 2), faint_factors(250 + NEW_ROWS, 40, seed=0)) > -0.06


def test_dynamics_under_loud_factors_are_found():
    """shrinkage._WORTH_A_STEP and shrinkage._LEAST_PREDICTABILITY.

    It also needs plan._SKETCH_STEPS_WITH_CHANNEL_GRAM.
    """
    Y = datasets.buried(400 + NEW_ROWS, 120, 3, 2, seed=0).data
    assert new_information(PredVAR(3, 2), Y) > 0.3


def test_measures_near_zero_do_not_decide_the_shrinkage():
    """shrinkage._INFORMATION_OFFSET and shrinkage._EXPLAINED_OFFSET.

    Without them, two draws of one process get shrinkages that are 30 times apart or more.
    """
    draws = [faint_factors(250 + NEW_ROWS, 40, seed)[:250] for seed in (0, 1)]
    shrinkages = [PredVAR(3, 2).fit(Y).shrinkage_ for Y in draws]
    assert max(shrinkages) < 2 * min(shrinkages)


def test_an_untested_shrinkage_still_prevents_overfitting():
    """shrinkage._ABOVE_SAMPLING_NOISE."""
    Y = datasets.planted(200 + NEW_ROWS, 100, 3, 2, seed=0).data
    assert new_information(PredVAR(2, 1, half_life=500), Y) > 1.3


def test_the_tolerance_of_a_chosen_shrinkage_saves_steps_and_loses_nothing():
    """plan.SHRUNK_TOL."""
    Y = lifelike(300, 100)
    default = PredVAR(3, 2).fit(Y)
    exact = PredVAR(3, 2, tol=1e-6).fit(Y)
    assert default.n_iter_ < 0.75 * exact.n_iter_
    assert d_distance(default.loadings_, exact.loadings_) < 0.005


@pytest.mark.parametrize(("dtype", "distance"), [("float64", 1e-5), ("float32", 1e-3)])
def test_the_default_tolerance_reaches_the_optimum(dtype, distance):
    """fitting._DOUBLE_TOL and fitting._SINGLE_TOL."""
    Y = lifelike(800, 12).astype(dtype)
    exact = PredVAR(3, 2, tol=1e-11).fit(Y)
    assert d_distance(PredVAR(3, 2).fit(Y).weights_, exact.weights_) < distance


def test_a_fit_with_three_windows_a_channel_is_called_overfitted():
    """fitting._WINDOWS_PER_DIRECTION."""
    noise = np.random.default_rng(0).standard_normal((90, 30))
    with pytest.warns(DataWarning, match="overfitted"):
        assert PredVAR(1, 1, shrinkage=0).fit(noise).predictability_[0] > 0.3


def test_an_ill_posed_closed_form_is_not_the_start():
    """plan._CLOSED_FORM_WINDOWS."""
    Y = datasets.planted(110, 30, 2, 2, seed=2).data
    default = PredVAR(2, 4, shrinkage=0, max_iter=3).fit(Y)
    closed_form = PredVAR(2, 4, shrinkage=0, max_iter=3, init="box-tiao").fit(Y)
    assert default.objective_ < closed_form.objective_ - 0.5


@pytest.mark.parametrize(
    ("rows", "channels", "rank", "share"),
    [(600, 100, 8, 0.999), (600, 400, 8, 0.98), (400, 300, 100, 0.9997)],
)
def test_max_rank_keeps_the_variance_of_the_exact_principal_components(rows, channels, rank, share):
    """plan._LEAST_OVERSAMPLING and plan._OVERSAMPLING_DIVISOR.

    It also needs plan._TRUNCATION_STEPS_WITH_GRAM and plan._TRUNCATION_STEPS_WITHOUT_GRAM.
    """
    Y = lifelike(rows, channels)
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    model = PredVAR(rank, 1, max_rank=rank, shrinkage=0).fit(Y)
    axes, _ = np.linalg.qr(model.weights_ * model.scale_[:, None])
    exact = np.linalg.eigvalsh(Z.T @ Z)[-rank:].sum()
    assert np.sum((Z @ axes) ** 2) > share * exact


def test_a_fit_of_many_variables_can_still_be_cross_validated():
    """plan._AXES_A_COMPONENT."""
    assert PredVAR(40, 1).fit(lifelike(400, 150)).held_out_score_ is not None


def test_growth_meets_its_tolerance():
    """growth._INNER_SHARE."""
    Y = persistent(np.random.default_rng(0), 150, np.linspace(0, 0.9, 300))
    exact = PredVAR(3, 2, shrinkage=3, tol=1e-9).fit(Y)
    rough = PredVAR(3, 2, shrinkage=3, tol=1e-4).fit(Y)
    assert d_distance(rough.weights_, exact.weights_) < 1.5e-4


def test_the_covariance_takes_few_axes_of_white_noise_for_factors():
    """assembly._NOISE_EDGE_MARGIN."""
    noise = np.random.default_rng(0).standard_normal((100, 1500))
    assert PredVAR(2, 1).fit(noise)._model().covariance.factors.shape[1] <= 5


def test_the_covariance_of_few_rows_holds_on_new_rows():
    """assembly._SIDE_A_FACTOR."""
    rng = np.random.default_rng(0)
    common = persistent(rng, 400, [0.9, 0.8, 0.7, 0]) @ rng.standard_normal((4, 600))
    Y = common + persistent(rng, 400, [0.8] * 600)
    model = PredVAR(2, 1).fit(Y[:100])
    assert model.log_likelihood(Y[100:]) / Y[100:].size > -2.5
