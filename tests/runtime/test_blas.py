"""However fits overlap, BLAS ends with the setting that it had before them."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import OpenBLASController, ThreadpoolController

from predvar import PredVAR, datasets, fit_many
from predvar._core.lag_assembly import lagged_moments
from predvar._core.series import Series
from predvar._runtime import blas as _blas
from predvar._runtime.threads import (
    as_worker,
    has_room_to_transform,
    map_threads,
    n_threads,
    one_blas_thread,
    share_moments,
    share_out,
)

Y = datasets.planted(3000, 120, 3, 2, seed=0)[0]
BLAS = ThreadpoolController().select(user_api="blas")
LIBRARIES = one_blas_thread.libraries()
needs_control = pytest.mark.skipif(not LIBRARIES, reason="this BLAS has no thread controls")


def real_counts():
    """Ask the libraries themselves."""
    return {library.get() for library in LIBRARIES}


@pytest.fixture(autouse=True)
def _two_threads(monkeypatch):
    monkeypatch.setattr(_blas, "n_cores", lambda: 64)
    # Under a limit of this thread's, threadpoolctl 3.8 would ignore those of others on OpenBLAS.
    before = [(library, library.get()) for library in LIBRARIES if library.scope != "mkl"]
    for library, _ in before:
        library.set(2)
    with BLAS.select(internal_api="mkl").limit(limits=2):
        yield
    for library, count in before:
        library.set(count)


@needs_control
def test_holds_nest_and_lift():
    with one_blas_thread, one_blas_thread:
        assert (real_counts(), n_threads()) == ({1}, 2)
        with one_blas_thread.multithreaded():
            assert real_counts() == {2}
        assert real_counts() == {1}
        with as_worker(), one_blas_thread.multithreaded():
            assert (real_counts(), n_threads()) == ({1}, 1)
        assert map_threads(lambda _: real_counts(), range(4), "test", 2) == [{1}] * 4
    assert real_counts() == {2}


@needs_control
def test_fits_in_a_pool_leave_blas_alone_and_a_later_limit_holds():
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda rows: PredVAR(3, 2).fit(rows), [Y[:1000], Y, Y[:100], Y]))
        assert real_counts() == {2}
        with BLAS.limit(limits=1):
            assert (real_counts(), n_threads()) == ({1}, 1)
    assert real_counts() == {2}


@needs_control
@pytest.mark.parametrize("turns", sorted(set(permutations("aabb"))), ids="".join)
def test_every_overlap_of_two_fits(turns):
    """Two threads: each enters its context on its first turn, and leaves it on the second."""
    contexts = {"a": lambda: one_blas_thread, "b": as_worker}
    entered = {}

    def take_turn(name):
        if name in entered:
            entered.pop(name).close()
        else:
            entered[name] = ExitStack()
            entered[name].enter_context(contexts[name]())

    with ExitStack() as stack:
        threads = {name: stack.enter_context(ThreadPoolExecutor(1)) for name in contexts}
        before = {name: threads[name].submit(real_counts).result() for name in contexts}
        for name in turns:
            threads[name].submit(take_turn, name).result()
            assert all(threads[each].submit(real_counts).result() == {1} for each in entered)
        assert {name: threads[name].submit(real_counts).result() for name in contexts} == before
    assert real_counts() == {2}


def test_a_fit_beside_other_threads_leaves_threadpoolctl_as_it_is():
    before = dict(vars(OpenBLASController))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(PredVAR(3, 2).fit, Y).result()
    assert dict(vars(OpenBLASController)) == before
    assert OpenBLASController.set_num_threads.__module__ == "threadpoolctl"


@needs_control
def test_workers_cut_their_sums_as_their_caller_would():
    with BLAS.limit(limits=1):
        alone = PredVAR(3, 2).fit(Y).weights_
        assert all(np.array_equal(m.weights_, alone) for m in fit_many(PredVAR(3, 2), [Y, Y], 2))


@pytest.mark.parametrize(
    ("path", "layer"),
    [
        ("/site/scs.libs/libopenblas.so", "pthreads"),
        ("/site/cv2/.dylibs/libopenblas.dylib", "pthreads"),
        ("/usr/lib/libopenblas.so", "disabled"),
    ],
)
def test_another_packages_blas_is_no_concern_of_ours(path, layer):
    found = SimpleNamespace(filepath=path, threading_layer=layer, internal_api="openblas")
    assert _blas._bind(found) is None


@pytest.mark.parametrize(
    ("value", "expected"), [("3", 3), ("4,2", 4), ("999", 64), ("", 64), ("0", 64), ("many", 64)]
)
def test_without_a_controller_the_environment_decides(monkeypatch, value, expected):
    monkeypatch.setattr(one_blas_thread, "_deciding", [])
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    with one_blas_thread:
        assert n_threads() == expected


@needs_control
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_fit_has_its_threads():
    script = """
import os
from concurrent.futures import ThreadPoolExecutor
from predvar._runtime.threads import one_blas_thread as hold
counts = lambda: [library.get() for library in hold.libraries()]
before = counts()
ThreadPoolExecutor(1).submit(hold.__enter__).result()
if os.fork() == 0:
    with hold:
        inside = set(counts())
    os._exit(0 if (inside, counts()) == ({1}, before) else 1)
raise SystemExit(os.wait()[1] != 0)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


@pytest.fixture
def _many_cores(monkeypatch):
    monkeypatch.setattr(_blas.BlasLimit, "allowed", 64)


@pytest.mark.usefixtures("_many_cores")
@pytest.mark.parametrize(("p", "order"), [(32, 3), (96, 3), (96, 10), (200, 0), (1000, 0)])
def test_many_cores_are_used_within_the_spare_memory(p, order):
    rows = np.broadcast_to(np.zeros(p), (100_000, p))
    with one_blas_thread:
        series = Series([rows], order)
        transform = has_room_to_transform(series)
        parts, threads = share_moments(series, lagged=True, transform=transform) or (1, 1)
        assert threads >= 32 if p < 1000 else (parts, threads) == (1, 1)
        assert (parts - 1) * 8 * (order + 1) * p * p <= 2**26


@pytest.mark.usefixtures("_many_cores")
def test_wide_passes_keep_their_buffers_within_the_spare_memory():
    assert share_out(1e12, 8 * 50_000 * 10, 8 * 50_000 * 24) == (7, 7)
    assert share_out(1e12, 1 << 30) == (2, 2)


@pytest.mark.usefixtures("_many_cores")
def test_sixty_four_threads_give_the_sums_of_one():
    series = Series([np.random.default_rng(0).standard_normal((40_000, 96))], 3)
    tracemalloc.start()
    try:
        with one_blas_thread:
            transform = has_room_to_transform(series)
            parts, threads = share_moments(series, lagged=True, transform=transform)
            products = lagged_moments(
                series,
                lagged=True,
                single=False,
                n_parts=parts,
                n_threads=threads,
                transform=transform,
            )[-1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert threads == 64
    assert peak < 2**27
    serial = lagged_moments(series, lagged=True, single=False, n_parts=1, n_threads=1)[-1]
    assert_allclose(products, serial, atol=1e-9)
