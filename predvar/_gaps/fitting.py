"""The fit of `missing="fill"`: draw the missing cells, fit, and repeat (stochastic EM)."""

from dataclasses import replace

import numpy as np

from predvar._core.solver import ROUGH_TOL
from predvar._errors import collected_warnings, warn
from predvar._fit.fitting import as_fitted, fit_rows
from predvar._gaps.estimation import OWN_LAGS, estimate, independent_channels
from predvar._gaps.smoother import Smoother
from predvar._gaps.table import Table, lay_out, on_grid, require_in_memory
from predvar._input.arrays import row_blocks
from predvar._input.channel_names import list_names
from predvar._input.chunks import find_gaps
from predvar._input.rows import Rows
from predvar._input.settings import Settings
from predvar._memory import SPARE_BYTES
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._progress import report
from predvar._warnings import EmptyChannelWarning

_MEAN_ROUNDS = 2  # the first models count the first guess's errors as noise, so they draw none
_SETTLED = 0.015  # a round's change in predictability; the next moves it a third as far
_MOST_ROUNDS = 10  # each costs a fit and a draw, and later ones gain slowly
_LEAST_SHRINKAGE = 0.2  # times p / n; with less, a model overfits and its draws confirm it
_STEPS = 2  # a round; each goes on from the last draw, and four were no better
_LONGEST_DRAWN = 10  # empty rows in a row; a longer stretch would only repeat the model to itself


def fit_through_gaps(rows: Rows, settings: Settings) -> Model:
    """Fit rows that still hold their gaps."""
    rows, has_gaps = _without_outages(on_grid(rows)[0])
    if not has_gaps:
        model = fit_rows(rows, settings)
        count = max(SPARE_BYTES // (8 * rows.n_channels), 500)  # last rows, to learn filling from
        table = lay_out(rows.within((rows.n_rows - count, rows.n_rows)), _reach(model.order))
        return replace(model, gap_model=estimate(table, model))

    table, mirror = _draw(rows, settings, mirrored=not settings.half_life)
    model = fit_rows(_filled(rows, table), settings)
    if model.order and mirror is not None:
        # With its mirror image beside it, the draw's own noise cancels from the moments.
        with collected_warnings():
            both = fit_rows(_filled(rows, table, mirror), _as_before(settings, model))
        if both.converged >= model.converged:
            # Twice the rows are no reason to trust a full covariance where the fit chose factors.
            covariance = (
                both if isinstance(model.covariance, DenseCovariance) else model
            ).covariance
            model = replace(
                model, mean=both.mean, scale=both.scale, covariance=covariance, **both.dynamics
            )
    seen = table.n_observed
    n_effective = seen[seen > 0].mean() / rows.n_rows * (model.n_effective or model.n_windows)
    gap_model, unobserved = estimate(table, model), _unobserved(table, rows.names)
    return replace(model, n_effective=n_effective, gap_model=gap_model, unobserved=unobserved)


def drawn_rows(rows: Rows, settings: Settings) -> Rows:
    """Return the rows with a draw in each missing cell, for sizes to be scored on."""
    rows, has_gaps = _without_outages(on_grid(rows)[0])
    return _filled(rows, _draw(rows, settings)[0]) if has_gaps else rows


def _unobserved(table: Table, names: tuple | None) -> tuple[int, ...]:
    channels = np.flatnonzero(table.n_observed == 0).tolist()
    if channels:
        listed = list_names([names[j] if names else j for j in channels])
        warn(
            f"No value was observed in the channel{'s' * (len(channels) > 1)} {listed}, so the "
            "results are NaN there. Drop it, or pass rows that have it.",
            EmptyChannelWarning,
        )
    return tuple(channels)


def _reach(order: int | None) -> int:
    """Return the rows to leave between spans. A higher automatic order reaches a little across."""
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


def _filled(rows: Rows, table: Table, *others: np.ndarray) -> Rows:
    top = table.spans[0][0]
    runs = [values[top:] for values in (table.values, *others)]
    spans = [(run, a - top, b - top) for run in range(len(runs)) for a, b in table.spans]
    return Rows(runs, spans, rows.precision, rows.names)


def _draw(
    rows: Rows, settings: Settings, mirrored: bool = False
) -> tuple[Table, np.ndarray | None]:
    """Return the table after the last round and, if asked, its draw's mirror image."""
    table = lay_out(rows, _reach(settings.order))
    Smoother(table, independent_channels(table), np.float32).fill_independently(table.values)
    missing = 1 - table.n_observed[table.n_observed > 0] / rows.n_rows
    rough, before = (
        settings._replace(tol=ROUGH_TOL, max_iter=min(settings.max_iter, 20)),
        np.empty(0),
    )
    for count in range(1, _MOST_ROUNDS + 1):
        report("gaps", count - 1, _MOST_ROUNDS)
        with collected_warnings():
            model, rough = _rough_fit(_filled(rows, table), rough, missing.mean())
        draws = count > _MEAN_ROUNDS
        smoother = Smoother(table, estimate(table, model, guessed=count == 1), np.float32)
        smoother.fill(table.values, _STEPS if draws else 1, noise=draws)
        changes = [abs(new - old) for new, old in zip(model.predictability, before, strict=False)]
        # What the first guess got wrong fades by a channel's share of missing cells in each round.
        if draws and max([*changes, missing.max() ** count]) < _SETTLED:
            break
        before = model.predictability
    if not mirrored:
        return table, None
    smoother.fill(mirror := table.values.copy(), _STEPS + 1, noise=-1)
    return table, mirror


def _rough_fit(rows: Rows, settings: Settings, missing: float) -> tuple[Model, Settings]:
    """Return a model to draw from, and the next round's settings.

    Draws repeat whatever their model has, and the next fit finds it again. So it must have little.
    """
    model = fit_rows(rows, settings)
    if model.selection is None:
        least = _LEAST_SHRINKAGE * rows.n_channels / rows.n_rows
        return model, _as_before(settings, model)._replace(shrinkage=max(model.shrinkage, least))
    if model.selection.criterion == "hq":
        settings = settings._replace(criterion="bic")
    strong = max(int(np.sum(model.predictability > missing)), 1)
    if settings.n_components is None and strong < model.n_components:
        model = fit_rows(rows, as_fitted(settings, model)._replace(n_components=strong))
    return model, settings


def _as_before(settings: Settings, model: Model) -> Settings:
    """Keep the choices of a fit, and start from it."""
    start = model.weights if settings.iteration == "ml" else settings.start
    return as_fitted(settings, model, start=start)
