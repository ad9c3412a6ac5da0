"""Bad data and bad arguments: the error names the cause, and an earlier fit survives it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from predvar import BoxTiao, DiCCA, LaVAR, OneShot, PredVAR, datasets
from tests.support.comparisons import assert_valid

Y = datasets.planted(400, 5, 2, 2, seed=0)[0]


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 0},
        {"n_components": 2.0},
        {"n_components": True},
        {"n_components": "all"},
        {"order": -1},
        {"order": None},
        {"order": 10**30},
        {"solver": "newton"},
        {"init": "random"},
        {"init": None},
        {"init": np.ones(5)},
        {"init": np.ones((4, 2))},
        {"init": np.ones((5, 3))},
        {"init": np.ones((5, 2))},
        {"init": np.full((5, 2), np.nan)},
        {"init": [[1, 2], [3]]},
        {"tol": -1},
        {"tol": np.nan},
        {"max_iter": 1.5},
        {"shrinkage": -0.1},
        {"shrinkage": np.inf},
        {"shrinkage": 1e300},
        {"shrinkage": "ledoit"},
        {"max_rank": 1},
        {"missing": "guess"},
        {"criterion": "fpe"},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        PredVAR(**{"n_components": 2, "order": 2} | arguments).fit(Y)


@pytest.mark.parametrize("shape", [(700, 5), (3000, 250), (200, 70), (60, 90)])
@pytest.mark.parametrize("size", [(2, 2), ("auto", "auto")])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "missing"), (-np.inf, "infinite")])
def test_a_bad_cell_is_placed(shape, size, value, cause):
    for row in 0, 37, shape[0] - 1:
        data = np.random.default_rng(0).standard_normal(shape)
        data[:, 3] = 1  # even in a channel that looks constant
        data[row, 3] = value
        with pytest.raises(ValueError, match=f"{cause} value.* row {row}, column 3"):
            PredVAR(*size).fit(data)


def test_masked_and_complex_data():
    masked = np.ma.array(Y)
    masked[9, 4] = np.ma.masked
    with pytest.raises(ValueError, match="row 9, column 4"):
        PredVAR(2, 2).fit(masked)
    with pytest.raises(ValueError, match="Complex"):
        PredVAR(2, 2).fit(Y + 0j)


@pytest.mark.parametrize("rows", [1, 2, 3, 8])
def test_too_few_rows(rows):
    with pytest.raises(ValueError, match=f"Too few rows: {rows} sample.*at least 7"):
        PredVAR(2, 2).fit(Y[:rows])


@pytest.mark.parametrize("options", [{}, {"shrinkage": 0.5}, {"max_rank": 6}])
@pytest.mark.parametrize("copies", [2, 100])
def test_more_components_than_the_rank(options, copies):
    with pytest.raises(ValueError, match=r"n_components=6 is above the rank.* 5\b"):
        PredVAR(6, 1, **options).fit(np.tile(Y, copies))


@pytest.mark.parametrize("size", [(1, 1), ("auto", "auto")])
@pytest.mark.parametrize("shape", [(100, 3), (30, 10), (10, 30)])
def test_only_constant_channels(size, shape):
    with pytest.raises(ValueError, match="Every channel is constant"):
        PredVAR(*size).fit(np.full(shape, 0.3))


def test_values_whose_differences_overflow():
    with pytest.raises(ValueError, match="overflow"):
        PredVAR(1, 1).fit(np.sign(Y) * 1.7e308)


@pytest.mark.parametrize(
    ("shape", "size"),
    [((10**8, 10**6), (2, 2)), ((10**6, 10**8), (2, 2)), ((10**8, 20), (2, 10**5))],
)
def test_a_size_that_cannot_fit_in_memory_is_refused_up_front(shape, size):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*max_rank"):
        PredVAR(*size).fit(np.broadcast_to(1.0, shape))


def test_a_failed_fit_keeps_the_last_one():
    model = PredVAR(2, 2).fit(Y)
    before = model.predict(Y)
    with pytest.raises(ValueError, match="missing"):
        model.fit(np.full((50, 3), np.nan))
    assert_array_equal(model.predict(Y), before)


@settings(max_examples=400)
@given(
    st.sampled_from([PredVAR, PredVAR, LaVAR, DiCCA, BoxTiao, OneShot]),
    st.sampled_from([2, 3, 5, 9, 14, 30, 80, 700]),
    st.sampled_from([1, 2, 3, 7, 20, 70]),
    st.sampled_from([1, 2, 4, 70]),
    st.sampled_from(["noise", "walk", "waves", "steps", "growth"]),
    st.sampled_from(["f8", "f4", "i4", ">f8"]),
    st.sampled_from([1, -1, 2]),
    st.sampled_from([1, 2, 5, "auto"]),
    st.sampled_from([1, 2, 6, "auto"]),
    st.sampled_from([{}, {}, {"shrinkage": 0}, {"shrinkage": 2.0}, {"max_rank": 5}]),
)
@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_any_input_ends_in_a_valid_model_or_a_clear_error(
    method, rows, channels, rank, kind, dtype, step, k, order, options
):
    rng = np.random.default_rng(rows + rank)
    time = np.arange(2 * rows)[:, None]
    sources = {
        "noise": lambda: rng.standard_normal((2 * rows, rank)),
        "walk": lambda: rng.standard_normal((2 * rows, rank)).cumsum(axis=0),
        "waves": lambda: np.sin(time * rng.uniform(0, 3, rank)),
        "steps": lambda: time > rng.integers(0, rows, rank),
        "growth": lambda: np.exp(time / rows * rng.uniform(-3, 3, rank)),
    }[kind]()
    data = (100 * sources @ rng.standard_normal((rank, channels))).astype(dtype)[::step][:rows]
    if "auto" in (k, order) and rows * channels > 2000:
        data = data[:, :3]
    model = method(k, order, **options)
    message = None
    try:
        model.fit(data)
    except ValueError as error:
        message = str(error)
    if message is None:
        assert_valid(model)
        assert np.isfinite(model.forecast(data, 2).upper).all()
    else:
        assert any(cause in message for cause in ("Too few rows", "the rank", "is constant"))
