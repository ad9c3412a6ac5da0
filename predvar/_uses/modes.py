"""The modes of a fit as a user gets them: time scales, labelled patterns, and series."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.field_grid import Grid
from predvar._data.labels import Labels
from predvar._data.rows import Rows
from predvar._data.subseries import by_subseries
from predvar._frames.channel_tables import label_channels
from predvar._model.filter import Filter, expand
from predvar._model.model import Model
from predvar._runtime.errors import warn
from predvar._runtime.memory import require_memory
from predvar._runtime.warnings import InseparableModesWarning
from predvar._uses import by_columns
from predvar._uses.durations import as_durations
from predvar._uses.eigenmodes import Eigenmodes, eigenmodes, standard_patterns
from predvar._uses.mode_table import NO_MODES, mode_table
from predvar._uses.predict import filter_rows, stays_in_columns
from predvar._uses.summary import aligned_lines

_CHANNELS_LISTED = 3  # for each mode, which keeps a line of the table short
_BYTES_PER_CELL = 48  # a complex pattern, its amplitude and its phase, and their labelled copies
_WILD_INFLATION = 100  # fits to six real sets reached at most 6.2


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """The m modes of a fit, numbered from 0 with the largest share first. It prints as a table.

    The part of mode j in channel i is Re(amplitude[i, j] exp(1j phase[i, j]) series[:, j]). The
    parts of all modes add up to the dynamic part of `decompose`, less the mean.

    Attributes
    ----------
    period : ndarray of shape (m,)
        The rows in one cycle; inf if the mode does not oscillate.
    decay_time : ndarray of shape (m,)
        The rows in which the mode, left alone, shrinks by a factor of e; inf if it does not shrink.
    variance_share : ndarray of shape (m,)
        The covariance of the mode's part with the whole dynamic part, as a share of the
        standardised channels' variance. The shares add up to `explained_variance_ratio_.sum()`.
        One is negative if its part mostly cancels others.
    period_duration, decay_duration : timedelta64 ndarray of shape (m,), or None
        The same times as durations, with NaT for inf; None unless the training rows were dated.
    amplitude : array, frame or maps of shape (n_channels, m)
        In the channels' units: the root mean square height of the mode's cycle, or the standard
        deviation of a mode that has a real root. It is NaN for a channel that was never observed.
    phase : array, frame or maps of shape (n_channels, m)
        In radians from -pi to pi: how far each channel leads the mode's strongest standardised
        channel. For a real root it is 0 or pi.
    series : complex table of shape (n, m), a list with one for each run, or None
        Its modulus has a mean square of 1 in training, and its angle grows by 2 pi in a period.
    """

    period: np.ndarray
    decay_time: np.ndarray
    variance_share: np.ndarray
    period_duration: np.ndarray | None
    decay_duration: np.ndarray | None
    amplitude: Any
    phase: Any
    series: Any
    _text: str = field(kw_only=True)

    def __len__(self) -> int:
        return len(self.period)

    def __repr__(self) -> str:
        return self._text


def modes(
    model: Model,
    rows: Rows | None,
    *,
    names: tuple | Grid | None,
    columns: Any,
    time_step: float | None,
) -> Modes:
    found = eigenmodes(model)
    count = len(found.roots)
    require_memory(
        _BYTES_PER_CELL * model.n_channels * count,
        f"Describing {count} modes in {model.n_channels:,} channels",
        "Fit fewer components or a lower order.",
    )
    warn_if_inseparable(found)
    patterns, turns = standard_patterns(model, found.shapes)
    strengths = np.abs(patterns)
    amplitude = strengths * model.scale
    phase = np.angle(patterns)
    amplitude[:, list(model.unobserved)] = np.nan
    phase[:, list(model.unobserved)] = np.nan

    series = None
    if rows is not None:
        series = _series(model, rows, found.filters * turns.conj()[:, None])

    table = mode_table(found, strengths, names, time_step, _CHANNELS_LISTED)
    text = "\n".join([*aligned_lines(table.cells), *table.notes]) if count else NO_MODES
    labelled = partial(label_channels, dimension="mode", labels=range(count))
    return Modes(
        period=found.period,
        decay_time=found.decay_time,
        variance_share=found.variance_share,
        period_duration=as_durations(found.period, time_step),
        decay_duration=as_durations(found.decay_time, time_step),
        amplitude=labelled(amplitude.T, names, columns),
        phase=labelled(phase.T, names, columns),
        series=series,
        _text=text,
    )


def warn_if_inseparable(found: Eigenmodes) -> None:
    inseparable = np.flatnonzero(found.is_repeated | (found.inflation > _WILD_INFLATION))
    if len(inseparable):
        warn(
            f"The roots of mode {list_names(inseparable.tolist())} are equal or nearly equal to "
            "others, so only the sum of those modes' parts has a meaning, and their separate "
            "amplitudes, phases and shares have none. Remove any trend, or fit fewer components "
            "or a lower order.",
            InseparableModesWarning,
        )


def _series(model: Model, rows: Rows, filters: np.ndarray) -> Any:
    # The passes over rows give real numbers: the real parts, and then the imaginary ones.
    count = len(filters)
    stacked = np.vstack([filters.real, filters.imag])
    taps = stacked.reshape(2 * count, model.order, model.n_components)
    history = max(model.order - 1, 0)
    of_latent = partial(_apply_taps, taps)
    if stays_in_columns(model, rows):
        of_subseries = partial(by_subseries, of_latent, model.lag)
        runs = by_columns.latent(model, rows).map(of_subseries, history * model.lag, 2 * count)
    else:
        of_channels = partial(_of_channels, of_latent)
        runs = filter_rows(model, rows, of_channels, history=history, width=2 * count)
    series = [run[:, :count] + 1j * run[:, count:] for run in runs]
    return rows.like_input([*map(_with_row_labels, series, rows.labels)])


def _of_channels(
    of_latent: Callable, one_step: Filter, values: np.ndarray, breaks: Any
) -> np.ndarray:
    return of_latent(one_step(values, breaks).latent, breaks)


def _apply_taps(taps: np.ndarray, latent: np.ndarray, breaks: Any) -> np.ndarray:
    """Return sum_j taps[:, j] v_(k-j); NaN where one of those rows is not known."""
    width, order, _ = taps.shape
    reach = order - 1
    length = len(latent)
    result = np.full((length, width), np.nan)
    if order == 0 or length <= reach:
        return result
    result[reach:] = 0
    for j in range(order):
        result[reach:] += expand(latent[reach - j : length - j], taps[:, j])
    stretch = np.searchsorted(breaks, np.arange(length), side="right")
    crosses_a_jump = stretch[reach:] != stretch[: length - reach]
    result[reach:][crosses_a_jump] = np.nan
    return result


def _with_row_labels(series: Any, labels: Labels) -> Any:
    if labels.given_index is None:  # only pandas and xarray have one, and hold complex numbers
        return labels.restore(series)
    numbers = list(range(series.shape[1]))
    return labels.wrap(series, numbers, [{"name": "mode", "dtype": "int64", "labels": numbers}])
