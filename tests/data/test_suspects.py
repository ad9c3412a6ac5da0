"""Warnings of a trend, a row counter, and a sentinel or total row."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from predvar import BoxTiao, DataWarning, datasets
from predvar._core.screening import screen
from predvar._data.suspects import report_suspects
from predvar._frames.reading import read_rows

Y = datasets.planted(2000, 6, 2, 2, seed=0)[0]
TIME = np.arange(2000.0)


def said(data):
    rows = read_rows(data, "drop")
    whole = np.vstack([np.asarray(run, dtype=float) for run in rows.runs])
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        report_suspects(rows, np.nanmean(whole, axis=0), np.nanstd(whole, axis=0))
    return " | ".join(str(each.message) for each in heard)


def beside(column):
    return np.column_stack([Y[: len(column)], column])


NOISE = Y[:, 0] / Y[:, 0].std()
WALK = np.random.default_rng(0).standard_normal(2000).cumsum()


@pytest.mark.parametrize(
    "column",
    [
        WALK + 0.5 * TIME,
        (WALK - 2 * TIME)[:50],
        NOISE + TIME / 200,
        NOISE[:300] + TIME[:300] / 20,
        np.exp(TIME / 400) + 0.01 * NOISE,
        (np.sin(TIME * np.pi / 6) + TIME / 40 + 0.1 * NOISE)[:240],
        np.where(TIME % 7 == 0, np.nan, NOISE + TIME / 100),
        1e9 + NOISE + TIME / 100,
    ],
)
def test_a_trend_is_named_with_its_cure(column):
    message = said(beside(column))
    assert message.startswith("There is a trend in column 6:")
    assert "differences" in message


@pytest.mark.parametrize("n", [40, 100, 500])
def test_random_walks_are_hardly_ever_taken_for_trends(n):
    walks = np.random.default_rng(n).standard_normal((n, 10_000), dtype="f4").cumsum(axis=0)
    found = screen([walks], walks.mean(axis=0, dtype=float), walks.std(axis=0, dtype=float))
    assert len(found[1] if found else ()) <= 5


@pytest.mark.parametrize(
    "column",
    [
        WALK,
        np.sin(TIME / 200),
        np.sin(2 * np.pi * TIME / 62.4),  # nearly the spacing of the sampled rows
        TIME > 1000,
        TIME == 700,
        TIME % 24,
        np.random.default_rng(1).poisson(0.05, 2000),
        np.random.default_rng(1).lognormal(0, 2, 2000),
        np.random.default_rng(1).standard_t(2, 2000),
        np.zeros(2000),
    ],
)
def test_ordinary_channels_are_passed_in_silence(column):
    assert said(beside(column)) == ""


MONTHS = pd.period_range("1900-01", periods=2000, freq="M").strftime("%Y%m").astype(int)


@pytest.mark.parametrize(
    "column",
    [TIME, -TIME, 1.7e9 + 60 * TIME, (TIME / 7).round(3), np.delete(TIME, [5, 90]), MONTHS],
)
def test_a_counter_is_named(column):
    frame = pd.DataFrame(beside(column), columns=[*"abcdef", "Unnamed: 0"])
    assert said(frame).startswith("There is a row counter or a clock in column 'Unnamed: 0':")


def test_a_counter_is_found_in_runs_in_integers_and_in_dask():
    counted = beside(TIME)
    for data in [counted[:900], counted], (9 * counted).astype(">i4"), da.from_array(counted):
        assert "row counter or a clock in column 6" in said(data)


@given(
    st.integers(0, 1999),
    st.sampled_from([-9999, -999.9, 99999, 1e20, 9.96921e36, -32768, 12345]),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from([slice(None), slice(2, 3)]),
)
def test_a_sentinel_is_named_wherever_it_is(row, value, dtype, channels):
    data = Y.astype(dtype)
    data[row, channels] = value
    assert f"row {row} holds {value:g} in column" in said(data)


def test_among_many_channels_a_mild_sentinel_is_found():
    data = 20 * datasets.planted(5000, 20, 2, 2, seed=0)[0]
    data[77] = -999
    assert "row 77 holds -999" in said(data)


def test_sentinels_in_blocks_in_runs_and_of_zero():
    data = Y + 100
    data[500] = 0
    assert "row 500 holds 0 in columns" in said(data)
    assert "row 500 of run 1 holds" in said([data[600:], data[:600]])
    data[500:1100] = -999
    assert "row 500 (like row 501, 502" in said(data)


@pytest.mark.parametrize("level", [0, 50])
def test_a_total_is_named_as_the_caller_counts(level):
    data = (Y + level).round(2)
    assert "row 2000 is the total" in said(np.vstack([data, (Y + level).sum(axis=0)]))
    assert "row 0 is the total" in said(np.vstack([data.sum(axis=0), data]))
    days = pd.date_range("2000", periods=2001)[::-1]
    assert "row 2000 is the total" in said(pd.DataFrame(np.vstack([data, data.sum(axis=0)]), days))


def test_real_data_is_passed_in_silence(data_folder):
    for name in "eastman.csv", "la_traffic.csv":
        assert said(pd.read_csv(data_folder / name)) == ""


@pytest.mark.parametrize("code", [-7999, -6999, -8888])
def test_a_loggers_sentinel_is_named_in_a_wide_channel(code):
    data = 500 + 120 * Y / Y.std(axis=0)
    data[np.random.default_rng(0).random(2000) < 0.85, 2] = code
    assert f"holds {code} in column 2" in said(data)


@pytest.mark.parametrize(("order", "lag"), [(1, 1), (2, 1), (5, 1), (2, 3)])
def test_a_row_counter_in_a_dask_array_is_named_at_any_order(order, lag):
    noise = np.random.default_rng(0).standard_normal((800, 4))
    lazy = da.from_array(np.c_[noise, np.arange(800)], chunks=(200, 5))
    with pytest.warns(DataWarning, match="row counter or a clock in column 4"):
        BoxTiao(1, order, lag=lag).fit(lazy)
