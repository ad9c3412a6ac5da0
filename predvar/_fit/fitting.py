"""A whole fit: choose what was left open, plan, solve, and build the model."""

from dataclasses import replace

import numpy as np

from predvar._core.canonical import Solution
from predvar._data.empty_channels import report_unobserved
from predvar._data.row_counts import check_windows, report_losses
from predvar._data.rows import Rows
from predvar._data.settings import Settings
from predvar._fit.assembly import assemble
from predvar._fit.plan import SHRUNK_TOL, Machine, make_plan
from predvar._fit.problem import Problem, make_problem
from predvar._fit.shrinkage import ShrinkageChoice, choose_shrinkage, will_shrink
from predvar._fit.sizes.choice import WINDOWS_A_REGRESSOR, automatic_grid
from predvar._fit.sizes.factors import common_factors
from predvar._fit.sizes.grids import Grid, ScreenedGrid
from predvar._fit.sizes.veto import check_rows, report_veto
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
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
from predvar._statistics.shape import WINDOWS_A_CHANNEL, Shape, highest_order, windows_to_keep
from predvar._statistics.space import Space, SummedSpace
from predvar._statistics.sums import NestedMoments, check_half_life


def fit_space(space: Space, settings: Settings) -> Model:
    k = settings.n_components
    order = settings.order
    machine = machine_for(space)
    check_windows(space.row_counts, space.n_windows(order or 1), k or 1, order or 1)
    if settings.half_life:
        check_half_life(settings.half_life, space.shape(k or 1, order or 1), settings.lag)
    selection = None
    if k is None or order is None:
        selection = _choose_size(space, settings, machine)
        # If no size was feasible, the smallest one fails below with its reason.
        k = selection.n_components if k is None else k
        order = order or selection.order or 1

    shape = space.shape(max(k, 1), order)
    plan = make_plan(shape, settings, space.place, machine)
    if settings.criterion == "factors" and settings.shrinkage is None:
        settings = settings._replace(shrinkage=common_factors(space, plan).shrinkage)
    fitted = space.shrinking_to(settings.shrink_to) if will_shrink(settings, shape) else space
    given = settings.shrinkage
    choice = choose_shrinkage(fitted, plan, given, shape) if k else ShrinkageChoice(given or 0.0)
    problem = make_problem(fitted, plan, settings, shape, choice.shrinkage)
    problem.check_rank(k)
    report_losses(space.row_counts, space.n_windows(order), order)
    model = assemble(problem, _solve(problem, choice) if k else None, choice, selection)
    space.sums = fitted.sums  # from which a stream can go on
    return model


def _choose_size(space: Space, settings: Settings, machine: Machine) -> SizeSelection:
    """Search, and let held-out blocks veto what the default criterion finds."""
    grid = automatic_grid(space, settings, machine)
    is_open = settings.n_components is None
    selection = selection_of(grid, allow_none=is_open)
    if not (is_open and settings.criterion is None and selection.n_components):
        return selection
    check = None
    if isinstance(grid, ScreenedGrid):
        check = grid.check(selection.order)
    elif space.place != "sums" and not space.half_life:
        check = check_rows(space.rows, selection.order)
    if check is None or check.passed:
        return replace(selection, check=check)
    report_veto(check, selection.criterion, selection.n_components, selection.order)
    return replace(selection, n_components=0, order=0, check=check)


def fit_rows(rows: Rows, settings: Settings) -> Model:
    """Fit rows that have no gap within their spans."""
    return fit_space(space_of(rows, settings), settings)


def fit_stream(stream: AnyStream, settings: Settings, names: tuple | None) -> Model:
    model = _fit_stream(stream, settings, names)
    report_unobserved(stream.unobserved, names)
    return replace(model, unobserved=stream.unobserved) if stream.unobserved else model


