"""Refit each resample, and turn the spread of the refits into intervals."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._data.subseries import subseries
from predvar._data.time_grid import on_grid
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import Fit, as_fitted, refit
from predvar._gaps.fitting import fit_through_gaps
from predvar._model.alignment import aligned, overlap
from predvar._model.model import Model
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.memory import NEGLIGIBLE_BYTES, require_memory
from predvar._runtime.threads import as_worker, map_threads, n_threads
from predvar._runtime.warnings import (
    LostResamplesWarning,
    MixedVariablesWarning,
    UnconvergedRefitsWarning,
)
from predvar._statistics.resampling import Blocks, CellMoments
from predvar._statistics.shape import Shape
from predvar._uses.dynamics import roots
from predvar._uses.inference import Intervals

_MEMORIES_A_BLOCK = 8  # a block's ends cut off about one part in this many of the variance
_FEWEST_BLOCKS = 8  # the spread of fewer says too little, however long the memory
_BATCH = 10  # resamples that share one reading of the cells' moments
# The resamples' mean squared correlation of one variable with another, where their predictabilities
# differ by three standard errors. A true tie shows a wider gap once in a hundred.
_MIXED = 0.03
_MOST_RESAMPLES = 1_000_000  # a thousand times what an interval needs
# How far a refit's predictability may move, in standard errors. Filling stops less exactly.
_SAME = 0.2
_SAME_FILLED = 1.0


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Standard errors and intervals that include the uncertainty of the latent variables.

    An interval allows for the fit's bias, so it need not be symmetric.

    Attributes
    ----------
    coefs : Intervals of shape (order, n_components, n_components)
    loadings : Intervals of shape (n_channels, n_components)
    predictability : Intervals of shape (n_components,)
    level : float
        The nominal coverage of each interval.
    n_resamples, block_length : int
        The resamples that could be fitted, and the windows in a block.
    too_close : tuple of (int, int)
        The positions of latent variables that the resamples mix. Their intervals may not hold.
    """

    coefs: Intervals
    loadings: Intervals
    predictability: Intervals
    level: float
    n_resamples: int
    block_length: int
    too_close: tuple[tuple[int, int], ...]


def bootstrap(
    model: Model,
    rows: Rows,
    settings: Settings,
    n_resamples: int,
    level: float,
    rng: np.random.Generator,
    block_length: int | None,
) -> Bootstrap:
    from scipy.special import stdtrit

    if not model.n_components:
        raise ValueError("The fit found no dynamics, so there is nothing to give intervals for.")
    n = min(model.n_effective or np.inf, model.n_windows)
    if block_length is not None and block_length > n / 2:
        raise ValueError(
            f"block_length is {block_length}, but must be at most half of the {n:.0f} windows."
        )
    if n_resamples > _MOST_RESAMPLES:
        raise ValueError(
            f"n_resamples is {n_resamples:,}, but may be at most {_MOST_RESAMPLES:,}. "
            "A few hundred are enough."
        )
    original = settings._replace(progress=False)
    # Each refit starts from the model, and stops well within the sampling error.
    start = model.weights if settings.iteration in ("ml", "em", "lavar") else settings.start
    settings = as_fitted(settings, model, start=start, progress=False, n_factors=1)
    settings = settings._replace(tol=max(settings.tol or 0, 0.003 / np.sqrt(n)))
    rows, fit = _training_rows(rows, settings, original, model)
    blocks = Blocks(rows, model.order, block_length or _block_length(model, n), settings.half_life)
    threads = n_threads()
    counts = np.array([blocks.draw(rng) for _ in range(n_resamples)], dtype=np.int16)
    measure = partial(_measure, model, _resampler(blocks, settings, model, fit), settings, fit)
    with as_worker():
        batches = [counts[first : first + _BATCH] for first in range(0, n_resamples, _BATCH)]
        totals = map_threads(measure, batches, "batches of resamples", threads)
    count, n_unconverged, mixing, sums, squares = map(sum, zip(*totals, strict=True))
    _report_lost(n_resamples, count, n_unconverged)

    # The blocks vary about their own mean, and a variance from few of them is itself uncertain.
    share = blocks.length / n
    bias = sums / count
    spread = np.sqrt(np.maximum(squares - sums * bias, 0) / (count - 1) / (1 - min(share, 0.5)))
    margin = spread * stdtrit(1 / (1 / (1.5 / share - 1) + 1 / (count - 1)), (1 + level) / 2)
    # An interval is moved against the bias, but always holds the fitted value.
    sizes = np.array([spread, np.minimum(-bias - margin, 0), np.maximum(margin - bias, 0)])
    coefs, loadings, z = np.split(sizes, [model.coefs.size, -model.n_components], axis=1)
    value = model.predictability
    fitted = _fisher(model)
    changes = np.tanh(np.maximum(fitted + z[1:], 0)) ** 2 - np.tanh(fitted) ** 2
    slope = 2 * np.tanh(fitted) * (1 - value)
    return Bootstrap(
        _around(model.coefs, coefs),
        _around(model.loadings, loadings * np.repeat(model.scale, model.n_components)),
        _around(value, np.vstack([slope * z[0], np.clip(value + changes, 0, 1) - value])),
        level,
        count,
        round(blocks.length),
        _report_mixing(np.divide(mixing, count), value),
    )


