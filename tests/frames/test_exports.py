"""Tables as spreadsheets and databases save them: order, margins, misread files, long frames."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from predvar import DataWarning, Monitor, PredVAR
from tests.support.frame_kinds import (
    HOURS,
    NAMES,
    ROWS,
    every_kind,
    indexed,
    numbers,
    read,
    times_of,
)

CLEAN = indexed(HOURS)
READERS = {
    "pandas": lambda text: pd.read_csv(io.StringIO(text)),
    "index": lambda text: pd.read_csv(io.StringIO(text), index_col=0),
    "parsed": lambda text: pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True),
    "polars": lambda text: pl.read_csv(io.StringIO(text)),
    "arrow": lambda text: pyarrow.csv.read_csv(io.BytesIO(text.encode())),
}


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(CLEAN)


@every_kind
def test_newest_first_gives_the_clean_result_in_the_callers_order(model, make):
    frame = make(HOURS)[::-1]
    fitted = PredVAR(2, 2).fit(frame)
    assert_allclose(fitted.coefs_, model.coefs_, atol=1e-7)
    for method in "transform", "predict":
        result = getattr(model, method)(frame)
        assert times_of(result) == times_of(frame)
        assert_allclose(numbers(result), getattr(model, method)(ROWS)[::-1])
    assert model.score(frame) == pytest.approx(model.score(ROWS))
    monitor = Monitor(PredVAR(2, 2)).fit(CLEAN)
    assert_allclose(monitor.check(frame).combined, monitor.check(ROWS).combined[::-1])


def test_falling_numbers_warn_and_are_left_as_they_are():
    frame = pd.DataFrame(ROWS, columns=NAMES)
    years = frame.set_axis(list(range(2020, 1720, -1)))
    months = frame.set_axis(pd.MultiIndex.from_product([range(2000, 2025), range(1, 13)]))
    tables = map(pa.Table.from_pandas, (frame[::-1], years.drop(2000)))
    for falling in (frame[::-1], years, years.rename(index=str), months[::-1], *tables):
        with pytest.warns(DataWarning, match="labels fall from.*newest first"):
            assert read(falling).values[0, 0] == falling["flow"].to_numpy()[0]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("step", [1, -1])
def test_margins_are_no_data(model, reader, step):
    header, *lines = CLEAN[::step].to_csv().splitlines()
    lines = [",,,", *lines[:50], ",,,", *lines[50:], ",,,", ",,,"]
    frame = READERS[reader]("\n".join(f"{line},," for line in [header, *lines]))
    fitted = PredVAR(2, 2).fit(frame)
    assert fitted.feature_names_in_.tolist() == NAMES
    assert_allclose(fitted.coefs_, model.coefs_, atol=1e-7)
    latent = np.asarray(model.transform(frame)["v1"])
    assert np.flatnonzero(np.isnan(latent)).tolist() == [0, 51, 302, 303]
    assert_allclose(latent[~np.isnan(latent)], model.transform(ROWS)[::step, 0])
    assert_allclose(model.forecast(frame, 2).mean["flow"], model.forecast(ROWS, 2).mean[:, 0])


@given(st.integers(0, 3), st.integers(0, 3), st.sampled_from([1, -1]), st.booleans())
def test_dated_empty_ends_are_trimmed_and_restored(top, bottom, step, declared):
    frame = CLEAN[:20].set_axis(HOURS[:20]) if declared else CLEAN[:20].copy()
    frame.iloc[:top] = frame.iloc[20 - bottom :] = np.nan
    values, labels, _ = read(frame[::step])
    assert_array_equal(values, ROWS[top : 20 - bottom])
    pd.testing.assert_frame_equal(labels.wrap(values), frame[::step])
    alarms = labels.wrap_series(np.ones(len(values), bool), "alarm")
    assert alarms.equals(frame[::step].notna().all(axis=1))
    assert labels.wrap_future(values[:1]).index[0] == HOURS[20 - bottom]
    assert len(read(frame[::step], keep_ends=True).values) == 20


def test_a_named_empty_column_and_an_empty_row_within_are_gaps():
    assert read(CLEAN.assign(spare=np.nan)).values.shape == (300, 4)
    frame = CLEAN.reset_index(drop=True)
    frame.iloc[9] = np.nan
    assert len(read(frame).values) == 300
    assert len(read(frame * np.nan).values) == 300


def test_integer_labels_continue_although_an_empty_row_made_them_floats(model):
    frame = READERS["index"]("year,flow,level,temp\n2021,1,2,3\n2022,2,3,1\n,,,\n")
    assert model.forecast(frame, 1).mean.index.tolist() == [2023]


@pytest.mark.parametrize("index", [None, "tag"])
def test_an_arrow_index_is_no_channel_and_comes_back(index):
    frame = pd.DataFrame(ROWS, columns=NAMES).drop([5, 9]).rename_axis(index)
    table = pa.Table.from_pandas(frame)
    fitted = PredVAR(2, 2).fit(table)
    assert fitted.feature_names_in_.tolist() == NAMES
    latent = fitted.transform(table)
    pd.testing.assert_frame_equal(latent.to_pandas(), fitted.transform(frame))
    assert read(latent).labels.names == ("v1", "v2")
    assert read(table.to_batches()[0]).labels.names == tuple(NAMES)
    if index is None:
        assert read(pl.from_arrow(table)).labels.names == tuple(NAMES)


TEXT = CLEAN.round(3).to_csv()
MISREAD = {
    "sep=';' ": TEXT.replace(",", ";"),
    r"sep='\t' ": TEXT.replace(",", "\t"),
    "sep='|' ": TEXT.replace(",", "|"),
    "sep=';', decimal=','": TEXT.replace(",", ";").replace(".", ","),
    "decimal=','": CLEAN.round(3).to_csv(decimal=","),
    "header=1": "Plant export\n" + TEXT,
    "header=3": "Plant export,,,\nMade on,2024-05-01,,\n,,,\n" + TEXT,
    "skiprows=[1]": TEXT.replace("\n", "\n,kg/s,m,K\n", 1),
    "skiprows=1, sep=';'": "sep=;\n" + TEXT.replace(",", ";"),
}


@pytest.mark.parametrize(
    ("advice", "reader"),
    [(advice, "pandas") for advice in MISREAD]
    + [(advice, "index") for advice in ("sep=';' ", "decimal=','", "header=3", "skiprows=[1]")]
    + [(advice, "polars") for advice in ("sep=';' ", "decimal=','", "header=3", "skiprows=[1]")],
)
def test_a_misread_file_is_refused_with_an_argument_that_works(advice, reader):
    text = MISREAD[advice]
    frame = READERS[reader](text)
    with pytest.raises(ValueError, match=re.escape(advice)):
        read(frame)
    again = pd.read_csv(io.StringIO(text), **eval(f"dict({advice})"))
    assert_allclose(read(again).values, ROWS.round(3))


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        (["1,234.5", "12.5"], "thousands=','"),
        (["1.234,5", "12,5"], "decimal=',', thousands='.'"),
        (["1 234.5", "12.5"], "thousands=' '"),
        (["1,234", "2,500"], "decimal=','.*thousands=','"),
        (["1.5", "2.5", "Source: the plant"], "skipfooter=1"),
        (["1.5", "a", "2.5"], "header is repeated"),
        (["1.5", "\N{MINUS SIGN}0.25"], "converters"),
        (["(0.25)"], "converters"),
        (["12.5 %"], "converters"),
        (["12:30:00", "12:31:00"], "time of day"),
    ],
)
def test_text_cells_name_the_argument(cells, advice):
    with pytest.raises(ValueError, match=advice):
        read(pd.DataFrame({"a": cells}))


@pytest.mark.parametrize(
    ("data", "advice"),
    [(TEXT.encode("utf-16"), "encoding='utf-16'"), (TEXT.replace("\n", "\r").encode(), "eol_char")],
)
def test_files_that_only_polars_misreads(data, advice):
    with pytest.raises(ValueError, match=advice):
        read(pl.read_csv(data, encoding="utf8-lossy", infer_schema=False))


LONG = CLEAN.reset_index().melt("time", var_name="id")


@pytest.mark.parametrize(
    "Y",
    [
        LONG,
        LONG.sort_values(["time", "id"]),
        LONG.set_index("time"),
        LONG.set_index(["id", "time"]),
        LONG.set_index(["time", "id"]).rename_axis([None, None]),
        LONG.astype({"time": str, "id": "category"}),
        LONG.assign(id=np.repeat([7, 8, 9], 300)),
        LONG.assign(time=np.tile(np.arange(300), 3)).set_index("time"),
        pl.from_pandas(LONG),
        pa.Table.from_pandas(LONG),
    ],
)
def test_the_pivot_that_a_long_frame_is_told_to_make_works(Y):
    with pytest.raises(ValueError, match="is long") as refusal:
        read(Y)
    wide = eval(re.search(r"pivot: (Y\..*\))\. ", str(refusal.value))[1])
    assert_array_equal(read(wide).values, ROWS)


def test_a_bad_cell_is_not_blamed_on_the_layout():
    frame = pd.DataFrame({"year": np.repeat([2020, 2021], 12), "month": np.tile(range(12), 2)})
    with pytest.raises(ValueError, match="Column 'a', row 5 holds the text 'off'"):
        read(frame.assign(a=[*range(5), "off", *range(18)]))


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)])
def test_the_first_advice_for_trials_works(axes):
    Y = ROWS.reshape(5, 60, 3).transpose(axes)
    with pytest.raises(ValueError, match=r"each \(time, channel\)") as refusal:
        read(Y)
    assert_array_equal(
        np.vstack(eval(re.search(r"\), pass (.*?)\. ", str(refusal.value))[1])), ROWS
    )


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_integer_column_does_not_hide_single_precision(kind):
    columns = {"a": ROWS[:, 0].astype("f4"), "n": np.arange(300) % 7}
    assert read(kind(columns)).precision == np.finfo("f4").eps
    assert read(kind(columns | {"a": ROWS[:, 0]})).precision == np.finfo("f8").eps


def test_semicolons_are_seen_behind_padding_commas():
    text = TEXT.replace(",", ";").replace(".", ",").replace("\n", ",,,\n", 1)
    with pytest.raises(ValueError, match="sep=';', decimal=','"):
        read(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("title", ["LOG1,station,unit7,table", "Plant export,,,"])
def test_several_header_lines_are_shown_and_none_is_chosen(title):
    text = title + "\n" + TEXT.replace("\n", "\nTS,V,degC,degC\n,Avg,Avg,Avg\n", 1)
    with pytest.raises(ValueError, match=r"(?s)2: TS,V,degC,degC.*skiprows") as refusal:
        read(pd.read_csv(io.StringIO(text)))
    assert "=" not in str(refusal.value)
