"""`despike`: find lone spikes, and take them out.

Hampel's filter (Hampel, 1974; Pearson et al., 2016) flags the cells that lie far from their running
median. Real events jump too, so a flagged cell is kept if the other channels explain its jump, or
if its neighbours on a grid share it.
"""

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

# A spike lies more than this many robust standard deviations from its running median.
_THRESHOLD = 6
# A jump along this many principal axes of the differences is shared by the channels, and is real.
_MOST_AXES = 10
# Each of those axes needs this many channels, since with fewer they would explain any spike.
_CHANNELS_PER_AXIS = 4
# The axes are found by this many steps of subspace iteration.
_POWER_STEPS = 4
# If this share of a row's cells are spikes, its other cells are taken out as well.
_BAD_ROW_SHARE = 0.3
# That takes at least this many spikes, so that one spike among few channels spares the others.
_BAD_ROW_SPIKES = 3
# If more than this share of the spikes have a neighbouring column that jumps too, those spikes are
# real events. Independent spikes in 1% of the cells would give a share of 0.01.
_PATCHY_SHARE = 0.2
# A neighbouring column jumps too if it passes this lower threshold.
_NEIGHBOUR_THRESHOLD = 3
# This many rows measure the deviations and the axes well enough.
_SAMPLED_ROWS = 2000
# These are quantiles of |x| for a standard Gaussian x. The median gives the usual robust deviation,
# and the 90% quantile gives a larger one for a channel that moves in bursts.
_GAUSSIAN_QUANTILES = {0.5: 0.6745, 0.9: 1.6449}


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
    despiked : the same kind and shape as Y
        The data in float64, with its spikes interpolated or set to NaN.

    Raises
    ------
    TypeError
        If Y is not in memory, as a Dask, HDF5 or zarr array is not.
    ValueError
        If Y holds an infinite value, or `fill` is not a boolean.

    Warns
    -----
    DataWarning
        If any cell was changed. It says how many, and names the columns with the most.

    References
    ----------
    Hampel, F. R. (1974). The influence curve and its role in robust estimation. Journal of the
    American Statistical Association, 69, 383-393.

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
            stretches = [slice(start, stop) for start, stop in pairwise([0, *breaks, len(values)])]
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
    """Return which cells (n, p) of a run are spikes. No median reaches across two stretches."""
    if len(values) < MEDIAN_ROWS:
        return np.zeros(values.shape, bool)
    residuals = np.vstack([median_residuals(values[stretch]) for stretch in stretches])
    n_differences = len(values) - 1
    sampled = sample_rows(n_differences, min(n_differences, _SAMPLED_ROWS))
    with np.errstate(over="ignore", invalid="ignore"):  # A sentinel may be near the largest float.
        differences = values[sampled + 1] - values[sampled]
        gain = reciprocal(_robust_deviations(differences))
        residuals *= gain
        is_spike = np.abs(residuals) > _THRESHOLD

        # The differences are clipped, so that the spikes themselves do not become axes.
        axes = _shared_axes(np.clip(np.nan_to_num(differences * gain), -_THRESHOLD, _THRESHOLD))
        suspects = np.flatnonzero(is_spike.any(axis=1))
        is_spike[suspects] &= ~_is_explained(np.nan_to_num(residuals[suspects]), axes)

        is_known = ~np.isnan(values)
        enough_spikes = np.maximum(_BAD_ROW_SPIKES, _BAD_ROW_SHARE * is_known.sum(axis=1))
        is_bad_row = is_spike.sum(axis=1) >= enough_spikes
        is_spike[is_bad_row] = False  # A bad row would look like a patch.
        is_spike &= ~_comes_in_patches(residuals, is_spike)
    is_spike[is_bad_row] = is_known[is_bad_row]
    return is_spike


def _robust_deviations(differences: np.ndarray) -> np.ndarray:
    """Return each channel's usual distance (p,) from its running median; 0 if it is constant.

    In a rounded or held channel most differences are 0, so its smallest step is a lower bound.
    """
    sizes = np.abs(differences)
    (smallest_step,) = _quantiles(np.where(sizes > 0, sizes, np.nan), [0])
    quantiles = _quantiles(sizes, list(_GAUSSIAN_QUANTILES))
    estimates = quantiles.T / list(_GAUSSIAN_QUANTILES.values())
    # A difference of two cells has twice the variance of one.
    return np.maximum(estimates.max(axis=1), smallest_step) / np.sqrt(2)


def _quantiles(sizes: np.ndarray, levels: list[float]) -> np.ndarray:
    """Return each column's quantiles (levels, p), ignoring NaN; 0 for a column of only NaN."""
    ordered = np.sort(sizes, axis=0)  # NaN comes last.
    last_known = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    ranks = np.outer(levels, last_known).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, ranks, axis=0))


def _shared_axes(differences: np.ndarray) -> np.ndarray:
    """Return the leading principal axes (m, p) of the standardised differences."""
    n, p = differences.shape
    count = min(_MOST_AXES, p // _CHANNELS_PER_AXIS, n)
    if count == 0:
        return np.empty((0, p))
    start = differences[sample_rows(n, count)]
    return iterate_axes(start, lambda axes: axes @ differences.T @ differences, _POWER_STEPS)


def _is_explained(jumps: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return whether each jump (n, p) is predicted by those of the row's other channels.

    A row is regressed on the axes. A cell's residual over one minus its leverage is the residual
    that it would have if it were left out of that regression.
    """
    leverage = np.sum(axes**2, axis=0)
    residuals = jumps - jumps @ axes.T @ axes
    return np.abs(residuals) < _THRESHOLD * (1 - leverage)


def _comes_in_patches(residuals: np.ndarray, is_spike: np.ndarray) -> np.ndarray:
    """Return the spikes that a neighbouring column shares, if far more do than chance would give.

    An event on an image or a grid is local, so a few axes could not explain it.
    """
    is_shared = np.zeros(residuals.shape, bool)
    jumps_up = residuals > _NEIGHBOUR_THRESHOLD
    jumps_down = residuals < -_NEIGHBOUR_THRESHOLD
    for jumps in (jumps_up, jumps_down):
        with_next_column = jumps[:, :-1] & jumps[:, 1:]
        is_shared[:, :-1] |= with_next_column
        is_shared[:, 1:] |= with_next_column
    is_shared &= is_spike
    if is_shared.sum() > _PATCHY_SHARE * is_spike.sum():
        return is_shared
    return np.zeros(residuals.shape, bool)


def _report(rows: Rows, flags: list[np.ndarray], *, fill: bool) -> None:
    """Warn of the cells that were changed, which `flags` marks in each run."""
    counts = np.sum([is_spike.sum(axis=0) for is_spike in flags], axis=0)
    if not counts.any():
        return
    n_cells = sum(is_spike.size for is_spike in flags)
    n_whole_rows = 0
    if rows.n_channels > 1:
        n_whole_rows = sum(int(is_spike.all(axis=1).sum()) for is_spike in flags)
    n_named = min(np.count_nonzero(counts), 3)
    worst = np.argsort(-counts, kind="stable")[:n_named].tolist()
    names = [rows.names[j] for j in worst] if rows.names else worst
    action = "interpolated" if fill else "emptied"
    warn(
        f"despike {action} {counts.sum()} of {n_cells} cells ({counts.sum() / n_cells:.2%}), "
        f"among them {n_whole_rows} whole row(s). The column(s) with the most: "
        f"{list_names(names)}. With fill=False, NaN marks each of these cells.",
        DespikedWarning,
    )
