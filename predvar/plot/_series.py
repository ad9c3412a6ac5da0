"""Pictures along time: latent series and forecasts."""

from functools import partial
from typing import Any

import numpy as np

from predvar._data.rows import Rows
from predvar._data.subseries import by_subseries
from predvar._forecaster.forecaster import Forecaster
from predvar._frames.reading import read_rows
from predvar._gaps.causal import GapFilter
from predvar._model.filter import Filter
from predvar._runtime.arguments import check_count
from predvar._uses.inference import half_width
from predvar.plot._axes import (
    PLAIN,
    channel_labels,
    choose,
    label_time,
    legend_above,
    model_of,
    new_axes,
    read_run,
    read_runs,
    time_axis,
)

_FEWEST_FOR_SPECTRUM = 8  # These rows give four frequencies.
_PEAK_OVER_MEDIAN = 30  # A labelled peak is this far above the median of the spectrum,
_PEAK_SHARE_OF_HIGHEST = 0.25  # and has at least this share of its highest value.
# A peak has this many times the mean power of the slower motion beside it, which tells a cycle from
# the slope of a drift.
_LEAST_RISE = 2
# A spectrum of few segments has chance peaks, so this number over that of the segments is added.
_CHANCE_RISE = 6
# That slower motion has periods between these multiples of the peak's, clear of its own flank.
_SLOWER_FROM = 1.3
_SLOWER_TO = 2
# A labelled cycle repeats this often in a segment, so that the slower periods are resolved.
_CYCLES_PER_SEGMENT = 3
# It also repeats this often in all the rows, because a drift can make a few swings by chance.
_FEWEST_CYCLES = 6
_PADDING = 8  # Welch's segments are padded to this many times their length, for a smooth curve.


def latent(
    model: Any, Y: Any, *, components: Any = None, spectra: bool = True, axes: Any = None
) -> np.ndarray:
    """Draw each latent series with its one-step prediction, and its spectrum beside it.

    Parameters
    ----------
    model : fitted estimator
        The model to draw.
    Y : array or frame of shape (n, n_channels), or a list of trials
        Several trials are drawn over one another from their first rows, with their mean in place
        of the prediction.
    components : list of names ("v1") or positions (0), optional
        By default the first six.
    spectra : bool, default True
        Add Welch's spectrum of the longest stretch without a gap, against the period in rows.
        Equal areas under it are equal variances. The spectra of trials are averaged, without
        those of stretches under half as long as the longest.
    axes : array of Axes of shape (len(components), 2), or (len(components),) without spectra
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes, of that shape

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    >>> plot.latent(PredVAR(3, 1).fit(Y), Y).shape
    (3, 2)
    """
    fitted = model_of(model)
    names = model._latent_names()
    chosen = choose("components", components, names, range(min(len(names), 6)))
    rows = read_runs(model, Y)
    through = GapFilter(fitted) if model.missing == "fill" else Filter(fitted)
    found = [*map(through, rows.runs, rows.breaks())]
    trials = [each.latent for each in found]
    stretches = _stretches(trials, rows)
    if spectra and not stretches:
        raise ValueError(
            f"A spectrum needs {_FEWEST_FOR_SPECTRUM} consecutive rows without a gap. Pass a "
            "longer series, or spectra=False."
        )
    predicted = by_subseries(
        partial(_predicted, through), fitted.lag, rows.runs[0], rows.breaks()[0]
    )
    count = len(chosen)
    x, label = time_axis(rows) if len(trials) == 1 else _trial_axis(rows)
    shape = (count, 2) if spectra else (count,)
    ratios = [3, 1] if spectra else None
    axes = new_axes(axes, shape, (10, 0.8 + 1.2 * count), sharex="col", width_ratios=ratios)
    grid = axes.reshape(count, -1)
    for row, j in zip(grid, chosen, strict=True):
        if len(trials) == 1:
            row[0].plot(x, trials[0][:, j], color="C0", linewidth=1.4, label="latent series")
            row[0].plot(x, predicted[:, j], color="C1", linewidth=0.6, label="one-step prediction")
        else:
            _overlay(row[0], x, [trial[:, j] for trial in trials])
        row[0].set_ylabel(names[j])
        if spectra:
            _spectrum(row[1], [stretch[:, j] for stretch in stretches])
    legend_above(grid[0, 0])
    label_time(grid[:, 0], x, label)
    if spectra:
        grid[0, 1].set_title("spectrum", fontsize="medium")
        grid[-1, 1].set_xlabel("period (rows)")
    return axes


