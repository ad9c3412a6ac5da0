"""The Forecaster on real data, against simple rivals."""

import numpy as np
import pytest

from benchmarks import real
from benchmarks.bench_forecaster import scores
from predvar import Forecaster
from tests.forecaster.helpers import quiet


@quiet
@pytest.mark.parametrize(("name", "most"), [("tep", 0.96), ("currencies", 1.1), ("metro", 0.8)])
def test_real_data_against_the_best_simple_rival(data_folder, name, most):
    (data, n) = real.split(real.load(name))
    seasons = real.SEASONS.get(name, ())
    errors, coverage = scores(Forecaster(seasons=seasons).fit(data[:n]), data, n)
    assert (errors < most * real.best_rival(data, n, seasons)).all()
    assert 0.9 < coverage < 0.98


@quiet
def test_the_furnace_is_forecast_about_as_well_as_by_a_full_var_with_inputs(data_folder):
    (data, n) = real.split(real.load("furnace"))
    inputs = real.stored("furnace")["inputs"]
    errors, _ = scores(Forecaster().fit(data[:n], inputs[:n]), data, n, inputs)
    assert (errors < 1.1 * np.array([0.0152, 0.0592])).all()
