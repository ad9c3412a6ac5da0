"""The automatic search for a size: a grid that grows for as long as its winner is on the edge."""

from collections.abc import Callable
from itertools import pairwise

from predvar._data.settings import Settings
from predvar._fit.sizes.criteria import IN_SAMPLE
from predvar._fit.sizes.grids import Grid
from predvar._runtime.errors import warn
from predvar._runtime.warnings import HighestOrderWarning

# enough for most planted and many real series
_FIRST_COMPONENTS = 6
_FIRST_ORDERS = 4


def search_size(
    make_grid: Callable[[list[int], list[int]], Grid],
    settings: Settings,
    n_channels: int,
    highest_order: int,
    cure: str,
) -> Grid:
    """Search over whichever of the two sizes the settings leave open."""
    fixed = settings.n_components
    allow_none = settings.n_components is None
    components = [fixed] if fixed else list(range(1, min(_FIRST_COMPONENTS, n_channels) + 1))
    top = settings.order or min(_FIRST_ORDERS, highest_order)
    while True:
        grid = make_grid(components, [top] if settings.order else _ladder(0, top))
        if allow_none:
            _grow_components(grid)
        if settings.order or grid.winner(allow_none)[1] < top or not grid.gained(order=top // 2):
            break
        if top == highest_order:
            if cure:
                message = f"The best order, {top}, is the highest that the automatic search tries"
                warn(f"{message} {cure}", HighestOrderWarning)
            break
        components = grid.components
        top = min(2 * top, highest_order)
    while allow_none and grid.criterion in IN_SAMPLE and (between := _beside(grid)):
        grid.add(between)
    return grid


def _ladder(after: int, last: int) -> list[int]:
    """Every size at first, and then steps of about a sixth."""
    sizes = [after]
    while sizes[-1] < last:
        sizes.append(min(sizes[-1] + max(1, sizes[-1] // 6), last))
    return sizes[1:]


def _grow_components(grid: Grid) -> None:
    before = 0
    most = max(grid.most_components.values())
    while (last := grid.components[-1]) < most:
        # Oscillations come in pairs, so the size before the last is on the edge too.
        if grid.winner(True)[0] < max(last - 1, 1) or not grid.gained(components=before):
            return
        grid.add(_ladder(last, min(last + max(3, last // 2), most)))
        before = last


def _beside(grid: Grid) -> list[int]:
    """Return the midpoints of the untried sizes on either side of the winner."""
    best = grid.winner(True)[0]
    return [(a + b) // 2 for a, b in pairwise(grid.components) if best in (a, b) and b - a > 1]
