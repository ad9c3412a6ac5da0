"""Fault detection and diagnosis: a fitted model with frozen control limits."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from predvar._errors import NotFittedError, collected_warnings, warn
from predvar._estimators.base import Estimator
from predvar._estimators.fitted import each_run
from predvar._estimators.loading import read_estimator, read_settings
from predvar._estimators.methods import PredVAR
from predvar._estimators.protocol import Parameters
from predvar._estimators.saving import write_estimator, write_settings
from predvar._input.arrays import Table, is_dask, read_row, refuse_bad_cells, split_runs
from predvar._input.rows import read_rows
from predvar._model.model import Model
from predvar._storage.archive import Archive, Arrays, field, require, write_archive
from predvar._uses.limits import Limits, cross_validated_limits, needs_factors
from predvar._uses.monitoring import Indices, measure_slack


class Check(NamedTuple):
    """What a monitor found: arrays or series, row for row with the data, or numbers for one row.

    Attributes
    ----------
    dynamic
        The squared whitened innovation of the latent variables. NaN unless the row and the
        `order_` rows before it are known.
    static
        The squared whitened static residual. NaN in a row with a gap.
    combined
        Their sum.
    alarm
        Whether the combined index exceeds its limit. Where only the static index is known,
        whether that alone does. False in a row with a gap.
    """

    dynamic: Any
    static: Any
    combined: Any
    alarm: Any


class Monitor(Parameters):
    """Raise an alarm when new rows depart from normal operation, and say which channels did.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None
        A copy of it is fitted. None stands for `PredVAR()`. Its `missing` also decides whether
        new rows may have gaps.
    alpha : float, default 0.01
        The share of normal rows that may exceed each limit.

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

    _state: tuple[Estimator, Indices, Limits] | None = None

    def __init__(self, estimator: Estimator | None = None, alpha: float = 0.01) -> None:
        self.estimator = estimator
        self.alpha = alpha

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
        for run in split_runs(Y) or [Y]:
            _refuse_dask(run)
        with collected_warnings() as heard:
            fitted = _changed(template)._fit_to(Y, continuable=False)  # so it keeps no rows
            if needs_factors(fitted._result().model):
                heard.clear()
                fitted = _changed(template, max_rank=fitted.n_features_in_ - 1)._fit_to(Y, False)
        for warning in heard:
            warn(str(warning), type(warning))
        with collected_warnings():  # the fit has given them
            rows = read_rows(Y, fitted.missing).without_gaps()
        model = fitted._result().model
        limits = cross_validated_limits(model, rows, partial(_refit, fitted), float(self.alpha))
        self._state = fitted, Indices(model, measure_slack(model, rows.segments(0))), limits
        return self

    @property
    def estimator_(self) -> Estimator:
        """A copy of the fitted estimator; changing it does not change the monitor."""
        return copy.copy(self._fitted()[0])

    @property
    def limits_(self) -> Limits:
        """The control limits `.dynamic`, `.static` and `.combined`, as `fit` set them."""
        return self._fitted()[2]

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
        self._fitted()

        def one(Y: Any, run: int | None) -> Check:
            table = self._read(Y, run)
            found = self._check(table)
            if table.labels is None:
                return found
            return Check(*map(table.labels.wrap_series, found, Check._fields))

        return each_run(Y, one)

    def contributions(self, Y: Any, index: str = "combined") -> Any:
        """Return how far an index would fall if one channel alone were corrected.

        The correction is the best constant offset, begun in that row or in any earlier one. So a
        biased sensor has the largest contribution, both as the bias sets in and while it lasts.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        index : {"combined", "dynamic", "static"}

        Returns
        -------
        The same kind and shape as Y
            Between 0 and the index, and NaN where that is. They do not add up to the index.
        """
        indices = self._fitted()[1]
        check_index(index)

        def one(Y: Any, run: int | None) -> Any:
            values, labels, breaks = self._read(Y, run)
            found = indices.contributions(values, breaks, index)
            return found if labels is None else labels.wrap(found)

        return each_run(Y, one)

    def live(self) -> "LiveMonitor":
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
        return LiveMonitor(*self._fitted())

    def save(self, path: str | os.PathLike) -> None:
        """Write the monitor to one .npz file, which `predvar.load` reads."""
        if type(self) is not Monitor:
            raise TypeError(
                f"Cannot save a {type(self).__name__}: a file holds no code. Use pickle for it."
            )
        arrays: Arrays = {}
        write_archive(path, _write_monitor(self, arrays), arrays)

    def _fitted(self) -> tuple[Estimator, Indices, Limits]:
        if self._state is None:
            raise NotFittedError(
                "This Monitor is not fitted yet. Call fit with rows of normal operation."
            )
        return self._state

    def _read(self, Y: Any, run: int | None) -> Table:
        _refuse_dask(Y)
        return self._fitted()[0]._read(Y, run)

    def _check(self, table: Table) -> Check:
        _, indices, limits = self._fitted()
        dynamic, static = indices.of_run(table.values, table.breaks)
        combined = dynamic + static
        return Check(dynamic, static, combined, np.fmax(combined, static) > limits.combined)


