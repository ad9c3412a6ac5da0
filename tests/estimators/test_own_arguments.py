"""What must be refused at once, and what must not be refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from benchmarks import real
from predvar import BoxTiao, DiCCA, LaVAR, Monitor, OneShot, PredVAR, datasets

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
Y = datasets.planted(1200, 8, 3, 2, seed=0)[0]


def standardised(rows):
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


@pytest.mark.parametrize("kind", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
def test_the_bootstrap_tells_its_own_rows_from_others_with_their_mean(kind):
    own = standardised(Y[:600])
    later = standardised(Y[600:])
    model = kind(3, 2).fit(own)
    assert model.bootstrap(own, 10, seed=0).n_resamples == 10
    with pytest.raises(ValueError, match="not what the model was fitted to"):
        model.bootstrap(later, 10, seed=0)


@pytest.mark.parametrize("settings", [{"max_iter": 1}, {"solver": "em", "max_iter": 3}])
def test_the_bootstrap_takes_the_rows_of_a_fit_that_stopped_early(settings):
    assert PredVAR(3, 2, **settings).fit(Y).bootstrap(Y, 10, seed=0).n_resamples == 10


def test_the_bootstrap_takes_its_own_rows_when_most_cells_are_missing():
    rows = np.where(np.random.default_rng(1).random((150, 8)) < 0.8, np.nan, Y[:150])
    assert PredVAR(2, 1, missing="fill").fit(rows).bootstrap(rows, 10, seed=0).n_resamples >= 5


def test_absurd_counts_are_refused_with_their_limit():
    model = PredVAR(3, 2).fit(Y)
    with pytest.raises(ValueError, match="at most 1,000,000"):
        model.bootstrap(Y, 10**9)
    with pytest.raises(MemoryError, match=r"at most [\d,]+ steps"):
        model.forecast(Y, 10**13)
    for method in (model.impulse_response, model.variance_decomposition):
        with pytest.raises(MemoryError, match=r"at most [\d,]+ steps"):
            method(10**13)


def test_a_nested_argument_is_checked_against_the_new_estimator():
    monitor = Monitor().set_params(estimator=PredVAR(), estimator__order=2)
    assert monitor.estimator.order == 2
    with pytest.raises(ValueError, match="estimator__lags"):
        monitor.set_params(estimator=PredVAR(), estimator__lags=2)
    assert monitor.estimator.order == 2


def test_a_search_that_finds_no_dynamics_counts_as_an_iteration():
    model = PredVAR().fit(np.random.default_rng(0).standard_normal((500, 4)))
    assert (model.n_components_, model.n_iter_) == (0, 1)


@pytest.mark.usefixtures("data_folder")
def test_a_window_on_which_divide_and_conquer_fails_is_fitted():
    rows = real.split(real.load("metro"))[0][160:1160]
    with threadpool_limits(1):  # the failure depends on the rounding
        alone = PredVAR().fit(rows)
    assert_allclose(alone.predictability_, PredVAR().fit(rows).predictability_, atol=1e-3)
