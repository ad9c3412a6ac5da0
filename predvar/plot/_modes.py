"""The picture of the modes: their roots and time scales, and the leading patterns."""

from typing import Any

import numpy as np

from predvar._data.field_grid import Grid
from predvar._runtime.arguments import check_count
from predvar._uses.durations import duration_text, number_text
from predvar._uses.eigenmodes import Eigenmodes, eigenmodes, standard_patterns
from predvar._uses.mode_table import strongest_channels
from predvar._uses.modes import warn_if_inseparable
from predvar.plot._axes import channel_labels, choose, label_ticks, model_of, new_axes
from predvar.plot._maps import draw_map, has_maps

_DEFAULT_MODES = 4  # as many as `summary` lists
_FULL_COLOUR = 0.5  # of the largest standardised amplitude; the phase of weaker cells fades
_PHASES = {-np.pi: "-π", -np.pi / 2: "-π/2", 0: "0", np.pi / 2: "π/2", np.pi: "π"}
_PHASE_LABEL = "phase lead (radians)"


def modes(model: Any, *, modes: Any = None, top: int = 10, axes: Any = None) -> np.ndarray:
    """Draw the roots and time scales of all the modes, and below them the leading patterns.

    Each pattern has a row: its amplitude, and its phase if the root is complex. A real root has
    one signed pattern. A field on a grid of two dimensions gets maps in its own units, on which
    the phase fades where the mode is weak. Other data gets bars, in standard deviations.

    Parameters
    ----------
    model : fitted estimator
        The model to draw.
    modes : position or list of positions, optional
        The modes whose patterns to draw, as `model.modes()` numbers them; by default the first
        four.
    top : int, default 10
        How many of the strongest channels get a bar.
    axes : array of Axes of shape (1 + len(modes), 2)
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes, of that shape

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> angle = 2 * np.pi * np.arange(500)[:, None] / 12 + [0, 1, 2]
    >>> Y = np.cos(angle) + 0.1 * np.random.default_rng(0).standard_normal((500, 3))
    >>> plot.modes(PredVAR(2, 1).fit(Y)).shape
    (2, 2)
    """
    fitted = model_of(model)
    top = check_count("top", top)
    found = eigenmodes(fitted)
    count = len(found.roots)
    chosen = choose("modes", modes, range(count), range(min(count, _DEFAULT_MODES)))
    warn_if_inseparable(found)
    patterns, _ = standard_patterns(fitted, found.shapes[:, chosen])
    as_maps = has_maps(model._names)

    height = 2.7 if as_maps else 1.1 + 0.17 * min(top, fitted.n_channels, 40)
    heights = [3.4] + [height] * len(chosen)
    axes = new_axes(axes, (len(heights), 2), (11, sum(heights)), height_ratios=heights)
    _roots(axes[0, 0], found, chosen)
    _time_scales(axes[0, 1], found, chosen)
    for turn, j in enumerate(chosen):
        row = axes[1 + turn]
        pattern = patterns[turn]
        is_pair = bool(found.roots[j].imag > 0)
        if as_maps:
            scale = np.where(np.isnan(fitted.reported_mean), np.nan, fitted.scale)
            _maps(row, model._names, pattern, scale, is_pair=is_pair)
        else:
            shown = strongest_channels(np.abs(pattern), top)
            names = channel_labels(model, shown)
            _bars(row, names, pattern[shown], colour=f"C{turn}", is_pair=is_pair)
        if not is_pair:
            row[1].set_axis_off()
        row[0].set_title(_title(found, j, model._time_step), loc="left", fontsize="medium")
    return axes


def _title(found: Eigenmodes, j: int, time_step: float | None) -> str:
    def text(rows: float) -> str:
        return f"{number_text(rows)} rows" if time_step is None else duration_text(rows, time_step)

    period = found.period[j]
    decay_time = found.decay_time[j]
    cycle = f"period {text(period)}" if np.isfinite(period) else "no cycle"
    decay = f"decay time {text(decay_time)}" if np.isfinite(decay_time) else "no decay"
    overlap = ", overlaps another" if found.overlaps[j] else ""
    return f"mode {j}: {found.variance_share[j]:z.1%} of the variance{overlap}\n{cycle}, {decay}"


def _dots(ax: Any, x: np.ndarray, y: np.ndarray, found: Eigenmodes, chosen: list[int]) -> None:
    """Draw a dot for each mode, whose area grows with its share. Chosen modes have a colour."""
    colours = ["0.6"] * len(x)
    for turn, j in enumerate(chosen):
        colours[j] = f"C{turn}"
    areas = 14 + 250 * np.clip(found.variance_share, 0, 1)
    ax.scatter(x, y, areas, colours, edgecolors="white", linewidths=0.5, zorder=3)


