"""Whole files: the header's "kind" says which schema describes the rest."""

from typing import Any

import numpy as np

from predvar._storage.archive import Archive, newer, write_archive
from predvar._storage.estimator import ESTIMATOR_FILE
from predvar._storage.fields import Value
from predvar._storage.forecaster import FORECASTER_FILE
from predvar._storage.monitor import MONITOR_FILE
from predvar._storage.schema import Reader, Schema, Values, Writer, read, write

_SCHEMAS = {"estimator": ESTIMATOR_FILE, "monitor": MONITOR_FILE, "forecaster": FORECASTER_FILE}
_KIND = Schema(fields=[Value("kind", [str])])


def write_file(path: Any, owner: Any, *, kind: str) -> None:
    """Save an object by the schema of this kind of file."""
    writer = Writer(header={}, arrays={})
    write(_KIND, Values(kind=kind), writer)
    write(_SCHEMAS[kind], owner, writer)
    write_archive(path, writer.header, writer.arrays)


def read_file(archive: Archive) -> Values:
    """Return the checked values of a file's schema, and its `kind`."""
    reader = Reader(header=archive.header, archive=archive)
    start = read(_KIND, reader)
    if start.kind not in _SCHEMAS:
        raise newer(f"a {start.kind!r:.40}")
    # The checks may overflow on damaged numbers, which they then refuse.
    with np.errstate(all="ignore"):
        return read(_SCHEMAS[start.kind], reader, start)
