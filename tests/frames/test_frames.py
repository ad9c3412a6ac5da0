"""Frames in and out: names, dtypes, text, and two real files."""

import io
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, PredVAR
from tests.support.frame_kinds import (
    HOURS,
    NAMES,
    ROWS,
    every_kind,
    indexed,
    numbers,
    polars,
    read,
    times_of,
    with_column,
)


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(indexed(HOURS))


@every_kind
def test_frames_give_the_numbers_of_arrays_with_names_and_times(make):
    frame = make(HOURS)
    fitted = PredVAR(2, 2).fit(frame)
    plain = PredVAR(2, 2).fit(ROWS)
    assert fitted.feature_names_in_.tolist() == NAMES
    assert not hasattr(plain, "feature_names_in_")
    assert type(fitted.loadings_) is np.ndarray
    latent = fitted.transform(frame)
    for result, expected, names in [
        (latent, plain.transform(ROWS), ["v1", "v2"]),
        (fitted.predict(frame), plain.predict(ROWS), NAMES),
        (fitted.inverse_transform(latent), plain.inverse_transform(plain.transform(ROWS)), NAMES),
    ]:
        assert type(result) is type(frame)
        assert [name for name in result.columns if name != "time"] == names
        assert times_of(result) == list(HOURS)
        assert_allclose(numbers(result), expected, atol=1e-7)
    for part in ("mean", "lower", "upper", "std"):
        result = getattr(fitted.forecast(frame, 4), part)
        assert list(result.columns) == list(frame.columns)
        assert_allclose(numbers(result), getattr(plain.forecast(ROWS, 4), part), atol=1e-7)


@every_kind
def test_later_frames_are_matched_by_name(model, make):
    frame = make(HOURS)
    shuffled = frame[list(frame.columns)[::-1]]
    if make is polars:
        shuffled = shuffled.with_columns(note=pl.lit("text"))
    else:
        shuffled = shuffled.assign(note="text")
    assert_allclose(numbers(model.predict(shuffled)), model.predict(ROWS))
    with pytest.raises(ValueError, match="missing the column 'level'"):
        model.score(frame[[name for name in frame.columns if name != "level"]])


@every_kind
def test_a_list_of_frames_is_a_list_of_runs(make):
    first = make(HOURS)[:120]
    second = make(HOURS)[120:]
    runs = [second, first[list(first.columns)[::-1]]]
    fitted = PredVAR(2, 2).fit(runs)
    expected = PredVAR(2, 2).fit([ROWS[120:], ROWS[:120]])
    assert_allclose(fitted.loadings_, expected.loadings_, atol=1e-7)
    assert [times_of(part)[0] for part in fitted.predict(runs)] == [HOURS[120], HOURS[0]]
    assert times_of(fitted.forecast(runs, 1)[1].mean) == [HOURS[120]]
    with pytest.raises(ValueError, match=r"run 1.*'flow'"):
        fitted.predict([second, first[["level", "temp"]]])


def test_names_need_not_be_plain_text():
    numbered = pd.DataFrame(ROWS, columns=[30, 10, 20])
    fitted = PredVAR(1, 1).fit(numbered)
    assert fitted.feature_names_in_.tolist() == [30, 10, 20]
    assert fitted.predict(numbered[[10, 20, 30]]).columns.tolist() == [30, 10, 20]
    assert fitted.score(pl.DataFrame(ROWS[:, ::-1], schema=["20", "10", "30"])) == pytest.approx(
        fitted.score(ROWS)
    )
    nested = pd.DataFrame(ROWS, columns=pd.MultiIndex.from_product([["unit"], NAMES]))
    assert PredVAR(1, 1).fit(nested).predict(nested).columns.equals(nested.columns)
    patterns = pl.DataFrame(ROWS, schema=["^a.*$", "*", "ab"])
    assert_array_equal(read(patterns).values, ROWS)
    with pytest.raises(ValueError, match="duplicate column names: 'a'"):
        read(pd.DataFrame(ROWS, columns=["a", "b", "a"]))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_a_pandas_frame_of_one_dtype_is_not_copied(dtype):
    rows = ROWS.astype(dtype)
    frame = pd.DataFrame(rows, columns=NAMES, copy=False)
    for _ in range(2):
        values = read(frame).values
        assert values.dtype == dtype
        assert np.shares_memory(values, rows)
        frame["time"] = HOURS


def test_float32_stays_float32_only_if_nothing_is_lost():
    single = pd.DataFrame(ROWS, columns=NAMES).astype("f4")
    assert read(single.astype("Float32")).values.dtype == np.float32
    assert read(pl.DataFrame(ROWS.astype("f4"))).values.dtype == np.float32
    assert read(single.assign(count=2**24 + 1)).values[0, 3] == 2**24 + 1
    assert read(pl.DataFrame({"a": np.ones(1, "f4"), "b": [2**24 + 1]})).values[0, 1] == 2**24 + 1


def test_nullable_dtypes_give_gaps():
    cells = {"i": [1, None], "f": [0.5, None], "b": [True, None], "d": [Decimal("2.5"), None]}
    cells["none"] = [None, None]
    nullable = pd.DataFrame(cells).astype({"i": "Int64", "f": "Float64", "b": "boolean"})
    for frame in (nullable, pd.DataFrame(cells), pl.DataFrame(cells)):
        values = read(frame, keep_ends=True).values
        assert_array_equal(values, [[1, 0.5, 1, 2.5, np.nan], [np.nan] * 5])


