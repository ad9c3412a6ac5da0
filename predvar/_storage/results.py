"""A model as header fields and arrays. Every name here is part of the file format, for good."""

from typing import Any

import numpy as np

from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.gap_model import GapModel
from predvar._model.model import Model
from predvar._model.reports import HeldOut, HeldOutCheck, SizeSelection
from predvar._storage.archive import Archive, count, field, require

# Shapes, in p channels, l latent variables, order s, and w = s l.
_SHARED = {"mean": "p", "scale": "p", "loadings": "pl", "weights": "pl", "coefs": "sll"}
_MODEL = _SHARED | {"innovation_cov": "ll", "lag_cov": "ww"}
_GAP_MODEL = _SHARED | {"own_lags": "?p", "ridge": "p"}
_HELD_OUT = ("score", "predictability", "error_variance", "innovation_cov")


def write_model(model: Model, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Add the model's arrays to `arrays`, and return its part of the header."""

    def put(folder: str, source: object, *names: str, dtype: type = np.float64) -> None:
        for name in names:
            arrays[f"{folder}/{name}"] = np.asarray(getattr(source, name), dtype)

    def put_covariance(folder: str, covariance: Covariance) -> dict[str, Any]:
        dense = isinstance(covariance, DenseCovariance)
        put(folder, covariance, *(["matrix"] if dense else ["factors", "remainder"]))
        return {"covariance": "dense" if dense else "factors", "rank": int(covariance.rank)}

    put("model", model, *_MODEL)
    put("fit", model, "shrinkage")
    record: dict[str, Any] = {
        "n_components": model.n_components,
        "order": model.order,
        "n_windows": int(model.n_windows),
        **put_covariance("covariance", model.covariance),
        "univariate": bool(model.univariate),
        "n_iter": int(model.n_iter),
        "converged": bool(model.converged),
        "held_out": model.held_out is not None,
        "selection": None,
    }
    if isinstance(model.shrink_to, str):
        record["shrink_to"] = model.shrink_to
    else:
        record["shrink_to"] = "array"
        put("fit", model, "shrink_to")
    if model.gap_model is not None:
        put("gap_model", model.gap_model, *_GAP_MODEL)
        record["gap_model"] = put_covariance("gap_model", model.gap_model.covariance)
    if model.lag > 1:
        record["lag"] = model.lag
    if model.unobserved:
        record["unobserved"] = list(model.unobserved)
    if model.held_out is not None:
        put("held_out", model.held_out, *_HELD_OUT)
    if model.n_effective is not None:
        record["n_effective"] = True
        put("model", model, "n_effective")
    if (selection := model.selection) is not None:
        record["selection"] = {
            "n_components": int(selection.n_components),
            "order": int(selection.order),
            "criterion": selection.criterion,
            "criteria": list(selection.scores),
        }
        put("selection", selection, "component_grid", "order_grid", dtype=np.int64)
        put("selection", selection, "baseline")
        if (check := selection.check) is not None:
            sizes = {"n_components": check.n_components, "order": check.order}
            record["selection"]["check"] = {"passed": check.passed, **sizes}
            put("check", check, "gain", "std_error")
        arrays["selection/scores"] = np.array(list(selection.scores.values()), np.float64)
    return record


def read_model(archive: Archive, record: Any, n_channels: int) -> Model:
    """Undo `write_model`, checking all that the uses of a model rely on."""
    p = n_channels
    dim = count(record, "n_components")
    order = count(record, "order")
    require((dim == 0) == (order == 0), f"no model has {dim} latent variables and order {order}")
    parts = archive.named("model", _MODEL, p=p, l=dim, s=order, w=order * dim)
    require((parts["scale"] >= 0).all(), "a channel has a negative scale")
    require(_is_positive(parts["innovation_cov"]), "the innovation covariance is not positive")
    selection = field(record, "selection", dict, None)
    return Model(
        **parts,
        covariance=_read_covariance(archive, record, "covariance", parts["scale"], dim),
        n_windows=count(record, "n_windows", least=1),
        lag=count(record, "lag", least=1) if "lag" in record else 1,
        univariate=field(record, "univariate", bool),
        held_out=_read_held_out(archive, p, dim) if field(record, "held_out", bool) else None,
        n_effective=_read_n_effective(archive) if record.get("n_effective") else None,
        gap_model=_read_gap_model(archive, record.get("gap_model"), p),
        unobserved=_read_unobserved(record, parts["scale"]),
        n_iter=count(record, "n_iter"),
        converged=field(record, "converged", bool),
        shrinkage=float(archive.floats("fit/shrinkage", ())),
        shrink_to=_read_shrink_to(archive, record, p),
        selection=None if selection is None else _read_selection(archive, selection),
    )


def _read_shrink_to(archive: Archive, record: Any, p: int) -> str | np.ndarray:
    name = field(record, "shrink_to", str) if "shrink_to" in record else "variance"
    require(name in ("variance", "noise", "array"), f"its header has shrink_to = {name!r:.40}")
    if name != "array":
        return name
    variances = archive.floats("fit/shrink_to", (p,))
    require((variances > 0).all(), "a variance to shrink towards is not positive")
    return variances


def _read_check(archive: Archive, record: Any) -> HeldOutCheck | None:
    if record is None:
        return None
    return HeldOutCheck(
        passed=field(record, "passed", bool),
        gain=float(archive.floats("check/gain", ())),
        std_error=float(archive.floats("check/std_error", ())),
        n_components=count(record, "n_components"),
        order=count(record, "order"),
    )


def _read_n_effective(archive: Archive) -> float:
    n_effective = float(archive.floats("model/n_effective", ()))
    require(n_effective > 0, "the effective number of windows is not positive")
    return n_effective


def _read_gap_model(archive: Archive, record: Any, p: int) -> GapModel | None:
    if record is None:
        return None
    order, dim, _ = archive.floats("gap_model/coefs", (None, None, None)).shape
    parts = archive.named("gap_model", _GAP_MODEL, p=p, l=dim, s=order)
    covariance = _read_covariance(archive, record, "gap_model", np.ones(p), p)
    definite = not isinstance(covariance, DenseCovariance) or _is_positive(covariance.matrix)
    sound = definite and len(parts["own_lags"]) and (dim == 0) == (order == 0)
    require(sound and (parts["scale"] >= 0).all(), "the model for filling gaps is unsound")
    return GapModel(**parts, covariance=covariance)


def _read_unobserved(record: Any, scale: np.ndarray) -> tuple[int, ...]:
    channels = field(record, "unobserved", list) if "unobserved" in record else []
    constant = np.flatnonzero(scale == 0).tolist()
    require(all(j in constant for j in channels), "a channel that was never observed varies")
    return tuple(map(int, channels))


def _is_positive(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _read_covariance(
    archive: Archive, record: Any, folder: str, scale: np.ndarray, dim: int
) -> Covariance:
    p = len(scale)
    form = field(record, "covariance", str)
    rank = count(record, "rank", least=dim, most=int(np.count_nonzero(scale)))
    if form == "dense":
        return DenseCovariance(archive.floats(f"{folder}/matrix", (p, p)), rank)
    require(form == "factors", f"its header has covariance = {form!r:.40}")
    remainder = archive.floats(f"{folder}/remainder", (p,))
    covariance = FactorCovariance(archive.floats(f"{folder}/factors", (p, None)), remainder)
    require((remainder >= 0).all() and covariance.rank == rank, "the covariance has a wrong rank")
    return covariance


def _read_held_out(archive: Archive, p: int, dim: int) -> HeldOut:
    return HeldOut(
        float(archive.floats("held_out/score", (), finite=False)),
        archive.floats("held_out/predictability", (dim,), finite=False),
        archive.floats("held_out/error_variance", (p,)),
        archive.floats("held_out/innovation_cov", (dim, dim)),
    )


def _read_selection(archive: Archive, record: Any) -> SizeSelection:
    criterion = field(record, "criterion", str)
    criteria = field(record, "criteria", list)
    known = criterion in criteria and all(isinstance(name, str) for name in criteria)
    require(known, "the selection has no table for its criterion")
    sizes = archive.integers("selection/component_grid", (None,))
    orders = archive.integers("selection/order_grid", (None,))
    shape = len(criteria), len(sizes), len(orders)
    return SizeSelection(
        count(record, "n_components"),
        count(record, "order"),
        criterion,
        sizes,
        orders,
        dict(zip(criteria, archive.floats("selection/scores", shape, finite=False), strict=True)),
        float(archive.floats("selection/baseline", (), finite=False)),
        _read_check(archive, record.get("check")),
    )
