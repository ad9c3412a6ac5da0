"""Maximum likelihood in all the channels, by growing a sketch with the gradient.

This is the subspace method of Davidson (1975), applied to the likelihood in place of an eigenvalue:

1. Solve the fit exactly within a small subspace, which at first is the sketch.
2. Find its gradient in all the channels, by one product with the data.
3. Add the gradient's directions to the subspace, and go back to 1.

Shrinkage makes the directions outside the sketch nearly alike, so a few such steps are enough.
`predvar.reference.grow` is the same method in a few lines.

Below, Z is the standardised data, m is the dimension of the subspace, and f is the objective: the
log determinant of the latent innovations' covariance, less that of the latent variables' own.
"""

from typing import NamedTuple

import numpy as np

from predvar._core.dense import orthonormal
from predvar._core.routes import MomentRoute
from predvar._core.solver import ROUGH_TOL, innovation_variances, solve
from predvar._core.whitening import Channels, Whitening
from predvar._core.window_products import Windows
from predvar._runtime.numerics import EPS
from predvar._statistics.coordinates import Coordinates, Directions, orthonormalised
from predvar._statistics.product_passes import adjoint_series
from predvar._statistics.sketch import Sketch, centred_moments

# This is added to a latent variable's unit variance, as the compiled routes do, so that a perfectly
# predictable series leaves its regression solvable.
LATENT_FLOOR = 1e-12
# A new direction is only rounding if its squared length is below this share of its source's.
_ROUNDING_SHARE = (100 * EPS) ** 2
# The first sketch gets this many solver steps, as its optimum is only roughly the true one.
_START_STEPS = 30
# A grown subspace gets this many. A solve that needs more goes on after the next step of growth.
_INNER_STEPS = 200
# The directions of this many steps stay in the subspace. Older ones save little, and a solve costs
# the cube of the dimension.
_KEPT_STEPS = 6
# A solve within the subspace gets this share of the tolerance, because L-BFGS underrates how far
# it has to go along a valley.
_INNER_SHARE = 0.1


class GrownFit(NamedTuple):
    """The result of `grow`."""

    coordinates: Coordinates  # What the coefficients of `latent` refer to.
    latent: Directions  # The weights of the latent variables, and their series.
    gamma: np.ndarray  # The covariance of those series and their lags, ((s + 1) l, (s + 1) l).
    noisy_variances: np.ndarray  # Their innovation variances with the shrinkage's noise, (l,).
    n_iter: int
    converged: bool


def moment_route(
    products: np.ndarray, n_windows: float, *, order: int, shrinkage: float
) -> MomentRoute:
    """Return the solver's statistics from the lagged products of centred series, unscaled."""
    moments = centred_moments(products, n_windows, order)
    whitening = Whitening(Channels(moments, moments.unit), shrinkage)
    return MomentRoute.from_moments(whitening, moments)


def starting_weights(route: MomentRoute, n_components: int) -> np.ndarray:
    """Return the weights (l, m) of a rough fit within a sketch, started from the closed form."""
    solution = solve(
        route, n_components, "box-tiao", iteration="ml", tol=ROUGH_TOL, max_iter=_START_STEPS
    )
    return solution.basis @ route.whitening.basis


