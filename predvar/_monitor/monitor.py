"""The monitor itself: it reads the input, wires the parts together, and is saved."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.rows import Rows
from predvar._data.settings import check_choice, check_share
from predvar._data.subseries import by_subseries, subseries
from predvar._data.time_grid import on_grid
from predvar._estimators.estimator import Estimator
from predvar._estimators.meta import MetaEstimator
from predvar._estimators.methods import check_estimator
from predvar._estimators.protocol import clone
from predvar._fit.fitting import fit_rows
from predvar._fit.refit import refit_folds
from predvar._frames.reading import read_rows, split_runs
from predvar._gaps.fitting import fit_through_gaps
from predvar._monitor.chart import Check, Limits, newest_weight
from predvar._monitor.frozen import allowed_repeats, report_frozen
from predvar._monitor.limits import cross_validate, needs_factors
from predvar._monitor.live import LiveMonitor, State
from predvar._monitor.rounding import find_rounding, read_resolution, spread_out
from predvar._monitor.saving import plain_arguments
from predvar._monitor.system import System, measure_slack
from predvar._runtime.errors import collected_warnings, warn
from predvar._runtime.threads import one_blas_thread

_HALF_LIVES = 5  # the latest rows, which hold 97% of the weight, set the limits
_SUSPECT_SHARE = 0.03  # of rows that alarm, from which on they are looked at for rounding


@dataclass(eq=False, repr=False)
class Monitor(MetaEstimator[State]):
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

    estimator: Estimator | None = None
    alpha: float = 0.01
    _: KW_ONLY
    smoothing: float | None = None
    resolution: Any = None

    def fit(self, Y: Any, y: Any = None) -> Self:
        """Fit the model to normal operation, set the limits, and return self.

        Each fifth of the rows is checked by a model of the same size fitted to the others. A
        limit is the quantile of a scaled chi-squared with the mean and variance of those values.
        With fewer than two rows a channel, `max_rank` is set to just below their number, so that
        the static covariance is a few factors plus a diagonal, unless there is a `half_life`.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
        y : ignored
        """
        alpha = check_share("alpha", self.alpha, 0.01)
        weight = newest_weight(self.smoothing)
        template = check_estimator(self.estimator, optional=True)
        settings = template._settings()
        with collected_warnings():  # the fit will give them
            rows = _in_reach(partial(read_rows, missing=settings.missing), Y)
        resolution = read_resolution(self.resolution, rows.names, rows.n_channels)
        with collected_warnings() as heard:
            fitted = clone(template)._fit_to(Y, continuable=False)  # so it keeps no rows
            # Forgetting needs the moments of all the channels, so it keeps its dense covariance.
            if needs_factors(fitted._model()) and not settings.half_life:
                heard.clear()
                fitted = clone(template, max_rank=fitted.n_features_in_ - 1)._fit_to(Y, False)
        for warning in heard:
            warn(str(warning), type(warning))
        model = fitted._model()
        fills = fitted.missing == "fill"
        if np.all(resolution > 10 * model.scale):
            raise ValueError(
                f"resolution={self.resolution!r:.60} would round every channel to a constant. It "
                "is the step between values, such as 0.01, and not a number of digits."
            )
        # Without their labels, so that no fold takes its held-out block for a jump in time.
        given = rows
        rows = replace(on_grid(rows)[0], labels=()) if fills else subseries(rows, model.lag)
        none = np.empty((model.n_components, 0))
        slack = measure_slack(model, rows.segments(0))
        system = System(model, fills, slack, resolution, none, none)
        consecutive = given.without_gaps() if rows.interleaving else rows
        repeats = allowed_repeats(consecutive.segments(0), resolution)
        if settings.half_life:  # older rows may be of a process that the model has forgotten
            recent = math.ceil(min(_HALF_LIVES * settings.half_life * model.lag, rows.n_rows))
            rows = rows.within((rows.n_rows - recent, rows.n_rows))
        fit = fit_through_gaps if fills else fit_rows
        with one_blas_thread:
            system, chart = cross_validate(
                system, rows, refit_folds(rows, fitted._settings(), model, fit), alpha, weight
            )
        rounding = find_rounding(rows.take(spread_out(rows.n_rows)))
        self._state = State(fitted, system, chart, rounding, repeats)
        return self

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
        rows = self._rows(Y)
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
        check_choice("index", index, Limits._fields)
        rows = self._rows(Y)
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

    def _arguments_to_save(self) -> dict[str, Any]:
        return plain_arguments(self)

    def _rows(self, Y: Any) -> Rows:
        rows = _in_reach(self._fitted().estimator._rows, Y)
        rows.refuse_bad_cells()
        return rows

    def _check(self, rows: Rows) -> list[Check]:
        state = self._fitted()
        checks = []
        warned = False
        lag = state.system.model.lag
        for values, breaks, place in _series(rows, lag):
            indices = by_subseries(state.system.indices, lag, values, breaks)
            found = state.chart.check(state.system, indices, breaks)
            checks.append(Check(*(each[place] for each in found)))
            report_frozen(values, found.alarm, state.allowed_repeats, state.estimator._names)
            if not warned and found.alarm.sum() > _SUSPECT_SHARE * len(found.alarm):
                alarmed = np.flatnonzero(found.alarm)
                sample = np.asarray(values[alarmed[spread_out(len(alarmed))]], float)
                warned = state.report_rounding(sample)
        return checks

    def _contributions(self, rows: Rows, index: str) -> list[np.ndarray]:
        _, system, chart, *_ = self._fitted()
        return [
            chart.contributions(system, values, breaks, index)[place]
            for values, breaks, place in _series(rows, system.model.lag)
        ]


def _series(rows: Rows, lag: int) -> list[tuple[Any, list[int], Any]]:
    """Return each run, the rows that begin a new series in it, and where the user's rows lie."""
    places = [slice(None)] * len(rows.runs)
    if rows.missing == "fill" or lag > 1:
        rows, places = on_grid(rows)
    return list(zip(rows.runs, rows.breaks(), places, strict=True))


def _in_reach(read: Callable[[Any], Rows], Y: Any) -> Rows:
    if any(map(is_dask, split_runs(Y) or [Y])):
        raise TypeError("A Monitor does not take Dask arrays. Pass Y.compute(), or a memmap.")
    rows = read(Y)
    return rows.gathered() if rows.is_lazy else rows  # an xarray on Dask
