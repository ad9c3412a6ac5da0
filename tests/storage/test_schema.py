"""One declaration is enough to write a field, to read it and to check it."""

from dataclasses import dataclass, fields

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from predvar._model.model import Model
from predvar._storage.archive import Archive, FormatError, write_archive
from predvar._storage.checks import POSITIVE
from predvar._storage.fields import Array, Count
from predvar._storage.model import MODEL
from predvar._storage.schema import Reader, Schema, Writer, read, write


@dataclass
class Thing:
    size: int
    gains: np.ndarray | None = None


OLD = Schema(fields=[Count("size")], build=Thing)
GAINS = Array("gains", "thing/gains", shape=("size",), default=None, checks=[POSITIVE])
NEW = Schema(fields=[Count("size"), GAINS], build=Thing)


def through_a_file(thing, path, *, written_by):
    writer = Writer(header={}, arrays={})
    write(written_by, thing, writer)
    write_archive(path / "thing.npz", writer.header, writer.arrays)
    with open(path / "thing.npz", "rb") as file:
        archive = Archive(file)
        return read(NEW, Reader(header=archive.header, archive=archive))


def test_a_new_field_is_written_and_read(tmp_path):
    loaded = through_a_file(Thing(2, np.array([1.0, 2.0])), tmp_path, written_by=NEW)
    assert_array_equal(loaded.gains, [1, 2])


def test_an_earlier_file_gives_the_default(tmp_path):
    assert through_a_file(Thing(2, np.ones(2)), tmp_path, written_by=OLD).gains is None


@pytest.mark.parametrize(
    ("gains", "message"), [([1.0], r"must have shape \(2,\)"), ([1.0, 0.0], "must be positive")]
)
def test_a_new_field_is_checked(gains, message, tmp_path):
    with pytest.raises(FormatError, match=message):
        through_a_file(Thing(2, np.array(gains)), tmp_path, written_by=NEW)


def test_no_field_of_the_model_is_left_out_of_its_schema():
    """A field with a default would otherwise be lost in every file, without any error."""
    assert {each.name for each in fields(Model)} <= {each.name for each in MODEL.fields}
