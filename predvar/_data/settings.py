"""An estimator's arguments, checked and put in the one form that the solvers read."""

import math
from typing import Any, NamedTuple

import numpy as np

from predvar._runtime.arguments import (
    check_choice,
    check_count,
    is_between,
)

INFORMATION_CRITERIA = ("hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order")
CRITERIA = (*INFORMATION_CRITERIA, "cv", "factors")
_CRITERION_CHOICES = ("auto", *CRITERIA)
# This much shrinkage already gives principal components, and more would lose the data in rounding.
_MOST_SHRINKAGE = 1e6


class Settings(NamedTuple):
    """The checked arguments of an estimator. None stands for a choice that is left to the fit."""

    n_components: int | None
    order: int | None
    iteration: str  # "ml", "em", "lavar", "dicca" or "none"
    start: str | np.ndarray  # "auto", "box-tiao", "one-shot", "none", or weights (p, l)
    tol: float | None
    max_iter: int
    shrinkage: float | None
    max_rank: int | None
    missing: str  # "raise", "drop" or "fill"
    criterion: str | None
    progress: bool
    half_life: float | None = None  # in steps of `lag` rows; None weights all rows equally
    n_factors: int | None = None  # of a wide fit's covariance, where a refit must match another
    shrink_to: str | np.ndarray = "variance"  # or "noise", or (p,) variances
    lag: int = 1


def read_settings(
    estimator: Any, iteration: str, start: str | np.ndarray, tol: Any = None, max_iter: Any = 0
) -> Settings:
    """Check the arguments that all estimators share, and join them with those of the method."""
    n_components = _check_size("n_components", estimator.n_components)
    if isinstance(start, np.ndarray):
        n_components = _size_of_weights(start, n_components)

    max_rank = estimator.max_rank
    if max_rank is not None:
        max_rank = check_count(
            "max_rank", max_rank, least=n_components or 1, otherwise=" (n_components) or None"
        )

    progress = estimator.progress
    if not isinstance(progress, (bool, np.bool_)):
        raise ValueError(f"progress must be True or False, but is {progress!r}.")

    criterion = check_choice("criterion", estimator.criterion, _CRITERION_CHOICES)
    missing = check_choice("missing", estimator.missing, ("raise", "drop", "fill"))
    lag = check_count("lag", estimator.lag)
    if lag > 1 and missing == "fill":
        raise ValueError(
            f"missing='fill' cannot be combined with lag={lag}: a gap is best filled from the rows "
            "next to it, which such a model does not see. Set missing='drop', or fill the gaps "
            "first with the impute method of a model with lag=1."
        )

    half_life = estimator.half_life
    if half_life is not None:
        half_life = _half_life_in_steps(half_life, lag)
        if max_rank is not None or criterion in ("cv", "factors"):
            raise ValueError(
                "half_life works on the weighted moments of all the channels, so it cannot be "
                "combined with max_rank, criterion='cv' or 'factors'. Leave one of them out."
            )

    order = _check_size("order", estimator.order)
    if tol is not None:
        tol = _check_amount("tol", tol, most=1, otherwise="None")
    max_iter = check_count("max_iter", max_iter, least=0)

    shrinkage = estimator.shrinkage
    if isinstance(shrinkage, str) and shrinkage == "auto":
        shrinkage = None
    else:
        shrinkage = _check_amount("shrinkage", shrinkage, most=_MOST_SHRINKAGE, otherwise="'auto'")
    is_cross_validated = shrinkage is None and criterion != "factors"
    shrink_to = _check_shrink_to(
        estimator.shrink_to, automatic="noise" if is_cross_validated else "variance"
    )

    return Settings(
        n_components=n_components,
        order=order,
        iteration=iteration,
        start=start,
        tol=tol,
        max_iter=max_iter,
        shrinkage=shrinkage,
        max_rank=max_rank,
        missing=missing,
        criterion=None if criterion == "auto" else criterion,
        progress=bool(progress),
        half_life=half_life,
        shrink_to=shrink_to,
        lag=lag,
    )


def check_init(init: Any) -> str | np.ndarray:
    """Return the name of a start, or starting weights as float64 of shape (p, l)."""
    if isinstance(init, str) or not hasattr(init, "__len__"):
        return check_choice("init", init, ("auto", "box-tiao"), otherwise=" or an array of weights")
    try:
        weights = np.asarray(init)
    except ValueError:  # Its rows differ in length, which is refused below.
        weights = np.asarray(init, dtype=object)
    if weights.ndim != 2 or weights.dtype.kind not in "fiub" or not weights.size:
        raise ValueError(
            "init must be a real array of shape (n_channels, n_components), like weights_, but "
            f"has shape {weights.shape} and dtype {weights.dtype}."
        )
    if not np.isfinite(weights).all():
        raise ValueError("init holds NaN or infinite values. Pass finite weights.")
    return weights.astype(float)


def _check_size(name: str, value: Any) -> int | None:
    """Return a positive integer, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    return check_count(name, value, otherwise=" or 'auto'")


def _size_of_weights(weights: np.ndarray, n_components: int | None) -> int:
    """Return the number of latent variables that starting weights imply."""
    n_columns = weights.shape[1]
    if n_components not in (None, n_columns):
        raise ValueError(
            f"init has {n_columns} columns, but n_components is {n_components}. "
            "Give it one column of weights for each latent variable."
        )
    return n_columns


def _half_life_in_steps(half_life: Any, lag: int) -> float | None:
    """Convert a half-life in rows to steps of `lag` rows. An infinite one gives None."""
    if not is_between(half_life, lag, math.inf):
        least = f"{lag} (the lag)" if lag > 1 else "1"
        raise ValueError(
            f"half_life must be a number of rows of at least {least}, or None, but is "
            f"{half_life!r}."
        )
    return None if half_life == math.inf else float(half_life) / lag


def _check_amount(name: str, value: Any, *, most: float, otherwise: str) -> float:
    """Return a number from 0 to `most`."""
    if not is_between(value, 0, most):
        raise ValueError(
            f"{name} must be a number from 0 to {most:g}, or {otherwise}, but is {value!r}."
        )
    return float(value)


def _check_shrink_to(value: Any, *, automatic: str) -> str | np.ndarray:
    """Return "variance", "noise" or (p,) variances. "auto" stands for `automatic`."""
    if isinstance(value, str) or not hasattr(value, "__len__"):
        name = check_choice(
            "shrink_to",
            value,
            ("auto", "variance", "noise"),
            otherwise=" or one variance for each channel",
        )
        return automatic if name == "auto" else name
    try:
        variances = np.array(value, dtype=float)
    except (TypeError, ValueError):
        variances = np.empty(0)  # This is refused below.
    is_vector = variances.ndim == 1 and variances.size > 0
    if not is_vector or not np.all((variances > 0) & np.isfinite(variances)):
        raise ValueError(
            "shrink_to must be 'auto', 'variance', 'noise' or a positive, finite variance for each "
            f"channel, but is {value!r:.60}."
        )
    return variances
