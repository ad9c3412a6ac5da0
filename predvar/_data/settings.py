"""An estimator's arguments, checked and put in the one form that the solvers read."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

CRITERIA = ("hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order", "cv", "factors")
_MOST_SHRINKAGE = 1e6  # more would drown the data in rounding, and this is already PCA


class Settings(NamedTuple):
    """None stands for a choice that is left to the fit."""

    n_components: int | None
    order: int | None
    iteration: str  # "ml", "em", "lavar", "dicca" or "none"
    start: str | np.ndarray  # "auto", "box-tiao", "one-shot", "none", or weights (p, l)
    tol: float | None
    max_iter: int
    shrinkage: float | None
    max_rank: int | None
    missing: str
    criterion: str | None
    progress: bool
    half_life: float | None = None  # in steps of `lag` rows
    n_factors: int | None = None  # of a wide fit's covariance, where a refit must match another
    shrink_to: str | np.ndarray = "variance"  # or "noise", or (p,) variances
    lag: int = 1


def is_between(value: Any, least: float, most: float) -> bool:
    return isinstance(value, Real) and type(value) is not bool and least <= float(value) <= most


def check_count(name: str, value: Any, least: int = 1, otherwise: str = "") -> int:
    is_integer = type(value) is int or (isinstance(value, Integral) and type(value) is not bool)
    if not is_integer or not least <= value < 2**62:
        raise ValueError(
            f"{name} must be an integer of at least {least}{otherwise}, but is {value!r}."
        )
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...], otherwise: str = "") -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{otherwise}, but is {value!r}.")
    return str(value)


def check_share(name: str, value: Any, usual: float = 0.95) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as {usual}, but is {value!r}.")
    return float(value)


def check_seed(seed: Any) -> np.random.Generator:
    return np.random.default_rng(check_count("seed", seed, 0) if isinstance(seed, Real) else seed)


def check_init(init: Any) -> str | np.ndarray:
    if isinstance(init, str) or not hasattr(init, "__len__"):
        return check_choice("init", init, ("auto", "box-tiao"), " or an array of weights")
    try:
        weights = np.asarray(init)
    except ValueError:
        weights = np.asarray(init, dtype=object)
    if weights.ndim != 2 or weights.dtype.kind not in "fiub" or not weights.size:
        raise ValueError(
            "init must be a real array of shape (n_channels, n_components), like weights_, but "
            f"has shape {weights.shape} and dtype {weights.dtype}."
        )
    if not np.isfinite(weights).all():
        raise ValueError("init holds NaN or infinite values. Pass finite weights.")
    return weights.astype(float)


def _check_shrink_to(value: Any, *, is_chosen: bool) -> str | np.ndarray:
    """`is_chosen` says that the shrinkage is chosen on held-out rows."""
    if isinstance(value, str) or not hasattr(value, "__len__"):
        names = "auto", "variance", "noise"
        name = check_choice("shrink_to", value, names, " or one variance for each channel")
        return ("noise" if is_chosen else "variance") if name == "auto" else name
    try:
        variances = np.array(value, dtype=float)
    except (TypeError, ValueError):
        variances = np.empty(0)
    if (
        variances.ndim != 1
        or not variances.size
        or not np.all((variances > 0) & (variances < np.inf))
    ):
        raise ValueError(
            "shrink_to must be 'auto', 'variance', 'noise' or a positive, finite variance for each "
            f"channel, but is {value!r:.60}."
        )
    return variances


def read_settings(
    estimator: Any, iteration: str, start: str | np.ndarray, tol: Any = None, max_iter: Any = 0
) -> Settings:
    """Check the arguments that all estimators share, beside those of the method."""
    n_components = _size("n_components", estimator.n_components)
    if isinstance(start, np.ndarray):
        if n_components not in (None, start.shape[1]):
            raise ValueError(
                f"init has {start.shape[1]} columns, but n_components is {n_components}. "
                "Give it one column of weights for each latent variable."
            )
        n_components = start.shape[1]
    max_rank = estimator.max_rank
    if max_rank is not None:
        max_rank = check_count("max_rank", max_rank, n_components or 1, " (n_components) or None")
    if not isinstance(estimator.progress, (bool, np.bool_)):
        raise ValueError(f"progress must be True or False, but is {estimator.progress!r}.")
    criterion = check_choice("criterion", estimator.criterion, ("auto", *CRITERIA))
    missing = check_choice("missing", estimator.missing, ("raise", "drop", "fill"))
    lag = check_count("lag", estimator.lag)
    if lag > 1 and missing == "fill":
        raise ValueError(
            f"missing='fill' cannot be combined with lag={lag}: a gap is best filled from the rows "
            "next to it, which such a model does not see. Set missing='drop', or fill the gaps "
            "first with the impute method of a model with lag=1."
        )
    shrinkage = estimator.shrinkage
    half_life = estimator.half_life
    if half_life is not None:
        if not is_between(half_life, lag, np.inf):
            raise ValueError(
                f"half_life must be a number of rows of at least {lag}"
                f"{' (the lag)' if lag > 1 else ''}, or None, but is {half_life!r}."
            )
        if max_rank is not None or criterion in ("cv", "factors"):
            raise ValueError(
                "half_life works on the weighted moments of all the channels, so it cannot be "
                "combined with max_rank, criterion='cv' or 'factors'. Leave one of them out."
            )
    return Settings(
        n_components,
        _size("order", estimator.order),
        iteration,
        start,
        None if tol is None else _amount("tol", tol, 1, "None"),
        check_count("max_iter", max_iter, 0),
        None if _is_auto(shrinkage) else _amount("shrinkage", shrinkage, _MOST_SHRINKAGE, "'auto'"),
        max_rank,
        missing,
        None if criterion == "auto" else criterion,
        bool(estimator.progress),
        None if half_life is None or half_life == np.inf else float(half_life) / lag,
        lag=lag,
        shrink_to=_check_shrink_to(
            estimator.shrink_to, is_chosen=_is_auto(shrinkage) and criterion != "factors"
        ),
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _size(name: str, value: Any) -> int | None:
    return None if _is_auto(value) else check_count(name, value, 1, " or 'auto'")


def _amount(name: str, value: Any, most: float, otherwise: str) -> float:
    if not is_between(value, 0, most):
        raise ValueError(
            f"{name} must be a number from 0 to {most:g}, or {otherwise}, but is {value!r}."
        )
    return float(value)
