"""Choose the kind of grid that scores the sizes, and build it.

Two questions decide.

What is the score? It is the criterion that the user names. The default is Hannan and Quinn's for
long data, where it finds a true size reliably and needs no folds. For wide data it is the error on
held-out blocks, because the information criteria hold only for many rows a channel.

What is scored? `select_size` promises the scores of the estimator's own fits, so it solves every
size. The automatic search needs only a winner, among many sizes. So where it can, it scores the
closed form, of which one eigenproblem gives every number of latent variables at an order.

criterion      grid                      when
"factors"      FactorGrid                always
"cv"           ClosedFormCVGrid          in the automatic search on wide data
"cv"           SolvedCVGrid              otherwise
any other      ClosedFormCriteriaGrid    in the automatic search, for solver="ml" with the channels
                                         whitened exactly
any other      SolvedCriteriaGrid        otherwise
"""

from typing import NamedTuple

import numpy as np

from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.plan import Machine, Plan, make_plan
from predvar._fit.problem import ExactProblem, make_problem
from predvar._fit.shrinkage import first_shrinkage, least_shrinkage, untested_shrinkage, will_shrink
from predvar._fit.sizes.criteria_grids import ClosedFormCriteriaGrid, SolvedCriteriaGrid
from predvar._fit.sizes.cv_grids import (
    ClosedFormCVGrid,
    ErrorMetric,
    FoldProblem,
    SolvedCVGrid,
    error_metric,
)
from predvar._fit.sizes.factors import FactorGrid, common_factors
from predvar._fit.sizes.grid import SEARCH_AXES, Grid, Size
from predvar._fit.validation import may_hide_dynamics
from predvar._statistics.folds import N_FOLDS, fold_moments, split
from predvar._statistics.shape import Shape
from predvar._statistics.sketch import Sketch
from predvar._statistics.space import Space, SummedSpace
from predvar._statistics.sums import NestedMoments

# The automatic search offers an information criterion only the sizes with this many windows for
# each regressor. With fewer, chance gives a fixed series an R^2 of 0.2, and the direction that
# the fit picks about twice that.
_WINDOWS_PER_REGRESSOR = 5
# Cross-validation is the default only if a fold has this many windows more than a fit needs, since
# the blocks are not quite equal.
_SPARE_WINDOWS = 2
# A sketch shows next to no dynamics unless some size leaves less than this share of the error.
_FAINT_DYNAMICS_ERROR = 0.99
# The search then looks for faint dynamics with the shrinkage divided by this.
_FAINT_SHRINKAGE_DIVISOR = 10


class _Request(NamedTuple):
    """What every kind of grid is built from."""

    root: Space
    settings: Settings
    plan: Plan
    components: list[int]
    orders: list[int]
    # The shape at the highest feasible order, on whose windows all sizes are scored.
    shape: Shape
    # The shape at the lowest order. It decides the criterion and the shrinkage, so that those stay
    # the same as a search adds orders.
    lowest_shape: Shape


def make_grid(
    root: Space,
    settings: Settings,
    machine: Machine,
    *,
    components: list[int],
    orders: list[int],
    automatic: bool,
) -> Grid:
    """Return a grid with the scores of these sizes. Both lists ascend.

    `automatic` tells the automatic search from `select_size`.
    """
    smallest = Size(components[0], orders[0])
    lowest_shape = root.shape(min(components[-1], root.n_channels), smallest.order)
    if will_shrink(settings, lowest_shape) and settings.criterion != "factors":
        root = root.shrinking_to(settings.shrink_to)
    criterion = settings.criterion or _default_criterion(root, lowest_shape, smallest)
    if criterion == "cv" and root.place == "sums":
        raise ValueError(
            "criterion='cv' needs the rows, which partial_fit and half_life do not keep. Use "
            "another criterion."
        )
    is_closed_form_cv = criterion == "cv" and automatic and lowest_shape.is_wide

    feasible = [order for order in orders if _can_fit(root, smallest.n_components, order)]
    if criterion == "cv" and not is_closed_form_cv:
        feasible = [s for s in feasible if _can_fit_folds(root.rows, smallest.n_components, s)]
    if not feasible:
        return Grid(orders, criterion).add(components)

    shape = root.shape(lowest_shape.n_components, feasible[-1])
    plan = make_plan(
        shape,
        settings,
        place=root.place,
        machine=machine,
        n_solves=len(components) * len(feasible),
        is_wide=lowest_shape.is_wide,
    )
    request = _Request(
        root=root,
        settings=settings,
        plan=plan,
        components=components,
        orders=orders,
        shape=shape,
        lowest_shape=lowest_shape,
    )
    if criterion == "factors":
        return _factor_grid(request)
    if is_closed_form_cv:
        return _closed_form_cv_grid(request)
    if criterion == "cv":
        return _solved_cv_grid(request)
    return _criteria_grid(request, criterion, automatic=automatic)


def _default_criterion(root: Space, shape: Shape, smallest: Size) -> str:
    """Return "cv" for wide data whose folds can fit the smallest size, and otherwise "hq"."""
    if not shape.is_wide or root.place == "sums":
        return "hq"
    n_training = shape.n_windows * (N_FOLDS - 1) / N_FOLDS
    n_needed = (smallest.order + 1) * smallest.n_components
    return "cv" if n_training > n_needed + _SPARE_WINDOWS else "hq"


def _can_fit(root: Space, n_components: int, order: int) -> bool:
    """Return whether there are enough windows for this size."""
    return root.shape(n_components, order).n_windows > (order + 1) * n_components


