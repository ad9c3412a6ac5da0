"""From a solution in some space to the frozen model, in the channels' own units."""

from functools import partial

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import product, spectrum
from predvar._core.whitening import rank_of
from predvar._fit.problem import LATENT_FLOOR, ExactProblem, GrowingProblem, Problem
from predvar._fit.shrinkage import ShrinkageChoice, held_out_figures
from predvar._model.alignment import with_usual_signs
from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
from predvar._runtime.numerics import RIDGE, reciprocal
from predvar._statistics.block_products import Standard
from predvar._statistics.projections import covariances
from predvar._statistics.shape import SKETCH_AXES, WHOLE_SPECTRUM, Sketching
from predvar._statistics.space import Space


def assemble(
    problem: Problem,
    solution: Solution | None,
    choice: ShrinkageChoice,
    selection: SizeSelection | None,
) -> Model:
    """`solution` is None for a model with no dynamics."""
    root = problem.root
    _, _, k, order = problem.shape
    is_reduced = problem.space is not root
    standard = root.products.standard if is_reduced else Standard(problem.mean, problem.scale)
    scale = _deviations(problem, standard)
    units = standard.scale * reciprocal(scale)  # of the fit, in standard deviations
    model = partial(
        Model,
        standard.mean,
        scale,
        covariance=_covariance(problem, standard, units),
        n_windows=root.n_windows(order),
        lag=problem.settings.lag,
        n_effective=_n_effective(root, order) if problem.settings.half_life else None,
        shrinkage=choice.shrinkage,
        shrink_to=problem.settings.shrink_to,
        selection=selection,
    )
    if solution is None:
        none = np.zeros((root.n_channels, 0))
        empty = np.zeros((0, 0))
        return model(none, none, np.zeros((0, 0, 0)), empty, empty)

    found = solution
    univariate = problem.settings.iteration == "dicca"
    if is_reduced:  # the loadings also reach the axes that were left out
        weights = problem.space.lift(found.weights.T)
        gamma, cross = _covariances(root, order, standard, weights)
        gamma += LATENT_FLOOR * np.eye(len(gamma))
        found = Solution.from_covariances(weights, cross, gamma, standard.scale, univariate)
    fitted = model(
        loadings=found.loadings,
        weights=found.weights,
        coefs=found.coefs,
        innovation_cov=found.innovation_cov,
        lag_cov=found.gamma[k:, k:],
        univariate=univariate,
        held_out=held_out_figures(choice, found.weights, standard.scale, units**2),
        n_iter=solution.n_iter,
        converged=solution.converged,
    )
    return fitted if root.standard is None else with_usual_signs(fitted)


def _deviations(problem: Problem, standard: Standard) -> np.ndarray:
    """Return the channels' standard deviations, which the fit may not have taken as its units."""
    if problem.root.standard is None:
        return standard.scale
    if problem.space is problem.root and problem.channels is not None:
        return standard.scale * np.sqrt(np.diagonal(problem.channels.correlation))
    return problem.root.standard.scale


def _n_effective(root: Space, order: int) -> float:
    return root.moments(order).n_effective if root.place == "sums" else root.n_effective(order)


def _covariances(
    root: Space, order: int, standard: Standard, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lagged covariance of these weights' series, and theirs with every channel."""
    if not root.shape(1, order).is_wide and root.half_life is None:
        now = np.eye(len(weights), (order + 1) * len(weights))  # this keeps no long series
        return covariances(root.rows, order, standard.mean, standard.scale, weights, now)
    windows = root.layout.windows(order, order)
    latent = root.products.multiply(weights)
    cross = root.products.adjoint(latent * (windows.weights / windows.total))
    return windows.products(latent, latent) / windows.total, cross


def _covariance(problem: Problem, standard: Standard, units: np.ndarray) -> Covariance:
    """The Gram matrix, if the fit formed one; else the axes that stand above the noise."""
    is_reduced = problem.space is not problem.root
    if not is_reduced and (channels := problem.channels) is not None:
        correlation = channels.correlation
        rounding = channels.rounding
        if problem.root.standard is not None:
            correlation = correlation * units[:, None]
            correlation *= units
            rounding = rounding * np.where(units > 0, units, 1) ** 2
        if problem.shrinkage == 0 and isinstance(problem, ExactProblem):
            return DenseCovariance(correlation, problem.rank())
        return DenseCovariance(correlation, partial(rank_of, correlation, rounding))
    # The factors are the channels' regression on the scores (Nystrom's approximation). The axes
    # themselves are approximate, and could claim more than all of a channel's variance.
    if isinstance(problem, GrowingProblem) and not is_reduced:
        variances = problem.sketch.variances
        count = _count_factors(problem, variances, standard.scale)
        factors = problem.sketch.axes(count) * np.sqrt(variances[:count, None])
    else:
        factors = _factors_of_reduced(problem, standard)
    factors *= units
    remainder = np.maximum(1 - np.einsum("ij,ij->j", factors, factors), RIDGE)
    return FactorCovariance(factors.T, np.where(standard.scale > 0, remainder, 0))


def _factors_of_reduced(problem: Problem, standard: Standard) -> np.ndarray:
    width = problem.shape.n_channels
    how = Sketching(max(problem.plan.sketch.n_axes, SKETCH_AXES), power_steps=3)
    if width <= WHOLE_SPECTRUM:
        how = Sketching(width, power_steps=0)
    axes, variances, _ = problem.space.principal_axes(how)
    leading = problem.space.lift(axes[: _count_factors(problem, variances, standard.scale)])
    within, cross = _covariances(problem.root, 0, standard, leading)
    values, rotation = spectrum(within)
    return product(rotation / np.sqrt(np.maximum(values, 1e-13 * values[0]))[:, None], cross)


def _count_factors(problem: Problem, variances: np.ndarray, scale: np.ndarray) -> int:
    """Count the leading variances that stand above those of white noise."""
    if problem.settings.n_factors:
        return min(problem.settings.n_factors, len(variances))
    n_rows = problem.shape.n_windows if problem.root.half_life else problem.root.rows.n_rows
    short, long = sorted((n_rows, len(scale)))
    n_rest = max(short - len(variances), 0)
    total = problem.root.total or np.count_nonzero(scale)
    rest = max(total - variances.sum(), 0) / max(n_rest, 1)
    typical = np.median(np.concatenate([variances, np.full(n_rest, rest)]))
    # White noise spreads its eigenvalues up to this edge (Marchenko and Pastur).
    edge = 1.2 * typical * (1 + np.sqrt(short / long)) ** 2
    return max(min(int(np.sum(variances > edge)), short // 10), 1)
