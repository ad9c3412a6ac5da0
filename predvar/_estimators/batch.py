"""Fit one estimator's settings to many data sets, a core each."""

import pickle
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from predvar._data.arrays import is_dask
from predvar._data.channel_names import list_names
from predvar._data.settings import Settings
from predvar._estimators.estimator import Estimator
from predvar._estimators.methods import check_estimator
from predvar._frames.adapters import is_frame
from predvar._frames.xarray_time import starts_with_time
from predvar._runtime.errors import PredVARWarning, collected_warnings, warn
from predvar._runtime.machine import n_cores
from predvar._runtime.progress import progress_bar, report
from predvar._runtime.threads import as_worker, map_threads

Fitted = TypeVar("Fitted", bound=Estimator)


class Outcome(NamedTuple):
    result: Any  # a fitted estimator, or the error that the fit raised
    warnings: list[PredVARWarning]


class FitManyError(ValueError):
    """Some data sets could not be fitted. The fits of the others are not lost.

    Parameters
    ----------
    models, errors
        They become the attributes of those names.

    Attributes
    ----------
    models : list
        The fitted estimators, in order, with None for each data set that failed.
    errors : dict of int to Exception
        What went wrong, by the index of the data set.
    """

    def __init__(self, models: list, errors: dict[int, BaseException]) -> None:
        first = min(errors)
        others = f" So did data sets {list_names(sorted(errors)[1:])}." if len(errors) > 1 else ""
        super().__init__(
            f"Data set {first} failed: {errors[first]}{others} The other fits are in this error's "
            "`models`."
        )
        self.models = models
        self.errors = errors

    def __reduce__(self) -> tuple:
        return type(self), (self.models, self.errors)


def fit_many(
    estimator: Fitted, datasets: Iterable[Any], n_jobs: int = -1, *, client: Any = None
) -> list[Fitted]:
    """Return a fitted copy of the estimator for each data set, in order.

    Each equals a single fit to rounding, except that `partial_fit` cannot continue it.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao or OneShot
        It gives the method and its arguments, and is left as it is. With
        `progress=True`, a bar counts the data sets.
    datasets : iterable
        Each item is anything that `fit` takes. Slices of one array are not copied.
    n_jobs : int, default -1
        The number of threads; -1 is one for each core, -2 one fewer, and so on.
    client : dask.distributed.Client or None
        Run the fits on this cluster instead. A data set may then be a future.

    Returns
    -------
    list of estimators
        One for each data set, in their order.

    Raises
    ------
    FitManyError
        After all the data sets were tried, if any failed. It holds the fits of the others.

    Examples
    --------
    >>> from predvar import PredVAR, datasets, fit_many
    >>> Y, _ = datasets.planted(5000, 10, 3, 2, seed=0)
    >>> windows = [Y[start : start + 1000] for start in range(0, 4001, 500)]
    >>> len(fit_many(PredVAR(3, 2), windows))
    9
    """
    check_estimator(estimator)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a positive integer, or -1 for all cores, but is {n_jobs!r}."
        )
    is_one = is_frame(datasets) or getattr(datasets, "ndim", 3) == 2 or starts_with_time(datasets)
    if is_one or not isinstance(datasets, Iterable):
        raise TypeError(
            "datasets must hold several tables, such as a list of them. For one, use fit."
        )
    settings = estimator._settings()
    items = list(datasets)
    fit_one = partial(_fit_one, estimator._unfitted(), settings._replace(progress=False))
    with progress_bar(settings.progress):
        if client is not None:
            outcomes = _on_cluster(fit_one, items, client)
        else:
            threads = int(n_jobs) if n_jobs > 0 else max(n_cores() + 1 + int(n_jobs), 1)
            with as_worker():
                outcomes = map_threads(fit_one, items, "data sets", threads)

    results = [outcome.result for outcome in outcomes]
    errors = {i: result for i, result in enumerate(results) if isinstance(result, BaseException)}
    _pass_on_warnings([outcome.warnings for outcome in outcomes])
    if errors:
        models = [None if index in errors else result for index, result in enumerate(results)]
        raise FitManyError(models, errors) from errors[min(errors)]
    return results


def _fit_one(template: Estimator, settings: Settings, Y: Any) -> Outcome:
    model = object.__new__(type(template))  # a copy, at a tenth of the cost of copy.copy
    vars(model).update(vars(template))
    with collected_warnings() as heard:
        try:
            return Outcome(model._fit_to(Y, continuable=False, settings=settings), heard)
        except Exception as error:
            return Outcome(error, heard)


def _fit_remotely(pickled: bytes, Y: Any) -> Outcome:
    with as_worker():
        return pickle.loads(pickled)(Y)


def _on_cluster(fit_one: Callable[[Any], Outcome], items: list, client: Any) -> list[Outcome]:
    if not hasattr(client, "submit"):
        raise TypeError(f"client must be a dask.distributed.Client, but is {client!r}.")
    if any(map(is_dask, items)):
        raise TypeError(
            "A Dask array is already spread over the cluster: pass each one to fit, or leave out "
            "`client`."
        )
    pickled = pickle.dumps(fit_one)
    futures = [client.submit(_fit_remotely, pickled, Y, pure=False) for Y in items]
    outcomes: list[Outcome] = []
    try:
        for future in futures:
            report("data sets", len(outcomes), len(items))
            try:
                outcomes.append(future.result())
            except Exception as error:  # such as a data set that keeps killing its worker
                outcomes.append(Outcome(error, []))
    finally:
        for future in futures:
            future.release()
    return outcomes


def _pass_on_warnings(by_data_set: list[list[PredVARWarning]]) -> None:
    """Give each kind of warning once, with the data sets that it concerns."""
    kinds: dict[type, tuple[PredVARWarning, list[int]]] = {}
    for index, heard in enumerate(by_data_set):
        for warning in heard:
            _, indices = kinds.setdefault(type(warning), (warning, []))
            if index not in indices[-1:]:
                indices.append(index)
    for warning, indices in kinds.values():
        first, *others = indices
        likewise = f" Likewise for data sets {list_names(others)}." if others else ""
        warn(f"Data set {first}: {warning}{likewise}", type(warning))
