"""A field gives the results of its sea cells, stacked by hand, and gets them back on its grid."""

import json
import pickle
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import predvar
from predvar import DataWarning, Forecaster, Monitor, PredVAR, datasets
from predvar._frames.channel_tables import label_channels
from predvar._frames.reading import read_rows

DAYS = pd.date_range("2020-01-01", periods=300)
SEA = np.ones((4, 5), bool)
SEA[0] = SEA[2, 1] = SEA[3, 4] = False
ROWS = datasets.planted(len(DAYS), int(SEA.sum()), 2, 2, seed=0)[0]


def on_the_sea(rows):
    values = np.full((len(rows), *SEA.shape), np.nan, rows.dtype)
    values[:, SEA] = rows
    return values


FIELD = xr.DataArray(
    on_the_sea(ROWS),
    {
        "time": DAYS,
        "lat": ("lat", [-10.1, 0.1, 10.1, 20.1], {"units": "degrees_north"}),
        "lon": [0, 30, 60, 90, 120],
    },
    ("time", "lat", "lon"),
)
FIELD.values.flags.writeable = False
CURVED = xr.DataArray(
    FIELD.values,
    {"time": DAYS, "lat": (("x", "y"), np.arange(20.0).reshape(5, 4))},
    ("time", "y", "x"),
)


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(FIELD)


@pytest.fixture(scope="module")
def stacked():
    return PredVAR(2, 2).fit(ROWS)


def assert_holds(result, rows, like=FIELD):
    """The result has these rows in its sea cells, and the dimensions and grid of `like`."""
    assert result.dims == like.dims
    for name, coordinate in like.coords.items():
        if "time" not in coordinate.dims:
            assert result[name].variable.equals(coordinate.variable)
    assert_allclose(result.transpose("time", ...), on_the_sea(rows), atol=1e-7)


def test_attributes_hold_the_kept_cells_in_the_order_of_the_grid(model, stacked):
    assert model.n_features_in_ == SEA.sum()
    assert_allclose(model.loadings_, stacked.loadings_)
    assert_allclose(model.mean_, ROWS.mean(axis=0))
    assert model.feature_names_in_[1] == "lat=0.1, lon=30"
    assert_allclose(model.transform(ROWS), stacked.transform(ROWS))


@pytest.mark.parametrize(
    "field",
    [
        FIELD,
        CURVED,
        FIELD.drop_vars(["time", "lat", "lon"]),
        FIELD.transpose("lat", "time", "lon"),
        FIELD.chunk(time=70, lat=1, lon=2),
        FIELD.chunk(lat=1),
        FIELD.assign_coords(lon=list("abcde"), lat=pd.to_timedelta(range(4), "h")),
    ],
    ids=["plain", "curvilinear", "bare", "time inside", "dask", "dask by cells", "odd labels"],
)
def test_every_result_returns_on_the_grid_also_after_saving(field, stacked, tmp_path):
    fitted = PredVAR(2, 2).fit(field)
    fitted.save(tmp_path / "model.npz")
    for each in fitted, predvar.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fitted)):
        latent = each.transform(field)
        assert latent.dims == ("time", "latent")
        assert_allclose(latent, stacked.transform(ROWS), atol=1e-7)
        assert_holds(each.predict(field), stacked.predict(ROWS), field)
        assert_holds(each.forecast(field, 3).upper, stacked.forecast(ROWS, 3).upper, field)
        assert_holds(each.decompose(field).static, stacked.decompose(ROWS).static, field)
        assert_holds(each.inverse_transform(latent), stacked.decompose(ROWS).dynamic, field)
        assert_allclose(each.components(), on_the_sea(stacked.loadings_.T), atol=1e-7)
        xr.testing.assert_identical(each.components(), fitted.components())


DEEP = xr.concat([FIELD, FIELD.copy(data=FIELD.values[::-1])], pd.Index([5, 50], name="depth"))


@given(st.permutations(DEEP.dims), st.permutations(DEEP.dims), st.permutations(range(5)))
def test_no_order_of_dimensions_or_labels_matters(fitted_order, given_order, longitudes):
    rows = np.hstack([ROWS, ROWS[::-1]])
    expected = PredVAR(2, 2, shrinkage=0).fit(rows).predict(rows)
    fitted = PredVAR(2, 2, shrinkage=0).fit(DEEP.transpose(*fitted_order))
    found = fitted.predict(DEEP.transpose(*given_order).isel(lon=longitudes))
    assert found.dims == tuple(given_order)
    for depth, part in zip([5, 50], np.hsplit(expected, 2), strict=True):
        assert_allclose(found.sel(depth=depth).transpose(*FIELD.dims), on_the_sea(part), atol=1e-4)


