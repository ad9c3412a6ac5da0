"""The real data sets, and how fits, forecasts and filled gaps are scored on them.

The files lie in the folder that PREDVAR_DATA names; docs/data.md lists them. Nothing here uses
predvar, so that a change to the library cannot move what it is measured against.
"""

import csv
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .measure import best_times

FOLDER = Path(os.environ.get("PREDVAR_DATA") or Path(__file__).parents[2] / "shared" / "data")

WIDE = ("roads", "meg", "taxi", "video", "weather")  # under ten rows a channel
# The first rows of long sets, which then have under ten training rows a channel.
SHORT = {"eastman": 560, "tep": 400, "metro": 1000, "eeg": 400, "molecule": 2000}
FORECAST = (*WIDE, "eastman", "tep", "macro", "currencies", "metro", "eeg", "molecule")
GAPS = ("air", "metro", "roads")
SEASONS = {"roads": (288,), "taxi": (24, 168), "metro": (108, 756), "weather": (365,)}
STEPS = 12

Forecaster = Callable[[np.ndarray], np.ndarray]  # all the rows so far -> the next STEPS rows

_TEXT_FILES = {
    "roads": "la_traffic.csv",
    "eastman": "eastman.csv",
    "macro": "fred_md.csv",
    "tep": "tep/d00_te.dat.gz",
}
_ORIGINS = 150


def path(name: str) -> Path:
    return FOLDER / _TEXT_FILES.get(name, f"real/{name}.npz")


def present(*names: str) -> list[str]:
    """Return those of the sets whose files are there."""
    return [name for name in names if path(name).exists()]


def load(name: str) -> np.ndarray:
    """Return a set as float64, of shape (rows, channels)."""
    match name:
        case "roads" | "eastman":
            return np.loadtxt(path(name), delimiter=",", skiprows=1)
        case "tep":
            return tep("d00_te")
        case "macro":
            return macro()
    return stored(name)["values"]


def stored(name: str) -> dict[str, np.ndarray]:
    """Return an archive's `values`, and any of `hidden`, `scored` and `inputs` that it has."""
    with np.load(path(name)) as archive:
        arrays = {key: archive[key] for key in archive if key != "unit"}
        arrays["values"] = np.multiply(arrays["values"], archive["unit"], dtype=float)
    return arrays


def tep(run: str) -> np.ndarray:
    """Return a Tennessee Eastman run, such as "d04_te": XMEAS 1 to 22 and XMV 1 to 11."""
    table = np.loadtxt(FOLDER / "tep" / f"{run}.dat.gz", unpack=run == "d00")
    return np.delete(table, slice(22, 41), axis=1)


def macro(complete: bool = True) -> np.ndarray:
    """Return FRED-MD made stationary by its own codes; if `complete`, a part that has no gaps."""
    with path("macro").open(newline="") as file:
        _, *lines = csv.reader(file)
    table = np.array([[float(cell or "nan") for cell in line[1:]] for line in lines if line[0]])
    codes = table[0]
    series = table[1:]
    logged = np.isin(codes, (4, 5, 6))
    series[:, logged] = np.log(series[:, logged])
    series[1:, codes == 7] = series[1:, codes == 7] / series[:-1, codes == 7] - 1
    for differenced in np.isin(codes, (2, 3, 5, 6, 7)), np.isin(codes, (3, 6)):
        series[1:, differenced] = np.diff(series[:, differenced], axis=0)
    if not complete:
        return series[2:]  # the first two rows have no second difference
    series = series[14:-17]  # many series start late or end early
    return series[:, ~np.isnan(series).any(axis=0)]


def split(data: np.ndarray) -> tuple[np.ndarray, int]:
    """Return all rows in the units of the first three quarters, and how many those are.

    A channel is left out if it is constant in these training rows, or spreads five times as far
    after them: it would outweigh all the others in a score.
    """
    n = 3 * len(data) // 4
    train = data[:n]
    later = data[n:]
    mean = train.mean(axis=0)
    spread = train.std(axis=0)
    usable = (spread > 1e-9 * np.abs(train).max(axis=0)) & (later.std(axis=0) < 5 * spread)
    return (data[:, usable] - mean[usable]) / spread[usable], n


