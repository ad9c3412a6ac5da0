"""The fit of `missing="fill"`.

1. Long stretches of empty rows are cut out, and not filled.
2. The rounds of `rounds.py` draw the remaining missing cells.
3. If the dynamics are so weak that the draws could have made them up, the size is chosen from the
   observed cells instead.
4. The final fit reads the draw together with its antithetic twin (Hammersley and Morton, 1956),
   which has the opposite noise.
"""

from dataclasses import replace

import numpy as np

from predvar._data.arrays import row_blocks
from predvar._data.channel_names import list_names
from predvar._data.chunks import find_gaps
from predvar._data.empty_channels import report_unobserved, zeroed
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.time_grid import on_grid
from predvar._fit.fitting import fit_rows
from predvar._gaps.estimation import estimate
from predvar._gaps.rounds import (
    Draw,
    continuing,
    draw_gaps,
    draw_white,
    filled_rows,
    table_for,
    without_dynamics,
)
from predvar._gaps.table import RowsToFill, require_in_memory
from predvar._model.covariance import DenseCovariance
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.memory import SPARE_BYTES
from predvar._runtime.warnings import FewReadingsWarning, FilledDynamicsWarning

# More consecutive empty rows than this are cut out. Drawing them would only repeat the model to
# itself.
_LONGEST_DRAWN_OUTAGE = 10
# A channel with fewer readings gives a warning. With eight, bands that should cover 95% cover 73%.
_FEWEST_READINGS = 15
# A predictability above this multiple of the missing share is beyond doubt. Filling gave white
# noise up to 1.2 times that share.
_BEYOND_DOUBT = 2
# With a larger share of the cells drawn, the size is not chosen on the draws. From 0.7 on, a size
# of 2 or 3 that was chosen on them grew to 19.
_MOSTLY_DRAWN = 0.65
# Data without gaps gets its gap model from as many last rows as fit in the spare memory, but from
# at least this many.
_FEWEST_COPIED_ROWS = 500

_ALL_MISSING = "Every cell of the data is missing. Check how it was read."


def fit_through_gaps(rows: Rows, settings: Settings) -> Model:
    """Return the model, with its gap model, of rows that still hold their gaps."""
    rows, has_gaps = _without_outages(rows)
    if not has_gaps:
        return _fit_complete(rows, settings)

    model, draw = _fit_to_draw(rows, settings)
    if model.order and draw.antithetic is not None:
        model = _refit_with_antithetic(model, rows, draw, settings)
    _report_few_readings(draw.table, rows)
    n_observed = draw.table.n_observed
    unobserved = tuple(np.flatnonzero(n_observed == 0).tolist())
    report_unobserved(unobserved, rows.names)
    # Drawn cells carry no information, so the standard errors count only the observed ones.
    observed_share = n_observed[n_observed > 0].mean() / rows.n_rows
    return replace(
        model,
        n_effective=observed_share * (model.n_effective or model.n_windows),
        gap_model=estimate(draw.table, model, own_lags=not draw.is_white),
        unobserved=unobserved,
    )


def drawn_rows(rows: Rows, settings: Settings) -> Rows:
    """Return the rows with a draw in each missing cell, on which sizes can be scored."""
    rows, has_gaps = _without_outages(rows)
    if not has_gaps:
        return rows
    draw = draw_gaps(rows, settings)
    observed_size = _size_of_observed_cells(rows, settings, draw)
    if observed_size is not None and observed_size.n_components == 0:
        return filled_rows(rows, draw_white(rows, settings))
    return filled_rows(rows, draw.table)


