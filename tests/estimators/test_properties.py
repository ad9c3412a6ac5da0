"""Properties that hold for any combination of `lag`, `shrink_to`, `criterion` and the container."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import predvar
from predvar import BoxTiao, DiCCA, PredVAR, datasets, despike

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")

N_CHANNELS = 12
seeds = st.integers(0, 1000)
options = st.fixed_dictionaries(
    {
        "lag": st.integers(1, 4),
        "shrinkage": st.sampled_from(["auto", 0.0, 0.5]),
        "shrink_to": st.sampled_from(["auto", "variance", "noise"]),
    }
)
methods = st.sampled_from([PredVAR, BoxTiao, DiCCA])


def planted(seed):
    return datasets.planted(600, N_CHANNELS, 2, 2, seed=seed)[0]


@given(seeds, options)
def test_the_units_and_offsets_of_the_channels_change_no_prediction(seed, options):
    Y = planted(seed)
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-4, 4, N_CHANNELS)
    offsets = 100 * rng.standard_normal(N_CHANNELS)
    expected = BoxTiao(2, 2, **options).fit(Y).predict(Y)
    moved = (Y + offsets) * units
    predicted = BoxTiao(2, 2, **options).fit(moved).predict(moved)
    assert_allclose(predicted / units - offsets, expected, atol=1e-6)


@given(seeds, st.integers(1, 4))
def test_shrinking_to_the_variances_as_numbers_is_shrinking_to_the_variance(seed, lag):
    Y = planted(seed)
    named = BoxTiao(2, 2, lag=lag, shrinkage=0.5, shrink_to="variance").fit(Y)
    numbers = BoxTiao(2, 2, lag=lag, shrinkage=0.5, shrink_to=named.scale_**2).fit(Y)
    assert_allclose(numbers.predict(Y), named.predict(Y), atol=5e-3)


@given(seeds, methods, options)
def test_the_parts_of_the_modes_add_up_to_the_dynamic_part(seed, method, options):
    Y = planted(seed)
    model = method(2, 2, **options).fit(Y)
    found = model.modes(Y)
    parts = (found.series @ (found.amplitude * np.exp(1j * found.phase)).T).real
    expected = model.decompose(Y).dynamic - model.mean_
    assert_allclose(parts[model.lag :], expected[model.lag :], atol=1e-6)
    assert_allclose(found.variance_share.sum(), model.explained_variance_ratio_.sum(), atol=1e-6)


@given(seeds, methods, options, st.sampled_from(["auto", "factors"]))
def test_a_saved_field_forecasts_as_the_table_of_its_cells(
    tmp_path_factory, seed, method, options, criterion
):
    Y = planted(seed)
    land = np.full((len(Y), 3), np.nan)
    field = xr.DataArray(np.c_[Y, land].reshape(-1, 3, 5), dims=("time", "y", "x"))
    estimator = method(order=2, criterion=criterion, **options)
    expected = estimator.fit(Y).forecast(Y, 5).mean
    path = tmp_path_factory.mktemp("field") / "model.npz"
    estimator.fit(field).save(path)
    cells = predvar.load(path).forecast(field, 5).mean.values.reshape(5, -1)
    assert_allclose(cells[:, :N_CHANNELS], expected, atol=1e-6)
    assert np.isnan(cells[:, N_CHANNELS:]).all()


@given(seeds, st.integers(5, 594), st.integers(0, N_CHANNELS - 1))
def test_despike_removes_a_spike_wherever_it_lies_and_leaves_its_input(seed, row, channel):
    Y = planted(seed)
    spiked = Y.copy()
    spiked[row, channel] += 100 * Y[:, channel].std()
    before = spiked.copy()
    assert abs(despike(spiked)[row, channel] - Y[row, channel]) < 6 * Y[:, channel].std()
    assert np.array_equal(spiked, before)