def test_integers_of_any_width_are_read():
    for dtype in (pl.Int64, pl.UInt64, pl.Int128, getattr(pl, "UInt128", pl.Int128)):
        frame = pl.DataFrame({"count": [2**62 + 1, None]}, schema={"count": dtype})
        assert_array_equal(read(frame, keep_ends=True).values, [[2.0**62], [np.nan]])


def test_arrow_tables_and_dtypes_work(model):
    pa = pytest.importorskip("pyarrow")
    times = HOURS.tz_localize("Asia/Tokyo")
    table = pa.Table.from_pandas(with_column(times[:-2]))
    for frame in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        ahead = model.forecast(frame, 2).mean
        assert type(ahead) is type(frame)
        assert pa.table(ahead)["time"].to_pylist() == list(times[-2:])
        assert model.score(frame) == pytest.approx(model.score(ROWS[:-2]))


def test_polars_needs_neither_pyarrow_nor_pandas():
    code = """
import sys
sys.modules.update(pyarrow=None, pandas=None)
import polars as pl
from predvar import Monitor, PredVAR, datasets
frame = pl.DataFrame(datasets.planted(300, 3, 1, 1)[0])
frame = frame.with_columns(time=pl.int_range(300).cast(pl.Date))
monitor = Monitor(PredVAR(1, 1)).fit(frame)
model = monitor.estimator_
for call in model.transform, model.predict, monitor.contributions:
    assert call(frame)["time"].equals(frame["time"])
print(model.forecast(frame, 1).mean["time"][0], len(monitor.check(frame).alarm))
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.split() == [str(np.datetime64(300, "D")), "300"]


def test_a_null_is_refused_with_its_row_and_name():
    frame = indexed(HOURS).astype("Float64")
    frame.iloc[41, 1] = pd.NA
    with pytest.raises(ValueError, match="row 41, column 'level'"):
        PredVAR(1, 1).fit(frame)


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2.5\n2,\n3,Bad Input\n", "Column 'b', row 2.*'Bad Input'.*na_values"),
        ('a,b\n1,2\n2,"3,75"\n', "Column 'b', row 1.*'3,75'.*decimal comma"),
        ("a,b\n2024-13-41 00:00,2\n", "Column 'a', row 0.*time axis.*to_datetime"),
    ],
)
def test_text_is_refused_with_column_row_and_value(read_csv, text, message):
    with pytest.raises(ValueError, match=message):
        read(read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("frame", "error", "message"),
    [
        (pd.DataFrame({"a": [1j, 2]}), ValueError, "'a' is complex"),
        (pd.DataFrame({"a": pd.Categorical(["on"])}), ValueError, "'a', row 0.*'on'"),
        (pl.DataFrame({"a": [[1, 2], [3, 4]]}), TypeError, "'a', row 0 holds a list"),
        (pl.DataFrame(ROWS).lazy(), TypeError, r"collect\(\)"),
        (pd.DataFrame(), ValueError, "no channels"),
        (polars(HOURS).select("time"), ValueError, "no channels"),
        (indexed(HOURS)[:0], ValueError, "no rows"),
        (with_column(HOURS).assign(sent=HOURS), ValueError, "2 time columns, 'time', 'sent'"),
        (indexed(HOURS).assign(sent=HOURS.shift(1)), ValueError, "both a time index and"),
    ],
)
def test_frames_that_cannot_be_read_say_why(frame, error, message):
    with pytest.raises(error, match=message):
        read(frame)


def test_fred_md_from_the_raw_file_to_a_forecast(data_folder):
    path = data_folder / "fred_md.csv"
    with pytest.warns(DataWarning, match="Left out row 0.*'sasdate' holds 'Transform:'"):
        raw = read(pd.read_csv(path))
    frame = pd.read_csv(path, skiprows=[1], parse_dates=["sasdate"], index_col="sasdate")
    assert_array_equal(raw.values, frame[:-1])
    assert_array_equal(raw.labels.times.wall, frame.index[:-1])
    changes = frame.iloc[:-1].diff().loc["1960-02":"2019-06"]
    changes = changes.loc[:, changes.isna().sum() < 40]
    assert changes.isna().any().any()
    with pytest.raises(ValueError, match=r"row \d+, column '\w+'"):
        PredVAR(4, 2).fit(changes)
    fitted = PredVAR(4, 2, missing="drop").fit(changes)
    known = changes.notna().all(axis=1)
    assert fitted.n_windows_ == (known.rolling(3).sum() == 3).sum()
    assert fitted.transform(changes).notna().all(axis=1).equals(known)
    with pytest.raises(ValueError, match="row 711, column 'S&P PE ratio' is missing"):
        fitted.forecast(changes, 7)  # the newest figures of some series are not out yet
    ahead = fitted.forecast(changes.loc[:"2018-12"], 13).mean
    assert ahead.index.equals(pd.date_range("2019-01-01", "2020-01-01", freq="MS"))
    assert ahead.columns.equals(changes.columns)


def test_la_traffic_is_the_same_in_pandas_and_polars(data_folder):
    path = data_folder / "la_traffic.csv"
    frame = pd.read_csv(path).rename(columns=int)
    frame.index = pd.date_range("2012-03-01", periods=len(frame), freq="5min")
    fitted = PredVAR(5, 2, shrinkage=1.0).fit(frame[:1500])
    other = pl.read_csv(path, infer_schema_length=None)[1500:]
    predicted = fitted.predict(other[other.columns[::-1]])
    assert predicted.columns == other.columns
    assert_allclose(predicted.to_numpy(), fitted.predict(frame[1500:]))
    assert fitted.forecast(frame, 1).mean.index[0] == pd.Timestamp("2012-03-08")
