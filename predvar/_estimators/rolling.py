"""`fit_rolling`: fit one estimator's settings to each window of a long series.

Here a window is one stretch of rows that gets a model of its own. Where windows overlap enough,
the moments of one are updated to those of the next (see `_statistics/sliding.py`).
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from predvar._data.labels import Labels
from predvar._data.row_counts import RowCounts, check_windows
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._estimators.base import fit_and_screen
from predvar._estimators.estimator import Estimator
from predvar._estimators.methods import check_estimator
from predvar._fit.refit import as_fitted
from predvar._frames.reading import read_rows
from predvar._model.alignment import aligned
from predvar._model.model import Model
from predvar._runtime.arguments import check_choice, check_count
from predvar._runtime.errors import PredVARWarning, collected_warnings, import_extra, warn
from predvar._runtime.machine import n_cores
from predvar._runtime.threads import as_worker, map_threads, one_blas_thread
from predvar._runtime.warnings import FailedWindowWarning
from predvar._statistics.shape import FEW_CHANNELS, Shape
from predvar._statistics.sliding import Slider, cut

Fitted = TypeVar("Fitted", bound=Estimator)

# A thread fits a batch of windows before any is yielded. These bound the models that wait.
_WAITING_BYTES = 1 << 25
_BATCH_IF_SLIDING = 128  # Enough windows to outweigh summing the first one afresh.
_BATCH_OTHERWISE = 16  # Enough to outweigh the wait for the other threads.
_WORTH_SLIDING = 500_000  # Below this, in rows x channels^2, summing is faster than updating.


class _Outcome(NamedTuple):
    model: Model | None
    warnings: list[PredVARWarning]
    failure: str = ""  # why there is no model


class _WindowLabels(Labels):
    """A window's labels, so that messages count rows as the caller does."""

    def __init__(self, whole: Labels, first: int, window: int) -> None:
        self.whole = whole
        self.first = first
        self.window = window

    def positions(self) -> np.ndarray | None:
        places = self.whole.positions()
        if places is None:
            return None
        return places[self.first : self.first + self.window] - places[self.first]

    def given_row(self, row: int) -> int:
        return self.whole.given_row(self.first + row)


def fit_rolling(
    estimator: Fitted, Y: Any, window: int, step: int = 1, n_jobs: int = -1, *, choose: str = "each"
) -> Iterator[Fitted | None]:
    """Yield a fitted copy of the estimator for each window ``Y[i * step : i * step + window]``.

    Each is the model that `fit` finds on that window alone, except that its latent variables have
    the order and the signs that match the model before it. So `predictability_` need not descend.
    The memory does not grow with the number of windows. `partial_fit` cannot continue a copy.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao or OneShot
        It gives the method and its arguments, and is left as it is.
    Y : array, memmap, frame, or array on disk or in Dask, of shape (n, n_channels)
        One run. The windows go from the oldest row to the newest, and only whole ones count.
    window, step : int
        The rows in a window, and from the start of one to that of the next.
    n_jobs : int, default -1
        The number of threads, or -1 for one on each core.
    choose : {"each", "once"}, default "each"
        "each" chooses whatever is "auto" again in each window. "once" keeps the size and the
        shrinkage of the first window that can be fitted, and starts each fit from the one before.
        The models then change more steadily, but need not be those of `fit`.

    Yields
    ------
    estimator or None
        None stands for a window that cannot be fitted, and a `DataWarning` names it and says why.
        Any other kind of warning is given for the first window that it concerns.

    Examples
    --------
    >>> from predvar import PredVAR, datasets, fit_rolling
    >>> Y, _ = datasets.planted(5000, 10, 3, 2, seed=0)
    >>> path = [model.predictability_ for model in fit_rolling(PredVAR(3, 2), Y, 1000, step=100)]
    >>> len(path)
    41
    """
    settings = check_estimator(estimator)._settings()
    window = check_count("window", window)
    step = check_count("step", step)
    check_choice("choose", choose, ("each", "once"))
    if n_jobs == -1:
        n_threads = n_cores()
    else:
        n_threads = check_count("n_jobs", n_jobs, least=1, otherwise=", or -1")
    rows = _read_series(Y, settings.missing)
    n_rows = rows.row_counts.n_rows
    _check_window(window, n_rows, settings)

    starts = range(0, n_rows - window + 1, step)
    quiet = settings._replace(progress=False)
    if choose == "once":
        outcomes = _fit_in_turn(rows, quiet, starts, window)
    else:
        outcomes = _fit_in_parallel(rows, quiet, starts, window, n_threads=n_threads)
    if settings.progress:
        outcomes = import_extra("tqdm.auto", "progress").tqdm(outcomes, "windows", len(starts))
    return _estimators(estimator._unfitted(), rows, starts, window, outcomes=outcomes)


