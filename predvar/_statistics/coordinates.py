"""Two ways to write directions among the channels, so that a fit can work on the shorter side.

A direction is either its own weights, or the series c that gives those weights as c @ Z. In the
second form, the kernel trick, nothing but the final result has a number for each channel. The
sketch and its growth (`_fit/growth.py`) use both forms through the same methods.
"""

from typing import NamedTuple

import numpy as np

from predvar._runtime.numerics import EPS
from predvar._statistics.products import Products

# A result counts as more than rounding error once it exceeds this many machine epsilons.
_ROUNDING_EPSILONS = 100


class Directions(NamedTuple):
    """Some directions, one in each row. Their inner products are coefficients @ images.T.

    The images are the coefficients times the Gram matrix of the basis. So in channel coordinates
    they are the coefficients themselves, and in plain row coordinates they are the scores. They are
    then the same array, which the methods preserve in order to save work.
    """

    coefficients: np.ndarray  # (m, size of the basis)
    images: np.ndarray  # (m, size of the basis)
    scores: np.ndarray  # (m, positions), the data along each direction

    def combined(self, mix: np.ndarray) -> "Directions":
        """Return the linear combinations that the rows of `mix` (k, m) give."""
        coefficients = mix @ self.coefficients
        scores = mix @ self.scores
        if self.images is self.coefficients:
            images = coefficients
        elif self.images is self.scores:
            images = scores
        else:
            images = mix @ self.images
        return Directions(coefficients, images, scores)

    def joined(self, other: "Directions") -> "Directions":
        """Return these directions, followed by the others."""
        coefficients = np.vstack([self.coefficients, other.coefficients])
        scores = np.vstack([self.scores, other.scores])
        if self.images is self.coefficients:
            images = coefficients
        elif self.images is self.scores:
            images = scores
        else:
            images = np.vstack([self.images, other.images])
        return Directions(coefficients, images, scores)

    def without_span(self, coefficients: np.ndarray) -> np.ndarray:
        """Return other directions less their projection on these, which must be orthonormal."""
        return coefficients - coefficients @ self.images.T @ self.coefficients


class ChannelCoordinates:
    """Coordinates in which a direction is written as its weights, (p,)."""

    dtype = np.dtype(float)

    def __init__(self, products: Products) -> None:
        self.products = products

    def of_series(self, series: np.ndarray) -> np.ndarray:
        """Return the coefficients of series @ Z."""
        return self.products.adjoint(series)

    def evaluate(self, coefficients: np.ndarray) -> Directions:
        """Return the directions with their images and scores, which takes a pass."""
        return Directions(coefficients, coefficients, self.products.multiply(coefficients))

    def rounding(self, coefficients: np.ndarray) -> float:
        """Return the squared length that rounding alone could give, over Z's squared norm."""
        return 0.0

    def including(
        self, weights: np.ndarray, directions: Directions
    ) -> tuple["ChannelCoordinates", Directions, np.ndarray]:
        """Make room for weights (k, p) that a user gave.

        Returns coordinates that can express them, `directions` in those coordinates, and the
        coefficients of the weights.
        """
        return self, directions, weights

    def lift(self, coefficients: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions' weights, and series @ Z, from one pass."""
        return coefficients, self.products.adjoint(series)


class RowCoordinates:
    """Coordinates in which a direction is a series c, with weights c @ Z and scores c @ Z @ Z.T.

    Weights that a user gave need not have that form. They are kept in `given`, and count as further
    rows of Z, each with a coefficient after those of the series. `ChannelCoordinates` describes the
    methods.
    """

    def __init__(
        self,
        products: Products,
        dtype: np.dtype,
        gram: np.ndarray | None = None,
        given: Directions | None = None,
    ) -> None:
        self.products = products
        self.dtype = dtype  # of the arithmetic on the data
        self.gram = gram  # Z @ Z.T, where the rows are so few that it pays
        self.given = given

    def of_series(self, series: np.ndarray) -> np.ndarray:
        if self.given is None:
            return series
        return np.hstack([series, np.zeros((len(series), len(self.given.scores)))])

    def _round_trip(self, series: np.ndarray) -> np.ndarray:
        if self.gram is not None:
            return series @ self.gram
        return self.products.round_trip(series.astype(self.dtype, copy=False))

    def evaluate(self, coefficients: np.ndarray) -> Directions:
        if self.given is None:
            scores = self._round_trip(coefficients)
            return Directions(coefficients, scores, scores)
        series, mix = np.hsplit(coefficients, [self.products.layout.size])
        scores = self._round_trip(series) + mix @ self.given.scores
        overlaps = series @ self.given.scores.T + mix @ self.given.images @ self.given.images.T
        return Directions(coefficients, np.hstack([scores, overlaps]), scores)

    def rounding(self, coefficients: np.ndarray) -> np.ndarray:
        error = _ROUNDING_EPSILONS * float(np.finfo(self.dtype).eps)
        # A sum that cancels after the products has the error in its square, not in its length.
        cancels = self.gram is not None or self.given is not None
        relative_square = error if cancels else error**2
        return relative_square * np.sum(coefficients**2, axis=1)

    def including(
        self, weights: np.ndarray, directions: Directions
    ) -> tuple["RowCoordinates", Directions, np.ndarray]:
        k = len(weights)
        latent = self.products.multiply(weights.astype(self.dtype))
        # They become rows about as long as Z's own, so that `rounding` holds for them too.
        stretch = np.linalg.norm(directions.scores[0]) / np.linalg.norm(weights, axis=1)[:, None]
        rows = stretch * weights
        given = Directions(rows, rows, stretch * latent)
        wider = RowCoordinates(self.products, self.dtype, self.gram, given)
        images = np.hstack([directions.scores, directions.coefficients @ given.scores.T])
        padded = Directions(wider.of_series(directions.coefficients), images, directions.scores)
        coefficients = np.hstack([np.zeros_like(latent), np.eye(k) / stretch])
        return wider, padded, coefficients

    def lift(self, coefficients: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, mix = np.hsplit(coefficients, [self.products.layout.size])
        both = self.products.adjoint(np.vstack([own, series], dtype=self.dtype))
        weights = both[: len(own)].astype(float)
        if self.given is not None:
            weights += mix @ self.given.coefficients
        return weights, both[len(own) :]


Coordinates = ChannelCoordinates | RowCoordinates


def orthonormalised(
    directions: Directions, floors: np.ndarray | float, dtype: np.dtype
) -> Directions:
    """Return an orthonormal basis of the directions whose squared lengths are above the floors.

    This is the SVQB method of Stathopoulos and Wu (2002), which needs only their Gram matrix.
    """
    gram = directions.coefficients @ directions.images.T
    squared_lengths = np.diagonal(gram)
    is_kept = squared_lengths > floors
    normaliser = np.eye(len(gram))[is_kept] / np.sqrt(squared_lengths[is_kept])[:, None]
    values, vectors = np.linalg.eigh(normaliser @ (gram + gram.T) @ normaliser.T / 2)
    # Scaling up a combination with a smaller eigenvalue would lose over half of the digits.
    is_independent = values > np.sqrt(max(float(np.finfo(dtype).eps), EPS))
    mix = vectors[:, is_independent].T / np.sqrt(values[is_independent])[:, None]
    return directions.combined(mix @ normaliser)
