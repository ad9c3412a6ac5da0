"""Compare a grid of sizes."""

from collections.abc import Iterable
from typing import Any

from predvar._data.row_counts import check_windows, report_losses
from predvar._data.settings import CRITERIA, check_choice, check_count
from predvar._data.subseries import subseries
from predvar._estimators.estimator import Estimator
from predvar._estimators.methods import check_estimator
from predvar._fit.fitting import machine_for, selection_of, space_of
from predvar._fit.sizes.choice import make_grid
from predvar._frames.reading import read_rows
from predvar._gaps.fitting import drawn_rows
from predvar._model.reports import SizeSelection
from predvar._runtime.errors import warn
from predvar._runtime.progress import progress_bar
from predvar._runtime.threads import one_blas_thread
from predvar._runtime.warnings import GridEdgeWarning, UnconvergedRefitsWarning


def select_size(
    Y: Any,
    n_components: int | Iterable[int] = range(1, 9),
    orders: int | Iterable[int] = range(1, 5),
    criterion: str = "hq",
    *,
    estimator: Estimator | None = None,
) -> SizeSelection:
    """Score every size (l, s) of a grid on the same windows, and return the table and the winner.

    A size that the data cannot support scores NaN. A winner on an edge of the grid, beyond which
    the data would allow more, gives a warning.

    Parameters
    ----------
    Y : array, memmap, frame or Dask array of shape (n, n_channels), or a list of them
    n_components, orders : int or iterable of int
        The numbers of latent variables, and the orders, to try.
    criterion : {"hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order", "cv", "factors"}
        The default is "hq". Hannan-Quinn, BIC and AIC count every parameter that the shrinkage
        leaves free. The paper's log-RRMFPE counts only the
        coefficients, and so tends to the largest l on offer. "cv" is the one-step error on
        five held-out blocks, as a share of the error of the mean, and "factors" is that error
        within the channels' common factors, whose number bounds l. Any of the first five also
        gives the tables of the other four.
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None
        Gives the method and its other arguments, such as `missing`; None is `PredVAR()`.

    Returns
    -------
    SizeSelection

    Examples
    --------
    >>> from predvar import datasets, select_size
    >>> Y, _ = datasets.planted(3000, 10, 4, 2, seed=0)
    >>> best = select_size(Y, n_components=range(1, 9), orders=range(1, 5))
    >>> best.n_components, best.order, best.table.shape
    (4, 2, (8, 4))
    """
    components = _sizes("n_components", n_components)
    lags = _sizes("orders", orders)
    settings = check_estimator(estimator, optional=True)._settings()
    if not isinstance(settings.start, str):
        raise ValueError("An init array fixes one size. Give select_size a named init instead.")
    criterion = check_choice("criterion", criterion, CRITERIA)
    settings = settings._replace(n_components=None, order=lags[0], criterion=criterion)
    given = read_rows(Y, settings.missing).without_short_runs(lags[0], settings.lag)
    rows = subseries(given, settings.lag)
    with one_blas_thread, progress_bar(settings.progress):
        if settings.missing == "fill":
            rows = drawn_rows(given, settings._replace(order=None, criterion=None))
        space = space_of(rows, settings._replace(order=lags[-1 if settings.half_life else 0]))
        check_windows(rows.row_counts, rows.n_windows(lags[0]), 1, lags[0])
        grid = make_grid(space, settings, machine_for(space), components, lags)
    top = max((order for order in lags if grid.most_components[order]), default=lags[0])
    report_losses(rows.row_counts, rows.n_windows(top), top)
    best = selection_of(grid, allow_none=True)
    if not best.feasible.any() and criterion != "factors":
        raise ValueError(
            "No size of the grid is feasible: the data has too few rows, or too low a rank, for "
            f"even n_components={components[0]} and order={lags[0]}. Try smaller sizes."
        )
    if grid.n_unconverged:
        warn(
            f"{grid.n_unconverged} of {best.feasible.sum()} fits did not converge, so their scores "
            "may be too high. Use PredVAR(solver='ml'), or raise max_iter.",
            UnconvergedRefitsWarning,
        )
    _report_edge("n_components", best.n_components, components, max(grid.most_components.values()))
    _report_edge("orders", best.order, lags, float("inf"))
    return best


def _sizes(name: str, sizes: Any) -> list[int]:
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not listed:
        raise ValueError(f"{name} is empty. Give it at least one size, such as range(1, 5).")
    return sorted({check_count(f"Each of {name}", size) for size in listed})


def _report_edge(name: str, winner: int, sizes: list[int], most: float) -> None:
    if len(sizes) > 1 and (1 < winner == sizes[0] or most > winner == sizes[-1]):
        warn(
            f"The best size is on the edge of the grid ({winner} in {name}), so a better one may "
            f"lie beyond it. Widen {name}.",
            GridEdgeWarning,
        )
