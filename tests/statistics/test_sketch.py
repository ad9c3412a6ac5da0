"""A sketch chooses, starts and grows; the model is still the exact fit to all the channels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

from benchmarks import real
from benchmarks.workloads import lifelike
from predvar import PredVAR, datasets, reference
from predvar._core.held_out import FoldFit, pooled
from predvar._fit import fitting
from predvar._fit import plan as _plan
from predvar._fit.plan import Machine, make_plan
from predvar._statistics.shape import Shape, band_width
from predvar.metrics import d_distance
from tests.support.comparisons import assert_same_model, windows

pytestmark = pytest.mark.filterwarnings("ignore::predvar.DataWarning")


def plan_of(shape, place="memory", **options):
    return make_plan(Shape(*shape), PredVAR(**options)._settings(), place, Machine(2))


@pytest.mark.parametrize(
    ("shape", "options", "route", "row_space", "by_rows"),
    [
        ((1500, 200, 10, 3), {}, "data", False, False),
        ((1500, 200, 60, 1), {}, "moments", False, False),
        ((1500, 900, 10, 3), {}, "growth", False, False),
        ((1500, 900, 10, 3), {"shrinkage": 0}, "data", False, False),
        ((1500, 900, 10, 3), {"solver": "em"}, "data", False, False),
        ((600, 12_000, 10, 3), {}, "growth", False, True),
        ((3000, 6000, 10, 3), {"shrinkage": 0}, "data", True, True),
        ((20_000, 5000, 10, 3), {}, "growth", False, True),
    ],
)
@pytest.mark.parametrize("place", ["memory", "chunks"])
def test_the_plan_of_wide_data(shape, place, options, route, row_space, by_rows):
    plan = plan_of(shape, place, **options)
    assert (plan.route, plan.row_space, plan.sketch.by_rows) == (route, row_space, by_rows)


def test_a_wide_table_has_work_for_sixty_four_threads():
    assert 100_000 / band_width(100_000, n_parts=64) >= 64


@settings(max_examples=20)
@given(
    st.sampled_from([(600, 150), (150, 400), (300, 330)]),
    st.integers(0, 99),
    st.sampled_from("CF"),
    st.booleans(),
    st.sampled_from([None, 150]),
)
def test_growth_finds_the_model_of_an_exact_whitening(shape, seed, layout, row_gram, half_life):
    Y = datasets.planted(*shape, 3, 2, seed=seed)[0] * np.logspace(-2, 2, shape[1]) + 50
    Y[:, 7] = 1
    Y[:, 8] = Y[:, 9]
    runs = [np.asarray(run, order=layout) for run in np.split(Y, [100])]
    estimator = PredVAR(3, 2, shrinkage=10, tol=1e-10, half_life=half_life)
    routes = []

    def fit(choose):
        def planned(*arguments, **keywords):
            plan = choose(make_plan(*arguments, **keywords))
            routes.append(plan.route)
            return plan

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_plan, "_GROWTH_FLOPS_PER_CELL", 1e9 * row_gram)
            patch.setattr(_plan, "_CHEAP_WHITENING_CHANNELS", 0)
            patch.setattr(fitting, "make_plan", planned)
            return PredVAR(**estimator.get_params()).fit(runs)

    assert_same_model(fit(lambda plan: plan), fit(lambda plan: plan.exact), 1e-7)
    assert routes[0] == "growth" != routes[1]


def test_a_start_from_the_sketch_ends_where_the_numpy_twin_does():
    Y = datasets.planted(500, 200, 3, 2, seed=0)[0]
    model = PredVAR(3, 2, tol=1e-9, shrink_to="variance").fit(Y)
    twin = reference.fit(Y, 3, 2, tol=1e-9, solver="ml", shrinkage=model.shrinkage_)
    assert d_distance(model.weights_, twin.weights) < 1e-6


@pytest.mark.parametrize("shape", [(300, 1500), (900, 1000)])
def test_growth_agrees_with_its_numpy_twin(shape):
    Y = lifelike(*shape)
    model = PredVAR(4, 2, tol=1e-9, shrink_to="variance").fit(Y)
    assert d_distance(model.weights_, reference.grow(Y, 4, 2, model.shrinkage_)) < 1e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dtype", "shape"), [("f4", (900, 2000)), ("f8", (400, 6000))])
def test_a_default_fit_in_float32_ends_near_the_optimum(seed, dtype, shape):
    Y = (lifelike(*shape, seed) + 300 * (seed % 2)).astype(dtype)
    model = PredVAR(10, 3).fit(Y)
    tight = PredVAR(10, 3, shrinkage=model.shrinkage_, shrink_to=model.shrink_to_, tol=1e-7).fit(Y)
    assert d_distance(model.weights_, tight.weights_) < 0.005
    assert_allclose(model.weights_.T @ model.loadings_, np.eye(10), atol=1e-12)
    latent = model.transform(Y)[3:]
    tolerance = 1e-5 if dtype == "f4" else 1e-10
    assert_allclose(latent.T @ latent / len(latent), np.eye(10), atol=tolerance)


def test_rows_that_mostly_repeat_each_other_hide_no_rank():
    Y = np.zeros((1000, 1200))
    Y[500:530] = datasets.planted(30, 1200, 2, 2, seed=0)[0]
    with pytest.raises(ValueError, match="above the rank of the data, which is 30"):
        PredVAR(31, 1).fit(Y)


def test_a_trial_is_box_tiao_scored_on_the_held_out_windows():
    Y = datasets.planted(400, 8, 3, 2, seed=0)[0]
    training, block = np.split(windows([Y - Y.mean(axis=0)], 2), [300])
    total = training.T @ training + block.T @ block
    held_out = block.T @ block
    trial = FoldFit(total, held_out, 300, 0.5, 8, 2, 4)
    noisy = training.T @ training / 300 + 0.5 * np.eye(24)
    predicted = noisy[:8, 8:] @ np.linalg.solve(noisy[8:, 8:], noisy[8:, :8])
    ranked = linalg.eigh(predicted, noisy[:8, :8])[1][:, ::-1]
    for k in 1, 3, 4:
        latent, later = (rows @ np.kron(np.eye(3), ranked[:, :k]) for rows in (training, block))
        loadings = np.linalg.lstsq(latent[:, :k], training[:, :8], rcond=None)[0]
        ahead = later[:, k:] @ np.linalg.lstsq(latent[:, k:], latent[:, :k], rcond=None)[0]
        explained = np.sum(block[:, :8] ** 2 - (block[:, :8] - ahead @ loadings) ** 2)
        volumes = [np.linalg.slogdet(v.T @ v)[1] for v in (later[:, :k], later[:, :k] - ahead)]
        assert_allclose(trial.scores(k), [explained, -np.diff(volumes)[0] / (2 * k)], rtol=1e-6)
    assert np.trace(pooled([trial])[2]) == pytest.approx(explained, rel=1e-6)


@pytest.mark.parametrize("size", [(4, 2), ("auto", "auto")])
def test_the_sketch_grows_to_dynamics_under_many_loud_factors(size):
    rng = np.random.default_rng(0)
    Y, truth = datasets.buried(2400, 400, 4, 2, seed=0)
    Y = Y + rng.standard_normal((2400, 50)) @ rng.standard_normal((50, 400))
    Y += 0.3 * datasets.planted(2400, 400, 4, 2, seed=0)[0]  # the same dynamics, still faint
    model = PredVAR(*size).fit(Y)
    assert model.n_components_ == 4
    assert d_distance(model.loadings_, truth) < 0.45  # principal components give 0.99


def test_a_lazy_rank_is_the_true_one():
    Y = datasets.planted(600, 150, 3, 2, seed=0)[0]
    Y[:, :3] = np.c_[Y[:, 10] - Y[:, 11], np.ones(600), Y[:, 12]]
    assert PredVAR(3, 2).fit(Y).rank_ == 147


def test_wide_data_of_low_rank():
    rng = np.random.default_rng(0)
    Y = datasets.planted(300, 5, 2, 2, seed=0)[0] @ rng.standard_normal((5, 200))
    assert PredVAR(2, 2).fit(Y).rank_ == 5
    with pytest.raises(ValueError, match="above the rank of the data, which is 5"):
        PredVAR(6, 2).fit(Y)


# The one-step error and information of exact fits of (10, 3) with a shrinkage chosen by five exact
# folds, and the error of the size that such folds chose.
@pytest.mark.parametrize(
    ("name", "error", "information", "automatic"),
    [
        ("roads", 0.6261, 13.84, 0.4325),
        ("meg", 0.9163, 6.12, 0.9517),
        ("taxi", 0.5036, 12.04, 0.4874),
        ("video", 1.8523, 15.54, 1.8523),
        ("weather", 0.1141, 11.21, 0.1141),
        ("molecule", 0.6000, 8.20, 0.5512),
    ],
)
def test_real_data_is_fitted_as_well_as_by_exact_folds(
    data_folder, name, error, information, automatic
):
    data, n = real.split(real.load(name))
    given = PredVAR(10, 3).fit(data[:n])
    chosen = PredVAR().fit(data[:n])
    assert given.converged_
    assert chosen.converged_
    assert real.one_step_error(given.predict(data), data, n) <= 1.08 * error
    assert real.information(given.weights_, data, n) >= 0.93 * information
    assert real.one_step_error(chosen.predict(data), data, n) <= 1.08 * automatic


@pytest.mark.parametrize("options", [{}, {"max_rank": 150}, {"max_rank": 20}])
def test_factors_never_claim_more_than_a_channel_has(monkeypatch, options):
    monkeypatch.setattr(_plan, "_GROWTH_FLOPS_PER_CELL", 0)  # the roughest sketch
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((1000, 60)) / np.arange(1, 61) @ rng.standard_normal((60, 400))
    Y += 0.03 * datasets.planted(1000, 400, 2, 2, seed=0)[0]
    model = PredVAR(2, 2, **options).fit(Y[:300])
    covariance = model._model().covariance
    assert_allclose(covariance.diagonal(), 1, atol=1e-9)
    assert covariance.remainder.min() > 1e-4