class _Subspace:
    """Orthonormal directions, the lagged products of their scores, and the fit within them."""

    weights: np.ndarray  # Those of the latent variables on the directions, (l, m).
    previous_weights: np.ndarray  # The same before the last step.

    def __init__(self, sketch: Sketch, *, order: int, window_order: int, shrinkage: float) -> None:
        self.coordinates = sketch.coordinates
        self.directions = sketch.directions
        self.n_principal = sketch.n_axes
        self.shrinkage = shrinkage
        self.order = order
        self.windows: Windows = sketch.layout.windows(order, window_order)
        self.products = sketch.total_moments(window_order).shortened(order).products
        # The squared 2-norm of Z is the sum of squares along its first principal axis.
        self.squared_norm = float(np.sum(sketch.directions.scores[0] ** 2))
        self._route: MomentRoute | None = None

    @property
    def dimension(self) -> int:
        return len(self.directions.scores)

    def route(self) -> MomentRoute:
        """Return the solver's statistics within the subspace as it is now."""
        if self._route is None:
            self._route = moment_route(
                self.products, self.windows.total, order=self.order, shrinkage=self.shrinkage
            )
        return self._route

    def basis(self) -> np.ndarray:
        """Return the fit as l orthonormal rows in the route's whitened coordinates."""
        return orthonormal(self.route().whitening.to_basis(self.weights))

    def start_from(self, weights: np.ndarray) -> None:
        """Start from weights (l, p) of the standardised channels, which join the subspace."""
        self.weights = np.zeros((len(weights), self.dimension))
        unit_weights = orthonormal(np.array(weights, order="C"))
        self.coordinates, self.directions, coefficients = self.coordinates.including(
            unit_weights, self.directions
        )
        self._extend(coefficients, rounding=_ROUNDING_SHARE)
        self.weights = coefficients @ self.directions.images.T

    def solve(self, *, tol: float, max_iter: int) -> tuple[float, bool]:
        """Improve the fit. Return the D-distance that it moved, and whether it converged here."""
        route = self.route()
        start = self.basis()
        solution = solve(route, len(start), start, iteration="ml", tol=tol, max_iter=max_iter)
        self.weights = solution.basis @ route.whitening.basis
        outside_start = solution.basis - solution.basis @ start.T @ start
        distance = float(np.linalg.norm(outside_start) / np.sqrt(len(start)))
        return distance, solution.converged

    def add_gradient(self) -> float:
        """Add the gradient's directions, and return its length outside the old subspace."""
        series = self._gradient_series()
        rounding = _ROUNDING_SHARE * self.squared_norm * np.sum(series**2, axis=1)
        return self._extend(self.coordinates.of_series(series), rounding=rounding)

    def _gradient_series(self) -> np.ndarray:
        """Return l series U, such that U @ Z spans the gradient of f outside the subspace."""
        k = len(self.weights)
        latent = self.weights @ self.directions.scores
        gamma = self.windows.products(latent, latent) / self.windows.total
        noise = self.shrinkage * self.weights @ self.weights.T + LATENT_FLOOR * np.eye(k)
        for first in range(0, len(gamma), k):
            gamma[first : first + k, first : first + k] += noise

        coefs = np.linalg.solve(gamma[k:, k:], gamma[k:, :k]).T
        residual_filter = np.hstack([np.eye(k), -coefs])
        innovation_cov = residual_filter @ gamma[:, :k]
        weighted_filter = np.linalg.solve(innovation_cov, residual_filter)
        weighted_by_lag = weighted_filter.reshape(k, -1, k).swapaxes(0, 1)
        series = adjoint_series(self.windows, latent, residual_filter, weighted_by_lag)
        # That was the gradient of f's first term. In the second, the latent covariance is I.
        series -= latent * (self.windows.weights / self.windows.total)
        return series

    def _extend(self, coefficients: np.ndarray, *, rounding: np.ndarray | float) -> float:
        """Add the part of these directions that is new, and return its length.

        A direction whose new part has a squared length below `rounding` is left out.
        """
        # Gram-Schmidt twice leaves them orthogonal to working precision.
        coefficients = self.directions.without_span(coefficients)
        coefficients = self.directions.without_span(coefficients)
        found = self.coordinates.evaluate(coefficients)
        floors = np.maximum(rounding, self.squared_norm * self.coordinates.rounding(coefficients))
        new = orthonormalised(found, floors, self.coordinates.dtype)
        n_new = len(new.scores)
        if n_new == 0:
            return 0.0
        self._append(new)
        self.weights = np.hstack([self.weights, np.zeros((len(self.weights), n_new))])
        self.previous_weights = self.weights
        return float(np.sqrt(abs(np.vdot(found.coefficients, found.images))))

    def _append(self, new: Directions) -> None:
        """Append orthonormal directions, and border the lagged products with theirs."""
        n_lags = self.order + 1
        n_old = self.dimension
        self.directions = self.directions.joined(new)
        m = self.dimension
        border = self.windows.products(new.scores, self.directions.scores)
        border = border.reshape(n_lags, m - n_old, n_lags, m)
        products = np.empty((n_lags, m, n_lags, m))
        products[:, :n_old, :, :n_old] = self.products.reshape(n_lags, n_old, n_lags, n_old)
        products[:, :, :, n_old:] = border.transpose(2, 3, 0, 1)
        products[:, n_old:] = border
        self.products = products.reshape(n_lags * m, -1)
        self._route = None

    def restart(self) -> None:
        """Keep the principal axes, and of the other directions only the fit and its last move."""
        first_added = self.n_principal
        fit = self.weights[:, first_added:]
        last_move = fit - self.previous_weights[:, first_added:]
        wanted = np.vstack([fit, last_move])
        kept = np.eye(first_added + len(wanted), self.dimension)
        kept[first_added:, first_added:] = np.linalg.qr(wanted.T)[0].T

        n_lags = self.order + 1
        kept_rows = kept @ self.products.reshape(n_lags, self.dimension, -1)
        kept_products = kept_rows.reshape(-1, self.dimension) @ kept.T
        self.products = kept_products.reshape(n_lags * len(kept), -1)
        self.directions = self.directions.combined(kept)
        self.weights = self.weights @ kept.T
        self._route = None