def _past(series: np.ndarray, order: int) -> np.ndarray:
    """Return the `order` rows before each of series[order:], as (rows, channels, oldest first)."""
    return sliding_window_view(series[:-1], order, axis=0)


def _var(series: np.ndarray, order: int) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a VAR by least squares, and return its map from windows like `_past`'s to rows."""
    inputs = _past(series, order).reshape(len(series) - order, -1)
    coefs = np.linalg.lstsq(inputs, series[order:], rcond=None)[0].reshape(-1, order, len(series.T))
    return lambda windows: np.tensordot(windows, coefs, 2)


def one_step_error(predicted: np.ndarray, data: np.ndarray, n: int) -> float:
    """Return the mean squared error after the `n` training rows; `predicted` has every row."""
    return float(np.square(data[n:] - predicted[n:]).mean())


def information(weights: np.ndarray, data: np.ndarray, n: int, order: int = 3) -> float:
    """Return the nats a row that the past of `data @ weights` holds of its present, held out."""
    latent = data @ weights
    residuals = latent[n:] - _var(latent[:n], order)(_past(latent[n - order :], order))
    before, after = (np.linalg.slogdet(rows.T @ rows)[1] for rows in (latent[n:], residuals))
    return float(before - after) / 2


def latent_var_predictions(
    weights: np.ndarray, data: np.ndarray, n: int, order: int = 3
) -> np.ndarray:
    """Predict every row by a VAR of `data @ weights`, and the channels' regression on these."""
    latent = data @ weights
    loadings = np.linalg.lstsq(latent[:n], data[:n], rcond=None)[0]
    predicted = np.full(data.shape, np.nan)
    predicted[order:] = _var(latent[:n], order)(_past(latent, order)) @ loadings
    return predicted


def own_information(model: object, data: np.ndarray, n: int) -> float:
    """As `information`, but with the model's own coefficients, which bad rows can spoil."""
    latent = (data - model.mean_) @ model.weights_
    errors = latent[n:].copy()
    for lag, coefs in enumerate(model.coefs_, start=1):
        errors -= latent[n - lag : -lag] @ coefs.T
    before = np.linalg.slogdet(latent[n:].T @ latent[n:])[1]
    return float(before - np.linalg.slogdet(errors.T @ errors)[1]) / 2


