"""The work of an estimator's `impute`: fill each gap from the cells on both sides in time."""

import numpy as np

from predvar._data.rows import Rows
from predvar._data.time_grid import on_grid
from predvar._gaps.estimation import gap_model_of, refuse_lag
from predvar._gaps.smoother import Smoother
from predvar._gaps.table import RowsToFill, require_in_memory, stack_spans
from predvar._model.model import Model
from predvar._runtime.errors import warn
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import UnsettledFillWarning

# The solver gives up after this many steps. Tens are usual, and a hundred if whole rows are empty.
_MOST_STEPS = 2000
# The mean is solved to this small tolerance, because what all the channels share during an outage
# barely shows in the sum of squares.
_MEAN_TOL = 1e-5
# The draws that measure the standard deviations need only this tolerance.
_DRAW_TOL = 1e-2


def impute(model: Model, rows: Rows, with_std: bool) -> list[list[np.ndarray]]:
    """Return [filled runs] or, with `with_std`, [filled runs, their standard deviations].

    Each array has the shape of its run. An observed cell is unchanged, and has a deviation of 0.
    """
    refuse_lag(model)
    require_in_memory(rows, "impute")
    rows.refuse_bad_cells()
    rows, places = on_grid(rows)
    gap_model = gap_model_of(model)
    with one_blas_thread:
        table = stack_spans(rows, gap_model.reach)
        gap_rows, gap_channels = table.cells
        # This start is also the answer for a constant channel, which the solver leaves alone.
        start = np.where(table.n_observed, table.mean, gap_model.mean)
        table.values[gap_rows, gap_channels] = start[gap_channels]
        smoother = Smoother(table, gap_model)
        _fill_with_mean(smoother, table.values)
        results = [table.values]
        if with_std:
            variances = smoother.variance(_MOST_STEPS, _DRAW_TOL)
            std = np.zeros(table.values.shape)
            std[gap_rows, gap_channels] = np.sqrt(variances) * gap_model.scale[gap_channels]
            results.append(std)
    is_unknown = np.isin(gap_channels, model.unobserved)
    for result in results:
        result[gap_rows[is_unknown], gap_channels[is_unknown]] = np.nan
    return [_as_runs(result, table, rows, places) for result in results]


def _fill_with_mean(smoother: Smoother, values: np.ndarray) -> None:
    """Put the conditional mean into the missing cells, or say why that failed."""
    with np.errstate(over="ignore", invalid="ignore"):
        has_settled = smoother.fill(values, steps=_MOST_STEPS, tol=_MEAN_TOL)
    if not np.isfinite(values).all():
        raise ValueError(
            "The filled values overflow. Look for a sentinel such as 1e308 among the observed "
            "cells, and replace it with NaN."
        )
    if not has_settled:
        warn(
            f"The filled values had not settled after {_MOST_STEPS} steps. Look for outliers "
            "among the observed cells, or fit with more shrinkage.",
            UnsettledFillWarning,
        )


def _as_runs(result: np.ndarray, table: RowsToFill, rows: Rows, places: list) -> list[np.ndarray]:
    """Undo `stack_spans` and `on_grid`, whose `places` say where the caller's rows lie."""
    parts_by_run: list[list[np.ndarray]] = [[] for _ in rows.runs]
    for (run, _, _), (start, stop) in zip(rows.spans, table.spans, strict=True):
        parts_by_run[run].append(result[start:stop])
    runs = []
    for parts, place in zip(parts_by_run, places, strict=True):
        on_time_grid = parts[0] if len(parts) == 1 else np.vstack(parts)
        runs.append(on_time_grid[place])
    return runs
