"""What the constants of the size search protect. Each test fails if its constant is disabled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from benchmarks.workloads import lifelike
from predvar import PredVAR, datasets, select_size
from predvar._fit.sizes import veto
from predvar._fit.sizes.factors import _ABOVE_NOISE, count_factors
from predvar._fit.sizes.veto import check_rows
from predvar._frames.reading import read_rows
from predvar.metrics import d_distance
from tests.fit.helpers import persistent

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


def rotation(rng, rows, radius):
    """Return two channels that turn a quarter at each step, so that neither predicts itself."""
    shocks = rng.standard_normal(rows) + 1j * rng.standard_normal(rows)
    series = lfilter([1], [1, -radius * 1j], shocks)
    return np.column_stack([series.real, series.imag])


def common_and_own(rng, rows, channels, own):
    """Return channels with three predictable factors and a white one, and the three's loadings."""
    loadings = rng.standard_normal((channels, 4))
    common = persistent(rng, rows, [0.9, 0.8, 0.7, 0]) @ loadings.T
    return common + persistent(rng, rows, [own] * channels), loadings[:, :3]


def veto_of(Y, order):
    return check_rows(read_rows(Y, "raise"), order)


def test_the_first_grid_holds_a_whole_oscillation():
    """search._FIRST_COMPONENTS."""
    rng = np.random.default_rng(0)
    Y = np.hstack([*(rotation(rng, 2000, 0.9) for _ in range(4)), rng.standard_normal((2000, 4))])
    assert PredVAR(order=1).fit(Y).n_components_ == 8


def test_the_search_goes_on_past_half_of_an_oscillation():
    """search._EDGE_WIDTH. The sixth variable is half of a pair, and so five beat six."""
    rng = np.random.default_rng(0)
    single = persistent(rng, 2000, [0.99])
    pairs = [rotation(rng, 2000, radius) for radius in (0.95, 0.9, 0.8, 0.7)]
    Y = np.hstack([single, *pairs, rng.standard_normal((2000, 3))])
    assert PredVAR(order=1).fit(Y).n_components_ == 9


def test_dynamics_that_begin_at_the_fourth_lag_are_found():
    """search._FIRST_ORDERS."""
    Y = np.random.default_rng(0).standard_normal((1000, 4))
    Y[:, 0] = lfilter([1], [1, 0, 0, 0, -0.7], Y[:, 0])
    assert PredVAR().fit(Y).order_ >= 4


def test_one_long_run_does_not_decide_the_order():
    """search._LEAST_WINDOW_SHARE."""
    Y = datasets.planted(2440, 8, 3, 2, seed=0).data
    model = PredVAR().fit([*np.split(Y[:2400], 800), Y[2400:]])
    assert (model.n_components_, model.order_) == (3, 2)


def test_a_large_search_scores_few_sizes_and_finds_the_true_one():
    """search._SPACING_DIVISOR and grid._MOST_COMPONENTS_AT_ALL_ORDERS."""
    Y = persistent(np.random.default_rng(0), 3000, [0.8] * 33 + [0] * 17)
    selection = PredVAR().fit(Y).selection_
    assert (selection.n_components, selection.order) == (33, 1)
    assert len(selection.component_grid) < 30
    assert selection.feasible.mean() < 0.9


def test_a_search_without_the_moments_sees_all_the_variables():
    """grid.SEARCH_AXES."""
    Y = datasets.planted(3000, 280, 8, 2, seed=0).data
    assert PredVAR(order=4).fit(Y).n_components_ == 8


def test_a_short_series_is_not_offered_more_regressors_than_it_can_judge():
    """choice._WINDOWS_PER_REGRESSOR."""
    for seed in range(12):
        rng = np.random.default_rng(seed)
        year = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 6))
        Y = np.tile(year, (40, 1)) + 0.3 * rng.standard_normal((480, 6))
        assert PredVAR().fit(Y[:120]).score(Y[120:]) >= 0.4


def test_the_default_criterion_can_score_the_shortest_series():
    """choice._SPARE_WINDOWS."""
    noise = np.random.default_rng(0).standard_normal((12, 10))
    for order in 1, 2, 3:
        for rows in range(2 * order + 2, 12):
            assert PredVAR(order=order).fit(noise[:rows]).selection_.feasible.any()


def test_the_search_looks_for_dynamics_that_the_first_shrinkage_hides():
    """choice._FAINT_SHRINKAGE_DIVISOR."""
    rng = np.random.default_rng(0)
    loud = rng.standard_normal((400, 45)) @ rng.standard_normal((45, 50))
    quiet = 0.7 * persistent(rng, 400, [0.95]) @ rng.standard_normal((1, 50))
    Y = loud + quiet + 0.05 * rng.standard_normal((400, 50))
    assert PredVAR(order=1, criterion="cv").fit(Y).n_components_ > 0


def test_the_search_looks_under_loud_factors():
    """choice._FAINT_DYNAMICS_ERROR."""
    rng = np.random.default_rng(0)
    loud = rng.standard_normal((1200, 70)) @ rng.standard_normal((70, 200))
    quiet = 0.9 * persistent(rng, 1200, [0.95, 0.95]) @ rng.standard_normal((2, 200))
    Y = 2 * loud + quiet + rng.standard_normal((1200, 200))
    assert PredVAR(order=1, criterion="cv").fit(Y).n_components_ == 2


