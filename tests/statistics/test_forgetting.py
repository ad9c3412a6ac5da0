"""`half_life` weights the rows, alike wherever they lie and however they arrive."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import predvar
from predvar import BoxTiao, DiCCA, LaVAR, Monitor, OneShot, PredVAR, datasets, metrics
from tests.support.comparisons import assert_same_model, assert_valid

pytestmark = pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")


def weighted_windows(runs, order, half_life):
    """Return the mean, the centred windows and their weights. A gap ages the rows before it."""
    rows = np.vstack(runs).astype(float)
    weights = 0.5 ** (np.arange(len(rows))[::-1] / half_life)
    run = np.repeat(np.arange(len(runs)), [*map(len, runs)])
    places = np.arange(order, len(rows))[:, None] - np.arange(order + 1)
    whole = ~np.isnan(rows).any(axis=1)
    places = places[whole[places].all(axis=1) & (run[places[:, 0]] == run[places[:, -1]])]
    used = np.unique(places)
    origin = rows[places[-1, 0]]
    mean = np.average(rows[used] - origin, axis=0, weights=weights[used])
    centred = (rows - origin - mean)[places].reshape(len(places), -1)
    return origin + mean, centred, weights[places[:, 0]]


def assert_weighted_fit(model, runs, half_life, tolerance=1e-7):
    """The parameters are weighted regressions, and no nearby weights are likelier."""
    order = model.order_
    p, k = model.weights_.shape
    mean, centred, weights = weighted_windows(runs, order, half_life)
    centred *= np.sqrt(weights / weights.sum())[:, None]

    def regression(latent_weights):
        now, past = np.split(centred @ np.kron(np.eye(order + 1), latent_weights), [k], axis=1)
        coefs = np.linalg.lstsq(past, now, rcond=None)[0]
        errors = now - past @ coefs
        objective = np.linalg.slogdet(errors.T @ errors)[1] - np.linalg.slogdet(now.T @ now)[1]
        return now, coefs, objective

    now, coefs, objective = regression(model.weights_)
    scale = np.linalg.norm(centred[:, :p], axis=0)
    assert model.n_windows_ == len(weights)
    assert_allclose(model.mean_ / scale, mean / scale, rtol=1e-14, atol=tolerance)
    assert_allclose(model.scale_, scale, rtol=tolerance)
    assert_allclose(now.T @ now, np.eye(k), atol=tolerance)
    assert_allclose(model.loadings_.T / scale, now.T @ centred[:, :p] / scale, atol=tolerance)
    assert_allclose(np.hstack(list(model.coefs_)), coefs.T, atol=10 * tolerance)
    assert model.objective_ == pytest.approx(objective, abs=10 * tolerance)
    effective = weights.sum() ** 2 / np.sum(weights**2)
    assert model._model().n_effective == pytest.approx(effective)
    if not model.shrinkage_:
        step = 1e-3 * np.random.default_rng(0).standard_normal((p, k)) / scale[:, None]
        assert min(regression(model.weights_ + s)[2] for s in (step, -step)) > objective


@pytest.fixture(scope="module")
def Y():
    return datasets.planted(3000, 5, 2, 2, seed=1)[0]


@pytest.fixture(scope="module")
def runs(Y):
    """With runs shorter than the order, and gaps at the ends of runs and close together."""
    gappy = Y.copy()
    gappy[[0, 1500, 2700, 2702, 2706, 2799, 2950, 2999], 2] = np.nan
    return np.split(gappy, [2600, 2602, 2606, 2800])


@pytest.mark.parametrize("half_life", [4, 30.5, 400, 1e5, 1e300])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1), (0, 1e-120), (1e150, 1e149)])
def test_a_fit_is_the_weighted_one(Y, half_life, offset, unit):
    Y = offset + unit * Y
    assert_weighted_fit(PredVAR(2, 2, half_life=half_life).fit(Y), [Y], half_life, 1e-6)


@pytest.mark.parametrize("size", [(2, 3), (2, "auto"), ("auto", "auto")])
def test_runs_gaps_and_automatic_sizes(runs, size):
    assert_weighted_fit(PredVAR(*size, half_life=200, missing="drop").fit(runs), runs, 200)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_other_types(Y, dtype):
    Y = (1000 + 100 * Y).astype(dtype)
    assert_weighted_fit(PredVAR(2, 2, half_life=200, tol=1e-7).fit(Y), [Y], 200)


@pytest.mark.parametrize("method", [PredVAR, LaVAR, DiCCA, BoxTiao, OneShot])
@pytest.mark.parametrize("half_life", [1e15, np.inf])
def test_an_endless_half_life_forgets_nothing(Y, method, half_life):
    assert_same_model(method(2, 2, half_life=half_life).fit(Y), method(2, 2).fit(Y), 1e-6)


@settings(max_examples=20)
@given(st.lists(st.integers(0, 700), max_size=8), st.sampled_from([2, "auto"]), st.booleans())
def test_any_chunking_is_one_fit(runs, cuts, order, begins_with_fit):
    runs = [runs[0][-700:], *runs[1:]]
    model, alone = (PredVAR(2, order, half_life=150, missing="drop") for _ in range(2))
    first, *chunks = np.split(runs[0], sorted(cuts))
    (model.fit if begins_with_fit and len(first) > 20 else model.partial_fit)(first)
    for chunk in chunks:
        model.partial_fit(chunk)
    for run in runs[1:]:
        for index, chunk in enumerate(np.split(run, sorted(cut // 4 for cut in cuts))):
            model.partial_fit(chunk, new_run=index == 0)
    assert_same_model(model, alone.fit(runs), 1e-6)


def test_many_channels_go_on_from_a_fit():
    Y = datasets.planted(1500, 70, 2, 1)[0]
    model = PredVAR(2, 1, half_life=100).fit(Y[:1000]).partial_fit(Y[1000:])
    assert model.shrinkage_ == pytest.approx(3 * 70 / round(model._model().n_effective))
    assert_weighted_fit(model, [Y], 100)


@pytest.mark.parametrize("kind", ["dask", "hdf5"])
@pytest.mark.parametrize("order", [2, "auto"])
def test_rows_that_are_not_in_memory(runs, kind, order, tmp_path, monkeypatch):
    if kind == "dask":
        stored = [pytest.importorskip("dask.array").from_array(run, (170, 5)) for run in runs]
    else:
        monkeypatch.setattr("predvar._data.chunks.CHUNK_CELLS", 850)
        file = pytest.importorskip("h5py").File(tmp_path / "runs.h5", "w")
        stored = [file.create_dataset(str(index), data=run) for index, run in enumerate(runs)]
    model = PredVAR(2, order, half_life=200, missing="drop").fit(stored)
    assert_weighted_fit(model, runs, 200)


@pytest.mark.parametrize("half_life", [5, 300, 20_000])
def test_a_million_rows(half_life):
    Y = np.tile(datasets.planted(50_000, 3, 2, 1)[0], (20, 1))
    streamed = PredVAR(2, 1, half_life=half_life)
    for chunk in np.split(Y, 4):
        streamed.partial_fit(chunk)
    model = PredVAR(2, 1, half_life=half_life).fit(Y)
    assert model.n_windows_ == len(Y) - 1
    assert_same_model(streamed, model, 1e-6)
    recent = PredVAR(2, 1, half_life=half_life).fit(Y[-40 * half_life :])
    assert_allclose(model.var_coefs(), recent.var_coefs(), atol=1e-6)


@pytest.mark.parametrize("size", [1e6, 1e30, 1e250])
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("rows", [slice(100, 101), slice(0, 1000)])
def test_even_a_vast_old_value_is_forgotten(Y, size, streamed, rows):
    Y = np.tile(Y, (14, 1))
    spoilt = Y.copy()
    model = PredVAR(2, 2, half_life=20)
    spoilt[rows, 1] += size
    for chunk in np.split(spoilt, 42 if streamed else 1):
        (model.partial_fit if streamed else model.fit)(chunk)
    assert_same_model(model, PredVAR(2, 2, half_life=20).fit(Y), 1e-6)


def test_a_long_outage_forgets_all_before_it(Y):
    gappy = np.r_[Y, np.full((40_000, 5), np.nan), Y[:300], np.full((40_000, 5), np.nan)]
    alone = PredVAR(2, 2, half_life=30).fit(Y[:300])
    for method in PredVAR.fit, PredVAR.partial_fit:
        model = method(PredVAR(2, 2, half_life=30, missing="drop"), gappy)
        assert_allclose(model.var_coefs(), alone.var_coefs(), atol=1e-6)


def test_a_channel_that_sticks_fades_to_a_constant(Y):
    Y = Y.copy()
    Y[500:, 0] = 3.7
    model = PredVAR(2, 2, half_life=10).fit(Y)
    assert_valid(model)
    assert model.scale_[0] == 0


@pytest.mark.parametrize("order", [2, "auto"])
@pytest.mark.parametrize("cut", [1, 700, 2701, 2702, 2703, 2705, 2706, 2708])
@pytest.mark.parametrize("method", [PredVAR.fit, PredVAR.partial_fit])
def test_a_saved_stream_goes_on(runs, order, cut, method, tmp_path):
    Y = np.vstack(runs)
    options = {"half_life": 200, "missing": "drop"}
    method = method if cut > 1 else PredVAR.partial_fit
    method(PredVAR(2, order, **options), Y[:cut]).save(tmp_path / "stream.npz")
    model = predvar.load(tmp_path / "stream.npz").partial_fit(Y[cut:])
    assert_same_model(model, PredVAR(2, order, **options).fit(Y), 1e-6)


def test_a_saved_fit_keeps_its_errors_and_goes_on(Y, tmp_path):
    model = PredVAR(2, 2, half_life=200).fit(Y[:2000])
    model.save(tmp_path / "model.npz")
    loaded = predvar.load(tmp_path / "model.npz")
    assert_allclose(loaded.inference().coefs.std_error, model.inference().coefs.std_error)
    assert_weighted_fit(loaded.partial_fit(Y[2000:]), [Y], 200)
    with pytest.raises(ValueError, match="half_life is now 50"):
        loaded.set_params(half_life=50).partial_fit(Y)


@pytest.mark.parametrize(
    ("entry", "damage"),
    [
        ("half_life", lambda value: 0 * value),
        ("half_life", lambda value: np.nan * value),
        ("weights", np.negative),
        ("weights", lambda value: value[:2]),
        ("weights", lambda value: value * [1, 1, 1e6]),
        ("weights", lambda value: value * [1, 1e6, 1]),
        ("waiting_ends", lambda value: value + 1),
        ("waiting_ends", lambda value: value - 50),
        ("heads_ends", lambda value: value[:0]),
        ("summed_counts", lambda value: value * [1000, 1]),
    ],
)
def test_a_damaged_stream_is_refused(Y, entry, damage, tmp_path):
    PredVAR(2, half_life=200).partial_fit(Y).save(path := tmp_path / "stream.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays)
    assert predvar.load(path).n_components_ == 2
    np.savez(path, **arrays | {f"stream/{entry}": damage(arrays[f"stream/{entry}"])})
    with pytest.raises(ValueError, match="damaged"):
        predvar.load(path)


def test_standard_errors_are_the_spread_of_the_estimates():
    truth = PredVAR(1, 1).fit(datasets.planted(5000, 2, 1, 1)[0])
    models = [PredVAR(1, 1, half_life=150).fit(truth.simulate(3000, seed)) for seed in range(150)]
    errors = [model.inference().coefs.std_error for model in models]
    assert np.std([model.coefs_ for model in models]) == pytest.approx(np.mean(errors), rel=0.2)


def test_the_size_is_chosen_for_the_effective_rows():
    """Counted as 30,000 rows, the chance patterns of the last few hundred would pass for real."""
    Y = datasets.planted(30_000, 8, 2, 2, seed=4)[0]
    estimator = PredVAR(half_life=200)
    best = predvar.select_size(Y, range(1, 5), range(1, 5), estimator=estimator)
    assert (estimator.fit(Y).n_components_, estimator.order_) == (2, 2)
    assert (best.n_components, best.order) == (2, 2)


def test_a_change_of_loadings_is_followed():
    (old, _), (new, loadings) = (datasets.planted(3000, 12, 3, 2, seed) for seed in (0, 1))
    Y = np.r_[old, new]
    assert metrics.d_distance(PredVAR(3, 2, half_life=300).fit(Y).loadings_, loadings) < 0.1
    assert metrics.d_distance(PredVAR(3, 2).fit(Y).loadings_, loadings) > 0.3


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_half_life_too_short_for_the_size_is_named(Y, method):
    with pytest.raises(ValueError, match=r"half_life=2 leaves .* only 6 windows"):
        getattr(PredVAR(3, 2, half_life=2), method)(Y).transform(Y)
    assert getattr(PredVAR(half_life=1), method)(Y).n_components_ <= 1


def test_select_size_refuses_to_hold_out_rows_that_are_not_kept(Y):
    with pytest.raises(ValueError, match="half_life"):
        predvar.select_size(Y, criterion="cv", estimator=PredVAR(half_life=200))


def test_select_size_with_orders_beyond_the_rows(Y):
    best = predvar.select_size(Y[:40], [1], [1, 2, 50], estimator=PredVAR(half_life=200))
    assert best.feasible.tolist() == [[True, True, False]]


def test_fit_many_monitor_and_filling(Y):
    estimator = PredVAR(2, 2, half_life=300)
    assert_weighted_fit(predvar.fit_many(estimator, [Y[:99], Y])[1], [Y], 300)
    monitor = Monitor(estimator).fit(Y[:2000])
    assert_weighted_fit(monitor.estimator_, [Y[:2000]], 300)
    assert np.mean(monitor.check(Y[2000:]).alarm) < 0.03

    gappy = np.where(np.random.default_rng(0).random(Y.shape) < 0.02, np.nan, Y)
    filled = PredVAR(2, 2, half_life=300, missing="fill").fit(gappy)
    assert_allclose(filled.scale_, estimator.fit(Y).scale_, rtol=0.02)
    assert_allclose(filled.predictability_, estimator.predictability_, atol=0.02)
    assert filled._model().n_effective == pytest.approx(0.98 * 300 * 2 / np.log(2), rel=0.01)


def test_a_stream_that_would_fill_takes_whole_chunks(Y):
    model = PredVAR(2, 2, half_life=300, missing="fill").fit(Y[:1000]).partial_fit(Y[1000:2000])
    with pytest.raises(ValueError, match="The chunk has a gap"):
        model.partial_fit(np.r_[Y[:5], np.nan * Y[:1]])
    assert_weighted_fit(model.partial_fit(Y[2000:]), [Y], 300)
