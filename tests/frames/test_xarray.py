"""Labelled arrays are matched by their labels, and come back as they went in."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from predvar import Monitor, PredVAR, load
from predvar._frames.reading import read_row, read_rows
from predvar._runtime.warnings import GuessedTimeWarning
from tests.support.frame_kinds import HOURS, NAMES, ROWS, read

xr = pytest.importorskip("xarray")

ARRAY = xr.DataArray(ROWS, {"time": HOURS, "site": NAMES}, ("time", "site"))
ARRAY = ARRAY.assign_coords(height=("site", [1, 2, 3]), shift=("time", HOURS.hour // 8), plant="A")


@pytest.fixture(scope="module")
def model():
    return PredVAR(2, 2).fit(ARRAY)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("given", [ARRAY, ARRAY.T, ARRAY[:, ::-1], ARRAY[::-1].T])
def test_any_arrangement_gives_the_same_labelled_result(model, given, lazy):
    given = given.chunk({"time": 100}) if lazy else given
    assert PredVAR(2, 2).fit(given).score(ARRAY) == pytest.approx(model.score(ROWS))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        predicted = model.predict(given)
        latent = model.transform(given)
        rebuilt = model.inverse_transform(latent)
    for result in predicted, latent, rebuilt:
        assert dask.is_dask_collection(result) == lazy
        assert result.time.equals(given.time)
    assert predicted.dims == given.dims
    expected = ARRAY.copy(data=model.predict(ROWS))
    xr.testing.assert_allclose(predicted.sortby("time").transpose("time", ...), expected)
    assert_allclose(latent.sortby("time").sel(latent="v2"), model.transform(ROWS)[:, 1])
    ahead = model.forecast(given, 2).mean.transpose("time", "site")
    assert ahead.indexes["time"].equals(HOURS.shift(2)[-2:])
    assert ahead.height.values.tolist() == [1, 2, 3]
    assert_allclose(ahead, model.forecast(ROWS, 2).mean)


@pytest.mark.parametrize(
    "array",
    [
        xr.DataArray(ROWS),
        xr.DataArray(ROWS.T, dims=("site", "time")),
        xr.DataArray(ROWS.T, {"when": HOURS.rename("when")}, ("site", "when")),
        xr.DataArray(ROWS.T, {"when": list(HOURS.astype(str))}, ("site", "when")),
        xr.DataArray(ROWS.T, {"stamp": ("row", HOURS)}, ("site", "row")),
        xr.DataArray(ROWS.T[::-1], {"site": NAMES[::-1]}, ("site", "row")),
    ],
)
def test_the_time_dimension_is_found(model, array):
    assert model.score(array) == pytest.approx(model.score(ROWS))
    assert model.predict(array).dims == array.dims
    assert model.forecast(array, 4).mean.size == 12


def test_a_dataset_has_a_variable_for_each_channel(model):
    dataset = xr.Dataset({name: ARRAY.sel(site=name, drop=True) for name in NAMES[::-1]})
    assert_allclose(model.predict(dataset)["flow"], model.predict(ROWS)[:, 0])
    assert list(model.transform(dataset)) == ["v1", "v2"]
    assert model.forecast(dataset, 1).mean.time[0] == HOURS.shift(1)[-1]
    assert read(dataset).labels.names == tuple(NAMES[::-1])
    with pytest.raises(ValueError, match=r"Y\[name\]"):
        read(ARRAY.to_dataset(name="flow"))


def test_a_stacked_field_unstacks_again():
    field = xr.DataArray(
        np.c_[ROWS, ROWS[::-1, 0]].reshape(300, 2, 2),
        {"time": HOURS, "lat": [10.5, 11.5], "lon": [3, 4]},
    )
    values, labels, _ = read(field.stack(cell=["lat", "lon"]))
    for result in labels.wrap(values), labels.wrap(values, labels.names, labels.columns):
        xr.testing.assert_identical(result.unstack("cell"), field)


def test_the_monitor_reads_labels(model):
    monitor = Monitor(PredVAR(2, 2)).fit(ARRAY)
    found = monitor.check(ARRAY.T[::-1])
    assert found.alarm.indexes["time"].equals(HOURS)
    assert_allclose(found.combined, monitor.check(ROWS).combined)
    live = monitor.live()
    last = [live.check(row) for row in ARRAY[:5, ::-1]][-1]
    assert last.combined == pytest.approx(float(found.combined[4]))


def test_missing_labels_are_named_and_empty_ends_are_no_data(model):
    with pytest.raises(ValueError, match="missing the column 'temp'"):
        model.score(ARRAY[:, :2])
    padded = ARRAY.reindex(time=pd.date_range(HOURS[0], periods=302, freq="h"))
    assert_array_equal(read(padded).values, ROWS)


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
@pytest.mark.parametrize("freq", ["D", "MS"])
@pytest.mark.filterwarnings("ignore::predvar._runtime.warnings.TimeStepWarning")
def test_the_calendars_of_climate_models_continue(model, calendar, freq):
    pytest.importorskip("cftime")
    times = xr.date_range("2000-01-01", periods=302, freq=freq, calendar=calendar, use_cftime=True)
    array = xr.DataArray(ROWS, {"when": times[:300], "site": NAMES}, ("when", "site"))
    ahead = model.forecast(array[::-1].T, 2).mean
    assert ahead.indexes["when"].equals(times[300:])
    assert_allclose(ahead.T, model.forecast(ROWS, 2).mean)


FIELD = xr.DataArray(np.c_[ROWS, ROWS[::-1, 0]].reshape(300, 2, 2), dims=("time", "y", "x"))


def test_a_grid_is_matched_by_the_names_of_its_levels(tmp_path):
    first = FIELD.stack(cell=["y", "x"])
    second = FIELD.stack(cell=["x", "y"])
    fitted = PredVAR(2, 1).fit(first)
    assert_allclose(fitted.transform(second), fitted.transform(first))
    fitted.save(tmp_path / "grid.npz")
    assert_allclose(load(tmp_path / "grid.npz").transform(second), fitted.transform(first))
    assert_allclose(fitted.predict(second).sel(y=0, x=1), fitted.predict(first).sel(y=0, x=1))
    assert_allclose(read_rows([first, second], "raise").runs[1], first)
    assert_array_equal(read_row(second[0], read(first).labels.names, 4), first[:1])
    with pytest.raises(ValueError, match="stacked from"):
        fitted.transform(FIELD.rename(y="z").stack(cell=["x", "z"]))


@pytest.mark.parametrize(
    ("name", "attributes"),
    [("time_counter", {}), ("n", {"axis": "T"}), ("n", {"units": "days since 2000-01-01"})],
)
def test_time_is_found_by_a_word_or_an_attribute(name, attributes):
    array = xr.DataArray(ROWS.T, {name: (name, np.arange(300.0), attributes)}, ("site", name))
    assert_array_equal(read(array).values, ROWS)


def test_a_guess_at_the_time_dimension_is_announced():
    with pytest.warns(GuessedTimeWarning, match="'row'"):
        assert_array_equal(read(xr.DataArray(ROWS, dims=("row", "site"))).values, ROWS)


def test_a_scalar_is_no_channel_and_other_helpers_are_named():
    dataset = ARRAY.drop_vars("height").to_dataset("site").assign(crs=0)
    assert read(dataset).labels.names == tuple(NAMES)
    with pytest.raises(ValueError, match="unlike 'bounds'"):
        read(dataset.assign(bounds=(("time", "side"), ROWS[:, :2])))


def test_a_series_is_one_channel(model):
    for series in pd.Series(ROWS[:, 0], HOURS, name="flow"), ARRAY[:, 0].rename("flow"):
        found = read(series)
        assert_array_equal(found.values, ROWS[:, :1])
        assert found.labels.names == ("flow",)
        assert found.labels.index.equals(HOURS)
        with pytest.raises(ValueError, match="one channel, but 3"):
            model.score(series)
