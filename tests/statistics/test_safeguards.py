"""The behaviour that each statistical or numerical constant of `_statistics` protects.

Each test fails when the constant that its docstring names is disabled. A few more such tests are in
the other files of this folder, with the same kind of docstring.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from predvar import PredVAR
from predvar._data.rows import Rows
from predvar._runtime.threads import one_blas_thread
from predvar._statistics.gram import channels_of
from predvar._statistics.layout import Layout
from predvar._statistics.noise import noise_shares
from predvar._statistics.products import Products
from predvar._statistics.resampling import Blocks
from predvar._statistics.shape import Sketching
from predvar._statistics.sliding import Slider, cut
from predvar._statistics.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def factor_rows(n, p, *, n_factors=2, noise=0.5, pole=0.9, seed=0):
    """Return rows that are a few AR(1) factors, plus white noise of this standard deviation."""
    shocks = normal(n, n_factors, seed=seed + 1)
    factors = lfilter([np.sqrt(1 - pole**2)], [1, -pole], shocks, axis=0)
    return factors @ normal(n_factors, p, seed=seed + 2) + noise * normal(n, p, seed=seed + 3)


def sketch_of(Y, how, half_life=None):
    with one_blas_thread:
        return Space(Rows.of([Y]), half_life=half_life).sketch(how, 0)


# Shrinkage


def test_few_rows_for_the_channels_are_shrunk_and_predict_better():
    """`shape.WINDOWS_PER_CHANNEL`: an unshrunk fit follows the noise."""
    training, new = np.split(factor_rows(400, 40, noise=2, pole=0.7), [100])
    unshrunk = PredVAR(2, 1, shrinkage=0).fit(training)
    assert PredVAR(2, 1).fit(training).score(new) > unshrunk.score(new) + 0.02


def test_smooth_channels_do_not_take_over_a_shrunk_fit():
    """`noise._SHARED_FLOOR`: without it the two trends win, and the score is 0.1."""
    Y = factor_rows(300, 60, noise=1)
    Y[:, 0] = np.linspace(0, 1, 300)
    Y[:, 1] = Y[:, 0] ** 2
    assert PredVAR(2, 1).fit(Y).score(Y) > 0.2


def test_channels_without_any_noise_are_shrunk_alike():
    """`noise._LEAST_NOISE`: rounding would otherwise decide which of them count."""
    frequencies = np.linspace(0.1, 3, 60)
    space = Space(Rows.of([np.sin(np.arange(300)[:, None] * frequencies)]))
    with one_blas_thread:
        shares = noise_shares(space.products.own_lag_products(), varies=np.ones(60, bool))
    assert_allclose(shares, shares.mean(), rtol=0.01)


def test_the_held_out_score_is_near_that_on_new_rows():
    """`folds.N_FOLDS`: fits to half of the rows miss it by 0.054."""
    misses = []
    for seed in range(0, 50, 5):
        Y = factor_rows(2200, 60, n_factors=3, noise=1, pole=0.7, seed=seed)
        model = PredVAR(3, 2).fit(Y[:200])
        misses.append(abs(model.held_out_score_ - model.score(Y[200:])))
    assert np.mean(misses) < 0.048


def test_a_sketch_has_room_for_twenty_factors():
    """`shape.SKETCH_AXES`."""
    Y = factor_rows(600, 400, n_factors=20, noise=1)
    assert PredVAR(order=1, criterion="factors").fit(Y).n_components_ == 20


# Forgetting, sliding and resampling


def test_a_huge_value_that_is_almost_forgotten_costs_new_rows_no_digits():
    """`forgetting._LONGEST_BLOCK`: in one block with it, their products would underflow."""
    Y = factor_rows(6000, 4)
    expected = PredVAR(2, 1, half_life=5).fit(Y).scale_
    Y[660, 1] = 1e158
    assert_allclose(PredVAR(2, 1, half_life=5).fit(Y).scale_, expected, rtol=1e-5)


def test_a_channel_that_begins_with_zeros_keeps_its_small_unit():
    """`forgetting._UNIT_OF_ZEROS`."""
    Y = factor_rows(2000, 4)
    Y[:1500, 0] = 0
    tiny = PredVAR(2, 1, half_life=20).fit(1e-30 * Y)
    assert_allclose(tiny.scale_, 1e-30 * PredVAR(2, 1, half_life=20).fit(Y).scale_)


def test_an_outlier_that_has_left_a_rolling_range_leaves_no_trace():
    """`sliding._MOST_CANCELLATION`."""
    Y = normal(200, 3)
    Y[5, 0] = 1e4
    rows = Rows.of([Y])
    slider = Slider(1)
    with one_blas_thread:
        slider.space(cut(rows, 0, 100), 0)
        slid = slider.space(cut(rows, 10, 110), 10).channels(1, lagged=True)
        fresh = Space(cut(rows, 10, 110)).channels(1, lagged=True)
    assert_allclose(slid.scale, fresh.scale, rtol=1e-13)


def test_blocks_overlap_so_that_no_cut_is_fixed():
    """`resampling._CELLS_PER_BLOCK`: with one cell each, they would always be cut alike."""
    blocks = Blocks(Rows.of([normal(401, 1)]), order=1, length=40, half_life=None)
    counts = np.repeat(blocks.draw(np.random.default_rng(0)), np.diff(blocks.edges))
    assert counts.sum() == 400
    assert np.ptp(counts.reshape(-1, 40), axis=1).any()


def test_resamples_cover_the_remembered_rows_and_no_others():
    """`resampling._RESAMPLED_HALF_LIVES`: blocks from forgotten rows would be wasted."""
    blocks = Blocks(Rows.of([normal(20_000, 1)]), order=1, length=20, half_life=100)
    oldest_age = blocks.edges[-1] - blocks.edges[0]
    assert 1e-5 < 0.5 ** (oldest_age / 100) < 1e-2


# Rank


def test_rounding_adds_no_coordinate_to_the_row_space():
    """`space._LEAST_PIVOT`."""
    space = Space(Rows.of([factor_rows(200, 400, n_factors=5, noise=0)]))
    with one_blas_thread:
        assert space.reduced(None, to_row_space=True, in_memory=True).n_channels == 5


def test_rounding_adds_no_axis_to_a_sketch_by_channels():
    """`principal_axes._LEAST_RELATIVE_VARIANCE`."""
    Y = factor_rows(200, 400, n_factors=5, noise=0)
    assert sketch_of(Y, Sketching(20, power_steps=2)).n_axes == 5


def test_rounding_adds_no_axis_to_a_sketch_by_rows():
    """`sketch._ROUNDING_EPSILONS`."""
    Y = factor_rows(300, 400, n_factors=12, noise=0)
    assert sketch_of(Y, Sketching(48, power_steps=1, by_rows=True)).n_axes == 12


def test_a_sketch_that_holds_all_the_variance_has_no_edge():
    """`sketch._NEGLIGIBLE_VARIANCE`: an edge would force a large shrinkage."""
    Y = factor_rows(200, 400, n_factors=5, noise=0)
    assert sketch_of(Y, Sketching(5, power_steps=2)).edge == 0


def test_forgotten_rows_do_not_steer_a_sketch():
    """`sketch._SAMPLED_HALF_LIVES`."""
    recent = factor_rows(300, 200, n_factors=40, pole=0)
    old = factor_rows(1700, 200, n_factors=10, seed=9)
    how = Sketching(12, power_steps=1, by_rows=True)
    with_old = sketch_of(np.vstack([old, recent]), how, half_life=10)
    assert_allclose(with_old.variances, sketch_of(recent, how, half_life=10).variances, rtol=1e-4)


# Float32


def test_a_sketch_with_a_wide_range_of_variances_keeps_its_digits():
    """`sketch._FLOAT32_RANGE`."""
    Y = normal(200, 400).astype(np.float32)
    how = Sketching(20, power_steps=3, by_rows=True, row_gram=True)
    rough = sketch_of(Y, how._replace(rough=True), half_life=1)
    assert_allclose(rough.variances, sketch_of(Y, how, half_life=1).variances, rtol=1e-6)


def test_growth_does_not_chase_float32_rounding():
    """`coordinates._ROUNDING_EPSILONS`: the fit would never converge."""
    Y = factor_rows(200, 1500, n_factors=6, noise=0).astype(np.float32)
    assert PredVAR(3, 1, shrinkage=10, tol=1e-10, init=normal(1500, 3)).fit(Y).converged_


@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1), (0, 1e-42), (0, 3e37)])
def test_float32_products_survive_any_offset_and_unit(offset, unit):
    """`block_products._SAFE_LEVELS` and `_SAFE_SCALE`."""
    Y = (offset + unit * normal(50, 70)).astype(np.float32)
    exact = Y.astype(float)
    Z = (exact - exact.mean(axis=0)) / exact.std(axis=0)
    series = normal(3, 50).astype(np.float32)
    with one_blas_thread:
        found = Products(Layout(Rows.of([Y]))).round_trip(series)
    assert_allclose(found, series @ Z @ Z.T, atol=0.01)


def nearly_dependent_channels(count, noise):
    """Return float32 rows in which some channels are almost sums of two others, and their Gram."""
    Y = normal(3000, 130)
    Y[:, :count] = Y[:, 50 : 50 + count] + Y[:, 90 : 90 + count] + noise * Y[:, :count]
    Y = Y.astype(np.float32)
    rows = Rows.of([Y], precision=float(np.finfo(np.float32).eps))
    with one_blas_thread:
        return Y, *channels_of(rows, 0, None, refined=True)


@pytest.mark.parametrize(("count", "noise"), [(3, 1e-3), (6, 1e-4)])
def test_weak_directions_of_float32_data_are_corrected(count, noise):
    """`gram._WEAK_VARIANCE`, `_DIAGONAL_SHIFT`, `_FEWEST_PROBES` and `_INVERSE_ITERATIONS`."""
    Y, channels, whitening = nearly_dependent_channels(count, noise)
    assert whitening is not None  # It did not fall back on float64.
    exact = np.linalg.eigvalsh(np.corrcoef(Y.astype(float).T))
    assert_allclose(np.linalg.eigvalsh(channels.correlation)[:count], exact[:count], rtol=1e-3)


def test_a_rank_that_is_in_doubt_is_decided_in_float64():
    """`gram._NEARLY_NULL`."""
    _, _, whitening = nearly_dependent_channels(3, noise=2e-6)
    assert whitening is None
