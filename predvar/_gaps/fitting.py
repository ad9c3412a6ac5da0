"""The fit of `missing="fill"`: draw the missing cells, fit, and repeat (stochastic EM)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predvar._core.solver import ROUGH_TOL
from predvar._data.arrays import row_blocks
from predvar._data.channel_names import list_names
from predvar._data.chunks import find_gaps
from predvar._data.empty_channels import report_unobserved, zeroed
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.time_grid import on_grid
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import as_fitted
from predvar._gaps.estimation import OWN_LAGS, estimate, independent_channels
from predvar._gaps.smoother import Smoother
from predvar._gaps.sparse import hold_sparse_channels
from predvar._gaps.table import Table, lay_out, require_in_memory
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.memory import SPARE_BYTES
from predvar._runtime.progress import report
from predvar._runtime.warnings import FewReadingsWarning, FilledDynamicsWarning

_MEAN_ROUNDS = 2  # the first models count the first guess's errors as noise, so they draw none
_SETTLED = 0.015  # a round's change in predictability; the next moves it a third as far
_MOST_ROUNDS = 10  # each costs a fit and a draw, and later ones gain slowly
_LEAST_SHRINKAGE = 0.2  # times p / n; with less, a model overfits and its draws confirm it
_STEPS = 2  # a round; each goes on from the last draw, and four were no better
_LONGEST_DRAWN = 10  # empty rows in a row; a longer stretch would only repeat the model to itself
_FEWEST_READINGS = 15  # with eight, bands that should cover 95% cover 73%
_MOST_INVENTED = 2  # times the missing share; white noise gets a predictability of up to 1.2 times
_MOSTLY_DRAWN = 0.65  # of the cells; from 0.7, a size of 2 or 3 chosen on the draws grows to 19
_ALL_MISSING = "Every cell of the data is missing. Check how it was read."


class _Drawn(NamedTuple):
    table: Table  # after the last round
    mirror: np.ndarray | None  # the draw's mirror image, if it was asked for
    predictability: float  # the highest of the last model that was drawn from
    share: float  # of the cells, which the rounds drew
    is_white: bool = False  # each row was drawn by itself


def fit_through_gaps(rows: Rows, settings: Settings) -> Model:
    """Fit rows that still hold their gaps."""
    rows, has_gaps = _without_outages(on_grid(rows)[0])
    if not has_gaps:
        model = fit_rows(rows, settings)
        count = max(SPARE_BYTES // (8 * rows.n_channels), 500)  # last rows, to learn filling from
        table = lay_out(rows.within((rows.n_rows - count, rows.n_rows)), _reach(model.order))
        report_unobserved(rows.unobserved, rows.names)
        return replace(model, gap_model=estimate(table, model), unobserved=rows.unobserved)

    model, drawn = _fit_drawn(rows, settings)
    table = drawn.table
    mirror = drawn.mirror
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
    _report_few_readings(table, rows)
    seen = table.n_observed
    n_effective = seen[seen > 0].mean() / rows.n_rows * (model.n_effective or model.n_windows)
    unobserved = tuple(np.flatnonzero(seen == 0).tolist())
    report_unobserved(unobserved, rows.names)
    gap_model = estimate(table, model, own_lags=not drawn.is_white)
    return replace(model, n_effective=n_effective, gap_model=gap_model, unobserved=unobserved)


def drawn_rows(rows: Rows, settings: Settings) -> Rows:
    """Return the rows with a draw in each missing cell, for sizes to be scored on."""
    rows, has_gaps = _without_outages(on_grid(rows)[0])
    if not has_gaps:
        return rows
    drawn = _draw(rows, settings)
    fair = _fair_size(rows, settings, drawn)
    is_white = fair is not None and not fair.n_components
    return _filled(rows, _draw_white(rows, settings) if is_white else drawn.table)


def _fit_drawn(rows: Rows, settings: Settings) -> tuple[Model, _Drawn]:
    """Fit one draw. An open size is taken from the observed cells where the draws would mislead."""
    mirrored = not settings.half_life
    drawn = _draw(rows, settings, mirrored=mirrored)
    fair = _fair_size(rows, settings, drawn)
    is_open = settings.n_components is None and settings.criterion is None
    if fair and is_open and not fair.n_components:
        drawn = drawn._replace(table=_draw_white(rows, settings), mirror=None, is_white=True)
        return replace(
            fit_rows(_filled(rows, drawn.table), _white(settings)), selection=fair
        ), drawn
    if fair and is_open and drawn.share > _MOSTLY_DRAWN:
        sized = settings._replace(n_components=fair.n_components, order=fair.order)
        drawn = _draw(rows, sized, mirrored=mirrored)
        return replace(fit_rows(_filled(rows, drawn.table), sized), selection=fair), drawn
    model = fit_rows(_filled(rows, drawn.table), settings)
    if fair and not fair.n_components and model.n_components:
        warn(
            "The observed cells show no dynamics by themselves, so predictability_ may come from "
            "the filling alone. Pass more rows, or leave n_components and criterion open.",
            FilledDynamicsWarning,
        )
    return model, drawn


def _fair_size(rows: Rows, settings: Settings, drawn: _Drawn) -> SizeSelection | None:
    """Return the size that the observed cells show, unless the dynamics are beyond doubt.

    Draws can confirm a chance pattern round after round. White noise with each channel's mean in
    its gaps stays white, so the size that those rows get is a fair test.
    """
    seen = drawn.table.n_observed[drawn.table.scale > 0]
    if not len(seen) or drawn.predictability >= _MOST_INVENTED * (1 - seen.mean() / rows.n_rows):
        return None
    search = settings._replace(n_components=None, criterion=None, max_iter=1)
    if not isinstance(settings.start, str):
        search = search._replace(start="auto")
    with collected_warnings():
        model = fit_rows(_filled(rows, lay_out(rows, _reach(settings.order))), search)
    return model.selection


def _white(settings: Settings) -> Settings:
    return settings._replace(n_components=0, order=1)


def _draw_white(rows: Rows, settings: Settings) -> Table:
    """Draw each missing cell from its own row alone."""
    table = lay_out(rows, _reach(settings.order))
    for count in range(_MOST_ROUNDS):
        with collected_warnings():
            model = fit_rows(_filled(rows, table), _white(settings))
        found = estimate(table, model, guessed=count == 0, own_lags=False)
        Smoother(table, found, np.float32).fill(table.values, _STEPS, noise=1)
    return table


def _report_few_readings(table: Table, rows: Rows) -> None:
    # In a short table, a channel that has most of its cells is no worse off than the rest.
    is_few = table.n_observed < min(_FEWEST_READINGS, rows.n_rows / 2)
    channels = np.flatnonzero(is_few & (table.n_observed > 0)).tolist()
    if channels:
        listed = list_names([rows.names[j] if rows.names else j for j in channels])
        warn(
            f"Fewer than {_FEWEST_READINGS} values were observed in the "
            f"channel{'s' * (len(channels) > 1)} {listed}, so the fills there are rough and their "
            "bands too narrow. Drop it, or pass more rows that have it.",
            FewReadingsWarning,
        )


def _reach(order: int | None) -> int:
    """Return the rows to leave between spans. A higher automatic order reaches a little across."""
    return max(order or 0, OWN_LAGS)


def _without_outages(rows: Rows) -> tuple[Rows, bool]:
    """Cut the spans at long stretches of empty rows; also tell whether a gap is left in them."""
    if not rows.in_memory:
        gaps = np.sum([find_gaps(run)[1] for run in rows.runs], axis=0)
        is_empty = gaps == rows.row_counts.n_rows
        if is_empty.all():
            raise ValueError(_ALL_MISSING)
        if gaps[~is_empty].any():
            require_in_memory(rows, "Filling gaps")
        return zeroed(rows, is_empty) if is_empty.any() else rows, False
    spans = []
    has_gaps = False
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
        raise ValueError(_ALL_MISSING)
    return replace(rows, spans=spans), has_gaps


def _filled(rows: Rows, table: Table, *others: np.ndarray) -> Rows:
    top = table.spans[0][0]
    runs = [values[top:] for values in (table.values, *others)]
    spans = [(run, a - top, b - top) for run in range(len(runs)) for a, b in table.spans]
    return Rows(runs, spans, rows.precision, rows.names)


def _draw(rows: Rows, settings: Settings, *, mirrored: bool = False) -> _Drawn:
    whole = lay_out(rows, _reach(settings.order))
    Smoother(whole, independent_channels(whole), np.float32).fill_independently(whole.values)
    held = hold_sparse_channels(whole)
    table = held.table
    missing = 1 - table.n_observed[table.n_observed > 0] / rows.n_rows
    rough = settings._replace(tol=ROUGH_TOL, max_iter=min(settings.max_iter, 20))
    before = np.empty(0)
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
    highest = float(model.predictability.max(initial=0))
    if not mirrored:
        return _Drawn(whole, None, highest, missing.mean())
    smoother.fill(mirror := table.values.copy(), _STEPS + 1, noise=-1)
    mirror[held.cells] = held.mirror
    return _Drawn(whole, mirror, highest, missing.mean())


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
