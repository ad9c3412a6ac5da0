"""One time grid: patterns of rows, the phase of seasons, the step of a fit, and matched inputs."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from predvar import Forecaster, Monitor, PredVAR, datasets, load
from predvar._forecaster.calendar_rows import seasons_in_rows
from predvar._frames.reading import read_rows
from predvar._runtime.warnings import MisalignedInputsWarning, SeasonSlipWarning, TimeStepWarning
from tests.forecaster.helpers import quiet

ROWS = datasets.planted(600, 5, 2, 2, seed=0)[0]
HOURS = pd.date_range("2024-01-01", periods=24 * 120, freq="h")
DAYS = pd.date_range("2023-01-02", periods=7 * 80)
OPEN = (HOURS.hour >= 9) & (HOURS.hour < 17)
DRIVER = np.random.default_rng(1).normal(size=612)
DRIVEN = 5 * DRIVER[:, None] + np.random.default_rng(2).normal(0, 0.3, (612, 4))


def peaks(times, busy):
    noise = np.random.default_rng(0).normal(0, 0.3, (len(times), 4))
    return pd.DataFrame(10 * busy[:, None] + noise, times)


def worst_error(Y, n, season, missing="raise"):
    forecaster = Forecaster(PredVAR(missing=missing), season, season).fit(Y[:n])
    mean = forecaster.forecast(Y[:n]).mean
    assert mean.index.equals(Y.index[n:][:season])
    return (mean - Y.loc[mean.index]).abs().max().max()


@quiet
@pytest.mark.parametrize("missing", ["raise", "drop", "fill"])
@pytest.mark.parametrize("end", ["2024-04-01 23:00", "2024-10-28 23:00"])
def test_a_habit_keeps_its_hour_when_the_clocks_change(end, missing):
    times = pd.date_range(end=end, periods=1500, freq="h", tz="Europe/Berlin")
    Y = peaks(times, (times.hour >= 8) & (times.hour < 17))
    assert worst_error(Y, 1476, 24, missing) < 2


@quiet
def test_a_change_of_the_clocks_within_a_forecast_is_named():
    times = pd.date_range(end="2024-03-30 20:00", periods=600, freq="h", tz="Europe/Berlin")
    Y = peaks(times, times.hour == 12)
    forecaster = Forecaster(horizon=24, seasons=24).fit(Y)
    with pytest.warns(SeasonSlipWarning, match="before step 6"):
        forecaster.forecast(Y)


@quiet
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("missing", ["raise", "fill"])
def test_a_peak_keeps_its_weekday_after_a_holiday(declared, missing):
    holidays = pd.date_range("2022-01-03", "2024-01-22", freq="7D")[::-9]
    times = pd.date_range("2022-01-04", "2024-02-02", freq=pd.offsets.CDay(holidays=holidays))
    times = times if declared else pd.DatetimeIndex(times.to_numpy())
    assert worst_error(peaks(times, times.day_of_week == 4), len(times) - 8, 5, missing) < 2


@quiet
@pytest.mark.parametrize("missing", ["raise", "drop", "fill"])
@pytest.mark.parametrize(
    ("times", "season"),
    [
        (HOURS[OPEN], 8),
        (HOURS[OPEN & (HOURS.day_of_week < 5)], 40),
        (DAYS[DAYS.day_of_week < 6], 6),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])], 3),
    ],
)
def test_a_forecast_continues_the_pattern_of_the_rows(times, season, missing):
    Y = peaks(times, np.arange(len(times)) % season == 2)
    assert worst_error(Y, len(Y) - season - 1, season, missing) < 2


def test_a_day_or_a_week_is_counted_in_open_rows():
    def counted(times, *seasons):
        return seasons_in_rows(seasons, read_rows(peaks(times, times.day == 1), "fill"))

    assert counted(HOURS[OPEN & (HOURS.day_of_week < 5)], 24, 168) == (8, 40)
    assert counted(DAYS[DAYS.day_of_week < 6], 7) == (6,)
    assert counted(HOURS, 24, 168) == (24, 168)


def test_another_time_step_is_named_also_after_loading(tmp_path):
    hourly = pd.DataFrame(ROWS, HOURS[:600])
    finer = hourly.set_axis(pd.date_range("2024", periods=600, freq="15min"))
    PredVAR(2, 2).fit(hourly).save(tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    for use in model.predict, model.partial_fit, Monitor(PredVAR(2, 2)).fit(hourly).check:
        with pytest.warns(TimeStepWarning, match="0:15:00 apart.*1:00:00 apart"):
            use(finer)
    months = hourly.set_axis(pd.date_range("1970", periods=600, freq="MS"))
    PredVAR(2, 2).fit(months).predict(months[1:4])


def test_recent_rows_with_all_the_inputs_are_named():
    forecaster = Forecaster().fit(DRIVEN[:600], inputs=DRIVER[:600])
    with pytest.warns() as heard:
        forecaster.forecast(DRIVEN[500:600], inputs=DRIVER)
    assert "500 rows later" in str(heard.pop(MisalignedInputsWarning).message)


def test_future_inputs_are_matched_by_their_index():
    Y = pd.DataFrame(DRIVEN[:600])
    driver = pd.Series(DRIVER, name="price")
    forecaster = Forecaster().fit(Y, inputs=driver)
    found = forecaster.forecast(Y, inputs=driver.sample(frac=1, random_state=0))
    assert_allclose(found.mean, forecaster.forecast(Y, inputs=driver).mean)
    with pytest.raises(ValueError, match="no row with the label 600"):
        forecaster.forecast(Y, 6, inputs=driver.drop([600, 601]))


def test_inputs_are_matched_within_a_loggers_jitter():
    jitters = np.random.default_rng(0).integers(-1, 2, (2, 612)).astype("m8[s]")
    ours, theirs = pd.date_range("2024", periods=612, freq="min").to_numpy() + jitters
    Y = pd.DataFrame(DRIVEN, ours)[:600]
    driver = pd.Series(DRIVER, theirs, name="valve")
    forecaster = Forecaster().fit(Y, inputs=driver)
    assert np.std(forecaster.forecast(Y, inputs=driver).mean.to_numpy() - DRIVEN[600:]) < 1
    with pytest.raises(ValueError, match="no row for the time"):
        forecaster.forecast(Y, inputs=driver.shift(30, "s"))


def test_a_data_array_is_one_input():
    Y = xr.DataArray(DRIVEN[:600], {"time": HOURS[:600]}, ("time", "channel"))
    driver = xr.DataArray(DRIVER, {"time": HOURS[:612]}, "time")
    mean = Forecaster().fit(Y, driver).forecast(Y, inputs=driver).mean
    assert np.std(mean.to_numpy() - DRIVEN[600:]) < 1


@pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).set_index("Date")]
)
@pytest.mark.parametrize("typed", [False, True])
def test_a_date_beside_a_time_of_day_is_the_time_axis(make, typed):
    times = HOURS[:600]
    days = times.date if typed else times.strftime("%d/%m/%Y")
    clocks = times.time if typed else times.strftime("%H:%M")
    Y = make({"Date": list(days), "Time": list(clocks), **dict(zip("abcde", ROWS.T, strict=True))})
    mean = PredVAR(2, 2).fit(Y).forecast(Y, 1).mean
    assert list(mean["Date"] if "Date" in mean.columns else mean.index) == [HOURS[600]]


def test_date64_is_a_time_axis():
    days = pa.array(np.datetime64("2020-01-01") + np.arange(600)).cast(pa.date64())
    table = pa.table({"time": days, **dict(zip("abcde", ROWS.T, strict=True))})
    assert PredVAR(2, 2).fit(table).n_features_in_ == 5


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_cftime_is_continued_in_pandas_and_from_mid_month(calendar):
    pytest.importorskip("cftime")
    options = {"calendar": calendar, "use_cftime": True}
    ends = xr.date_range("1850", periods=604, freq="MS", **options)
    for times in (
        xr.date_range("2003", periods=603, **options),
        ends[:-1] + (ends[1:] - ends[:-1]) / 2,
    ):
        Y = pd.DataFrame(ROWS, times[:600])
        model = PredVAR(2, 2, missing="drop").fit(Y)
        assert model.n_windows_ == 598
        assert list(model.forecast(Y, 3).mean.index) == list(times[600:])
        array = xr.DataArray(ROWS, {"time": times[:600]}, ("time", "channel"))
        assert list(model.forecast(array, 3).mean.time.values) == list(times[600:])


def test_a_week_of_seven_days_keeps_its_phase_in_a_shop_that_is_shut_on_sundays():
    days = pd.date_range("2023-01-02", periods=420, freq="D")
    days = days[days.day_of_week < 6]
    noise = np.random.default_rng(0).normal(0, 0.1, (len(days), 3))
    sales = pd.DataFrame(noise + 5 * (days.day_of_week == 5)[:, None], index=days)
    forecaster = Forecaster(PredVAR(1, 1), seasons=7).fit(sales)
    ahead = forecaster.forecast(sales, 12).mean
    assert not (ahead.index.day_of_week == 6).any()
    assert np.abs(ahead[0] - 5 * (ahead.index.day_of_week == 5)).max() < 0.5