def _read_series(Y: Any, missing: str) -> Rows:
    # A gap is refused by the windows that hold it, and not here.
    rows = read_rows(Y, "drop", jumps=missing, keep_ends=missing != "raise")
    if len(rows.runs) > 1:
        raise ValueError(
            f"fit_rolling takes one series, but got a list of {len(rows.runs)} runs. Roll over "
            "each in turn, or join them with a row of NaN between and set missing='drop'."
        )
    rows.missing = missing
    rows.listed = False
    return rows


def _check_window(window: int, n_rows: int, settings: Settings) -> None:
    if window > n_rows:
        raise ValueError(f"window is {window}, but the data has only {n_rows} rows.")
    order = settings.order or 1
    counts = RowCounts(window, n_runs=1, gaps=None, lag=settings.lag)
    n_predicted = max(window - order * settings.lag, 0)
    try:
        check_windows(counts, n_predicted, settings.n_components or 1, order)
    except ValueError as error:
        raise ValueError(f"window={window} is too short. {error}") from None


def _estimators(
    template: Fitted, rows: Rows, starts: range, window: int, *, outcomes: Iterator[_Outcome]
) -> Iterator[Fitted | None]:
    """Pass on the warnings, and align each model with the one before."""
    previous = None
    kinds_given = set()
    for index, (model, warnings, failure) in enumerate(outcomes):
        for warning in warnings:
            if type(warning) not in kinds_given:
                kinds_given.add(type(warning))
                name = _window_name(rows, index, starts[index], window)
                warn(f"{name}, and perhaps later ones: {warning}", type(warning))
        if model is None:
            name = _window_name(rows, index, starts[index], window)
            message = f"{name} could not be fitted, so None stands for it. {failure}"
            warn(message, FailedWindowWarning)
            yield None
            continue
        if model.n_components:
            if previous is not None:
                model = aligned(model, previous)
            previous = model
        yield copy(template)._keep(model, None, rows)


def _window_name(rows: Rows, index: int, start: int, window: int) -> str:
    given_row = rows.labels[0].given_row
    return f"Window {index} (rows {given_row(start)} to {given_row(start + window - 1)})"


def _is_worth_sliding(settings: Settings, n_channels: int, window: int, step: int) -> bool:
    """Tell whether updating a window's moments costs less than summing them afresh."""
    if settings.half_life or settings.max_rank or settings.missing == "fill" or settings.lag > 1:
        return False
    if settings.order is None or window * n_channels**2 < _WORTH_SLIDING:
        return False
    n_predicted = window - settings.order
    if Shape(n_predicted, n_channels, 1, settings.order).is_wide:
        return False  # Such a fit reads the rows anyway.
    # An update sums each row about four times, at every lag. A fresh fit of many channels sums it
    # at no lag but 0.
    lags_over_fresh = 1 if n_channels <= FEW_CHANNELS else settings.order + 0.5
    return 4 * step * lags_over_fresh <= n_predicted


