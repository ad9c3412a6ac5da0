"""Latent series, one-step predictions and their score."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predvar._core import residual_filter as kernel
from predvar._data.arrays import row_blocks
from predvar._data.chunks import Chunk, has_split_rows
from predvar._data.rows import Rows
from predvar._data.subseries import by_subseries, subseries
from predvar._data.time_grid import MEMORY_ROWS, on_grid
from predvar._gaps.causal import GapFilter
from predvar._model.filter import Filter, Filtered, expand, taps_of
from predvar._model.model import Model
from predvar._uses import by_columns


class Decomposition(NamedTuple):
    """Two tables that add up to the data.

    Attributes
    ----------
    dynamic : data of shape (n, n_channels)
        The mean, plus what the latent variables give.
    static : data of shape (n, n_channels)
        The rest, which the model takes for serially independent noise.
    """

    dynamic: Any
    static: Any


def filter_rows(model: Model, rows: Rows, use: Callable, *, history: int, width: int) -> list:
    """Return use(filter, values, breaks) for each run, as (n, width) arrays or lazy ones.

    A row of the result may depend on `history` earlier steps of the VAR.
    """
    if rows.missing == "fill":
        function = partial(use, GapFilter(model))
        history += MEMORY_ROWS
    elif history and model.lag > 1:
        function = partial(by_subseries, partial(use, Filter(model, rows.missing)), model.lag)
        history *= model.lag
    else:
        return rows.map(partial(use, Filter(model, rows.missing)), history, width)
    if any(rows.breaks()):
        rows.refuse_bad_cells()  # while the rows still have the caller's numbers
    grid, places = on_grid(rows)
    results = grid.map(function, history, width)
    return [result[place] for result, place in zip(results, places, strict=True)]


def stays_in_columns(model: Model, rows: Rows) -> bool:
    """Whether the rows are Dask arrays in chunks of columns, which need not be joined."""
    return all(map(has_split_rows, rows.runs)) and model.n_components > 0 and rows.missing != "fill"


def transform(model: Model, rows: Rows, names: tuple, container: str) -> Any:
    """Return the latent series, in the `container` that scikit-learn's `set_output` chose."""
    if stays_in_columns(model, rows):
        series = by_columns.latent(model, rows).runs
    else:
        series = filter_rows(model, rows, _latent, history=0, width=len(names))
    if container == "default":
        return rows.like_input(rows.wrapped(series, names))
    pairs = zip(series, rows.labels, strict=True)
    return rows.like_input([_as_frame(container, names, run, labels) for run, labels in pairs])


def _latent(one_step: Filter, values: np.ndarray, breaks: Any) -> np.ndarray:
    return one_step(values, breaks).latent


def _as_frame(library: str, names: tuple, series: Any, labels: Any) -> Any:
    if not isinstance(series, np.ndarray):
        raise ValueError(
            f"A {library} result would gather the Dask array. Call "
            "set_output(transform='default') to get a lazy one."
        )
    series = labels.restore(series)
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(series, labels.given_index, list(names), copy=False)
    import polars as pl

    return pl.DataFrame(series, schema=list(names), orient="row")


def inverse_transform(model: Model, rows: Rows, names: Sequence, columns: Any) -> Any:
    rows.refuse_bad_cells()
    results = rows.map(partial(_expand, model.loadings, model.reported_mean), 0, model.n_channels)
    return rows.like_input(rows.wrapped(results, names, columns))


def _expand(loadings: np.ndarray, mean: np.ndarray, values: np.ndarray, _: Any) -> np.ndarray:
    return expand(values, loadings, mean)


def predict(model: Model, rows: Rows) -> Any:
    if stays_in_columns(model, rows):
        predicted = by_columns.predicted(model, rows)
    else:
        predicted = filter_rows(model, rows, _predict, history=model.order, width=model.n_channels)
    return rows.like_input(rows.wrapped(predicted))


def _predict(one_step: Filter, values: np.ndarray, breaks: Any) -> np.ndarray:
    return expand(one_step(values, breaks).predicted, one_step.loadings, one_step.reported_mean)


