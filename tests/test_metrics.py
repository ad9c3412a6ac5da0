"""The D-distance and the average correlation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from predvar.metrics import average_correlation, d_distance


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 99))
def test_d_distance_is_the_papers_formula_in_any_basis(first, second, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((7, first))
    B = rng.standard_normal((7, second))
    overlap = np.trace(A @ np.linalg.pinv(A) @ B @ np.linalg.pinv(B))
    expected = pytest.approx(np.sqrt(1 - overlap / max(first, second)))
    assert d_distance(A, B) == expected
    assert d_distance(B * np.geomspace(1e-200, 1e200, second), np.c_[A, 2 * A, 0 * A]) == expected


def test_d_distance_at_its_ends():
    assert d_distance([1, 1e-13, 0], [1, 0, 0]) == pytest.approx(1e-13, rel=1e-2, abs=0)
    assert d_distance(np.eye(6), np.eye(6, 3)) == pytest.approx(0.5**0.5)
    assert d_distance(np.eye(3, 0), np.eye(3, 2)) == pytest.approx(1)
    assert d_distance(np.eye(3, 0), np.eye(3, 0)) == 0


def test_average_correlation_skips_gaps_and_ignores_units():
    first, second = np.random.default_rng(0).standard_normal((2, 50, 3))
    expected = np.abs(np.diag(np.corrcoef(first[2:].T, second[2:].T), 3)).mean()
    first[0, 1] = second[1, 2] = np.nan
    assert average_correlation(first * 1e200, 1e6 - second) == pytest.approx(expected)
    constant = np.full(50, 0.1)
    rising = np.arange(50)
    first = np.c_[first, constant]
    assert average_correlation(first, np.c_[second, constant]) == pytest.approx(expected)
    assert average_correlation(first, np.c_[second, rising]) == pytest.approx(expected * 3 / 4)


@pytest.mark.parametrize(
    ("function", "first", "second", "message"),
    [
        (d_distance, np.eye(3), np.eye(4), "a row for each channel"),
        (d_distance, [1, np.nan], [1, 0], r"first\[1, 0\] is nan"),
        (d_distance, [1, 0], [1j, 0], "second is complex"),
        (d_distance, ["a", "b"], [1, 0], "real numbers"),
        (average_correlation, np.eye(3), np.eye(3, 2), "differ in shape"),
        (average_correlation, [1, np.nan], [1, 2], "needs 2 rows"),
        (average_correlation, [1, 1], [2, 2], "constant"),
    ],
)
def test_bad_input_is_named(function, first, second, message):
    with pytest.raises(ValueError, match=message):
        function(first, second)
