"""Fixtures for the real data and the independent yardstick, neither of which ships here."""

import importlib.util
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

DATA = Path(os.environ.get("PREDVAR_DATA", Path(__file__).parents[2] / "shared" / "data"))


def require(path):
    if not path.exists():
        reason = f"{path.name} not found; set PREDVAR_DATA to the folder of real data"
        (pytest.fail if os.environ.get("PREDVAR_REQUIRE_DATA") else pytest.skip)(reason)
    return path


@pytest.fixture(scope="session")
def data_folder():
    return require(DATA)


@pytest.fixture(scope="session")
def tep(data_folder):
    """Read one Tennessee Eastman run, with its usual 33 variables."""

    def read(name):
        run = np.loadtxt(data_folder / "tep" / f"{name}.dat.gz")
        return (run.T if name == "d00" else run)[:, [*range(22), *range(41, 52)]]

    return read


@pytest.fixture(scope="session")
def yardstick():
    path = require(DATA.parent / "yardstick.py")
    spec = importlib.util.spec_from_file_location("yardstick", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="session")
def eastman(yardstick):
    """The first 1000 rows of the 18 oscillating tags."""
    rows = yardstick.eastman()[:1000]
    rows.flags.writeable = False
    return rows