def _roots(ax: Any, found: Eigenmodes, chosen: list[int]) -> None:
    circle = np.exp(1j * np.linspace(0, np.pi, 181))
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    ax.axhline(0, color="0.85", linewidth=0.8)
    _dots(ax, found.roots.real, found.roots.imag, found, chosen)
    step = f" for a step of {found.lag} rows" if found.lag > 1 else ""
    ax.set_title(f"roots{step} (one of each pair)", loc="left", fontsize="medium")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")


def _time_scales(ax: Any, found: Eigenmodes, chosen: list[int]) -> None:
    """Slow roots crowd near 1 on the circle, and logarithmic axes tell them apart."""
    periods = _log_axis(ax, "x", found.period, "no cycle")
    decay_times = _log_axis(ax, "y", found.decay_time, "no decay")
    _dots(ax, periods, decay_times, found, chosen)
    for j in chosen:
        place = periods[j], decay_times[j]
        ax.annotate(str(j), place, xytext=(7, 4), textcoords="offset points")
    ax.set_title("time scales (larger dots have larger shares)", loc="left", fontsize="medium")
    ax.set(xlabel="period (rows)", ylabel="decay time (rows)")


def _log_axis(ax: Any, which: str, times: np.ndarray, endless: str) -> np.ndarray:
    """Tick the powers of ten, and return the times with inf moved to one further tick."""
    usual = times[np.isfinite(times) & (times > 0)]
    lowest = int(np.floor(np.log10(usual.min()))) if len(usual) else 0
    highest = int(np.ceil(np.log10(usual.max()))) if len(usual) else 1
    ticks = [10.0**power for power in range(lowest, highest + 1)]
    labels = [f"{tick:g}" for tick in ticks]
    if np.isinf(times).any():
        ticks.append(10 * ticks[-1])
        labels.append(endless)
    ax.set(**{f"{which}scale": "log", f"{which}lim": (ticks[0] / 1.5, ticks[-1] * 2)})
    axis = getattr(ax, f"{which}axis")
    axis.set_ticks(ticks, labels)
    axis.set_ticks([], minor=True)
    axis.grid(color="0.92")
    return np.clip(times, ticks[0], ticks[-1])


def _bars(
    row: np.ndarray, names: list[str], pattern: np.ndarray, *, colour: str, is_pair: bool
) -> None:
    places = np.arange(len(pattern))
    row[0].barh(places, np.abs(pattern) if is_pair else pattern.real, color=colour)
    row[0].axvline(0, color="0.2", linewidth=0.8)
    row[0].set_xlabel(f"{'amplitude' if is_pair else 'signed amplitude'} (standard deviations)")
    if is_pair:
        row[1].plot(np.angle(pattern), places, "o", color=colour)
        row[1].set_xticks([*_PHASES], [*_PHASES.values()])
        row[1].set(xlabel=_PHASE_LABEL, xlim=(-1.08 * np.pi, 1.08 * np.pi))
        row[1].grid(color="0.92")
    if not names:  # a root at 0 may show in no channel
        return
    for ax in row if is_pair else row[:1]:
        label_ticks(ax.yaxis, names, most=40)
        ax.set_ylim(len(names) - 0.4, -0.6)


def _maps(
    row: np.ndarray, grid: Grid, pattern: np.ndarray, scale: np.ndarray, *, is_pair: bool
) -> None:
    figure = row[0].figure
    strength = np.abs(pattern)
    reach = np.nanmax(strength * scale)
    if not is_pair:
        signed = pattern.real * scale
        mesh = draw_map(row[0], grid, signed, cmap="RdBu_r", vmin=-reach, vmax=reach)
        figure.colorbar(mesh, ax=row[0], label="signed amplitude")
        return
    mesh = draw_map(row[0], grid, strength * scale, cmap="viridis", vmin=0, vmax=reach)
    figure.colorbar(mesh, ax=row[0], label="amplitude")
    phase = np.where(scale > 0, np.angle(pattern), np.nan)
    mesh = draw_map(row[1], grid, phase, cmap="hsv", vmin=-np.pi, vmax=np.pi)
    bar = figure.colorbar(mesh, ax=row[1], label=_PHASE_LABEL)
    bar.set_ticks([*_PHASES], labels=[*_PHASES.values()])
    _fade(row[1], grid, np.where(scale > 0, strength / strength.max(), np.nan))


def _fade(ax: Any, grid: Grid, strength: np.ndarray) -> None:
    """Lay white over the cells where a mode is weak, since their phase is mostly noise."""
    from matplotlib.colors import LinearSegmentedColormap

    veil = LinearSegmentedColormap.from_list("veil", [(1, 1, 1, 1), (1, 1, 1, 0)])
    draw_map(ax, grid, strength, cmap=veil, vmin=0, vmax=_FULL_COLOUR)
