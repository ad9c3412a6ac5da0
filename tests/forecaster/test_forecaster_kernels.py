"""The Forecaster's compiled loops and regressions, each against something independent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.signal import lfilter, lfiltic

from predvar._core import forecasting as kernel
from predvar._forecaster.regressions import Orders, fit_members
from predvar._forecaster.runs import StandardisedRuns

seeds = st.integers(0, 10_000).map(np.random.default_rng)
widths = st.sampled_from([1, 5, 64, 100, 300])  # on both sides of the kernels' tiles


@given(seeds, st.integers(1, 7), st.integers(0, 4), st.integers(1, 20))
def test_the_baseline_added_back_undoes_the_deviations(rng, period, depth, steps):
    rows = rng.standard_normal((70, 3))
    drift = rng.standard_normal(3)
    starts = np.repeat(np.intp([0, 20]), [20, 50])
    origin = 30
    found = kernel.deviations(rows, starts, 0, period, depth, drift)
    if depth:
        back = period * np.arange(1, min(depth, 10 // period) + 1)
        assert_allclose(found[30], rows[30] - (rows[30 - back] + np.outer(back, drift)).mean(0))
        assert np.isnan(found[20 : 20 + period]).all()
    ahead = found[None, origin : origin + steps].copy()
    past = rows.copy()
    past[origin:] = np.nan
    kernel.add_baseline(ahead, past, np.intp([origin]), starts, period, depth, drift)
    assert_allclose(ahead[0], rows[origin : origin + steps], atol=1e-9)


@given(seeds, st.integers(0, 6), widths)
def test_lag_sums(rng, order, p):
    series = rng.standard_normal((200, p))
    spans = np.sort(rng.integers(order, 201, 6)).reshape(3, 2).astype(np.intp)
    times = np.concatenate([np.arange(*span) for span in spans])
    windows = series[times[:, None] - np.arange(order + 1)]
    expected = np.einsum("tap,tbp->abp", windows, windows)
    assert_allclose(kernel.lagged_products(series, spans, order), expected, atol=1e-10)


@given(seeds, st.integers(1, 12), widths)
def test_own_lags_run_as_a_linear_filter(rng, order, p):
    series = rng.standard_normal((30, p))
    shocks = rng.standard_normal((2, 15, p))
    coefs = rng.standard_normal((order, p)) * (rng.random((order, 1)) < 0.7) / order
    ahead = shocks.copy()
    kernel.run_autoregressions(ahead, series, np.intp([12, 30]), coefs)
    for j in 0, p // 2, p - 1:
        poles = [1, *-coefs[:, j]]
        expected = lfilter([1], poles, shocks[1, :, j], zi=lfiltic([1], poles, series[::-1, j]))[0]
        assert_allclose(ahead[1, :, j], expected, atol=1e-9)


@given(seeds, st.integers(1, 9), widths)
def test_error_products(rng, n, cells):
    members = rng.standard_normal((3, n, cells))
    truth = rng.standard_normal((n, cells))
    truth[truth > 1] = np.nan
    sums = np.zeros((3, 3, cells))
    kernel.add_error_products(sums, members, truth)
    errors = np.nan_to_num(members - truth)
    assert_allclose(sums[2], (errors[2] * errors).sum(axis=1), atol=1e-12)


@given(seeds, st.integers(1, 12))
def test_own_lags_are_least_squares_and_damped_only_if_they_explode(rng, order):
    past = rng.standard_normal((20, 40, order))
    now = past @ (rng.standard_normal((20, order, 1)) * rng.random((20, 1, 1)))
    windows = np.concatenate([now + 0.1 * rng.standard_normal(now.shape), past], axis=2)
    sums = np.einsum("pta,ptb->abp", windows, windows, order="C")
    coefs, errors = kernel.solve_autoregressions(sums, 0.0)
    for window, new, error in zip(windows, coefs.T, errors, strict=True):
        old, [least], *_ = np.linalg.lstsq(window[:, 1:], window[:, 0], rcond=None)
        was, now = (np.abs(np.roots([1, *-each])).max() for each in (old, new))
        assert np.allclose(new, old) if was < 1 else was / (1.25 * was - 0.25) - 1e-8 < now < 1
        assert error == pytest.approx(least)
    assert not kernel.solve_autoregressions(sums, 100.0)[0].any()


@given(seeds, st.integers(2, 9))
def test_weights_reach_the_least_error(rng, m):
    errors = rng.standard_normal((40, m)) * rng.uniform(0.2, 2, m) + rng.standard_normal((40, 1))
    allowed = np.r_[rng.random(m - 1) < 0.7, True]
    products = errors.T @ errors
    [weights] = kernel.simplex_weights(products[None], allowed[None].view(np.uint8))
    # A heavy last row holds the sum at one.
    least = nnls(np.vstack([errors, np.full(m, 1e5)])[:, allowed], np.r_[np.zeros(40), 1e5])[1]
    assert weights @ products @ weights == pytest.approx(least**2, rel=3e-4)
    assert weights.sum() == pytest.approx(1)
    assert weights.min() >= 0
    assert not weights[~allowed].any()


def test_the_weights_do_not_depend_on_rounding():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((200, 40, 1)) + 0.3 * rng.standard_normal((200, 40, 7))
    products = errors.transpose(0, 2, 1) @ errors / 40
    allowed = np.ones((200, 7), np.uint8)
    first, second = (kernel.simplex_weights(products * c, allowed) for c in (1, 3))
    assert_allclose(first, second, rtol=0, atol=1e-5)


@given(seeds, st.integers(1, 30), st.integers(0, 59), st.integers(1, 20))
def test_the_moving_level_is_a_padded_mean_of_the_known_rows(rng, span, first, steps):
    rows = rng.standard_normal((80, 3))
    starts = np.repeat(np.intp([0, 25]), [25, 55])

    def levels():
        padded = (np.r_[np.zeros((span, 3)), rows[starts[t] : t]][-span:] for t in range(80))
        return np.array([np.nansum(x, 0) / np.maximum((x == x).sum(0), 1) for x in padded])

    ahead = kernel.level_deviations(rows, starts, 40, span)[None, :steps].copy()
    kernel.add_level(ahead, rows, np.intp([40]), starts, span, levels()[40:41])
    assert_allclose(ahead[0], rows[40 : 40 + steps], atol=1e-12)
    rows[rng.random(rows.shape) < 0.2] = np.nan
    found = kernel.level_deviations(rows, starts, first, span)
    assert_allclose(found, (rows - levels())[first:], atol=1e-12)


def test_the_level_members_are_statsmodels_regressions():
    from statsmodels.tsa.api import VAR, AutoReg

    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((500, 2))
    Y = lfilter([1], [1, -1.2, 0.6], rng.standard_normal((500, 3)) + inputs[:, [0, 1, 1]], axis=0)
    runs = StandardisedRuns(np.c_[Y, inputs], np.zeros(500, np.intp), 3)
    exog = np.c_[inputs[1:], inputs[:-1]]
    members = fit_members(
        runs.head(480),
        seasons=(),
        orders=Orders(own=2, latent=2, inputs=1),
        drift=np.zeros(5),
        latent_weights=rng.standard_normal((3, 3)),
        level_rows=0,
    )
    [(_, ahead)] = members.forecasts(runs, np.intp([480]), 10)
    var = VAR(Y[:480], np.r_[exog[:1], exog[:479]]).fit(2)
    assert_allclose(ahead[3, 0], var.forecast(Y[478:480], 10, exog[479:489]), atol=1e-6)
    own = AutoReg(Y[:480, 0], 2, exog=np.r_[exog[:1], exog[:479]]).fit()
    assert_allclose(ahead[1, 0, :, 0], own.forecast(10, exog[479:489]), atol=1e-6)
