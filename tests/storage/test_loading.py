"""Damaged, foreign and newer files get a clear error, and never a crash or a hang."""

import contextlib
import copy
import io
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import predvar
from predvar import PredVAR
from tests.storage.helpers import (
    FITS,
    FIXTURES,
    ROWS,
    load_or_refuse,
    pack,
    rows_for,
    unpack,
    use,
)

pytestmark = pytest.mark.filterwarnings("ignore:No value was observed")


@pytest.fixture(scope="module", params=FITS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "good.npz"
    FITS[request.param]().save(path)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


# Damage to the bytes is found by the archive, whatever it holds, so a few kinds of file suffice.
few_kinds = pytest.mark.parametrize(
    "saved", ["estimator", "smoothing", "forecaster", "field", "interleaved_rows"], indirect=True
)


@few_kinds
def test_a_truncated_file_is_called_damaged(saved, path):
    content = saved.read_bytes()
    for length in [*range(6), *range(6, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"damaged.*(truncated|empty)"):
            predvar.load(path)


@few_kinds
def test_damaged_bytes_give_the_same_model_or_a_clear_error(saved, path):
    content = saved.read_bytes()
    expected = use(predvar.load(saved))
    refused = 0
    rng = np.random.default_rng(0)
    for trial in range(300):
        start = rng.integers(len(content))
        length = rng.choice([1, 1, 1, 4, 60])
        patch = [rng.bytes(length), b"\xff" * length, bytes(length), b""][trial % 4]
        path.write_bytes(content[:start] + patch + content[start + length :])
        if (loaded := load_or_refuse(path)) is None:
            refused += 1
        else:
            assert_array_equal(use(loaded), expected)
    assert refused > 200


def places(record):
    """Yield the keys that lead to each value of a header, also within its lists of objects."""
    for key, value in record.items():
        yield (key,)
        if isinstance(value, dict):
            yield from ((key, *rest) for rest in places(value))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield from ((key, 0, *rest) for rest in places(value[0]))


REMOVED = object()


def changed_header(header, keys, value):
    changed = copy.deepcopy(header)
    record = changed
    for key in keys[:-1]:
        record = record[key]
    if value is REMOVED:
        del record[keys[-1]]
    else:
        record[keys[-1]] = value
    return changed


def use_or_refuse(loaded):
    """Use what was loaded. Only a `ValueError` may stop that, as it would for a wrong argument."""
    with contextlib.suppress(ValueError):
        use(loaded)
    if hasattr(loaded, "partial_fit"):
        with contextlib.suppress(ValueError):
            use(loaded.partial_fit(rows_for(loaded)))


def test_a_wrong_header_is_refused_or_harmless(saved, path):
    header, entries = unpack(saved)
    expected = use(predvar.load(saved))
    is_unsolved = header["estimator"]["fit"] is None
    rng = np.random.default_rng(0)
    wrong = [None, -1, 10**30, 1.5, "text", [], [[]], {}, {"array": "absent"}, True]
    for keys in places(header):
        # All the arguments are read by the same code, and every kind of file has them.
        n_trials = 1 if "params" in keys[:-1] else 4
        for choice in rng.choice(len(wrong), n_trials, replace=False):
            changed = changed_header(header, keys, wrong[choice])
            loaded = load_or_refuse(pack(path, changed, entries))
            if loaded is None:
                continue
            if is_unsolved and "params" in keys:  # The arguments decide how it will be solved.
                use_or_refuse(loaded)
            else:
                assert_array_equal(use(loaded), expected)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_a_header_that_lacks_a_field_is_refused_or_usable(saved, path):
    header, entries = unpack(saved)
    for keys in places(header):
        if "params" in keys[:-1]:  # An argument that a file lacks takes its default.
            continue
        loaded = load_or_refuse(pack(path, changed_header(header, keys, REMOVED), entries))
        if loaded is not None:
            use(loaded)


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
@pytest.mark.parametrize("name", ["interleaved_rows", "interleaved_sums", "unobserved"])
def test_wrong_counts_in_a_stream_are_refused_or_usable(name, path):
    header, entries = unpack(FIXTURES / f"v3_{name}.npz")
    for entry, array in entries.items():
        if array.dtype != np.int64 or entry.startswith("stream/1/"):
            continue
        # Subseries that differ are refused at once, so the change is made in both.
        both = {entry, entry.replace("stream/0/", "stream/1/")}
        for index in range(array.size):
            for wrong in -1, 0, 2**33, 2**63 - 1:
                changed = copy.deepcopy(entries)
                for each in both:
                    changed[each].flat[index] = wrong
                loaded = load_or_refuse(pack(path, header, changed))
                if loaded is not None:
                    use_or_refuse(loaded)


def test_a_missing_or_misshapen_entry_is_refused(saved, path):
    header, entries = unpack(saved)
    for name, array in entries.items():
        if name.startswith(("stream/1/", "stream/2/")):  # They are read as "stream/0/" is.
            continue
        others = {key: value for key, value in entries.items() if key != name}
        wrong = [array[..., None], np.array([{}], dtype=object)]
        if not name.startswith("grid/coordinate"):  # The labels of a grid may be text.
            wrong.append(array.astype(str))
        if array.size and name.startswith(("model/", "covariance/", "monitor/", "forecaster/")):
            wrong.append(array * np.nan)
        for changed in [others, *({**others, name: value} for value in wrong)]:
            assert load_or_refuse(pack(path, header, changed)) is None, name


def test_a_size_is_not_taken_on_trust(path):
    saved = FIXTURES / "v3_checked.npz"
    claim = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, shape)
    for content in (claim.getvalue(), bytes(2**25)):
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, content if name == "model/mean.npy" else old.read(name))
        with pytest.raises(ValueError, match=r"does not match its 0 bytes|claim to hold"):
            predvar.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: np.savez(file, weights=ROWS),
        lambda file: np.savez(file, format="csr"),
        lambda file: np.savez(file),
        lambda file: np.save(file, ROWS),
        lambda file: pickle.dump(PredVAR(), file),
        lambda file: file.write(b"time,flow\n"),
    ],
)
def test_a_foreign_file_is_called_so(path, write):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match="not written by predvar"):
        predvar.load(path)


