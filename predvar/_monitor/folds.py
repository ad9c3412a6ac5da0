"""Refit a model without each block of its rows in turn."""

from collections.abc import Iterator
from dataclasses import replace

from predvar._errors import collected_warnings
from predvar._fit.fitting import as_fitted, fit_rows, fit_space, machine_for
from predvar._gaps.fitting import fit_through_gaps
from predvar._input.rows import Rows
from predvar._input.settings import Settings
from predvar._model.covariance import FactorCovariance
from predvar._model.model import Model
from predvar._plan import Shape, make_plan
from predvar._statistics.sketch import N_FOLDS
from predvar._statistics.space import SummedSpace
from predvar._statistics.sums import NestedMoments, fold_moments


def fit_folds(rows: Rows, settings: Settings, model: Model) -> Iterator[Model | ValueError]:
    """Yield a model like this one without each block of `rows.folds`, or why there is none."""
    k, order, covariance = model.n_components or 1, model.order or 1, model.covariance
    n_factors = covariance.factors.shape[1] if isinstance(covariance, FactorCovariance) else None
    settings, fills = as_fitted(settings, model, n_factors=n_factors), settings.missing == "fill"
    shape = Shape(rows.n_windows(order) * (N_FOLDS - 1) // N_FOLDS, rows.n_channels, k, order)
    plan = make_plan(shape, settings, "memory", machine_for(rows), N_FOLDS - 1)
    adds_up = plan.route == "moments" and not (n_factors or fills or settings.half_life)
    sums = fold_moments(rows, order, N_FOLDS) if adds_up else [(None, None)] * N_FOLDS
    for (training, _), (moments, _) in zip(rows.folds(N_FOLDS), sums, strict=True):
        try:
            with collected_warnings():  # they would repeat those of the fit
                if moments is None:
                    fold = (fit_through_gaps if fills else fit_rows)(training, settings)
                else:
                    fold = fit_space(
                        SummedSpace(NestedMoments(moments), training.row_counts), settings
                    )
        except ValueError as error:
            yield error
        else:
            yield fold if model.n_components else replace(fold, **model.dynamics)
