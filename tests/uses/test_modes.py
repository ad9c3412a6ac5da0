"""The modes are those that were planted and those of DMD, and their parts add up."""

import pickle
import tracemalloc
from copy import copy
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import predvar
from predvar import BoxTiao, DataWarning, DiCCA, LaVAR, OneShot, PredVAR, datasets

Y = datasets.planted(1200, 6, 3, 2).data * [1, 10, 0.1, 1, 5, 2] + 7
NAMES = [*"abcdef"]
DAY = np.timedelta64(1, "D")


def planted_series(rng, rows, period, decay_time):
    """Return a complex AR(1) whose modulus has a mean square of 1."""
    root = np.exp(2j * np.pi / period - 1 / decay_time)
    series = lfilter([1], [1, -root], rng.standard_normal((rows, 2)) @ [1, 1j])
    return series / np.sqrt(np.mean(np.abs(series) ** 2))


def cycle(rows, period):
    angle = 2 * np.pi * np.arange(rows)[:, None] / period + [0, 1, 2]
    return np.cos(angle) + 0.1 * np.random.default_rng(0).standard_normal((rows, 3))


def parts_of(found):
    """Return (n, p, m): the part of each mode in each channel."""
    patterns = np.asarray(found.amplitude) * np.exp(1j * np.asarray(found.phase))
    return (patterns * np.asarray(found.series)[:, None, :]).real


def assert_parts_add_up(model, rows, first):
    found = model.modes(rows)
    dynamic = model.decompose(rows).dynamic - model.mean_
    assert np.isnan(found.series[:first]).all()
    assert_allclose(parts_of(found).sum(axis=2)[first:], dynamic[first:], atol=1e-7)
    assert found.variance_share.sum() == pytest.approx(model.explained_variance_ratio_.sum())
    assert (np.diff(found.variance_share) <= 0).all()


def changed(estimator, **changes):
    other = copy(estimator)
    other._solved = replace(estimator._model(), **changes)
    return other


@pytest.fixture(scope="module")
def model():
    return PredVAR(3, 2).fit(Y)


def test_planted_modes_are_found():
    rng = np.random.default_rng(0)
    rows = 40_000
    amplitude = np.array([6, 4, 2, 1, 3, 0.5])
    lead = np.array([0, 0.5, -1, 2, 1.2, -2.5])
    signed = np.array([0, 1, -1, 0.5, -0.5, 1])
    wave = planted_series(rng, rows, period=25, decay_time=60)
    drift = np.sqrt(2) * planted_series(rng, rows, period=np.inf, decay_time=15).real
    data = (wave[:, None] * amplitude * np.exp(1j * lead)).real + drift[:, None] * signed
    data += 0.01 * rng.standard_normal(data.shape)

    found = PredVAR(3, 1).fit(data).modes(data)
    assert_allclose(found.period, [25, np.inf], rtol=0.01)
    assert_allclose(found.decay_time, [60, 15], rtol=0.1)
    assert_allclose(found.amplitude, np.c_[amplitude, np.abs(signed)], atol=0.1)
    assert_allclose(found.phase[:, 0], lead, atol=0.05)
    assert_array_equal(found.phase[1:, 1], np.where(signed[1:] > 0, 0, np.pi))
    assert np.sqrt(np.mean(np.abs(found.series[:, 0] - wave) ** 2)) < 0.05
    assert np.sqrt(np.mean(np.abs(found.series[:, 1] - drift) ** 2)) < 0.1
    assert not found.series[:, 1].imag.any()
    shares = np.mean([amplitude**2 / 2, signed**2] / data.var(axis=0), axis=1)
    assert_allclose(found.variance_share, shares, atol=0.01)


def test_a_full_model_of_order_one_has_the_modes_of_exact_dmd():
    fitted = PredVAR(6, 1).fit(Y)
    snapshots = (Y - fitted.mean_).T
    left, singular, right = np.linalg.svd(snapshots[:, :-1], full_matrices=False)
    lifted = snapshots[:, 1:] @ right.T / singular
    values, vectors = np.linalg.eig(left.T @ lifted)

    found = fitted.modes()
    roots = np.exp(2j * np.pi / found.period - 1 / found.decay_time)
    assert len(found) == np.sum(values.imag >= 0)
    for root, pattern in zip(roots, (found.amplitude * np.exp(1j * found.phase)).T, strict=True):
        nearest = np.abs(values - root).argmin()
        assert root == pytest.approx(values[nearest], abs=1e-8)
        ratio = pattern / (lifted @ vectors[:, nearest])
        assert_allclose(ratio, ratio[0], rtol=1e-6)


