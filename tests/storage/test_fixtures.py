"""The files in tests/fixtures open, and give the results that they gave when they were written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import predvar
from tests.storage.helpers import (
    DATED,
    FIELD,
    FIXTURES,
    ROWS,
    SEASONAL,
    VERSION_2,
    VERSION_3,
    rows_for,
    unpack,
    use,
)

pytestmark = pytest.mark.filterwarnings("ignore:No value was observed")


def version_1(name):
    """Return what a file of synthetic data holds, and what that gave when it was written."""
    with np.load(FIXTURES / "v1_expected.npz") as file:
        expected = {key.split("/")[1]: file[key] for key in file if key.startswith(f"{name}/")}
    loaded = predvar.load(FIXTURES / f"v1_{name}.npz")
    assert repr(loaded) == expected["repr"]
    return loaded, expected


@pytest.mark.parametrize(
    "name", ["selected", "wide", "no_dynamics", "stream", "stream_auto_order", "stream_early"]
)
def test_version_1_estimators_give_what_they_gave(name):
    model, expected = version_1(name)
    rows = expected["rows"]
    rtol = 1e-5 if name.startswith("stream") else 1e-10  # a stream is solved anew, to its `tol`
    assert_allclose(model.predict(rows), expected["predict"], rtol=rtol)
    upper = expected["upper"]
    if name == "stream_early":  # it holds rows and no model, so today's fit holds some of them out
        with np.load(FIXTURES / f"v1_{name}.npz") as file:
            again = type(model)(1, 1, shrink_to="variance").fit(file["stream/waiting"])
        upper = again.forecast(rows, 2).upper
    assert_allclose(model.forecast(rows, 2).upper, upper, rtol=rtol)
    assert_allclose(model.log_likelihood(rows), expected["log_likelihood"], rtol=rtol)
    if name == "selected":
        assert model.feature_names_in_.tolist() == ["flow", 7, "Δp"]
        assert_array_equal(model.selection_.table, expected["table"])
    if name == "wide":
        assert_array_equal(model.held_out_predictability_, expected["held_out"])
    if name not in ("wide", "no_dynamics"):
        assert_allclose(model.partial_fit(rows).predict(rows), expected["continued"], rtol=1e-5)


def test_a_version_1_monitor_gives_what_it_gave():
    monitor, expected = version_1("monitor")
    assert_array_equal(monitor.limits_, expected["limits"])
    assert_array_equal(monitor.estimator.init, np.eye(5, 2))
    assert_allclose(monitor.check(expected["rows"]), expected["check"], rtol=1e-8)


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_files_give_what_they_gave(name):
    with np.load(FIXTURES / "v2_expected.npz") as expected:
        loaded = predvar.load(FIXTURES / f"v2_{name}.npz")
        assert_allclose(use(loaded), expected[name], rtol=1e-9, atol=1e-12)
        if name in ("estimator", "forgetting"):  # a stream is solved anew, to its `tol`
            assert_allclose(use(loaded.partial_fit(ROWS)), expected[f"{name} continued"], atol=1e-5)


@pytest.mark.parametrize("name", ["checked", "shrunk"])
def test_version_3_files_give_what_they_gave(name):
    loaded = predvar.load(FIXTURES / f"v3_{name}.npz")
    with np.load(FIXTURES / "v3_expected.npz") as expected:
        assert_allclose(use(loaded), expected[name], rtol=1e-9, atol=1e-12)
    if name == "checked":
        assert (loaded.shrink_to_, loaded.selection_.check.passed) == ("noise", True)
    else:
        assert_allclose(loaded.shrink_to_, ROWS.var(axis=0) / 2)


def version_3(name):
    return predvar.load(FIXTURES / f"v3_{name}.npz")


def expected_of(name):
    with np.load(FIXTURES / "v3_optional_expected.npz") as expected:
        return expected[name]


@pytest.mark.parametrize("name", ["lagged", "field", "dated", "repeats", "by_phase"])
def test_models_with_optional_entries_give_what_they_gave(name):
    assert_allclose(use(version_3(name)), expected_of(name), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["interleaved_sums", "unobserved"])
def test_unsolved_streams_give_what_they_gave(name):
    """A stream is solved anew, so it agrees only to the solver's tolerance."""
    assert_allclose(use(version_3(name)), expected_of(name), atol=1e-5)


@pytest.mark.parametrize(
    "name", ["lagged", "interleaved_rows", "interleaved_sums", "field", "dated", "unobserved"]
)
def test_streams_with_optional_entries_go_on(name):
    model = version_3(name)
    model.partial_fit(rows_for(model))
    assert_allclose(use(model), expected_of(f"{name} continued"), atol=1e-5)


def test_a_field_keeps_its_grid_and_its_land():
    maps = version_3("field").components()
    assert maps.dims == ("latent", "lat", "lon")
    assert maps.lat.attrs == FIELD.lat.attrs
    assert_array_equal(maps.surveyed, FIELD.surveyed)
    assert_array_equal(maps[0].isnull(), FIELD[0].isnull())


def test_a_dated_model_keeps_its_time_step():
    with pytest.warns(predvar.DataWarning, match="those of the fit were 1:00:00 apart"):
        version_3("dated").predict(DATED[::2])


def test_a_monitor_keeps_the_repeats_that_it_allows():
    frozen = ROWS.copy()
    frozen[100:, 0] = frozen[100, 0]
    with pytest.warns(predvar.DataWarning, match="frozen"):
        version_3("repeats").check(frozen)


def test_a_forecaster_keeps_its_usual_error():
    shifted = SEASONAL.copy()
    shifted[-3:] += 50
    with pytest.warns(predvar.DataWarning, match="far outside"):
        version_3("by_phase").forecast(shifted)


@pytest.mark.parametrize("name", VERSION_3)
def test_saving_again_writes_the_same_entries_and_header(name, tmp_path):
    """What is written may grow, but nothing that version 3 has may move or change."""
    header, entries = unpack(FIXTURES / f"v3_{name}.npz")
    version_3(name).save(tmp_path / "again.npz")
    new_header, new_entries = unpack(tmp_path / "again.npz")
    assert_contains(new_header, header)
    for entry, array in entries.items():
        assert_array_equal(new_entries[entry], array, err_msg=entry, strict=True)


def assert_contains(new, old):
    if not isinstance(old, dict):
        assert new == old
        return
    for key, value in old.items():
        assert_contains(new[key], value)