def _fit_complete(rows: Rows, settings: Settings) -> Model:
    """Return the usual fit, with a gap model for the gaps that later rows may have."""
    model = fit_rows(rows, settings)
    n_copied = max(SPARE_BYTES // (8 * rows.n_channels), _FEWEST_COPIED_ROWS)
    table = table_for(rows.within((rows.n_rows - n_copied, rows.n_rows)), model.order)
    report_unobserved(rows.unobserved, rows.names)
    return replace(model, gap_model=estimate(table, model), unobserved=rows.unobserved)


def _fit_to_draw(rows: Rows, settings: Settings) -> tuple[Model, Draw]:
    """Return a fit to one draw, and that draw."""
    # The antithetic draw is fitted as a second run, which forgetting would take for a later time.
    antithetic = not settings.half_life
    draw = draw_gaps(rows, settings, antithetic=antithetic)
    observed_size = _size_of_observed_cells(rows, settings, draw)
    if observed_size is None:
        return fit_rows(filled_rows(rows, draw.table), settings), draw

    looks_white = observed_size.n_components == 0
    size_is_automatic = settings.n_components is None and settings.criterion is None
    if size_is_automatic and looks_white:
        draw = draw._replace(table=draw_white(rows, settings), antithetic=None, is_white=True)
        model = fit_rows(filled_rows(rows, draw.table), without_dynamics(settings))
        return replace(model, selection=observed_size), draw
    if size_is_automatic and draw.missing_share > _MOSTLY_DRAWN:
        sized = settings._replace(
            n_components=observed_size.n_components, order=observed_size.order
        )
        draw = draw_gaps(rows, sized, antithetic=antithetic)
        model = fit_rows(filled_rows(rows, draw.table), sized)
        return replace(model, selection=observed_size), draw

    model = fit_rows(filled_rows(rows, draw.table), settings)
    if looks_white and model.n_components:
        warn(
            "The observed cells show no dynamics by themselves, so predictability_ may come from "
            "the filling alone. Pass more rows, or leave n_components and criterion open.",
            FilledDynamicsWarning,
        )
    return model, draw


def _size_of_observed_cells(rows: Rows, settings: Settings, draw: Draw) -> SizeSelection | None:
    """Return the size that the observed cells show; None if the dynamics are beyond doubt.

    Draws can confirm a chance pattern round after round. White noise with each channel's mean in
    its gaps stays white, so the size that is chosen for such rows is a fair test.
    """
    n_observed = draw.table.n_observed[draw.table.scale > 0]
    if not len(n_observed):
        return None
    missing_share = 1 - n_observed.mean() / rows.n_rows
    if draw.predictability >= _BEYOND_DOUBT * missing_share:
        return None
    # Only the choice of size is wanted, so the final solve stops after one step.
    search = settings._replace(n_components=None, criterion=None, max_iter=1)
    if not isinstance(settings.start, str):
        search = search._replace(start="auto")  # Given weights fit only the given size.
    mean_filled = filled_rows(rows, table_for(rows, settings.order))
    with collected_warnings():
        return fit_rows(mean_filled, search).selection


def _refit_with_antithetic(model: Model, rows: Rows, draw: Draw, settings: Settings) -> Model:
    """Return the model with the parameters of a fit to the draw and its antithetic twin.

    Their noises are opposite, so the products of the noise with the data cancel from the moments.
    """
    both_draws = filled_rows(rows, draw.table, draw.antithetic)
    with collected_warnings():
        refit = fit_rows(both_draws, continuing(settings, model))
    if model.converged and not refit.converged:
        return model
    # The doubled rows are no reason to trust a full covariance where the first fit chose factors.
    is_dense = isinstance(model.covariance, DenseCovariance)
    covariance = refit.covariance if is_dense else model.covariance
    return replace(
        model, mean=refit.mean, scale=refit.scale, covariance=covariance, **refit.dynamics
    )


def _report_few_readings(table: RowsToFill, rows: Rows) -> None:
    # In a short table, a channel that has most of its cells is no worse off than the rest.
    has_few = table.n_observed < min(_FEWEST_READINGS, rows.n_rows / 2)
    channels = np.flatnonzero(has_few & (table.n_observed > 0)).tolist()
    if not channels:
        return
    noun = "channel" if len(channels) == 1 else "channels"
    listed = list_names([rows.names[j] if rows.names else j for j in channels])
    warn(
        f"Fewer than {_FEWEST_READINGS} values were observed in the {noun} {listed}, so the fills "
        "there are rough and their bands too narrow. Drop it, or pass more rows that have it.",
        FewReadingsWarning,
    )


def _without_outages(rows: Rows) -> tuple[Rows, bool]:
    """Put the rows on their time grid, and cut out the long stretches of empty rows.

    Returns those rows, and whether any cell within their spans is still missing.
    """
    rows, _ = on_grid(rows)
    if not rows.in_memory:
        return _without_empty_channels(rows), False
    spans = []
    has_gaps = False
    for run, start, stop in rows.spans:
        n_missing = _count_missing_by_row(rows.runs[run][start:stop])
        seen_rows = np.flatnonzero(n_missing < rows.n_channels)
        if not len(seen_rows):
            continue
        n_empty_between = np.diff(seen_rows) - 1
        cuts = np.flatnonzero(n_empty_between > _LONGEST_DRAWN_OUTAGE) + 1
        for stretch in np.split(seen_rows, cuts):
            first = int(stretch[0])
            end = int(stretch[-1]) + 1
            spans.append((run, start + first, start + end))
            has_gaps |= bool(n_missing[first:end].any())
    if not spans:
        raise ValueError(_ALL_MISSING)
    return replace(rows, spans=spans), has_gaps


def _count_missing_by_row(values: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(values), int)
    for block in row_blocks(values.shape):
        counts[block] = np.count_nonzero(np.isnan(values[block]), axis=1)
    return counts


def _without_empty_channels(rows: Rows) -> Rows:
    """Return rows that are not in memory with 0 in their empty channels; refuse any other gap."""
    n_missing = np.zeros(rows.n_channels, int)
    for run in rows.runs:
        _, counts = find_gaps(run)
        n_missing += counts
    is_empty = n_missing == rows.row_counts.n_rows
    if is_empty.all():
        raise ValueError(_ALL_MISSING)
    if n_missing[~is_empty].any():
        require_in_memory(rows, "Filling gaps")
    return zeroed(rows, is_empty) if is_empty.any() else rows
