"""Pictures of what a fit found: predictability, loadings and the grid of sizes."""

from typing import Any

import numpy as np

from predvar._data.field_grid import Grid
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
from predvar._runtime.arguments import check_count
from predvar.plot._axes import (
    channel_labels,
    choose,
    label_ticks,
    legend_above,
    model_of,
    new_axes,
)
from predvar.plot._maps import draw_map, has_maps

_MOST_MAPS = 6  # that are drawn by default, as many as `latent` draws series


def predictability(model: Any, *, ax: Any = None) -> Any:
    """Draw each latent variable's one-step R^2, and the held-out one if the fit measured it.

    Parameters
    ----------
    model : fitted estimator
        The model to draw.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    >>> len(plot.predictability(PredVAR(3, 1).fit(Y)).patches)
    3
    """
    fitted = model_of(model)
    ax = new_axes(ax, (), (6.4, 3.6))
    places = np.arange(fitted.n_components)
    ax.bar(places, fitted.predictability, color="C0", label="training rows")
    if fitted.held_out is not None:
        ax.plot(places, fitted.held_out.predictability, "o", color="C1", label="held-out rows")
        ax.legend()
    label_ticks(ax.xaxis, model._latent_names(), most=14)
    ax.set(xlabel="latent variable", ylabel="predictability (one-step R²)")
    ax.set_ylim(top=1.03)
    return ax


