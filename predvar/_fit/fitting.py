"""Run a whole fit: choose what was left open, plan, solve, and build the model.

`fit_space` holds the steps. `fit_rows` and `fit_stream` prepare a space for it.
"""

from dataclasses import replace

from predvar._core.canonical import Solution
from predvar._data.empty_channels import report_unobserved
from predvar._data.row_counts import check_windows, report_losses
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.assembly import assemble
from predvar._fit.plan import SHRUNK_TOL, Machine, make_plan
from predvar._fit.problem import Problem, make_problem
from predvar._fit.shrinkage import choose_shrinkage, will_shrink
from predvar._fit.sizes.factors import common_factors
from predvar._fit.sizes.search import choose_size
from predvar._model.model import Model
from predvar._runtime.errors import warn
from predvar._runtime.memory import free_memory, require_memory
from predvar._runtime.numerics import EPS
from predvar._runtime.threads import n_threads
from predvar._runtime.warnings import (
    ForgottenRowsWarning,
    OverfitWarning,
    UnconvergedWarning,
    UntestedShrinkageWarning,
)
from predvar._statistics.interleaved_stream import AnyStream
from predvar._statistics.shape import WINDOWS_PER_CHANNEL, Shape, highest_order, windows_to_keep
from predvar._statistics.space import Space, SummedSpace
from predvar._statistics.sums import NestedMoments, check_half_life

# The default tolerances for double-precision data, and for data with fewer digits.
_DOUBLE_TOL = 1e-6
_SINGLE_TOL = 1e-4
# A fit with fewer windows than this for each free direction is reported as overfitted, because
# the best of those directions then has an R^2 near 0.4 by chance alone.
_WINDOWS_PER_DIRECTION = 5
# The moments of a usual order take about as much memory as this many rows for each channel.
_MOMENT_ROWS_A_CHANNEL = 100


def fit_space(space: Space, settings: Settings) -> Model:
    """Return the model of the data in a space. `predvar._fit` lists the steps."""
    machine = machine_for(space)
    # A size that was left open must at least be possible at 1.
    n_components = settings.n_components or 1
    order = settings.order or 1
    n_windows = space.n_windows(order)
    check_windows(space.row_counts, n_windows, n_components, order)
    if settings.half_life:
        check_half_life(settings.half_life, space.shape(n_components, order), settings.lag)

    selection = None
    has_dynamics = settings.n_components != 0
    if settings.n_components is None or settings.order is None:
        selection = choose_size(space, settings, machine)
        if settings.n_components is None:
            has_dynamics = selection.n_components > 0
            n_components = selection.n_components or 1
        # If no order was feasible, the lowest one fails below and says why.
        order = settings.order or selection.order or 1
        n_windows = space.n_windows(order)

    shape = space.shape(n_components, order)
    plan = make_plan(shape, settings, place=space.place, machine=machine)

    if settings.criterion == "factors" and settings.shrinkage is None:
        settings = settings._replace(shrinkage=common_factors(space, plan).shrinkage)
    root = space
    shrinkage = settings.shrinkage or 0.0
    validation = None
    if will_shrink(settings, shape):
        root = space.shrinking_to(settings.shrink_to)
        if settings.shrinkage is None and has_dynamics:
            shrinkage, validation = choose_shrinkage(root, plan, shape)

    problem = make_problem(root, plan, settings, shape=shape, shrinkage=shrinkage)
    problem.check_rank(n_components)
    report_losses(space.row_counts, n_windows, order)
    solution = _solve(problem, is_validated=validation is not None) if has_dynamics else None
    model = assemble(
        problem, solution, n_windows=n_windows, validation=validation, selection=selection
    )
    space.sums = root.sums  # A stream can go on from these moments.
    return model


def fit_rows(rows: Rows, settings: Settings) -> Model:
    """Return the model of rows that have no gap within their spans."""
    return fit_space(space_of(rows, settings), settings)


def fit_stream(stream: AnyStream, settings: Settings, names: tuple | None) -> Model:
    """Return the model of all that a stream has seen. `names` are the channels', for messages."""
    row_counts = stream.row_counts._replace(names=names)
    settled = stream.settled()
    sums = settled.sums()
    if sums is None:  # The stream is short, and still has its rows.
        space = space_of(settled.waiting_rows(), settings)
        space.row_counts = row_counts
    else:
        space = SummedSpace(sums, row_counts)
        would_validate = settings.shrinkage is None and not settings.half_life
        if would_validate and space.shape(1, settings.order or 1).is_wide:
            settings = settings._replace(shrinkage=settled.shrinkage or None)
            warn(
                "The earlier rows are gone, so the shrinkage cannot be chosen as one fit would "
                "choose it. Set shrinkage, or give all the rows to a new estimator.",
                ForgottenRowsWarning,
            )
    model = fit_space(space, settings)
    report_unobserved(stream.unobserved, names)
    return replace(model, unobserved=stream.unobserved) if stream.unobserved else model