@given(
    method=st.sampled_from([PredVAR, LaVAR, DiCCA, BoxTiao, OneShot]),
    size=st.integers(1, 4),
    order=st.integers(1, 4),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_parts_and_shares_are_those_of_the_training_rows(method, size, order, seed):
    rows = datasets.planted(500, 6, size, order, seed=seed).data
    fitted = method(size, order).fit(rows)
    assert_parts_add_up(fitted, rows, first=order - 1)
    found = fitted.modes(rows)
    assert_allclose(np.mean(np.abs(found.series[order:]) ** 2, axis=0), 1, atol=1e-6)
    parts = parts_of(found)[order:] / fitted.scale_[:, None]
    shares = np.mean(parts * parts.sum(axis=2, keepdims=True), axis=(0, 1))
    assert_allclose(found.variance_share, shares, atol=0.01 if method is DiCCA else 1e-6)
    strongest = (found.amplitude / fitted.scale_[:, None]).argmax(axis=0)
    assert not found.phase[strongest, range(len(found))].any()


def test_the_units_and_order_of_the_channels_change_nothing(model):
    units = np.array([3, 1e4, 1e-3, 1, 7, 2])
    rows = (Y * units)[:, ::-1]
    found = PredVAR(3, 2).fit(rows).modes(rows)
    expected = model.modes(Y)
    assert_allclose(found.amplitude[::-1] / units[:, None], expected.amplitude, atol=1e-3)
    assert_allclose(found.series, expected.series, atol=1e-3)


def test_a_lag_counts_in_the_callers_rows():
    runs = [Y[i::5] for i in range(5)]
    thinned = PredVAR(2, 3).fit(runs)
    lagged = changed(thinned, lag=5)
    expected = thinned.modes(runs)
    found = lagged.modes(Y)
    assert_allclose(found.period, 5 * expected.period)
    assert_allclose(found.decay_time, 5 * expected.decay_time)
    for i, series in enumerate(expected.series):
        assert_allclose(found.series[i::5], series, atol=1e-10)
    assert_allclose(lagged.modes(da.from_array(Y, (7, 6))).series, found.series, atol=1e-10)
    assert np.isnan(lagged.modes(Y[:10]).series).all()
    text = " ".join(lagged.summary(top=6).split())
    assert "Lag 5 rows" in text
    assert "v1[k-15]" in text
    assert "Lag" not in thinned.summary()


def test_no_dynamics_give_no_modes():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((500, 3)), columns=[*"abc"])
    found = PredVAR().fit(noise).modes(noise)
    assert len(found) == 0
    assert found.amplitude.shape == (3, 0)
    assert found.series.shape == (500, 0)
    assert "no modes" in repr(found)


def test_roots_that_grow_alternate_or_vanish(model):
    fitted = changed(PredVAR(3, 1).fit(Y), coefs=np.diag([1.1, -0.5, 0])[None])
    found = fitted.modes()
    expected = [(2, 1 / np.log(2)), (np.inf, 0), (np.inf, np.inf)]
    assert_allclose(sorted(zip(found.period, found.decay_time, strict=True)), expected)
    assert "grows" in repr(found)
    assert_parts_add_up(fitted, Y, first=0)

    coefs = model.coefs_.copy()
    coefs[1, :, 0] = 0  # a root at 0, which only carries an unused lag
    fitted = changed(model, coefs=coefs)
    found = fitted.modes()
    assert found.amplitude[:, found.decay_time.argmin()].max() < 1e-10
    assert_parts_add_up(fitted, Y, first=1)


