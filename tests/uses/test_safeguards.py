"""Each statistical constant of the uses, by the behaviour that it protects."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from predvar import ConvergenceWarning, PredVAR, PredVARWarning, datasets, plot
from predvar._uses.forecast import forecast_from


def autoregression(root, n, seed=0):
    noise = np.random.default_rng(seed).standard_normal((n + 2000, 1))
    return lfilter([1], [1, -root], noise, axis=0)[2000:]


def test_a_block_outlasts_the_memory_of_the_series():
    """_MEMORIES_PER_BLOCK: blocks of sqrt(N) rows would cut a slow series' dependence."""
    Y = autoregression(0.99, 10_000)
    length = PredVAR(1, 1).fit(Y).bootstrap(Y, 10, seed=0).block_length
    assert 0.99**length < 0.1


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_a_series_with_endless_memory_is_still_cut_into_several_blocks():
    """_FEWEST_BLOCKS: the spread of two blocks says nothing."""
    Y = autoregression(1.0, 800)
    assert PredVAR(1, 1).fit(Y).bootstrap(Y, 10, seed=0).block_length <= len(Y) / 5


def test_intervals_from_few_blocks_are_wider_than_gaussian_ones():
    """_FREEDOM_PER_BLOCK: a variance from four blocks is itself uncertain."""
    Y = autoregression(0.5, 2000)
    coefs = PredVAR(1, 1).fit(Y).bootstrap(Y, 100, seed=0, block_length=500).coefs
    assert (coefs.upper - coefs.lower).item() > 2 * 2.3 * coefs.std_error.item()


def test_refits_that_stop_early_give_the_errors_of_exact_ones():
    """_REFIT_TOLERANCE: a refit that stopped at its start would hide the weights' uncertainty."""
    Y = datasets.planted(600, 10, 1, 1, seed=1)[0] + np.random.default_rng(0).normal(
        0, 2, (600, 10)
    )
    model = PredVAR(1, 1).fit(Y)
    resampled = model.bootstrap(Y, 60, seed=0).loadings.std_error
    fits = [PredVAR(1, 1).fit(model.simulate(600, seed)).loadings_ for seed in range(40)]
    spread = np.std([each * np.sign(each.T @ model.loadings_) for each in fits], axis=0)
    assert resampled.mean() == pytest.approx(spread.mean(), rel=0.2)


def test_refits_that_do_not_converge_are_reported():
    """_UNCONVERGED_SHARE."""
    Y = datasets.planted(600, 10, 2, 2)[0]
    model = PredVAR(2, 2).fit(Y).set_params(max_iter=1)
    with pytest.warns(ConvergenceWarning, match="refits did not converge"):
        model.bootstrap(Y, 10, seed=0)


@pytest.mark.parametrize("change", ["mean", "dynamics"])
def test_the_bootstrap_refuses_other_rows_than_the_models(change):
    """_SAME_MEAN and _SAME_PREDICTABILITY."""
    Y = autoregression(0.5, 2000)
    other = Y + 0.5 if change == "mean" else autoregression(0.7, 2000)
    if change == "dynamics":
        other += Y.mean() - other.mean()
    with pytest.raises(ValueError, match="not what the model was fitted to"):
        PredVAR(1, 1).fit(Y).bootstrap(other, 10)


def test_the_bootstrap_refuses_other_rows_with_gaps_too():
    """_SAME_PREDICTABILITY_IF_FILLED."""
    tables = [np.c_[autoregression(root, 500), autoregression(0, 500, 1)] for root in (0.3, 0.8)]
    for table in tables:
        table[::17, 0] = np.nan
        table -= np.nanmean(table, axis=0)
    with pytest.raises(ValueError, match="not what the model was fitted to"):
        PredVAR(1, 1, missing="fill").fit(tables[0]).bootstrap(tables[1], 10)


@pytest.mark.parametrize(("newest", "warns"), [(0.1, False), (8, False), (50, True)])
def test_only_a_swing_that_starts_from_an_outlier_is_warned_of(newest, warns):
    """_OUTLYING_DISTANCE and _ALLOWED_GROWTH: a stable, smooth model overshoots from any jolt."""
    noise = np.random.default_rng(0).standard_normal((3000, 1))
    model = PredVAR(1, 2).fit(lfilter([1], [1, -1.8, 0.82], noise, axis=0))
    last_rows = model.mean_ + np.array([[0], [newest]]) * model.scale_
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", PredVARWarning)
        model.forecast(last_rows, 20)
    assert bool(given) == warns


def test_growth_that_stays_near_the_mean_is_not_warned_of():
    """_USUAL_DISTANCE: a barely unstable model may triple a value that is close to the mean."""
    model = PredVAR(1, 1).fit(autoregression(0.999, 3000))._model()
    unstable = replace(model, coefs=np.full((1, 1, 1), 1.01))
    ahead = forecast_from(unstable, (model.mean + 0.1 * model.scale)[None], 110, 0.95)
    assert (ahead.mean[-1] - model.mean) / model.scale > 0.25


def test_a_spectrum_labels_a_cycle_and_neither_noise_nor_a_ripple():
    """_PEAK_OVER_MEDIAN and _PEAK_SHARE_OF_HIGHEST."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    cycle = np.sin(2 * np.pi * np.arange(4000) / 10)[:, None]
    white = autoregression(0, 4000)

    def labels(Y):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PredVARWarning)
            axes = plot.latent(PredVAR(1, 1).fit(Y), Y)
        pyplot.close("all")
        return [text.get_text() for text in axes[0, 1].texts]

    assert labels(white + cycle) == ["peak at 10.0"]
    assert labels(white + 0.2 * cycle) == []
    assert labels(autoregression(0.99, 4000) + cycle) == []


def test_the_whiteness_test_finds_a_missed_factor_among_many_channels():
    """whiteness._POWER_STEPS: random directions hold too little of the factor."""
    rng = np.random.default_rng(3)  # Seed 0 would make the loadings the random directions.
    factors = np.c_[0.3 * autoregression(0.95, 800, 1), 0.2 * autoregression(0.6, 800, 2)]
    Y = factors @ rng.standard_normal((2, 300)) + rng.standard_normal((800, 300))
    test = PredVAR(1, 1).fit(Y[:400]).whiteness_test(Y[400:], lags=2, held_out=True)
    assert test.static.p_value < 0.001


def test_the_whiteness_test_leaves_out_directions_that_hold_only_rounding():
    """whiteness._ROUNDING: with three channels stuck, four static directions span only three."""
    for seed in range(5):
        training, new = np.split(datasets.planted(1000, 6, 2, 1, seed=seed).data, 2)
        new[:, 3:] = 1
        assert PredVAR(2, 1).fit(training).whiteness_test(new, held_out=True).static.n_series == 3
