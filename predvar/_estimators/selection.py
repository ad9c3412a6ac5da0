"""The public `select_size`, which scores a grid of sizes that the user lists.

This module checks the arguments and gives the warnings. `predvar._fit.sizes` does the scoring.
"""

import math
from collections.abc import Iterable
from typing import Any

from predvar._data.row_counts import check_windows, report_losses
from predvar._data.settings import CRITERIA
from predvar._data.subseries import subseries
from predvar._estimators.estimator import Estimator
from predvar._estimators.methods import check_estimator
from predvar._fit.fitting import machine_for, space_of
from predvar._fit.sizes.choice import make_grid
from predvar._fit.sizes.factors import FactorGrid
from predvar._frames.reading import read_rows
from predvar._gaps.fitting import drawn_rows
from predvar._model.reports import SizeSelection
from predvar._runtime.arguments import check_choice, check_count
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

    Parameters
    ----------
    Y : array, memmap, frame or Dask array of shape (n, n_channels), or a list of them
        The series, with time down the rows. A list holds separate runs of one process.
    n_components : int or iterable of int, default range(1, 9)
        The numbers of latent variables to try.
    orders : int or iterable of int, default range(1, 5)
        The orders to try.
    criterion : {"hq", "bic", "aic", "rrmfpe", "rrmfpe-first-order", "cv", "factors"}, default "hq"
        What picks the winner. Any of the first five also gives the tables of the other four.

        - "hq" (Hannan-Quinn), "bic" and "aic" count every parameter that the shrinkage leaves free.
        - "rrmfpe" is the paper's criterion, and "rrmfpe-first-order" is its expansion. They count
          only the VAR's coefficients, and so tend to the largest l on offer.
        - "cv" is the one-step error on five held-out blocks, as a share of the error of the mean.
        - "factors" is that error within the channels' common factors, whose number bounds l.
    estimator : PredVAR, LaVAR, DiCCA, BoxTiao, OneShot or None, default None
        Gives the method and its other arguments, such as `missing`. None means `PredVAR()`.

    Returns
    -------
    SizeSelection
        The best `n_components` and `order`, and the `table` of scores, in which lower is better. A
        size that the data cannot support scores NaN. The winner is (0, 0) if no size beats the
        model with no dynamics.

    Raises
    ------
    ValueError
        If the data supports no size of the grid, or if the estimator's `init` is an array.

    Warns
    -----
    ConvergenceWarning
        If the winner is on an edge of the grid beyond which the data would allow more, or if some
        fits did not converge.

    References
    ----------
    Hannan, E. J. and Quinn, B. G. (1979). The determination of the order of an autoregression.

    Onatski, A. (2010). Determining the number of factors from empirical distribution of
    eigenvalues.

    Examples
    --------
    >>> from predvar import datasets, select_size
    >>> Y, _ = datasets.planted(3000, 10, 4, 2, seed=0)
    >>> best = select_size(Y, n_components=range(1, 9), orders=range(1, 5))
    >>> best.n_components, best.order, best.table.shape
    (4, 2, (8, 4))
    """
    components = _checked_sizes("n_components", n_components)
    orders = _checked_sizes("orders", orders)
    lowest_order = orders[0]
    settings = check_estimator(estimator, optional=True)._settings()
    if not isinstance(settings.start, str):
        raise ValueError("An init array fixes one size. Give select_size a named init instead.")
    criterion = check_choice("criterion", criterion, CRITERIA)
    settings = settings._replace(n_components=None, order=lowest_order, criterion=criterion)

    given = read_rows(Y, settings.missing).without_short_runs(lowest_order, settings.lag)
    rows = subseries(given, settings.lag)
    with one_blas_thread, progress_bar(settings.progress):
        if settings.missing == "fill":
            rows = drawn_rows(given, settings._replace(order=None, criterion=None))
        # A fit that forgets may keep only its moments, which must then reach the highest order.
        space_order = orders[-1] if settings.half_life else lowest_order
        space = space_of(rows, settings._replace(order=space_order))
        n_windows = rows.n_windows(lowest_order)
        check_windows(rows.row_counts, n_windows, n_components=1, order=lowest_order)
        machine = machine_for(space)
        grid = make_grid(
            space, settings, machine, components=components, orders=orders, automatic=False
        )

    feasible_orders = [order for order in orders if grid.most_components[order]]
    top_order = max(feasible_orders, default=lowest_order)
    report_losses(rows.row_counts, rows.n_windows(top_order), top_order)
    selection = grid.selection(allow_no_dynamics=True)
    # Channels without common factors leave their grid empty too, but that is an answer.
    if not selection.feasible.any() and not isinstance(grid, FactorGrid):
        raise ValueError(
            "No size of the grid is feasible: the data has too few rows, or too low a rank, for "
            f"even n_components={components[0]} and order={lowest_order}. Try smaller sizes."
        )
    if grid.n_unconverged:
        warn(
            f"{grid.n_unconverged} of {selection.feasible.sum()} fits did not converge, so their "
            "scores may be too high. Use PredVAR(solver='ml'), or raise max_iter.",
            UnconvergedRefitsWarning,
        )
    most_components = max(grid.most_components.values())
    _report_edge("n_components", selection.n_components, components, most_possible=most_components)
    _report_edge("orders", selection.order, orders, most_possible=math.inf)
    return selection


def _checked_sizes(name: str, sizes: Any) -> list[int]:
    """Return one size or several as an ascending list, without repeats."""
    listed = list(sizes) if isinstance(sizes, Iterable) else [sizes]
    if not listed:
        raise ValueError(f"{name} is empty. Give it at least one size, such as range(1, 5).")
    return sorted({check_count(f"Each of {name}", size) for size in listed})


def _report_edge(name: str, winner: int, sizes: list[int], *, most_possible: float) -> None:
    """Warn if the winner is the first or the last of several sizes, and another lies beyond it."""
    could_be_smaller = winner == sizes[0] and winner > 1
    could_be_larger = winner == sizes[-1] and winner < most_possible
    if len(sizes) > 1 and (could_be_smaller or could_be_larger):
        warn(
            f"The best size is on the edge of the grid ({winner} in {name}), so a better one may "
            f"lie beyond it. Widen {name}.",
            GridEdgeWarning,
        )