@pytest.mark.parametrize(
    "matrix", [[[0.5, 0], [0, 0.5]], [[0.5, 1], [0, 0.501]], [[0.5, 1], [-1e-6, 0.5]]]
)
def test_equal_and_nearly_equal_roots_warn_and_still_add_up(matrix):
    fitted = changed(PredVAR(2, 1).fit(Y), coefs=np.array([matrix]))
    with pytest.warns(DataWarning, match="only the sum"):
        assert_parts_add_up(fitted, Y, first=0)
    assert "0*" in fitted.summary()


@pytest.mark.parametrize("root", [0, 0.5])
def test_a_defective_root_is_refused(root):
    fitted = changed(PredVAR(2, 1).fit(Y), coefs=np.array([[[root, 1.0], [0, root]]]))
    with pytest.raises(ValueError, match="does not split into modes"):
        fitted.modes()
    assert "does not split into modes" in fitted.summary()


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
def test_constant_and_unobserved_channels():
    rows = np.c_[Y, np.full(len(Y), 3.0), np.full(len(Y), np.nan)]
    fitted = PredVAR(3, 2, missing="fill").fit(rows)
    found = fitted.modes()
    assert not found.amplitude[6].any()
    assert not found.phase[6].any()
    assert np.isnan([found.amplitude[7], found.phase[7]]).all()
    assert_parts_add_up(fitted, rows, first=1)


def test_forgetting_and_streams():
    assert_parts_add_up(PredVAR(3, 2, half_life=300).fit(Y), Y, first=1)
    assert_parts_add_up(PredVAR(3, 2).partial_fit(Y[:500]).partial_fit(Y[500:]), Y, first=1)


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
def test_gaps_and_jumps_are_dropped_or_filled():
    rows = Y.copy()
    rows[100, 2] = np.nan
    frame = pd.DataFrame(rows, pd.date_range("2020", periods=len(Y), freq="h"))
    frame = frame.drop(frame.index[200:205])
    series = PredVAR(3, 3, missing="drop").fit(frame).modes(frame).series
    assert np.flatnonzero(series.isna().any(axis=1)).tolist() == [0, 1, 100, 101, 102, 200, 201]
    filling = PredVAR(3, 3, missing="fill").fit(frame)
    assert filling.modes(frame).series[2:].notna().all(axis=None)
    assert_parts_add_up(filling, rows, first=2)


def test_results_have_the_callers_labels(model):
    frame = pd.DataFrame(Y, pd.date_range("2020", periods=len(Y), freq="h"), NAMES)
    fitted = PredVAR(3, 2).fit(frame)
    expected = model.modes(Y)
    found = fitted.modes(frame[::-1])
    assert found.amplitude.index.tolist() == NAMES
    assert found.phase.columns.name == found.series.columns.name == "mode"
    assert found.series.index.equals(frame.index[::-1])
    assert_allclose(found.series[::-1], expected.series, atol=1e-8)
    labelled = fitted.modes(xr.DataArray(frame, dims=["time", "channel"])).series
    assert labelled.dims == ("time", "mode")
    assert_allclose(labelled.sel(mode=1), expected.series[:, 1], atol=1e-8)
    plain = fitted.modes(pl.from_pandas(frame.reset_index())).series
    assert_allclose(plain, expected.series, atol=1e-8)
    assert [len(each) for each in model.modes([Y[:9], Y[:1]]).series] == [9, 1]
    assert model.modes().series is None
    assert model.modes().period_duration is None


@pytest.mark.parametrize("chunks", [(100, 6), (500, 2)])
def test_the_series_of_a_dask_array_is_lazy(model, chunks):
    series = model.modes(da.from_array(Y, chunks)).series
    assert isinstance(series, da.Array)
    assert_allclose(series.compute(), model.modes(Y).series, atol=1e-10)


