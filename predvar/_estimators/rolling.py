"""Fit one estimator's settings to each window of a long series."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from predvar._core.solver import ROUGH_TOL
from predvar._data.labels import Labels
from predvar._data.row_counts import RowCounts, check_windows
from predvar._data.rows import Rows
from predvar._data.settings import Settings, check_choice, check_count
from predvar._estimators.base import fit_and_screen
from predvar._estimators.estimator import Estimator
from predvar._estimators.methods import check_estimator
from predvar._fit.refit import as_fitted
from predvar._frames.reading import read_rows
from predvar._model.alignment import aligned
from predvar._model.model import Model
from predvar._runtime.errors import PredVARWarning, collected_warnings, import_extra, warn
from predvar._runtime.threads import as_worker, map_threads, n_cores, one_blas_thread
from predvar._runtime.warnings import FailedWindowWarning
from predvar._statistics.shape import FEW_CHANNELS, Shape
from predvar._statistics.sliding import Slider, cut

Fitted = TypeVar("Fitted", bound=Estimator)
Outcome = tuple[Model | str, list[PredVARWarning]]  # a fit or why it failed, and its warnings

_WAITING_BYTES = 1 << 25  # of the models that a thread makes before any is yielded, or two windows'
# and their number: enough to outweigh a fresh sum, or a wait
_MOST_SLID = 128
_MOST_ALONE = 16
_WORTH_SLIDING = 500_000  # rows x channels^2; a smaller window is summed faster than it is updated
_WORTH_FOLLOWING = 24  # windows; their starts cost about twice as much as looking for rivals
_SAME_SPAN = 0.1  # of a canonical correlation between neighbours, from 1


class _Shifted(Labels):
    """A window's labels, so that messages count rows as the caller does."""

    def __init__(self, whole: Labels, first: int, window: int) -> None:
        self.whole = whole
        self.first = first
        self.window = window

    def positions(self) -> np.ndarray | None:
        places = self.whole.positions()
        return None if places is None else places[self.first :][: self.window] - places[self.first]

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
        Is left as it is.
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
    threads = n_cores() if n_jobs == -1 else check_count("n_jobs", n_jobs, 1, ", or -1")
    # A gap is refused by the windows that hold it, and not here.
    missing = settings.missing
    rows = read_rows(Y, "drop", jumps=missing, keep_ends=missing != "raise")
    if len(rows.runs) > 1:
        raise ValueError(
            f"fit_rolling takes one series, but got a list of {len(rows.runs)} runs. Roll over "
            "each in turn, or join them with a row of NaN between and set missing='drop'."
        )
    rows.missing = missing
    rows.listed = False
    n_rows = rows.row_counts.n_rows
    if window > n_rows:
        raise ValueError(f"window is {window}, but the data has only {n_rows} rows.")
    k = settings.n_components or 1
    order = settings.order or 1
    try:
        counts = RowCounts(window, 1, None, lag=settings.lag)
        check_windows(counts, max(window - order * settings.lag, 0), k, order)
    except ValueError as error:
        raise ValueError(f"window={window} is too short. {error}") from None

    starts = range(0, n_rows - window + 1, step)
    quiet = settings._replace(progress=False)
    if choose == "once":
        outcomes = _chained_outcomes(rows, quiet, starts, window)
    else:
        outcomes = _outcomes(rows, quiet, starts, window, threads)
    if settings.progress:
        outcomes = import_extra("tqdm.auto", "progress").tqdm(outcomes, "windows", len(starts))
    return _models(estimator._unfitted(), rows, starts, window, outcomes)


def _models(
    template: Fitted, rows: Rows, starts: range, window: int, outcomes: Iterator[Outcome]
) -> Iterator[Fitted | None]:
    reference = None
    kinds = set()
    for index, (fit, heard) in enumerate(outcomes):
        if heard or isinstance(fit, str):
            ends = map(_Shifted(rows.labels[0], starts[index], window).given_row, (0, window - 1))
            name = "Window {} (rows {} to {})".format(index, *ends)
        for warning in heard:
            if type(warning) not in kinds:
                kinds.add(type(warning))
                warn(f"{name}, and perhaps later ones: {warning}", type(warning))
        if isinstance(fit, str):
            warn(f"{name} could not be fitted, so None stands for it. {fit}", FailedWindowWarning)
            yield None
            continue
        if fit.n_components:
            fit = reference = fit if reference is None else aligned(fit, reference)
        yield copy(template)._keep(fit, None, rows)


def _slides(settings: Settings, p: int, window: int, step: int) -> bool:
    """Whether updating a window's sums costs less than summing it afresh."""
    order = settings.order or window
    # Each row is summed about three times, at every lag. A lone fit of many channels needs no lags.
    cost = 4 * step * (1 if p <= FEW_CHANNELS else order + 0.5)
    return (
        cost <= window - order
        and not Shape(window - order, p, 1, order).is_wide  # such a fit reads the rows anyway
        and settings.lag == 1
        and window * p * p >= _WORTH_SLIDING
        and not (settings.half_life or settings.max_rank or settings.missing == "fill")
    )


