"""Turn a solution into the frozen model, in the units of the channels.

Two things may have to be undone. The fit may have been solved in scores that stood in for the
channels (`problem.space` is not `problem.root`). And it may have measured each channel in units of
its own noise, and not of its standard deviation (`root.standard` is not None).
"""

from functools import partial

import numpy as np

from predvar._core.canonical import Solution
from predvar._core.dense import product, spectrum
from predvar._core.whitening import Channels, rank_of
from predvar._fit.growth import LATENT_FLOOR
from predvar._fit.problem import ExactProblem, GrowingProblem, Problem
from predvar._fit.validation import CrossValidation, held_out_figures
from predvar._model.alignment import with_usual_signs
from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.model import Model
from predvar._model.reports import SizeSelection
from predvar._runtime.numerics import RIDGE, reciprocal
from predvar._statistics.block_products import Standardisation
from predvar._statistics.projections import covariances
from predvar._statistics.shape import SKETCH_AXES, WHOLE_SPECTRUM, Sketching
from predvar._statistics.space import Space

# An axis is a factor of the covariance if its variance is this many times the largest that white
# noise would give. The margin is for finite samples, whose noise reaches a little past that limit.
_NOISE_EDGE_MARGIN = 1.2
# The covariance has at most one factor for this many rows or channels, whichever are fewer. More
# would fit the noise, and leave each channel too little variance of its own.
_SIDE_A_FACTOR = 10
# The factors of a reduced space are found with this many power steps.
_FACTOR_POWER_STEPS = 3
# A factor with less than this share of the first one's variance is rounding, and is not scaled up.
_LEAST_FACTOR_SHARE = 1e-13


def assemble(
    problem: Problem,
    solution: Solution | None,
    *,
    n_windows: int,
    validation: CrossValidation | None,
    selection: SizeSelection | None,
) -> Model:
    """Return the model of a solution, or with None the model with no dynamics."""
    root = problem.root
    settings = problem.settings
    is_reduced = problem.space is not root
    # `standard` is how the fit standardised the channels, and `units` is its scale in standard
    # deviations.
    standard = (
        root.products.standard if is_reduced else Standardisation(problem.mean, problem.scale)
    )
    if root.standard is None:
        deviations = standard.scale
        units = np.sign(deviations)  # This is 1, or 0 for a constant channel.
    else:
        deviations = _standard_deviations(problem, root.standard)
        units = standard.scale * reciprocal(deviations)

    make_model = partial(
        Model,
        mean=standard.mean,
        scale=deviations,
        covariance=_covariance(problem, standard, units),
        n_windows=n_windows,
        lag=settings.lag,
        n_effective=_n_effective(root, problem.shape.order) if settings.half_life else None,
        shrinkage=problem.shrinkage,
        shrink_to=settings.shrink_to,
        selection=selection,
    )
    if solution is None:
        return make_model(
            loadings=np.zeros((root.n_channels, 0)),
            weights=np.zeros((root.n_channels, 0)),
            coefs=np.zeros((0, 0, 0)),
            innovation_cov=np.zeros((0, 0)),
            lag_cov=np.zeros((0, 0)),
        )

    in_channels = _in_channels(problem, solution, standard) if is_reduced else solution
    held_out = None
    if validation is not None:
        held_out = held_out_figures(
            validation, in_channels.weights, scale=standard.scale, units=units
        )
    k = problem.shape.n_components
    model = make_model(
        loadings=in_channels.loadings,
        weights=in_channels.weights,
        coefs=in_channels.coefs,
        innovation_cov=in_channels.innovation_cov,
        lag_cov=in_channels.gamma[k:, k:],
        univariate=settings.iteration == "dicca",
        held_out=held_out,
        n_iter=solution.n_iter,
        converged=solution.converged,
    )
    # The solver fixed the signs by the largest loading in its own units.
    return model if root.standard is None else with_usual_signs(model)


def _standard_deviations(problem: Problem, original: Standardisation) -> np.ndarray:
    """Return the standard deviations (p,) of channels that the fit measured in other units."""
    if problem.space is problem.root and problem.channels is not None:
        return problem.scale * np.sqrt(np.diagonal(problem.channels.correlation))
    return original.scale


def _n_effective(root: Space, order: int) -> float:
    """Return what the windows are worth, where older ones count for less."""
    return root.moments(order).n_effective if root.place == "sums" else root.n_effective(order)


def _in_channels(problem: Problem, solution: Solution, standard: Standardisation) -> Solution:
    """Return a solution in a reduced space as one in the channels.

    That takes a pass over the data, because the loadings also reach the axes that were left out.
    """
    weights = problem.space.lift(solution.weights.T)
    gamma, cross = _series_covariances(problem.root, weights, standard, order=problem.shape.order)
    gamma += LATENT_FLOOR * np.eye(len(gamma))
    univariate = problem.settings.iteration == "dicca"
    return Solution.from_covariances(weights, cross, gamma, standard.scale, univariate=univariate)


