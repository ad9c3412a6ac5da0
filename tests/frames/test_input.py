"""Arrays, lists and bad cells, as the input layer sees them."""

import tracemalloc
from decimal import Decimal

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from predvar import PredVAR
from predvar._data.arrays import is_dask, refuse_bad_cells
from predvar._frames.plain_arrays import split_runs
from predvar._frames.reading import read_rows, read_table


def read(Y, **options):
    return read_table(Y, missing="raise", **options)[0]


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f8", "g", "i1", ">i4", "u8", "?"])
def test_real_arrays_of_any_layout_are_not_copied(dtype):
    base = np.arange(60).reshape(10, 6).astype(dtype)
    base.flags.writeable = False
    for Y in (base, base.T, base[::-2, ::2]):
        assert read(Y) is Y


def test_a_memmap_is_not_copied(tmp_path):
    Y = np.memmap(tmp_path / "rows", dtype="f4", mode="w+", shape=(20, 3))
    assert np.shares_memory(read(Y), Y)


def test_lists_and_objects_of_numbers_are_read():
    np.testing.assert_array_equal(read([[1, 2.5], (3, 4)]), [[1, 2.5], [3, 4]])
    np.testing.assert_array_equal(read([np.ones(2), np.zeros(2)]), [[1, 1], [0, 0]])
    cells = [[Decimal("1.5"), None], [True, 10**400]]
    np.testing.assert_array_equal(read(cells), [[1.5, np.nan], [1, np.inf]])


@pytest.mark.parametrize(
    ("Y", "error", "message"),
    [
        (np.ones((5, 2), complex), ValueError, "Complex data"),
        (np.array([[1, 2j]], dtype=object), ValueError, "Column 1, row 0.*Complex data"),
        (sparse.csr_array(np.eye(3)), TypeError, "Sparse.*toarray"),
        (sparse.dok_matrix(np.eye(3)), TypeError, "Sparse.*toarray"),
        (np.ones(5), ValueError, r"1-D.*reshape\(-1, 1\)"),
        (3.0, ValueError, "0-D"),
        (np.ones((2, 5, 3)), ValueError, r"3-D.*list\(Y\)"),
        (np.ones((0, 3)), ValueError, "no rows"),
        (np.ones((3, 0)), ValueError, "no channels"),
        ([], ValueError, r"shape \(0,\)"),
        ([[1, 2], [3]], ValueError, "not all of one length"),
        ([[1, 2], [3, "Bad Input"]], ValueError, "Column 1, row 1.*'Bad Input'"),
        (np.array([["1.5", "2"]]), ValueError, "Column 0.*stored as text"),
        (np.array([[b"1,5"]]), ValueError, "decimal comma"),
        (np.array([[1, {}]], dtype=object), TypeError, "Column 1, row 0 holds a dict"),
        (np.zeros((3, 2), "M8[s]"), TypeError, "datetime64"),
        (np.zeros((3, 2), "m8[s]"), TypeError, "timedelta64"),
        (np.zeros(3, [("a", "f8"), ("b", "f8")]), TypeError, "fields"),
        (None, TypeError, "NoneType"),
        ("plant.csv", TypeError, "got a str"),
        ({"a": [1, 2]}, TypeError, "got a dict"),
        ((row for row in [[1, 2]]), TypeError, "got a generator"),
        ([np.ones((3, 2)), np.ones((4, 2))], ValueError, "list of 2 runs"),
        (da.ones((4, 2), dtype=complex), ValueError, "Complex data"),
    ],
)
def test_what_is_not_a_real_table_is_refused_with_its_cause(Y, error, message):
    with pytest.raises(error, match=message):
        read(Y)


def test_the_wrong_width_is_refused_and_a_transpose_is_recognised():
    with pytest.raises(ValueError, match=r"has 4 features.*expecting 3.*same columns"):
        read(np.ones((9, 4)), n_channels=3)
    with pytest.raises(ValueError, match="transpose"):
        read(np.ones((3, 9)), n_channels=3)


@pytest.mark.parametrize("dtype", ["f4", "i8", object])
def test_masked_cells_become_gaps_and_the_original_is_untouched(dtype):
    Y = np.ma.array(np.arange(6).reshape(3, 2).astype(dtype), mask=[[0, 0], [0, 1], [0, 0]])
    for form in (Y, list(Y)):
        np.testing.assert_array_equal(read(form), [[0, 1], [2, np.nan], [4, 5]])
    assert Y.data[1, 1] == 3


def test_an_empty_mask_costs_no_copy():
    Y = np.ma.array(np.ones((3, 2)), mask=False)
    assert np.shares_memory(read(Y), Y.data)


def test_runs_are_told_from_rows():
    run = np.ones((4, 2))
    assert len(split_runs((run, run[:0], run))) == 3
    assert len(split_runs([run.tolist()])) == 1
    assert len(split_runs([da.ones((4, 2))])) == 1
    for table in (run, run.tolist(), list(run), [], [[]], np.ones((2, 4, 2))):
        assert split_runs(table) is None
    assert is_dask(da.ones(3))
    assert not is_dask(run)


@given(st.integers(0, 69_999), st.integers(0, 4), st.sampled_from("CF"))
def test_the_first_bad_cell_is_named_in_any_block(row, column, order):
    Y = np.zeros((70_001, 5), order=order)
    Y[row, column] = Y[-1, 0] = np.nan
    with pytest.raises(ValueError, match=f"row {row}, column {column}\\..*missing='drop'"):
        refuse_bad_cells(Y, missing="raise")
    refuse_bad_cells(Y, missing="drop")


def test_infinity_is_refused_even_where_gaps_are_allowed():
    Y = np.array([[np.nan, 0], [0, -np.inf]])
    with pytest.raises(ValueError, match=r"\(-inf\) at row 101, column 'b' of run 2"):
        refuse_bad_cells(Y, missing="drop", names=("a", "b"), run=2, first_row=100)


def test_scans_need_little_memory():
    Y = np.zeros((200_000, 40), "f4")
    tracemalloc.start()
    refuse_bad_cells(Y, missing="raise")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Y.nbytes / 40


@pytest.mark.parametrize("method", ["fit", "transform", "predict", "score", "log_likelihood"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked])
def test_every_method_names_a_bad_cell(method, bad):
    Y = np.ma.array(np.random.default_rng(0).standard_normal((200, 3)).cumsum(axis=0))
    model = PredVAR(1, 1).fit(Y)
    clean = Y.copy()
    Y[57, 2] = bad
    with pytest.raises(ValueError, match="row 57, column 2"):
        getattr(model, method)(Y)
    with pytest.raises(ValueError, match="row 57, column 2 of run 1"):
        getattr(model, method)([clean, Y])


def test_arrays_on_disk_are_checked_and_not_read(tmp_path):
    h5py = pytest.importorskip("h5py")
    zarr = pytest.importorskip("zarr")
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        for store in zarr.array, lambda data: file.create_dataset(str(len(file)), data=data):
            Y = store(np.ones((9, 3), "f4"))
            assert read(Y) is Y
            assert read_rows(Y, "raise").precision == np.finfo("f4").eps
            with pytest.raises(ValueError, match="Complex"):
                read(store(np.ones((9, 3), complex)))
            with pytest.raises(ValueError, match=r"3-D.*trial\.T"):
                read(store(np.ones((2, 3, 9))))