def test_a_newer_file_asks_for_an_upgrade(saved, path):
    header, entries = unpack(saved)
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        predvar.load(pack(path, header, entries | {"format_version": np.int64(4)}))
    header["estimator"]["params"]["forgetting"] = 0.99
    with pytest.raises(ValueError, match=r"argument 'forgetting'.*Upgrade"):
        predvar.load(pack(path, header, entries))


def test_a_file_that_is_older_than_an_argument_opens(saved, path):
    header, entries = unpack(saved)
    del header["estimator"]["params"]["progress"]
    loaded = predvar.load(pack(path, header, entries))
    assert getattr(loaded, "estimator_", loaded).progress == PredVAR().progress
    assert_array_equal(use(loaded), use(predvar.load(saved)))


def test_a_compressed_or_big_endian_copy_opens(saved, path):
    with np.load(saved) as file:
        swapped = {name: a.astype(a.dtype.newbyteorder(">")) for name, a in file.items()}
    np.savez_compressed(path, **swapped)
    assert_array_equal(use(predvar.load(path)), use(predvar.load(saved)))


@pytest.mark.parametrize(
    ("name", "entry", "change", "message"),
    [
        ("by_phase", "forecaster/weights", np.square, "'forecaster/weights' must sum to 1"),
        ("dated", "model/scale", np.negative, "'model/scale' must not be negative"),
        ("dated", "model/lag_cov", np.negative, "must have no negative variance"),
        ("dated", "model/mean", np.diff, r"must have shape \(3,\), but has shape \(2,\)"),
        ("dated", "stream/counts", np.negative, "'order' in the entry 'stream/counts' must be"),
        ("interleaved_rows", "stream/0/waiting_ends", np.zeros_like, "in order of time"),
    ],
)
def test_a_message_names_the_entry_and_the_requirement(name, entry, change, message, path):
    header, entries = unpack(FIXTURES / f"v3_{name}.npz")
    entries[entry] = change(entries[entry])
    with pytest.raises(ValueError, match=f"it is damaged .*{message}"):
        predvar.load(pack(path, header, entries))


