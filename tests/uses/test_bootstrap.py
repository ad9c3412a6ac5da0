"""The bootstrap's intervals cover a planted truth, and its resamples are whole windows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from predvar import BoxTiao, DataWarning, DiCCA, LaVAR, OneShot, PredVAR, datasets, plot
from predvar._frames.reading import read_rows
from predvar._statistics.resampling import Blocks, CellMoments
from predvar._uses import bootstrap_refits
from tests.support.comparisons import windows

PARTS = "coefs", "loadings", "predictability"


def planted(n, p, poles, seed):
    """Return rows whose latent variables are AR(1) of variance 1, and their loadings."""
    rng = np.random.default_rng(seed)
    k = len(poles)
    sources = rng.standard_normal((n + 200, p))
    for j, pole in enumerate(poles):
        sources[:, j] = lfilter([np.sqrt(1 - pole**2)], [1, -pole], sources[:, j])
    mixing = np.linalg.qr(rng.standard_normal((p, p)))[0] + 0.2 * rng.standard_normal((p, p))
    return 10 + sources[200:] @ mixing.T, mixing[:, :k]


def assert_sound(result, model):
    for name in PARTS:
        part = getattr(result, name)
        assert_array_equal(part.value, getattr(model, f"{name}_"))
        assert np.isfinite([part.lower, part.upper, part.std_error]).all()
        assert np.all((part.lower <= part.value) & (part.value <= part.upper))
    assert np.all((result.predictability.lower >= 0) & (result.predictability.upper <= 1))


@pytest.fixture(scope="module")
def Y():
    return planted(1500, 6, (0.9, 0.6), 0)[0]


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
@pytest.mark.parametrize(("n", "p"), [(600, 5), (3000, 8)])
def test_coverage(n, p):
    poles = np.array([0.9, -0.7, 0.45])
    hits = []
    for seed in range(40):
        Y, loadings = planted(n, p, poles, seed)
        model = PredVAR(3, 1).fit(Y)
        result = model.bootstrap(Y, 30, seed=seed)
        signs = np.sign(np.diagonal(model.weights_.T @ loadings))
        truths = np.diag(poles), loadings * signs, poles**2
        parts = zip((getattr(result, name) for name in PARTS), truths, strict=True)
        hits.append([np.mean((part.lower < true) & (true < part.upper)) for part, true in parts])
    assert_allclose(np.mean(hits, axis=0), 0.94, atol=0.04)


def test_the_error_of_an_autoregression_is_the_textbooks():
    Y = planted(20_000, 1, [0.6], 1)[0]
    result = PredVAR(1, 1).fit(Y).bootstrap(Y, 300, level=0.9, seed=0)
    error = np.sqrt((1 - 0.6**2) / 20_000)
    assert result.coefs.std_error.item() == pytest.approx(error, rel=0.15)
    assert result.predictability.std_error.item() == pytest.approx(2 * 0.6 * error, rel=0.15)
    assert (result.coefs.upper - result.coefs.lower).item() == pytest.approx(3.29 * error, rel=0.15)


def test_forgetting_widens_the_intervals_to_the_effective_rows():
    Y = planted(30_000, 1, [0.6], 1)[0]
    result = PredVAR(1, 1, half_life=1000).fit(Y).bootstrap(Y, 100, seed=0)
    error = np.sqrt((1 - 0.6**2) * np.log(2) / 2000)
    assert result.coefs.std_error.item() == pytest.approx(error, rel=0.25)


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 20))
def test_a_resample_holds_each_window_as_often_as_its_cell_counts(seed, order, length):
    rng = np.random.default_rng(seed)
    Y = np.c_[np.arange(120.0), rng.standard_normal(120)]
    Y[rng.integers(120, size=5), 1] = np.nan
    runs = np.split(Y, np.sort(rng.integers(120, size=2)))
    blocks = Blocks(read_rows(runs, "drop").without_gaps(), order, length, None)
    counts = blocks.draw(rng)
    expected = np.repeat(windows(runs, order), np.repeat(counts, np.diff(blocks.edges)), axis=0)
    found = windows(blocks.resampled(counts).segments(order), order)
    assert_array_equal(found[np.argsort(found[:, 0])], expected)
    (moments,) = CellMoments(blocks, np.zeros(2), np.ones(2)).resampled(counts[None])
    assert_allclose(moments.products, expected.T @ expected, atol=1e-7)
    assert moments.count == len(expected)


@pytest.mark.parametrize("half_life", [None, 1500])
def test_moments_and_rows_give_the_same_intervals(monkeypatch, half_life):
    Y = planted(5000, 4, (0.9, -0.6), 0)[0]
    model = PredVAR(2, 1, half_life=half_life).fit(Y)
    summed = model.bootstrap(Y, 10, seed=1)
    monkeypatch.setattr(bootstrap_refits, "NEGLIGIBLE_BYTES", 0)
    read = model.bootstrap(Y, 10, seed=1)
    assert not np.array_equal(summed.loadings.upper, read.loadings.upper)
    assert_allclose(summed.loadings.upper, read.loadings.upper, atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "estimator",
    [
        *(method(2, 1) for method in (LaVAR, DiCCA, BoxTiao, OneShot)),
        PredVAR(2, 1, solver="em"),
        PredVAR(2, 1, init=np.eye(6, 2)),
        PredVAR(2, 1, max_rank=6),
        PredVAR(),
    ],
    ids=repr,
)
def test_every_method_is_about_as_sure_as_the_likelihood(Y, estimator):
    assert_sound(result := estimator.fit(Y).bootstrap(Y, 20, seed=0), estimator)
    expected = PredVAR(2, 1).fit(Y).bootstrap(Y, 20, seed=0)
    assert_allclose(result.predictability.std_error, expected.predictability.std_error, rtol=0.1)


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
@pytest.mark.parametrize(("shape", "options"), [((300, 100), {}), ((90, 300), {"max_rank": 20})])
def test_wide_data(shape, options):
    Y = datasets.planted(*shape, 2, 1, seed=2)[0]
    model = PredVAR(2, 1, **options).fit(Y)
    assert_sound(result := model.bootstrap(Y, 10, seed=0), model)
    assert 0.01 < np.median(result.loadings.std_error / model.scale_[:, None]) < 0.3


@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_runs_and_gaps(Y, missing):
    runs = np.split(np.where(np.random.default_rng(0).random(Y.shape) < 0.005, np.nan, Y), [400])
    model = PredVAR(2, 1, missing=missing).fit(runs)
    assert_sound(result := model.bootstrap(runs, 20, seed=0), model)
    expected = PredVAR(2, 1).fit(Y).bootstrap(Y, 20, seed=0)
    assert result.loadings.std_error.mean() == pytest.approx(
        expected.loadings.std_error.mean(), 0.3
    )


@pytest.mark.parametrize("missing", ["drop", "fill"])
def test_jumps_in_time(Y, missing):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(Y, pd.date_range("2020", periods=len(Y)))
    frame = frame.drop(frame.index[[300, 800, 801]])
    model = PredVAR(2, 1, missing=missing, half_life=1000).fit(frame)
    assert_sound(model.bootstrap(frame, 10, seed=0), model)


def test_units_and_constant_channels_do_not_matter(Y):
    units = np.array([1e-9, 1, 1, 1e12, 1, 1])
    other = np.c_[Y * units, np.full(len(Y), 0.1)]
    found, expected = (PredVAR(2, 1).fit(Z).bootstrap(Z, 20, seed=0) for Z in (other, Y))
    assert_allclose(found.loadings.upper[:6] / units[:, None], expected.loadings.upper, atol=1e-4)
    assert not found.loadings.upper[6].any()


def test_a_seed_gives_the_same_intervals_however_the_rows_come(Y):
    pd = pytest.importorskip("pandas")
    da = pytest.importorskip("dask.array")
    frame = pd.DataFrame(Y, columns=[*"abcdef"])
    model = PredVAR(2, 1).partial_fit(frame[:700]).partial_fit(frame[700:])
    expected = model.bootstrap(Y, 20, seed=3).loadings.lower
    with threadpool_limits(1):
        assert_array_equal(model.bootstrap(Y, 20, seed=3).loadings.lower, expected)
    for rows in frame[[*"fedcba"]], da.from_array(Y, (400, 6)):
        assert_allclose(model.bootstrap(rows, 20, seed=3).loadings.lower, expected, atol=1e-9)
    assert not np.allclose(model.bootstrap(Y, 20, seed=4).loadings.lower, expected)


def test_variables_that_are_too_close_are_named():
    Y = planted(3000, 6, (0.95, 0.7, 0.7), 0)[0]
    with pytest.warns(DataWarning, match="too close to tell apart: v2 and v3"):
        assert PredVAR(3, 1).fit(Y).bootstrap(Y, 50, seed=0).too_close == ((1, 2),)


def test_resamples_that_lose_the_rank_are_counted(Y):
    Y = np.c_[Y[:, 0], np.zeros(len(Y))]
    Y[700:705, 1] = 1
    with pytest.warns(DataWarning) as heard:
        count = PredVAR(2, 1).fit(Y).bootstrap(Y, 40, seed=0).n_resamples
    assert str(heard[0].message).startswith(f"{40 - count} of 40 resamples could not be fitted")


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda Y: {"Y": Y[:-1]}, "not what the model was fitted to"),
        (lambda Y: {"Y": Y + 1}, "not what the model was fitted to"),
        (lambda Y: {"Y": Y[:2]}, "not what the model was fitted to"),
        (lambda Y: {"Y": Y * [1, 1, 1, 1, 1, np.nan]}, "missing value"),
        (lambda Y: {"n_resamples": 1}, "n_resamples must be"),
        (lambda Y: {"level": 95}, "level must lie"),
        (lambda Y: {"seed": -1}, "seed must be"),
        (lambda Y: {"block_length": 1000}, "at most half"),
    ],
)
def test_bad_arguments(Y, changed, message):
    with pytest.raises(ValueError, match=message):
        PredVAR(2, 1).fit(Y).bootstrap(**{"Y": Y} | changed(Y))


def test_no_dynamics():
    Y = np.random.default_rng(0).standard_normal((500, 3))
    with pytest.raises(ValueError, match="no dynamics"):
        PredVAR().fit(Y).bootstrap(Y)


def test_the_picture_shows_the_intervals(Y):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    model = PredVAR(2, 1).fit(Y)
    result = model.bootstrap(Y, 20, seed=0)
    plot.loadings(model, components=["v2"], intervals=result, ax=ax)
    ends = np.array(ax.containers[0].lines[2][0].get_segments())[..., 0] * model.scale_[:, None]
    assert_allclose(ends.T, [result.loadings.lower[:, 1], result.loadings.upper[:, 1]])
    with pytest.raises(ValueError, match="this model's bootstrap"):
        plot.loadings(PredVAR(2, 2).fit(Y), intervals=result, ax=ax)
