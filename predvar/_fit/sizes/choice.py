"""Which grid scores the sizes, and how far the automatic search may take it."""

import numpy as np

from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.plan import Machine, Plan, make_plan
from predvar._fit.problem import ExactProblem, Problem, make_problem
from predvar._fit.shrinkage import (
    error_metric,
    first_shrinkage,
    hides_dynamics,
    least_shrinkage,
    untested_shrinkage,
    will_shrink,
)
from predvar._fit.sizes.factors import common_factors
from predvar._fit.sizes.grids import (
    SEARCH_AXES,
    ClosedFormGrid,
    FactorGrid,
    FoldGrid,
    Grid,
    InSampleGrid,
    ScreenedGrid,
)
from predvar._fit.sizes.search import search_size
from predvar._statistics.folds import N_FOLDS, fold_moments, split
from predvar._statistics.moments import Moments
from predvar._statistics.shape import FEW_CHANNELS, Shape, highest_order
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space, SummedSpace
from predvar._statistics.sums import NestedMoments

WINDOWS_A_REGRESSOR = 5  # with fewer, chance alone gives an R^2 near 0.4


def make_grid(
    root: Space,
    settings: Settings,
    machine: Machine,
    components: list[int],
    orders: list[int],
    automatic: bool = False,
) -> Grid:
    """Score these sizes, all on the windows of the highest order that has enough of them."""
    # As a search grows, its criterion and shrinkage stay those of its lowest order.
    lowest = root.shape(min(components[-1], root.n_channels), orders[0])
    if will_shrink(settings, lowest) and settings.criterion != "factors":
        root = root.shrinking_to(settings.shrink_to)
    testable = lowest.n_windows * (N_FOLDS - 1) > N_FOLDS * ((orders[0] + 1) * components[0] + 2)
    holds_out = lowest.is_wide and testable and root.place != "sums"
    criterion = settings.criterion or ("cv" if holds_out else "hq")
    if criterion == "cv" and root.place == "sums":
        raise ValueError(
            "criterion='cv' needs the rows, which partial_fit and half_life do not keep. Use "
            "another criterion."
        )
    feasible = [s for s in orders if root.shape(1, s).n_windows > (s + 1) * components[0]]
    if criterion == "cv" and not (automatic and lowest.is_wide):  # those folds share no window
        feasible = [s for s in feasible if _can_test(root.rows, components[0], s)]
    if not feasible:
        return Grid(orders, criterion, 1).add(components)
    shape = root.shape(lowest.n_components, feasible[-1])
    n_solves = len(components) * len(feasible)
    plan = make_plan(shape, settings, root.place, machine, n_solves, lowest.is_wide)
    if criterion == "factors":
        least = settings.n_components or 0
        return FactorGrid(common_factors(root, plan), least, shape.order, orders).add(components)
    if criterion == "cv" and automatic and plan.holds_out:
        return _screened(root, plan, settings, lowest, shape.order, components, orders)

    shrinkage = settings.shrinkage
    sketch = None
    if plan.holds_out and (shrinkage is None or criterion == "cv"):
        sketch = plan.solving_space(root).sketch(plan.sketch, shape.order)
    if shrinkage is None:
        shrinkage = first_shrinkage(sketch, lowest) if sketch else untested_shrinkage(lowest)
        shrinkage *= lowest.is_wide
    if criterion == "cv":
        folds = _folds(plan.solving_space(root), sketch, settings, machine, shape, shrinkage)
        return FoldGrid(folds, orders, sketch.residual_variance if sketch else 0).add(components)

    problem = make_problem(root, plan, settings, shape, shrinkage)
    grid: Grid
    if automatic and settings.iteration == "ml" and isinstance(problem, ExactProblem):
        grid = ClosedFormGrid(problem, orders, criterion)
    else:
        grid = InSampleGrid(problem, orders, criterion)
    for order in orders if automatic else ():  # the criteria are asymptotic, and overfit few rows
        least = components[0] if order == orders[0] else 0
        supported = max(shape.n_windows // (WINDOWS_A_REGRESSOR * order), least)
        grid.most_components[order] = min(grid.most_components[order], supported)
    return grid.add(components)


def _can_test(rows: Rows, n_components: int, order: int) -> bool:
    folds = split(rows)
    trained = [training.n_windows(order) for training, block in folds if block.n_windows(order)]
    return min(trained, default=0) > (order + 1) * n_components


def _screened(
    root: Space,
    plan: Plan,
    settings: Settings,
    lowest: Shape,
    top: int,
    components: list[int],
    orders: list[int],
) -> Grid:
    """Screen in a sketch. Where that shows next to no dynamics, look for fainter ones."""

    def screen(shrinkage: float) -> Grid:
        given = shrinkage if settings.shrinkage is None else settings.shrinkage
        return ScreenedGrid(sketch, metric, top, orders, given, plan.threads).add(components)

    how = plan.sketch
    if how.dense:  # a Gram matrix belongs to one order, and this sketch serves them all
        how = how._replace(dense=False, power_steps=1)
    n_axes = max(how.n_axes, SEARCH_AXES)
    while True:
        space = plan.solving_space(root)
        sketch = space.sketch(how._replace(n_axes=n_axes), top)
        metric = error_metric(root, space, sketch)
        grid = screen(first := first_shrinkage(sketch, lowest))
        if grid.least()[0] < 0.99:  # it explains a percent of the variance
            return grid
        if not hides_dynamics(sketch, lowest):
            return min(grid, screen(max(first / 10, least_shrinkage(sketch))), key=Grid.least)
        n_axes *= 2


def _folds(
    space: Space,
    sketch: Sketch | None,
    settings: Settings,
    machine: Machine,
    shape: Shape,
    shrinkage: float,
) -> list[tuple[Problem, Moments]]:
    """Return each fold's problem and held-out moments, in one scale so that errors compare."""
    if sketch is None:
        rows = space.rows
        scale = space.products.standard.scale
    else:
        rows = sketch.layout.as_rows(sketch.directions.scores)
        scale = np.ones(sketch.n_axes)
    folds: list[tuple[Problem, Moments]] = []
    settings = settings._replace(max_rank=None)
    for training, block in fold_moments(rows, shape.order):
        if training is not None and block is not None:
            fold = SummedSpace(NestedMoments(training), space.row_counts, scale)
            size = fold.shape(shape.n_components, shape.order)
            plan = make_plan(size, settings, "sums", machine)
            folds.append((ExactProblem(fold, plan, settings, size, shrinkage), block))
    return [fold for fold in folds if fold[0].rank()] or folds[:1]  # which refuses constant data


def automatic_grid(root: Space, settings: Settings, machine: Machine) -> Grid:
    p = root.n_channels
    reach = highest_order(p)
    cure = "for this data. Set a higher `order`, or use select_size."
    if root.highest_order < reach:
        reach = root.highest_order
        cure = "with the moments that were kept. Fit all the rows again."
    # Sizes are scored on common windows, which must not be the few of one long run.
    enough = root.n_windows(1) / 4
    while reach > 1 and not settings.order and root.n_windows(reach) < enough:
        reach = reach - 1
        cure = ""

    def grid_of(components: list[int], orders: list[int]) -> Grid:
        return make_grid(root, settings, machine, components, orders, automatic=True)

    grid = search_size(grid_of, settings, min(p, settings.max_rank or p), reach, cure)
    if isinstance(grid, ClosedFormGrid) and p <= FEW_CHANNELS:
        grid.refine()
    return grid
