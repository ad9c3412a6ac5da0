"""Maximum likelihood in all the channels, by growing a sketch with the gradient.

This is Davidson's method. The fit is solved exactly within the sketch. One product with the data
gives its gradient in all the channels, those directions join the sketch, and it is solved again.
Shrinkage makes the directions outside the sketch nearly alike, so a few such steps are enough.
`predvar.reference.grow` is the same method in a few lines.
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

_START_STEPS = 30  # in the first sketch, whose optimum is only roughly the true one
_INNER_STEPS = 200  # in a grown one; a solve that needs more goes on after the next step
_KEPT_STEPS = 6  # whose directions stay in the sketch; older ones save little, and cost their cube
_INNER_SHARE = (
    0.1  # of the tolerance, because L-BFGS underrates how far it has to go along a valley
)


class Grown(NamedTuple):
    coordinates: Coordinates
    latent: Directions  # the weights of the latent variables, and their series
    gamma: np.ndarray  # the lagged covariance of those series
    noisy_variances: np.ndarray  # of their innovations with the shrinkage; the logs add up to f
    n_iter: int
    converged: bool


def route_of(products: np.ndarray, n_windows: float, order: int, shrinkage: float) -> MomentRoute:
    """Return the statistics of centred series, as they are, from their lagged products."""
    moments = centred_moments(products, n_windows, order)
    whitening = Whitening(Channels(moments, moments.unit), shrinkage)
    return MomentRoute.from_moments(whitening, moments)


def first_weights(route: MomentRoute, n_components: int) -> np.ndarray:
    """Return the weights (l, m) of a rough fit within a sketch, from the paper's start."""
    basis = solve(route, n_components, "box-tiao", "ml", ROUGH_TOL, _START_STEPS).basis
    return basis @ route.whitening.basis


class _Subspace:
    """Orthonormal directions, the lagged products of their scores, and the fit within them."""

    weights: np.ndarray  # (l, m), of the latent variables on the directions
    previous: np.ndarray  # the same before the last step

    def __init__(self, sketch: Sketch, top: int, order: int, shrinkage: float) -> None:
        self.coordinates = sketch.coordinates
        self.directions = sketch.directions
        self.n_principal = sketch.n_axes
        self.shrinkage = shrinkage
        self.order = order
        self.windows: Windows = sketch.layout.windows(order, top)
        self.products = sketch.blocks(top)[-1].shortened(order).products
        self.squared_norm = float(np.sum(sketch.directions.scores[0] ** 2))  # of Z
        self._route: MomentRoute | None = None

    @property
    def size(self) -> int:
        return len(self.directions.scores)

    def route(self) -> MomentRoute:
        if self._route is None or self._route.whitening.basis.shape[1] != self.size:
            self._route = route_of(self.products, self.windows.total, self.order, self.shrinkage)
        return self._route

    def basis(self) -> np.ndarray:
        """Return the fit as orthonormal rows in the route's white coordinates."""
        return orthonormal(self.route().whitening.to_basis(self.weights))

    def start_from(self, weights: np.ndarray) -> None:
        """Start from weights of the standardised channels, which join the sketch."""
        self.weights = np.zeros((len(weights), self.size))
        unit = orthonormal(np.array(weights, order="C"))
        self.coordinates, self.directions, given = self.coordinates.including(unit, self.directions)
        self.extend(given, (100 * EPS) ** 2)
        self.weights = given @ self.directions.images.T

    def solve(self, tol: float, max_iter: int = _INNER_STEPS) -> tuple[float, bool]:
        """Return the D-distance that the fit moved, and whether it converged here."""
        route = self.route()
        start = self.basis()
        solution = solve(route, len(start), start, "ml", tol, max_iter)
        self.weights = solution.basis @ route.whitening.basis
        outside = solution.basis - solution.basis @ start.T @ start
        return float(np.linalg.norm(outside) / np.sqrt(len(start))), solution.converged

    def gradient_series(self) -> np.ndarray:
        """Return U, where U @ Z spans the gradient of f outside the subspace."""
        k = len(self.weights)
        latent = self.weights @ self.directions.scores
        gamma = self.windows.products(latent, latent) / self.windows.total
        noise = self.shrinkage * self.weights @ self.weights.T + 1e-12 * np.eye(k)
        for first in range(0, len(gamma), k):
            gamma[first : first + k, first : first + k] += noise
        coefs = np.linalg.solve(gamma[k:, k:], gamma[k:, :k]).T
        residual_filter = np.hstack([np.eye(k), -coefs])
        weighted = np.linalg.solve(residual_filter @ gamma[:, :k], residual_filter)
        spread = weighted.reshape(k, -1, k).swapaxes(0, 1)
        series = adjoint_series(self.windows, latent, residual_filter, spread)
        # f is log det Sigma_eps less log det cov(v), and that covariance is I.
        series -= latent * (self.windows.weights / self.windows.total)
        return series

    def add_gradient(self) -> float:
        """Return the length of the gradient outside the subspace, which now takes it in."""
        series = self.gradient_series()
        rounding = (100 * EPS) ** 2 * self.squared_norm * np.sum(series**2, axis=1)
        return self.extend(self.coordinates.of_series(series), rounding)

    def extend(self, coefficients: np.ndarray, rounding: np.ndarray | float) -> float:
        """Add what is new in these directions, and return the length of that."""
        coefficients = self.directions.without_span(self.directions.without_span(coefficients))
        found = self.coordinates.evaluate(coefficients)
        floors = np.maximum(rounding, self.squared_norm * self.coordinates.rounding(coefficients))
        new = orthonormalised(found, floors, self.coordinates.dtype)
        n_old = self.size
        n_new = len(new.scores)
        if n_new == 0:
            return 0.0
        self.directions = self.directions.joined(new)
        n_lags = self.order + 1
        border = self.windows.products(new.scores, self.directions.scores)
        border = border.reshape(n_lags, n_new, n_lags, self.size)
        products = np.empty((n_lags, self.size, n_lags, self.size))
        products[:, :n_old, :, :n_old] = self.products.reshape(n_lags, n_old, n_lags, n_old)
        products[:, :, :, n_old:] = border.transpose(2, 3, 0, 1)
        products[:, n_old:] = border
        self.products = products.reshape(n_lags * self.size, -1)
        self.weights = np.hstack([self.weights, np.zeros((len(self.weights), n_new))])
        self.previous = self.weights
        return float(np.sqrt(abs(np.vdot(found.coefficients, found.images))))

    def restart(self) -> None:
        """Keep the principal axes, and of the rest only the fit and its last move."""
        m = self.n_principal
        grown = np.vstack([self.weights[:, m:], self.weights[:, m:] - self.previous[:, m:]])
        kept = np.eye(m + len(grown), self.size)
        kept[m:, m:] = np.linalg.qr(grown.T)[0].T
        n_lags = self.order + 1
        half = kept @ self.products.reshape(n_lags, self.size, -1)
        self.products = (half.reshape(-1, self.size) @ kept.T).reshape(n_lags * len(kept), -1)
        self.directions = self.directions.combined(kept)
        self.weights = self.weights @ kept.T
        self._route = None


