"""Arrays on disk are read as the numbers that they stand for, and a part at a time."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from predvar import Forecaster, Monitor, PredVAR, datasets
from predvar._data import stored
from predvar._data.empty_channels import training_rows
from predvar._frames.reading import read_rows
from tests.support.comparisons import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

Y = datasets.planted(600, 5, 2, 2, seed=0)[0]


@pytest.fixture(params=["hdf5", "zarr"])
def store(request, tmp_path):
    with h5py.File(tmp_path / "rows.h5", "w") as file:

        def put(values, **attributes):
            if request.param == "zarr":
                array = zarr.array(values, chunks=(250, 5), zarr_format=2)
            else:
                array = file.create_dataset(str(len(file)), data=values)
            array.attrs.update(attributes)
            return array

        yield put


@pytest.mark.parametrize("dtype", ["<f2", ">f2", "<f4", ">f4", "<f8", ">f8", "<i2", ">i4"])
def test_any_type_and_byte_order_is_read(store, dtype):
    values = (30 * Y).astype(dtype)
    array = store(values)
    plain = values.astype(float)
    expected = PredVAR(2, 2, half_life=100).fit(plain).predict(plain)
    for given in array, np.asarray(array):
        found = PredVAR(2, 2, half_life=100).fit(given).predict(given)
        assert_allclose(found, expected, atol=0.01)
        assert len(Monitor(PredVAR(2, 2)).fit(given).check(given).alarm) == len(Y)
        assert np.isfinite(Forecaster().fit(given).forecast(given, 2).mean).all()


@pytest.mark.parametrize("name", ["_FillValue", "missing_value"])
def test_fill_values_are_gaps_and_packed_numbers_are_unpacked(store, name):
    packed = (100 * Y).astype("i2")
    packed[100:105, 1] = -32768
    array = store(packed, scale_factor=0.01, add_offset=280.0, **{name: -32768})
    meant = np.where(packed == -32768, np.nan, packed * 0.01 + 280)
    model = PredVAR(2, 2, missing="drop", tol=1e-10)
    assert_same_model(model.fit(array), PredVAR(**model.get_params()).fit(meant), 1e-6)
    with pytest.raises(ValueError, match=r"missing value.*row 100, column 1"):
        PredVAR(2, 2).fit(array)


def test_a_fill_value_is_rounded_as_the_cells_are(store):
    array = store(np.array([[1, -999.9]], "f4"), _FillValue=-999.9)
    assert_array_equal(read_rows(array, "drop").runs[0][:], [[1, np.nan]])


def test_a_scale_that_cannot_be_obeyed_is_refused(store):
    with pytest.raises(ValueError, match="scale_factor"):
        PredVAR(2, 2).fit(store(Y, scale_factor=[1, 2, 3, 4, 5]))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9999.0}, {"_FillValue": -1, "dtype": "i4", "add_offset": 9.0}]
)
def test_what_xarray_wrote_is_decoded_however_it_is_opened(version, encoding):
    values = np.round(10 * Y + 500)
    place = zarr.storage.MemoryStore()
    values[7, 2] = np.nan
    data = xr.Dataset({"y": (("time", "site"), values)})
    data.to_zarr(place, zarr_format=version, encoding={"y": encoding})
    raw = [xr.open_zarr(place, mask_and_scale=False, chunks=each).y for each in (None, {})]
    for given in zarr.open_group(place)["y"], *raw:
        assert_array_equal(read_rows(given, "drop").runs[0][:], values)


class CountingStore(zarr.storage.MemoryStore):
    n_reads = 0

    async def get(self, key, prototype=None, byte_range=None):
        self.n_reads += key.startswith("c/")
        return await super().get(key, prototype, byte_range)


def test_a_stored_chunk_is_decoded_a_few_times():
    values = datasets.planted(40_000, 50, 2, 2, seed=0)[0]
    place = CountingStore()
    array = zarr.create_array(place, data=values, chunks=(20_000, 50))
    place.n_reads = 0
    PredVAR(2, 2, missing="drop").fit(array)
    assert place.n_reads <= 4 * array.nchunks


def test_chunks_of_whole_columns_do_not_make_one_band():
    array = zarr.create_array({}, shape=(1_000_000, 100), dtype="f8", chunks=(1_000_000, 1))
    assert max(np.diff(stored.band_edges(array, 1000))) < 100_000


@pytest.mark.parametrize("form", ["array", "turned", "reversed", "dataset", "reversed dataset"])
def test_a_lazily_opened_xarray_is_never_read_whole(form, monkeypatch):
    values = datasets.planted(60_000, 20, 2, 2, seed=0)[0]
    place = zarr.storage.MemoryStore()
    coords = {"time": pd.date_range("2000", periods=len(values), freq="h"), "site": range(20)}
    array = xr.DataArray(values, coords, ("time", "site"), name="y")
    array["site"] = np.array([f"s{j}" for j in range(20)], dtype=object)
    data = array[::-1] if "reversed" in form else array.T if form == "turned" else array
    data = data.to_dataset("site") if "dataset" in form else data.to_dataset()
    data.chunk(time=5000).to_zarr(place)
    opened = xr.open_zarr(place, chunks=None)
    given = opened if "dataset" in form else opened.y
    sizes = []
    read = stored.Variables.__getitem__
    monkeypatch.setattr(
        stored.Variables, "__getitem__", lambda *key: sizes.append((x := read(*key)).size) or x
    )
    model = PredVAR(2, 2).fit(given)
    assert_allclose(model.score(given), PredVAR(2, 2).fit(values).score(values))
    assert model.forecast(given, 2).mean.time[0] > array.time[-1]
    assert model.transform(given).time.equals(given.time)
    assert 0 < max(sizes) <= values.size / 2 + 2 * 20  # a band and its history
    assert not any(each.variable._in_memory for each in opened.values())


def test_an_empty_channel_is_zeroed_in_any_block_of_a_store():
    values = np.arange(24.0).reshape(4, 6)
    values[:, 4] = np.nan
    rows = read_rows(zarr.array(values, chunks=(4, 2)), "fill")
    run = training_rows(rows).runs[0]
    np.testing.assert_array_equal(run[1:3, 4:6], np.nan_to_num(values)[1:3, 4:6])