def loadings(
    model: Any,
    *,
    components: Any = None,
    top: int | None = 30,
    intervals: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the standardised loadings, a row for each channel: as a heat map, or with intervals.

    A field on a grid of two dimensions gets a map for each latent variable, unless `intervals` are
    given. On any other grid the rows are the leading cells, named by their coordinates.

    Parameters
    ----------
    model : fitted estimator
        The model to draw.
    components : list of names ("v1") or positions (0), optional
        By default all, or as maps the first six.
    top : int or None, default 30
        Of more channels than this, show the leading ones of each latent variable, grouped by
        it. None shows every channel, and names as many as fit.
    intervals : what the model's `bootstrap` or `inference` returned, optional
        Draw each loading as a point on its interval, in a colour for each latent variable.
    ax : Axes, optional
        For maps, an array of shape (len(components),).

    Returns
    -------
    Axes, or for maps an ndarray of them

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> Y = np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    >>> plot.loadings(PredVAR(2, 1).fit(Y), top=3).get_ylabel()
    '3 of 4 channels'
    """
    fitted = model_of(model)
    latent_names = model._latent_names()
    if intervals is None and has_maps(model._names):
        first = range(min(len(latent_names), _MOST_MAPS))
        chosen = choose("components", components, latent_names, first)
        titles = [latent_names[j] for j in chosen]
        return _loading_maps(ax, model._names, fitted, chosen, titles)
    chosen = choose("components", components, latent_names, range(len(latent_names)))
    values = fitted.standard_loadings[:, chosen]
    rows = np.arange(fitted.n_channels)
    if top is not None and check_count("top", top) < len(rows):
        # Take turns, or the first latent variable's channels would fill the picture.
        leaders = np.argsort(-np.abs(values), axis=0, kind="stable")[:top].ravel()
        rows = np.array(list(dict.fromkeys(leaders))[:top])
        rows = rows[np.argsort(np.abs(values[rows]).argmax(axis=1), kind="stable")]
    columns = [latent_names[j] for j in chosen]
    if intervals is None:
        ax = _heat_map(ax, values[rows], np.abs(values).max(), columns)
    else:
        ends = _ends(intervals, fitted)[:, rows][..., chosen]
        ax = _points(ax, values[rows], ends, columns, intervals.level)
    label_ticks(ax.yaxis, channel_labels(model, rows), most=40)
    total = fitted.n_channels
    ax.set_ylabel(f"{len(rows)} of {total} channels" if len(rows) < total else "channel")
    return ax


def _loading_maps(
    axes: Any, grid: Grid, fitted: Model, chosen: list[int], titles: list[str]
) -> np.ndarray:
    count = len(chosen)
    if axes is None:
        width = min(count, 2)
        height = -(-count // width)
        panels = new_axes(None, (height, width), (5.5 * width, 2.8 * height)).ravel()
        for spare in panels[count:]:
            spare.remove()
        axes = panels[:count]
    axes = new_axes(axes, (count,), (0, 0))
    for ax, j, title in zip(axes, chosen, titles, strict=True):
        values = fitted.standard_loadings[:, j].copy()
        reach = np.abs(values).max()
        values[list(fitted.unobserved)] = np.nan
        mesh = draw_map(ax, grid, values, cmap="RdBu_r", vmin=-reach, vmax=reach)
        ax.figure.colorbar(mesh, ax=ax, label="standardised loading")
        share = fitted.explained_variance_ratio[j]
        ax.set_title(f"{title}: {share:.1%} of the variance", loc="left", fontsize="medium")
    return axes


def _heat_map(ax: Any, values: np.ndarray, reach: float, names: list[str]) -> Any:
    ax = new_axes(ax, (), (4.5 + 0.35 * min(len(names), 14), 1.8 + 0.2 * min(len(values), 40)))
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="standardised loading")
    label_ticks(ax.xaxis, names, most=14)
    return ax


def _ends(intervals: Any, fitted: Model) -> np.ndarray:
    """Return the standardised lower and upper ends, of shape (2, p, l)."""
    given: Any = getattr(intervals, "loadings", None)
    if not np.array_equal(getattr(given, "value", ()), fitted.loadings):
        raise ValueError("intervals must be what this model's bootstrap or inference returned.")
    return np.array([given.lower, given.upper]) * fitted.inverse_scale[:, None]


def _points(ax: Any, values: np.ndarray, ends: np.ndarray, names: list[str], level: float) -> Any:
    n, k = values.shape
    ax = new_axes(ax, (), (6.4, 1.8 + min(n * max(0.2, 0.08 * k), 10)))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(np.arange(1, n) - 0.5, 0, 1, "0.9", lw=0.5, transform=ax.get_yaxis_transform())
    for j, name in enumerate(names):
        places = np.arange(n) + 0.8 * ((j + 0.5) / k - 0.5)
        errors = np.abs(ends[..., j] - values[:, j])
        ax.errorbar(values[:, j], places, xerr=errors, fmt="o", markersize=3, label=name)
    ax.set(xlabel=f"standardised loading, and its {100 * level:g}% interval", ylim=(n - 0.5, -0.5))
    legend_above(ax)
    return ax


def selection(result: Any, *, criterion: str | None = None, ax: Any = None) -> Any:
    """Draw how far each size scored above the best, which is starred. Unscored sizes are grey.

    Parameters
    ----------
    result : what `select_size` returned, or an estimator that chose its own size
        It holds the scores.
    criterion : str, optional
        One of the tables in its `scores`; by default the one that chose.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import PredVAR, plot
    >>> noise = np.random.default_rng(0).standard_normal((500, 4))
    >>> Y = np.sin(np.arange(500) / 5)[:, None] + 0.1 * noise
    >>> plot.selection(PredVAR(order=2).fit(Y)).get_xlabel()
    'order'
    """
    if not isinstance(result, SizeSelection):
        model_of(result, dynamic=False)
        result = result.selection_
        if result is None:
            raise ValueError(
                "The estimator was given both its sizes, so it scored no others. Leave one of "
                "them 'auto', or pass what select_size returns."
            )
    criterion = result.criterion if criterion is None else criterion
    if criterion not in result.scores:
        raise ValueError(f"criterion must be one of {[*result.scores]}, but is {criterion!r}.")
    scores = np.ma.masked_invalid(result.scores[criterion])
    excess = scores - (scores.min() if scores.count() else 0)
    steps = excess.compressed()[excess.compressed() > 0]
    low, high = (np.quantile(steps, 0.1), steps.max()) if len(steps) else (1, 1)

    ax = new_axes(ax, (), (6.4, 4.8))
    from matplotlib.colors import SymLogNorm

    # Sizes that are too small score so badly that a linear scale would hide the contest.
    norm = SymLogNorm(10 ** np.floor(np.log10(low)), vmin=0, vmax=high)
    image = ax.imshow(excess, cmap="viridis_r", norm=norm, origin="lower", aspect="auto")
    ax.set_facecolor("0.85")
    ax.figure.colorbar(image, ax=ax, label=f"{criterion} above the best")
    sizes = result.component_grid.tolist()
    orders = result.order_grid.tolist()
    title = "no size beats the model with no dynamics"
    if criterion == result.criterion:
        best = result.n_components, result.order
    else:
        row, column = np.unravel_index(scores.argmin(), scores.shape)
        best = sizes[row], orders[column]
    if best[0] in sizes and best[1] in orders:
        ax.plot(orders.index(best[1]), sizes.index(best[0]), "*", color="C3", markersize=14)
        title = f"best: n_components = {best[0]}, order = {best[1]}"
    label_ticks(ax.xaxis, orders, most=16)
    label_ticks(ax.yaxis, sizes, most=20)
    ax.set(xlabel="order", ylabel="n_components", title=title)
    return ax