def _can_fit_folds(rows: Rows, n_components: int, order: int) -> bool:
    """Return whether each fold has enough windows for this size, without those across its edges."""
    n_training = [
        fold.training.n_windows(order) for fold in split(rows) if fold.held_out.n_windows(order)
    ]
    return min(n_training, default=0) > (order + 1) * n_components


def _sketch_of(request: _Request) -> Sketch:
    space = request.plan.solving_space(request.root)
    return space.sketch(request.plan.sketch, request.shape.order)


def _grid_shrinkage(request: _Request) -> float:
    """Return the one shrinkage of all the sizes. The final fit then chooses its own."""
    if request.settings.shrinkage is not None:
        return request.settings.shrinkage
    if not request.lowest_shape.is_wide:
        return 0.0
    if request.plan.validates_in_sketch:
        return first_shrinkage(_sketch_of(request), request.lowest_shape)
    return untested_shrinkage(request.lowest_shape)


def _factor_grid(request: _Request) -> Grid:
    grid = FactorGrid(
        common_factors(request.root, request.plan),
        least_axes=request.settings.n_components or 0,
        orders=request.orders,
        top_order=request.shape.order,
    )
    return grid.add(request.components)


def _criteria_grid(request: _Request, criterion: str, *, automatic: bool) -> Grid:
    problem = make_problem(
        request.root,
        request.plan,
        request.settings,
        shape=request.shape,
        shrinkage=_grid_shrinkage(request),
    )
    grid: Grid
    if automatic and request.settings.iteration == "ml" and isinstance(problem, ExactProblem):
        grid = ClosedFormCriteriaGrid(problem, request.orders, criterion)
    else:
        grid = SolvedCriteriaGrid(problem, request.orders, criterion)
    if automatic:
        _withhold_overfitted_sizes(grid, request)
    return grid.add(request.components)


def _withhold_overfitted_sizes(grid: Grid, request: _Request) -> None:
    """Keep the grid from sizes that are too large for an asymptotic criterion to judge."""
    for order in request.orders:
        most = request.shape.n_windows // (_WINDOWS_PER_REGRESSOR * order)
        if order == request.orders[0]:  # The smallest size always stays on offer.
            most = max(most, request.components[0])
        grid.most_components[order] = min(grid.most_components[order], most)


def _closed_form_cv_grid(request: _Request) -> Grid:
    """Return the grid within a sketch. If that shows next to no dynamics, look for fainter ones.

    They may lie beyond the sketch, which is then doubled, or be hidden by the shrinkage.
    """
    sketching = request.plan.sketch
    if sketching.dense:  # A Gram matrix belongs to one order, and this sketch serves them all.
        sketching = sketching._replace(dense=False, power_steps=1)
    space = request.plan.solving_space(request.root)
    given_shrinkage = request.settings.shrinkage

    def scored_grid(sketch: Sketch, metric: ErrorMetric, shrinkage: float) -> Grid:
        grid = ClosedFormCVGrid(
            sketch,
            metric,
            orders=request.orders,
            top_order=request.shape.order,
            shrinkage=shrinkage if given_shrinkage is None else given_shrinkage,
            threads=request.plan.grid_threads,
        )
        return grid.add(request.components)

    n_axes = max(sketching.n_axes, SEARCH_AXES)
    while True:
        sketch = space.sketch(sketching._replace(n_axes=n_axes), request.shape.order)
        metric = error_metric(request.root, space, sketch)
        shrinkage = first_shrinkage(sketch, request.lowest_shape)
        grid = scored_grid(sketch, metric, shrinkage)
        if grid.best().score < _FAINT_DYNAMICS_ERROR:
            return grid
        if not may_hide_dynamics(sketch, request.lowest_shape):
            break
        n_axes *= 2

    less = max(shrinkage / _FAINT_SHRINKAGE_DIVISOR, least_shrinkage(sketch))
    less_shrunk = scored_grid(sketch, metric, less)
    return less_shrunk if less_shrunk.best().score < grid.best().score else grid


def _solved_cv_grid(request: _Request) -> Grid:
    """Return the grid of whole fits to each fold. On wide data they are fits within a sketch."""
    space = request.plan.solving_space(request.root)
    if request.plan.validates_in_sketch:
        sketch = _sketch_of(request)
        rows = sketch.layout.as_rows(sketch.directions.scores)
        scale = np.ones(sketch.n_axes)
        residual_variance = sketch.residual_variance
    else:
        rows = space.rows
        scale = space.products.standard.scale
        residual_variance = 0.0
    folds = _fold_problems(request, rows, scale)
    grid = SolvedCVGrid(folds, request.orders, residual_variance=residual_variance)
    return grid.add(request.components)


def _fold_problems(request: _Request, rows: Rows, scale: np.ndarray) -> list[FoldProblem]:
    """Return the folds of these rows, all in one scale so that their errors can be added."""
    shrinkage = _grid_shrinkage(request)
    settings = request.settings._replace(max_rank=None)  # The rows are already truncated.
    row_counts = request.plan.solving_space(request.root).row_counts
    folds = []
    for moments in fold_moments(rows, request.shape.order):
        if moments.training is None or moments.held_out is None:
            continue
        space = SummedSpace(NestedMoments(moments.training), row_counts, scale)
        shape = space.shape(request.shape.n_components, request.shape.order)
        plan = make_plan(shape, settings, place="sums", machine=request.plan.machine)
        problem = ExactProblem(space, plan, settings, shape=shape, shrinkage=shrinkage)
        folds.append(FoldProblem(training=problem, held_out=moments.held_out))
    varying = [fold for fold in folds if fold.training.rank()]
    # If every fold is constant, one is kept, so that the grid raises the error that says so.
    return varying or folds[:1]
