"""fit_many, the user's own threads, Ctrl-C and the progress bar."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import predvar
from predvar import ConvergenceWarning, FitManyError, PredVAR, datasets, fit_many
from predvar._runtime.threads import one_blas_thread

Y = datasets.planted(6000, 50, 3, 2, seed=0)[0]
WINDOWS = [Y[start : start + 3000] for start in range(0, 3000, 250)]


def blas_threads():
    return [
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    ]


@pytest.mark.parametrize("n_jobs", [1, 3, -1])
def test_fit_many_equals_single_fits(n_jobs):
    estimator = PredVAR(3, 2)
    models = fit_many(estimator, iter(WINDOWS), n_jobs=n_jobs)
    for model, rows in zip(models, WINDOWS, strict=True):
        assert_array_equal(model.weights_, PredVAR(3, 2).fit(rows).weights_)
    assert not hasattr(estimator, "weights_")
    assert fit_many(estimator, []) == []


def test_a_failing_data_set_is_named_and_loses_no_other_fit():
    with pytest.raises(
        FitManyError, match=r"Data set 1 failed: .*missing.* data sets 3\."
    ) as caught:
        fit_many(PredVAR(3, 2), [Y, Y * np.nan, Y, "text"])
    error = pickle.loads(pickle.dumps(caught.value))
    assert sorted(error.errors) == [1, 3]
    assert [model and model.order_ for model in error.models] == [2, None, 2, None]


def test_warnings_name_their_data_sets():
    with pytest.warns(ConvergenceWarning, match=r"Data set 0: .* data sets 1, 2\.") as caught:
        fit_many(PredVAR(3, 2, max_iter=1), WINDOWS[:3])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((PredVAR, [Y]), "estimator"),
        ((PredVAR(), Y), "datasets"),
        ((PredVAR(), [Y], 0), "n_jobs"),
        ((PredVAR(0), [Y]), "n_components"),
    ],
)
def test_bad_arguments_to_fit_many(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=f"^{cause} must"):
        fit_many(*arguments)


@pytest.mark.skipif(not one_blas_thread.libraries(), reason="this BLAS has no thread controls")
def test_blas_has_one_thread_inside_fit_many():
    seen = []

    class Spy:
        def __array__(self, dtype=None, copy=None):
            seen.extend(blas_threads())
            return Y

    with threadpool_limits(2):
        fit_many(PredVAR(3, 2), [Spy(), Spy(), Spy()], n_jobs=2)
    assert set(seen) == {1}


def test_concurrent_fits_are_safe_and_leave_blas_as_it_was():
    sets = [*WINDOWS, Y[:40], Y[:200], Y * np.nan] * 3

    def fit(rows):
        try:
            return PredVAR(3, 2).fit(rows).predictability_
        except ValueError:
            return np.nan

    with threadpool_limits(2):
        before = blas_threads()
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(fit, sets))
        assert blas_threads() == before
    for result, rows in zip(found, sets, strict=True):
        assert result == pytest.approx(fit(rows), abs=1e-8, nan_ok=True)


posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")

ENDLESS = """
import os, signal, threading, numpy as np, predvar
from threadpoolctl import threadpool_info
Y = np.random.default_rng(0).standard_normal((500, 20))
rows = np.lib.stride_tricks.as_strided(Y, (10**9, 20), (0, 8)) if {long} else Y
model = predvar.PredVAR(5, 2, solver="em", tol=0, max_iter=10**15)
before = threadpool_info()
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    {call}
except KeyboardInterrupt:
    print("stopped", threadpool_info() == before, hasattr(model, "mean_"))
"""


@posix_only
@pytest.mark.parametrize("call", ["model.fit(rows)", "predvar.fit_many(model, [rows] * 9, 2)"])
@pytest.mark.parametrize("long", [False, True], ids=["iterations", "rows"])
def test_ctrl_c_ends_work_that_would_not_end(call, long):
    """The timer is a Python thread, so it could not even fire if the GIL were held."""
    script = ENDLESS.format(call=call, long=long)
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert run.stdout.split() == ["stopped", "True", "False"], run.stderr


@posix_only
def test_ctrl_c_waits_for_a_slow_worker():
    script = """
import os, signal, threading, time
from predvar._runtime.threads import map_threads
ended = []
threading.Timer(0.25, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    map_threads(lambda wait: ended.append(time.sleep(wait)), [1, 0.5], "test", 2)
except KeyboardInterrupt:
    print(len(ended))
"""
    assert subprocess.check_output([sys.executable, "-c", script], timeout=60).split() == [b"2"]


def test_silence_by_default_and_a_bar_on_request(capfd):
    fit_many(PredVAR(3, 2), WINDOWS), PredVAR().fit(Y)
    assert capfd.readouterr() == ("", "")
    fit_many(PredVAR(3, 2, progress=True), WINDOWS)
    assert "12/12" in capfd.readouterr().err
    PredVAR(progress=True).fit(Y)
    assert "sizes" in capfd.readouterr().err


def test_each_cause_keeps_its_warning():
    trending = Y[:600].copy()
    counted = Y[:600].copy()
    trending[:, 1] += np.arange(600) / 5
    counted[:, 2] = np.arange(600)
    with pytest.warns(predvar.DataWarning) as heard:
        fit_many(PredVAR(2, 2), [trending, counted, trending])
    messages = [str(each.message) for each in heard]
    assert ["trend in column 1" in each for each in messages] == [True, False]
    assert "Likewise for data sets 2" in messages[0]
    assert "counter or a clock in column 2" in messages[1]
