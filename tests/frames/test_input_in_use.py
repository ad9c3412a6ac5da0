"""What the readers find reaches the user through `fit` and every use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer

import predvar
from predvar import DataWarning, Monitor, PredVAR
from tests.support.frame_kinds import HOURS, LABELS, NAMES, ROWS, indexed, numbers, with_column


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_labels_come_back_also_from_a_file(labels, method, tmp_path):
    frame = pd.DataFrame(ROWS, columns=labels)
    fitted = getattr(PredVAR(2, 1), method)(frame)
    fitted.save(tmp_path / "model.npz")
    for model in fitted, predvar.load(tmp_path / "model.npz"):
        rebuilt = model.inverse_transform(model.transform(frame))
        pd.testing.assert_index_equal(rebuilt.columns, labels)


@pytest.mark.parametrize("call", ["fit", "partial_fit", "transform", "predict", "score"])
def test_a_bad_cell_is_named_as_the_caller_counts(call):
    model = PredVAR(1, 1).fit(indexed(HOURS))
    frame = indexed(HOURS)[::-1].copy()
    frame.iloc[0] = np.nan
    frame.iloc[40, 1] = np.inf
    with pytest.raises(ValueError, match="row 40, column 'level'"):
        getattr(PredVAR(1, 1) if "fit" in call else model, call)(frame)


def test_where_gaps_are_allowed_an_empty_last_row_is_one():
    frame = indexed(HOURS)
    frame.iloc[[99, -1]] = np.nan
    model = PredVAR(2, 2, missing="drop").fit(frame)
    assert_allclose(model.predict(frame).iloc[-1], model.forecast(ROWS[:-1], 1).mean[0])
    streamed = PredVAR(2, 2, missing="drop").partial_fit(frame[:100]).partial_fit(frame[100:])
    assert streamed.n_windows_ == model.n_windows_


@pytest.mark.parametrize("container", ["pandas", "polars"])
def test_set_output_is_row_for_row(container):
    frame = indexed(HOURS)[::-1].copy()
    frame.iloc[0] = np.nan
    model = PredVAR(2, 2).fit(frame)
    expected = model.transform(frame)
    assert_allclose(numbers(model.set_output(transform=container).transform(frame)), expected)


@pytest.mark.parametrize(
    "frame", [pd.DataFrame(ROWS), pd.DataFrame(ROWS, columns=[0.5, 1.5, 2.5]), with_column(HOURS)]
)
def test_a_column_transformer_can_name_the_output(frame):
    step = make_column_transformer((PredVAR(2, 1), slice(None))).fit(frame)
    assert step.get_feature_names_out().tolist() == ["predvar__v1", "predvar__v2"]


def test_an_integer_column_adds_no_rank_to_single_precision():
    single = pd.DataFrame(ROWS + 1000, columns=NAMES).astype("f4")
    single["sum"] = single["flow"] + single["level"]
    counts = np.random.default_rng(0).integers(9, size=300)
    assert PredVAR(2, 1).fit(single.assign(count=counts)).rank_ == 4


@pytest.mark.parametrize(
    "estimator", [PredVAR(2, 1), predvar.OneShot(2, 1), Monitor(PredVAR(2, 1))]
)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (ROWS + np.arange(300)[:, None] * [0, 2, 0], "trend in column 1"),
        (pd.DataFrame(ROWS).reset_index(), "row counter.*'index'"),
        (np.insert(ROWS, 70, -9999, axis=0), "row 70 holds -9999"),
        (np.vstack([ROWS, ROWS.sum(axis=0)]), "row 300 is the total"),
    ],
)
def test_a_fit_reports_suspect_data_once(estimator, data, message):
    with pytest.warns(DataWarning) as heard:
        estimator.fit(data)
    assert sum(pd.Series([str(each.message) for each in heard]).str.contains(message)) == 1


def test_chunks_of_a_newest_first_file_are_not_joined_in_silence():
    frame = indexed(HOURS)[::-1]
    model = PredVAR(2, 2).partial_fit(frame[:150])
    with pytest.warns(DataWarning, match="new run"):
        model.partial_fit(frame[150:])
    assert model.n_windows_ == 296