def _fit_in_turn(rows: Rows, settings: Settings, starts: range, window: int) -> Iterator[_Outcome]:
    """Fit each window with the first one's choices, and from the weights of the one before."""
    while starts:
        count = 1
        if _is_worth_sliding(settings, rows.n_channels, window, starts.step):
            count = min(_BATCH_IF_SLIDING, window // starts.step + 1)
        sequence = _WindowSequence(rows, window, starts[:count], settings)
        for start in starts[:count]:
            with one_blas_thread:
                outcome = sequence.fit(start, settings)
            yield outcome
            if outcome.model is not None:
                settings = _settings_after(settings, outcome.model)
        starts = starts[count:]


def _settings_after(settings: Settings, model: Model) -> Settings:
    takes_start = settings.iteration in ("ml", "em", "lavar") and model.n_components > 0
    start = model.weights if takes_start else settings.start
    return as_fitted(settings, model, n_components=model.n_components, start=start)


def _fit_in_parallel(
    rows: Rows, settings: Settings, starts: range, window: int, *, n_threads: int
) -> Iterator[_Outcome]:
    """Fit in batches. The caller gets each batch after its threads have ended."""
    p = rows.n_channels
    slides = _is_worth_sliding(settings, p, window, starts.step)
    model_bytes = 8 * p * min(p, window)
    window_bytes = 8 * p * window
    most_waiting = max(_WAITING_BYTES, 2 * window_bytes) // model_bytes
    per_thread = min(_BATCH_IF_SLIDING if slides else _BATCH_OTHERWISE, most_waiting)
    # A sequence ends where its first and last windows would cease to meet.
    longest_sequence = min(per_thread, window // starts.step + 1) if slides else 1

    def fit_sequence(own_starts: range) -> list[_Outcome]:
        sequence = _WindowSequence(rows, window, own_starts, settings)
        return [sequence.fit(start, settings) for start in own_starts]

    for batch in _equal_parts(starts, math.ceil(len(starts) / (n_threads * per_thread))):
        sequences_a_thread = math.ceil(len(batch) / (n_threads * longest_sequence))
        sequences = list(_equal_parts(batch, min(n_threads * sequences_a_thread, len(batch))))
        with as_worker():
            results = map_threads(fit_sequence, sequences, "windows", n_threads)
        yield from chain.from_iterable(results)
        del results  # Otherwise they would stay in memory through the next batch.


def _equal_parts(items: range, count: int) -> Iterator[range]:
    for index in range(count):
        yield items[len(items) * index // count : len(items) * (index + 1) // count]


class _WindowSequence:
    """Windows that one thread fits in turn. It sums the first afresh, so no rounding builds up."""

    def __init__(self, rows: Rows, window: int, starts: range, settings: Settings) -> None:
        self.window = window
        self.starts = starts
        self.labels = rows.labels[0]
        self.slider = Slider(settings.order or 1)
        self.rows = cut(rows, starts[0], starts[-1] + window)
        with suppress(ValueError):  # There is a bad cell, and the windows that hold it will say so.
            self.rows = self.rows.gathered()
            # With a lag, each jump in time becomes a gap, so those windows must still look.
            may_skip = self.rows.missing == "drop" and settings.lag == 1
            if may_skip and self.rows.without_gaps().n_rows == self.rows.n_rows:
                # There is no gap, so the windows need not search for one.
                self.rows.missing = "raise"
                self.rows.gaps = np.zeros(rows.n_channels, int)

    def fit(self, start: int, settings: Settings) -> _Outcome:
        first = start - self.starts[0]
        rows = cut(self.rows, first, first + self.window)
        rows.labels = [_WindowLabels(self.labels, start, self.window)]
        make_space = partial(self.slider.space, first=first) if len(self.starts) > 1 else None
        screened = start in (self.starts[0], self.starts[-1])  # Those two hold every row.
        with collected_warnings() as warnings:
            try:
                result = fit_and_screen(
                    rows.gathered(), settings, make_space=make_space, screened=screened
                )
            except (ValueError, ArithmeticError) as error:
                return _Outcome(None, warnings, failure=str(error))
        return _Outcome(result.model, warnings)