def with_lag(name, path, *, argument=None, model=None):
    """Write a fixture with another lag in its arguments, in its model, or in both."""
    header, entries = unpack(FIXTURES / f"v3_{name}.npz")
    if argument is not None:
        header["estimator"]["params"]["lag"] = argument
    if model is not None:
        header["estimator"]["fit"]["lag"] = model
    return pack(path, header, entries)


@pytest.mark.parametrize(
    ("name", "lags", "message"),
    [
        ("lagged", {"model": 2}, "its model and its stream must have the same lag"),
        ("lagged", {"model": 1, "argument": 1}, "its model and its stream must have the same lag"),
        ("dated", {"model": 2, "argument": 2}, "its model and its stream must have the same lag"),
        ("repeats", {"model": 3}, "the same lag in its arguments and in its model"),
        ("repeats", {"argument": 3}, "the same lag in its arguments and in its model"),
        ("repeats", {"model": 2**40, "argument": 2**40}, "fit.lag' in the header must be at most"),
        ("by_phase", {"model": 2, "argument": 2}, "forecaster must have a lag of 1"),
    ],
)
def test_lags_that_no_fit_could_give_are_refused(name, lags, message, path):
    with pytest.raises(ValueError, match=message):
        predvar.load(with_lag(name, path, **lags))


@pytest.mark.parametrize("lag", [1, 2, 2**40])
def test_the_argument_lag_may_have_been_changed_after_the_fit(lag, path):
    """As after `set_params`, the model keeps its own lag, and the stream refuses to go on."""
    loaded = predvar.load(with_lag("lagged", path, argument=lag))
    assert_array_equal(use(loaded), use(predvar.load(FIXTURES / "v3_lagged.npz")))
    with pytest.raises(ValueError, match=f"lag is now {lag}, but .* at lag 3"):
        loaded.partial_fit(ROWS)


def test_an_unsolved_stream_is_not_solved_at_another_lag(path):
    loaded = predvar.load(with_lag("interleaved_rows", path, argument=2**40))
    with pytest.raises(ValueError, match=r"lag is now \d+, but .* at lag 2"):
        loaded.predict(ROWS)


def test_a_vast_lag_hangs_no_use_of_a_model(path):
    PredVAR(1, 2, lag=3, max_rank=2).fit(ROWS).save(path)  # With max_rank, it keeps no stream.
    header, entries = unpack(path)
    header["estimator"]["params"]["lag"] = 2**31
    header["estimator"]["fit"]["lag"] = 2**31
    model = predvar.load(pack(path, header, entries))
    assert np.isnan(model.predict(ROWS)).all()
    assert model.simulate(5).shape == (5, 3)
    for method in model.summary, model.roots, model.impulse_response, model.variance_decomposition:
        method()
    needing_rows = [model.score, model.log_likelihood, model.whiteness_test, model.bootstrap]
    for method in *needing_rows, lambda rows: model.forecast(rows, 2), model.fit:
        with pytest.raises(ValueError, match=r"rows|window"):
            method(ROWS)


def test_a_vast_lag_hangs_no_check_of_a_monitor(path):
    monitor = predvar.load(with_lag("repeats", path, argument=2**31, model=2**31))
    assert np.isnan(monitor.check(ROWS).dynamic).all()
    assert monitor.contributions(ROWS).shape == ROWS.shape
    assert np.isnan(monitor.live().check(ROWS[0]).dynamic)