def _training_rows(
    rows: Rows, settings: Settings, original: Settings, model: Model
) -> tuple[Rows, Callable[[Rows, Settings], Model]]:
    """Return the rows to resample and what fits them; refuse others than the model's own."""
    if not rows.in_memory:
        cure = "Resampling reads the rows in any order, so pass them as a memmap."
        require_memory(8 * rows.n_rows * rows.n_channels, "The bootstrap", cure)
        rows = rows.gathered()
    rows.refuse_bad_cells()
    rows = on_grid(rows)[0] if settings.missing == "fill" else rows
    whole = subseries(rows, model.lag)
    fills = settings.missing == "fill" and whole.n_rows < rows.n_rows
    rows, fit = (rows, _fit_filling) if fills else (whole, fit_rows)
    # A fit that stopped early moves on from its own result, so it may have to be repeated whole.
    for attempt in (settings, original):
        with collected_warnings(), suppress(ValueError):
            again = (fit_through_gaps if fills else fit_rows)(rows, attempt)
            if _is_same_fit(again, model, fills=fills):
                return rows, fit
    raise ValueError(
        "Y is not what the model was fitted to: its mean, its dynamics or its number of windows "
        f"({model.n_windows} in the fit) differ. Pass the training rows, all of them."
    )


def _is_same_fit(again: Model, model: Model, *, fills: bool) -> bool:
    """Tell whether two fits differ by less than those of two samples would."""
    if (again.n_windows, again.n_components) != (model.n_windows, model.n_components):
        return False
    moved = np.abs(again.mean - model.mean) * model.inverse_scale
    before = np.sort(model.predictability)
    after = np.sort(again.predictability)
    standard_error = 2 * (1 - before) / np.sqrt(model.n_effective or model.n_windows)
    allowed = (_SAME_FILLED if fills else _SAME) * standard_error + 1e-5
    return bool(moved.max() < 0.05 and np.all(np.abs(after - before) < allowed))


def _fit_filling(rows: Rows, settings: Settings) -> Model:
    """Each piece becomes a run, as the filling takes spans to lie apart."""
    pieces = Rows.of(rows.segments(0), rows.precision)
    pieces.missing = "fill"
    return fit_through_gaps(pieces, settings)


def _block_length(model: Model, n_windows: float) -> int:
    memory = model.lag / max(1 - roots(model.coefs).modulus.max() ** 2, 1e-9)
    length = min(max(np.sqrt(n_windows), _MEMORIES_A_BLOCK * memory), n_windows / _FEWEST_BLOCKS)
    return max(round(length), 1)


