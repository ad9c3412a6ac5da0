"""The public class `Monitor`, which reads the input and labels the results.

The package's __init__.py has a map of the modules that do the work.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from predvar._data.arrays import is_dask
from predvar._data.rows import Rows
from predvar._data.time_grid import on_grid
from predvar._estimators.estimator import Estimator
from predvar._estimators.meta import MetaEstimator
from predvar._estimators.methods import check_estimator
from predvar._frames.plain_arrays import split_runs
from predvar._frames.reading import read_rows
from predvar._monitor.chart import Check, Limits, newest_weight
from predvar._monitor.frozen import warn_if_frozen
from predvar._monitor.live import LiveMonitor
from predvar._monitor.resolution import read_resolution, refuse_coarse_resolution
from predvar._monitor.rounding import sample_positions, warn_if_rounded
from predvar._monitor.saving import plain_arguments
from predvar._monitor.state import State
from predvar._monitor.training import fit_estimator, train
from predvar._runtime.arguments import check_choice, check_share
from predvar._runtime.errors import collected_warnings

# The rows that alarm are tested for rounding only if they are more than this share of a run.
_SUSPICIOUS_ALARM_RATE = 0.03


@dataclass(eq=False, repr=False)
class Monitor(MetaEstimator[State]):
    """Raise an alarm when new rows depart from normal operation, and say which channels did.

    Each row gets a dynamic index, for how badly its latent variables were predicted, and a static
    index, for how far the relations between its channels are broken. It alarms when their sum
    exceeds a limit that was set by cross-validation on the training rows.

    Parameters
    ----------
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None
        A copy of it is fitted. None stands for `PredVAR()`. Its `missing` also decides whether
        new rows may have gaps; with "fill", a row is checked by the sensors that it has.
    alpha : float, default 0.01
        The share of normal rows that may exceed each limit.
    smoothing : float or None, default None
        A half-life in rows. Each index is then an exponentially weighted moving average, which
        finds small lasting faults, but alarms later and for longer.
    resolution : float, array of shape (n_channels,), dict or None, default None
        The step to which new rows are rounded, such as 0.01, if the training rows are not. A
        dict or a pandas series gives it by name, for some of the channels.

    Attributes
    ----------
    estimator_ : estimator
        A copy of the fitted estimator.
    limits_ : Limits
        The control limits `.dynamic`, `.static` and `.combined`.
    n_features_in_ : int
        The number of channels.
    feature_names_in_ : array of shape (n_channels,)
        The names of the channels, where the estimator has them.

    References
    ----------
    Box, G. E. P. (1954). Some theorems on quadratic forms applied in the study of analysis of
    variance problems, I. Annals of Mathematical Statistics 25, 290-302.

    Roberts, S. W. (1959). Control chart tests based on geometric moving averages. Technometrics 1,
    239-250.

    Alcala, C. F. and Qin, S. J. (2009). Reconstruction-based contribution for process monitoring.
    Automatica 45, 1593-1600.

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
        """Fit the model to normal operation, and set the limits.

        Each fifth of the rows is checked by a model of the same size fitted to the others. A
        limit is the quantile of a scaled chi-squared with the mean and variance of those values
        (Box, 1954), or their own quantile if a few outliers would decide that variance.

        With fewer than two rows per channel, `max_rank` is set to one less than the number of
        channels, so that the static covariance is a few factors plus a diagonal. That is not done
        if the estimator has a `half_life`.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            Rows of normal operation, in the order of time. A list holds separate runs.
        y : ignored
            It is there for scikit-learn's pipelines.

        Returns
        -------
        Monitor
            This monitor, fitted.

        Raises
        ------
        ValueError
            If an argument is out of range, or there are too few rows to cross-validate.
        TypeError
            If Y is a Dask array.

        Warns
        -----
        DataWarning
            If outliers, upsets or drift in Y have raised the limits grossly, or if the limits rest
            on only some of the five blocks.
        """
        alpha = check_share("alpha", self.alpha, 0.01)
        ewma_weight = newest_weight(self.smoothing)
        template = check_estimator(self.estimator, optional=True)
        read = partial(read_rows, missing=template._settings().missing)
        with collected_warnings():  # the estimator's fit will give the same warnings
            rows = _read_without_dask(read, Y)
        resolution = read_resolution(self.resolution, rows.names, rows.n_channels)

        fitted = fit_estimator(template, Y)
        refuse_coarse_resolution(resolution, fitted._model().scale, argument=self.resolution)
        self._state = train(
            fitted, rows, alpha=alpha, ewma_weight=ewma_weight, resolution=resolution
        )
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
            The rows to check, in the order of time. Each run begins a new series.

        Returns
        -------
        Check, or a list with one for each run
            `.dynamic`, `.static`, `.combined` and `.alarm`, each of shape (n,): arrays, or for a
            frame series of its library.

        Warns
        -----
        DataWarning
            If a channel repeats one value, without an alarm, far longer than it did in training,
            or if the rows have so many fewer digits than the training rows that they alarm.
        """
        rows = self._rows(Y)
        labelled = []
        for check, labels in zip(self._check(rows), rows.labels, strict=True):
            fields = check._asdict().items()
            labelled.append(Check._make(labels.wrap_series(each, name) for name, each in fields))
        return rows.like_input(labelled)

    def contributions(self, Y: Any, index: str = "combined") -> Any:
        """Return how far an index would fall if one channel alone were corrected.

        These are reconstruction-based contributions (Alcala and Qin, 2009). The correction is the
        best constant offset, begun in that row or in any earlier one. So a biased sensor has the
        largest contribution, both as the bias sets in and while it lasts. With `smoothing`,
        contributions are smoothed as the indices are.

        Parameters
        ----------
        Y : array, memmap or frame of shape (n, n_channels), or a list of them
            The rows to explain, in the order of time. Each run begins a new series.
        index : {"combined", "dynamic", "static"}, default "combined"
            The index whose fall is measured.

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

        Returns
        -------
        LiveMonitor
            Its `check` takes the next row, and its `reset` forgets the past.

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
        """Read new rows, with the channels of the fit, and refuse any bad cell."""
        rows = _read_without_dask(self._fitted().estimator._rows, Y)
        rows.refuse_bad_cells()
        return rows

    def _check(self, rows: Rows) -> list[Check]:
        """Return the check of each run as plain arrays, and give the warnings."""
        state = self._fitted()
        names = state.estimator._names
        checks = []
        has_warned_of_rounding = False
        for run in _runs(rows, state.scorer.model.lag):
            check = state.chart.check(state.scorer, run.values, run.breaks)
            checks.append(Check._make(field[run.given_rows] for field in check))
            warn_if_frozen(run.values, check.alarm, allowed=state.allowed_repeats, names=names)
            alarms_often = check.alarm.sum() > _SUSPICIOUS_ALARM_RATE * len(check.alarm)
            if alarms_often and not has_warned_of_rounding:
                alarmed = np.flatnonzero(check.alarm)
                sample = np.asarray(run.values[alarmed[sample_positions(len(alarmed))]], float)
                has_warned_of_rounding = warn_if_rounded(state, sample)
        return checks

    def _contributions(self, rows: Rows, index: str) -> list[np.ndarray]:
        """Return the (n, p) contributions of each run."""
        state = self._fitted()
        by_run = []
        for run in _runs(rows, state.scorer.model.lag):
            contributions = state.chart.contributions(state.scorer, run.values, run.breaks, index)
            by_run.append(contributions[run.given_rows])
        return by_run


class _Run(NamedTuple):
    """One run of new rows, ready to be checked."""

    values: Any  # (n, p) which may have rows of NaN for times that the user's frame left out
    breaks: list[int]  # the rows that follow a jump in time
    given_rows: Any  # a slice or positions: where the user's own rows lie in `values`


def _runs(rows: Rows, lag: int) -> list[_Run]:
    """Return the runs, on a regular time grid if filling gaps or a lag needs one."""
    given_rows = [slice(None)] * len(rows.runs)
    if rows.missing == "fill" or lag > 1:
        rows, given_rows = on_grid(rows)
    return [_Run._make(each) for each in zip(rows.runs, rows.breaks(), given_rows, strict=True)]


def _read_without_dask(read: Callable[[Any], Rows], Y: Any) -> Rows:
    """Return read(Y). A Dask array is refused, but an xarray that is backed by one is loaded."""
    if any(is_dask(run) for run in split_runs(Y) or [Y]):
        raise TypeError("A Monitor does not take Dask arrays. Pass Y.compute(), or a memmap.")
    rows = read(Y)
    return rows.gathered() if rows.is_lazy else rows
