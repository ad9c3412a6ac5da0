"""Fit one estimator's settings to each window of a long series."""

import re
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from predvar._errors import DataWarning, PredVARWarning, collected_warnings, import_extra, warn
from predvar._estimators.base import Estimator, fit_and_screen
from predvar._estimators.fitting import space_of
from predvar._input.census import Census, check_windows
from predvar._input.rows import Rows, read_rows
from predvar._input.settings import Settings, check_count
from predvar._model.alignment import aligned
from predvar._model.model import Fit
from predvar._plan import Shape
from predvar._statistics.sliding import Slider, cut
from predvar._threads import as_worker, map_threads, n_cores

Fitted = TypeVar("Fitted", bound=Estimator)
Outcome = tuple[Fit | str, list[PredVARWarning]]  # a fit or why it failed, and its warnings

_WAITING_BYTES = 1 << 25  # of the models that a thread makes before any is yielded
_MOST_SLID, _MOST_ALONE = 128, 16  # and their number: enough to outweigh a fresh sum, or a wait
_WORTH_SLIDING = 500_000  # rows x channels^2; a smaller window is summed faster than it is updated


class _Shifted(NamedTuple):
    """Stands in for a window's labels, so that messages count rows as the caller does."""

    labels: Any
    first: int

    def given_row(self, row: int) -> int:
        row += self.first
        return row if self.labels is None else self.labels.given_row(row)


def fit_rolling(
    estimator: Fitted, Y: Any, window: int, step: int = 1, n_jobs: int = -1
) -> Iterator[Fitted | None]:
    """Yield a fitted copy of the estimator for each window ``Y[i * step : i * step + window]``.

    Each is the model that `fit` finds on that window alone, except that its latent variables have
    the order and the signs that match the model before it. So `predictability_` need not descend.
    The memory does not grow with the number of windows. `partial_fit` cannot continue a copy.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao or OneShot
        Is left as it is. Whatever it leaves "auto" is chosen again in each window.
    Y : array, memmap, frame, or array on disk or in Dask, of shape (n, n_channels)
        One run. The windows go from the oldest row to the newest, and only whole ones count.
    window, step : int
        The rows in a window, and from the start of one to that of the next.
    n_jobs : int, default -1
        The number of threads, or -1 for one on each core.

    Yields
    ------
    estimator or None
        None stands for a window that cannot be fitted, and a `DataWarning` names it and says why.
        Any other kind of warning is given for the first window that it concerns.

    Examples
    --------
    >>> from predvar import PredVAR, datasets
    >>> from predvar._rolling import fit_rolling
    >>> Y, _ = datasets.planted(5000, 10, 3, 2, seed=0)
    >>> path = [model.predictability_ for model in fit_rolling(PredVAR(3, 2), Y, 1000, step=100)]
    >>> len(path)
    41
    """
    if not isinstance(estimator, Estimator):
        raise TypeError(f"fit_rolling takes an estimator such as PredVAR(3, 2), not {estimator!r}.")
    settings = estimator._settings()
    window, step = check_count("window", window), check_count("step", step)
    threads = n_cores() if n_jobs == -1 else check_count("n_jobs", n_jobs, 1, ", or -1")
    # A gap is refused by the windows that hold it, and not here.
    missing = settings.missing
    rows = read_rows(Y, "drop", jumps=missing, keep_ends=missing != "raise")
    if len(rows.runs) > 1:
        raise ValueError(
            f"fit_rolling takes one series, but got a list of {len(rows.runs)} runs. Roll over "
            "each in turn, or join them with a row of NaN between and set missing='drop'."
        )
    rows.missing, rows.listed, n_rows = missing, False, rows.census.n_rows
    if window > n_rows:
        raise ValueError(f"window is {window}, but the data has only {n_rows} rows.")
    k, order = settings.n_components or 1, settings.order or 1
    try:
        check_windows(Census(window, 1, None), max(window - order, 0), k, order)
    except ValueError as error:
        raise ValueError(f"window={window} is too short. {error}") from None

    starts = range(0, n_rows - window + 1, step)
    outcomes = _outcomes(rows, settings._replace(progress=False), starts, window, threads)
    if settings.progress:
        outcomes = import_extra("tqdm.auto", "progress").tqdm(outcomes, "windows", len(starts))
    return _models(estimator._unfitted(), rows, starts, window, outcomes)