def _resampler(blocks: Blocks, settings: Settings, model: Model, fit: Fit) -> Callable:
    """Return a function from a batch's counts to its resamples, as moments if that is cheaper."""
    (p, k) = model.loadings.shape
    order = model.order
    cell_bytes = 8 * blocks.n_cells * ((order + 1) * p) ** 2
    adds_up = fit is fit_rows and cell_bytes <= NEGLIGIBLE_BYTES
    long_cells = model.n_windows > 2 * (order + 1) * blocks.n_cells
    cheaper = long_cells and not Shape(model.n_windows, p, k, order).is_wide
    if not adds_up or settings.max_rank or not (cheaper or settings.half_life):
        return lambda counts: map(blocks.resampled, counts)
    cells = CellMoments(blocks, model.mean, np.where(model.scale > 0, model.scale, 1))
    return cells.resampled


def _measure(
    model: Model, resampler: Callable, settings: Settings, fit: Fit, counts: np.ndarray
) -> tuple:
    """Add up what a batch of refits shows, so that the memory does not grow with their number."""
    centre = _flat(model)
    count = 0
    n_unconverged = 0
    mixing = np.zeros(model.innovation_cov.shape)
    (sums, squares) = np.zeros((2, len(centre)))
    for sample in resampler(counts):
        with suppress(ValueError, ArithmeticError):
            found = aligned(refit(sample, settings, fit), model)
            change = _flat(found, model) - centre
            count = count + 1
            n_unconverged = n_unconverged + (not found.converged)
            mixing += overlap(model, found) ** 2
            sums += change
            squares += change**2
    return count, n_unconverged, mixing, sums, squares


def _flat(model: Model, scaled_as: Model | None = None) -> np.ndarray:
    loadings = model.loadings * (scaled_as or model).inverse_scale[:, None]
    return np.concatenate([model.coefs.ravel(), loadings.ravel(), _fisher(model)])


def _fisher(model: Model) -> np.ndarray:
    """Return the predictability on Fisher's scale, on which a correlation is nearly Gaussian."""
    return np.arctanh(np.sqrt(np.clip(model.predictability, 0, 1 - 1e-15)))


def _around(value: np.ndarray, sizes: np.ndarray) -> Intervals:
    std_error, down, up = sizes.reshape(3, *value.shape)
    return Intervals(value.copy(), std_error, value + down, value + up)


def _report_lost(n_resamples: int, n_fitted: int, n_unconverged: int) -> None:
    lost = (
        f"{n_resamples - n_fitted} of {n_resamples} resamples could not be fitted: they have too "
        "few windows, or too low a rank, for the size."
    )
    if 2 * n_fitted < n_resamples:
        raise ValueError(f"{lost} Fit more rows, or a smaller size.")
    if n_fitted < n_resamples:
        warn(
            f"{lost} The intervals rest on the others, and may be too narrow.", LostResamplesWarning
        )
    if 10 * n_unconverged > n_fitted:
        warn(
            f"{n_unconverged} of {n_fitted} refits did not converge, so the intervals are rough. "
            "Use PredVAR(solver='ml'), or raise max_iter.",
            UnconvergedRefitsWarning,
        )


def _report_mixing(mixing: np.ndarray, predictability: np.ndarray) -> tuple[tuple[int, int], ...]:
    mixed = np.triu(mixing + mixing.T, 1) > 2 * _MIXED
    pairs = tuple((a, b) for a, b in np.argwhere(mixed).tolist())
    if pairs:
        named = "; ".join(
            f"v{a + 1} and v{b + 1} (predictability {predictability[a]:.3f} and "
            f"{predictability[b]:.3f})"
            for a, b in pairs[:5]
        )
        warn(
            f"Some latent variables are too close to tell apart: {named}"
            f"{f'; and {len(pairs) - 5} more pairs' * (len(pairs) > 5)}. The resamples mix them, "
            "so the intervals of their loadings and coefficients may not hold. Read each pair as "
            "one plane, or fit more rows.",
            MixedVariablesWarning,
        )
    return pairs
