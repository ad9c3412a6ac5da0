"""The Forecaster, on planted truths."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.base import clone

from predvar import BoxTiao, DataWarning, DiCCA, Forecaster, NotFittedError, PredVAR, datasets, load
from predvar._runtime.warnings import SurprisingRowsWarning
from tests.forecaster.helpers import noise, own_ar, quiet

past_horizon = pytest.mark.filterwarnings("ignore:steps=.*beyond the horizon")


def dated(values, prefix="y"):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h", name="time")
    return pd.DataFrame(values, times).add_prefix(prefix)


TIME = np.arange(900)[:, None]
INPUTS = noise(900, 2, seed=1)
PLAIN = datasets.planted(900, 5, 2, 2, seed=0)[0] + own_ar(900, 5) + 3 * (TIME % 24 < 8)
DRIVEN = PLAIN + 4 * lfilter([1, 0, 1], [1, -0.7], INPUTS, axis=0)[:, [0, 1, 0, 1, 0]]


def fitted(missing="raise", Y=DRIVEN, inputs=INPUTS):
    estimator = PredVAR(2, 2, missing=missing)
    return Forecaster(estimator, seasons=24).fit(Y[:700], None if inputs is None else inputs[:700])


@pytest.fixture(scope="module")
def forecasters():
    return {missing: fitted(missing) for missing in ("raise", "drop", "fill")}


@settings(max_examples=20)
@given(st.sampled_from(["raise", "drop", "fill"]), st.integers(60, 880), st.integers(0, 99))
def test_nothing_after_the_origin_changes_a_forecast(forecasters, missing, origin, seed):
    forecaster = forecasters[missing]
    rng = np.random.default_rng(seed)
    Y = DRIVEN.copy()
    if missing != "raise":
        end = origin - 2 * (missing == "drop")
        Y[:end][rng.random((end, 5)) < 0.2] = np.nan
    other = Y.copy()
    other_inputs = INPUTS.copy()
    other[origin:] = np.where(rng.random(5) < 0.3 * (missing != "raise"), np.nan, 1e6)
    other_inputs[origin + 12 :] = 1e6
    first = forecaster.predict(Y, INPUTS)
    second = forecaster.predict(other, other_inputs)
    assert_allclose(first[: origin + 1], second[: origin + 1], atol=1e-9)
    ahead = forecaster.forecast(Y[:origin], inputs=other_inputs)
    assert_allclose(ahead.mean[0], second[origin], atol=1e-9, equal_nan=False)
    assert_array_equal(ahead.upper, forecaster.forecast(Y[:origin], inputs=INPUTS).upper)


def test_a_backtest_scores_what_a_forecaster_of_the_earlier_rows_forecasts(forecasters):
    everything = Forecaster(PredVAR(2, 2), seasons=24).fit(DRIVEN, INPUTS)
    found = everything.backtest(DRIVEN[:760], 3, 0.8, INPUTS[:760], start=700)
    earlier = forecasters["raise"]
    scale = DRIVEN[:700].std(axis=0)
    for step in range(3):
        origins = np.arange(700, 760 - step)
        aheads = [earlier.forecast(DRIVEN[:t], step + 1, 0.8, INPUTS) for t in origins]
        mean, upper = (np.array([getattr(a, k)[step] for a in aheads]) for k in ("mean", "upper"))
        truth = DRIVEN[origins + step]
        last = DRIVEN[origins - 1]
        assert found.error[step] == pytest.approx(np.mean(((mean - truth) / scale) ** 2), 1e-2)
        assert found.last_value[step] == pytest.approx(np.mean(((last - truth) / scale) ** 2), 1e-2)
        assert found.coverage[step] == pytest.approx(np.mean(abs(truth - mean) <= upper - mean))
    kept = earlier.backtest(DRIVEN[:760], 3, 0.8, INPUTS[:760], start=700, refit=False)
    assert_allclose(kept.error, found.error)
    assert f"{found.autoregression[2]:.4g}" in repr(found).splitlines()[-1]


def test_independent_autoregressions_get_their_best_forecast_and_no_latent_credit():
    Y = own_ar(4000, 8)
    forecaster = Forecaster(PredVAR(2, 1)).fit(Y)
    found = forecaster.backtest(Y)
    best = 1 - 0.8 ** (2 * np.arange(1, 13))
    assert_allclose(found.error, best, rtol=0.1)
    assert_allclose(found.autoregression, found.error, rtol=0.03)
    assert_allclose(found.coverage, 0.95, atol=0.02)
    assert "The latent dynamics add nothing" in forecaster.summary()


def test_latent_dynamics_under_noise_are_credited():
    Y = own_ar(2000, 1, 0.95) / 3 + noise(2000, 20, seed=1)
    forecaster = Forecaster(PredVAR(1, 1)).fit(Y)
    found = forecaster.backtest(Y)
    assert found.error[0] < 0.9 * found.autoregression[0]
    assert forecaster.latent_gain_[0] > 0.05
    assert f"lower the error by {forecaster.latent_gain_[0]:.1%} at step 1" in forecaster.summary()


def test_white_noise_is_forecast_by_its_mean():
    Y = 5 + noise(1000, 4)
    forecaster = Forecaster().fit(Y)
    assert forecaster.estimator_.n_components_ == 0
    assert_allclose(forecaster.forecast(Y).mean, 5, atol=0.6)
    assert_allclose(forecaster.forecast(Y).std, 1, atol=0.15)
    assert "add nothing" in forecaster.summary()


@past_horizon
@pytest.mark.parametrize("wander", [0, 1])
@pytest.mark.parametrize("others", [0, 12])
def test_a_trend_is_followed_without_a_warning(wander, others):
    slopes = np.array([1, 0.5, -2])
    shocks = 0.3 * noise(300, 3)
    trends = 100 + slopes * TIME[:300] + (shocks.cumsum(axis=0) if wander else 5 * shocks)
    Y = np.c_[trends, own_ar(300, others, seed=1)]
    with pytest.warns(DataWarning, match="trend"):
        PredVAR(2, 1).fit(Y)
    ahead = Forecaster(PredVAR(2, 1)).fit(Y).forecast(Y, 100).mean
    assert_allclose(ahead[-1, :3] - trends[-1], 100 * slopes, rtol=0.12)
    assert np.abs(ahead[:, 3:]).max(initial=0) < 6


@pytest.mark.parametrize("n", [200, 300, 850])
def test_a_trend_is_found_under_a_long_season(n):
    signal = 0.05 * TIME + 5 * np.sin(TIME * np.pi / 50 + [0, 1, 2])
    Y = (signal + 0.3 * noise(900, 3))[:n]
    ahead = Forecaster(PredVAR(2, 2), 40, seasons=100).fit(Y).forecast(Y)
    assert_allclose(ahead.mean, signal[n : n + 40], atol=0.7)


def test_one_seasonal_channel_among_many_keeps_its_season():
    Y = np.c_[10 * noise(50, 1)[TIME[:, 0] % 50] + 0.1 * noise(900, 1), own_ar(900, 15, seed=1)]
    ahead = Forecaster(PredVAR(2, 1), seasons=[50]).fit(Y[:-12]).forecast(Y[:-12])
    assert_allclose(ahead.mean[:, 0], Y[-12:, 0], atol=0.4)


@quiet
@pytest.mark.parametrize(
    "odd",
    [1.02 ** TIME[:400], TIME[:400] > 397, (-1.01) ** TIME[:400], TIME[:400] == 200],
    ids=["growth", "late flag", "swings", "spike"],
)
def test_no_forecast_explodes(odd):
    Y = np.c_[odd, PLAIN[:400]]
    ahead = Forecaster(PredVAR(6, 2)).fit(Y).forecast(Y, 2000)
    assert np.isfinite(ahead.upper).all()
    # At worst the steepest change goes on.
    bound = np.abs(Y).max(axis=0) + 2000 * np.abs(np.diff(Y, axis=0)).max(axis=0)
    assert (np.abs(ahead.mean) < bound).all()
    assert np.abs(ahead.mean[:24, 1:]).max() < 2 * np.abs(PLAIN).max()


def test_intervals_widen_where_the_errors_have_grown():
    shocks = noise(2000, 4)
    shocks[1500:, :2] *= 4
    Y = lfilter([1], [1, -0.5], shocks, axis=0)
    forecaster = Forecaster(PredVAR(1, 1)).fit(Y[:1500])
    with pytest.warns(SurprisingRowsWarning, match=r"validated: (0|1|0, 1)\."):
        stds = [forecaster.forecast(Y[:end]).std[0] for end in range(1550, 2000, 50)]
    assert_allclose(np.mean(stds, axis=0), [4, 4, 1, 1], rtol=0.12)
    assert 0.92 < forecaster.backtest(Y, start=1550, refit=False).coverage.mean() < 0.97


def test_past_the_horizon_it_warns_and_the_intervals_grow_as_they_should():
    Y = np.c_[noise(3000, 2).cumsum(axis=0), own_ar(3000, 2, 0.5, seed=1)]
    forecaster = Forecaster(PredVAR(2, 1), horizon=5).fit(Y)
    with pytest.warns(DataWarning, match="beyond the horizon of 5"):
        ahead = forecaster.forecast(Y, 50)
    assert_allclose(ahead.mean[:5], forecaster.forecast(Y).mean)
    assert_allclose(ahead.std[-1], [50**0.5, 50**0.5, 0.75**-0.5, 0.75**-0.5], rtol=0.25)


@quiet
def test_units_constants_and_copies_do_no_harm():
    units = np.array([1e-100, 1e100, 1, -3, 1])
    offsets = np.array([0, 0, 1e7, 0, 5])
    expected = fitted(Y=PLAIN, inputs=None).forecast(PLAIN)
    found = fitted(Y=PLAIN * units + offsets, inputs=None).forecast(PLAIN * units + offsets)
    assert_allclose((found.mean - offsets) / units, expected.mean, atol=0.02)
    assert_allclose(found.std / abs(units), expected.std, rtol=0.01)
    Y = np.c_[PLAIN, PLAIN[:, 0], np.full(900, 7)]
    ahead = fitted(Y=Y, inputs=None).forecast(Y)
    assert_allclose(ahead.mean[:, 5], ahead.mean[:, 0], atol=1e-4)
    assert_array_equal([ahead.lower[:, 6], ahead.upper[:, 6]], 7)


@pytest.mark.parametrize("estimator", [None, DiCCA(1, 2), BoxTiao(1, 1)], ids=repr)
def test_one_channel(estimator):
    wave = np.sin(TIME / 5)
    Y = wave + 0.01 * noise(900, 1)
    assert_allclose(
        Forecaster(estimator).fit(Y[:-12]).forecast(Y[:-12]).mean, wave[-12:], atol=0.05
    )


def test_no_window_crosses_between_runs():
    runs = [noise(60, 3, seed).cumsum(axis=0) + 100 * noise(1, 3, seed + 99) for seed in range(30)]
    forecaster = Forecaster(PredVAR(1, 1)).fit(runs)
    for run, ahead in zip(runs, forecaster.forecast(runs), strict=True):
        assert_allclose(ahead.std[0], 1, rtol=0.15)
        assert_allclose(ahead.mean[0], run[-1], atol=0.7)
    assert_array_equal(forecaster.predict(runs)[3], forecaster.predict(runs[3]))
    assert forecaster.backtest(runs).coverage.mean() > 0.9


@pytest.mark.parametrize("kind", ["pandas", "polars"])
def test_frames_are_matched_by_name_and_time_and_come_back_dated(forecasters, kind):
    def given(frame):
        return frame if kind == "pandas" else pl.from_pandas(frame.reset_index())

    Y = dated(DRIVEN)
    inputs = dated(INPUTS, "u")
    forecaster = Forecaster(PredVAR(2, 2), seasons=24).fit(given(Y[:700]), given(inputs))
    ahead = forecaster.forecast(given(Y.iloc[300:800, ::-1]), inputs=given(inputs.iloc[:, ::-1]))
    mean = ahead.mean if kind == "pandas" else ahead.mean.to_pandas().set_index("time")
    assert (mean.index == Y.index[800:812]).all()
    expected = forecasters["raise"].forecast(DRIVEN[:800], inputs=INPUTS).mean
    assert_allclose(mean[Y.columns], expected, atol=1e-6)
    assert forecaster.predict(given(Y), given(inputs)).shape == given(Y).shape
    with pytest.raises(ValueError, match=r"no row for the time 2024-02-03T13.*future"):
        forecaster.forecast(given(Y[:800]), inputs=given(inputs[:805]))


def test_a_series_of_inputs_is_matched_by_its_index():
    Y = pd.DataFrame(DRIVEN)
    driver = pd.Series(INPUTS[:, 0], name="u")
    found = fitted(Y=Y, inputs=driver).forecast(Y[300:800], inputs=driver).mean
    expected = fitted(inputs=INPUTS[:, 0]).forecast(DRIVEN[:800], inputs=list(INPUTS[:, 0])).mean
    assert_allclose(found, expected, atol=1e-6)


def test_a_holiday_is_learnt():
    holiday = np.random.default_rng(0).random(900) < 0.05
    holiday[-5] = True
    Y = 0.2 * own_ar(900, 3) + 0.02 * TIME + 3 * (TIME % 7 < 2) - 8 * holiday[:, None]
    forecaster = Forecaster(PredVAR(1, 1), seasons=7).fit(Y[:-12], holiday[:-12])
    assert_allclose(forecaster.forecast(Y[:-12], inputs=holiday).mean, Y[-12:], atol=1.2)


@quiet
@pytest.mark.parametrize(("missing", "share"), [("drop", 0.01), ("fill", 0.15)])
def test_gaps_cost_little(missing, share):
    Y = np.where(np.random.default_rng(0).random(PLAIN.shape) < share, np.nan, PLAIN)
    kept = Y.copy()
    errors = (fitted(missing, Y, None).predict(Y) - PLAIN)[700:] ** 2
    whole = (fitted(Y=PLAIN, inputs=None).predict(PLAIN) - PLAIN)[700:] ** 2
    assert np.nanmean(errors) < 1.25 * whole.mean()
    after_gap = np.isnan(Y[699:-1] + Y[698:-2]).any(axis=1)
    assert_array_equal(np.isnan(errors).any(axis=1), after_gap & (missing == "drop"))
    assert_array_equal(Y, kept)


def test_a_silent_channel_is_forecast_from_the_others():
    common = 3 * own_ar(900, 1, 0.95)
    Y = np.c_[common + noise(900, 6, seed=1), np.full(900, np.nan)]
    Y[700:, 0] = np.nan
    with pytest.warns(DataWarning):
        forecaster = Forecaster(PredVAR(1, 1, missing="fill")).fit(Y[:700])
    assert np.mean((forecaster.predict(Y) - common)[700:, 0] ** 2) < 1.2 * 9
    ahead = forecaster.forecast(Y)
    assert_array_equal(np.isnan([ahead.mean[0], ahead.std[0]]), [np.arange(7) == 6] * 2)


def test_a_silent_channel_gets_a_wider_interval(forecasters):
    Y = DRIVEN[:800].copy()
    Y[-4:, 0] = np.nan
    # With no season, as an interval also follows the phase of the row that it is for.
    filling = Forecaster(PredVAR(2, 2, missing="fill")).fit(DRIVEN[:700], INPUTS[:700])
    whole, ragged = (filling.forecast(y, 8, inputs=INPUTS).std for y in (DRIVEN[:800], Y))
    assert_array_equal(ragged[:4, 0], whole[4:, 0])
    assert_allclose(ragged[:, 1:] / ragged[0, 1:], whole[:, 1:] / whole[0, 1:])
    with pytest.raises(ValueError, match="missing, or time jumps, within the last 2 rows"):
        forecasters["drop"].forecast(Y, inputs=INPUTS)


@quiet
@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_a_jump_in_time_keeps_the_season_in_phase(missing):
    Y = dated(PLAIN)
    Y.iloc[np.r_[300:307, 850:855]] = np.nan
    found, expected = (
        Forecaster(PredVAR(2, 2, missing=missing), seasons=24).fit(frame).forecast(frame).mean
        for frame in (Y.dropna(), Y)
    )
    assert_allclose(found, expected, atol=0.05)


def test_few_rows_shorten_the_horizon_and_say_so():
    with pytest.warns(DataWarning, match="validate only 5 steps of horizon=12"):
        forecaster = Forecaster(PredVAR(1, 1)).fit(PLAIN[:40, :2])
    assert forecaster.forecast(PLAIN[:40, :2]).mean.shape == (5, 2)


@quiet
@pytest.mark.parametrize(
    ("arguments", "n", "inputs", "message"),
    [
        ({"seasons": (24, 451)}, 900, None, "season of 451 rows is longer than the data allows"),
        ({"seasons": (365.25,)}, 900, None, "seasons must be an integer"),
        ({"seasons": "24"}, 900, None, "seasons must be an integer"),
        ({"horizon": 0}, 900, None, "horizon must be"),
        ({"input_lags": -1}, 900, None, "input_lags must be"),
        ({}, 20, None, "too few rows"),
        ({}, 900, INPUTS[:-1], "inputs has 899 rows"),
        ({}, 899, INPUTS, "inputs has 900 rows"),
        ({}, 900, [INPUTS, INPUTS], "inputs must come as Y does"),
        ({}, 900, np.where(TIME == 9, np.nan, INPUTS), "In inputs: .*missing value.* row 9"),
    ],
)
def test_a_refused_fit_loses_nothing(arguments, n, inputs, message):
    forecaster = Forecaster(PredVAR(1, 1)).fit(PLAIN)
    before = forecaster.forecast(PLAIN).mean
    with pytest.raises(ValueError, match=message):
        forecaster.set_params(**arguments).fit(PLAIN[:n], inputs)
    assert_array_equal(forecaster.forecast(PLAIN).mean, before)


def test_refused_forecasts(forecasters):
    forecaster = forecasters["fill"]
    Y = DRIVEN[:800]
    for inputs in None, INPUTS[:800], INPUTS[800:812], np.where(TIME == 805, np.nan, INPUTS):
        with pytest.raises(ValueError, match=r"inputs.*future"):
            forecaster.forecast(Y, inputs=inputs)
    with pytest.raises(ValueError, match="last 36 rows of the data, but there are only 35"):
        forecaster.forecast(Y[:35], inputs=INPUTS)
    with pytest.raises(ValueError, match=r"missing value.* row 799"):
        forecasters["raise"].forecast(np.where(TIME[:800] == 799, np.nan, Y), inputs=INPUTS)
    with pytest.raises(ValueError, match="fitted without inputs"):
        fitted(inputs=None).forecast(Y, inputs=INPUTS)
    with pytest.raises(ValueError, match="refit=False"):
        forecaster.backtest(Y[:50], inputs=INPUTS[:50])
    with pytest.raises(NotFittedError):
        Forecaster().forecast(Y, 1)
    with pytest.raises(TypeError, match="estimator must be"):
        Forecaster(12).fit(Y)


def test_clone_and_pickle(forecasters):
    forecaster = forecasters["raise"]
    expected = forecaster.forecast(DRIVEN[:800], inputs=INPUTS).upper
    copy = clone(forecaster)
    assert repr(copy) == "Forecaster(estimator=PredVAR(n_components=2, order=2), seasons=24)"
    assert not hasattr(copy, "horizon_")
    assert not hasattr(forecaster.estimator, "weights_")
    for other in copy.fit(DRIVEN[:700], INPUTS[:700]), pickle.loads(pickle.dumps(forecaster)):
        assert_array_equal(other.forecast(DRIVEN[:800], inputs=INPUTS).upper, expected)


@pytest.mark.parametrize("driven", [True, False])
def test_a_saved_forecaster_is_the_same(tmp_path, driven):
    Y, inputs = (dated(DRIVEN), dated(INPUTS, "u")) if driven else (noise(900, 3), None)
    forecaster = fitted(Y=Y, inputs=inputs) if driven else Forecaster().fit(Y)
    forecaster.save(tmp_path / "f.npz")
    loaded = load(tmp_path / "f.npz")
    assert loaded.summary() == forecaster.summary()
    assert loaded.seasons == (24,) * driven
    assert_array_equal(*(f.forecast(Y[:800], inputs=inputs).upper for f in (loaded, forecaster)))


def test_a_damaged_file_is_refused(forecasters, tmp_path):
    forecasters["raise"].save(path := tmp_path / "f.npz")
    with np.load(path) as file:
        entries = dict(file)
    header = json.loads(entries["header"].item())
    damages = []
    for name, array in entries.items():
        if name.startswith("forecaster/"):
            damages += [{name: array[..., 1:]}, {name: array * np.nan}, {name: array[0]}]
    damages += [{f"forecaster/{k}": -entries[f"forecaster/{k}"]} for k in ("weights", "noise")]
    for change in (
        {"ensemble": {"seasons": [0], "input_lags": 3}},
        {"ensemble": {"seasons": [24], "input_lags": 2}},
        {"input_names": ["a"]},
        {"input_names": []},
        {"params": {}},
    ):
        damages.append({"header": np.array(json.dumps(header | change).encode())})
    for damage in damages:
        np.savez(path, **entries | damage)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
