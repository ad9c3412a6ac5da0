"""Column labels of any type come back as they went in."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from frame_kinds import HOURS, ROWS, read
from hypothesis import given
from hypothesis import strategies as st

from predvar._input.channel_names import check_input_features, feature_names, restore_columns

LABELS = [
    pd.Index([400.5, 401.0, 1e-7], name="nm"),
    pd.Index([0.1, 0.2, np.inf], dtype="f4"),
    pd.Index([30, 10, 20], name="sensor"),
    pd.Index(["a", 2, 3.5]),
    pd.MultiIndex.from_tuples([("a", 1.5), ("a", 2.0), ("b", 1.5)], names=["unit", None]),
    pd.MultiIndex.from_arrays([[True, False, True], list(HOURS[:3])]),
    HOURS[[0, 1, 5]].tz_localize("Asia/Tokyo"),
    pd.period_range("2020Q1", periods=3, freq="Q"),
    pd.to_timedelta([1, 2, 3], "D"),
    pd.Index([dt.date(2020, 1, day) for day in (1, 2, 3)]),
]


@pytest.mark.parametrize("labels", LABELS)
def test_labels_survive_json(labels):
    found = read(pd.DataFrame(ROWS, columns=labels)).labels
    columns = json.loads(json.dumps(found.columns, allow_nan=False))
    pd.testing.assert_index_equal(restore_columns(found.names, columns), labels)
    assert all(isinstance(name, str | int) for name in feature_names(found.names))


def test_plain_labels_need_no_description():
    for labels in (["a", "b", "c"], [3, 1, 2]):
        assert read(pd.DataFrame(ROWS, columns=labels)).labels.columns is None


FIELDS = st.sampled_from(["name", "dtype", "labels"])
SCALARS = st.none() | st.integers() | st.sampled_from(["float64", "date", "a"])


@given(st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(FIELDS, inner)))
def test_a_damaged_description_gives_the_names(columns):
    assert restore_columns(("1.5", "b"), columns).tolist() == ["1.5", "b"]


def test_input_features_are_those_that_scikit_learn_passes():
    check_input_features(["x0", "x1"], (30, 10), None, 2)
    check_input_features(["time", "a", "b"], ("a", "b"), None, 2)
    for wrong in (["x0", "x1"], ["b", "a"], ["a"]):
        with pytest.raises(ValueError, match="not equal to feature_names_in_"):
            check_input_features(wrong, ("a", "b"), None, 2)
