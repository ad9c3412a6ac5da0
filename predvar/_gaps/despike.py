"""Find lone spikes by Hampel's filter, and take them out."""

from itertools import pairwise
from typing import Any

import numpy as np

from predvar._core.spikes import MEDIAN_ROWS, interpolate, median_residuals
from predvar._data.channel_names import list_names
from predvar._data.rows import Rows
from predvar._frames.reading import read_rows
from predvar._runtime.errors import warn
from predvar._runtime.memory import require_memory
from predvar._runtime.numerics import reciprocal
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import DespikedWarning
from predvar._statistics.principal_axes import iterate_axes, sample_rows

_THRESHOLD = 6  # robust deviations from the running median
_N_AXES = 10  # of the differences; a jump along those is shared by the channels, and so is real
_BAD_ROW_SHARE = 0.3  # of a row's cells, from which on its milder errors are taken out as well
_PATCHY_SHARE = 0.2  # of the spikes; independent ones in 1% of the cells would give 0.01
_SAMPLED_ROWS = 2000  # measure the deviations and the axes well enough
_QUANTILES = {0.5: 0.6745, 0.9: 1.6449}  # of the size of a standard Gaussian


def despike(Y: Any, *, fill: bool = True) -> Any:
    """Return a copy of Y without its spikes, and say in a `DataWarning` what was changed.

    A spike is a cell, or up to three in a row, that lies over six robust deviations from the
    running median of seven rows (Hampel's filter). A jump that other channels share is kept. A row
    with many spikes is taken out whole. Cells that were missing stay missing.

    Parameters
    ----------
    Y : array, memmap, frame or xarray of shape (n, n_channels), or a list of them
        Rows are time. A field, with time and any other dimensions, works too. It is not changed.
    fill : bool, default True
        Put a straight line through each spike. False leaves NaN there, for an estimator with
        missing="drop" or "fill"; it also shows exactly which cells were found.

    Returns
    -------
    The same kind and shape as Y, in float64

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from predvar import datasets, despike
    >>> Y, _ = datasets.planted(1000, 8, 2, 2)
    >>> Y[500, 3] += 100
    >>> with warnings.catch_warnings(action="ignore"):
    ...     np.argwhere(np.isnan(despike(Y, fill=False))).tolist()
    [[500, 3]]
    """
    if not isinstance(fill, bool | np.bool_):
        raise ValueError(f"fill must be True or False, but is {fill!r}.")
    rows = read_rows(Y, "drop", keep_ends=True)
    if not rows.in_memory:
        raise TypeError(
            "despike works in memory. Pass np.asarray(Y), or Y.compute() for xarray, or despike a "
            "few columns at a time."
        )
    rows.refuse_bad_cells()
    require_memory(32 * rows.n_rows * rows.n_channels, "despike", "Pass fewer rows at a time.")
    results = []
    flags = []
    with one_blas_thread:
        for run, breaks in zip(rows.runs, rows.breaks(), strict=True):
            values = np.array(run, dtype=float, order="C")
            stretches = [slice(*ends) for ends in pairwise([0, *breaks, len(values)])]
            is_spike = _find_spikes(values, stretches)
            if fill:
                for stretch in stretches:
                    interpolate(values[stretch], is_spike[stretch].view(np.uint8))
            else:
                values[is_spike] = np.nan
            results.append(values)
            flags.append(is_spike)
    _report(rows, flags, fill=fill)
    return rows.like_input(rows.wrapped(results))


