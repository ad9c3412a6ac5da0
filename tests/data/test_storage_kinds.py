"""Wide data is fitted where it lies: in Dask's chunks, or along those of a file."""

import _thread
import signal
import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

from benchmarks.measure import CountedArray
from benchmarks.workloads import lifelike
from predvar import LaVAR, PredVAR, datasets
from predvar._core.workspace import listener
from predvar._data import blocks
from predvar.metrics import d_distance
from tests.support.comparisons import assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::predvar.DataWarning")

WIDE = lifelike(900, 2400)
CHUNKINGS = {"rows": (8, 1), "columns": (1, 8), "both": (3, 3)}


def chunks_of(Y, name):
    return tuple(-(-size // count) for size, count in zip(Y.shape, CHUNKINGS[name], strict=True))


@pytest.mark.parametrize(("name", "most_passes"), [("rows", 16), ("columns", 8), ("both", 16)])
def test_a_wide_dask_array_is_read_a_few_times_and_never_joined(name, most_passes):
    counted = CountedArray(WIDE)
    lazy = da.from_array(counted, chunks_of(WIDE, name), name=False)
    sizes = []

    def note(key, result, *_):
        sizes.append(getattr(result, "size", 0))

    with dask.config.set(scheduler="synchronous"), dask.callbacks.Callback(posttask=note):
        model = PredVAR(10, 3).fit(lazy)
    assert counted.passes <= most_passes + 1e-9
    assert max(sizes) == np.prod(lazy.chunksize)
    assert_same_model(model, PredVAR(10, 3).fit(WIDE), 1e-7)


@pytest.mark.parametrize("name", CHUNKINGS)
@pytest.mark.parametrize(
    ("shape", "estimator"),
    [
        ((200, 500), PredVAR()),
        ((200, 500), LaVAR(3, 2, shrinkage=30, tol=1e-10)),
        ((800, 700), PredVAR(3, 2)),
        ((700, 200), PredVAR(3, 2)),
        ((6100, 600), PredVAR(3, 3, tol=1e-9)),
        ((2000, 12), PredVAR()),
    ],
    ids=str,
)
def test_any_shape_in_any_chunks_gives_the_fit_in_memory(shape, estimator, name):
    Y = datasets.planted(*shape, 3, 2, seed=1)[0] + 10
    Y[[50, 120], [3, 9]] = np.nan
    estimator.set_params(missing="drop")
    lazy = da.from_array(Y, chunks_of(Y, name))
    expected = type(estimator)(**estimator.get_params()).fit(Y)
    model = estimator.fit(lazy)
    assert_same_model(model, expected, 1e-6)
    for method in model.transform, model.predict:
        assert isinstance(method(lazy), da.Array)
        assert_allclose(method(lazy).compute(), method(Y), atol=1e-8)


def test_predictions_keep_the_chunks_of_columns():
    lazy = da.from_array(WIDE, chunks_of(WIDE, "columns"))
    assert PredVAR(2, 1).fit(WIDE).predict(lazy).chunks == lazy.chunks


@pytest.mark.parametrize("name", CHUNKINGS)
@pytest.mark.parametrize("library", ["h5py", "zarr"])
def test_a_store_gives_the_fit_in_memory(tmp_path, library, name):
    Y = WIDE[:200, :900]
    with h5py.File(tmp_path / "data.h5", "w") as file:
        if library == "h5py":
            stored = file.create_dataset("Y", data=Y, chunks=chunks_of(Y, name))
        else:
            stored = zarr.array(Y, chunks=chunks_of(Y, name))
        model = PredVAR(3, 2, tol=1e-9).fit(stored)
    assert_same_model(model, PredVAR(3, 2, tol=1e-9).fit(Y), 1e-6)


@pytest.mark.parametrize("chunks", [(50, 2400), (900, 100), (128, 256)])
def test_a_store_is_read_along_its_chunks_and_never_whole(chunks):
    class Watched(CountedArray):
        def __getitem__(self, where):
            for part, step, size in zip(where, chunks, self.shape, strict=True):
                assert part.start % step == 0
                assert part.stop % step == 0 or part.stop == size
            block = super().__getitem__(where)
            assert block.size <= WIDE.size / 8
            return block

    assert PredVAR(3, 2).fit(Watched(WIDE, chunks)).converged_


@pytest.mark.parametrize("layout", "CF")
def test_a_memmap_too_large_for_the_cache_is_read_in_blocks(tmp_path, monkeypatch, layout):
    np.save(tmp_path / "Y.npy", np.asarray(WIDE, order=layout))
    expected = PredVAR(3, 2).fit(WIDE)
    monkeypatch.setattr(blocks, "free_memory", lambda _: 0)
    assert_same_model(PredVAR(3, 2).fit(np.load(tmp_path / "Y.npy", mmap_mode="r")), expected, 1e-7)


def test_a_size_is_found_without_the_moments():
    Y, truth = datasets.planted(7000, 600, 5, 2, seed=0)
    model = PredVAR().fit(da.from_array(Y, (3500, -1)))
    assert (model.n_components_, model.order_, model.shrinkage_) == (5, 2, 0)
    assert d_distance(model.loadings_, truth) < 0.05


@pytest.mark.parametrize("options", [{"half_life": 200}, {"shrinkage": 10}])
def test_wide_streams_keep_their_rows_and_equal_one_fit(options):
    Y = WIDE[:400, :1500].copy()
    Y[[100, 101, 250], 0] = np.nan
    model = PredVAR(3, 2, missing="drop", **options)
    tracemalloc.start()
    for chunk in np.array_split(Y, 7):
        model.partial_fit(chunk)
    assert model.converged_
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1500**2 * 2  # the moments alone would be nine such matrices
    assert_same_model(model, PredVAR(3, 2, missing="drop", **options).fit(Y))


@pytest.mark.parametrize("store", [CountedArray, da.from_array])
def test_progress_counts_each_pass_and_ctrl_c_ends_it(monkeypatch, store):
    heard = []

    def listen(stage, done, total):
        heard.append((stage, done, total))
        if (stage, done) == ("pass 3 over the data", 4):
            _thread.interrupt_main()

    monkeypatch.setattr(listener, "callback", listen)
    # A process that a shell started in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            PredVAR(3, 2).fit(store(WIDE, chunks_of(WIDE, "columns")))
    finally:
        signal.signal(signal.SIGINT, inherited)
    second = [(done, total) for stage, done, total in heard if stage == "pass 2 over the data"]
    assert second[:8] == [(done, 8) for done in range(8)]
    assert not any(stage.startswith("pass 4") for stage, _, _ in heard)
