"""Programs and files of every release keep working."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import predvar
from tests.support import released

FOLDERS = sorted(released.RELEASES.iterdir())
SAVED = [path for folder in FOLDERS for path in sorted(folder.glob("*.npz"))]
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def has_no_more_error(found, recorded):
    return found["error"].mean() <= 1.01 * recorded["error"].mean()


# A new fit is meant to differ from these, so each has its own test of being no worse. Their saved
# files still give what they gave.
IMPROVED = {
    # Its level moves, and its intervals follow the season.
    ("96a9d34", "forecaster"): has_no_more_error,
}


def recorded_cases(folder):
    with np.load(folder / "results.npz") as recorded:
        return sorted({key.partition("/")[0] for key in recorded})


def assert_recorded(found, folder, case, tolerance):
    with np.load(folder / "results.npz") as recorded:
        for name, value in released.as_arrays(found).items():
            expected = recorded[f"{case}/{name}"]
            size = np.abs(np.nan_to_num(expected)).max(initial=1e-3)
            assert_allclose(value, expected, rtol=0, atol=tolerance * size, err_msg=name)


@each_release
def test_every_name_takes_what_it_took(folder):
    today = released.signatures()
    for name, before in json.loads((folder / "signatures.json").read_text()).items():
        assert name in today
        if before is not None:
            positional = [each for each in before if "POSITIONAL" in each[1]]
            assert today[name][: len(positional)] == positional, name
            assert all(each in today[name] for each in before), name
            added = [each for each in today[name] if each not in before]
            assert all("empty" not in default for _, _, default in added), name


def test_some_release_guards_every_case():
    assert {case for folder in FOLDERS for case in recorded_cases(folder)} == set(released.CASES)


@pytest.mark.parametrize(
    ("release", "name"),
    [(folder.name, name) for folder in FOLDERS for name in recorded_cases(folder)],
)
def test_a_fit_gives_what_it_gave(release, name):
    case = released.CASES[name]
    data = case.make_data()
    found = case.read(case.fit(data), data)
    if (release, name) in IMPROVED:
        with np.load(released.RELEASES / release / "results.npz") as recorded:
            before = {key: recorded[f"{name}/{key}"] for key in released.as_arrays(found)}
        assert IMPROVED[release, name](found, before)
    else:
        assert_recorded(found, released.RELEASES / release, name, case.tolerance)


@pytest.mark.parametrize(
    "path",
    [path for path in SAVED if path.stem != "results"],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_saved_file_gives_what_it_gave(path):
    case = released.CASES[path.stem]
    found = case.read(predvar.load(path), case.make_data())
    assert_recorded(found, path.parent, path.stem, 1e-9)
