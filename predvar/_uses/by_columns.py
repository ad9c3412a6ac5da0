"""Lazy latent series and predictions of Dask arrays that are chunked along their channels.

Each chunk gives its share of the latent series. Only those few columns move between workers.
"""

from functools import partial
from typing import Any

import numpy as np

from predvar._core import residual_filter as kernel
from predvar._data.rows import Rows
from predvar._data.subseries import by_subseries
from predvar._model.filter import contiguous, taps_of
from predvar._model.model import Model


def _by_channels(values: np.ndarray, run: Any) -> Any:
    """Return an array with a row for each channel, cut as the run's channels are."""
    import dask.array as da

    return da.from_array(values, (run.chunks[1], *values.shape[1:]), name=False)


def latent(model: Model, rows: Rows) -> Rows:
    """A missing cell makes its whole row NaN, as it does in memory."""
    runs = []
    for run in rows.runs:
        centred = run - _by_channels(model.mean, run)
        runs.append(centred @ _by_channels(model.weights, run))
    return Rows(runs, rows.spans)


def predicted(model: Model, rows: Rows) -> list:
    one_step = partial(_predict_latent, taps_of(model.coefs))
    one_step = partial(by_subseries, one_step, model.lag)
    series = latent(model, rows).map(one_step, model.reach, model.n_components)
    return [
        ahead @ _by_channels(model.loadings, run).T + _by_channels(model.reported_mean, run)
        for ahead, run in zip(series, rows.runs, strict=True)
    ]


def _predict_latent(taps: np.ndarray, series: np.ndarray, breaks: list[int]) -> np.ndarray:
    has_gap = np.isnan(series).any(axis=1).astype(np.uint8)
    starts = np.array(breaks, np.intp)
    return kernel.predict_latent(contiguous(series), contiguous(taps), has_gap, starts)
