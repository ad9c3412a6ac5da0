"""Forecasts past the end of a series, with Gaussian intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from predvar._data.arrays import row_blocks
from predvar._data.labels import UNLABELLED, Labels
from predvar._data.rows import Rows
from predvar._data.subseries import interleaved
from predvar._data.time_grid import MEMORY_ROWS, on_grid
from predvar._gaps.causal import run_kalman
from predvar._model.filter import Filter, expand
from predvar._model.model import Model
from predvar._model.static import noise_variance
from predvar._runtime.errors import warn
from predvar._runtime.memory import require_steps
from predvar._runtime.warnings import UnstableModelWarning, WildForecastWarning
from predvar._uses.dynamics import free_response, moving_average, roots, rows_from_steps
from predvar._uses.inference import half_width
from predvar._uses.predict import run_forward

# These decide when a forecast gets a warning. Distances are in standard deviations from the mean.
_USUAL_DISTANCE = 3  # Within it, any forecast is unremarkable.
_OUTLYING_DISTANCE = 10  # By Chebyshev's inequality, at most 1% of the training rows lay beyond it.
_ALLOWED_GROWTH = 2  # A forecast, or its error, may outgrow the data by this factor.


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast and its intervals, in the data's units: a row for each step ahead.

    The four tables are arrays, or frames of the kind that was passed in.

    Attributes
    ----------
    mean : ndarray or frame of shape (steps, n_channels)
        The expected values.
    lower, upper : ndarray or frame of shape (steps, n_channels)
        The ends of an interval for each channel and step.
    level : float
        The probability that a value falls in its interval, if the model is right.
    std : ndarray or frame of shape (steps, n_channels)
        The standard deviations of the forecast errors.
    """

    mean: Any
    lower: Any
    upper: Any
    level: float
    std: Any


def forecast(model: Model, rows: Rows, steps: int, level: float, *, fills: bool) -> Any:
    """Return a `Forecast` for each run. If the model `fills`, the last rows may have gaps."""
    results = []
    grid = on_grid(rows)[0] if fills else rows
    for index, labels in enumerate(rows.labels):
        last_rows = _last_rows(grid, index, model, fills=fills)
        results.append(forecast_from(model, last_rows, steps, level, labels))
    return rows.like_input(results)


def with_intervals(mean: np.ndarray, std: np.ndarray, level: float, labels: Labels) -> Forecast:
    margin = half_width(level) * std
    return Forecast(
        mean=labels.wrap_future(mean),
        lower=labels.wrap_future(mean - margin),
        upper=labels.wrap_future(mean + margin),
        level=level,
        std=labels.wrap_future(std),
    )


def _last_rows(rows: Rows, index: int, model: Model, *, fills: bool) -> np.ndarray:
    """Return the rows that a forecast starts from, and read no others."""
    _, start, stop = max(span for span in rows.spans if span[0] == index)
    count = model.reach
    first = stop - count
    given_row = rows.labels[index].given_row
    names = rows.names
    need = f"A forecast starts from the last {count} {'row' if count == 1 else 'rows'} of "
    need += f"run {index}" if rows.listed else "the data"
    cure = "cut the data off before it, or set missing='fill'."
    if model.lag > 1:
        cure = "or cut the data off before it."
    if first < 0:
        raise ValueError(f"{need}, but there are only {stop}. Pass a longer series.")
    if start > first and not fills:
        raise ValueError(
            f"{need}, but time jumps before row {given_row(start)}. Fill the jump, {cure}"
        )

    last = rows.read(index, max(first, start))
    gaps = np.argwhere(np.isnan(last))
    if gaps.size and fills:
        return _rows_before_gaps(rows, index, start, stop)
    if gaps.size:
        row, column = gaps[0].tolist()
        raise ValueError(
            f"{need}, but row {given_row(first + row)}, column "
            f"{names[column] if names else column!r} is missing (NaN, null or masked). Fill it, "
            f"{cure}"
        )
    return last


def _rows_before_gaps(rows: Rows, index: int, start: int, stop: int) -> np.ndarray:
    """Return the last rows of a span: enough for a Kalman filter, even if they end in an outage."""
    count = MEMORY_ROWS
    while True:
        last = rows.read(index, max(stop - count, start))
        is_mostly_empty = np.isnan(last).all(axis=1).mean() > 0.5
        if len(last) < count or not is_mostly_empty:
            return last
        count *= 4


