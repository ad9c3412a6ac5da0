"""The automatic choices do not mislead: what they shrink towards, and the sizes that they keep."""

import warnings

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import butter, lfilter, sosfiltfilt
from statsmodels.tsa.api import AutoReg

from benchmarks import real
from benchmarks.workloads import lifelike
from predvar import DataWarning, LaVAR, PredVAR, datasets, fit_rolling, select_size
from predvar.metrics import d_distance
from tests.fit.helpers import persistent
from tests.support.comparisons import assert_same_model

quiet = pytest.mark.filterwarnings("ignore::predvar.DataWarning")


def noise_variances(Y):
    """Each channel's AR(3) residual variance plus the floor, in its own units."""
    Z = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    residuals = [AutoReg(z, 3, trend="n").fit().sigma2 for z in Z.T]
    shares = residuals / np.mean(Z[3:] ** 2, axis=0)
    return (shares + 0.1 * shares.mean()) * Y.var(axis=0)


@quiet
@pytest.mark.parametrize("shape", [(300, 40), (600, 200), (90, 150), (2000, 12)])
@pytest.mark.parametrize("method", [PredVAR, LaVAR])
def test_noise_is_each_channels_own_residual_variance(method, shape):
    Y = datasets.planted(*shape, 2, 2, seed=1)[0] * np.logspace(-2, 2, shape[1]) + 7
    named = method(2, 2, shrinkage=5, shrink_to="noise", tol=1e-10).fit(Y)
    given = method(2, 2, shrinkage=5, shrink_to=noise_variances(Y), tol=1e-10).fit(Y)
    assert named.shrink_to_ == "noise"
    assert_same_model(named, given, 1e-7)


@quiet
@given(st.integers(0, 99), st.sampled_from([(200, 30), (60, 100)]))
def test_given_variances_are_white_noise_of_that_size(seed, shape):
    """The weights minimise the noisy objective, and all else is in the standardised channels."""
    Y = datasets.planted(*shape, 2, 2, seed=seed)[0]
    variances = np.random.default_rng(seed).uniform(0.2, 5, shape[1])
    model = PredVAR(2, 1, shrinkage=3, shrink_to=variances, tol=1e-10).fit(Y)
    centred = Y - model.mean_
    stacked = np.hstack([centred[1:], centred[:-1]])
    noisy = stacked.T @ stacked / len(stacked) + 3 * np.diag(np.tile(variances, 2))

    def objective(weights):
        gamma = np.kron(np.eye(2), weights).T @ noisy @ np.kron(np.eye(2), weights)
        blocks = gamma, gamma[2:, 2:], gamma[:2, :2]
        return np.dot([1, -1, -1], [np.linalg.slogdet(block)[1] for block in blocks])

    step = 1e-5 * np.random.default_rng(0).standard_normal(model.weights_.shape)
    least = objective(model.weights_)
    assert min(objective(model.weights_ + step), objective(model.weights_ - step)) > least
    assert_allclose(model.scale_, Y.std(axis=0), rtol=0.1)
    assert_allclose(model._model().covariance.diagonal(), 1, atol=1e-9)
    correlations = model.loadings_ / model.scale_[:, None]
    assert (correlations.max(axis=0) >= -correlations.min(axis=0)).all()


@quiet
def test_a_number_shrinks_towards_the_variance_and_a_choice_towards_the_noise():
    Y = lifelike(300, 100)
    chosen = PredVAR(3, 2).fit(Y)
    given = PredVAR(3, 2, shrinkage=2).fit(Y)
    assert (chosen.shrink_to_, given.shrink_to_) == ("noise", "variance")
    assert_same_model(given, PredVAR(3, 2, shrinkage=2, shrink_to=given.scale_**2).fit(Y), 1e-5)
    assert chosen.held_out_score_ == pytest.approx(chosen.score(Y), abs=0.08)


def test_moments_and_rows_give_the_same_noise():
    Y = datasets.planted(3000, 12, 3, 3, seed=0)[0]
    options = {"shrinkage": 0.5, "shrink_to": "noise", "tol": 1e-10}
    streamed = PredVAR(3, 3, **options).partial_fit(Y[:1000]).partial_fit(Y[1000:])
    assert_same_model(streamed, PredVAR(3, 3, **options).fit(Y), 1e-3)
    assert_same_model(
        PredVAR(3, 3, **options).fit(da.from_array(Y, (700, 5))), PredVAR(3, 3, **options).fit(Y)
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("nosie", "one of 'auto', 'variance', 'noise'"),
        (2.0, "one variance for each channel"),
        ([1, 0, 1], "positive, finite"),
        ([1, 1], "has 2 numbers, but the data has 3"),
        ([1, 1, 1e-30], r"shrink_to\[2\].*squared units"),
    ],
)
def test_a_bad_target_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        PredVAR(1, 1, shrinkage=1, shrink_to=value).fit(datasets.planted(200, 3, 1, 2)[0])


@pytest.mark.parametrize("size", [(), (1, 2)])
def test_a_clean_sine_among_noise_is_found(size):
    Y = np.random.default_rng(1).standard_normal((2000, 500))
    Y[:, 0] = np.sin(np.arange(2000) / 5) + 0.05 * Y[:, 0]
    errors = (PredVAR(*size).fit(Y[:1500]).predict(Y) - Y)[1500:, 0]
    assert np.mean(errors**2) < 0.1


