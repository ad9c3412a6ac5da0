"""Which grid scores the sizes, and how far the automatic search may take it."""

from predvar._input.settings import Settings
from predvar._plan import FEW_CHANNELS, Machine, Sketching, highest_order, make_plan
from predvar._solve.grid import FoldGrid, Grid, InSampleGrid, ScreenedGrid
from predvar._solve.problem import Problem
from predvar._solve.search import search_size
from predvar._solve.shrinkage import first_shrinkage, hides_dynamics, untested_shrinkage
from predvar._statistics.space import Space

WINDOWS_A_REGRESSOR = 5  # with fewer, chance alone gives an R^2 near 0.4
_SEARCH_AXES = 64  # held-out error goes on falling with l on real data, but slowly past this


def make_grid(
    root: Space,
    settings: Settings,
    machine: Machine,
    components: list[int],
    orders: list[int],
    automatic: bool = False,
) -> Grid:
    """Score these sizes, all on the windows of the highest order that has enough of them."""
    needed = [s for s in orders if root.shape(1, s).n_windows > (s + 1) * components[0]]
    if not needed:
        grid = Grid(orders, settings.criterion or "hq", 1)
        grid.criteria = (grid.criterion,)
        grid.add(components)
        return grid
    # As a search grows, its criterion and shrinkage stay those of its lowest order.
    lowest = root.shape(min(components[-1], root.source.n_channels), orders[0])
    shape, has_rows = root.shape(lowest.n_components, needed[-1]), root.place != "sums"
    holds_out = (
        lowest.is_wide and has_rows and lowest.n_windows > 2 * (orders[0] + 1) * components[0] + 8
    )
    criterion = settings.criterion or ("cv" if holds_out else "hq")
    if criterion == "cv" and not has_rows:
        raise ValueError(
            "criterion='cv' needs the rows, which partial_fit and half_life do not keep. Use "
            "another criterion."
        )
    n_solves = len(components) * len(needed)
    plan = make_plan(shape, settings, root.place, machine, n_solves, wide=lowest.is_wide)
    space, sketch, shrinkage = root.planned(plan), None, settings.shrinkage
    if plan.sketch is not None and (criterion == "cv" or shrinkage is None):
        how = plan.sketch
        if automatic and criterion == "cv":  # one sketch for all orders, so not by a Gram matrix
            how = Sketching(max(how.n_axes, _SEARCH_AXES), 1, False)
        sketch = space.sketch(how, shape.order)
    if shrinkage is None:
        shrinkage = first_shrinkage(sketch, lowest) if sketch else untested_shrinkage(lowest)
        shrinkage *= lowest.is_wide

    grid: Grid
    if criterion != "cv":
        screened = automatic and shape.n_channels > FEW_CHANNELS and plan.route == "moments"
        screened = screened and settings.iteration == "ml"
        grid = InSampleGrid(
            Problem(root, plan, settings, shape, shrinkage), orders, criterion, screened
        )
        if automatic:  # the criteria are asymptotic, and overfit a short series
            for order in orders:
                least = components[0] * (order == orders[0])
                supported = max(shape.n_windows // (WINDOWS_A_REGRESSOR * order), least)
                grid.room[order] = min(grid.room[order], supported)
    elif automatic and sketch is not None:
        grid = ScreenedGrid(sketch, shape, orders, shrinkage, plan.threads)
        grid.add(components)
        while grid.least()[0] > 0.99 and hides_dynamics(sketch, shape):
            sketch = space.sketch(how := how._replace(n_axes=2 * len(sketch.axes)), orders[0])
            shrinkage = first_shrinkage(sketch, lowest) if settings.shrinkage is None else shrinkage
            grid = ScreenedGrid(sketch, shape, orders, shrinkage, plan.threads)
            grid.add(components)
        return grid
    else:
        grid = FoldGrid(space, sketch, settings, shape, orders, shrinkage, machine)
    grid.add(components)
    return grid


def automatic_grid(root: Space, settings: Settings, machine: Machine) -> Grid:
    p, source = root.source.n_channels, root.source
    reach, cure = highest_order(p), "for this data. Set a higher `order`, or use select_size."
    if root.place == "sums" and root.sums.top.order < reach:
        reach, cure = (
            root.sums.top.order,
            "with the moments that were kept. Fit all the rows again.",
        )
    # Sizes are scored on common windows, which must not be the few of one long run.
    enough = source.n_windows(1) / 4
    while reach > 1 and not settings.order and source.n_windows(reach) < enough:
        reach, cure = reach - 1, ""

    def grid_of(components: list[int], orders: list[int]) -> Grid:
        return make_grid(root, settings, machine, components, orders, automatic=True)

    return search_size(grid_of, settings, min(p, settings.max_rank or p), reach, cure)
