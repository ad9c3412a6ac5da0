"""Two ways to write directions among the channels, so that a fit can work on the shorter side.

A direction is either its own weights, or the series c that gives those weights as c @ Z. In the
second form, the kernel trick, nothing but the final result has a number for each channel.
"""

from typing import NamedTuple

import numpy as np

from predvar._runtime.numerics import EPS
from predvar._statistics.products import Products

_ROUNDINGS = 100  # that a result must exceed, to count as more than rounding


class Directions(NamedTuple):
    """Some directions, one in each row. The inner product of two is coefficients @ images.T."""

    coefficients: np.ndarray
    images: np.ndarray
    scores: np.ndarray  # the data along each direction, (m, positions)

    def combined(self, mix: np.ndarray) -> "Directions":
        coefficients = mix @ self.coefficients
        scores = mix @ self.scores
        if self.images is self.coefficients:
            return Directions(coefficients, coefficients, scores)
        return Directions(
            coefficients, scores if self.images is self.scores else mix @ self.images, scores
        )

    def joined(self, other: "Directions") -> "Directions":
        coefficients = np.vstack([self.coefficients, other.coefficients])
        scores = np.vstack([self.scores, other.scores])
        if self.images is self.coefficients:
            return Directions(coefficients, coefficients, scores)
        images = scores if self.images is self.scores else np.vstack([self.images, other.images])
        return Directions(coefficients, images, scores)

    def without_span(self, coefficients: np.ndarray) -> np.ndarray:
        """Take from other directions their part along these, which must be orthonormal."""
        return coefficients - coefficients @ self.images.T @ self.coefficients


class ChannelCoordinates:
    """A direction is its weights."""

    dtype = np.dtype(float)

    def __init__(self, products: Products) -> None:
        self.products = products

    def of_series(self, series: np.ndarray) -> np.ndarray:
        """Return the coefficients of series @ Z."""
        return self.products.adjoint(series)

    def evaluate(self, coefficients: np.ndarray) -> Directions:
        return Directions(coefficients, coefficients, self.products.multiply(coefficients))

    def rounding(self, coefficients: np.ndarray) -> float:
        """Return the squared length that rounding can give them, over Z's squared norm."""
        return 0.0

    def including(
        self, weights: np.ndarray, directions: Directions
    ) -> tuple["ChannelCoordinates", Directions, np.ndarray]:
        """Return coordinates that can write these weights, the directions in them, and those."""
        return self, directions, weights

    def lift(self, coefficients: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions' weights, and series @ Z, from one pass."""
        return coefficients, self.products.adjoint(series)


class RowCoordinates:
    """A direction is a series c, whose weights are c @ Z, and whose scores are c @ Z @ Z.T.

    Weights that a user gave need not have that form, so they count as further rows of Z.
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
        error = _ROUNDINGS * float(np.finfo(self.dtype).eps)
        # A sum that cancels after the products has the error in its square, not in its length.
        cancels = self.gram is not None or self.given is not None
        return (error if cancels else error**2) * np.sum(coefficients**2, axis=1)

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
        return wider, padded, np.hstack([np.zeros_like(latent), np.eye(k) / stretch])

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
    """Return an orthonormal basis of the directions whose squared lengths are above the floors."""
    gram = directions.coefficients @ directions.images.T
    squares = np.diagonal(gram)
    is_kept = squares > floors
    gains = np.eye(len(gram))[is_kept] / np.sqrt(squares[is_kept])[:, None]
    values, vectors = np.linalg.eigh(gains @ (gram + gram.T) @ gains.T / 2)
    is_independent = values > np.sqrt(max(float(np.finfo(dtype).eps), EPS))
    mix = vectors[:, is_independent].T / np.sqrt(values[is_independent])[:, None]
    return directions.combined(mix @ gains)
