"""Fixtures for the real data, which does not ship here."""

import os
import runpy
from pathlib import Path

import pytest
from hypothesis import settings

from benchmarks import real
from predvar.datasets import _real

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

DATA = real.FOLDER.resolve()


def absent(name):
    reason = f"{name} not found; set PREDVAR_DATA to the folder of real data"
    (pytest.fail if os.environ.get("PREDVAR_REQUIRE_DATA") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def no_downloads():
    """`datasets.fetch` reads the folder of real data, and skips a test that would download."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREDVAR_DATA", str(DATA))
        patch.setattr(_real, "_download", lambda source, _: absent(source.file))
        yield


@pytest.fixture(scope="session")
def data_folder():
    return DATA if DATA.exists() else absent(DATA)


@pytest.fixture(scope="session")
def tep(data_folder):
    """Read one Tennessee Eastman run, with its usual 33 variables."""
    return real.tep


@pytest.fixture(scope="session")
def eastman():
    """The first 1000 rows of the 18 oscillating tags."""
    studies = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "_studies.py"))
    rows = studies["read_eastman"]()[:1000]
    rows.flags.writeable = False
    return rows
