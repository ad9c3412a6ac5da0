"""Find, download and read the real data sets."""

import gzip
import hashlib
import os
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from predvar._runtime.errors import import_extra, warn
from predvar._runtime.warnings import ChangedFileWarning
from predvar.datasets._netcdf import read_sea_temperature
from predvar.datasets._sources import SOURCES, Source

_TEP_TAGS = [f"XMEAS{i}" for i in range(1, 42)] + [f"XMV{i}" for i in range(1, 12)]


def fetch(name: str, *, as_frame: bool = True, cache: str | os.PathLike[str] | None = None) -> Any:
    """Return a real data set, with time down the rows.

    The folder that the environment variable PREDVAR_DATA names is looked at first. Otherwise the
    file is downloaded once, checked against its hash, and kept. That needs the `data` extra.

    Parameters
    ----------
    name : str
        - "eastman": 8640 x 48 tags of a chemical plant that oscillates, every 20 s (Eastman
          Chemical; Thornhill, Cox and Paulonis).
        - "la_traffic": 2016 x 207 road speeds, every 5 min (Zhao et al.).
        - "fred_md": 729 x 128 monthly US series, with gaps and trends (McCracken and Ng).
        - "hadisst": 372 x 13 x 57 monthly sea surface temperatures of 1991 to 2021, in degrees
          Celsius, every 5 degrees from 30 S to 30 N and 20 E to 60 W (Met Office Hadley Centre).
          It is a field (time, lat, lon), with NaN over land, and needs h5py and xarray.
        - "tep/d00" (500 rows), and "tep/d00_te" to "tep/d21_te" (960 rows): 52 variables of the
          Tennessee Eastman simulation, every 3 min (Russell, Chiang and Braatz). The number is
          that of the fault, which starts at row 160; 00 has none.
    as_frame : bool, default True
        False gives an array, and needs neither pandas nor xarray.
    cache : path or None
        Where downloads are kept. None is the user's cache folder for predvar.

    Returns
    -------
    pandas.DataFrame or ndarray of shape (rows, channels); for "hadisst", an xarray.DataArray
        Its `attrs["credit"]` names the makers. For "fred_md" the index has the dates, and
        `attrs["transform"]` the makers' code for how each column is made stationary.

    Examples
    --------
    >>> from predvar import datasets
    >>> datasets.fetch("eastman").shape  # doctest: +SKIP
    (8640, 48)
    """
    if not isinstance(name, str) or name not in SOURCES:
        raise ValueError(f"There is no data set {name!r}. Choose among {', '.join(SOURCES)}.")
    pandas = import_extra("pandas", "data") if as_frame else None
    source = SOURCES[name]
    content = _local(source)
    if content is None:
        content = _download(source, cache)
    if name == "hadisst":
        return read_sea_temperature(content, source.credit, labelled=as_frame)
    table = _parse(name, content.decode("utf-8-sig").splitlines())
    if pandas is None:
        return table.values
    frame = pandas.DataFrame(table.values, table.dates, table.columns)
    frame.attrs = {"credit": source.credit}
    if table.transform is not None:
        frame.attrs["transform"] = table.transform
    return frame


def _local(source: Source) -> bytes | None:
    """Return the file from PREDVAR_DATA, where it may be gzipped."""
    folder = os.environ.get("PREDVAR_DATA")
    if not folder:
        return None
    for suffix, read in ("", bytes), (".gz", gzip.decompress):
        path = Path(folder, source.file + suffix).expanduser()
        if path.is_file():
            content = read(path.read_bytes())
            if hashlib.sha256(content).hexdigest() != source.sha256:
                warn(
                    f"{path} differs from the published file, so results will too. Remove it, or "
                    f"replace it with {source.url}.",
                    ChangedFileWarning,
                )
            return content
    return None


def _download(source: Source, cache: str | os.PathLike[str] | None) -> bytes:
    pooch = import_extra("pooch", "data")
    path = Path(cache or pooch.os_cache("predvar"), source.file)
    try:
        found = pooch.retrieve(source.url, f"sha256:{source.sha256}", path.name, path.parent)
    except (OSError, ValueError) as error:  # pooch raises the second for a wrong hash
        raise OSError(
            f"Could not download {source.url}: {error}\nTry again, or get that file another way, "
            f"save it as {source.file} in a folder, and set PREDVAR_DATA to that folder."
        ) from error
    return Path(found).read_bytes()


class _Table(NamedTuple):
    values: np.ndarray
    columns: list[str]
    dates: list[datetime] | None = None
    transform: dict[str, int] | None = None  # FRED-MD's code for each column


def _parse(name: str, lines: list[str]) -> _Table:
    if name.startswith("tep/"):
        # The training run alone has a line for each variable.
        values = np.loadtxt(lines, unpack=name == "tep/d00")
        return _Table(np.ascontiguousarray(values), _TEP_TAGS)
    columns = lines[0].split(",")
    if name != "fred_md":
        return _Table(np.loadtxt(lines[1:], delimiter=","), columns)
    codes, *rows = (line.split(",") for line in lines[1:] if line.strip(","))
    values = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows])
    dates = [datetime.strptime(row[0], "%m/%d/%Y") for row in rows]
    transform = dict(zip(columns[1:], map(int, codes[1:]), strict=True))
    return _Table(values, columns[1:], dates, transform)
