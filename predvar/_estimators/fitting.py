"""A whole fit: reduce wide data, choose what was left open, solve, and build the model."""

from functools import cached_property

import numpy as np

from predvar._errors import ConvergenceWarning, DataWarning, warn
from predvar._input.census import Census, check_windows, report_losses
from predvar._input.rows import DOUBLE_PRECISION
from predvar._input.settings import Settings
from predvar._model.covariance import Covariance, DenseCovariance
from predvar._model.model import Fit, Model
from predvar._model.reports import HeldOut, SizeSelection
from predvar._solve.grid import Grid
from predvar._solve.held_out import largest_size, summarise
from predvar._solve.lifting import lift_parameters, lift_predictors
from predvar._solve.problem import Problem
from predvar._solve.search import search_size
from predvar._solve.shrinkage import WINDOWS_A_CHANNEL, Choice, choose_shrinkage
from predvar._statistics.plan import highest_order
from predvar._statistics.projections import mean_and_scale
from predvar._statistics.reduction import Reduction, reduce
from predvar._statistics.sources import Rows, Source

_PILOT_SIZE = (8, 2)  # the shrinkage for a grid of sizes is chosen at this one
_OVERFITTED = 5  # windows a degree of freedom, below which chance alone gives an R^2 near 0.4


class Fitting:
    """`last_shrinkage` stands in where rows would be held out, but only moments are left."""

    def __init__(
        self,
        source: Source,
        settings: Settings,
        census: Census,
        names: tuple | None,
        last_shrinkage: float = 0.0,
    ) -> None:
        self._census, self._names, self._last_shrinkage = census, names, last_shrinkage
        self._original = source
        p, order, start = source.n_channels, settings.order or 1, settings.start
        n_windows = source.n_windows(order)
        check_windows(census, names, n_windows, settings.n_components or 1, order)
        if not isinstance(start, str) and len(start) != p:
            raise ValueError(
                f"init has {len(start)} rows, but the data has {p} channels. Its shape must be "
                "(n_channels, n_components), like weights_."
            )
        self.reduction: Reduction | None = None
        if isinstance(source, Rows) and (p > n_windows or (settings.max_rank or p) < p):
            self.reduction = reduce(source, settings.max_rank)
            source = self.reduction.scores
            if not isinstance(start, str):
                weights = self.reduction.lower(start.T * self.reduction.scale)
                settings = settings._replace(start=weights.T)
        self.source, self.settings = source, settings

    def report_losses(self, order: int) -> None:
        report_losses(self._census, self._names, self._original.n_windows(order), order)

    def _is_wide(self, order: int) -> bool:
        return self._original.n_windows(order) < WINDOWS_A_CHANNEL * self._original.n_channels

    @cached_property
    def _common_scale(self) -> np.ndarray:
        """The one scale of all folds, so that their errors compare."""
        if self.reduction is not None:
            return np.ones(self.source.n_channels)
        assert isinstance(self.source, Rows)
        return mean_and_scale(self.source)[1]

    def _problem(self, size: tuple[int, int]) -> Problem:
        scale = None if self.reduction is None else self._common_scale
        return Problem(self.source, self.settings, size, scale)

    def _shrinkage(self, size: tuple[int, int]) -> Choice:
        if self.settings.shrinkage is not None or not self._is_wide(size[1]):
            return Choice(self.settings.shrinkage or 0.0)
        if not isinstance(self.source, Rows):
            return Choice(self._last_shrinkage)
        typical = 1.0 if self.reduction is None else float(self.reduction.variances.mean())
        return choose_shrinkage(self.source, self.settings, size, self._common_scale, typical)

    @cached_property
    def _pilot_shrinkage(self) -> float:
        order, source = self.settings.order or _PILOT_SIZE[1], self.source
        k = self.settings.n_components or 1
        if self.settings.shrinkage is None and isinstance(source, Rows):
            if not source.n_windows(order):
                order = 1
            most = min(largest_size(source, order), self._problem((1, order)).route.rank)
            k = max(1, min(self.settings.n_components or _PILOT_SIZE[0], most // 2))
        return self._shrinkage((k, order)).shrinkage

    def grid(self, components: list[int], orders: list[int]) -> Grid:
        source, criterion = self.source, self.settings.criterion
        # As a search grows, its criterion and shrinkage stay those of its lowest order.
        wide, rows = self._is_wide(orders[0]), source if isinstance(source, Rows) else None
        if criterion is None:
            holds_out = wide and rows and largest_size(rows, orders[0]) >= components[0]
            criterion = "cv" if holds_out else "hq"
        if criterion == "cv" and rows is None:
            raise ValueError(
                "criterion='cv' needs the rows, which partial_fit does not keep. Use fit, or "
                "another criterion."
            )
        scale = self._common_scale if criterion == "cv" or self.reduction else None
        shrinkage = self._pilot_shrinkage if wide else self.settings.shrinkage or 0.0
        settings = self.settings._replace(criterion=criterion)
        return Grid(source, settings, components, orders, scale, shrinkage)

    def fit(self, reach: int | None = None) -> Fit:
        """`reach` is the highest order that the source can give, if it has a limit."""
        settings, selection = self.settings, None
        k, order = settings.n_components, settings.order
        if k is None or order is None:
            reach = reach or highest_order(self._original.n_channels)
            selection = search_size(self.grid, settings, self.source.n_channels, reach)
            if selection.n_components == 0 and k is None:
                return self._without_dynamics(selection)
            # If no size was feasible, the smallest one fails below with its reason.
            k, order = k or selection.n_components, order or selection.order or 1

        problem = self._problem((k, order))
        problem.check_rank(k)
        self.report_losses(order)
        shrinkage, predictors = self._shrinkage((k, order))
        tol = settings.tol
        if tol is None:
            tol = 1e-6 if self.source.precision == DOUBLE_PRECISION else 1e-4
        solution = problem.solve(shrinkage, tol, settings.max_iter)
        found, univariate = solution.parameters, settings.iteration == "dicca"
        if self.reduction is not None:
            found = lift_parameters(found, self.reduction, univariate)
        mean, scale, covariance = self._channels(problem)
        held_out: HeldOut | None = None
        if predictors is not None:
            assert isinstance(self._original, Rows)
            if self.reduction is not None:
                predictors = lift_predictors(predictors, self.reduction)
            held_out = summarise(self._original, scale, predictors, found.weights.T)
        elif settings.shrinkage is None and shrinkage > 0 and isinstance(self.source, Rows):
            warn(
                f"There are too few rows to hold any out, so shrinkage was set to {shrinkage:.3g} "
                "untested, and predictability_ is overfitted. Pass more rows, or a smaller size.",
                DataWarning,
            )
        else:
            _report_overfit(problem, shrinkage)
        if not solution.converged:
            _report_unconverged(settings, tol)
        model = Model(
            mean,
            scale,
            found.loadings,
            found.weights,
            found.coefs,
            found.innovation_cov,
            found.gamma[k:, k:],
            covariance,
            problem.shape.n_windows,
            univariate,
            held_out,
        )
        return Fit(model, solution.n_iter, solution.converged, shrinkage, selection)

    def _channels(self, problem: Problem) -> tuple[np.ndarray, np.ndarray, Covariance]:
        if self.reduction is not None:
            return self.reduction.mean, self.reduction.scale, self.reduction.covariance()
        channels = problem.route.channels
        covariance = DenseCovariance(channels.correlation, problem.route.rank)
        return channels.mean, channels.scale, covariance

    def _without_dynamics(self, selection: SizeSelection) -> Fit:
        problem = self._problem((1, self.settings.order or 1))
        problem.check_rank(0)
        self.report_losses(problem.shape.order)
        mean, scale, covariance = self._channels(problem)
        none, empty = np.zeros((len(mean), 0)), np.zeros((0, 0))
        parameters = none, none, np.zeros((0, 0, 0)), empty, empty
        model = Model(mean, scale, *parameters, covariance, problem.shape.n_windows)
        return Fit(model, 0, True, self.settings.shrinkage or 0.0, selection)


def _report_overfit(problem: Problem, shrinkage: float) -> None:
    n, freedom = problem.shape.n_windows, float(problem.route.rank)
    if shrinkage > 0 and n < _OVERFITTED * freedom:
        whitening = problem.route.whitening(shrinkage)
        freedom = whitening.rank - shrinkage * float(np.vdot(whitening.basis, whitening.basis))
    if n < _OVERFITTED * freedom:
        warn(
            f"predictability_ is overfitted: at shrinkage={shrinkage:.3g} the fit chose among "
            f"{freedom:.0f} free directions with only {n} windows. Score it on new rows, or fit "
            "with shrinkage='auto', which also gives held_out_predictability_.",
            DataWarning,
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
        ConvergenceWarning,
    )
