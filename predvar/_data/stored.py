"""Arrays on disk (HDF5, zarr, or lazily opened xarray), read and decoded a part at a time.

Files often pack numbers into integers and mark gaps with a fill value. Their attributes say how,
by the Climate and Forecast (CF) metadata conventions.
"""

import base64
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from predvar._runtime.memory import SPARE_BYTES
from predvar._runtime.numerics import ceil_divide

GAP_ATTRIBUTES = "_FillValue", "missing_value"
CODING_ATTRIBUTES = *GAP_ATTRIBUTES, "scale_factor", "add_offset", "_Unsigned"
_BAND_BYTES = SPARE_BYTES // 2  # The other half is for the temporaries of a band.


def native(values: np.ndarray) -> np.ndarray:
    """Drop the explicit mark of this machine's own byte order, which Cython's buffers refuse."""
    dtype = values.dtype
    if dtype.byteorder in "<>" and dtype.isnative:
        return values.view(np.dtype(dtype.char))
    return values


class Coding(NamedTuple):
    """What the attributes of the CF conventions say about the stored numbers."""

    gaps: tuple = ()  # the stored numbers that stand for a missing value
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # netCDF 3 keeps unsigned integers in signed types


_PLAIN = Coding()


def coding_of(array: Any) -> Coding:
    """Read the attributes of an HDF5 or zarr array, and refuse those that cannot be obeyed."""
    attributes = {name: array.attrs[name] for name in CODING_ATTRIBUTES if name in array.attrs}
    if "_ARRAY_DIMENSIONS" in array.attrs and getattr(array, "fill_value", None) is not None:
        attributes.setdefault("_FillValue", array.fill_value)  # as xarray writes zarr's format 2
    gaps = [gap for name in GAP_ATTRIBUTES for gap in _numbers(attributes, name)]
    gaps = [gap for gap in gaps if not math.isnan(gap)]  # NaN needs no decoding.
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):  # An attribute may have more digits than the cells.
            gaps = [array.dtype.type(gap) for gap in gaps]
    return Coding(
        gaps=tuple(gaps),
        scale=_one_number(attributes, "scale_factor", default=1.0),
        offset=_one_number(attributes, "add_offset", default=0.0),
        unsigned=array.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"),
    )


def _numbers(attributes: Mapping, name: str) -> list:
    """Return the numbers in an attribute, of which there are none if it is absent."""
    given = attributes.get(name)
    if given is None:
        return []
    try:
        if isinstance(given, str) and given.endswith("="):  # as xarray writes zarr's format 3
            return np.frombuffer(base64.b64decode(given), "<f8").tolist()
        numbers = np.ravel(given)
        return (numbers if numbers.dtype.kind in "iu" else numbers.astype(float)).tolist()
    except (TypeError, ValueError) as error:
        raise _unusable(name, given) from error


def _one_number(attributes: Mapping, name: str, *, default: float) -> float:
    numbers = _numbers(attributes, name) or [default]
    if len(numbers) > 1 or not np.isfinite(numbers[0]):
        raise _unusable(name, attributes[name])
    return float(numbers[0])


def _unusable(name: str, given: Any) -> ValueError:
    return ValueError(
        f"The stored array's attribute {name} is {given!r:.60}, and not one finite number, so its "
        "cells cannot be decoded. Correct the attribute, or decode Y[:] yourself and pass that."
    )


def decoding(array: Any) -> Any:
    """Return a stored array as it is, unless its attributes change what its numbers mean."""
    coding = coding_of(array)
    return array if coding == _PLAIN else Stored(array, coding)


class Stored:
    """A two-dimensional array on disk, whose slices are decoded, in a type that predvar reads."""

    ndim = 2

    def __init__(self, source: Any, coding: Coding = _PLAIN) -> None:
        self._source = source
        self._coding = coding
        self.shape: tuple[int, int] = source.shape
        self.chunks = getattr(source, "chunks", None)
        dtype = source.dtype
        is_packed = coding.scale != 1 or coding.offset != 0
        if dtype.kind == "f" and not is_packed:
            self.dtype = np.dtype(np.float32 if dtype.itemsize < 8 else float)
        else:
            self.dtype = np.dtype(dtype.char if coding == _PLAIN else float)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        cells = np.asarray(self._source[key])
        coding = self._coding
        numbers = cells.view(cells.dtype.str.replace("i", "u")) if coding.unsigned else cells
        with np.errstate(over="ignore"):  # An infinity is refused later, with its row and column.
            values = native(numbers.astype(self.dtype, copy=coding != _PLAIN))
            if coding.scale != 1:
                values *= coding.scale
            if coding.offset:
                values += coding.offset
        for gap in coding.gaps:
            values[cells == gap] = np.nan
        return values


class Variables:
    """Lazily opened xarray variables as one table (n, p), of which only slices are read.

    There is either one variable of that shape, or one of shape (n,) for each channel.
    """

    def __init__(self, variables: Sequence, chunks: tuple[int, int] | None) -> None:
        self.variables = variables
        self.chunks = chunks
        width = variables[0].shape[1] if variables[0].ndim == 2 else len(variables)
        self.shape = len(variables[0]), width
        self.dtype = np.result_type(*{each.dtype for each in variables})

    def __getitem__(self, key: Any) -> np.ndarray:
        if self.variables[0].ndim == 2:
            return self.variables[0][key].to_numpy()
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        chosen = np.arange(self.shape[1])[columns]
        parts = [self.variables[j][rows].to_numpy() for j in np.ravel(chosen)]
        return np.stack(parts, axis=-1) if chosen.ndim else parts[0]


def band_edges(run: Any, least_cells: int) -> list[int]:
    """Return the edges, from 0 to n, of the bands of whole rows in which to read a stored array.

    A band has about `least_cells` cells or more. It ends where a stored chunk ends, since reading
    part of a chunk costs as much as reading all of it. Very tall chunks, which hold a few whole
    columns, are cut through all the same, or else one band would be the whole array.
    """
    n, p = run.shape
    chunk_height, chunk_width = getattr(run, "chunks", None) or (1, p)
    most_cells = max(_BAND_BYTES // run.dtype.itemsize, chunk_height * min(chunk_width, p))
    unit = min(chunk_height, max(most_cells // p, 1))
    least_rows = max(least_cells // p, 1)
    height = ceil_divide(least_rows, unit) * unit
    return [*range(0, n, height), n]


def bands(run: Any, least_cells: int) -> list[slice]:
    """Return the bands of `band_edges` as slices."""
    return [slice(first, end) for first, end in pairwise(band_edges(run, least_cells))]
