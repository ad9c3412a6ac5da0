"""Fill the gaps of some rows from both sides in time."""

import numpy as np

from predvar._data.rows import Rows
from predvar._data.time_grid import on_grid
from predvar._gaps.estimation import gap_model_of, refuse_lag
from predvar._gaps.smoother import Smoother
from predvar._gaps.table import Table, lay_out, require_in_memory
from predvar._model.model import Model
from predvar._runtime.errors import warn
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import UnsettledFillWarning

_MOST_STEPS = 2000  # tens are usual, and a hundred where whole rows are missing
# Small, because what all channels share in an outage barely shows in the sum of squares.
_TOL = 1e-5
_ROUGH_TOL = 1e-2  # for the draws that measure the deviations


def impute(model: Model, rows: Rows, with_std: bool) -> list[list[np.ndarray]]:
    """Return the filled runs and, if asked, the runs of their standard deviations."""
    refuse_lag(model)
    require_in_memory(rows, "impute")
    rows.refuse_bad_cells()
    rows, places = on_grid(rows)
    gap_model = gap_model_of(model)
    with one_blas_thread:
        table = lay_out(rows, gap_model.reach)
        cells = table.cells
        results = [table.values]
        # The solve leaves constant channels as it finds them.
        table.values[cells] = np.where(table.n_observed, table.mean, gap_model.mean)[cells[1]]
        smoother = Smoother(table, gap_model)
        with np.errstate(over="ignore", invalid="ignore"):
            settled = smoother.fill(table.values, _MOST_STEPS, _TOL)
        if not np.isfinite(table.values).all():
            raise ValueError(
                "The filled values overflow. Look for a sentinel such as 1e308 among the observed "
                "cells, and replace it with NaN."
            )
        if not settled:
            warn(
                f"The filled values had not settled after {_MOST_STEPS} steps. Look for outliers "
                "among the observed cells, or fit with more shrinkage.",
                UnsettledFillWarning,
            )
        if with_std:
            results.append(np.zeros(table.values.shape))
            variance = smoother.variance(_MOST_STEPS, _ROUGH_TOL)
            results[1][cells] = np.sqrt(variance) * gap_model.scale[cells[1]]
    unknown = np.isin(cells[1], model.unobserved)
    for result in results:
        result[cells[0][unknown], cells[1][unknown]] = np.nan
    return [_runs(result, table, rows, places) for result in results]


def _runs(result: np.ndarray, table: Table, rows: Rows, places: list) -> list[np.ndarray]:
    """Undo `lay_out` and `on_grid`."""
    parts: list[list[np.ndarray]] = [[] for _ in rows.runs]
    for (run, _, _), (top, end) in zip(rows.spans, table.spans, strict=True):
        parts[run].append(result[top:end])
    joined = (part[0] if len(part) == 1 else np.vstack(part) for part in parts)
    return [run[place] for run, place in zip(joined, places, strict=True)]
