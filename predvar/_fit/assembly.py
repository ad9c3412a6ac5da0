"""From a solution in some space to the frozen model, in the channels' own units."""

from functools import partial

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import product, spectrum
from predvar._core.whitening import rank_of
from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.model import Model
from predvar._model.reports import HeldOut, SizeSelection
from predvar._plan import SKETCH_AXES, Sketching
from predvar._scaling import RIDGE
from predvar._solve.problem import Problem
from predvar._solve.shrinkage import ShrinkageChoice, held_out_figures
from predvar._statistics.projections import covariances
from predvar._statistics.sketch import Sketch


def assemble(
    problem: Problem,
    solution: Solution | None,
    choice: ShrinkageChoice,
    selection: SizeSelection | None,
) -> Model:
    """`solution` is None for a model with no dynamics."""
    root, space, (_, _, k, order) = problem.root, problem.space, problem.shape
    mean, scale = (problem.mean, problem.scale) if space is root else root.standard(0, False)
    axes = choice.space.lift(choice.sketch.axes) if choice.space and choice.sketch else None
    model = partial(
        Model,
        mean,
        scale,
        covariance=_covariance(problem, mean, scale, choice.sketch, axes),
        n_windows=root.n_windows(order),
        n_effective=root.moments(order).n_effective if problem.settings.half_life else None,
        shrinkage=choice.shrinkage,
        selection=selection,
    )
    if solution is None:
        none, empty = np.zeros((len(mean), 0)), np.zeros((0, 0))
        return model(none, none, np.zeros((0, 0, 0)), empty, empty)

    found, held_out, univariate = solution, None, problem.settings.iteration == "dicca"
    if space is not root:  # the loadings also reach the axes that were left out
        weights, now = space.lift(found.weights.T), np.eye(k, len(found.gamma))
        gamma, cross = covariances(root.rows, order, mean, scale, weights, now)
        gamma += 1e-12 * np.eye(len(gamma))  # the floor of routes.pyx
        found = Solution.from_covariances(weights, cross, gamma, scale, univariate)
    if axes is not None:
        held_out = HeldOut(*held_out_figures(choice, axes, found.weights.T * scale, scale > 0))
    return model(
        *(found.loadings, found.weights, found.coefs, found.innovation_cov, found.gamma[k:, k:]),
        univariate=univariate,
        held_out=held_out,
        n_iter=solution.n_iter,
        converged=solution.converged,
    )


def _covariance(
    problem: Problem,
    mean: np.ndarray,
    scale: np.ndarray,
    lifted: Sketch | None,
    axes: np.ndarray | None,
) -> Covariance:
    """The Gram matrix, if the fit formed one; else the axes that stand above the noise."""
    if problem.space is problem.root and (channels := problem.channels) is not None:
        if problem.shrinkage == 0:
            return DenseCovariance(channels.correlation, problem.rank())
        arrays = channels.correlation, channels.rounding
        return DenseCovariance(channels.correlation, partial(rank_of, *arrays))
    how, (_, width, _, order) = problem.plan.sketch, problem.shape
    if width <= 3 * SKETCH_AXES:  # so few coordinates that the whole spectrum costs little
        how = Sketching(width, 0, False)
    sketch = problem.space.sketch(how, order)
    variances, (short, long) = sketch.variances, sorted((problem.root.rows.n_rows, len(scale)))
    n_rest = max(short - len(variances), 0)
    rest = max(np.count_nonzero(scale) - variances.sum(), 0) / max(n_rest, 1)
    # White noise spreads its eigenvalues up to this edge (Marchenko and Pastur).
    edge = 1.2 * np.median(np.r_[variances, [rest] * n_rest]) * (1 + np.sqrt(short / long)) ** 2
    count = problem.settings.n_factors or max(min(np.sum(variances > edge), short // 10), 1)
    if sketch is lifted and axes is not None:
        leading = product(sketch.rotation[:count], axes)
    else:
        leading = problem.space.lift(product(sketch.rotation[:count], sketch.axes))
    # The channels' regression on the scores (Nystrom's approximation). The axes themselves are
    # approximate, and could claim more than all of a channel's variance.
    within, cross = covariances(problem.root.rows, 0, mean, scale, leading, np.eye(len(leading)))
    values, rotation = spectrum(within)
    factors = product(rotation / np.sqrt(np.maximum(values, 1e-13 * values[0]))[:, None], cross)
    remainder = np.maximum(1 - np.einsum("ij,ij->j", factors, factors), RIDGE)
    return FactorCovariance(factors.T, np.where(scale > 0, remainder, 0))
