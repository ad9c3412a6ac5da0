"""How the labels of channels are saved: as a list of names, or as the grid of a field."""

import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from predvar._data.field_grid import Coordinate, Grid
from predvar._storage.archive import damaged
from predvar._storage.checks import DISTINCT, Check, Rule, check_value, list_of
from predvar._storage.fields import Array, Count, HeaderField, Part, Repeated, Value
from predvar._storage.schema import Reader, Schema, Values, Writer, construct

_TIME_TYPE = re.compile(r"(datetime64|timedelta64)\[([1-9][0-9]*)?[a-zA-Z]+\]")


def _is_time_type(name: str | None) -> bool:
    if name is None:
        return True
    if not _TIME_TYPE.fullmatch(name):
        return False
    try:
        np.dtype(name)
    except (TypeError, ValueError):
        return False
    return True


def _as_text(names: Iterable) -> list[str]:
    return [str(name) for name in names]


_DIMS = Value(
    "dims", [list], checks=[list_of(str, described="text"), DISTINCT], encode=_as_text, decode=tuple
)


class _SavedCoordinate(NamedTuple):
    """A `Coordinate` with its name. Times are int64 counts of the unit in `time_type`."""

    name: str
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    time_type: str | None
    values: np.ndarray


def _saved_coordinates(grid: Grid) -> list[_SavedCoordinate]:
    saved = []
    for name, coordinate in grid.coords.items():
        values = coordinate.values
        time_type = None
        if values.dtype.kind in "Mm":
            time_type = values.dtype.name
            values = values.astype(np.int64)
        saved.append(
            _SavedCoordinate(
                name=str(name),
                dims=coordinate.dims,
                attrs=coordinate.attrs,
                time_type=time_type,
                values=values,
            )
        )
    return saved


_COORDINATE = Schema(
    fields=[
        Value("name", [str]),
        _DIMS,
        Value("attrs", [dict]),
        Value("time_type", [str, NoneType], checks=[Check(_is_time_type, "be a type of time")]),
        Array("values", "coordinate_{number}", shape=None, dtype=None),
    ],
    rules=[
        Rule(
            lambda saved: saved.time_type is None or saved.values.dtype == np.int64,
            "a coordinate of times must be stored as int64",
        ),
    ],
)


def _coordinates_fit(grid: Values) -> bool:
    sizes = dict(zip(grid.dims, grid.kept.shape, strict=True))
    for coordinate in grid.coordinates:
        if coordinate.values.shape != tuple(sizes.get(dim) for dim in coordinate.dims):
            return False
        if coordinate.name in grid.dims and coordinate.dims != (coordinate.name,):
            return False
    return True


def _build_grid(grid: Values) -> Grid:
    coords = {}
    for saved in grid.coordinates:
        values = saved.values if saved.time_type is None else saved.values.view(saved.time_type)
        coords[saved.name] = construct(Coordinate, saved, values=values)
    return construct(Grid, grid, coords=coords)


_GRID = Schema(
    fields=[
        _DIMS,
        Array("kept", "kept", shape=None, dtype=np.bool_),
        Repeated("coordinates", _COORDINATE, key="coords", source=_saved_coordinates),
        Count("time_axis"),
    ],
    rules=[
        Rule(
            lambda grid: grid.kept.ndim == len(grid.dims) > 1,
            "a grid must have two or more dimensions, and its mask an axis for each",
        ),
        Rule(
            lambda grid: grid.time_axis <= len(grid.dims),
            "the time axis must lie among the dimensions of the field",
        ),
        Rule(
            lambda grid: DISTINCT.holds([coordinate.name for coordinate in grid.coordinates]),
            "the coordinates of a grid must have distinct names",
        ),
        Rule(_coordinates_fit, "each coordinate must match the dimensions of its grid"),
    ],
    build=_build_grid,
)


@dataclass(frozen=True)
class ChannelNames(HeaderField):
    """A tuple of names, a `Grid`, or None. The header has a list, an object, or null.

    `count` names the earlier value that is the number of channels. `folder` is for a grid's arrays.
    """

    _: KW_ONLY
    count: str
    folder: str

    @property
    def _as_grid(self) -> Part:
        return Part(self.name, _GRID, key=self.header_key, folder=self.folder)

    def store(self, value: Any, writer: Writer, values: Values) -> None:
        if isinstance(value, Grid):
            self._as_grid.store(value, writer, values)
        else:
            super().store(value, writer, values)

    def fetch(self, reader: Reader, values: Values) -> tuple | Grid | None:
        stored = self.fetch_json(reader, list, dict, NoneType)
        if stored is None:
            return None
        if isinstance(stored, dict):
            names = self._as_grid.fetch(reader, values)
        else:
            checks = [list_of(str, int, described="text and integers"), DISTINCT]
            check_value(stored, checks, described=self.describe(reader))
            names = tuple(stored)
        n_channels = getattr(values, self.count)
        if len(names) != n_channels:
            raise damaged(
                f"{self.describe(reader)} must label {n_channels} channels, but labels {len(names)}"
            )
        return names