def spiked(train: np.ndarray, kind: str) -> np.ndarray:
    """Return a copy with errors of ten standard deviations in 1% of the "cells" or the "rows"."""
    rng = np.random.default_rng(0)
    errors = np.zeros(train.shape)
    if kind == "cells":
        is_bad = rng.random(train.shape) < 0.01
        errors[is_bad] = rng.choice([-10, 10], is_bad.sum())
    else:
        rows = rng.permutation(len(train))[: len(train) // 100]
        errors[rows] = rng.normal(0, 10, errors[rows].shape)
    return train + errors


def pca_seconds(data: np.ndarray, seconds: float = 1) -> float:
    """Time scikit-learn's PCA(10) on one thread and on two, and return the lower time."""
    from sklearn.decomposition import PCA
    from threadpoolctl import threadpool_limits

    def timed(threads: int) -> float:
        with threadpool_limits(threads):
            return best_times(
                partial(PCA(10, random_state=0).fit, data), rounds=1, seconds=seconds
            )[0]

    return min(timed(1), timed(2))


def origins(data: np.ndarray, n: int) -> np.ndarray:
    """Return where forecasts start: evenly spread over the rows after the training ones."""
    return np.unique(np.linspace(n, len(data) - STEPS, _ORIGINS, dtype=int))


def errors(forecaster: Forecaster, data: np.ndarray, n: int) -> np.ndarray:
    """Return the mean squared error of each step ahead, shape (STEPS,)."""
    starts = origins(data, n)
    total = np.zeros(STEPS)
    for start in starts:
        total += np.square(forecaster(data[:start]) - data[start : start + STEPS]).mean(axis=1)
    return total / len(starts)


def _iterate(step: Callable[[np.ndarray], np.ndarray], recent: np.ndarray) -> np.ndarray:
    """Continue the `recent` rows by STEPS more, each a function of the window before it."""
    rows = np.vstack([recent, np.empty((STEPS, recent.shape[1]))])
    for t in range(STEPS):
        rows[t + len(recent)] = step(rows[t : t + len(recent)].T)
    return rows[-STEPS:]


def own_lags(train: np.ndarray, order: int = 3) -> Forecaster:
    """One autoregression a channel, with any root outside the unit circle drawn back onto it."""
    past = _past(train, order).swapaxes(0, 1)
    gram = past.swapaxes(1, 2) @ past + 1e-6 * len(train) * np.eye(order)
    coefs = np.linalg.solve(gram, past.swapaxes(1, 2) @ train[order:].T[:, :, None])[:, :, 0]
    for own in coefs:
        own /= np.abs(np.roots([1, *-own[::-1]])).max(initial=1) ** np.arange(order, 0, -1)
    return lambda history: _iterate(lambda window: np.sum(coefs * window, axis=1), history[-order:])


def principal_axes(train: np.ndarray, count: int) -> np.ndarray:
    from scipy.sparse.linalg import svds

    return svds(train, count, random_state=0)[2].T


def principal_var(train: np.ndarray, order: int = 3) -> Forecaster:
    """A VAR of ten principal components, or of a third as many as there are channels."""
    axes = principal_axes(train, min(10, train.shape[1] // 3))
    step = _var(train @ axes, order)
    return lambda history: _iterate(step, history[-order:] @ axes) @ axes.T


def seasonal_mean(period: int) -> Forecaster:
    """The mean of the rows one to four periods earlier."""

    def forecast(history: np.ndarray) -> np.ndarray:
        back = period * np.arange(1, min(4, len(history) // period) + 1)
        return history[np.arange(STEPS) % period - back[:, None]].mean(axis=0)

    return forecast


def rivals(train: np.ndarray, seasons: tuple[int, ...] = ()) -> dict[str, Forecaster]:
    """Return the simple forecasters, by name, for rows standardised by `split`."""
    return {
        "mean": lambda history: np.zeros((STEPS, history.shape[1])),
        "last value": lambda history: history[[-1] * STEPS],
        "own lags": own_lags(train),
        "PCA and VAR": principal_var(train),
        **{f"season {period}": seasonal_mean(period) for period in seasons},
    }


def best_rival(data: np.ndarray, n: int, seasons: tuple[int, ...] = ()) -> np.ndarray:
    """Return the least error of any rival at step 1, and the least of any over all steps."""
    by_step = (errors(rival, data, n) for rival in rivals(data[:n], seasons).values())
    return np.min([(each[0], each.mean()) for each in by_step], axis=0)


def gap_case(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one of GAPS with NaN in its hidden cells, its true values, and a mask to score."""
    if name == "roads":  # each sensor loses each hour, of 12 rows, with a chance of one in five
        truth = load(name)
        draws = np.random.default_rng(0).random((len(truth) // 12, truth.shape[1]))
        hidden = scored = draws.repeat(12, axis=0) < 0.2
    else:
        truth, hidden, scored = map(stored(name).get, ("values", "hidden", "scored"))
    gapped = truth.copy()
    gapped[hidden] = np.nan
    return gapped, truth, scored


def interpolated(data: np.ndarray) -> np.ndarray:
    """Fill each channel's gaps by straight lines, and its ends by the nearest value."""
    filled = data.copy()
    time = np.arange(len(data))
    for channel in filled.T:
        if (seen := ~np.isnan(channel)).any():
            channel[:] = np.interp(time, time[seen], channel[seen])
    return filled
