"""scikit-learn's protocol, against the real library."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted

from predvar import BoxTiao, ConvergenceWarning, DiCCA, LaVAR, OneShot, PredVAR

every_method = pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])

EXPECTED_FAILURES = {
    "check_estimators_unfitted": "it wants scikit-learn's own error class; ours has the same bases",
    # These two take rows to be independent samples. Here a prediction comes from earlier rows.
    "check_methods_sample_order_invariance": "shuffling the rows changes each row's past",
    "check_methods_subset_invariance": "a row alone has no past, so its prediction is NaN",
}


@pytest.fixture(scope="module")
def frame():
    """Two strong AR(2) oscillations in five channels."""
    rng = np.random.default_rng(0)
    latent = signal.lfilter([1], [1, -1.0, 0.8], rng.standard_normal((600, 2)), axis=0)
    rows = latent @ rng.standard_normal((2, 5)) + 0.1 * rng.standard_normal((600, 5))
    return pd.DataFrame(rows, pd.date_range("2024", periods=600, freq="min"), list("abcde"))


@every_method
def test_check_estimator(method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the checks fit tiny samples of white noise
        results = estimator_checks.check_estimator(
            method(1, 1), expected_failed_checks=EXPECTED_FAILURES, on_fail=None, on_skip=None
        )
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failed
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(EXPECTED_FAILURES)
    assert sum(r["status"] == "passed" for r in results) > 35


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
    ],
)
def test_the_checks_of_names_and_output(check):
    getattr(estimator_checks, check)("PredVAR", PredVAR(1, 1))


@every_method
def test_a_clone_has_the_parameters_and_not_the_fit(method, frame):
    fitted = method(2, order=2, missing="drop").fit(frame)
    check_is_fitted(fitted)
    assert get_tags(fitted).input_tags.allow_nan
    copy = clone(fitted)
    assert repr(copy) == f"{method.__name__}(n_components=2, order=2, missing='drop')"
    with pytest.raises(sklearn.exceptions.NotFittedError):
        check_is_fitted(copy)
    assert_allclose(copy.fit(frame).loadings_, fitted.loadings_)


def test_parameters_are_set_all_or_none():
    model = PredVAR(init=np.eye(5, 2))
    assert repr(model) == "PredVAR(init=<array of shape (5, 2)>)"
    assert_array_equal(clone(model).init, np.eye(5, 2))
    with pytest.raises(ValueError, match=r"Invalid parameter 'lags'.*order"):
        model.set_params(order=3, lags=3)
    assert model.order == "auto"


@every_method
def test_a_pipeline_passes_names_and_latent_series_on(method, frame):
    steps = make_pipeline(StandardScaler(), method(2, 2)).set_output(transform="pandas")
    latent = clone(steps).fit_transform(frame)
    assert latent.index.equals(frame.index)
    assert list(latent) == list(steps.fit(frame).get_feature_names_out()) == ["v1", "v2"]
    assert_allclose(latent, method(2, 2).fit_transform(frame), atol=1e-4)
    regression = make_pipeline(method(2, 2), LinearRegression()).fit(frame, frame["a"])
    assert regression.score(frame, frame["a"]) > 0.95
    assert method.__name__ in sklearn.utils.estimator_html_repr(regression)


@every_method
def test_a_grid_search_in_time_finds_the_planted_size(method, frame):
    grid = {"n_components": [1, 2], "order": [1, 2]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Algorithm 1 can cycle at a wrong size
        search = GridSearchCV(method(), grid, cv=TimeSeriesSplit(3), error_score="raise").fit(frame)
    assert search.best_params_ == {"n_components": 2, "order": 2}
    last_split = method(2, 2).fit(frame[:450]).score(frame[450:])
    assert search.cv_results_["split2_test_score"][search.best_index_] == pytest.approx(last_split)


def test_set_output_leaves_the_time_column_out(frame):
    timed = frame.reset_index(names="time")
    model = PredVAR(2, 2).fit(timed)
    assert list(model.transform(timed)) == ["time", "v1", "v2"]
    latent = model.set_output(transform="polars").transform(timed)
    assert (type(latent), latent.columns) == (pl.DataFrame, ["v1", "v2"])
    with pytest.raises(ValueError, match="transform must be one of"):
        model.set_output(transform="arrow")


def test_arrays_need_none_of_the_optional_libraries():
    code = (
        "import sys, numpy, predvar\n"
        "Y = numpy.random.default_rng(0).standard_normal((99, 3)).cumsum(axis=0)\n"
        "model = predvar.PredVAR(1, 1).fit(Y)\n"
        "model.transform(Y), model.forecast(Y, 2), model.score(Y), repr(model)\n"
        "assert not {'sklearn', 'narwhals', 'pandas', 'polars', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
