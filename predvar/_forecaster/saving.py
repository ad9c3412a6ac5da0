"""A fitted Forecaster as a header and arrays. Every name here is part of the file format."""

from typing import Any

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._forecaster.ensemble import Ensemble
from predvar._forecaster.members import Members, View
from predvar._forecaster.state import State
from predvar._model.model import Model
from predvar._storage.archive import Archive, Arrays, count, field, require
from predvar._storage.grids import read_names_or_grid, write_names_or_grid

# What a file means if it lacks these fields.
_EARLIER_RELEASES = {"level_rows": 0, "by_phase": False, "has_usual_error": False}


def write_state(state: State, arrays: Arrays) -> dict[str, Any]:
    ensemble = state.ensemble
    members = state.ensemble.members
    p = state.estimator.n_features_in_
    arrays["forecaster/inputs"] = np.array([state.mean[p:], state.scale[p:]])
    for name in "weights", "variance", "errors":
        arrays[f"forecaster/{name}"] = getattr(ensemble, name)
    arrays["forecaster/drift"] = members.drift
    for name in View._fields:
        arrays[f"forecaster/{name}"] = np.array([getattr(view, name) for view in members.views])
    record = {"seasons": list(members.seasons), "input_lags": members.input_lags}
    record |= {"level_rows": members.level_rows, "by_phase": ensemble.by_phase}
    record["has_usual_error"] = ensemble.usual_error is not None
    if ensemble.usual_error is not None:
        arrays["forecaster/usual_error"] = ensemble.usual_error
    input_names = write_names_or_grid(state.input_names, "input_grid", arrays)
    return {"ensemble": record, "input_names": input_names}


def read_state(archive: Archive, record: Any, fitted: Estimator) -> tuple[State, dict[str, Any]]:
    """Undo `write_state`, checking all that a forecast relies on; also return the arguments."""
    model = fitted._model()
    inputs = archive.floats("forecaster/inputs", (2, None))
    k = inputs.shape[1]
    fills = fitted.missing == "fill"
    given = field(record, "params", dict)
    names = read_names_or_grid(
        archive, record, "input_names", k, folder="input_grid", what="inputs"
    )
    ensemble = _read_ensemble(archive, field(record, "ensemble", dict), model, k, fills)
    params = {
        "horizon": count(given, "horizon", least=1),
        "seasons": tuple(field(given, "seasons", list)),
        "input_lags": count(given, "input_lags"),
    }
    mean, scale = np.c_[[model.mean, model.scale], inputs]
    return State(fitted, ensemble, names or None, mean, scale), params


def _read_ensemble(
    archive: Archive, record: Any, model: Model, n_inputs: int, fills: bool
) -> Ensemble:
    def read(name: str, *shape: int | None) -> np.ndarray:
        return np.ascontiguousarray(archive.floats(f"forecaster/{name}", shape))

    record = _EARLIER_RELEASES | record
    seasons = tuple(field(record, "seasons", list))
    lags = count(record, "input_lags", most=2**31)
    require(all(type(s) is int and 1 < s < 2**31 for s in seasons), "a season is no count of rows")
    require(n_inputs or not lags, "it has lags of no inputs")
    p = model.n_channels
    dim = model.n_components
    n_views = 2 + len(seasons)
    order = read("own", n_views, None, p).shape[1]
    terms = n_inputs and n_inputs * (lags + 1) + 1
    own = (order, p)
    effects = (terms, p)
    shapes = own, effects, (p,), model.coefs.shape, (terms, dim), (dim, p), own, effects
    parts = [read(name, n_views, *shape) for name, shape in zip(View._fields, shapes, strict=True)]
    views = [View(*view) for view in zip(*parts, strict=True)]
    drift = read("drift", p + n_inputs)
    level_rows = count(record, "level_rows", most=2**31)
    members = Members(seasons, lags, drift, model.standard_weights, views, level_rows)
    weights = read("weights", None, p, members.n_members)
    variance = read("variance", len(weights), p)
    errors = read("errors", 4, len(weights))
    require(order and len(weights), "it has no lags or no horizon")
    require(
        (weights >= 0).all() and np.allclose(weights.sum(axis=2), 1), "its weights are no shares"
    )
    positive = (variance >= 0).all() and all((view.noise > 0).all() for view in views)
    require(positive, "a variance is negative")
    usual = read("usual_error", p) if field(record, "has_usual_error", bool) else None
    by_phase = field(record, "by_phase", bool)
    require(seasons or not by_phase, "its intervals follow no season")
    return Ensemble(members, weights, variance, errors, model if fills else None, usual, by_phase)
