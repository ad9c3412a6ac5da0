"""A monitor as a header and arrays. Every name here is part of the file format."""

from typing import Any

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._monitor.chart import Chart, Limits, newest_weight
from predvar._monitor.live import State
from predvar._monitor.rounding import check_steps, is_named
from predvar._monitor.system import System
from predvar._storage.archive import Archive, Arrays, count, damaged, field, require

_LARGEST = 1e100  # of a stored number that is squared


def write_parts(state: State, params: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Return the header for a fitted monitor with these arguments, and add its arrays."""
    _, system, chart, rounding, repeats = state
    entries = chart._asdict() | {"slack": system.slack, "resolution": system.resolution}
    entries["rounding"] = rounding
    entries["repeats"] = np.nan_to_num(repeats, posinf=0)  # 0 stands for any number
    if system.jumps.size:
        entries["steps"] = [system.jumps, system.levels]
    arrays.update({f"monitor/{name}": np.array(each, np.float64) for name, each in entries.items()})
    smoothing = params["smoothing"]
    resolution = params["resolution"]
    newest_weight(smoothing)
    if is_named(resolution):
        names = [name if type(name) is int else str(name) for name, _ in resolution.items()]
        steps = check_steps([step for _, step in resolution.items()])
        resolution = {"names": names, "steps": steps.tolist()}
    elif resolution is not None:
        resolution = check_steps(resolution).tolist()
    return {
        "alpha": float(params["alpha"]),
        "smoothing": smoothing if type(smoothing) is int or smoothing is None else float(smoothing),
        "resolution": resolution,
        "n_steps": system.jumps.shape[1],
        "repeats": True,
    }


def read_parts(archive: Archive, record: Any, fitted: Estimator) -> tuple[State, dict[str, Any]]:
    """Undo `write_parts`."""
    model = fitted._model()
    params = {"alpha": field(record, "alpha", float)}

    def sizes(name: str, *shape: int | None) -> np.ndarray:
        values = archive.floats(f"monitor/{name}", shape)
        require((values >= 0).all(), f"the monitor's {name} is negative")
        return values

    limits = Limits(*sizes("limits", 3).tolist())
    slack = float(sizes("slack"))
    require(0 < slack < _LARGEST, "the monitor's slack is out of range")
    p = model.n_channels
    size = model.n_components
    repeats = np.full(p, np.inf)
    if "repeats" in record and field(record, "repeats", bool):
        stored = sizes("repeats", p)
        repeats = np.where(stored > 0, stored, np.inf)
    if not {"smoothing", "resolution", "n_steps"} & set(record):  # format version 1
        none = np.empty((size, 0))
        zeros = np.zeros(p)
        chart = Chart(limits, np.zeros(3), np.zeros(3), np.ones((2, 1)), 1.0)
        system = System(model, False, slack, zeros, none, none)
        return State(fitted, system, chart, zeros, repeats), params

    params |= _read_arguments(record)
    shape = 2, size, count(record, "n_steps", most=size)
    steps = archive.floats("monitor/steps", shape) if shape[2] else np.empty(shape)
    require(np.abs(steps).max(initial=0) < _LARGEST, "the monitor's steps are too large")
    jumps, levels = np.ascontiguousarray(steps)
    curve = sizes("curve", 2, None)
    ascends = curve.size and curve.all() and (np.diff(curve[0]) > 0).all()
    require(ascends, "the monitor's curve for gaps is out of order")
    chart = Chart(limits, sizes("mean", 3), sizes("spread", 3), curve, float(sizes("weight")))
    require(0 < chart.weight <= 1, "the monitor's smoothing weight is out of range")
    system = System(model, fitted.missing == "fill", slack, sizes("resolution", p), jumps, levels)
    return State(fitted, system, chart, sizes("rounding", p), repeats), params


def _read_arguments(record: Any) -> dict[str, Any]:
    smoothing = field(record, "smoothing", None, int, float)
    resolution = field(record, "resolution", None, float, list, dict)
    named = isinstance(resolution, dict)
    steps = field(resolution, "steps", list) if named else resolution
    names = field(resolution, "names", list) if named else []
    try:
        newest_weight(smoothing)
        check_steps(0 if steps is None else steps)
        resolution = dict(zip(names, steps, strict=True)) if named else resolution
    except (TypeError, ValueError) as error:
        raise damaged("its header has a wrong smoothing or resolution") from error
    return {"smoothing": smoothing, "resolution": resolution}