def decompose(model: Model, rows: Rows) -> Any:
    dynamic = filter_rows(model, rows, _dynamic, history=0, width=model.n_channels)
    # The part comes first, because an array on disk has no subtraction of its own.
    static = [-part + run for run, part in zip(rows.runs, dynamic, strict=True)]
    return rows.like_input([*map(Decomposition, rows.wrapped(dynamic), rows.wrapped(static))])


def _dynamic(one_step: Filter, values: np.ndarray, breaks: Any) -> np.ndarray:
    found = one_step(values, breaks)
    dynamic = expand(found.latent, one_step.loadings, one_step.reported_mean)
    dynamic[found.flags > 0] = np.nan  # A model may have no latent variable to carry the NaN.
    return dynamic


def windows_of(model: Model, rows: Rows) -> Rows:
    """Return the rows as runs in which the model's lags are consecutive. They keep their gaps."""
    return subseries(rows, model.lag, drop_gaps=False) if model.order else rows


def total(rows: Rows, one_step: Filter, terms: Callable[[Filtered], list]) -> list[float]:
    """Return the count of whole windows, and the sum over them of each of the (n,) `terms`."""
    order = one_step.order
    rows.refuse_bad_cells(only_shorter_than=order + 1)
    sums = rows.total(order, _sum_terms, one_step, terms) if rows.n_windows(order) else [0]
    return _counted(sums, order * rows.row_counts.lag)


def _counted(sums: Any, reach: int) -> list[float]:
    if sums[0] == 0:
        raise ValueError(
            f"There is no row to score: that takes {reach + 1} consecutive rows without a gap. "
            "Pass a longer series, or one that impute has filled."
        )
    return [*map(float, sums)]


def _sum_terms(chunk: Chunk, one_step: Filter, terms: Callable[[Filtered], list]) -> Any:
    sums: Any = 0
    for segment in chunk.segments:
        for found, _ in one_step.blocks(segment):
            columns = found.whole, *terms(found)
            sums = sums + np.array([np.sum(column, where=found.whole) for column in columns])
    return sums


def score(model: Model, rows: Rows) -> float:
    """Return the explained over the total sum of squares, of the standardised channels."""
    if rows.missing == "fill":
        runs = filter_rows(model, rows, _explained_cells, history=model.order, width=3)
        sums = np.asarray(sum(run.sum(axis=0) for run in runs))
        _, explained, squares = _counted(sums, model.order)
    else:
        loadings = model.standard_loadings
        extra = loadings * model.inverse_scale[:, None]
        one_step = Filter(model, rows.missing, norm="standardised", extra=extra)
        terms = partial(_explained, loadings.T @ loadings)
        _, explained, squares = total(windows_of(model, rows), one_step, terms)
    if squares == 0:
        return 0.0 if explained == 0 else -np.inf
    return min(explained / squares, 1.0)


def _explained(gram: np.ndarray, found: Filtered) -> list:
    """Return each row's explained and total squares, without forming its p predictions."""
    # |z|^2 - |z - P v-hat|^2 = v-hat' (2 P'z - P'P v-hat)
    other = 2 * found.extra - expand(found.predicted, gram)
    return [np.einsum("ij,ij->i", found.predicted, other), found.norms]


def _explained_cells(one_step: GapFilter, values: np.ndarray, breaks: Any) -> np.ndarray:
    """Return (n, 3): each row's count of scored cells, and the terms of `_explained` over them."""
    model = one_step.model
    sums = np.empty((len(values), 3))
    latent = one_step(values, breaks).predicted
    for rows in row_blocks(values.shape):
        predicted = expand(latent[rows], model.standard_loadings)
        standard = (values[rows] - model.mean) * model.inverse_scale
        terms = predicted * (2 * standard - predicted)
        scored = ~np.isnan(terms)
        sums[rows] = np.sum([scored, terms, standard**2], axis=2, where=scored).T
    return sums


def run_forward(coefs: np.ndarray, series: np.ndarray) -> None:
    """Run the latent VAR in place: the first s rows are its past, and the rest hold its shocks."""
    kernel.run_forward(series, taps_of(coefs))
