"""The grid of a field as a header and arrays. Every name here is part of the file format."""

from typing import Any

import numpy as np

from predvar._data.field_grid import Coordinate, Grid
from predvar._storage.archive import Archive, Arrays, count, damaged, field, read_names, require


def write_names_or_grid(names: Any, folder: str, arrays: Arrays) -> Any:
    """Return the header's field for the names of channels, and add the arrays of a grid."""
    if not isinstance(names, Grid):
        return names
    arrays[f"{folder}/kept"] = names.kept
    coords = []
    for number, (name, (dims, values, attrs)) in enumerate(names.coords.items()):
        is_time = values.dtype.kind in "Mm"  # a file holds those as counts of their unit
        arrays[f"{folder}/coordinate_{number}"] = values.astype(np.int64) if is_time else values
        coords.append(
            {
                "name": str(name),
                "dims": [*map(str, dims)],
                "attrs": attrs,
                "time_type": values.dtype.name if is_time else None,
            }
        )
    return {"dims": [*map(str, names.dims)], "coords": coords, "time_axis": names.time_axis}


def read_names_or_grid(
    archive: Archive, record: Any, key: str, size: int, *, folder: str, what: str
) -> Any:
    """Undo `write_names_or_grid`, for `size` channels, which messages call `what`."""
    described = field(record, key, list, dict, None)
    if not isinstance(described, dict):
        return read_names(record, key, size, what)
    dims = _read_dims(described)
    kept = archive.entry(f"{folder}/kept")
    is_mask = kept.dtype == bool and kept.ndim == len(dims) > 1
    require(is_mask and np.count_nonzero(kept) == size, f"the grid does not match the {what}")
    sizes = dict(zip(dims, kept.shape, strict=True))
    coords = {}
    for number, each in enumerate(field(described, "coords", list)):
        name = field(each, "name", str)
        coordinate = _read_coordinate(each, archive.entry(f"{folder}/coordinate_{number}"))
        fits = coordinate.values.shape == tuple(map(sizes.get, coordinate.dims))
        fits &= name not in coords and (name not in dims or coordinate.dims == (name,))
        require(fits, f"the coordinate {name!r:.40} does not match the grid")
        coords[name] = coordinate
    return Grid(dims, coords, kept, time_axis=count(described, "time_axis", most=len(dims)))


def _read_dims(record: Any) -> tuple[str, ...]:
    dims = field(record, "dims", list)
    are_names = all(type(dim) is str for dim in dims)
    require(are_names and len(set(dims)) == len(dims), "a grid's dimensions are not distinct names")
    return tuple(dims)


def _read_coordinate(record: Any, values: np.ndarray) -> Coordinate:
    time_type = field(record, "time_type", str, None)
    if time_type is not None:
        is_time = time_type.startswith(("datetime64[", "timedelta64[")) and time_type.endswith("]")
        require(is_time and values.dtype == np.int64, "a coordinate holds no times")
        try:
            values = values.view(time_type)
        except (TypeError, ValueError) as error:
            raise damaged(f"its header has time_type = {time_type!r:.40}") from error
    return Coordinate(_read_dims(record), values, field(record, "attrs", dict))
