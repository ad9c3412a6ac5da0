"""The monitor itself: it reads the input, wires the parts together, and is saved."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np

from predvar._errors import NotFittedError, collected_warnings, warn
from predvar._estimators.base import Estimator
from predvar._estimators.fitting import fit_folds, fit_rows
from predvar._estimators.methods import PredVAR
from predvar._estimators.protocol import Parameters
from predvar._gaps.fitting import fit_through_gaps
from predvar._gaps.table import on_grid
from predvar._input.arrays import is_dask, split_runs
from predvar._input.rows import Rows, read_rows
from predvar._model.model import Model
from predvar._monitor.chart import Check, Limits, newest_weight
from predvar._monitor.limits import cross_validate, needs_factors
from predvar._monitor.live import LiveMonitor, State
from predvar._monitor.rounding import find_rounding, read_resolution, spread_out
from predvar._monitor.saving import read_parts, write_parts
from predvar._monitor.system import System, measure_slack
from predvar._statistics.sketch import N_FOLDS
from predvar._storage.archive import Archive, Arrays, write_archive
from predvar._threads import one_blas_thread

_HALF_LIVES = 5  # the latest rows, which hold 97% of the weight, set the limits
_SUSPECT_SHARE = 0.03  # of rows that alarm, from which on they are looked at for rounding


class Monitor(Parameters):
    """Raise an alarm when new rows depart from normal operation, and say which channels did.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None
        A copy of it is fitted. None stands for `PredVAR()`. Its `missing` also decides whether
        new rows may have gaps; with "fill", a row is checked by the sensors that it has.
    alpha : float, default 0.01
        The share of normal rows that may exceed each limit.
    smoothing : float or None, default None
        A half-life in rows. Each index is then an exponentially weighted mean, which finds small
        lasting faults, but alarms later and for longer.
    resolution : float, array of shape (n_channels,), dict or None, default None
        The step to which new rows are rounded, such as 0.01, if the training rows are not. A
        dict or a pandas series gives it by name, for some of the channels.

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import Monitor, PredVAR
    >>> noise = np.random.default_rng(0).standard_normal((1000, 4))
    >>> Y = np.sin(np.arange(1000) / 5)[:, None] + 0.1 * noise
    >>> monitor = Monitor(PredVAR(1, 2)).fit(Y[:800])
    >>> Y[900:, 2] += 1.5  # a sensor bias
    >>> bool(monitor.check(Y[800:]).alarm[100:].all())
    True
    >>> int(monitor.contributions(Y[800:])[100:].mean(axis=0).argmax())
    2
    """

    _state: State | None = None

    def __init__(
        self,
        estimator: Estimator | None = None,
        alpha: float = 0.01,
        *,
        smoothing: float | None = None,
        resolution: Any = None,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.smoothing = smoothing
        self.resolution = resolution

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Fit the model to normal operation, set the limits, and return self.

        Each fifth of the rows is checked by a model of the same size fitted to the others. A
        limit is the quantile of a scaled chi-squared with the mean and variance of those values.
        With fewer than two rows a channel, `max_rank` is set to just below their number, so that
        the static covariance is a few factors plus a diagonal.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        y : ignored
        """
        if not isinstance(self.alpha, Real) or not 0 < float(self.alpha) < 1:
            raise ValueError(
                f"alpha must lie between 0 and 1, such as 0.01, but is {self.alpha!r}."
            )
        template = PredVAR() if self.estimator is None else self.estimator
        if not isinstance(template, Estimator):
            raise TypeError(
                "estimator must be one of predvar's, such as PredVAR(3, 2), but is "
                f"{template!r:.60}."
            )
        alpha, weight = float(self.alpha), newest_weight(self.smoothing)
        settings = template._settings()
        with collected_warnings():  # the fit will give them
            rows = _read_rows(Y, settings.missing)
        resolution = read_resolution(self.resolution, rows.names, rows.n_channels)
        with collected_warnings() as heard:
            fitted = _changed(template)._fit_to(Y, continuable=False)  # so it keeps no rows
            if needs_factors(fitted._result().model):
                heard.clear()
                fitted = _changed(template, max_rank=fitted.n_features_in_ - 1)._fit_to(Y, False)
        for warning in heard:
            warn(str(warning), type(warning))
        model, fills = fitted._result().model, fitted.missing == "fill"
        if np.all(resolution > 10 * model.scale):
            raise ValueError(
                f"resolution={self.resolution!r:.60} would round every channel to a constant. It "
                "is the step between values, such as 0.01, and not a number of digits."
            )
        # Without their labels, so that no fold takes its held-out block for a jump in time.
        rows = dataclasses.replace(on_grid(rows)[0], labels=()) if fills else rows.without_gaps()
        none, slack = np.empty((model.n_components, 0)), measure_slack(model, rows.segments(0))
        system = System(model, fills, slack, resolution, none, none)
        if settings.half_life:  # older rows may be of a process that the model has forgotten
            recent = math.ceil(min(_HALF_LIVES * settings.half_life, rows.n_rows))
            rows = rows.within((rows.n_rows - recent, rows.n_rows))
        with one_blas_thread:
            system, chart = cross_validate(system, rows, _refits(fitted, rows), alpha, weight)
        rounding = find_rounding(rows.take(spread_out(rows.n_rows)))
        self._state = State(fitted, system, chart, rounding)
        return self

    @property
    def estimator_(self) -> Estimator:
        """A copy of the fitted estimator; changing it does not change the monitor."""
        return copy.copy(self._fitted().estimator)

    @property
    def limits_(self) -> Limits:
        """The control limits `.dynamic`, `.static` and `.combined`, as `fit` set them."""
        return self._fitted().chart.limits

    @property
    def n_features_in_(self) -> int:
        """The number of channels."""
        return self._fitted().estimator.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the channels, where the estimator has them."""
        return self._fitted().estimator.feature_names_in_

    def check(self, Y: Any) -> Any:
        """Return the indices and the alarm of each row.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them

        Returns
        -------
        Check, or a list with one for each run
            `.dynamic`, `.static`, `.combined` and `.alarm`, each of shape (n,): arrays, or for a
            frame series of its library.
        """
        rows = self._read(Y)
        found = [
            Check(*map(labels.wrap_series, each, Check._fields))
            for each, labels in zip(self._check(rows), rows.labels, strict=True)
        ]
        return rows.like_input(found)

    def contributions(self, Y: Any, index: str = "combined") -> Any:
        """Return how far an index would fall if one channel alone were corrected.

        The correction is the best constant offset, begun in that row or in any earlier one. So a
        biased sensor has the largest contribution, both as the bias sets in and while it lasts.
        With `smoothing`, contributions are smoothed as the indices are.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        index : {"combined", "dynamic", "static"}

        Returns
        -------
        The same kind and shape as Y
            Between 0 and the index, and NaN where that is or the cell is missing. They do not add
            up to the index.
        """
        check_index(index)
        rows = self._read(Y)
        return rows.like_input(rows.wrapped(self._contributions(rows, index)))

    def live(self) -> LiveMonitor:
        """Return a checker for rows that arrive one at a time; each call starts a new series.

        Examples
        --------
        >>> import numpy as np
        >>> from predvar import Monitor, PredVAR
        >>> noise = np.random.default_rng(0).standard_normal((1000, 4))
        >>> Y = np.sin(np.arange(1000) / 5)[:, None] + 0.1 * noise
        >>> monitor = Monitor(PredVAR(1, 2)).fit(Y[:800])
        >>> live = monitor.live()
        >>> [live.check(row).alarm for row in Y[800:]] == monitor.check(Y[800:]).alarm.tolist()
        True
        """
        return LiveMonitor(self._fitted())

    def save(self, path: str | os.PathLike) -> None:
        """Write the monitor to one .npz file, which `predvar.load` reads."""
        if type(self) is not Monitor:
            raise TypeError(
                f"Cannot save a {type(self).__name__}: a file holds no code. Use pickle for it."
            )
        arrays: Arrays = {}
        write_archive(
            path, write_parts(self._fitted(), self.get_params(deep=False), arrays), arrays
        )

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        allow_nan = getattr(self.estimator, "missing", "raise") != "raise"
        return Tags(None, TargetTags(required=False), input_tags=InputTags(allow_nan=allow_nan))

    def _fitted(self) -> State:
        if self._state is None:
            raise NotFittedError(
                "This Monitor is not fitted yet. Call fit with rows of normal operation."
            )
        return self._state

    def _read(self, Y: Any) -> Rows:
        fitted = self._fitted().estimator
        keep_ends = fitted.missing != "raise"
        rows = _read_rows(Y, fitted.missing, fitted._names, fitted._n_channels, keep_ends=keep_ends)
        rows.refuse_bad_cells()
        return rows

    def _check(self, rows: Rows) -> list[Check]:
        state, checks, warned = self._fitted(), [], False
        for values, breaks, place in _series(rows):
            found = state.chart.check(state.system, state.system.indices(values, breaks), breaks)
            checks.append(Check(*(each[place] for each in found)))
            if not warned and found.alarm.sum() > _SUSPECT_SHARE * len(found.alarm):
                alarmed = np.flatnonzero(found.alarm)
                sample = np.asarray(values[alarmed[spread_out(len(alarmed))]], float)
                warned = state.report_rounding(sample)
        return checks

    def _contributions(self, rows: Rows, index: str) -> list[np.ndarray]:
        _, system, chart, _ = self._fitted()
        return [
            chart.contributions(system, values, breaks, index)[place]
            for values, breaks, place in _series(rows)
        ]


def read_monitor(archive: Archive, record: Any) -> Monitor:
    state, params = read_parts(archive, record)
    monitor = Monitor(**params)
    monitor._state = state
    return monitor


def _series(rows: Rows) -> list[tuple[Any, list[int], Any]]:
    """Return each run, the rows that begin a new series in it, and where the user's rows lie."""
    rows, places = (
        on_grid(rows) if rows.missing == "fill" else (rows, [slice(None)] * len(rows.runs))
    )
    return list(zip(rows.runs, rows.breaks(), places, strict=True))