def _find_spikes(values: np.ndarray, stretches: list[slice]) -> np.ndarray:
    if len(values) < MEDIAN_ROWS:
        return np.zeros(values.shape, bool)
    residuals = np.vstack([median_residuals(values[stretch]) for stretch in stretches])
    sampled = sample_rows(len(values) - 1, min(len(values) - 1, _SAMPLED_ROWS))
    with np.errstate(over="ignore", invalid="ignore"):  # a sentinel may be near the largest float
        differences = values[sampled + 1] - values[sampled]
        gain = reciprocal(_robust_deviations(differences))
        residuals *= gain
        differences = np.clip(np.nan_to_num(differences * gain), -_THRESHOLD, _THRESHOLD)
        is_spike = np.abs(residuals) > _THRESHOLD
        suspects = np.flatnonzero(is_spike.any(axis=1))
        axes = _shared_axes(differences)
        is_spike[suspects] &= ~_is_explained(np.nan_to_num(residuals[suspects]), axes)
        is_known = ~np.isnan(values)
        n_spikes = is_spike.sum(axis=1)
        is_bad_row = (n_spikes > 2) & (n_spikes >= _BAD_ROW_SHARE * is_known.sum(axis=1))
        is_spike[is_bad_row] = False
        is_spike &= ~_comes_in_patches(residuals, is_spike)
    is_spike[is_bad_row] = is_known[is_bad_row]
    return is_spike


def _is_explained(jumps: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Whether the other channels, regressed on the axes, predict each jump."""
    leverage = np.sum(axes**2, axis=0)  # the share of a jump that it would explain by itself
    return np.abs(jumps - jumps @ axes.T @ axes) < _THRESHOLD * (1 - leverage)


def _quantiles(sizes: np.ndarray, shares: list[float]) -> np.ndarray:
    """Return (shares, p), leaving out NaN; 0 for a column that has nothing else."""
    ordered = np.sort(sizes, axis=0)  # NaN comes last
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    places = np.outer(shares, last).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, places, axis=0))


def _robust_deviations(differences: np.ndarray) -> np.ndarray:
    """Return a cell's usual distance from its running median; 0 for a constant channel.

    In a rounded or held channel most differences are 0, so it is at least the least step.
    """
    sizes = np.abs(differences)
    least_step = _quantiles(np.where(sizes > 0, sizes, np.nan), [0])[0]
    estimates = _quantiles(sizes, [*_QUANTILES]).T / [*_QUANTILES.values()]
    return np.maximum(estimates.max(axis=1), least_step) / np.sqrt(2)


def _comes_in_patches(residuals: np.ndarray, is_spike: np.ndarray) -> np.ndarray:
    """Return the spikes that the next column shares, if far more do than chance would give.

    An event on an image or a grid is local, so no few axes could explain it.
    """
    is_shared = np.zeros(residuals.shape, bool)
    for jumps in residuals > _THRESHOLD / 2, residuals < -_THRESHOLD / 2:
        is_shared[:, :-1] |= jumps[:, :-1] & jumps[:, 1:]
        is_shared[:, 1:] |= jumps[:, :-1] & jumps[:, 1:]
    is_shared &= is_spike
    return is_shared & (is_shared.sum() > _PATCHY_SHARE * is_spike.sum())


def _shared_axes(differences: np.ndarray) -> np.ndarray:
    """With few channels there are fewer, since they would otherwise explain any spike."""
    n, p = differences.shape
    count = min(_N_AXES, p // 4, n)
    if count == 0:
        return np.empty((0, p))
    start = differences[sample_rows(n, count)]
    return iterate_axes(start, lambda axes: axes @ differences.T @ differences, n_steps=4)


def _report(rows: Rows, flags: list[np.ndarray], *, fill: bool) -> None:
    counts = np.sum([each.sum(axis=0) for each in flags], axis=0)
    if not counts.any():
        return
    n_cells = sum(each.size for each in flags)
    n_whole_rows = sum(int(each.all(axis=1).sum()) for each in flags) * (rows.n_channels > 1)
    worst = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 3)].tolist()
    names = [rows.names[j] for j in worst] if rows.names else worst
    warn(
        f"despike {'interpolated' if fill else 'emptied'} {counts.sum()} of {n_cells} cells "
        f"({counts.sum() / n_cells:.2%}), among them {n_whole_rows} whole row(s). The column(s) "
        f"with the most: {list_names(names)}. With fill=False, NaN marks each of these cells.",
        DespikedWarning,
    )