@quiet
@pytest.mark.parametrize("shape", [(1000, 40), (300, 100)])
@pytest.mark.parametrize("kind", ["heavy tails", "volatility"])
def test_unpredictable_noise_gets_no_variable(kind, shape):
    sizes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        if kind == "volatility":
            spread = np.exp(0.5 * persistent(rng, shape[0], [0.98]))
        else:
            spread = 1 / np.sqrt(rng.chisquare(3, (shape[0], 1)))
        sizes.append(PredVAR().fit(spread * rng.standard_normal(shape)).n_components_)
    assert np.count_nonzero(sizes) <= 1


def test_share_returns_are_vetoed_aloud(data_folder):
    Y = real.load("returns")[1000:2000]
    with pytest.warns(DataWarning, match="No dynamics were kept.*'hq' chose"):
        model = PredVAR().fit(Y)
    assert (model.n_components_, model.selection_.check.passed) == (0, False)
    assert "FAILED" in model.summary()
    assert PredVAR(criterion="hq").fit(Y).n_components_ > 0


@pytest.mark.parametrize("where", ["one channel", "a faint direction", "a late lag"])
def test_the_veto_spares_dynamics_that_a_glance_misses(where):
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((4000, 60))
    if where == "a late lag":
        Y[:, :3] = lfilter([1], [1, 0, 0, 0, -0.2, 0, -0.7], Y[:, :3], axis=0)
    else:
        Y[:, 1] = persistent(rng, 4000, [0.8])[:, 0]
    if where == "a faint direction":
        Y[:, 1] = Y[:, 2] + 0.003 * Y[:, 1]
    model = PredVAR().fit(Y)
    assert model.n_components_ == (3 if where == "a late lag" else 1)
    assert "passed" in model.summary()


def test_criteria_allow_for_shrinkage():
    assert select_size(datasets.planted(500, 400, 3, 2)[0]).n_components == 3
    assert PredVAR(half_life=100).fit(datasets.planted(3000, 200, 3, 2)[0]).n_components_ == 3


@pytest.mark.parametrize("own", [0, 0.5, 0.8])
@pytest.mark.parametrize("shape", [(2000, 40), (300, 200), (300, 1000)])
def test_common_predictable_factors_are_counted(shape, own):
    rng = np.random.default_rng(0)
    n, p = shape
    loadings = rng.standard_normal((p, 4))
    Y = persistent(rng, n, [0.9, 0.8, 0.7, 0]) @ loadings.T + persistent(rng, n, [own] * p)
    model = PredVAR(criterion="factors").fit(Y)
    assert (model.n_components_, model.shrink_to_) == (3, "variance")
    assert d_distance(model.loadings_, loadings[:, :3]) < 0.25
    assert select_size(Y, criterion="factors").n_components == 3


def test_channels_that_share_nothing_have_no_factors_and_summary_points_there():
    Y = persistent(np.random.default_rng(0), 3000, [0.5] * 20)
    assert PredVAR(criterion="factors").fit(Y).n_components_ == 0
    assert 'criterion="factors"' in PredVAR().fit(Y).summary()
    with pytest.raises(ValueError, match="at least 10 channels"):
        PredVAR(criterion="factors").fit(Y[:, :5])


def test_the_explained_variance_ratio_is_that_of_a_regression():
    Y = datasets.planted(3000, 15, 3, 2, seed=0)[0] * np.logspace(-1, 1, 15)
    model = PredVAR(3, 2).fit(Y)
    correlations = np.corrcoef(model.transform(Y)[2:].T, Y[2:].T)[:3, 3:]
    assert_allclose(model.explained_variance_ratio_, np.mean(correlations**2, axis=1), atol=1e-5)


@pytest.mark.parametrize("cut_off", [0.05, 0.3, 0.6])
def test_filtered_noise_is_named(cut_off):
    noise = np.random.default_rng(0).standard_normal((4000, 8))
    with pytest.warns(DataWarning, match="low-pass"):
        PredVAR(2, 2).fit(sosfiltfilt(butter(4, cut_off, output="sos"), noise, axis=0))


@pytest.mark.parametrize("n_sums", [0, 1, 2])
def test_white_and_integrated_noise_is_not_called_filtered(n_sums):
    Y = np.random.default_rng(0).standard_normal((1000, 12))
    for _ in range(n_sums):
        Y = Y.cumsum(axis=0)
    with warnings.catch_warnings(record=True, action="always") as heard:
        PredVAR(2, 2).fit(Y)
    assert not any("low-pass" in str(each.message) for each in heard)


@quiet
@pytest.mark.parametrize(("p", "window"), [(200, 120), (100, 300), (30, 1500)])
def test_choosing_once_keeps_the_first_windows_choices(p, window):
    Y = lifelike(window + 60, p)
    first = PredVAR().fit(Y[:window])
    models = list(fit_rolling(PredVAR(), Y, window, step=3, choose="once"))
    choices = {(each.n_components_, each.order_, each.shrinkage_) for each in models}
    assert choices == {(first.n_components_, first.order_, first.shrinkage_)}
    options = {"shrinkage": first.shrinkage_, "shrink_to": first.shrink_to_}
    last = PredVAR(order=first.order_, init=models[-2].weights_, **options).fit(Y[60:])
    assert d_distance(models[-1].loadings_, last.loadings_) < 0.02


def test_choosing_once_keeps_no_dynamics_too():
    Y = np.random.default_rng(0).standard_normal((400, 5))
    assert [each.n_components_ for each in fit_rolling(PredVAR(), Y, 300, 50, choose="once")] == [
        0
    ] * 3
    with pytest.raises(ValueError, match="choose must be one of"):
        fit_rolling(PredVAR(), Y, 300, choose="first")