def _series_covariances(
    root: Space, weights: np.ndarray, standard: Standardisation, *, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return two covariances of the l series that these weights (l, p) give.

    The first is with themselves and their lags, of side (order + 1) l. The second is with the
    standardised channels, (l, p).
    """
    if not root.shape(1, order).is_wide and root.half_life is None:  # This keeps no long series.
        lag_zero = np.eye(len(weights), (order + 1) * len(weights))
        return covariances(root.rows, order, standard.mean, standard.scale, weights, lag_zero)
    windows = root.layout.windows(order, order)
    series = root.products.multiply(weights)
    cross = root.products.adjoint(series * (windows.weights / windows.total))
    gamma = windows.products(series, series) / windows.total
    return gamma, cross


def _covariance(problem: Problem, standard: Standardisation, units: np.ndarray) -> Covariance:
    """Return the channels' correlation: in full if the fit formed it, and otherwise by factors."""
    if problem.space is problem.root and problem.channels is not None:
        return _dense_covariance(problem, problem.channels, units)
    return _factor_covariance(problem, standard, units)


def _dense_covariance(problem: Problem, channels: Channels, units: np.ndarray) -> DenseCovariance:
    correlation = channels.correlation
    rounding = channels.rounding
    if problem.root.standard is not None:
        correlation = correlation * units[:, None]
        correlation *= units
        rounding = rounding * np.where(units > 0, units, 1) ** 2
    if problem.shrinkage == 0 and isinstance(problem, ExactProblem):
        return DenseCovariance(correlation, problem.rank())
    # The rank would take a factorisation, so it is left until someone asks for it.
    return DenseCovariance(correlation, partial(rank_of, correlation, rounding))


def _factor_covariance(
    problem: Problem, standard: Standardisation, units: np.ndarray
) -> FactorCovariance:
    """Return the correlation as the factors that stand above the noise, plus a diagonal.

    The factors are the channels' regressions on the principal scores, which is Nystrom's
    approximation (Williams and Seeger, 2001). The principal axes themselves are approximate, and
    could claim more than all of a channel's variance.
    """
    if isinstance(problem, GrowingProblem) and problem.space is problem.root:
        variances = problem.sketch.variances
        n_factors = _count_factors(problem, variances, standard.scale)
        factors = problem.sketch.axes(n_factors) * np.sqrt(variances[:n_factors, None])
    else:
        factors = _factors_of_reduced_space(problem, standard)
    factors *= units
    own_variances = np.maximum(1 - np.einsum("ij,ij->j", factors, factors), RIDGE)
    return FactorCovariance(factors.T, np.where(standard.scale > 0, own_variances, 0))


def _factors_of_reduced_space(problem: Problem, standard: Standardisation) -> np.ndarray:
    """Return the channels' covariances (n_factors, p) with the whitened leading scores."""
    n_coordinates = problem.shape.n_channels
    if n_coordinates <= WHOLE_SPECTRUM:
        sketching = Sketching(n_coordinates, power_steps=0)
    else:
        n_axes = max(problem.plan.sketch.n_axes, SKETCH_AXES)
        sketching = Sketching(n_axes, power_steps=_FACTOR_POWER_STEPS)
    principal = problem.space.principal_axes(sketching)
    n_factors = _count_factors(problem, principal.variances, standard.scale)
    axes = problem.space.lift(principal.axes[:n_factors])
    score_covariance, cross = _series_covariances(problem.root, axes, standard, order=0)
    variances, rotation = spectrum(score_covariance)
    deviations = np.sqrt(np.maximum(variances, _LEAST_FACTOR_SHARE * variances[0]))
    return product(rotation / deviations[:, None], cross)


def _count_factors(problem: Problem, variances: np.ndarray, scale: np.ndarray) -> int:
    """Return how many of the leading variances stand above those of white noise; at least 1."""
    if problem.settings.n_factors:
        return min(problem.settings.n_factors, len(variances))
    root = problem.root
    n_rows = problem.shape.n_windows if root.half_life else root.rows.n_rows
    short_side = min(n_rows, len(scale))
    long_side = max(n_rows, len(scale))

    # The noise's level is the median of the spectrum, whose unknown tail is taken to be flat.
    n_unknown = max(short_side - len(variances), 0)
    total_variance = root.total or np.count_nonzero(scale)
    tail_level = max(total_variance - variances.sum(), 0) / max(n_unknown, 1)
    noise_level = np.median(np.concatenate([variances, np.full(n_unknown, tail_level)]))
    # White noise spreads its eigenvalues up to this multiple of it (Marchenko and Pastur, 1967).
    spread = (1 + np.sqrt(short_side / long_side)) ** 2
    n_above_noise = int(np.sum(variances > _NOISE_EDGE_MARGIN * noise_level * spread))
    return max(min(n_above_noise, short_side // _SIDE_A_FACTOR), 1)
