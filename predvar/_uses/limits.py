"""Control limits, from the indices of training rows that the model had not seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predvar._errors import DataWarning, collected_warnings, warn
from predvar._input.rows import Rows
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._uses.monitoring import Indices

N_FOLDS = 5

# A chi-squared index has mean^2 / variance of at least 1/2. Far below that, a few rows decide
# both moments, and the matched quantile can be anything down to zero.
_LEAST_SHAPE = 0.1
# Held-out indices this many times their expected size leave the monitor all but blind.
_MOST_INFLATION = 10


class Limits(NamedTuple):
    """The value that each index exceeds, in normal operation, in a share `alpha` of the rows."""

    dynamic: float
    static: float
    combined: float


def needs_factors(model: Model) -> bool:
    """Tell whether the model has a sample covariance from too few rows to invert it.

    Its distances would grow so fast as rows are taken away that no fold could stand for it.
    """
    return isinstance(model.covariance, DenseCovariance) and model.n_windows < 2 * model.n_channels


def cross_validated_limits(
    model: Model,
    rows: Rows,
    refit: Callable[[list[np.ndarray]], Model],
    alpha: float,
) -> Limits:
    """Return limits for `model`, where `refit` fits a model like it to a list of runs."""
    dynamic, static = _held_out_indices(model, rows, refit)
    combined = dynamic + static
    inflation = combined.mean() / model.covariance.rank
    if inflation > _MOST_INFLATION or _is_spiky(combined):
        warn(
            "The training rows do not look like one steady state: on held-out rows the combined "
            f"index averages {inflation:.3g} times what the model expects, and reaches "
            f"{combined.max():.3g}. The limits allow for that, so small faults may pass. Remove "
            "outliers and upsets from the training rows, or train on more of them.",
            DataWarning,
        )
    return Limits(*(matched_limit(index, alpha) for index in (dynamic, static, combined)))


def _held_out_indices(
    model: Model, rows: Rows, refit: Callable[[list[np.ndarray]], Model]
) -> np.ndarray:
    order, folds = model.order, list(rows.folds(N_FOLDS))
    if sum(block.n_windows(order) for _, block in folds) < 2 * N_FOLDS:
        raise ValueError(
            f"Too few rows to set limits: {rows.n_rows} usable rows cannot be split into "
            f"{N_FOLDS} blocks for cross-validation at order {order}. Train on more rows."
        )
    found, failures = [], []
    for around, block in folds:
        try:
            # Warnings would repeat what the fit on all rows has said, about runs we made up.
            with collected_warnings():
                indices = Indices(refit(around.segments(order)))
        except ValueError as error:
            failures.append(error)
        else:
            found += [np.array(indices.of_run(run))[:, order:] for run in block.segments(order)]
    if failures:
        problem = (
            f"Limits come from refitting without each of {N_FOLDS} blocks of rows in turn, and "
            f"{len(failures)} of those fits failed"
        )
        cure = f"Train on more rows, or use a smaller model. The first failure: {failures[0]}"
        if len(failures) > N_FOLDS // 2 or not found:
            raise ValueError(f"{problem}. {cure}") from failures[0]
        warn(f"{problem}, so the limits rest on the other blocks. {cure}", DataWarning)
    return np.hstack(found)


def _is_spiky(values: np.ndarray) -> bool:
    return bool(np.var(values / values.mean()) * _LEAST_SHAPE > 1)


def matched_limit(values: np.ndarray, alpha: float) -> float:
    """Return the upper quantile of the scaled chi-squared with the mean and variance of values."""
    from scipy.special import gammainccinv

    mean = values.mean()
    spread = np.var(values / mean, ddof=1) if mean > 0 else 0.0
    if spread < 1e-12:
        return float(mean * (1 + 1e-5))  # all alike: stay clear of their rounding errors
    if _is_spiky(values):
        return float(np.quantile(values, 1 - alpha, method="higher"))
    return float(mean * spread * gammainccinv(1 / spread, alpha))
