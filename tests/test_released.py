"""Programs and files of every release keep working."""

import json

import numpy as np
import pytest
import released
from numpy.testing import assert_allclose

import predvar

FOLDERS = sorted(released.RELEASES.iterdir())
SAVED = [path for folder in FOLDERS for path in sorted(folder.glob("*.npz"))]
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def assert_recorded(found, folder, case, tolerance):
    with np.load(folder / "results.npz") as recorded:
        for name, value in found.items():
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


@each_release
@pytest.mark.parametrize("case", released.CASES)
def test_a_fit_gives_what_it_gave(folder, case):
    model, Y = released.fitted(case)
    assert_recorded(released.results(model, Y), folder, case, 1e-6)


@each_release
@pytest.mark.parametrize("case", released.MONITORED)
def test_a_monitor_gives_what_it_gave(folder, case):
    estimator, make = released.CASES[case]
    monitor = predvar.Monitor(estimator).fit(Y := make())
    assert_recorded(released.monitor_results(monitor, Y), folder, f"{case}_monitor", 1e-6)


@pytest.mark.parametrize(
    "path",
    [path for path in SAVED if path.stem != "results"],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_saved_file_gives_what_it_gave(path):
    Y = released.CASES[path.stem.removesuffix("_monitor")][1]()
    read = released.monitor_results if path.stem.endswith("_monitor") else released.results
    found = read(predvar.load(path), Y[-1] if isinstance(Y, list) else Y)
    assert_recorded(found, path.parent, path.stem, 1e-9)
