"""The refits of the bootstrap: which rows they resample, and the sums of what they find."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.subseries import subseries
from predvar._data.time_grid import on_grid
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import Fit, refit
from predvar._gaps.fitting import fit_through_gaps
from predvar._model.alignment import aligned, overlap
from predvar._model.model import Model
from predvar._runtime.memory import NEGLIGIBLE_BYTES, require_memory
from predvar._runtime.threads import as_worker, map_threads, n_threads
from predvar._statistics.resampling import Blocks, CellMoments
from predvar._statistics.shape import Shape

_BATCH = 10  # This many resamples share one reading of the cells' moments.

# The rows count as the training rows if a fit to them agrees with the model within these limits.
_SAME_MEAN = 0.05  # in standard deviations
_SAME_PREDICTABILITY = 0.2  # in standard errors
_SAME_PREDICTABILITY_IF_FILLED = 1.0  # Filling gaps stops less exactly.
_SOLVER_SLACK = 1e-5  # A perfectly predictable variable has no standard error to speak of.


class RefitSums(NamedTuple):
    """Sums over refits, so that the memory does not grow with their number."""

    n_fitted: int
    n_unconverged: int
    mixing: np.ndarray  # (l, l) squared correlations of the model's variables with a refit's
    changes: np.ndarray  # of `flat_parameters`, from the model's
    squared_changes: np.ndarray


def training_sample(
    rows: Rows, model: Model, *, refit_settings: Settings, own_settings: Settings
) -> tuple[Rows, Fit]:
    """Return the rows to resample and the function that fits them. Refuse any but the model's."""
    if not rows.in_memory:
        cure = "Resampling reads the rows in any order, so pass them as a memmap."
        require_memory(8 * rows.n_rows * rows.n_channels, "The bootstrap", cure)
        rows = rows.gathered()
    rows.refuse_bad_cells()
    if own_settings.missing == "fill":
        rows = on_grid(rows)[0]
    complete = subseries(rows, model.lag)
    fills = own_settings.missing == "fill" and complete.n_rows < rows.n_rows
    if not fills:
        rows = complete
    # A fit that stopped early moves on from its own result, so it may have to be repeated whole.
    for settings in (refit_settings, own_settings):
        with suppress(ValueError):
            again = refit(rows, settings, fit_through_gaps if fills else fit_rows)
            if _is_same_fit(again, model, fills=fills):
                return rows, _fit_filling if fills else fit_rows
    raise ValueError(
        "Y is not what the model was fitted to: its mean, its dynamics or its number of windows "
        f"({model.n_windows} in the fit) differ. Pass the training rows, all of them."
    )


def _is_same_fit(again: Model, model: Model, *, fills: bool) -> bool:
    """Tell whether two fits differ by less than those of two samples would."""
    if again.n_windows != model.n_windows or again.n_components != model.n_components:
        return False
    moved = np.abs(again.mean - model.mean) * model.inverse_scale
    before = np.sort(model.predictability)
    after = np.sort(again.predictability)
    standard_error = 2 * (1 - before) / np.sqrt(model.n_effective or model.n_windows)
    n_errors = _SAME_PREDICTABILITY_IF_FILLED if fills else _SAME_PREDICTABILITY
    allowed = n_errors * standard_error + _SOLVER_SLACK
    return bool(moved.max() < _SAME_MEAN and np.all(np.abs(after - before) < allowed))


def _fit_filling(rows: Rows, settings: Settings) -> Model:
    """Fit a resample with gaps. Its spans overlap, so each must first become a run of its own."""
    pieces = Rows.of(rows.segments(0), rows.precision)
    pieces.missing = "fill"
    return fit_through_gaps(pieces, settings)


def refit_resamples(
    model: Model, blocks: Blocks, counts: np.ndarray, *, settings: Settings, fit: Fit
) -> RefitSums:
    """Refit on all cores. `counts` says, for each resample, how often each cell is in it."""
    cells = None
    if fit is fit_rows and _sums_are_cheaper(model, blocks, settings):
        cells = CellMoments(blocks, model.mean, np.where(model.scale > 0, model.scale, 1))

    def refit_batch(batch: np.ndarray) -> RefitSums:
        samples = map(blocks.resampled, batch) if cells is None else cells.resampled(batch)
        return _sum_refits(model, samples, settings, fit)

    batches = [counts[first : first + _BATCH] for first in range(0, len(counts), _BATCH)]
    threads = n_threads()
    with as_worker():
        results = map_threads(refit_batch, batches, "batches of resamples", threads)
    return RefitSums._make(sum(terms) for terms in zip(*results, strict=True))


def _sums_are_cheaper(model: Model, blocks: Blocks, settings: Settings) -> bool:
    """Tell whether a resample should be a sum of its cells' moments, and not a set of rows."""
    cell_bytes = 8 * blocks.n_cells * ((model.order + 1) * model.n_channels) ** 2
    if cell_bytes > NEGLIGIBLE_BYTES or settings.max_rank:
        return False
    if settings.half_life:
        return True
    has_long_cells = model.n_windows > 2 * (model.order + 1) * blocks.n_cells
    shape = Shape(model.n_windows, model.n_channels, model.n_components, model.order)
    return has_long_cells and not shape.is_wide


def _sum_refits(model: Model, samples: Iterable, settings: Settings, fit: Fit) -> RefitSums:
    fitted = flat_parameters(model, model.inverse_scale)
    count = 0
    n_unconverged = 0
    mixing = np.zeros(model.innovation_cov.shape)
    changes = np.zeros(len(fitted))
    squared_changes = np.zeros(len(fitted))
    for sample in samples:
        try:
            refitted = aligned(refit(sample, settings, fit), model)
        except (ValueError, ArithmeticError):
            continue
        change = flat_parameters(refitted, model.inverse_scale) - fitted
        count += 1
        n_unconverged += not refitted.converged
        mixing += overlap(model, refitted) ** 2
        changes += change
        squared_changes += change**2
    return RefitSums(count, n_unconverged, mixing, changes, squared_changes)


def flat_parameters(model: Model, inverse_scale: np.ndarray) -> np.ndarray:
    """Return the coefficients, the standardised loadings and `fisher_z`, end to end."""
    loadings = model.loadings * inverse_scale[:, None]
    return np.concatenate([model.coefs.ravel(), loadings.ravel(), fisher_z(model)])


def fisher_z(model: Model) -> np.ndarray:
    """Return the predictability on Fisher's scale, on which a correlation is nearly Gaussian."""
    return np.arctanh(np.sqrt(np.clip(model.predictability, 0, 1 - 1e-15)))
