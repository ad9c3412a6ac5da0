"""What is saved comes back the same, from a file or a pickle."""

import errno
import os
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import signal

import predvar
from predvar import BoxTiao, DiCCA, LaVAR, Monitor, NotFittedError, OneShot, PredVAR

RNG = np.random.default_rng(0)
LATENT = signal.lfilter([1], [1, -1.0, 0.8], RNG.standard_normal((600, 2)), axis=0)
WIDE = LATENT @ RNG.standard_normal((2, 150)) + 0.3 * RNG.standard_normal((600, 150)) + 50
ROWS = WIDE[:, :6].copy()
FRAME = pd.DataFrame(ROWS, columns=["flow", 7, "Δp $", "a/b", "", "\0"])

CASES = {
    **{method.__name__: (method(2, 2), ROWS) for method in (LaVAR, DiCCA, BoxTiao, OneShot)},
    "names": (PredVAR(np.int64(2), 2, tol=np.float32(1e-5), missing="drop"), FRAME),
    "selection": (PredVAR(), ROWS),
    "no dynamics": (PredVAR(), RNG.standard_normal((600, 4))),
    "wide": (PredVAR(2, 2), WIDE[:100]),
    "held out": (PredVAR(2, 2), WIDE),
    "max_rank": (PredVAR(2, 2, max_rank=10), WIDE),
    "init": (PredVAR(2, 2, init=np.eye(6, 2)), ROWS),
    "deficient": (PredVAR(2, 2), np.c_[ROWS, ROWS[:, 0], np.ones(600)]),
    "output": (PredVAR(2, 2).set_output(transform="pandas"), ROWS),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def again(thing, path):
    thing.save(path)
    return predvar.load(path)


def results(model, Y):
    """Every fitted attribute, and what the methods give."""
    found = {name: getattr(model, name, None) for name in dir(model) if name[0] != "_" == name[-1]}
    found["selection_"] = found["selection_"] and vars(found["selection_"])
    found["params"] = model.get_params()
    found["summary"] = str(model.summary())
    for method in ("transform", "predict", "score", "log_likelihood"):
        found[method] = np.asarray(getattr(model, method)(Y))
    found["kind"] = type(model), type(model.transform(Y))
    found["forecast"] = np.asarray(model.forecast(Y, 3).upper)
    found["simulate"] = model.simulate(5, seed=0)
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_model_is_the_same_bit_for_bit(case, path):
    model, Y = CASES[case]
    assert_equal(results(again(model.fit(Y), path), Y), results(model, Y))
    with np.load(path, allow_pickle=False) as file:
        assert all(file[name].dtype.kind in "fiS" for name in file)


@pytest.mark.parametrize("case", ["DiCCA", "names", "no dynamics", "wide", "deficient", "init"])
def test_a_loaded_monitor_is_the_same_bit_for_bit(case, path):
    model, Y = CASES[case]
    monitor = Monitor(None if case == "no dynamics" else model, alpha=0.05).fit(Y)
    loaded = again(monitor, path)
    new = Y * 1.001
    assert loaded.limits_ == monitor.limits_
    assert_equal(*(m.get_params() | {"estimator": type(m.estimator)} for m in (loaded, monitor)))
    assert_array_equal(loaded.check(new), monitor.check(new))
    assert_array_equal(loaded.contributions(new), monitor.contributions(new))
    assert_allclose(loaded.fit(Y).limits_, monitor.limits_)


@pytest.mark.parametrize("method", [PredVAR, DiCCA])
@pytest.mark.parametrize(("cut", "solved"), [(1, False), (3, False), (300, False), (300, True)])
def test_a_stream_goes_on_after_loading(method, cut, solved, path):
    model = method(2, 2).partial_fit(FRAME[:cut])
    if solved:
        assert model.converged_
    loaded = again(model, path).partial_fit(FRAME[cut:][FRAME.columns[::-1]])
    assert_allclose(loaded.coefs_, model.partial_fit(FRAME[cut:]).coefs_, rtol=1e-10)
    assert_allclose(loaded.predict(FRAME), method(2, 2).fit(FRAME).predict(FRAME), atol=1e-5)


def test_an_unsolved_stream_predicts_the_same_after_loading(path):
    model = PredVAR().partial_fit(ROWS[:550]).partial_fit(ROWS[550:], new_run=True)
    assert_equal(results(again(model, path), ROWS), results(model, ROWS))


def test_a_stream_goes_on_after_a_loaded_fit(path):
    loaded = again(PredVAR(2, 2).fit(ROWS[:400]), path).partial_fit(ROWS[400:])
    assert_allclose(loaded.predict(ROWS), PredVAR(2, 2).fit(ROWS).predict(ROWS), atol=1e-5)


def rows_in(path, Y):
    """Return the rows of Y that the file holds, as they are or less some offset."""
    with np.load(path) as file:
        tables = [file[name] for name in file if file[name].shape[-1:] == Y.shape[1:]]
    stored = np.vstack([table.reshape(-1, Y.shape[1]) for table in tables])
    offsets = np.vstack([np.zeros(Y.shape[1]), stored])
    sums = (stored[:, None] + offsets).reshape(-1, Y.shape[1])
    return [k for k, row in enumerate(Y) if np.isclose(sums, row, rtol=1e-9).all(axis=1).any()]


def test_a_file_holds_only_the_rows_that_a_stream_needs(path):
    PredVAR(2, 2).partial_fit(ROWS[:250]).partial_fit(ROWS[250:]).save(path)
    assert {598, 599} <= set(rows_in(path, ROWS)) <= {0, 1, 598, 599}
    Monitor(PredVAR(2, 2)).fit(ROWS).save(path)
    assert rows_in(path, ROWS) == []


def test_the_file_of_wide_data_is_smaller_than_the_data(path):
    PredVAR(2, 2).fit(WIDE[:100]).save(path)
    assert path.stat().st_size < WIDE[:100].nbytes / 2


def test_pickles_work_in_another_process(tmp_path):
    stream = PredVAR(2, 2).partial_fit(FRAME[:300])
    monitor = Monitor(DiCCA(2, 2)).fit(FRAME)
    live = monitor.live()
    live.check(ROWS[0]), live.check(ROWS[1])
    wide = PredVAR(2, 2).fit(WIDE[:100])
    code = (
        "import pickle, sys\n"
        "stream, monitor, live, wide, rows, many = pickle.load(sys.stdin.buffer)\n"
        "found = stream.partial_fit(rows[300:]).predict(rows), monitor.check(rows)\n"
        "pickle.dump((*found, live.check(rows[2]), wide.predict(many)), sys.stdout.buffer)"
    )
    sent = pickle.dumps((stream, monitor, live, wide, ROWS, WIDE))
    done = subprocess.run([sys.executable, "-c", code], input=sent, capture_output=True, check=True)
    expected = stream.partial_fit(ROWS[300:]).predict(ROWS), monitor.check(ROWS)
    assert_equal(pickle.loads(done.stdout), (*expected, live.check(ROWS[2]), wide.predict(WIDE)))


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_no_litter(path, monkeypatch, failure):
    PredVAR(1, 1).fit(ROWS).save(path)
    before = path.read_bytes()

    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        PredVAR(2, 2).fit(ROWS).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes are POSIX's")
def test_saving_keeps_the_name_the_link_and_the_mode(tmp_path):
    real = tmp_path / "no suffix"
    link = tmp_path / "link"
    real.touch(mode=0o600)
    link.symlink_to(real)
    PredVAR(1, 1).fit(ROWS).save(str(link))
    assert link.is_symlink()
    assert real.stat().st_mode & 0o777 == 0o600
    assert predvar.load(real).order_ == 1


def test_what_cannot_be_saved_says_why(tmp_path, path):
    class Mine(PredVAR):
        pass

    model = PredVAR(1, 1).fit(ROWS)
    for unfitted in (PredVAR(), Monitor()):
        with pytest.raises(NotFittedError):
            unfitted.save(path)
    with pytest.raises(TypeError, match=r"Cannot save a Mine.*pickle"):
        Mine(1, 1).fit(ROWS).save(path)
    with pytest.raises(IsADirectoryError, match="Add a file name"):
        model.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent.model\.npz"):
        model.save(tmp_path / "absent" / "model.npz")
    with pytest.raises(TypeError, match="name of a file"):
        model.save(3)
    with pytest.raises(TypeError, match="Cannot save init="):
        model.set_params(init=print).save(path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can chown")
def test_a_save_keeps_the_owner_and_the_mode(tmp_path):
    model = PredVAR(1, 1).fit(np.random.default_rng(0).random((99, 3)))
    path = tmp_path / "model"
    model.save(path)
    os.chown(path, 1234, 4321)
    path.chmod(0o640)
    model.save(path)
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (
        1234,
        4321,
        0o640,
    )


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_a_save_needs_no_chmod_and_syncs_the_folder(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    model = PredVAR(1, 1).fit(np.random.default_rng(0).random((99, 3)))
    synced = []
    model.save(tmp_path / "model")
    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "chown", refuse)
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_ino))
    model.save(tmp_path / "model")
    assert synced == [(tmp_path / "model").stat().st_ino, tmp_path.stat().st_ino]
