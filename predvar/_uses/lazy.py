"""Apply the functions for plain arrays to each chunk of a Dask array, without gathering it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from predvar._input import chunks
from predvar._input.rows import Rows
from predvar._model.model import Model


def map_rows(function: Callable, model: Model, Y: Any, *, history: int, width: int) -> Any:
    return chunks.map_rows(partial(_apply, function, model), Y, None, history, width)


def sum_windows(function: Callable, model: Model, Y: Any) -> np.ndarray:
    if len(Y) <= model.order:
        return function(model, np.empty((0, model.n_channels)))
    return Rows.of([Y]).total(model.order, _sum, function, model)


def _apply(function: Callable, model: Model, values: np.ndarray, _: Any) -> np.ndarray:
    return function(model, values)


def _sum(stretch: chunks.Stretch, function: Callable, model: Model) -> np.ndarray:
    return function(model, stretch.segments[0])
