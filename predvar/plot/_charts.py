"""Pictures of a monitor at work: control charts and contributions."""

from typing import Any

import numpy as np

from predvar._data.rows import Rows
from predvar._frames.plain_arrays import split_runs
from predvar._monitor.chart import Limits
from predvar._monitor.monitor import Monitor
from predvar._runtime.arguments import check_choice, check_count
from predvar.plot._axes import (
    channel_labels,
    label_ticks,
    label_time,
    legend_above,
    new_axes,
    time_axis,
)


def control_chart(
    monitor: Monitor,
    Y: Any,
    *,
    indices: Any = ("dynamic", "static", "combined"),
    axes: Any = None,
) -> np.ndarray:
    """Draw each index with its limit, and mark the alarms on the combined one.

    Parameters
    ----------
    monitor : fitted Monitor
        The monitor that checks the rows.
    Y : array or frame of shape (n, n_channels)
        One run of rows, in memory.
    indices : str or sequence of str
        Any of "dynamic", "static" and "combined".
    axes : array of Axes of shape (len(indices),)
        Where to draw. By default a new figure is made.

    Returns
    -------
    ndarray of Axes, of that shape

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import Monitor, PredVAR, plot
    >>> noise = np.random.default_rng(0).standard_normal((1000, 4))
    >>> Y = np.sin(np.arange(1000) / 5)[:, None] + 0.1 * noise
    >>> plot.control_chart(Monitor(PredVAR(1, 2)).fit(Y[:800]), Y[800:]).shape
    (3,)
    """
    indices = list(indices) if np.iterable(indices) and not isinstance(indices, str) else [indices]
    for index in indices or [indices]:
        check_choice("index", index, Limits._fields)
    run = _read(monitor, Y)
    (found,) = monitor._check(run)
    x, label = time_axis(run)
    axes = new_axes(axes, (len(indices),), (9, 0.8 + 1.7 * len(indices)), sharex=True)
    for ax, index in zip(axes, indices, strict=True):
        values = getattr(found, index)
        limit = getattr(monitor.limits_, index)
        ax.plot(x, values, color="C0", linewidth=0.8)
        ax.axhline(limit, color="0.2", linestyle="--", linewidth=1, label="limit")
        if index == "combined":
            heights = np.fmax(values, found.static)[found.alarm]
            ax.plot(x[found.alarm], heights, ".", color="C3", markersize=3, label="alarm")
        if limit > 0:  # the limit is 0 if the model has no such part
            _log_scale(ax, lowest=limit / 1000)
        ax.set_ylabel(index)
        if len(x) > 1:
            ax.set_xlim(x[0], x[-1])  # the first rows have only a static index
    legend_above(axes[0], axes[indices.index("combined") if "combined" in indices else 0])
    label_time(axes, x, label)
    return axes


def _log_scale(ax: Any, lowest: float) -> None:
    from matplotlib.ticker import LogLocator

    ax.set_yscale("log")
    bottom, top = ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest))
    ax.tick_params(axis="y", which="minor", labelleft=False)
    if top < 300 * bottom:  # the powers of ten alone could leave a single label
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
        ax.yaxis.set_major_formatter("{x:g}")


def contributions(
    monitor: Monitor,
    Y: Any,
    *,
    rows: Any = None,
    index: str = "combined",
    top: int = 10,
    ax: Any = None,
) -> Any:
    """Draw the channels that contribute most to an index, averaged over some rows.

    Parameters
    ----------
    monitor : fitted Monitor
        The monitor that checks the rows.
    Y : array or frame of shape (n, n_channels)
        One run of rows, in memory.
    rows : position, slice, positions or mask, optional
        By default the rows that raised an alarm, or every row if none did.
    index : {"combined", "dynamic", "static"}
        The index whose contributions are drawn.
    top : int, default 10
        How many channels to show.
    ax : Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from predvar import Monitor, PredVAR, plot
    >>> noise = np.random.default_rng(0).standard_normal((1000, 4))
    >>> Y = np.sin(np.arange(1000) / 5)[:, None] + 0.1 * noise
    >>> monitor = Monitor(PredVAR(1, 2)).fit(Y[:800])
    >>> Y[900:, 2] += 1.5  # a sensor bias
    >>> plot.contributions(monitor, Y[800:]).get_yticklabels()[0].get_text()
    '2'
    """
    check_choice("index", index, Limits._fields)
    top = check_count("top", top)
    run = _read(monitor, Y)
    kind = "row"
    if rows is None:
        alarm = monitor._check(run)[0].alarm
        rows = alarm if alarm.any() else slice(None)
        kind = "alarmed row" if alarm.any() else "row"
    (found,) = monitor._contributions(run, index)
    try:
        found = found[np.arange(len(found))[rows].ravel()]
    except (IndexError, TypeError) as error:
        raise ValueError(f"rows must pick by position among {len(found)} rows: {error}") from error
    found = found[~np.isnan(found).all(axis=1)]
    if not len(found):
        raise ValueError(
            f"The {index} index is known in none of those rows. Pass the rows before them too, "
            "or use index='static', which needs no past."
        )
    means = np.nan_to_num(found).mean(axis=0)  # a missing cell contributes nothing
    largest = np.argsort(-means, kind="stable")[:top]
    ax = new_axes(ax, (), (6.4, 1.2 + 0.25 * min(len(largest), 40)))
    ax.barh(np.arange(len(largest)), means[largest], color="C3")
    label_ticks(ax.yaxis, channel_labels(monitor.estimator_, largest), most=40)
    ax.set_ylim(len(largest) - 0.4, -0.6)
    count = f"{len(found)} {kind}{'s' if len(found) > 1 else ''}"
    ax.set_xlabel(f"{index} contribution,\nmean of {count}")
    return ax


def _read(monitor: Any, Y: Any) -> Rows:
    if not isinstance(monitor, Monitor):
        raise TypeError(
            "Expected a fitted monitor, such as Monitor(PredVAR()).fit(Y), but got a "
            f"{type(monitor).__name__}."
        )
    runs = split_runs(Y)
    if runs is not None:
        raise ValueError(
            f"Expected one 2-D table, but got a list of {len(runs)} runs. Pass them one by one."
        )
    return monitor._rows(Y)
