"""The monitor's side of saving. Its fields are declared in `predvar._storage.monitor`."""

from typing import Any

import numpy as np

from predvar._estimators.estimator import Estimator
from predvar._monitor.chart import Chart, GapCorrection, Limits, newest_weight
from predvar._monitor.resolution import check_steps, is_named
from predvar._monitor.scorer import PerIndex, Scorer
from predvar._monitor.state import State
from predvar._storage.archive import damaged
from predvar._storage.schema import Values, construct


def plain_arguments(monitor: Any) -> dict[str, Any]:
    """Return `alpha`, `smoothing` and `resolution` as plain Python types, or refuse them."""
    return {
        "alpha": float(monitor.alpha),
        "smoothing": _plain_smoothing(monitor.smoothing),
        "resolution": _plain_resolution(monitor.resolution),
    }


def _plain_smoothing(smoothing: Any) -> int | float | None:
    newest_weight(smoothing)  # This refuses an invalid half-life.
    if smoothing is None or type(smoothing) is int:
        return smoothing
    return float(smoothing)


def _plain_resolution(resolution: Any) -> float | list | dict | None:
    if resolution is None:
        return None
    if not is_named(resolution):
        return check_steps(resolution).tolist()
    names = [name if type(name) is int else str(name) for name, _ in resolution.items()]
    steps = check_steps([step for _, step in resolution.items()])
    return dict(zip(names, steps.tolist(), strict=True))


def check_saved_arguments(arguments: Values) -> None:
    """Refuse arguments in a file that `save` would have refused to write."""
    try:
        plain_arguments(arguments)
    except (OverflowError, TypeError, ValueError) as error:
        raise damaged("the monitor's smoothing or resolution is not valid") from error


def build_monitor_state(saved: Values, estimator: Estimator) -> State:
    """Return the state of a monitor from its saved values and its fitted estimator."""
    scorer = construct(
        Scorer,
        saved.scorer,
        model=estimator._model(),
        fills_gaps=estimator.missing == "fill",
        step_factors=saved.scorer.steps.step_factors,
        level_weights=saved.scorer.steps.level_weights,
    )
    chart = construct(
        Chart,
        saved.chart,
        limits=construct(Limits, saved.chart.limits),
        mean=PerIndex._make(saved.chart.mean.tolist()),
        relative_variance=PerIndex._make(saved.chart.relative_variance.tolist()),
        gap_correction=GapCorrection._make(np.array(saved.chart.gap_correction, order="C")),
    )
    return construct(State, saved, estimator=estimator, scorer=scorer, chart=chart)
