"""The fit of `missing="fill"`."""

from collections.abc import Callable

from predvar._input.rows import Rows
from predvar._input.settings import Settings
from predvar._model.model import Fit


def fit_through_gaps(
    rows: Rows, settings: Settings, fit_rows: Callable[[Rows, Settings], Fit]
) -> Fit:
    """`rows` still hold their gaps, and `fit_rows` fits rows that have none."""
    return fit_rows(rows.without_gaps(), settings)