def _models(
    template: Fitted, rows: Rows, starts: range, window: int, outcomes: Iterator[Outcome]
) -> Iterator[Fitted | None]:
    reference, kinds = None, set()
    for index, (fit, heard) in enumerate(outcomes):
        if heard or isinstance(fit, str):
            ends = map(_Shifted(rows.labels[0], starts[index]).given_row, (0, window - 1))
            name = "Window {} (rows {} to {})".format(index, *ends)
        for warning in heard:
            if (kind := re.sub(r"\d", "", str(warning))[:16]) not in kinds:
                kinds.add(kind)
                warn(f"{name}, and perhaps later ones: {warning}", type(warning))
        if isinstance(fit, str):
            warn(f"{name} could not be fitted, so None stands for it. {fit}", DataWarning)
            yield None
            continue
        if fit.model.n_components:
            reference = fit.model if reference is None else aligned(fit.model, reference)
            fit = replace(fit, model=reference)
        yield copy(template)._keep(fit, None, rows)


def _outcomes(
    rows: Rows, settings: Settings, starts: range, window: int, threads: int
) -> Iterator[Outcome]:
    """Fit a batch on all threads, and hand it over with every thread ended and BLAS let go."""
    p, order = rows.n_channels, settings.order or window
    slides = (
        4 * starts.step <= window - order
        and not Shape(window - order, p, 1, order).is_wide  # such a fit reads the rows anyway
        and window * p * p >= _WORTH_SLIDING
        and not (settings.half_life or settings.max_rank or settings.missing == "fill")
    )
    each = _MOST_SLID if slides else _MOST_ALONE
    each = min(each, max(_WAITING_BYTES // (8 * p * min(p, window)), 4))
    n_batches = -(-len(starts) // (threads * each))
    for number in range(n_batches):
        batch = _share(starts, number, n_batches)
        count = min(threads, len(batch)) if slides else len(batch)
        stretches = [_share(batch, index, count) for index in range(count)]
        fit = partial(_fit_stretch, rows, settings, window, slides)
        with as_worker():
            results = map_threads(fit, stretches, "windows", threads)
        yield from chain.from_iterable(results)
        del results


def _share(items: range, index: int, count: int) -> range:
    return items[len(items) * index // count : len(items) * (index + 1) // count]


def _fit_stretch(
    rows: Rows, settings: Settings, window: int, slides: bool, starts: range
) -> list[Outcome]:
    """Each stretch sums its first window afresh, so rounding cannot build up along the series."""
    stretch = cut(rows, starts[0], starts[-1] + window)
    if starts[-1] - starts[0] <= 2 * window:  # then it is read once, and searched for gaps once
        with suppress(ValueError):  # a Dask chunk with a bad cell; its windows will say so
            stretch = stretch.gathered()
            if stretch.missing == "drop" and stretch.without_gaps().n_rows == stretch.n_rows:
                stretch.missing, stretch.gaps = "raise", np.zeros(rows.n_channels, int)
    slider, outcomes = Slider(settings.order or 1), list[Outcome]()
    for start in starts:
        part = cut(stretch, start - starts[0], start - starts[0] + window)
        part.labels = [_Shifted(rows.labels[0], start)]
        space = (
            partial(slider.space, first=start) if slides else partial(space_of, settings=settings)
        )
        with collected_warnings() as heard:
            try:
                outcomes.append((fit_and_screen(part.gathered(), settings, space)[0], heard))
            except (ValueError, ArithmeticError) as error:
                outcomes.append((str(error), heard))
    return outcomes
