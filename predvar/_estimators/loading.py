"""Undo `saving`, checking all that an estimator relies on."""

import math
from typing import Any

from predvar._data.channel_names import with_levels
from predvar._data.field_grid import Grid
from predvar._estimators import methods
from predvar._estimators.protocol import CONTAINERS
from predvar._storage.archive import Archive, count, field, newer, require
from predvar._storage.grids import read_names_or_grid
from predvar._storage.results import read_model
from predvar._storage.streams import read_stream

_METHODS = ("PredVAR", "LaVAR", "DiCCA", "BoxTiao", "OneShot")


def read_settings(archive: Archive, record: Any) -> Any:
    name = field(record, "class", str)
    if name not in _METHODS:
        raise newer(f"a {name!r:.40}")
    estimator = getattr(methods, name)()  # an argument newer than the file keeps its default
    params = field(record, "params", dict)
    for key in params:
        if key not in estimator.get_params():
            raise newer(f"the {name} argument {key!r:.40}")
        value = field(params, key, None, bool, int, float, str, dict)
        if isinstance(value, dict):
            value = archive.entry(field(value, "array", str))
            is_vector = value.ndim == 1 and value.dtype.kind == "f"
            require(key != "shrink_to" or is_vector, "its shrink_to is no vector of numbers")
        setattr(estimator, key, value)
    output = field(record, "output", str, None)
    require(output in (None, *CONTAINERS), f"it has output = {output!r:.40}")
    return estimator.set_output(transform=output)


def read_estimator(archive: Archive, record: Any) -> Any:
    estimator = read_settings(archive, record)
    missing = field(record["params"], "missing", str)  # the one argument that changes the results
    require(missing in ("raise", "drop", "fill"), "its treatment of gaps is unknown")
    estimator._n_channels = n_channels = count(record, "n_channels", least=1)
    names = read_names_or_grid(archive, record, "names", n_channels, folder="grid", what="channels")
    if isinstance(names, Grid):
        estimator._names = names
    elif names:
        estimator._columns = record.get("columns")
        estimator._names = with_levels(names, estimator._columns)
    if "time_step" in record:
        estimator._time_step = step = field(record, "time_step", float)
        require(0 < step < math.inf, "its time step is no positive number")
    fit = field(record, "fit", dict, None)
    stream = field(record, "stream", list, None)
    require(fit is not None or stream is not None, "it holds neither a model nor a stream")
    if fit is not None:
        estimator._solved = read_model(archive, fit, n_channels)
    if stream is not None:
        estimator._stream = read_stream(archive.within("stream"), stream, n_channels)
        estimator._stream.shrinks_to_variance |= "shrink_to" not in record["params"]
    return estimator