def _fit_stream(stream: AnyStream, settings: Settings, names: tuple | None) -> Model:
    stream, row_counts = stream.settled(), stream.row_counts._replace(names=names)
    sums = stream.sums()
    if sums is None:
        space = space_of(stream.waiting_rows(), settings)
        space.row_counts = row_counts
        return fit_space(space, settings)
    space = SummedSpace(sums, row_counts)
    chooses = settings.shrinkage is None and not settings.half_life
    if chooses and space.shape(1, settings.order or 1).is_wide:
        settings = settings._replace(shrinkage=stream.shrinkage or None)
        warn(
            "The earlier rows are gone, so the shrinkage cannot be chosen as one fit would choose "
            "it. Set shrinkage, or give all the rows to a new estimator.",
            ForgottenRowsWarning,
        )
    return fit_space(space, settings)


def tolerance_of(settings: Settings, shrinkage: float) -> float | None:
    """A fit whose shrinkage had to be chosen is not defined to many digits anyway."""
    is_chosen = settings.shrinkage is None and shrinkage > 0
    return SHRUNK_TOL if settings.tol is None and is_chosen else settings.tol


def space_of(rows: Rows, settings: Settings) -> Space:
    p = rows.n_channels
    order = settings.order or 1
    start = settings.start
    if not isinstance(start, str) and len(start) != p:
        raise ValueError(
            f"init has {len(start)} rows, but the data has {p} channels. Its shape must be "
            "(n_channels, n_components), like weights_."
        )
    if settings.half_life and rows.n_windows(order):
        top = settings.order or highest_order(p)
        if rows.n_windows(order) >= windows_to_keep(p, settings):
            while not rows.n_windows(top):
                top -= 1
            require_memory(Shape(0, p, 1, top).moment_bytes, "half_life", "Use fewer channels.")
            sums = NestedMoments.of(rows, top, not settings.order, settings.half_life)
            return SummedSpace(sums, rows.row_counts)
        rows = replace(rows, spans=[span for span in rows.spans if span[2] - span[1] > order])
    space = Space(rows, half_life=settings.half_life, lowest_order=order)
    space.keeps_heads = not settings.order
    return space


def machine_for(data: Space | Rows) -> Machine:
    n = data.n_windows(1)
    p = data.n_channels
    n_cells = p * (n if n < WINDOWS_A_CHANNEL * p else max(n, 100 * p))  # of rows, or of moments
    return Machine(n_threads(), free_memory(8 * n_cells))


def selection_of(grid: Grid, allow_none: bool) -> SizeSelection:
    sizes = np.array(grid.components), np.array(grid.orders)
    return SizeSelection(
        *grid.winner(allow_none), grid.criterion, *sizes, grid.tables, grid.baseline
    )


def _solve(problem: Problem, choice: ShrinkageChoice) -> Solution:
    """Solve, and warn of what the solution cannot be trusted for."""
    settings = problem.settings
    tol = tolerance_of(settings, problem.shrinkage)
    if tol is None:
        tol = 1e-6 if problem.root.precision == EPS else 1e-4
    solution = problem.solve(tol, settings.max_iter)
    if not choice.folds:
        _report_overfit(problem)
    if not solution.converged:
        _report_unconverged(settings, tol)
    return solution


def _report_overfit(problem: Problem) -> None:
    (n, p, _, _) = problem.shape
    shrinkage = problem.shrinkage
    if problem.settings.shrinkage is None and problem.plan.holds_out and not problem.root.half_life:
        warn(
            f"There are too few rows to hold any out, so shrinkage was set to {shrinkage:.3g} "
            "untested, and predictability_ is overfitted. Pass more rows, or a smaller size.",
            UntestedShrinkageWarning,
        )
    elif n < WINDOWS_A_REGRESSOR * p and n < WINDOWS_A_REGRESSOR * (freedom := problem.freedom()):
        cure = "fit with shrinkage='auto', which also gives held_out_predictability_"
        warn(
            f"predictability_ is overfitted: at shrinkage={shrinkage:.3g} the fit chose among "
            f"{freedom:.0f} free directions with only {n} windows. Score it on new rows, or "
            f"{'raise half_life' if problem.settings.half_life else cure}.",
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
        + cure,
        UnconvergedWarning,
    )
