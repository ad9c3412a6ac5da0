"""A table with a row for each channel gets the labels that the channels had in the fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from predvar._data.channel_names import restore_columns
from predvar._data.field_grid import Grid
from predvar._frames.xarray_grids import on_grid
from predvar._runtime.errors import import_extra


def label_channels(
    values: np.ndarray,
    names: tuple | Grid | None,
    columns: Any,
    *,
    dimension: str,
    labels: Sequence,
) -> Any:
    """Label values of shape (p, k), whose k columns are `labels` along `dimension`.

    `names` and `columns` are an estimator's. Without names the result is `values` itself. Named
    channels give a new pandas frame (p, k), and a field gives new maps: a DataArray along
    `dimension` and the grid, with NaN in the cells that were left out.
    """
    if names is None:
        return values
    if isinstance(names, Grid):
        return on_grid(values.T.copy(), names, dimension, {dimension: list(labels)})
    pd = import_extra("pandas", "data")
    header = pd.Index(list(labels), name=dimension)
    return pd.DataFrame(values, restore_columns(names, columns), header, copy=True)