@pytest.mark.parametrize(
    ("freq", "period", "days", "text"),
    [
        ("MS", 12, 365.24, "12.0 (1.00 years)"),
        ("QS", 4, 365.24, "4.00 (1.00 years)"),
        ("28D", 12, 336, "12.0 (336 days)"),
        ("10min", 12, 1 / 12, "12.0 (2.00 h)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The data looks low-pass")
def test_dated_rows_give_durations(freq, period, days, text, tmp_path):
    frame = pd.DataFrame(cycle(600, period), pd.date_range("1950", periods=600, freq=freq))
    fitted = PredVAR(2, 1).fit(frame)
    found = fitted.modes()
    assert found.period_duration[0] / DAY == pytest.approx(days, rel=1e-3)
    assert text in repr(found)
    assert text in fitted.summary()
    fitted.save(tmp_path / "model.npz")
    assert repr(predvar.load(tmp_path / "model.npz").modes()) == repr(found)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_a_mode_without_a_cycle_has_no_duration():
    drift = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal(500))
    frame = pd.DataFrame({"level": drift}, pd.date_range("2020", periods=500))
    found = PredVAR(1, 1).fit(frame).modes()
    assert np.isnat(found.period_duration[0])
    assert found.decay_duration[0] / DAY == pytest.approx(found.decay_time[0])


@pytest.mark.filterwarnings("ignore:The data looks low-pass")
def test_the_table_judges_standardised_channels():
    frame = pd.DataFrame(cycle(600, 12), columns=["a", "b", "loud"])
    frame["loud"] = 1000 * (frame["loud"] + np.random.default_rng(1).standard_normal(600))
    found = PredVAR(2, 1).fit(frame).modes()
    assert found.amplitude[0].idxmax() == "loud"
    assert repr(found).endswith(", loud")


def test_many_channels_need_little_memory():
    rng = np.random.default_rng(0)
    rows = cycle(100, 12) @ rng.standard_normal((3, 20_000)) + rng.standard_normal((100, 20_000))
    fitted = PredVAR(2, 2).fit(rows)
    tracemalloc.start()
    try:
        found = fitted.modes()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * found.amplitude.nbytes


def test_a_field_gives_maps_also_when_loaded(tmp_path):
    cells = np.insert(Y, [1, 4], np.nan, axis=1).reshape(-1, 2, 4)
    field = xr.DataArray(cells, {"lat": [-5, 5]}, ["time", "lat", "lon"])
    PredVAR(3, 2).fit(field).save(tmp_path / "model.npz")
    fitted = predvar.load(tmp_path / "model.npz")
    found = fitted.modes(field.chunk(time=500))
    assert found.amplitude.dims == found.phase.dims == ("mode", "lat", "lon")
    assert found.series.dims == ("time", "mode")
    assert found.series.chunks is not None
    parts = (found.series * found.amplitude * np.exp(1j * found.phase)).real
    mean = np.insert(fitted.mean_, [1, 4], np.nan).reshape(2, 4)
    dynamic = fitted.decompose(field).dynamic - mean
    assert_allclose(parts.sum("mode", skipna=False)[1:], dynamic[1:], atol=1e-8)
    assert "lat=" in repr(found)


def test_no_modes_on_a_grid_or_in_dask():
    noise = np.random.default_rng(0).standard_normal((500, 2, 2))
    field = xr.DataArray(noise, dims=["time", "y", "x"])
    found = PredVAR().fit(field).modes(field.chunk(time=200))
    assert found.amplitude.shape == (0, 2, 2)
    assert found.series.compute().shape == (500, 0)


def test_the_sea_has_the_year_and_el_nino():
    found = PredVAR(10, 2).fit(datasets.fetch("hadisst")).modes()
    years = found.period_duration / DAY / 365.2425
    assert years[0] == pytest.approx(1, abs=0.005)
    [el_nino] = np.flatnonzero((years > 2) & (years < 5))
    assert found.variance_share[el_nino] > 0.03
    amplitude = found.amplitude.sel(mode=el_nino)
    peak = amplitude.isel(amplitude.argmax(...))
    assert abs(peak.lat) <= 5
    assert 180 <= peak.lon <= 280


def test_the_plant_oscillates_in_its_level_loop():
    plant = datasets.fetch("eastman")
    thinned = PredVAR(10, 3).fit([plant.reset_index(drop=True)[i::30] for i in range(30)])
    found = changed(thinned, lag=30).modes()
    sharpest = np.argmax(found.decay_time / found.period)
    assert 305 < found.period[sharpest] < 335
    assert (found.amplitude[sharpest] / thinned.scale_).idxmax().startswith("LC2")