@pytest.mark.parametrize(
    "field",
    [
        FIELD.isel(lat=slice(None, None, -1)),
        FIELD.reindex(lon=[-30, 0, 15, 30, 60, 90, 120], fill_value=1.0),
        FIELD.assign_coords(lat=FIELD.lat.astype(np.float32)),
        FIELD.fillna(7.0),
        FIELD.fillna(-999.0).assign_attrs(_FillValue=-999.0),
        FIELD.to_dataset(name="sst").assign(crs=0, time_bnds=(("time", "nv"), np.ones((300, 2)))),
    ],
    ids=["reversed", "larger", "float32 labels", "values on land", "fill value", "dataset"],
)
def test_later_input_is_matched_to_the_grid(model, stacked, field):
    assert_allclose(model.predict(field), on_the_sea(stacked.predict(ROWS)))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (FIELD.assign_coords(lon=FIELD.lon + 1), "another grid.*'lon' lacks 0, 30.*interp_like"),
        (FIELD.isel(lat=[0, 1, 2]), "'lat' lacks 20.1"),
        (FIELD.isel(lat=[0, 1, 2, 3, 3]), "repeats a label"),
        (FIELD.drop_vars("lat").isel(lat=[0, 1]), "length 2, but 4"),
        (FIELD.rename(lat="y"), r"needs time and \('lat', 'lon'\).*rename"),
        (FIELD.stack(cell=["lat", "lon"]), "unstack"),
        (FIELD.isel(time=0), r"isel\(time=\[-1\]\)"),
        (FIELD.isel(time=[]), "no rows"),
        (xr.Dataset({"u": FIELD, "v": FIELD}), r"'u', 'v'.*Y\['u'\].*to_dataarray"),
    ],
)
def test_another_grid_is_refused(model, field, message):
    with pytest.raises(ValueError, match=message):
        model.predict(field)


def test_a_curvilinear_grid_is_checked_by_its_coordinates():
    with pytest.raises(ValueError, match="'lat' differs"):
        PredVAR(2, 2).fit(CURVED).predict(CURVED.isel(x=slice(None, None, -1)))


def test_a_model_of_a_table_refuses_a_field(stacked):
    with pytest.raises(ValueError, match="got a field"):
        stacked.predict(FIELD)


def test_a_field_without_values_is_refused():
    for field in FIELD * np.nan, FIELD[:0]:
        with pytest.raises(ValueError, match="No cell of the field has a value"):
            PredVAR(2, 2).fit(field)


@pytest.mark.parametrize("name", ["trial", "Members", "batches", "run"])
def test_runs_are_not_taken_for_channels(name):
    trials = xr.concat([FIELD, FIELD], name)
    with pytest.raises(ValueError, match=rf"list\(Y.transpose\('{name}', ...\)\)"):
        PredVAR(2, 2).fit(trials)
    assert PredVAR(2, 2).fit(list(trials.transpose(name, ...))).n_features_in_ == SEA.sum()


def test_time_is_not_guessed_in_silence():
    with pytest.warns(DataWarning, match="'dim_0', is taken"):
        PredVAR(2, 2).fit(xr.DataArray(FIELD.values))
    by_dates = FIELD.rename(time="valid").transpose("lat", "lon", "valid")
    assert PredVAR(2, 2).fit(by_dates).transform(by_dates).dims == ("valid", "latent")


@pytest.mark.parametrize("row", [0, 40])
@pytest.mark.parametrize(
    ("field", "name"),
    [
        (FIELD, "lat=10.1, lon=90"),
        (FIELD.chunk(lat=1), "lat=10.1, lon=90"),
        (CURVED, "y=2, x=3, lat=14.0"),
    ],
)
def test_a_gap_is_named_by_its_cell(field, name, row):
    gapped = field.copy()
    gapped[row, 2, 3] = np.nan
    with pytest.raises(ValueError, match=f"row {row}, column '{name}'"):
        PredVAR(2, 2).fit(gapped)


def test_gaps_are_filled_and_land_is_not():
    rows = ROWS.copy()
    rows[50:60, 3] = np.nan
    field = FIELD.copy(data=on_the_sea(rows))
    found = PredVAR(2, 2, missing="fill").fit(field).impute(field, return_std=True)
    expected = PredVAR(2, 2, missing="fill").fit(rows).impute(rows, return_std=True)
    for result, table in zip(found, expected, strict=True):
        assert_holds(result, table)


