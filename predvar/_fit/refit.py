"""Fit a model like a fitted one again, to a fold or a resample of its rows.

A refit keeps the size, the shrinkage and the tolerance that the first fit chose, so that the two
differ only by their rows. The monitor's limits and the bootstrap are built on refits.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from predvar._data.row_counts import RowCounts
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.fitting import fit_rows, fit_space, machine_for, tolerance_of
from predvar._fit.plan import make_plan
from predvar._model.covariance import FactorCovariance
from predvar._model.model import Model
from predvar._runtime.errors import collected_warnings
from predvar._statistics.folds import N_FOLDS, fold_moments, split
from predvar._statistics.moments import Moments
from predvar._statistics.shape import Shape
from predvar._statistics.space import SummedSpace
from predvar._statistics.sums import NestedMoments

# A function like `fit_rows`. Rows with gaps need another.
Fit = Callable[[Rows, Settings], Model]


def as_fitted(settings: Settings, model: Model, /, **changes: Any) -> Settings:
    """Return the settings with the choices that the model's fit made, and then these changes.

    A model with no dynamics gives the smallest size.
    """
    kept = settings._replace(
        n_components=model.n_components or 1,
        order=model.order or 1,
        lag=model.lag,
        shrinkage=model.shrinkage,
        shrink_to=model.shrink_to if model.shrinkage else "variance",
        tol=tolerance_of(settings, model.shrinkage),
    )
    return kept._replace(**changes)


def refit(sample: Rows | Moments, settings: Settings, fit: Fit = fit_rows) -> Model:
    """Return the model of some rows, fitted with `fit`, or that of their moments.

    It gives no warnings, because the first fit has given them.
    """
    with collected_warnings():
        if isinstance(sample, Rows):
            return fit(sample, settings)
        row_counts = RowCounts(round(sample.n_rows), n_runs=1, gaps=None, lag=settings.lag)
        return fit_space(SummedSpace(NestedMoments(sample), row_counts), settings)


def refit_folds(
    rows: Rows, settings: Settings, model: Model, fit: Fit = fit_rows
) -> Iterator[Model | ValueError]:
    """Yield a model like this one for each fold of `split(rows)`, or the error that it raised."""
    n_factors = None
    if isinstance(model.covariance, FactorCovariance):
        n_factors = model.covariance.factors.shape[1]
    settings = as_fitted(settings, model, n_factors=n_factors)
    for sample in _training_samples(rows, settings, fit):
        try:
            refitted = refit(sample, settings, fit)
        except ValueError as error:
            yield error
        else:
            # A model with no dynamics was refitted with one variable, which it must not keep.
            yield refitted if model.n_components else replace(refitted, **model.dynamics)


def _training_samples(rows: Rows, settings: Settings, fit: Fit) -> list[Rows | Moments]:
    """Return each fold's training rows, or their moments, which one reading gives for all folds."""
    samples: list[Rows | Moments] = [fold.training for fold in split(rows)]
    moments_suffice = fit is fit_rows and not settings.n_factors and not settings.half_life
    if moments_suffice and _folds_take_moment_route(rows, settings):
        for number, fold in enumerate(fold_moments(rows, settings.order or 1)):
            if fold.training is not None:  # Rows without a window stay, and raise their own error.
                samples[number] = fold.training
    return samples


def _folds_take_moment_route(rows: Rows, settings: Settings) -> bool:
    """Return whether the folds' fits are cheaper on moments, given that they share one reading."""
    order = settings.order or 1
    n_windows = rows.n_windows(order) * (N_FOLDS - 1) // N_FOLDS
    shape = Shape(n_windows, rows.n_channels, settings.n_components or 1, order)
    machine = machine_for(rows)
    plan = make_plan(shape, settings, place="memory", machine=machine, n_solves=N_FOLDS - 1)
    return plan.route == "moments"
