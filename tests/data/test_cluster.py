"""Dask arrays and fit_many, on the local scheduler and on worker processes on loopback."""

import os
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from predvar import FitManyError, PredVAR, datasets, fit_many
from tests.support.comparisons import assert_same_model

Y = datasets.planted(1200, 6, 2, 2, seed=0)[0] + 1e6


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as default:
        yield default


@pytest.mark.filterwarnings("ignore::predvar.DataWarning")
@given(
    st.lists(st.integers(0, 1200), max_size=8),
    st.lists(st.integers(0, 1199), max_size=10),
    st.integers(1, 5),
)
def test_any_chunks_and_gaps_give_the_fit_in_memory(cuts, gaps, order):
    data = Y.copy()
    data[[*gaps, *[cut - 2 for cut in cuts[::2]]], 1] = np.nan
    lazy = da.from_array(data, (tuple(np.diff([0, *sorted(cuts), 1200]).tolist()), 6))
    options = {"missing": "drop", "tol": 1e-10}
    assert_same_model(
        PredVAR(2, order, **options).fit(lazy), PredVAR(2, order, **options).fit(data), 1e-7
    )


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1000, 8), {}),
        ((200, 30), {"n_components": 2, "order": 2}),
        ((120, 200), {"n_components": 2, "order": 2, "max_rank": 8}),
    ],
)
def test_every_kind_of_fit_runs_on_dask(shape, options):
    data = datasets.planted(*shape, 2, 2, seed=1)[0]
    lazy = PredVAR(**options).fit([da.from_array(data[:70], (50, 5)), data[70:]])
    whole = PredVAR(**options).fit([data[:70], data[70:]])
    assert_same_model(lazy, whole, 1e-6)
    assert lazy.held_out_score_ == pytest.approx(whole.held_out_score_)


@pytest.mark.parametrize("chunks", [(100, 6), (1200, 2), (500, 4)])
def test_a_bad_cell_is_named_by_its_place_in_the_whole_array(chunks):
    data = Y.copy()
    data[777, 4] = np.nan
    with pytest.raises(ValueError, match="row 777, column 4"):
        PredVAR(2, 2).fit(da.from_array(data, chunks))


@pytest.mark.parametrize(("rows", "chunk"), [(1200, 250), (160, 2)])
def test_worker_processes_give_the_fit_in_memory(client, rows, chunk):
    lazy = da.from_array(Y[:rows], (chunk, 6))
    model = PredVAR(2, 3).fit(lazy)
    assert_same_model(model, PredVAR(2, 3).fit(Y[:rows]))
    for method in model.transform, model.predict:
        assert isinstance(method(lazy), da.Array)
        assert_allclose(method(lazy).compute(), method(Y[:rows]), atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((180, 20), {}),
        ((400, 150), {}),
        ((120, 400), {}),
        ((200, 400), {"half_life": 100}),
        ((120, 400), {"max_rank": 8}),
        ((2000, 30), {"max_rank": 8}),
        ((900, 8), {"half_life": 200}),
    ],
)
def test_the_unaligned_arrays_of_a_cluster_are_no_obstacle(client, shape, options):
    data = datasets.planted(*shape, 2, 2, seed=1)[0]
    lazy = da.from_array(data, (60, -1))
    whole = PredVAR(2, 2, **options).fit(data)
    assert_same_model(model := PredVAR(2, 2, **options).fit(lazy), whole, 1e-6)
    assert model.score(lazy) == pytest.approx(whole.score(data))
    (remote,) = fit_many(PredVAR(2, 2, **options), [data], client=client)
    assert remote.log_likelihood(data) == pytest.approx(whole.log_likelihood(data))


def test_the_graph_grows_as_the_chunks_do():
    def size(n_chunks):
        graphs = []

        def scheduler(graph, keys, **options):
            graphs.append(graph)
            return dask.get(graph, keys, **options)

        with dask.config.set(scheduler=scheduler):
            PredVAR(2, 2).fit(da.from_array(Y, (1200 // n_chunks, 6)))
        return sum(len(getattr(g, "__dask_graph__", lambda g=g: g)()) for g in graphs)

    assert size(200) <= 11 * size(20)


def test_no_task_holds_more_than_one_chunk_of_rows():
    sizes = []

    def note(key, result, *_):
        sizes.append(getattr(result, "shape", (0,))[0])

    with dask.callbacks.Callback(posttask=note):
        PredVAR(2, 2).fit(da.from_array(Y, (100, 6)))
    assert 100 <= max(sizes) <= 102


@pytest.mark.parametrize(
    ("data", "chunks"),
    [(Y, (100, 6)), (datasets.planted(900, 1200, 2, 2)[0], (900, 100))],
    ids=["by rows", "by columns"],
)
def test_a_worker_killed_in_mid_fit_is_replaced(client, tmp_path, data, chunks):
    marker = tmp_path / "killed"
    parent = os.getpid()

    def die_once(block, block_id=None):
        if max(block_id) == 7 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    model = PredVAR(2, 2).fit(da.from_array(data, chunks).map_blocks(die_once, dtype=float))
    client.wait_for_workers(2, timeout=60)
    assert marker.exists()
    assert_same_model(model, PredVAR(2, 2).fit(data))


def test_fit_many_on_a_client(client):
    sets = [Y[:500], Y[:2], client.scatter(Y[500:])]
    with pytest.raises(FitManyError, match="Data set 1 failed: Too few rows") as caught:
        fit_many(PredVAR(2, 2), sets, client=client)
    first, _, last = caught.value.models
    assert_same_model(first, PredVAR(2, 2).fit(Y[:500]))
    assert_same_model(last, PredVAR(2, 2).fit(Y[500:]))


def test_a_sum_shares_no_key_with_a_fused_slice():
    parts = [da.from_delayed(dask.delayed(np.copy)(part), part.shape, float) for part in (Y, Y)]
    lazy = da.concatenate(parts)
    graphs = []

    def schedule(graph, keys, **_):
        graphs.append(set(graph if hasattr(graph, "keys") else graph.__dask_graph__()))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=schedule):
        PredVAR(2, 2).fit(lazy)
    sums = [keys for keys in graphs if "predvar-sum" in str(keys)]
    assert sums
    for keys in sums:
        assert not keys & set(lazy.dask)
        assert not any(keys & others for others in graphs if others is not keys)


def test_persisted_chunks_keep_their_keys(client):
    lazy = (da.from_array(Y, (300, 6)) + 0).persist()
    assert_same_model(PredVAR(2, 2).fit(lazy), PredVAR(2, 2).fit(Y), 1e-6)


def test_query_planning_is_refused_by_name():
    code = (
        "import dask; dask.config.set({'array.query-planning': True})\n"
        "import dask.array as da, predvar\n"
        "predvar.PredVAR(2, 1).fit(da.random.random((300, 5), chunks=(100, 5)))"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert not ended.returncode or "TypeError: Dask arrays made under" in ended.stderr
