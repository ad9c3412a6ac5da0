"""The moment route and the data route give one model, from either start."""

import numpy as np
import pytest
from scipy import signal

from predvar import BoxTiao, LaVAR, PredVAR, datasets
from predvar._fit import fitting
from predvar._fit import plan as _plan
from predvar._fit.plan import Machine, make_plan
from predvar._statistics.shape import Shape
from predvar.metrics import d_distance
from tests.support.comparisons import assert_same_model, objective


@pytest.fixture
def fit_by(monkeypatch):
    def fit(route, estimator, Y, start="subspace"):
        changes = {"route": route, "start": start, "data_steps": np.inf}
        monkeypatch.setattr(
            fitting, "make_plan", lambda *a, **k: make_plan(*a, **k)._replace(**changes)
        )
        return type(estimator)(**estimator.get_params()).fit(Y)

    return fit


@pytest.mark.parametrize("shrinkage", [0, 0.2])
@pytest.mark.parametrize(
    "estimator", [PredVAR(4, 3), PredVAR(4, 3, solver="em"), LaVAR(4, 3)], ids=repr
)
def test_both_routes_give_the_same_model(fit_by, estimator, shrinkage):
    Y, _ = datasets.planted(3000, 40, 4, 3, seed=0)
    Y = np.column_stack([Y, Y[:, 0] + Y[:, 1], np.ones(3000)])
    runs = [Y[:1200], np.asfortranarray(Y[1200:1210]), Y[1210:]]
    estimator.set_params(shrinkage=shrinkage, tol=1e-10)
    by_moments = fit_by("moments", estimator, runs)
    assert_same_model(fit_by("data", estimator, runs), by_moments, 1e-7)
    assert_same_model(fit_by("moments", estimator, runs, "box-tiao"), by_moments, 1e-7)


@pytest.mark.parametrize("offset", [90, 1e8])
def test_the_data_route_keeps_its_digits_under_an_offset(fit_by, offset):
    Y = np.round(datasets.planted(3000, 30, 3, 2, seed=1)[0] * 2**16) / 2**16
    plain, shifted = (fit_by("data", PredVAR(3, 2, tol=1e-9), Y + c) for c in (0, offset))
    assert d_distance(plain.weights_, shifted.weights_) < 1e-7


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", [datasets.planted, datasets.buried])
def test_the_cheap_start_finds_the_optimum_of_the_papers(fit_by, make, seed):
    Y, _ = make(4000, 150, 6, 3, seed=seed)
    cheap = fit_by("data", PredVAR(6, 3), Y)
    assert cheap.objective_ < PredVAR(6, 3, init="box-tiao").fit(Y).objective_ + 1e-6


def test_the_cheap_start_finds_quiet_dynamics_that_show_only_at_a_late_lag(fit_by):
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((5000, 100))
    sources[:, 0] = 0.05 * signal.lfilter([1], [1, 0, 0, -0.8], sources[:, 0])
    sources[:, 1] = 10 * signal.lfilter([1], [1, -0.4], sources[:, 1])
    Y = sources @ np.linalg.qr(rng.standard_normal((100, 100)))[0]
    latent = fit_by("data", PredVAR(1, 3), Y).transform(Y)[:, 0]
    assert abs(np.corrcoef(latent, sources[:, 0])[0, 1]) > 0.95


def test_a_slow_search_moves_to_the_moments_and_converges(monkeypatch, eastman):
    monkeypatch.setattr(_plan, "_wants_moments", lambda *_: False)
    start = BoxTiao(6, 5).fit(eastman).weights_
    model = PredVAR(6, 5, init=start, max_iter=120).fit(eastman)
    found = objective([eastman], model.mean_, model.weights_, 5)
    assert found == pytest.approx(-44.060, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "n_solves", "moments", "start"),
    [
        (Shape(7000, 6, 3, 2), 1, True, "box-tiao"),
        (Shape(1_000_000, 500, 10, 3), 1, False, "subspace"),  # more rows do not change the route
        (Shape(20_000, 1000, 10, 3), 1, False, "subspace"),
        (Shape(20_000, 400, 10, 3), 50, True, "subspace"),
        (Shape(22_500, 219, 10, 3), 1, True, "box-tiao"),
        (Shape(10_000, 60, 3, 100), 1, False, "subspace"),  # the moments would outweigh the rows
        (Shape(100, 30, 2, 4), 1, True, "subspace"),
    ],
)
def test_the_cost_model(shape, n_solves, moments, start):
    plan = make_plan(
        shape, PredVAR(shrinkage=0)._settings(), "memory", Machine(), n_solves=n_solves
    )
    assert (plan.route, plan.start) == ("moments" if moments else "data", start)


def test_the_memory_of_a_fit_does_not_grow_with_a_mapped_file():
    def route(rows):
        return make_plan(Shape(rows, 300, 10, 3), PredVAR()._settings(), "file", Machine()).route

    assert (route(20_000), route(2_500_000)) == ("data", "moments")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", ["C", "F"])
def test_float32_gives_the_float64_model(seed, layout):
    Y, _ = datasets.planted(6000, 400, 6, 3, seed=seed)
    narrow = Y.astype(np.float32, order=layout)
    single = PredVAR(6, 3).fit(narrow)
    double = PredVAR(6, 3).fit(Y)
    assert single.rank_ == double.rank_
    assert d_distance(single.loadings_, double.loadings_) < 1e-3
    assert d_distance(single.weights_, double.weights_) < 1e-3
    per_row = (single.log_likelihood(Y) - double.log_likelihood(Y)) / len(Y)
    assert abs(per_row) < 1e-2