class LiveMonitor:
    """Checks one series a row at a time, remembering its last rows. `Monitor.live` makes one."""

    def __init__(self, fitted: Estimator, indices: Indices, limits: Limits) -> None:
        self._indices, self._limit = indices, limits.combined
        self._names, self._missing = fitted._names, fitted.missing
        self._n_channels = indices.model.n_channels
        self.reset()

    def reset(self) -> None:
        """Forget the last rows. Call it after a jump in time, which one row cannot show."""
        model = self._indices.model
        self._history = np.full((model.order, model.n_components), np.nan)

    def check(self, row: np.ndarray | Mapping | Any) -> Check:
        """Check the next row. One that is refused leaves the checker as it was.

        Parameters
        ----------
        row : array or list of shape (n_channels,), dict, pandas series, or frame of one row
            The last three are matched by name, if the monitor was fitted to a frame.

        Returns
        -------
        Check
            Three floats and a bool: what `Monitor.check` gives for this row of the series.
        """
        values = read_row(row, self._names, self._n_channels)
        if not np.isfinite(values).all():
            refuse_bad_cells(values, missing=self._missing, names=self._names)
            self.reset()
            return Check(np.nan, np.nan, np.nan, False)
        dynamic, static, self._history = self._indices.of_row(values, self._history)
        combined = dynamic + static
        return Check(dynamic, static, combined, combined > self._limit or static > self._limit)


def check_index(index: Any) -> None:
    if not isinstance(index, str) or index not in Limits._fields:
        raise ValueError(f"index must be one of {Limits._fields}, but is {index!r}.")


def _refuse_dask(Y: Any) -> None:
    if is_dask(Y):
        raise TypeError("A Monitor does not take Dask arrays. Pass Y.compute(), or a memmap.")


def _changed(estimator: Estimator, **changes: Any) -> Estimator:
    """Return an unfitted copy, with those of the changes that its class has arguments for."""
    params = copy.deepcopy(estimator.get_params())
    return type(estimator)(**{name: changes.get(name, value) for name, value in params.items()})


def _refit(fitted: Estimator, runs: list[np.ndarray]) -> Model:
    """Fit to other rows with the choices that `fitted` made."""
    size, order = fitted.n_components_, fitted.order_
    changes = {"n_components": size or 1, "order": order or 1, "shrinkage": fitted.shrinkage_}
    smaller = _changed(fitted, **changes, progress=False)._fit_to(runs, continuable=False)
    model = smaller._result().model
    if size:
        return model
    empty = ("loadings", "weights", "coefs", "innovation_cov", "lag_cov")
    return dataclasses.replace(model, **{k: getattr(fitted._result().model, k) for k in empty})


def _write_monitor(monitor: Any, arrays: Arrays) -> dict[str, Any]:
    fitted, indices, limits = monitor._fitted()
    arrays["monitor/limits"] = np.array(limits, np.float64)
    arrays["monitor/slack"] = np.array(indices.slack, np.float64)
    template = monitor.estimator
    return {
        "kind": "monitor",
        "estimator": write_estimator(fitted, arrays),
        "template": None if template is None else write_settings(template, "template", arrays),
        "alpha": float(monitor.alpha),
    }


def read_monitor(archive: Archive, record: Any) -> Any:
    fitted = read_estimator(archive, field(record, "estimator", dict))
    require(fitted._fit is not None, "the monitor has no model")
    limits, slack = archive.floats("monitor/limits", (3,)), archive.floats("monitor/slack", ())
    require((limits >= 0).all() and slack > 0, "a limit is negative")
    template = field(record, "template", dict, None)
    monitor = Monitor(
        None if template is None else read_settings(archive, template),
        field(record, "alpha", float),
    )
    monitor._state = fitted, Indices(fitted._fit.model, float(slack)), Limits(*limits.tolist())
    return monitor
