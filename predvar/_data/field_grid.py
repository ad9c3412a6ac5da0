"""The grid of a field, which stands in for the names of its channels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Coordinate(NamedTuple):
    """Labels along some dimensions of a grid."""

    dims: tuple[str, ...]
    values: np.ndarray  # numbers, text or times, but never Python objects
    attrs: dict[str, Any]  # text and single numbers, such as the units


@dataclass(frozen=True, eq=False, repr=False)
class Grid(Sequence):
    """The dimensions of a field beside time, and which of its cells are channels.

    As a sequence it holds a name for each channel, such as "lat=10, lon=25". A name is made
    only when it is asked for, since there may be millions.
    """

    dims: tuple[str, ...]
    coords: dict[str, Coordinate]
    kept: np.ndarray  # true in the cells that are channels, which are numbered in C order
    time_axis: int  # the place of time among the dimensions of the field

    @cached_property
    def cells(self) -> np.ndarray:
        """(p,) The position of each channel in the flattened grid."""
        return np.flatnonzero(self.kept)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, channel: Any) -> Any:
        if isinstance(channel, slice):
            return tuple(self[j] for j in range(len(self))[channel])
        indices = np.unravel_index(self.cells[channel], self.kept.shape)
        place = dict(zip(self.dims, indices, strict=True))
        labels = dict(place)
        unlabelled = set(self.dims) - set(self.coords)
        for name, coordinate in self.coords.items():
            # The dimensions of a curvilinear grid have no labels, so its latitudes are named too.
            if name in self.dims or unlabelled.intersection(coordinate.dims):
                labels[name] = coordinate.values[tuple(place[dim] for dim in coordinate.dims)]
        return ", ".join(f"{name}={label!s}" for name, label in labels.items())

    def __repr__(self) -> str:
        sizes = dict(zip(self.dims, self.kept.shape, strict=True))
        return f"<{len(self)} cells of the grid {sizes}>"
