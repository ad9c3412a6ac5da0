"""partial_fit over any chunking equals fit."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import predvar
from predvar import DiCCA, PredVAR, datasets
from predvar._fit import fitting
from tests.support.comparisons import assert_same_model

Y = datasets.planted(1500, 5, 2, 2, seed=0)[0]
quiet = pytest.mark.filterwarnings("ignore::predvar.DataWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("streams")


def feed(model, chunks):
    for chunk in chunks:
        model.partial_fit(chunk)
    return model


@quiet
@settings(max_examples=80)
@given(
    st.lists(st.integers(0, 1500), max_size=12).map(sorted),
    st.lists(st.integers(0, 1499), max_size=30),
    st.sampled_from([1, 3, "auto"]),
    st.booleans(),
)
def test_any_chunking_with_any_gaps(folder, cuts, gaps, order, restored):
    data = Y.copy()
    data[[*gaps, *[cut - 2 for cut in cuts[::3]]], 1] = np.nan
    model = PredVAR(2, order, missing="drop", tol=1e-10)
    for chunk in np.split(data, cuts):
        model.partial_fit(chunk)
        if restored:
            model.save(folder / "stream")
            model = predvar.load(folder / "stream")
    assert_same_model(model, PredVAR(2, order, missing="drop", tol=1e-10).fit(data), 1e-7)


@pytest.mark.parametrize("estimator", [PredVAR(2, 2), PredVAR(), DiCCA(2, 3)], ids=repr)
def test_single_rows_under_a_large_offset(estimator):
    data = Y + 1e9
    streamed = feed(type(estimator)(**estimator.get_params()), data[:, None])
    assert_same_model(streamed, estimator.fit(data), 1e-9)


@pytest.mark.parametrize("shape", [(200, 40), (60, 90), (12_000, 150)])
def test_other_shapes(shape):
    data = datasets.planted(*shape, 3, 2, seed=1)[0]
    streamed = feed(PredVAR(3, 2, tol=1e-9), np.array_split(data, 7))
    whole = PredVAR(3, 2, tol=1e-9).fit(data)
    assert_same_model(streamed, whole, 1e-7)
    assert streamed.held_out_score_ == pytest.approx(whole.held_out_score_)


def test_new_runs():
    model = PredVAR(2, 2).partial_fit(Y[:300], new_run=True).partial_fit(Y[300:700])
    model.partial_fit(Y[700:701], new_run=True).partial_fit([Y[701:900], Y[900:1000]])
    model.partial_fit(Y[:0], new_run=True).partial_fit(Y[1000:])
    assert_same_model(model, PredVAR(2, 2).fit(np.split(Y, [700, 900, 1000])))


def test_it_solves_only_when_asked_and_only_once(monkeypatch):
    solves = []
    fit = fitting.fit_space

    def counted_fit(*arguments, **keywords):
        solves.append(1)
        return fit(*arguments, **keywords)

    monkeypatch.setattr(fitting, "fit_space", counted_fit)
    model = feed(PredVAR(2, 2), np.split(Y[:1000], 10))
    assert (model.n_features_in_, solves) == (5, [])
    assert (model.n_windows_, model.transform(Y).shape, solves) == (998, (1500, 2), [1])
    assert_same_model(model.partial_fit(Y[1000:]), PredVAR(2, 2).fit(Y))


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e305, "columns"])
def test_a_rejected_chunk_changes_nothing(fault):
    """The fault of 1e305 needs `stream._LARGEST_VALUE`."""
    model = PredVAR(2, 2).partial_fit(Y[:700])
    bad = np.tile(Y, (400, 1))
    if fault == "columns":
        bad = bad[:, :4]
    else:
        bad[-1, 0] = fault
    with pytest.raises(ValueError, match=r"row 599999|beyond|columns"):
        model.partial_fit(bad, new_run=True)
    assert_same_model(model.partial_fit(Y[700:]), PredVAR(2, 2).fit(Y))


def test_a_reused_buffer_is_safe():
    model = PredVAR(2, 2)
    buffer = np.empty((3, 5))
    for chunk in np.split(Y, 500):
        buffer[:] = chunk
        model.partial_fit(buffer)
    assert_same_model(model, PredVAR(2, 2).fit(Y))


def test_too_few_rows_so_far():
    model = PredVAR(2, 2).partial_fit(Y[:4])
    with pytest.raises(ValueError, match="Too few rows"):
        model.transform(Y)
    assert_same_model(model.partial_fit(Y[4:]), PredVAR(2, 2).fit(Y))


@pytest.mark.parametrize("first", [30, 800])
def test_it_continues_a_fit_also_after_saving(tmp_path, first):
    PredVAR(2, 2).fit(Y[:first]).save(tmp_path / "model.npz")
    model = pickle.loads(pickle.dumps(predvar.load(tmp_path / "model.npz")))
    assert_same_model(model.partial_fit(Y[first:]), PredVAR(2, 2).fit(Y))


@pytest.mark.parametrize("size", [(2, 2), (2, "auto"), ("auto", "auto")])
@pytest.mark.parametrize(("first", "rows"), [(30, 200), (150, 350), (150, 900), (500, 900)])
def test_fit_then_partial_fit_is_one_fit(size, first, rows):
    data = datasets.planted(rows, 40, 2, 2, seed=0)[0]
    model = PredVAR(*size, tol=1e-10).fit(data[:first]).partial_fit(data[first:])
    whole = PredVAR(*size, tol=1e-10).fit(data)
    assert_same_model(model, whole, 1e-7)
    assert model.held_out_score_ == pytest.approx(whole.held_out_score_)


def test_a_choice_that_the_rows_are_gone_for_warns():
    data = datasets.planted(200, 40, 2, 2, seed=0)[0]
    model = PredVAR(2, 2, shrinkage=3).fit(data[:150]).set_params(shrinkage="auto")
    with pytest.warns(predvar.DataWarning, match="earlier rows are gone"):
        assert model.partial_fit(data[150:]).shrinkage_ > 0


def test_chunks_of_a_newest_first_file_are_not_joined():
    frame = pd.DataFrame(Y, pd.date_range("2020", periods=len(Y)))[::-1]
    with pytest.warns(predvar.DataWarning, match="begins before the last one ended"):
        model = feed(PredVAR(2, 2), [frame[:700], frame[700:]])
    assert_same_model(model, PredVAR(2, 2).fit([Y[800:], Y[:800]]))


def test_what_a_stream_cannot_do_is_refused():
    many = datasets.planted(1000, 70, 2, 2, seed=0)[0]
    with pytest.raises(ValueError, match="up to 64 channels"):
        PredVAR(2, 2).fit(many).partial_fit(many)
    for options in {"max_rank": 3}, {"criterion": "cv"}:
        with pytest.raises(ValueError, match="memmap"):
            PredVAR(2, **options).partial_fit(Y)
    with pytest.raises(ValueError, match="summed at order 2"):
        PredVAR(2, 2).partial_fit(Y).set_params(order=3).partial_fit(Y)


@pytest.mark.parametrize("how", ["fit", "partial_fit"])
def test_a_memmap_is_read_in_blocks(tmp_path, how):
    data = np.tile(datasets.planted(50_000, 20, 2, 2, seed=0)[0], (20, 1))
    np.save(tmp_path / "long.npy", data)
    mapped = np.load(tmp_path / "long.npy", mmap_mode="r")
    tracemalloc.start()
    model = getattr(PredVAR(2, 2), how)(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    assert_same_model(model, PredVAR(2, 2).fit(data))