def check_index(index: Any) -> None:
    if not isinstance(index, str) or index not in Limits._fields:
        raise ValueError(f"index must be one of {Limits._fields}, but is {index!r}.")


def _read_rows(Y: Any, *args: Any, **options: Any) -> Rows:
    if any(map(is_dask, split_runs(Y) or [Y])):
        raise TypeError("A Monitor does not take Dask arrays. Pass Y.compute(), or a memmap.")
    rows = read_rows(Y, *args, **options)
    return rows.gathered() if rows.is_lazy else rows  # an xarray on Dask


def _changed(estimator: Estimator, **changes: Any) -> Estimator:
    """Return an unfitted copy, with those of the changes that its class has arguments for."""
    params = copy.deepcopy(estimator.get_params())
    return type(estimator)(**{name: changes.get(name, value) for name, value in params.items()})


def _refits(fitted: Estimator, rows: Rows) -> Iterator[Model | ValueError]:
    """Yield a model like the fitted one without each block of the rows, or why there is none."""
    fit, fills = fitted._result(), fitted.missing == "fill"
    fitter = partial(fit_through_gaps, fit_rows=fit_rows) if fills else None
    dynamics = ("loadings", "weights", "coefs", "innovation_cov", "lag_cov")
    none = {} if fit.model.n_components else {name: getattr(fit.model, name) for name in dynamics}
    for model in fit_folds(rows, fitted._settings(), fit, N_FOLDS, fitter):
        yield model if isinstance(model, ValueError) else dataclasses.replace(model, **none)
