"""Read the sea temperature's netCDF-4 file, which is HDF5 and so needs no netCDF library."""

import io
from typing import Any

import numpy as np

from predvar._runtime.errors import import_extra

_SECONDS_IN_A_DAY = 86400  # the file counts its time in days


def read_sea_temperature(content: bytes, credit: str, *, labelled: bool) -> Any:
    """Return (time, lat, lon) in degrees Celsius, as a DataArray if `labelled`."""
    with import_extra("h5py", "data").File(io.BytesIO(content), "r") as file:
        values = file["sst"][:]
        coords = {
            "time": _dates(file["time"]),
            "lat": ("lat", file["lat"][:], {"units": "degrees_north"}),
            "lon": ("lon", file["lon"][:], {"units": "degrees_east"}),
        }
    if not labelled:
        return values
    attrs = {"long_name": "sea surface temperature", "units": "degC", "credit": credit}
    return import_extra("xarray", "data").DataArray(values, coords, tuple(coords), "sst", attrs)


def _dates(time: Any) -> np.ndarray:
    origin = np.datetime64(time.attrs["units"].decode().removeprefix("days since "), "ns")
    seconds = np.round(time[:].astype(float) * _SECONDS_IN_A_DAY)
    return origin + seconds.astype("m8[s]")
