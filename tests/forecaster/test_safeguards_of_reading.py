"""What the constants of the time grid, and of reading the Forecaster's data, protect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from predvar import Forecaster, PredVAR
from predvar._data.time_grid import make_grid, on_grid
from predvar._forecaster.reading import GivenData
from predvar._frames.reading import read_rows
from tests.forecaster.helpers import noise, own_ar, quiet

pytestmark = quiet


def at_hours(hours):
    return pd.DataFrame(noise(len(hours), 2), pd.Timestamp("2024") + pd.to_timedelta(hours, "h"))


def positions(frame, season, missing="raise"):
    data = GivenData(read_rows(frame, missing), inputs=None)
    return data.run_on_grid(0, (season,)).positions


def test_a_short_jump_is_bridged_and_a_long_one_is_a_break():
    """MEMORY_ROWS."""
    rows, _ = on_grid(read_rows(at_hours(np.r_[:500, 510:1000, 2000:2500]), "fill"))
    assert rows.spans == [(0, 0, 1000), (0, 1000, 1500)]


def test_a_vast_jump_costs_few_rows_and_keeps_the_phase():
    """MEMORY_ROWS."""
    hours = np.r_[:100, 1_000_003:1_000_100]
    found = positions(at_hours(hours), 24, missing="fill")
    assert found[-1] < 1000
    assert_array_equal(found % 24, hours % 24)


def test_a_row_has_the_phase_of_its_time_in_every_season():
    grid = make_grid(np.array([0, 0, 5, 100_000, 0, -1, 977]), 50, seasons=(7, 24))
    assert_array_equal(grid.times, [0, 1, 7, 100_008, 100_009, 100_009, 100_987])
    for season in grid.seasons:
        assert_array_equal(grid.positions % season, grid.times % season)
    placed = grid.place_rows(np.arange(7.0)[:, None])
    assert_array_equal(placed[~np.isnan(placed)], [0, 1, 2, 3, 4, 6])


def test_many_jumps_do_not_multiply_the_rows():
    """_MOST_EMPTY_PER_ROW"""
    rows = np.arange(1000)
    lengths = np.where(rows % 10 == 0, 150 + rows // 10, 0)
    frame = at_hours(rows + np.cumsum(lengths))
    gridded, _ = on_grid(read_rows(frame, "fill"))
    assert len(gridded.runs[0]) < 5000


def test_a_forecast_fills_a_long_outage_from_the_rows_before_it():
    """_WARM_UP_ROWS: the outage is longer than the history that a forecast otherwise reads."""
    Y = noise(1500, 3).cumsum(axis=0)
    forecaster = Forecaster(PredVAR(1, 1, missing="fill"), horizon=1).fit(Y[:900])
    Y[1000:] = np.nan
    assert_allclose(forecaster.forecast(Y[:-1]).mean[0], forecaster.predict(Y)[-1], atol=1e-6)


def test_stand_ins_do_not_make_noise_look_seasonal():
    """_MOST_STAND_INS: copies of the last season would make the intervals too narrow."""
    lengths = np.random.default_rng(0).integers(30, 48, 60)
    strides = np.ones(60 * 20, int)
    strides[::20] = lengths
    Y = at_hours(np.cumsum(strides))
    forecaster = Forecaster(PredVAR(1, 1), horizon=1, seasons=48).fit(Y)
    assert forecaster.backtest(Y).error[0] < 1.1


@pytest.mark.parametrize(("season", "moves"), [(24, True), (10, False)])
def test_only_a_season_of_whole_days_follows_the_clocks(season, moves):
    """_WHOLE_DAY_TOL: this logger's hour is a second too long."""
    times = pd.date_range("2024-03-25", periods=300, freq="3601s", tz="Europe/Berlin")
    last = positions(pd.DataFrame(noise(300, 2), times), season)[-1]
    assert last == (300 if moves else 299)


@pytest.mark.parametrize(
    ("step", "input_step", "offset"),
    [
        pytest.param("60s", "60s", "20s", id="a third of a step"),
        pytest.param("60s", "10s", "8s", id="nearer to an absent row of the inputs"),
        pytest.param("24h", "24h", "1h", id="another time zone"),
    ],
)
def test_an_offset_is_not_taken_for_jitter(step, input_step, offset):
    """_JITTER_SHARE_OF_STEP, _JITTER_SHARE_OF_INPUT_STEP and _MOST_JITTER_SECONDS."""
    times = pd.date_range("2024", periods=100, freq=step)
    input_times = pd.date_range(times[0], times[-1], freq=input_step) + pd.Timedelta(offset)
    if input_step != step:
        input_times = input_times[np.arange(len(input_times)) % 6 != 5]
    inputs = pd.DataFrame(noise(len(input_times), 1, seed=1), input_times)
    with pytest.raises(ValueError, match="no row for the time"):
        Forecaster(PredVAR(1, 1)).fit(pd.DataFrame(noise(100, 2), times), inputs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_input_that_varied_only_by_rounding_is_constant(dtype):
    """_ROUNDING_FLOAT32 and _ROUNDING_FLOAT64."""
    Y = own_ar(600, 4, coef=0.6)
    rate = np.full(612, 0.3, dtype)
    rate[::7] = np.nextafter(rate[0], 1)
    forecaster = Forecaster().fit(Y, rate[:600])
    expected = forecaster.forecast(Y, inputs=rate).mean
    rate[600:] = 0.35
    assert_array_equal(forecaster.forecast(Y, inputs=rate).mean, expected)