def _chained_outcomes(
    rows: Rows, settings: Settings, starts: range, window: int
) -> Iterator[Outcome]:
    """Fit the windows in turn, with the first one's choices and from the last one's weights."""
    while starts:
        count = 1
        if _slides(settings, rows.n_channels, window, starts.step):
            count = min(_MOST_SLID, window // starts.step + 1)
        sequence = _WindowSequence(rows, settings, window, starts[:count])
        for start in starts[:count]:
            with one_blas_thread:
                fit, heard = sequence.fit(start)
            yield fit, heard
            if isinstance(fit, Model):
                settings = sequence.settings = _following(settings, fit)
        starts = starts[count:]


def _following(settings: Settings, model: Model) -> Settings:
    takes_start = settings.iteration in ("ml", "em", "lavar") and model.n_components > 0
    start = model.weights if takes_start else settings.start
    return as_fitted(settings, model, n_components=model.n_components, start=start)


def _outcomes(
    rows: Rows, settings: Settings, starts: range, window: int, threads: int
) -> Iterator[Outcome]:
    """Fit a batch on all threads, and hand it over with every thread ended and BLAS let go."""
    p = rows.n_channels
    slides = _slides(settings, p, window, starts.step)
    each = _MOST_SLID if slides else _MOST_ALONE
    each = min(each, max(_WAITING_BYTES, 16 * window * p) // (8 * p * min(p, window)))
    longest = min(each, window // starts.step + 1) if slides else 1  # its two ends then meet
    n_batches = -(-len(starts) // (threads * each))

    def fit(stretch: range) -> list[Outcome]:
        return _WindowSequence(rows, settings, window, stretch).outcomes()

    for number in range(n_batches):
        batch = _share(starts, number, n_batches)
        count = min(threads * -(-len(batch) // (threads * longest)), len(batch))
        stretches = [_share(batch, index, count) for index in range(count)]
        with as_worker():
            results = map_threads(fit, stretches, "windows", threads)
        yield from chain.from_iterable(results)
        del results


def _share(items: range, index: int, count: int) -> range:
    return items[len(items) * index // count : len(items) * (index + 1) // count]


class _WindowSequence:
    """Windows that one thread fits in turn. It sums the first afresh, so no rounding builds up."""

    def __init__(self, rows: Rows, settings: Settings, window: int, starts: range) -> None:
        self.settings = settings
        self.window = window
        self.starts = starts
        self.labels = rows.labels
        self.slider = Slider(settings.order or 1)
        self.rows = cut(rows, starts[0], starts[-1] + window)
        with suppress(ValueError):  # a bad cell; the windows that hold it will say so
            self.rows = rows = self.rows.gathered()
            if rows.missing == "drop" and rows.without_gaps().n_rows == rows.n_rows:
                # search no more
                rows.missing = "raise"
                rows.gaps = np.zeros(rows.n_channels, int)

    def fit(self, start: int, /, **changes: Any) -> Outcome:
        first = start - self.starts[0]
        settings = self.settings._replace(**changes)
        rows = cut(self.rows, first, first + self.window)
        rows.labels = [_Shifted(self.labels[0], start, self.window)]
        slid = partial(self.slider.space, first=first)
        space = slid if len(self.starts) > 1 and settings.lag == 1 else None
        screened = start in (self.starts[0], self.starts[-1])  # those two hold every row
        with collected_warnings() as heard:
            try:
                return fit_and_screen(rows.gathered(), settings, space, screened)[0], heard
            except (ValueError, ArithmeticError) as error:
                return str(error), heard

    def outcomes(self) -> list[Outcome]:
        settings = self.settings
        (first, *others) = self.starts
        outcome = self.fit(first)
        may_follow = (
            len(others) >= _WORTH_FOLLOWING
            and self.rows.n_channels > FEW_CHANNELS  # or else the start costs little
            and settings.n_components is not None
            and settings.iteration == "ml"
            and isinstance(settings.start, str)
        )
        followed = self._follow(outcome[0]) if may_follow else None
        return [outcome, *(followed or map(self.fit, others))]

    def _follow(self, fit: Model | str) -> list[Outcome] | None:
        """Start each window from the one before; return None unless that finds what `fit` would.

        It does where the likelihood has no rival minimum. So at both ends, which are fitted as
        usual, one more latent variable must be far less predictable than those of any window.
        And the chain of starts must arrive where the last window's own start does.
        """
        rival = self._rival(self.starts[0])
        outcomes = []
        for start in self.starts[1:]:
            if isinstance(fit, str) or not _stands_out(fit, rival):
                return None
            is_last = start == self.starts[-1]
            before = fit
            outcomes.append(self.fit(start) if is_last else self.fit(start, start=before.weights))
            fit = outcomes[-1][0]
        rival = self._rival(self.starts[-1])
        if isinstance(fit, str) or not all(_stands_out(each, rival) for each, _ in outcomes):
            return None
        shared = np.linalg.svd(before.weights.T @ fit.loadings, compute_uv=False)
        return outcomes if np.abs(shared - 1).max() < _SAME_SPAN else None

    def _rival(self, start: int) -> float:
        """Return the predictability of the best direction that the latent variables leave out."""
        k = (self.settings.n_components or 0) + 1
        fit = self.fit(start, n_components=k, tol=ROUGH_TOL, max_iter=0)[0]
        return 1.0 if isinstance(fit, str) else fit.predictability.min()


def _stands_out(fit: Model | str, rival: float) -> bool:
    """One end holds half of any window, so there a rival shows at least half its strength."""
    return isinstance(fit, Model) and fit.converged and fit.predictability.min() > 2 * rival
