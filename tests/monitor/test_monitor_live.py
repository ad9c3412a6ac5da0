"""The monitor on frames, and a row at a time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, Monitor, PredVAR

NOISE = np.random.default_rng(0).standard_normal((700, 300))
WIDE = np.sin(np.arange(700) / 4)[:, None] * NOISE[0] + 0.3 * NOISE
ROWS = WIDE[:, :4]
FRAME = pd.DataFrame(ROWS, pd.date_range("2024", periods=700, freq="min"), ["a", "b", "c", 7])


@pytest.fixture(scope="module")
def monitor():
    return Monitor(PredVAR(1, 3, missing="drop")).fit(FRAME[:600])


def one_by_one(monitor, rows):
    live = monitor.live()
    return np.array([live.check(row) for row in rows]).T


@given(st.sets(st.integers(0, 39), max_size=6), st.sets(st.integers(0, 39), max_size=6))
def test_a_row_at_a_time_equals_the_batch(monitor, gaps, faults):
    rows = ROWS[600:640].copy()
    rows[list(faults), 1] += 5
    rows[list(gaps), 2] = np.nan
    assert_allclose(one_by_one(monitor, rows), monitor.check(rows), rtol=1e-10)
    assert monitor.check(rows).alarm[list(faults - gaps)].all()


def test_it_does_so_for_wide_data_too():
    monitor = Monitor(PredVAR(1, 2)).fit(WIDE[:200])
    assert_allclose(one_by_one(monitor, WIDE[600:]), monitor.check(WIDE[600:]), rtol=1e-9)


def test_a_row_may_come_in_many_forms(monitor):
    frame = FRAME[600:610][[7, "c", "b", "a"]].assign(note="text")
    polars = pl.DataFrame(frame.rename(columns=str).reset_index().to_dict("list"))
    for rows in (
        ROWS[600:610].tolist(),
        ROWS[600:610, None],
        ROWS[600:610].astype(">f8"),
        [row for _, row in frame.iterrows()],
        [frame[i : i + 1] for i in range(10)],
        polars.iter_rows(named=True),
        polars.iter_slices(1),
    ):
        assert_allclose(one_by_one(monitor, rows), monitor.check(ROWS[600:610]), rtol=1e-10)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0, 0, 0], "expecting 4"),
        (ROWS[:2], "one row, but got 2"),
        (np.array([0, np.inf, 0, 0]), "infinite.*column 'b'"),
        (np.array([0, 0, np.nan, 0]), "missing value.*column 'c'"),
        (np.ma.array(np.zeros(4), mask=[0, 0, 1, 0]), "missing value.*column 'c'"),
        ({"a": 0, "b": 0, 7: 0}, "missing 'c'"),
        ({"a": 0, "b": "Bad Input", "c": 0, 7: 0}, "'Bad Input'"),
        (np.zeros(4, complex), "Complex"),
    ],
)
def test_a_refused_row_leaves_the_checker_as_it_was(row, message):
    monitor = Monitor(PredVAR(1, 1)).fit(FRAME[:600])
    live = monitor.live()
    live.check(ROWS[600])
    with pytest.raises(ValueError, match=message):
        live.check(row)
    assert live.check(ROWS[601]).combined == pytest.approx(monitor.check(ROWS[600:602]).combined[1])


def test_checkers_are_independent_and_can_be_reset(monitor):
    first = monitor.live()
    second = monitor.live()
    assert np.isfinite([first.check(row).dynamic for row in ROWS[:4]][-1])
    assert np.isnan(second.check(ROWS[4]).dynamic)
    first.reset()
    assert np.isnan(first.check(ROWS[4]).dynamic)


def test_frames_give_series_and_frames_of_their_kind(monitor):
    frame = FRAME[600:][[7, "c", "b", "a"]]
    polars = pl.from_pandas(frame.rename(columns=str).reset_index(names="time"))
    expected = monitor.check(ROWS[600:])
    for rows, kind in ((frame, pd.Series), (polars, pl.Series)):
        found = monitor.check(rows)
        assert [(type(part), part.name) for part in found] == [(kind, n) for n in found._fields]
        assert_allclose([part.to_numpy() for part in found], expected)
    assert monitor.check(frame).alarm.index.equals(frame.index)
    assert monitor.contributions(polars).columns == ["time", "a", "b", "c", "7"]
    contributions = monitor.contributions(frame)
    assert contributions.index.equals(frame.index)
    assert_allclose(contributions[["a", "b", "c", 7]], monitor.contributions(ROWS[600:]))


def test_a_jump_in_time_is_a_gap_or_warns_once(monitor):
    frame = FRAME.drop(FRAME.index[300:310])
    assert_array_equal(
        np.flatnonzero(monitor.check(frame).dynamic.isna()), [0, 1, 2, 300, 301, 302]
    )
    with pytest.warns(DataWarning, match="1 jump") as caught:
        Monitor(PredVAR(1, 3)).fit(frame)
    assert len(caught) == 1
