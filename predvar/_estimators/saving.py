"""An estimator as a header and arrays. Every name here is part of the file format."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from predvar._storage.archive import Arrays
from predvar._storage.grids import write_names_or_grid
from predvar._storage.results import write_model
from predvar._storage.streams import write_stream


def own_class(instance: Any) -> str:
    name = type(instance).__name__
    if not type(instance).__module__.startswith("predvar."):
        raise TypeError(
            f"Cannot save a {name}: a file holds no code, so `load` could not rebuild a class "
            "that is not predvar's own. Use pickle for it."
        )
    return name


def write_settings(estimator: Any, folder: str, arrays: Arrays) -> dict[str, Any]:
    name = own_class(estimator)
    # Defaults are written too, so that a later change of one does not change a saved model.
    params = {
        key: _write_value(value, f"{folder}/{key}", arrays)
        for key, value in estimator.get_params().items()
    }
    output = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    return {"class": name, "params": params, "output": output}


def _write_value(value: Any, entry: str, arrays: Arrays) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    try:
        arrays[entry] = np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"Cannot save {entry.partition('/')[2]}={value!r:.60}: a file holds only numbers, "
            "text and arrays of numbers. Change it with set_params."
        ) from error
    return {"array": entry}


def write_estimator(estimator: Any, arrays: Arrays) -> dict[str, Any]:
    record = write_settings(estimator, "params", arrays)
    # A stream is saved unsolved if it is so: a checkpoint must not fail for want of rows.
    model = estimator._model() if estimator._stream is None else estimator._solved
    record["n_channels"] = int(estimator.n_features_in_)
    record["names"] = write_names_or_grid(estimator._names, "grid", arrays)
    record["columns"] = estimator._columns
    if estimator._time_step is not None:
        record["time_step"] = estimator._time_step
    record["fit"] = model and write_model(model, arrays)
    record["stream"] = None
    if estimator._stream is not None:
        stream = write_stream(estimator._stream)
        record["stream"] = list(stream)
        arrays.update({f"stream/{name}": array for name, array in stream.items()})
    return record
