"""A value for each cell of a field, drawn on its grid."""

from typing import Any

import numpy as np

from predvar._data.field_grid import Grid
from predvar._frames.channel_tables import label_channels
from predvar.plot._axes import PLAIN, label_ticks

_EMPTY_COLOUR = "0.75"
_ACROSS = ("lon", "longitude", "x")  # dimensions that belong along x, wherever they stand


def has_maps(names: Any) -> bool:
    """Whether the channels are the cells of a grid with two dimensions longer than 1."""
    return isinstance(names, Grid) and names.kept.squeeze().ndim == 2


def draw_map(ax: Any, grid: Grid, values: np.ndarray, **style: Any) -> Any:
    """Draw (p,) values, with empty cells in grey, and return what a colour bar explains."""
    maps = label_channels(values[:, None], grid, None, dimension="mode", labels=[0])
    cells = maps.squeeze(drop=True)
    if str(cells.dims[0]).lower() in _ACROSS:
        cells = cells.T
    up, across = cells.dims
    y = _places(cells, up, ax.yaxis)
    x = _places(cells, across, ax.xaxis)
    ax.set_facecolor(_EMPTY_COLOUR)
    # As a vector graphic, a fine grid would take megabytes.
    return ax.pcolormesh(x, y, cells.to_numpy(), shading="nearest", rasterized=True, **style)


def _places(cells: Any, dimension: Any, axis: Any) -> np.ndarray:
    """Return where the cells go along an axis, and label that axis."""
    axis.set_label_text(str(dimension), **PLAIN)
    labels = cells[dimension].to_numpy()
    is_numeric = labels.dtype.kind in "iuf" and np.isfinite(labels).all()
    if is_numeric and _is_monotonic(labels):
        return labels
    # Names, or longitudes that wrap around, stay in the caller's order.
    label_ticks(axis, [*map(str, labels)], most=6)
    return np.arange(len(labels))


def _is_monotonic(labels: np.ndarray) -> bool:
    return bool((labels[1:] > labels[:-1]).all() or (labels[1:] < labels[:-1]).all())