def test_the_search_stops_where_more_variables_gain_little_likelihood():
    """criteria_grids._LEAST_SCORE_GAIN."""
    Y = persistent(np.random.default_rng(0), 10_000, [0.999] * 5 + [0.2] * 25)
    assert 5 <= PredVAR().fit(Y).n_components_ < 15


def test_the_search_stops_where_more_variables_save_little_error():
    """cv_grids._LEAST_ERROR_GAIN."""
    assert 5 <= PredVAR(order=1).fit(lifelike(300, 60)).n_components_ < 15


def test_the_solver_finds_a_weak_variable_that_the_closed_form_misses():
    """criteria_grids._REFINING_STEPS."""
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((2000, 40))
    Y = noise + 0.15 * persistent(rng, 2000, [0.9, 0.9]) @ rng.standard_normal((2, 40))
    assert PredVAR().fit(Y[:1000]).n_components_ == 2


def test_the_scores_of_a_grid_are_those_of_converged_fits():
    """criteria_grids._GRID_TOL."""
    Y = lifelike(500, 12)
    exact = select_size(Y, [1, 2, 3], [1, 2], estimator=PredVAR(tol=1e-9))
    assert_allclose(select_size(Y, [1, 2, 3], [1, 2]).table, exact.table, atol=1e-4)


def test_a_higher_order_does_not_win_by_chance():
    """cv_grids.TIED_SHARE."""
    Y = datasets.planted(1120, 200, 3, 2, seed=1).data[:120]
    assert PredVAR().fit(Y).order_ == 2


def test_white_noise_seldom_beats_the_mean():
    """veto.CHANCE_GAIN."""
    draws = np.random.default_rng(0).standard_normal((60, 40, 6))
    sizes = [PredVAR(order=1, criterion="cv").fit(Y).n_components_ for Y in draws]
    assert np.count_nonzero(sizes) <= 4


def test_dynamics_in_one_stretch_of_the_rows_do_not_pass_the_veto():
    """veto._STANDARD_ERRORS."""
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((1000, 3))
    Y[:300] = persistent(rng, 300, [0.9] * 3)
    assert not veto_of(Y, order=1).passed


def test_the_vetos_further_looks_do_not_pass_noise():
    """veto._STANDARD_ERRORS_BEYOND_DOUBT."""
    for seed in range(25):
        assert not veto_of(np.random.default_rng(seed).standard_normal((400, 30)), order=1).passed


def test_the_veto_tries_more_than_one_variable():
    """veto._MOST_COMPONENTS."""
    assert veto_of(rotation(np.random.default_rng(0), 1000, 0.9), order=1).passed


def test_the_veto_tries_low_orders_besides_the_chosen_one():
    """veto._MOST_ORDER."""
    Y = np.random.default_rng(0).standard_normal((400, 6))
    Y[:, :2] = lfilter([1], [1, 0, -0.6], Y[:, :2], axis=0)
    assert veto_of(Y, order=30).passed


def test_a_fit_to_the_factors_ignores_each_channels_own_persistence():
    """factors._ABOVE_NOISE."""
    Y, loadings = common_and_own(np.random.default_rng(0), 1000, 40, own=0.95)
    assert d_distance(PredVAR(criterion="factors").fit(Y).loadings_, loadings) < 0.25


def test_gaps_among_the_noises_eigenvalues_are_not_factors():
    """factors._GAP_OVER_SLOPE and factors._SLOPE_EIGENVALUES."""
    counts = []
    for seed in range(100):
        Y, _ = common_and_own(np.random.default_rng(seed), 300, 60, own=0)
        counts.append(count_factors(np.linalg.eigvalsh(np.corrcoef(Y.T))[::-1]))
    assert counts.count(4) >= 88


def test_a_gap_deep_in_the_spectrum_is_not_the_end_of_the_factors():
    """factors._MOST_FACTORS."""
    assert count_factors(np.array([100, 90] + [10] * 28 + [1] * 60, dtype=float)) == 2


def test_real_dynamics_are_not_vetoed_on_the_scatter_of_two_blocks():
    """veto._FEWEST_BLOCKS. The test is then not made, since its standard error would be chance."""
    for seed in range(20):
        Y = persistent(np.random.default_rng(seed), 200, [0.5])
        blocks = veto._standardised_blocks(read_rows(Y, "raise"), order=1)
        check = veto.check_blocks(blocks[:2], [1], shrinkage=0.01)
        assert check is None or check.passed


def test_plain_dynamics_pass_the_veto_without_the_moments_of_all_the_channels(monkeypatch):
    """veto._FIRST_LOOK_CHANNELS."""
    widths = []
    moments_of = veto.moments_of

    def recorded_moments(rows, order):
        widths.append(rows.n_channels)
        return moments_of(rows, order)

    monkeypatch.setattr(veto, "moments_of", recorded_moments)
    assert veto_of(datasets.planted(2000, 100, 3, 2, seed=0).data, 2).passed
    assert max(widths) < 50


def test_the_factors_shrinkage_rests_on_the_noises_true_largest_eigenvalue():
    """factors._POWER_STEPS. Too few steps underrate it, and so shrink too little."""
    Y, _ = common_and_own(np.random.default_rng(0), 300, 600, own=0)
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    largest_of_noise = np.linalg.eigvalsh(Z @ Z.T / len(Z))[-5]
    model = PredVAR(order=1, criterion="factors").fit(Y)
    assert model.shrinkage_ > 0.97 * _ABOVE_NOISE * largest_of_noise
