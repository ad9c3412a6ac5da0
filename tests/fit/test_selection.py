"""Choosing the number of latent variables and the order."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from predvar import ConvergenceWarning, DataWarning, DiCCA, PredVAR, datasets, select_size
from tests.support.comparisons import assert_same_model, windows

Y = datasets.planted(2000, 8, 3, 2, seed=0)[0]
any_winner = pytest.mark.filterwarnings("ignore:The best size is on the edge")


@any_winner
@pytest.mark.parametrize("solver", ["ml", "em"])
def test_scores_follow_their_formulas_on_common_windows(solver):
    estimator = PredVAR(solver=solver, tol=1e-8)
    selection = select_size(Y, [3, 8], [2, 4], estimator=estimator)
    n = 1996
    for row, k in enumerate([3, 8]):
        weights = [PredVAR(k, s, solver=solver).fit(Y[4 - s :]).weights_ for s in (2, 4)]
        for column, s in enumerate([2, 4]):
            latent = windows([(Y - Y.mean(axis=0)) @ weights[column]], 4)
            now = latent[:, :k]
            past = latent[:, k : (s + 1) * k]
            errors = now - past @ np.linalg.lstsq(past, now, rcond=None)[0]
            f = np.log(np.linalg.det(errors.T @ errors) / np.linalg.det(now.T @ now))
            count = s * k**2 + k * (8 - k)
            expected = {
                "aic": f + 2 * count / n,
                "hq": f + 2 * count * np.log(np.log(n)) / n,
                "bic": f + count * np.log(n) / n,
                "rrmfpe": f + k * np.log((1 + s * k / n) / (1 - s * k / n)),
                "rrmfpe-first-order": f + 2 * s * k**2 / n,
            }
            found = {name: table[row, column] for name, table in selection.scores.items()}
            assert found == pytest.approx(expected, abs=1e-6)


@any_winner
def test_cross_validation_is_the_error_on_five_held_out_blocks():
    selection = select_size(Y, [2, 3], 2, "cv", estimator=PredVAR(tol=1e-8))
    errors = deviations = 0
    for first in range(0, 2000, 400):
        rest = [run for run in (Y[:first], Y[first + 400 :]) if len(run)]
        model = PredVAR(3, 2).fit(rest)
        block = Y[first : first + 400]
        errors += np.sum(((block - model.predict(block))[2:] / Y.std(axis=0)) ** 2)
        deviations += np.sum(((block - model.mean_)[2:] / Y.std(axis=0)) ** 2)
    assert selection.table[1, 0] == pytest.approx(errors / deviations, abs=1e-7)


def test_rrmfpe_leaves_out_a_perfectly_predicted_variable():
    rng = np.random.default_rng(0)
    slow = signal.lfilter([1], [1, -0.8], rng.standard_normal(2000))
    data = np.column_stack([(-1.0) ** np.arange(2000), slow, rng.standard_normal(2000)])
    selection = select_size(data, [1, 2, 3], 1, "rrmfpe-first-order", estimator=PredVAR())
    assert selection.table[0, 0] == pytest.approx(2 / 1999)
    assert selection.table[1, 0] == pytest.approx(np.log(1 - 0.8**2), abs=0.1)


@pytest.mark.parametrize("channels", [10, 40, 100])
def test_the_planted_size_is_found_nine_times_in_ten(channels):
    found = [PredVAR().fit(datasets.planted(3000, channels, 4, 2, i)[0]) for i in range(50)]
    assert sum((model.n_components_, model.order_) == (4, 2) for model in found) >= 45


def test_an_automatic_fit_equals_one_of_the_chosen_size():
    assert_same_model(PredVAR().fit(Y), PredVAR(3, 2).fit(Y))
    assert_same_model(PredVAR(order=2).fit(Y), PredVAR(3, 2).fit(Y))
    assert_same_model(DiCCA(3).fit(Y), DiCCA(3, 2).fit(Y))


def test_the_search_grows_in_both_directions():
    rng = np.random.default_rng(0)
    sources = rng.standard_normal((20_000, 30))
    sources[:, :18] = signal.lfilter([1], [1, *[-0.09] * 10], sources[:, :18], axis=0)
    model = PredVAR().fit(sources @ rng.standard_normal((30, 30)))
    assert (model.n_components_, model.order_) == (18, 10)


@pytest.mark.parametrize("shape", [(200, 100), (150, 400)])
def test_wide_data_is_sized_by_held_out_error(shape):
    model = PredVAR().fit(datasets.planted(*shape, 3, 2, seed=1)[0])
    assert (model.selection_.criterion, model.n_components_) == ("cv", 3)


@pytest.mark.parametrize("shape", [(3000, 10), (1000, 60), (200, 50), (60, 200)])
def test_white_noise_has_no_dynamics_and_forecasts_the_mean(shape):
    noise = np.random.default_rng(0).standard_normal(shape) + 5
    model = PredVAR().fit(noise)
    assert (model.n_components_, model.order_) == (0, 0)
    assert_allclose(model.forecast(noise, 3).mean, np.tile(noise.mean(axis=0), (3, 1)))
    assert PredVAR(2).fit(noise).n_components_ == 2


@pytest.mark.parametrize("criterion", ["hq", "cv"])
@any_winner
def test_infeasible_sizes_are_marked(criterion):
    selection = select_size(Y[:300], [1, 3, 9], [1, 2, 400], criterion)
    assert selection.feasible.tolist() == [[True, True, False], [True, True, False], [False] * 3]
    with pytest.raises(ValueError, match="No size of the grid is feasible"):
        select_size(Y, [9], [1], criterion)


def test_a_grid_of_factors_with_too_few_rows_says_so():
    with pytest.raises(ValueError, match="No size of the grid is feasible"):
        select_size(datasets.planted(30, 12, 2, 2)[0], [10], [3], "factors")


def test_a_winner_on_an_edge_warns():
    for components, orders, edge in ([1, 2], [2], "n_components"), ([3], [2, 3], "orders"):
        with pytest.warns(ConvergenceWarning, match=f"Widen {edge}"):
            select_size(Y, components, orders)


@pytest.mark.parametrize(
    "arguments", [{"n_components": []}, {"orders": [0]}, {"orders": 1.5}, {"criterion": "auto"}]
)
def test_a_bad_grid_is_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        select_size(Y, **arguments)


@pytest.mark.parametrize(("length", "long"), [(3, 40), (4, 40), (4, 200), (6, 60)])
def test_one_long_run_does_not_mislead_the_search(length, long):
    data = datasets.planted(6000, 8, 3, 2, seed=0)[0]
    short = np.split(data[:2400], 2400 // length)
    alone, mixed = (PredVAR().fit(runs) for runs in (short, [*short, data[2400 : 2400 + long]]))
    assert mixed.score(data[3000:]) == pytest.approx(alone.score(data[3000:]), abs=0.01)


@pytest.mark.parametrize("shape", [(500, 150), (150, 400), (3000, 100)])
def test_an_automatic_fit_of_many_channels_equals_the_one_with_its_choices(shape):
    data = datasets.buried(*shape, 3, 2, seed=2)[0] + datasets.planted(*shape, 2, 2, seed=3)[0]
    model = PredVAR(tol=1e-11).fit(
        data
    )  # by default, a chosen shrinkage has a tolerance of its own
    given = PredVAR(model.n_components_, model.order_, shrinkage=model.shrinkage_, tol=1e-11)
    given.set_params(shrink_to=model.shrink_to_)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # it holds nothing out
        assert_same_model(model, given.fit(data))


@pytest.mark.parametrize("seed", range(10))
def test_a_search_that_went_past_the_winning_order_leaves_no_trace(seed):
    data = datasets.planted(3000, 8, 3, 2, seed=seed)[0]
    data[:, 0] = np.repeat(data[::60, 0], 60)
    data[4:, 1] += 0.6 * data[:-4, 2]  # so that order 4 wins, on the edge of the first grid
    model = PredVAR(tol=1e-10).fit(data)
    assert model.selection_.order_grid[-1] > model.order_
    assert_same_model(model, PredVAR(model.n_components_, model.order_, tol=1e-10).fit(data), 1e-6)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
@pytest.mark.parametrize("rows", [10, 14, 25])
def test_tiny_folds_cost_only_the_sizes_that_they_cannot_test(rows):
    data = datasets.planted(rows, 30, 2, 2, seed=0)[0]
    data[: rows // 2] = data[0]
    assert select_size(data, [1, 2, 4], [1, 3], "cv", estimator=DiCCA()).feasible[0, 0]


def test_select_size_fills_scattered_gaps():
    data = datasets.planted(1500, 40, 3, 2, seed=0)[0]
    data[np.random.default_rng(0).random(data.shape) < 0.1] = np.nan
    best = select_size(data, range(1, 6), range(1, 4), "bic", estimator=PredVAR(missing="fill"))
    assert (best.n_components, best.order) == (3, 2)
