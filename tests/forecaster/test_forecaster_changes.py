"""The Forecaster on data whose level, trend or scatter changes, and at the limits of its use."""

import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from predvar import Forecaster, PredVAR, load
from predvar._runtime.warnings import SurprisingRowsWarning
from tests.forecaster.helpers import noise, own_ar, quiet


def ended_trend(stop):
    return 0.2 * np.minimum(np.arange(1030), stop)[:, None] + noise(1030, 5)


@pytest.mark.parametrize("stop", [750, 850, 950])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trend_that_has_ended_is_not_carried_on(stop, sign):
    Y = sign * ended_trend(stop)
    mean = Forecaster(PredVAR(1, 2), 30).fit(Y[:1000]).forecast(Y[:1000]).mean
    assert np.mean((mean - Y[1000:]) ** 2) < np.mean((Y[999] - Y[1000:]) ** 2)


def test_a_trend_that_ends_after_the_fit_is_warned_of():
    Y = ended_trend(850)
    with pytest.warns(SurprisingRowsWarning):
        Forecaster(PredVAR(1, 2)).fit(Y[:800]).forecast(Y)


def test_a_shifted_level_is_warned_of_and_then_followed(tmp_path):
    Y = own_ar(1100, 5, coef=0.6)
    Y[700:] += 20
    Forecaster().fit(Y[:600]).save(tmp_path / "f.npz")
    forecaster = load(tmp_path / "f.npz")
    for end in 701, 720, 800, 950:
        with pytest.warns(SurprisingRowsWarning):
            forecaster.forecast(Y[:end])
    assert_allclose(forecaster.forecast(Y).mean[-1], 20, atol=1)


@pytest.mark.parametrize(("season", "busy"), [(24, [11, 12, 13, 14]), (7, [5])])
def test_intervals_follow_the_phase_of_the_season(season, busy):
    is_busy = np.isin(np.arange(140 * season) % season, busy)
    Y = np.where(is_busy, 5, 1)[:, None] * noise(len(is_busy), 8)
    forecaster = Forecaster(PredVAR(1, 1), season, season).fit(Y[: 80 * season])
    ends = range(80 * season, len(Y), season)
    stds = np.array([forecaster.forecast(Y[:end]).std for end in ends])
    inside = np.abs(Y[80 * season :].reshape(stds.shape)) < 1.96 * stds
    assert inside[:, busy].mean() > 0.85
    assert stds[:, 2].mean() < stds[:, busy].mean() / 2


@quiet
@pytest.mark.parametrize("season", [7, 12, 24])
def test_too_few_rows_are_refused_with_the_count_that_suffices(season):
    Y = 5 * np.sin(np.arange(99)[:, None] * 2 * np.pi / season) + noise(99, 4)
    forecaster = Forecaster(PredVAR(1, 5), seasons=season)
    with pytest.raises(ValueError, match="too few rows") as refusal:
        forecaster.fit(Y[: 2 * season])
    assert "gap" not in str(refusal.value)
    forecaster.fit(Y[: int(re.search(r"at least (\d+) rows", str(refusal.value))[1])])


def test_absurd_steps_are_refused_before_anything_is_allocated():
    Y = own_ar(600, 4, coef=0.6)
    forecaster = Forecaster(PredVAR(1, 1)).fit(Y)
    tracemalloc.start()
    try:
        for call in forecaster.forecast, forecaster.backtest:
            with pytest.raises(ValueError, match=r"too far ahead.* at most [\d,]+ steps"):
                call(Y, 10**12)
        with pytest.raises(ValueError, match="more than 150 rows"):
            forecaster.backtest(Y, 10_000)
        with pytest.raises(ValueError, match=r"horizon=.* at most [\d,]+ steps"):
            Forecaster(horizon=10**12).fit(Y)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_pipelines_and_searches():
    Y = own_ar(1200, 4, coef=0.6) + 4 * noise(24, 4, seed=1)[np.arange(1200) % 24]
    steps = make_pipeline(StandardScaler(), Forecaster(PredVAR(2, 2)))
    grid = {"forecaster__seasons": [(), 24], "forecaster__estimator__order": [1, 2]}
    search = GridSearchCV(steps, grid, cv=TimeSeriesSplit(2), error_score="raise").fit(Y)
    assert search.best_params_["forecaster__seasons"] == 24
    assert search.predict(Y).shape == Y.shape
