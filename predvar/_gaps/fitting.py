"""The fit of `missing="fill"`: draw the missing cells, fit, and repeat (stochastic EM)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from predvar._errors import DataWarning, collected_warnings, warn
from predvar._gaps.estimation import OWN_LAGS, apart, estimate
from predvar._gaps.smoother import Smoother
from predvar._gaps.table import Table, lay_out, on_grid, require_in_memory
from predvar._input.arrays import row_blocks
from predvar._input.chunks import find_gaps
from predvar._input.frames import list_names
from predvar._input.rows import Rows
from predvar._input.settings import Settings
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Fit
from predvar._progress import report

FitRows = Callable[[Rows, Settings], Fit]

_ROUNDS = 3, 8  # the least and the most; more fit real data's draws to themselves
_STEPS = 2  # a round; each goes on from the last draw, and four were no better
_LONGEST_DRAWN = 10  # empty rows in a row; a longer stretch would only repeat the model to itself
_SAMPLE_CELLS = 1 << 23  # of complete data, from which the filling is learnt


def fit_through_gaps(rows: Rows, settings: Settings, fit_rows: FitRows) -> Fit:
    """`rows` still hold their gaps, and `fit_rows` fits rows that have none."""
    rows, has_gaps = _without_outages(on_grid(rows)[0])
    if not has_gaps:
        fit = fit_rows(rows, settings)
        count = max(_SAMPLE_CELLS // rows.n_channels, 500)
        table = lay_out(rows.within((rows.n_rows - count, rows.n_rows)), _reach(fit.model.order))
        return replace(fit, model=replace(fit.model, gap_model=estimate(table, fit.model)))

    table = lay_out(rows, _reach(settings.order))
    unobserved = np.flatnonzero(table.n_observed == 0)
    if len(unobserved):
        names = [rows.names[j] if rows.names else j for j in unobserved.tolist()]
        warn(
            f"No value was observed in the channel{'s' * (len(names) > 1)} {list_names(names)}, "
            "so the results are NaN there. Drop it, or pass rows that have it.",
            DataWarning,
        )
    fit = _alternate(rows, table, settings, fit_rows)
    share = table.n_observed[table.n_observed > 0].mean() / rows.n_rows
    n_effective = share * (fit.model.n_effective or fit.model.n_windows)
    model = replace(fit.model, n_effective=n_effective, unobserved=tuple(unobserved.tolist()))
    return replace(fit, model=model)


def _reach(order: int | None) -> int:
    return max(order or 0, OWN_LAGS)


def _without_outages(rows: Rows) -> tuple[Rows, bool]:
    """Cut the spans at long stretches of empty rows; also tell whether a gap is left in them."""
    if not rows.in_memory:
        if any(len(find_gaps(run)[0]) for run in rows.runs):
            require_in_memory(rows, "Filling gaps")
        return rows, False
    spans, has_gaps = [], False
    for run, start, stop in rows.spans:
        counts = np.zeros(stop - start, int)
        for block in row_blocks((stop - start, rows.n_channels)):
            counts[block] = np.count_nonzero(np.isnan(rows.runs[run][start:stop][block]), axis=1)
        seen = np.flatnonzero(counts < rows.n_channels)
        for part in np.split(seen, np.flatnonzero(np.diff(seen) > _LONGEST_DRAWN + 1) + 1):
            if len(part):
                spans.append((run, start + int(part[0]), start + int(part[-1]) + 1))
                has_gaps |= bool(counts[part[0] : part[-1] + 1].any())
    if not spans:
        raise ValueError("Every cell of the data is missing. Check how it was read.")
    return replace(rows, spans=spans), has_gaps


def _alternate(rows: Rows, table: Table, settings: Settings, fit_rows: FitRows) -> Fit:
    def filled(*tables: np.ndarray) -> Rows:
        spans = [(run, *span) for run in range(len(tables)) for span in table.spans]
        return Rows(list(tables), spans, rows.precision, rows.names)

    # What the first guess got wrong fades by a channel's share of missing cells in each round.
    missing = 1 - table.n_observed[table.n_observed > 0].min() / rows.n_rows
    n_rounds = int(np.clip(np.round(np.log(0.01) / np.log(max(missing, 0.01))), *_ROUNDS))
    Smoother(table, apart(table), np.float32).fill_apart(table.values)
    rough = settings._replace(tol=1e-2, max_iter=min(settings.max_iter, 20))
    for round_ in range(n_rounds):
        report("gaps", round_, n_rounds + 1)
        with collected_warnings():
            fit = fit_rows(filled(table.values), rough)
        rough = _as_before(rough, fit)
        gap_model = estimate(table, fit.model, guessed=round_ == 0)
        smoother = Smoother(table, gap_model, np.float32)
        smoother.fill(table.values, _STEPS, noise=1)

    fit = fit_rows(filled(table.values), settings)
    model = fit.model
    if isinstance(model.covariance, DenseCovariance) and model.n_effective is None and model.order:
        # With its mirror image beside it, the draw's own noise cancels from the moments.
        mirror = table.values.copy()
        smoother.fill(mirror, 2 * _STEPS, noise=-1)
        with collected_warnings():
            both = fit_rows(filled(table.values, mirror), _as_before(settings, fit))
        if both.converged >= fit.converged:
            model = replace(both.model, n_windows=model.n_windows, held_out=model.held_out)
    return replace(fit, model=replace(model, gap_model=estimate(table, model)))


def _as_before(settings: Settings, fit: Fit) -> Settings:
    """Keep the choices of a fit, and start from it."""
    model = fit.model
    if not model.order:
        return settings
    start = model.weights if settings.iteration == "ml" else settings.start
    size = {"n_components": model.n_components, "order": model.order}
    return settings._replace(start=start, shrinkage=fit.shrinkage, **size)