def test_a_cell_is_kept_if_any_run_has_it(stacked):
    runs = [FIELD[:150], FIELD[150:].transpose("lon", "time", "lat"), FIELD[:0]]
    expected = PredVAR(2, 2).fit([ROWS[:150], ROWS[150:]])
    assert_allclose(PredVAR(2, 2).fit(runs[:2]).loadings_, expected.loadings_, atol=1e-7)
    assert read_rows(runs[::-1], "raise").n_channels == SEA.sum()
    with pytest.raises(ValueError, match=r"'lat=0.1, lon=30' of run 0"):
        PredVAR(2, 2).fit([FIELD.where(FIELD.lon != 30), FIELD])
    with pytest.raises(ValueError, match=r"In run 1: .*another grid"):
        PredVAR(2, 2).fit([FIELD, FIELD[:, 1:]])


def test_streams_windows_and_batches(stacked, tmp_path):
    maps = on_the_sea(stacked.loadings_.T)
    PredVAR(2, 2).partial_fit(FIELD[:3]).save(tmp_path / "stream.npz")
    stream = predvar.load(tmp_path / "stream.npz").partial_fit(FIELD[3:, ::-1].T)
    assert_allclose(stream.components(), maps, atol=1e-6)
    assert_allclose(predvar.fit_many(PredVAR(2, 2), [FIELD])[0].components(), maps, atol=1e-6)
    with pytest.raises(TypeError, match="For one, use fit"):
        predvar.fit_many(PredVAR(2, 2), FIELD)
    windows = [predvar.fit_rolling(PredVAR(2, 2), Y, 200, 50) for Y in (FIELD, ROWS)]
    for found, expected in zip(*windows, strict=True):
        assert_holds(found.predict(FIELD), expected.predict(ROWS))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cell_that_wakes_up_after_the_first_chunk_is_reported(lazy):
    field = FIELD.copy()
    field[:100, 2, 3] = np.nan
    if lazy:
        field = field.chunk(time=50, lat=2)
    stream = PredVAR(2, 2).partial_fit(field[:50]).partial_fit(field[50:100])
    stream.partial_fit(field[:0])
    with pytest.warns(DataWarning, match="the first chunk.*: 'lat=10.1, lon=90'. These values"):
        stream.partial_fit(field[100:])
    assert stream.n_features_in_ == SEA.sum() - 1
    stream.predict(field)  # Other methods ignore such values in silence.


def test_the_monitor(tmp_path):
    Monitor(PredVAR(2, 2)).fit(FIELD).save(tmp_path / "monitor.npz")
    monitor = predvar.load(tmp_path / "monitor.npz")
    expected = Monitor(PredVAR(2, 2)).fit(ROWS)
    assert_holds(monitor.contributions(FIELD), expected.contributions(ROWS))
    combined = monitor.check(FIELD).combined
    assert combined.dims == ("time",)
    assert_allclose(combined, expected.check(ROWS).combined)
    live = monitor.live()
    for row in range(4):
        live.check(FIELD[row].T)
    last = live.check(FIELD[4].to_dataset(name="sst"))
    assert last.combined == pytest.approx(float(combined[4]))


def test_the_forecaster(tmp_path):
    Forecaster(PredVAR(2, 2), 3, seasons=7).fit(FIELD).save(tmp_path / "forecaster.npz")
    forecaster = predvar.load(tmp_path / "forecaster.npz")
    expected = Forecaster(PredVAR(2, 2), 3, seasons=7).fit(ROWS)
    ahead = forecaster.forecast(FIELD, 3).mean
    assert_holds(ahead, expected.forecast(ROWS, 3).mean)
    assert ahead.time[0] == DAYS[-1] + pd.Timedelta(days=1)
    assert_holds(forecaster.predict(FIELD), expected.predict(ROWS))


def test_a_field_of_inputs_is_saved(tmp_path):
    Y = pd.DataFrame(ROWS[:, 6:], DAYS)[:-2]
    inputs = FIELD[:, :2]
    fitted = Forecaster(PredVAR(2, 2), 2).fit(Y, inputs=inputs[:-2])
    fitted.save(tmp_path / "forecaster.npz")
    found = predvar.load(tmp_path / "forecaster.npz").forecast(Y, 2, inputs=inputs[:, ::-1])
    assert_allclose(found.mean, fitted.forecast(Y, 2, inputs=inputs).mean)


@pytest.mark.filterwarnings("ignore:despike")
def test_despike():
    rows = ROWS.copy()
    rows[100, 4] += 1000
    assert_holds(predvar.despike(FIELD.copy(data=on_the_sea(rows))), predvar.despike(rows))


def test_dask_stays_lazy(model):
    def refuse(*_, **__):
        raise AssertionError("computed")

    field = FIELD.chunk(time=100, lat=2, lon=2)
    with dask.config.set(scheduler=refuse):
        latent = model.transform(field)
        results = [latent, model.predict(field), model.inverse_transform(latent)]
    assert all(each.chunks for each in results)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("chunks", [(20, 30, 40), (120, 4, 10)])
