"""Latent series, one-step predictions and their score."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from predvar._core import residual_filter as kernel
from predvar._input.chunks import Stretch
from predvar._input.rows import Rows
from predvar._model.filter import BadCellError, Filter, Filtered, expand, plain, taps_of
from predvar._model.model import Model


class Decomposition(NamedTuple):
    """Two tables that add up to the data; `dynamic` carries the mean."""

    dynamic: Any
    static: Any


@contextmanager
def naming_bad_cells(rows: Rows) -> Iterator[None]:
    """Clean data is never scanned: the filter shows that a bad cell exists, and this finds it."""
    try:
        yield
        return
    except BadCellError as error:
        message = str(error)
    rows.refuse_bad_cells()
    raise ValueError(message)


def wrapped(rows: Rows, results: list, *names: Any) -> list:
    """Give each run's result the labels that the run had."""
    pairs = zip(results, rows.labels, strict=True)
    return [result if labels is None else labels.wrap(result, *names) for result, labels in pairs]


def _map(rows: Rows, history: int, width: int, function: Callable, *args: Any) -> list:
    with naming_bad_cells(rows):
        return rows.map(partial(function, *args), history, width)


def transform(model: Model, rows: Rows, names: tuple, container: str) -> Any:
    """Return the latent series, in the `container` that scikit-learn's `set_output` chose."""
    series = _map(rows, 0, len(names), _latent, Filter(model, rows.missing))
    if container == "default":
        return rows.like_input(wrapped(rows, series, names))
    return rows.like_input([*map(partial(_contain, container, names), series, rows.labels)])


def _latent(through: Filter, values: np.ndarray, _: Any) -> np.ndarray:
    return through(values).latent


def _contain(library: str, names: tuple, series: Any, labels: Any) -> Any:
    if not isinstance(series, np.ndarray):
        raise ValueError(
            f"A {library} result would gather the Dask array. Call "
            "set_output(transform='default') to get a lazy one."
        )
    if library == "pandas":
        import pandas as pd

        return pd.DataFrame(series, getattr(labels, "index", None), list(names), copy=False)
    import polars as pl

    return pl.DataFrame(series, schema=list(names), orient="row")


def inverse_transform(model: Model, rows: Rows, names: Sequence, columns: Any) -> Any:
    rows.refuse_bad_cells()
    results = _map(rows, 0, model.n_channels, _expand, model.loadings, model.mean)
    return rows.like_input(wrapped(rows, results, names, columns))


def _expand(loadings: np.ndarray, mean: np.ndarray, values: np.ndarray, _: Any) -> np.ndarray:
    return expand(values, loadings, mean)


def predict(model: Model, rows: Rows) -> Any:
    through = Filter(model, rows.missing)
    results = _map(rows, model.order, model.n_channels, _predict, through, model.loadings)
    return rows.like_input(wrapped(rows, results))


def _predict(through: Filter, loadings: np.ndarray, values: np.ndarray, breaks: Any) -> np.ndarray:
    return expand(through(values, breaks).predicted, loadings, through.mean)


def decompose(model: Model, rows: Rows) -> Any:
    dynamic = _map(rows, 0, model.n_channels, _dynamic, Filter(model, rows.missing), model.loadings)
    static = [-part + run for run, part in zip(rows.runs, dynamic, strict=True)]
    return rows.like_input([*map(Decomposition, wrapped(rows, dynamic), wrapped(rows, static))])


def _dynamic(through: Filter, loadings: np.ndarray, values: np.ndarray, _: Any) -> np.ndarray:
    found = through(values)
    dynamic = expand(found.latent, loadings, through.mean)
    dynamic[found.flags > 0] = np.nan  # also if there is no latent variable to carry it
    return dynamic


def total(rows: Rows, through: Filter, terms: Callable[[Filtered], list]) -> list[float]:
    """Return the count of whole windows, and the sum over them of each of the (n,) `terms`."""
    order = through.order
    rows.refuse_bad_cells(only_shorter_than=order + 1)
    with naming_bad_cells(rows):
        sums = rows.total(order, _sum_terms, through, terms) if rows.n_windows(order) else [0]
    if sums[0] == 0:
        raise ValueError(
            f"There is no row to score: at order {order} that takes {order + 1} consecutive rows "
            "without a gap. Pass a longer series."
        )
    return [*map(float, sums)]


def _sum_terms(stretch: Stretch, through: Filter, terms: Callable[[Filtered], list]) -> Any:
    return sum(
        np.array([np.sum(term, where=found.whole) for term in (found.whole, *terms(found))])
        for segment in stretch.segments
        for found, _ in through.blocks(segment)
    )


def score(model: Model, rows: Rows) -> float:
    loadings = model.standard_loadings
    through = Filter(model, rows.missing, "standardised", loadings * model.inverse_scale[:, None])
    _, explained, squares = total(rows, through, partial(_explained, loadings.T @ loadings))
    if squares == 0:
        return 0.0 if explained == 0 else -np.inf
    return min(explained / squares, 1.0)


def _explained(gram: np.ndarray, found: Filtered) -> list:
    # |z|^2 - |z - P v-hat|^2 = v-hat' (2 P'z - P'P v-hat)
    other = 2 * found.extra - expand(found.predicted, gram)
    return [np.einsum("ij,ij->i", found.predicted, other), found.norms]


def latent(model: Model, values: np.ndarray) -> np.ndarray:
    return Filter(model)(values).latent


def latent_prediction(model: Model, latent: np.ndarray, breaks: Any = None) -> np.ndarray:
    flags = np.isnan(latent[:, :1]).any(axis=1).view(np.uint8)
    return Filtered(Filter(model), plain(latent), latent, latent, flags, breaks).predicted


def reconstruct(model: Model, latent: np.ndarray) -> np.ndarray:
    return expand(latent, model.loadings, model.mean)


def run_forward(coefs: np.ndarray, series: np.ndarray) -> None:
    """Run the latent VAR in place: the first s rows are its past, and the rest hold its shocks."""
    kernel.run_forward(series, taps_of(coefs))
