"""One input type: the same sums and maps wherever the rows lie, and folds that add up."""

import tracemalloc

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from predvar import PredVAR, datasets, select_size
from predvar._data import chunks
from predvar._data.rows import Rows
from predvar._statistics.folds import fold_moments, split
from predvar._statistics.sums import moments_of
from tests.support.comparisons import assert_same_model, windows

Y = datasets.planted(900, 6, 2, 2, seed=0)[0] + 1e4


@pytest.fixture(params=["hdf5", "zarr"])
def on_disk(request, tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:

        def store(values):
            name = str(len(file))
            file[name] = values
            return file[name] if request.param == "hdf5" else zarr.array(values, chunks=(50, 4))

        yield store


@pytest.mark.parametrize("dtype", ["f8", "f4", ">f8"])
@pytest.mark.parametrize("options", [{}, {"max_rank": 4}, {"order": "auto"}])
def test_arrays_on_disk_give_what_arrays_in_memory_do(on_disk, monkeypatch, dtype, options):
    monkeypatch.setattr(chunks, "CHUNK_CELLS", 700)
    data = (Y - 1e4).astype(dtype)
    data[[100, 116, 117, 500], 2] = np.nan
    stored = on_disk(data)
    options = {"order": 2, "missing": "drop", "tol": 1e-10} | options
    model, expected = (PredVAR(2, **options).fit([rows, Y[:90] - 1e4]) for rows in (stored, data))
    assert_same_model(model, expected, 1e-6)
    for method in "transform", "predict", "score", "log_likelihood":
        assert_allclose(getattr(expected, method)(stored), getattr(expected, method)(data))
    assert_allclose(expected.forecast(stored, 3).mean, expected.forecast(data, 3).mean)


@pytest.mark.parametrize("shape", [(200, 60), (60, 200)])
def test_wide_arrays_on_disk(on_disk, shape):
    data = datasets.planted(*shape, 2, 2, seed=0)[0]
    assert_same_model(PredVAR(2, 2).fit(on_disk(data)), PredVAR(2, 2).fit(data))


def test_a_bad_cell_on_disk_is_named(on_disk):
    with pytest.raises(ValueError, match="row 700, column 0"):
        PredVAR(2, 2).fit(on_disk(np.where(np.arange(900)[:, None] == 700, np.inf, Y)))


def test_an_hdf5_array_is_read_in_blocks(tmp_path):
    data = np.tile(datasets.planted(20_000, 50, 3, 2, seed=0)[0], (10, 1))
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["y"] = data
        tracemalloc.start()
        PredVAR(3, 2).fit(file["y"]).forecast(file["y"], 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < data.nbytes / 8


def plain(moments):
    """Return the sums of the windows' outer products, about 1e4 and in the data's units."""
    return moments.about(np.full(6, 1e4), np.ones(6)).products


@given(st.lists(st.integers(1, 899), max_size=6, unique=True).map(sorted), st.integers(1, 4))
def test_folds_are_sums_of_blocks_and_seams(cuts, order):
    rows = Rows.of(np.split(Y, cuts))
    for parts, sums in zip(split(rows), fold_moments(rows, order), strict=True):
        for part, moments in zip(parts, sums, strict=True):
            stacked = windows(part.segments(order), order) - 1e4
            assert moments.count == len(stacked)
            assert_allclose(plain(moments), stacked.T @ stacked, atol=1e-8)


def test_moments_scale():
    first = moments_of(Rows.of([Y[:300]]), 2)
    assert_allclose(plain(first * 0.25), plain(first) / 4, atol=1e-9)
    assert (first * 0.25).n_effective == pytest.approx(298)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
@pytest.mark.parametrize("shape", [(400, 150), (150, 400)])
def test_select_size_on_wide_data(shape):
    data = datasets.planted(*shape, 3, 2, seed=1)[0]
    estimator = PredVAR(3, 2, shrinkage=10, tol=1e-8)
    assert select_size(data, range(1, 6), [1, 2], "cv").n_components == 3
    score = select_size(data, [2, 3], [1, 2], "rrmfpe-first-order", estimator=estimator).table[1, 1]
    assert score == pytest.approx(estimator.fit(data).objective_ + 36 / (shape[0] - 2), abs=1e-6)