def forecast_from(
    model: Model, last_rows: np.ndarray, steps: int, level: float, labels: Labels = UNLABELLED
) -> Forecast:
    """Forecast from the last `reach` rows of a series or, if they have gaps, from more."""
    order = model.order
    dim = model.n_components
    require_steps(steps, 8 * (6 * model.n_channels + 2 * (order + 1) * dim**2))
    with np.errstate(over="ignore", invalid="ignore"):
        by_step = _error_variance(model, math.ceil(steps / model.lag))
        variance = rows_from_steps(by_step, model.lag, steps)
        if order and (len(last_rows) != model.reach or np.isnan(last_rows).any()):
            past, start_variance = _start_through_gaps(model, last_rows, steps)
            variance += start_variance
        else:
            past = Filter(model)(last_rows).latent
        mean = expand(_continued(model, past, steps), model.loadings, model.mean)
        std = np.sqrt(variance) * model.scale
        finite = np.isfinite(np.abs(mean) + half_width(level) * std).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"The forecast overflows at step {finite.argmin() + 1}, as that of an unstable model "
            "must (see roots()). Ask for fewer steps, or remove the trend and fit again."
        )
    _report_growth(model, last_rows, mean, std)
    if model.unobserved:
        mean[:, model.unobserved] = np.nan
        std[:, model.unobserved] = np.nan
    return with_intervals(mean, std, level, labels)


def _start_through_gaps(
    model: Model, last_rows: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last (s, l) latent rows, and the (steps, p) variance that their errors add."""
    kalman = run_kalman(model, last_rows)
    shape = model.order, model.n_components
    values, axes = np.linalg.eigh(kalman.state_cov)
    root = axes * np.sqrt(np.maximum(values, 0))
    # The filter's state has the newest row first.
    errors = free_response(model.coefs, root.reshape(*shape, -1)[::-1], steps)
    variance = np.array([np.sum((model.standard_loadings @ each) ** 2, axis=1) for each in errors])
    return kalman.state_mean.reshape(shape)[::-1], variance


def _continued(model: Model, past: np.ndarray, steps: int) -> np.ndarray:
    """Return the latent rows that follow these `reach` rows, if no more shocks come."""
    subseries = []
    for offset in range(min(model.lag, steps)):
        count = len(range(offset, steps, model.lag))
        series = np.zeros((model.order + count, model.n_components))
        series[: model.order] = past[offset :: model.lag]
        run_forward(model.coefs, series)
        subseries.append(series[model.order :])
    return interleaved(subseries)


def _report_growth(model: Model, last_rows: np.ndarray, mean: np.ndarray, std: np.ndarray) -> None:
    """Warn of an explosion. Decaying modes can make one too, from rows unlike the training's."""
    distances = np.abs(last_rows - model.mean) * model.inverse_scale
    start = np.fmax.reduce(distances, initial=_USUAL_DISTANCE)
    farthest = np.abs((mean - model.mean) * model.inverse_scale).max(axis=0)
    spread = (std[-1] * model.inverse_scale).max()
    strays = farthest > _ALLOWED_GROWTH * start
    if not model.order or not (strays.any() or spread > _ALLOWED_GROWTH):
        return
    modulus = roots(model.coefs, model.lag).modulus[0]
    if modulus >= 1:
        warn(
            f"The model is unstable (its largest root is {modulus:.4g}), so within {len(mean)} "
            f"steps the forecast or its error grows to {max(farthest.max(), spread):.3g} standard "
            "deviations. Ask for fewer steps, or remove trends and outliers and fit again.",
            UnstableModelWarning,
        )
    elif strays.any() and start.max() > _OUTLYING_DISTANCE:
        warn(
            f"The forecast is unstable: it swings {farthest[strays].max():.3g} standard "
            "deviations from the mean, because the model amplifies last rows that are unlike its "
            "training data. Look there for an outlier, or for a channel that seldom moves.",
            WildForecastWarning,
        )


def _error_variance(model: Model, steps: int) -> np.ndarray:
    """Return (steps, p) variances for the standardised channels."""
    responses = moving_average(model.coefs, steps)[1:]
    loadings = model.standard_loadings

    # At step h the variance is diag(Sigma_e + P sum_(0<j<h) Phi_j Sigma_eps Phi_j' P').
    def propagate(one_step: np.ndarray, innovation_cov: np.ndarray) -> np.ndarray:
        terms = np.empty((steps, model.n_channels))
        terms[0] = one_step
        for channels in row_blocks((model.n_channels, steps * model.n_components)):
            effects = loadings[channels] @ responses
            terms[1:, channels] = np.einsum("hpl,hpl->hp", effects @ innovation_cov, effects)
        return np.maximum(terms, 0).cumsum(axis=0)

    variance = propagate(noise_variance(model), model.innovation_cov)
    held_out = model.held_out
    if held_out is not None:
        # A fit to wide data understates its errors.
        variance = np.maximum(variance, propagate(held_out.error_variance, held_out.innovation_cov))
    return variance