def grow(
    sketch: Sketch,
    top: int,
    order: int,
    shrinkage: float,
    start: int | np.ndarray,
    tol: float,
    max_iter: int,
) -> Grown:
    """Fit at `order`, on the windows of the order `top`.

    `start` is the number of latent variables, or their weights on the standardised channels.
    """
    subspace = _Subspace(sketch, top, order, shrinkage)
    if isinstance(start, np.ndarray):
        subspace.start_from(start)
        subspace.solve(tol, min(max_iter, _INNER_STEPS))
    else:
        subspace.weights = first_weights(subspace.route(), start)
    k = len(subspace.weights)
    n_iter = 0
    converged = False
    last_move = last_gradient = 0.0
    expected_move = ROUGH_TOL
    while n_iter < max_iter and not converged:
        if subspace.size >= sketch.n_axes + _KEPT_STEPS * k:
            subspace.restart()
        gradient = subspace.add_gradient()
        # Until the last step, a solve need only be good beside the move that the next will make.
        inner_tol = _INNER_SHARE * max(tol, expected_move)
        move, is_solved = subspace.solve(inner_tol)
        # Both must have fallen, because on a plateau a fit moves little while its gradient stays.
        rate = 1.0 if gradient else 0.0
        if last_move and last_gradient and gradient:
            rate = min(max(move / last_move, gradient / last_gradient), 1.0)
        if move * rate < tol < expected_move:
            rest, is_solved = subspace.solve(_INNER_SHARE * tol)
            move += rest
        converged = is_solved and move * rate < tol
        n_iter += not converged or move > tol
        expected_move = min(_INNER_SHARE * move, ROUGH_TOL)
        last_move = move
        last_gradient = gradient
    latent = subspace.directions.combined(subspace.weights)
    gamma = subspace.windows.products(latent.scores, latent.scores) / subspace.windows.total
    (variances,) = innovation_variances(subspace.route(), subspace.basis(), [k])
    return Grown(subspace.coordinates, latent, gamma, variances, n_iter, converged)
