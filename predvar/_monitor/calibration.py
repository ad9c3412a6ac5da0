"""From held-out indices to a chart: the choice of scorer, the indices' moments, and the limits."""

from collections.abc import Iterable

import numpy as np

from predvar._data.rows import Rows
from predvar._model.model import Model
from predvar._model.state_space import Indices
from predvar._monitor.chart import Chart, GapCorrection, Limits
from predvar._monitor.corrections import estimate_gap_correction, final_to_fold_ratios
from predvar._monitor.cross_validation import cross_validate
from predvar._monitor.limits import HEAVY_TAIL_VARIANCE, control_limit, relative_variance
from predvar._monitor.scorer import PerIndex, Scorer
from predvar._monitor.stepwise import with_stepwise_variables
from predvar._runtime.errors import warn
from predvar._runtime.warnings import UnsteadyTrainingWarning

# The inflation is the mean held-out index over what the model expects. Above this one the monitor
# is almost blind, and `fit` warns.
_MAX_INFLATION = 10
# Stepwise variables are allowed for only if the inflation is then below this. Above it the rows
# drift anyway, and the steps are a detail.
_MAX_STEPWISE_INFLATION = 3
# Where no level is watched, allowing for them must also leave less than this share of the held-out
# index's variance, since it costs sensitivity to sudden shocks.
_MAX_STEPWISE_VARIANCE = 0.5
# Rows with gaps are rescaled by the very moments that they help to measure, so the two steps are
# taken in turn this many times.
_N_MOMENT_ITERATIONS = 5
# An index with fewer degrees of freedom than this has none: the model lacks that part.
_NO_FREEDOM = 1e-6
# This floor on the degrees of freedom that gaps leave only prevents a division by zero.
_MIN_FREEDOM_LEFT = 1e-9


def calibrate(
    scorer: Scorer,
    rows: Rows,
    fold_models: Iterable[Model | ValueError],
    *,
    alpha: float,
    ewma_weight: float,
) -> tuple[Scorer, Chart]:
    """Return the scorer, with stepwise variables if they help, and its chart.

    `fold_models` is as for `cross_validate`.
    """
    stepwise = with_stepwise_variables(scorer, rows)
    if stepwise.has_stepwise_variables:
        held_out = cross_validate([scorer, stepwise], rows, fold_models)
        indices, stepwise_indices = held_out.indices
        if _stepwise_helps(stepwise, before=indices.combined, after=stepwise_indices.combined):
            scorer = stepwise
            indices = stepwise_indices
    else:
        held_out = cross_validate([scorer], rows, fold_models)
        (indices,) = held_out.indices

    gap_correction = estimate_gap_correction(scorer, held_out.masked)
    chart, values = _match_moments(scorer, indices, gap_correction, ewma_weight)
    _warn_if_unsteady(scorer, chart, values.combined)
    if chart.smooths or scorer.fills_gaps:
        chart, values = _correct_for_fewer_rows(scorer, rows, chart, values)
    limits = Limits._make(control_limit(each, alpha, ewma_weight) for each in values)
    return scorer, chart._replace(limits=limits)


def _stepwise_helps(stepwise: Scorer, before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether to keep the stepwise variables, from the held-out index before and after."""
    watches_a_level = stepwise.level_weights.any()
    steadies_the_index = after.var() < _MAX_STEPWISE_VARIANCE * before.var()
    is_steady = after.mean() < _MAX_STEPWISE_INFLATION * stepwise.model.covariance.rank
    return bool((watches_a_level or steadies_the_index) and is_steady)


def _match_moments(
    scorer: Scorer, indices: Indices, gap_correction: GapCorrection, ewma_weight: float
) -> tuple[Chart, PerIndex]:
    """Return a chart that lacks only its limits, and the (n,) indices as it rescales them."""
    chart = Chart(
        limits=Limits(np.nan, np.nan, np.nan),
        mean=_first_guess_of_means(scorer, indices),
        # A chi-squared with h degrees of freedom has the relative variance 2 / h.
        relative_variance=PerIndex._make(2 / max(freedom, 1) for freedom in scorer.freedom),
        gap_correction=gap_correction,
        ewma_weight=ewma_weight,
    )
    has_gaps = indices.dynamic_lost.any() or indices.static_lost.any()
    for _ in range(_N_MOMENT_ITERATIONS if has_gaps else 1):
        values = _whole_row_values(scorer, chart, indices)
        chart = chart._replace(
            mean=PerIndex._make(each.mean() for each in values),
            relative_variance=PerIndex._make(relative_variance(each) for each in values),
        )
    return chart, values


def _first_guess_of_means(scorer: Scorer, indices: Indices) -> PerIndex:
    """Return the mean of each index, scaled up by the degrees of freedom that gaps took from it."""

    def scaled_mean(values: np.ndarray, lost: np.ndarray, freedom: float) -> float:
        return values.mean() * freedom / max(freedom - lost.mean(), _MIN_FREEDOM_LEFT)

    freedom = scorer.freedom
    return PerIndex(
        dynamic=scaled_mean(indices.dynamic, indices.dynamic_lost, freedom.dynamic),
        static=scaled_mean(indices.static, indices.static_lost, freedom.static),
        combined=scaled_mean(indices.combined, indices.combined_lost, freedom.combined),
    )


def _whole_row_values(scorer: Scorer, chart: Chart, indices: Indices) -> PerIndex:
    """Return the (n,) rescaled indices. One that the model lacks is 0, and not a rounding error."""
    dynamic, static = chart.rescale(scorer, indices)
    values = PerIndex.from_parts(dynamic, static)
    return PerIndex._make(
        np.zeros_like(each) if freedom < _NO_FREEDOM else each
        for each, freedom in zip(values, scorer.freedom, strict=True)
    )


def _warn_if_unsteady(scorer: Scorer, chart: Chart, combined: np.ndarray) -> None:
    inflation = chart.mean.combined / scorer.model.covariance.rank
    if inflation > _MAX_INFLATION or chart.relative_variance.combined > HEAVY_TAIL_VARIANCE:
        warn(
            "The training rows do not look like one steady state: on held-out rows the combined "
            f"index averages {inflation:.3g} times what the model expects, and reaches "
            f"{combined.max():.3g}. The limits allow for that, so small faults may pass. Remove "
            "outliers and upsets from the training rows, or train on more of them.",
            UnsteadyTrainingWarning,
        )


def _correct_for_fewer_rows(
    scorer: Scorer, rows: Rows, chart: Chart, values: PerIndex
) -> tuple[Chart, PerIndex]:
    """Carry the gap correction over from the folds' models to the final one.

    With smoothing, the chart's means and the held-out values are scaled to that model too.
    """
    ratios = final_to_fold_ratios(scorer, rows, chart)
    whole_row_ratio = ratios[-1]
    factors = chart.gap_correction.factors * ratios / whole_row_ratio
    chart = chart._replace(gap_correction=chart.gap_correction._replace(factors=factors))
    # The shift of the mean is small beside the scatter of one row, but not beside an average's.
    if chart.smooths:
        chart = chart._replace(mean=PerIndex._make(each * whole_row_ratio for each in chart.mean))
        values = PerIndex._make(each * whole_row_ratio for each in values)
    return chart, values
