"""Column labels of any type come back as they went in."""

import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from predvar._data.channel_names import check_input_features, feature_names, restore_columns
from tests.support.frame_kinds import LABELS, ROWS, read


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