def space_of(rows: Rows, settings: Settings) -> Space:
    """Return the space of the rows' channels, in which a fit with these settings begins."""
    order = settings.order or 1
    start = settings.start
    if not isinstance(start, str) and len(start) != rows.n_channels:
        raise ValueError(
            f"init has {len(start)} rows, but the data has {rows.n_channels} channels. Its shape "
            "must be (n_channels, n_components), like weights_."
        )
    if settings.half_life and rows.n_windows(order):
        # A fit that forgets works on the rows for just as long as a stream would keep them.
        if rows.n_windows(order) >= windows_to_keep(rows.n_channels, settings):
            return _forgetting_moments(rows, settings)
        spans = [(run, first, stop) for run, first, stop in rows.spans if stop - first > order]
        rows = replace(rows, spans=spans)
    space = Space(rows, half_life=settings.half_life, lowest_order=order)
    space.keeps_heads = not settings.order
    return space


def _forgetting_moments(rows: Rows, settings: Settings) -> SummedSpace:
    """Return the space of the rows' weighted moments, up to the highest order that may be tried."""
    order = settings.order or highest_order(rows.n_channels)
    while not rows.n_windows(order):
        order -= 1
    shape = Shape(n_windows=0, n_channels=rows.n_channels, n_components=1, order=order)
    require_memory(shape.moment_bytes, "half_life", "Use fewer channels.")
    keeps_lower_orders = not settings.order
    sums = NestedMoments.of(rows, order, keeps_lower_orders, settings.half_life)
    return SummedSpace(sums, rows.row_counts)


def machine_for(data: Space | Rows) -> Machine:
    """Return the threads and the memory that a fit to this data may count on."""
    n_channels = data.n_channels
    n_rows = data.n_windows(1)
    if n_rows >= WINDOWS_PER_CHANNEL * n_channels:  # Long data may have moments larger than itself.
        n_rows = max(n_rows, _MOMENT_ROWS_A_CHANNEL * n_channels)
    return Machine(n_threads(), free_memory(8 * n_rows * n_channels))


def tolerance_of(settings: Settings, shrinkage: float) -> float | None:
    """Return the fit's tolerance, or None if that is left to the precision of the data.

    A fit whose shrinkage had to be chosen is not defined to many digits, and gets a loose one.
    """
    if settings.tol is None and settings.shrinkage is None and shrinkage > 0:
        return SHRUNK_TOL
    return settings.tol


def _solve(problem: Problem, *, is_validated: bool) -> Solution:
    """Return the solution, and warn of what it cannot be trusted for."""
    settings = problem.settings
    tol = tolerance_of(settings, problem.shrinkage)
    if tol is None:
        tol = _DOUBLE_TOL if problem.root.precision == EPS else _SINGLE_TOL
    solution = problem.solve(tol=tol, max_iter=settings.max_iter)
    if not is_validated:
        _report_overfitting(problem)
    if not solution.converged:
        _report_unconverged(settings, tol)
    return solution


def _report_overfitting(problem: Problem) -> None:
    """Warn if a fit that held no rows out had too few windows for its freedom."""
    settings = problem.settings
    shrinkage = problem.shrinkage
    could_validate = problem.plan.validates_in_sketch and not problem.root.half_life
    if could_validate and settings.shrinkage is None:
        warn(
            f"There are too few rows to hold any out, so shrinkage was set to {shrinkage:.3g} "
            "untested, and predictability_ is overfitted. Pass more rows, or a smaller size.",
            UntestedShrinkageWarning,
        )
        return

    n_windows = problem.shape.n_windows
    if n_windows >= _WINDOWS_PER_DIRECTION * problem.shape.n_channels:
        return  # The free directions are no more than the channels, so need not be counted.
    n_free = problem.degrees_of_freedom()
    if n_windows < _WINDOWS_PER_DIRECTION * n_free:
        cure = "fit with shrinkage='auto', which also gives held_out_predictability_"
        if settings.half_life:
            cure = "raise half_life"
        warn(
            f"predictability_ is overfitted: at shrinkage={shrinkage:.3g} the fit chose among "
            f"{n_free:.0f} free directions with only {n_windows} windows. Score it on new rows, "
            f"or {cure}.",
            OverfitWarning,
        )


def _report_unconverged(settings: Settings, tol: float) -> None:
    cure = "Raise max_iter or tol, or lower n_components."
    if settings.iteration in ("em", "lavar"):
        cure = (
            "This iteration often cycles on real data. Use PredVAR(solver='ml'), which cannot, "
            "or try another n_components or a higher max_iter."
        )
    warn(
        f"The fit did not converge to tol={tol:g} in max_iter={settings.max_iter} iterations. "
        f"{cure}",
        UnconvergedWarning,
    )