@pytest.mark.parametrize("order", [("time", "y", "x"), ("x", "time", "y")])
def test_a_field_on_disk_stays_there(tmp_path, chunks, order):
    rows = datasets.planted(120, 1200, 2, 1, seed=1)[0]
    coords = {"time": DAYS[:120], "y": range(30), "x": range(40)}
    field = xr.DataArray(rows.reshape(120, 30, 40), coords, name="sst")
    field = field.where(field.x > field.y).transpose(*order)
    sizes = dict(zip(coords, chunks, strict=True))
    field[{"time": slice(None, None, -1)}].chunk(sizes).to_zarr(tmp_path / "field.zarr")
    opened = xr.open_dataarray(tmp_path / "field.zarr", engine="zarr", chunks=None)
    assert read_rows(opened, "raise").place == "chunks"
    fitted = PredVAR(2, 1).fit(opened)
    expected = PredVAR(2, 1).fit(field)
    found = fitted.predict(opened.isel(y=slice(None, None, -1))).sortby("time")
    xr.testing.assert_allclose(found, expected.predict(field), atol=1e-3)
    xr.testing.assert_allclose(
        fitted.forecast(opened, 2).mean, expected.forecast(field, 2).mean, atol=1e-3
    )
    assert not opened.variable._in_memory


def test_a_large_field_is_neither_copied_nor_named_cell_by_cell():
    field = xr.DataArray(np.ones((8, 500, 400), np.float32), dims=("time", "y", "x"))
    tracemalloc.start()
    try:
        rows = read_rows(field, "raise")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.shares_memory(rows.runs[0], field.values)
    assert peak < 20 * rows.n_channels  # a string alone takes over 50 bytes


def test_components_carry_the_labels_of_the_fit(model, stacked):
    maps = model.components()
    assert maps.dims == ("latent", "lat", "lon")
    assert maps.latent.values.tolist() == ["v1", "v2"]
    assert maps.lat.attrs == {"units": "degrees_north"}
    frame = pd.DataFrame(ROWS).add_prefix("tag ")
    expected = pd.DataFrame(stacked.loadings_, frame.columns, pd.Index(["v1", "v2"], name="latent"))
    pd.testing.assert_frame_equal(PredVAR(2, 2).fit(frame).components(), expected)
    plain = stacked.components()
    assert_array_equal(plain, stacked.loadings_)
    assert not np.shares_memory(plain, stacked.loadings_)


def test_complex_and_empty_tables_are_labelled(model):
    for values in model.loadings_ * 1j, model.loadings_[:, :0]:
        labels = range(values.shape[1])
        maps = label_channels(values, model._names, None, dimension="mode", labels=labels)
        assert maps.dims == ("mode", "lat", "lon")
        assert_array_equal(maps, on_the_sea(values.T))


DAMAGE = {
    "lost mask": lambda grid, entries: entries.pop("grid/kept"),
    "other mask": lambda grid, entries: entries.update({"grid/kept": ~SEA}),
    "flat mask": lambda grid, entries: entries.update({"grid/kept": SEA.ravel()}),
    "short labels": lambda grid, entries: entries.update({"grid/coordinate_0": np.ones(3)}),
    "lost labels": lambda grid, entries: grid["coords"].pop(),
    "equal dims": lambda grid, entries: grid.update(dims=["lat", "lat"]),
    "nested dims": lambda grid, entries: grid["coords"][0].update(dims=[["lat"]]),
    "other name": lambda grid, entries: grid["coords"][0].update(name="lon"),
    "time axis": lambda grid, entries: grid.update(time_axis=3),
    "objects": lambda grid, entries: grid["coords"][1].update(time_type="O"),
    "time unit": lambda grid, entries: grid["coords"][1].update(time_type="datetime64[x]"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_grid_is_refused(model, tmp_path, damage):
    path = tmp_path / "model.npz"
    model.save(path)
    with np.load(path) as file:
        entries = dict(file)
    header = json.loads(entries.pop("header").item())
    DAMAGE[damage](header["estimator"]["names"], entries)
    np.savez(path, header=np.array(json.dumps(header).encode()), **entries)
    with pytest.raises(ValueError, match=r"Cannot load .* damaged"):
        predvar.load(path)


def test_the_sea_temperature_fits_as_it_is_fetched(data_folder):
    sea = datasets.fetch("hadisst")
    fitted = PredVAR(10, 2).fit(sea)
    assert fitted.n_features_in_ == 513
    ahead = fitted.forecast(sea, 12).mean
    assert ahead.time.dt.month.values.tolist() == list(range(1, 13))
    assert_array_equal(ahead[0].isnull(), sea[0].isnull())