def _predicted(through: Filter, values: np.ndarray, breaks: list[int]) -> np.ndarray:
    return through(values, breaks).predicted


def _stretches(trials: list[np.ndarray], rows: Rows) -> list[np.ndarray]:
    """Return each trial's longest stretch without a gap, if it is long enough for a spectrum."""
    longest: dict[int, np.ndarray] = {}
    for run, start, stop in Rows(trials, rows.spans, missing="drop").without_gaps().spans:
        if stop - start > len(longest.get(run, ())):
            longest[run] = trials[run][start:stop]
    # The shortest stretch sets the resolution, so a stub of a trial is left out.
    fewest = max(_FEWEST_FOR_SPECTRUM, max(map(len, longest.values()), default=0) // 2)
    return [stretch for stretch in longest.values() if len(stretch) >= fewest]


def _trial_axis(rows: Rows) -> tuple[np.ndarray, str]:
    """Return the times along x if all the trials share them, and otherwise count the rows."""
    each_axis = [
        time_axis(Rows([run], [], labels=[labels]))
        for run, labels in zip(rows.runs, rows.labels, strict=True)
    ]
    longest, name = max(each_axis, key=lambda axis: len(axis[0]))
    is_shared = all(
        label == name and np.array_equal(x, longest[: len(x)]) for x, label in each_axis
    )
    return (longest, name) if is_shared else (np.arange(len(longest)), "row of the trial")


def _overlay(ax: Any, x: np.ndarray, trials: list[np.ndarray]) -> None:
    table = np.full((len(x), len(trials)), np.nan)
    for column, trial in zip(table.T, trials, strict=True):
        column[: len(trial)] = trial
    opacity = max(1 / np.sqrt(len(trials)), 0.1)
    lines = ax.plot(x, table, color="C0", linewidth=0.6, alpha=opacity)
    lines[0].set_label(f"{len(trials)} trials")
    mean = np.ma.masked_invalid(table).mean(axis=1).filled(np.nan)
    ax.plot(x, mean, color="0.1", linewidth=1.4, label="their mean")


def _spectrum(ax: Any, stretches: list[np.ndarray]) -> None:
    from scipy.signal import welch

    lengths = [*map(len, stretches)]
    n_rows = sum(lengths)
    length = min(*lengths, max(n_rows // 4, 1024))
    estimates = [welch(stretch, nperseg=length, nfft=_PADDING * length) for stretch in stretches]
    frequency = estimates[0][0]
    power = np.average([each for _, each in estimates], axis=0, weights=lengths)
    # The padding only interpolates: periods longer than a segment are not resolved.
    period = 1 / frequency[_PADDING:]
    power = power[_PADDING:]
    share = power / period  # on a logarithmic axis, this makes equal areas equal variances
    ax.semilogx(period, share, color="C0", linewidth=1)
    ax.set_ylim(0, 1.45 * share.max() or 1)
    ax.set_yticks([])
    peak = _clear_peak(period, power, segment_length=length, n_rows=n_rows)
    if peak is not None:
        digits = 0 if period[peak] >= 100 else 1
        text = f"peak at {period[peak]:.{digits}f}"
        ax.text(0.03, 0.95, text, transform=ax.transAxes, va="top", fontsize="small")
        ax.plot(period[peak], share[peak], ".", color="C3")


def _clear_peak(
    period: np.ndarray, power: np.ndarray, *, segment_length: int, n_rows: int
) -> int | None:
    """Return the strongest peak that stands above the noise, and above the slower motion by it."""
    from scipy.signal import find_peaks

    least_height = max(_PEAK_OVER_MEDIAN * np.median(power), _PEAK_SHARE_OF_HIGHEST * power.max())
    peaks = find_peaks(power, height=least_height)[0]
    least_rise = _LEAST_RISE + _CHANCE_RISE * segment_length / n_rows
    longest_period = min(segment_length / _CYCLES_PER_SEGMENT, n_rows / _FEWEST_CYCLES)
    for peak in peaks[np.argsort(-power[peaks])]:
        is_slower = (period > _SLOWER_FROM * period[peak]) & (period < _SLOWER_TO * period[peak])
        if period[peak] < longest_period and power[peak] > least_rise * power[is_slower].mean():
            return int(peak)
    return None


def forecast(
    model: Any,
    Y: Any,
    steps: int,
    *,
    channels: Any = None,
    levels: Any = (0.5, 0.8, 0.95),
    history: int | None = None,
    inputs: Any = None,
    axes: Any = None,
) -> np.ndarray:
    """Draw the end of Y, and after it the forecast with a fan of intervals.

    Parameters
    ----------
    model : fitted estimator or Forecaster
        The model whose forecast is drawn.
    Y : array or frame of shape (n, n_channels)
        One run of rows, in memory.
    steps : int
        How many rows to forecast.
    channels : list of names or positions, optional
        By default the first four.
    levels : float or sequence of float
        The probability of each band.
    history : int, optional
        How many rows of Y to show; by default three times `steps`, and at least 30.
    inputs : array or frame of shape (n + steps, n_inputs), optional
        For a Forecaster that was fitted with inputs.
    axes : array of Axes of shape (len(channels),)
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes, of that shape

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    >>> plot.forecast(PredVAR(3, 1).fit(Y), Y, 20, channels=[0, 3]).shape
    (2,)
    """
    source = model
    known = {}
    if isinstance(model, Forecaster):
        model = model.estimator_
        known = {"inputs": inputs}
    elif inputs is not None:
        raise TypeError(f"inputs are for a Forecaster, but model is a {type(model).__name__}.")
    width = model_of(model, dynamic=False).n_channels
    chosen = choose("channels", channels, model._names or range(width), range(min(width, 4)))
    steps = check_count("steps", steps)
    bands = np.sort(np.ravel(levels).astype(float))[::-1]
    if not ((bands > 0) & (bands < 1)).all():
        raise ValueError(f"levels must lie between 0 and 1, such as 0.95, but are {levels!r}.")
    history = max(3 * steps, 30) if history is None else check_count("history", history)
    rows = read_run(model, Y)
    ahead = source.forecast(Y, steps, **known)
    mean, std = (read_rows(part, "drop") for part in (ahead.mean, ahead.std))
    past, label = time_axis(rows)
    future, future_label = time_axis(mean)
    if label != future_label or not future[0] > past[-1]:
        future = len(past) + np.arange(steps)
        past = np.arange(len(past))
        label = "row"

    axes = new_axes(axes, (len(chosen),), (9, 0.8 + 1.6 * len(chosen)), sharex=True)
    names = channel_labels(model, chosen)
    x = np.concatenate([past[-1:], future])  # the fan opens from the last row, so one step shows
    for ax, j, name in zip(axes, chosen, names, strict=True):
        ax.plot(past[-history:], rows.runs[0][-history:, j], color="0.2", linewidth=1)
        centre = np.append(rows.runs[0][-1, j], mean.runs[0][:, j])
        ax.plot(x, centre, color="C0")
        for number, level in enumerate(bands):
            margin = np.append(0, half_width(level) * std.runs[0][:, j])
            style = {"color": "C0", "alpha": 0.15 + 0.3 * number / len(bands), "linewidth": 0}
            ax.fill_between(x, centre - margin, centre + margin, label=f"{100 * level:g}%", **style)
        ax.set_title(name, loc="left", fontsize="medium", **PLAIN)
    legend_above(axes[0])
    label_time(axes, past, label)
    return axes
