"""What the pictures share: axes, time along x, names as plain text, and argument checks."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from predvar._data.channel_names import list_names
from predvar._data.rows import Rows
from predvar._estimators.estimator import Estimator
from predvar._model.model import Model
from predvar._runtime.errors import import_extra

# Without these, matplotlib reads "$a_1$" as a formula.
PLAIN = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 32  # characters; a longer label would squeeze the axes


def new_axes(given: Any, shape: tuple[int, ...], size: tuple[float, float], **options: Any) -> Any:
    """Return the given axes, or new ones: one if `shape` is (), else an array of that shape."""
    if given is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        given = pyplot.subplots(*shape, figsize=size, layout="constrained", **options)[1]
    axes = np.asarray(given, dtype=object)
    count = math.prod(shape)
    kind = import_extra("matplotlib.axes", "plot").Axes
    if not all(isinstance(ax, kind) for ax in axes.flat):
        raise TypeError(f"Expected matplotlib axes to draw on, but got {given!r:.60}.")
    if axes.size != count or (len(shape) == axes.ndim and axes.shape != shape):
        wanted = f"axes of shape {shape}" if shape else "one axes"
        raise ValueError(f"This picture needs {wanted}, but got shape {axes.shape}.")
    return axes.reshape(shape) if shape else axes.item()


def model_of(estimator: Any, *, dynamic: bool = True) -> Model:
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"Expected a fitted estimator, such as PredVAR().fit(Y) or a monitor's estimator_, "
            f"but got a {type(estimator).__name__}."
        )
    model = estimator._model()
    if dynamic and model.n_components == 0:
        raise ValueError(
            "The fit found no dynamics, so there are no latent variables to draw. "
            "plot.selection shows how the sizes scored."
        )
    return model


def read_run(estimator: Any, Y: Any) -> Rows:
    rows = estimator._rows(Y)
    if rows.listed:
        raise ValueError(f"Expected one table, but got a list of {len(Y)} runs. Pass one of them.")
    return _in_memory(rows)


def read_runs(estimator: Any, Y: Any) -> Rows:
    return _in_memory(estimator._rows(Y))


def _in_memory(rows: Rows) -> Rows:
    if rows.is_lazy:
        raise TypeError("A picture needs its rows in memory. Pass a slice: Y[:5000].compute().")
    rows.refuse_bad_cells()
    return rows.gathered()


def channel_labels(estimator: Any, positions: Iterable[int]) -> list[str]:
    """Return the names of some channels, or the coordinates of some cells."""
    known = estimator._names or range(estimator.n_features_in_)
    names = [str(known[j]) for j in positions]
    half = _LONGEST_NAME // 2  # tags tend to differ at either end
    return [n if len(n) <= _LONGEST_NAME else f"{n[: half - 1]}…{n[-half:]}" for n in names]


def choose(what: str, wanted: Any, names: Sequence, default: Iterable[int]) -> list[int]:
    """Return the positions of the wanted names; an integer that is no name is a position."""
    if wanted is None:
        return list(default)
    position = {str(name): j for j, name in enumerate(names)}
    chosen = []
    for item in wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]:
        if str(item) in position:
            chosen.append(position[str(item)])
        elif isinstance(item, Integral) and 0 <= int(item) < len(names):
            chosen.append(int(item))
        else:
            raise ValueError(
                f"{what} has {item!r}, but takes positions from 0 to {len(names) - 1} or the "
                f"names {list_names(names)}."
            )
    if not chosen:
        raise ValueError(f"{what} is empty, so there is nothing to draw.")
    return chosen


def time_axis(rows: Rows) -> tuple[np.ndarray, str]:
    """Return where each row goes along x, and what to call that."""
    times = rows.labels[0].times
    index = rows.labels[0].index
    if times is not None:
        is_elapsed = times.wall.dtype.kind == "m"
        return (times.wall / np.timedelta64(1, "s"), "seconds") if is_elapsed else (times.wall, "")
    if index is not None and index.dtype.kind in "iuf" and (np.diff(index) > 0).all():
        return index.to_numpy(dtype=float), "row" if index.name is None else str(index.name)
    return np.arange(rows.runs[0].shape[0]), "row"


def label_time(column: Sequence, x: np.ndarray, label: str) -> None:
    """Finish the x axis of some axes that lie one above the other."""
    dates = import_extra("matplotlib.dates", "plot")
    for ax in column:
        ax.margins(x=0)
        if x.dtype.kind == "M":
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    column[-1].set_xlabel(label, **PLAIN)


def label_ticks(axis: Any, labels: Sequence, most: int) -> None:
    """Put labels at 0, 1, 2 and so on, skipping evenly if there are more than `most`."""
    step = math.ceil(len(labels) / most)
    axis.set_ticks(range(0, len(labels), step), [*map(str, labels[::step])], **PLAIN)


def legend_above(ax: Any, source: Any = None) -> None:
    """Explain above `ax` what it shows, or what the axes `source` show."""
    entries = (source or ax).get_legend_handles_labels()
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(*entries, ncols=5, frameon=False, columnspacing=1, handlelength=1.2, **place)