class _Step(NamedTuple):
    """What one step of growth found."""

    move: float  # The D-distance that the fit moved.
    gradient: float  # The length of the gradient outside the subspace, before the step.


def _convergence_rate(step: _Step, previous: _Step) -> float:
    """Return the share of this step's move that the next is expected to make, from 0 to 1."""
    if not step.gradient:
        return 0.0
    if not previous.move or not previous.gradient:
        return 1.0
    # Both must have fallen, because on a plateau a fit moves little while its gradient stays.
    return min(max(step.move / previous.move, step.gradient / previous.gradient), 1.0)


def grow(
    sketch: Sketch,
    n_components: int,
    order: int,
    *,
    window_order: int,
    shrinkage: float,
    start: np.ndarray | None,
    tol: float,
    max_iter: int,
) -> GrownFit:
    """Return the fit of this size, on the windows of `window_order`, which may be higher.

    `start` holds weights (l, p) of the standardised channels. None starts within the sketch.
    """
    subspace = _Subspace(sketch, order=order, window_order=window_order, shrinkage=shrinkage)
    if start is None:
        subspace.weights = starting_weights(subspace.route(), n_components)
    else:
        subspace.start_from(start)
        subspace.solve(tol=tol, max_iter=min(max_iter, _INNER_STEPS))
    n_iter, converged = _iterate(subspace, tol=tol, max_iter=max_iter)

    latent = subspace.directions.combined(subspace.weights)
    gamma = subspace.windows.products(latent.scores, latent.scores) / subspace.windows.total
    (variances,) = innovation_variances(subspace.route(), subspace.basis(), [len(latent.scores)])
    return GrownFit(
        coordinates=subspace.coordinates,
        latent=latent,
        gamma=gamma,
        noisy_variances=variances,
        n_iter=n_iter,
        converged=converged,
    )


def _iterate(subspace: _Subspace, *, tol: float, max_iter: int) -> tuple[int, bool]:
    """Grow and solve in turn. Return the number of steps, and whether the fit converged."""
    largest_dimension = subspace.n_principal + _KEPT_STEPS * len(subspace.weights)
    n_iter = 0
    converged = False
    previous = _Step(move=0.0, gradient=0.0)
    expected_move = ROUGH_TOL
    while n_iter < max_iter and not converged:
        if subspace.dimension >= largest_dimension:
            subspace.restart()
        gradient = subspace.add_gradient()
        # Until the last step, a solve need only be good beside the move that the next will make.
        inner_tol = _INNER_SHARE * max(tol, expected_move)
        move, is_solved = subspace.solve(tol=inner_tol, max_iter=_INNER_STEPS)
        rate = _convergence_rate(_Step(move, gradient), previous)
        if move * rate < tol < expected_move:  # This seems to be the last step, so solve it fully.
            further_move, is_solved = subspace.solve(tol=_INNER_SHARE * tol, max_iter=_INNER_STEPS)
            move += further_move
        converged = is_solved and move * rate < tol
        if not converged or move > tol:  # A step that only confirms the fit is not counted.
            n_iter += 1
        expected_move = min(_INNER_SHARE * move, ROUGH_TOL)
        previous = _Step(move, gradient)
    return n_iter, converged
