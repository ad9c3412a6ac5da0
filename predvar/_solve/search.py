"""The automatic search for a size: a grid that grows for as long as its winner is on the edge."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from predvar._errors import ConvergenceWarning, warn
from predvar._input.settings import Settings
from predvar._model.reports import SizeSelection
from predvar._solve.grid import Grid

_FIRST_COMPONENTS, _FIRST_ORDERS = 6, 4
_MANY_COMPONENTS = 16
_WORTH_GROWING = 5e-3  # the share of the held-out error that the last growth must have saved


def search_size(
    make_grid: Callable[[list[int], list[int]], Grid],
    settings: Settings,
    n_channels: int,
    highest_order: int,
) -> SizeSelection:
    """Search over whichever of the two sizes the settings leave open."""
    fixed, allow_none = settings.n_components, settings.n_components is None
    components = [fixed] if fixed else list(range(1, min(_FIRST_COMPONENTS, n_channels) + 1))
    top = settings.order or min(_FIRST_ORDERS, highest_order)
    while True:
        grid = make_grid(components, [top] if settings.order else _ladder(0, top))
        if allow_none:
            _grow_components(grid)
        best = grid.selection(allow_none)
        if settings.order or best.order < top or not _still_gaining(best, 1, top // 2):
            break
        if top == highest_order:
            warn(
                f"The best order, {top}, is the highest that the automatic search tries for this "
                "data. Set a higher `order`, or compare some with select_size.",
                ConvergenceWarning,
            )
            break
        components, top = grid.components, min(2 * top, highest_order)
    while allow_none and best.criterion != "cv" and (between := _beside(best)):
        grid.add(between)
        best = grid.selection(allow_none)
    return best


def _ladder(after: int, last: int) -> list[int]:
    """Every size at first, and then steps of about a sixth."""
    sizes = [after]
    while sizes[-1] < last:
        sizes.append(min(sizes[-1] + max(1, sizes[-1] // 6), last))
    return sizes[1:]


def _grow_components(grid: Grid) -> None:
    before = 0
    while (last := grid.components[-1]) < grid.most_components:
        best = grid.selection(allow_none=True)
        # Oscillations come in pairs, so the size before the last is on the edge too.
        if best.n_components < max(last - 1, 1) or not _still_gaining(best, 0, before):
            return
        more = _ladder(last, min(last + max(3, last // 2), grid.most_components))
        # Held-out error seldom wants more lags for more variables, and such fits are the dearest.
        thrifty = best.criterion == "cv" and last >= _MANY_COMPONENTS
        grid.add(more, best.order + 1 if thrifty else None)
        before = last


def _still_gaining(best: SizeSelection, axis: int, before: int) -> bool:
    """Held-out error has no penalty on size, so it can creep down for ever."""
    sizes = best.order_grid if axis else best.component_grid
    earlier = best.table.compress(sizes <= before, axis)
    if best.criterion != "cv" or np.isnan(earlier).all():
        return True
    return bool(np.nanmin(best.table) < (1 - _WORTH_GROWING) * np.nanmin(earlier))


def _beside(best: SizeSelection) -> list[int]:
    """Return the midpoints of the untried sizes on either side of the winner."""
    pairs = pairwise(best.component_grid.tolist())
    return [(a + b) // 2 for a, b in pairs if best.n_components in (a, b) and b - a > 1]
