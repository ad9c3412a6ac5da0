"""The automatic search for a size: a grid that grows for as long as its winner is on the edge.

The number of latent variables grows by half at a time, within one grid. The highest order doubles,
and that takes a new grid, because all sizes must be scored on the windows of the highest order.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from predvar._data.settings import INFORMATION_CRITERIA, Settings
from predvar._fit.plan import Machine
from predvar._fit.sizes.choice import make_grid
from predvar._fit.sizes.criteria_grids import ClosedFormCriteriaGrid
from predvar._fit.sizes.cv_grids import ClosedFormCVGrid
from predvar._fit.sizes.grid import Grid
from predvar._fit.sizes.veto import check_rows, report_veto
from predvar._model.reports import HeldOutCheck, SizeSelection
from predvar._runtime.errors import warn
from predvar._runtime.warnings import HighestOrderWarning
from predvar._statistics.shape import FEW_CHANNELS, highest_order
from predvar._statistics.space import Space

# The first grid goes up to these sizes, which are enough for most planted and many real series.
_FIRST_COMPONENTS = 6
_FIRST_ORDERS = 4
# Oscillations take two latent variables each, so a winner this near the last size is on the edge.
_EDGE_WIDTH = 1
# Each size that is tried exceeds the last by that size over this number, and by at least 1.
_SPACING_DIVISOR = 6
# The highest order must keep this share of the windows. Otherwise one long run among many short
# ones would decide alone, since all sizes are scored on the same windows.
_LEAST_WINDOW_SHARE = 0.25


class _OrderLimit(NamedTuple):
    """The highest order that the search tries."""

    order: int
    advice: str | None  # This ends the warning if that order wins. With None, there is no warning.


def choose_size(space: Space, settings: Settings, machine: Machine) -> SizeSelection:
    """Return the choice of whichever of `n_components` and `order` the settings leave open."""
    chooses_components = settings.n_components is None
    grid = _search(space, settings, machine)
    if chooses_components and grid.criterion in INFORMATION_CRITERIA:
        _bisect_around_winner(grid)
    if isinstance(grid, ClosedFormCriteriaGrid) and space.n_channels <= FEW_CHANNELS:
        grid.refine()  # With so few channels, steps of the solver cost little.
    selection = grid.selection(allow_no_dynamics=chooses_components)

    # A user who names a criterion gets that criterion's answer, with no veto.
    if not chooses_components or settings.criterion is not None or selection.n_components == 0:
        return selection
    check = _check_for_dynamics(space, grid, selection.order)
    if check is None or check.passed:
        return replace(selection, check=check)
    report_veto(check, selection)
    return replace(selection, n_components=0, order=0, check=check)


def _search(space: Space, settings: Settings, machine: Machine) -> Grid:
    """Return a grid whose winner is not on its edge, or that is not worth enlarging."""
    chooses_components = settings.n_components is None
    if settings.n_components:
        components = [settings.n_components]
    else:
        most_components = min(space.n_channels, settings.max_rank or space.n_channels)
        components = list(range(1, min(_FIRST_COMPONENTS, most_components) + 1))

    def grid_of(components: list[int], orders: list[int]) -> Grid:
        grid = make_grid(
            space, settings, machine, components=components, orders=orders, automatic=True
        )
        if chooses_components:
            _add_components(grid)
        return grid

    if settings.order:
        return grid_of(components, [settings.order])

    limit = _order_limit(space)
    top_order = min(_FIRST_ORDERS, limit.order)
    while True:
        grid = grid_of(components, _spaced_sizes(after=0, last=top_order))
        is_on_edge = grid.winner(allow_no_dynamics=chooses_components).order == top_order
        if not is_on_edge or not grid.higher_orders_helped(beyond=top_order // 2):
            return grid
        if top_order == limit.order:
            _report_highest_order(limit)
            return grid
        components = grid.components
        top_order = min(2 * top_order, limit.order)


def _order_limit(space: Space) -> _OrderLimit:
    """Return the lowest of three limits: by the cost, by a stream's moments, and by short runs."""
    order = highest_order(space.n_channels)
    advice: str | None = "for this data. Set a higher `order`, or use select_size."
    if space.highest_order < order:
        order = space.highest_order
        advice = "with the moments that were kept. Fit all the rows again."
    enough_windows = _LEAST_WINDOW_SHARE * space.n_windows(1)
    while order > 1 and space.n_windows(order) < enough_windows:
        order -= 1
        advice = None  # The data has no more to give.
    return _OrderLimit(order, advice)


def _report_highest_order(limit: _OrderLimit) -> None:
    if limit.advice is not None:
        warn(
            f"The best order, {limit.order}, is the highest that the automatic search tries "
            f"{limit.advice}",
            HighestOrderWarning,
        )


def _spaced_sizes(*, after: int, last: int) -> list[int]:
    """Return the sizes to try in (after, last]: every one up to 12, and then ever fewer."""
    sizes = []
    size = after
    while size < last:
        step = max(1, size // _SPACING_DIVISOR)
        size = min(size + step, last)
        sizes.append(size)
    return sizes


def _add_components(grid: Grid) -> None:
    """Add latent variables while the winner is on the edge, and the last ones added helped."""
    most = max(grid.most_components.values())
    previous_last = 0
    while grid.components[-1] < most:
        last = grid.components[-1]
        winner = grid.winner(allow_no_dynamics=True)
        is_on_edge = winner.n_components >= max(last - _EDGE_WIDTH, 1)
        if not is_on_edge or not grid.more_components_helped(beyond=previous_last):
            return
        new_last = min(last + max(last // 2, 1), most)
        grid.add(_spaced_sizes(after=last, last=new_last))
        previous_last = last


def _bisect_around_winner(grid: Grid) -> None:
    """Try the numbers of variables that were skipped beside the winner, until none is left."""
    while True:
        best = grid.winner(allow_no_dynamics=True).n_components
        midpoints = [
            (lower + upper) // 2
            for lower, upper in pairwise(grid.components)
            if best in (lower, upper) and upper - lower > 1
        ]
        if not midpoints:
            return
        grid.add(midpoints)


def _check_for_dynamics(space: Space, grid: Grid, chosen_order: int) -> HeldOutCheck | None:
    """Return the veto's test, or None where no rows can be held out."""
    if isinstance(grid, ClosedFormCVGrid):
        return grid.check_for_dynamics(chosen_order)
    if space.place == "sums" or space.half_life:
        return None
    return check_rows(space.rows, chosen_order)
