"""What the statistical constants of a fit protect. Each test fails if its constant is disabled.

Those of the size search are in `test_size_safeguards.py`.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.workloads import lifelike
from predvar import DataWarning, PredVAR, datasets
from predvar._fit import growth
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


def test_a_sketch_of_few_rows_finds_the_variance_of_the_exact_principal_components():
    """plan._SKETCH_STEPS_WITH_ROW_GRAM."""
    rng = np.random.default_rng(0)
    common = persistent(rng, 500, [0.9] * 4) @ rng.standard_normal((4, 600))
    Y = 0.1 * common + rng.standard_normal((500, 600))
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    factors = PredVAR(2, 1, shrinkage=3).fit(Y)._model().covariance.factors
    exact = np.linalg.eigvalsh(Z @ Z.T / len(Z))[-4:].sum()
    assert np.sum(factors[:, :4] ** 2) > 0.99 * exact


def test_the_covariance_of_a_truncated_fit_has_the_leading_principal_components():
    """assembly._FACTOR_POWER_STEPS."""
    rng = np.random.default_rng(0)
    common = persistent(rng, 300, [0.9] * 4) @ rng.standard_normal((4, 400))
    Y = 0.2 * common + rng.standard_normal((300, 400))
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    factors = PredVAR(2, 1, max_rank=200, shrinkage=3).fit(Y)._model().covariance.factors
    exact = np.linalg.eigvalsh(Z @ Z.T / len(Z))[-4:].sum()
    assert np.sum(factors[:, :4] ** 2) > 0.99 * exact


@pytest.fixture
def subspace_dimensions(monkeypatch):
    """Return a list that gets the dimension of the subspace at each solve of a growing fit."""
    dimensions = []
    solve = growth._Subspace.solve

    def recorded_solve(subspace, **options):
        dimensions.append(subspace.dimension)
        return solve(subspace, **options)

    monkeypatch.setattr(growth._Subspace, "solve", recorded_solve)
    return dimensions


def test_a_slow_fit_does_not_grow_its_subspace_without_bound(subspace_dimensions):
    """growth._KEPT_STEPS. A solve costs the cube of the dimension."""
    noise = np.random.default_rng(0).standard_normal((150, 300))
    assert PredVAR(3, 2, shrinkage=3, tol=1e-8).fit(noise).n_iter_ > 15
    assert max(subspace_dimensions) < 2 * subspace_dimensions[0]


def test_growth_needs_few_passes_over_the_data(subspace_dimensions):
    """growth._INNER_STEPS. With one solver step for each pass, this fit takes about a hundred."""
    PredVAR(3, 2, shrinkage=3, tol=1e-8).fit(lifelike(150, 300))
    assert 0 < len(subspace_dimensions) < 20


def test_a_tiny_shrinkage_does_not_take_a_pass_over_the_data_at_each_step(subspace_dimensions):
    """problem._LEAST_GROWTH_SHRINKAGE. Growth would take over seventy passes here."""
    PredVAR(3, 2, shrinkage=0.01, max_iter=100).fit(lifelike(150, 300))
    assert len(subspace_dimensions) < 20


@pytest.mark.parametrize("options", [{}, {"max_rank": 2, "shrinkage": 0}])
def test_rounding_does_not_choose_the_coefficients_of_an_exact_cycle(options):
    """growth.LATENT_FLOOR. Many coefficients predict this cycle, and the smallest are wanted."""
    angles = np.arange(152) * np.pi / 2
    loadings = np.random.default_rng(0).standard_normal((2, 300))
    model = PredVAR(2, 3, **options).fit(np.c_[np.sin(angles), np.cos(angles)] @ loadings)
    assert_allclose(np.linalg.norm(model.coefs_, ord=2, axis=(1, 2)), 1 / 3, atol=0.02)


def test_starting_weights_that_differ_only_by_rounding_are_refused():
    """problem._DEPENDENCE_TOL."""
    weights = np.random.default_rng(0).standard_normal(8)
    with pytest.raises(ValueError, match="depend on each other"):
        PredVAR(2, 1, init=np.c_[weights, 0.3 * weights]).fit(lifelike(300, 8))


def test_a_fit_of_many_variables_finds_them_under_as_many_louder_factors():
    """plan._SPARE_AXES."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rows = 400 + NEW_ROWS
        loud = rng.standard_normal((rows, 14)) @ rng.standard_normal((14, 100))
        dynamic = persistent(rng, rows, [0.9] * 16) @ rng.standard_normal((16, 100))
        Y = loud + 0.7 * dynamic + 0.3 * rng.standard_normal((rows, 100))
        assert new_information(PredVAR(16, 1), Y) > 9.5
