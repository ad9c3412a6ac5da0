"""Files from earlier releases open, and damaged, foreign or newer ones get a clear error."""

import copy
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import predvar
from predvar import Forecaster, Monitor, PredVAR

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISE = np.random.default_rng(0).standard_normal((300, 3))
ROWS = np.sin(np.arange(300) / 3)[:, None] + 0.3 * NOISE
GAPPED = np.where(np.random.default_rng(1).random(ROWS.shape) < 0.05, np.nan, ROWS)
FILLING = {"n_components": 1, "order": 2, "missing": "fill"}
FITS = {
    "estimator": lambda: PredVAR(order=2).fit(ROWS),
    "monitor": lambda: Monitor(PredVAR(1, 2, max_rank=2)).fit(ROWS),
    "filling": lambda: PredVAR(**FILLING).fit(GAPPED),
    "forgetting": lambda: PredVAR(1, half_life=90).fit(ROWS),
    "smoothing": lambda: Monitor(PredVAR(**FILLING), smoothing=5, resolution=0.01).fit(GAPPED),
    "forecaster": lambda: Forecaster(PredVAR(**FILLING), 3, seasons=19).fit(GAPPED),
}
VERSION_2 = list(FITS)
FITS |= {
    "checked": lambda: PredVAR().fit(ROWS),
    "shrunk": lambda: PredVAR(1, 2, shrinkage=0.5, shrink_to=ROWS.var(axis=0) / 2).fit(ROWS),
}


@pytest.fixture(scope="module", params=FITS)
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "good.npz"
    FITS[request.param]().save(path)
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file.npz"


def use(thing):
    fills = getattr(thing, "estimator_", thing).missing == "fill"
    rows = GAPPED if fills else ROWS
    if isinstance(thing, Monitor):
        return thing.check(rows).combined
    if isinstance(thing, Forecaster):
        return thing.forecast(rows, thing.horizon_).upper
    return np.array([thing.predict(rows), *(thing.impute(rows, return_std=True) if fills else ())])


def unpack(path):
    with np.load(path) as file:
        entries = dict(file)
    return json.loads(entries.pop("header").item()), entries


def pack(path, header, entries):
    np.savez(path, header=np.array(json.dumps(header).encode()), **entries)
    return path


def load_or_refuse(path):
    """Return what the file holds, or None if it is refused in the documented way."""
    try:
        return predvar.load(path)
    except ValueError as error:
        if not str(error).startswith(f"Cannot load {str(path)!r}: it "):
            raise
        return None


def test_a_truncated_file_is_called_damaged(saved, path):
    content = saved.read_bytes()
    for length in [*range(6), *range(6, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"damaged.*(truncated|empty)"):
            predvar.load(path)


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
    for key, value in record.items():
        yield (key,)
        if isinstance(value, dict):
            yield from ((key, *rest) for rest in places(value))


def test_a_wrong_header_is_refused_or_harmless(saved, path):
    header, entries = unpack(saved)
    expected = use(predvar.load(saved))
    rng = np.random.default_rng(0)
    wrong = [None, -1, 10**30, 1.5, "text", [], [[]], {}, {"array": "absent"}, True]
    for *parents, key in places(header):
        for choice in rng.choice(len(wrong), 4, replace=False):
            changed = record = copy.deepcopy(header)
            for parent in parents:
                record = record[parent]
            record[key] = wrong[choice]
            if (loaded := load_or_refuse(pack(path, changed, entries))) is not None:
                assert_array_equal(use(loaded), expected)


def test_a_missing_or_misshapen_entry_is_refused(saved, path):
    header, entries = unpack(saved)
    for name, array in entries.items():
        others = {key: value for key, value in entries.items() if key != name}
        wrong = [array[..., None], array.astype(str), np.array([{}], dtype=object)]
        if name.startswith(("model/", "covariance/", "monitor/")):
            wrong.append(array * np.nan)
        for changed in [others, *({**others, name: value} for value in wrong)]:
            assert load_or_refuse(pack(path, header, changed)) is None, name


def test_a_size_is_not_taken_on_trust(saved, path):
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
