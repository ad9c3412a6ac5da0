"""The covariance Psi of the standardised channels, dense or as factors plus a diagonal.

The static part of a model has covariance (I - P R') Psi (I - P R')'. Both forms offer the same
operations, each on an array whose rows are observations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg


class Whitening(NamedTuple):
    """A linear map that whitens a row z, in the three steps that the core takes.

    It scales z by `gain`, multiplies that by `triangle` to give w, and returns w - right' left w.
    """

    gain: np.ndarray  # (p,)
    triangle: np.ndarray  # (p, p) lower, or (0, 0) to skip that step
    left: np.ndarray  # (k, p)
    right: np.ndarray  # (k, p)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows * self.gain
        if self.triangle.size:
            rows = rows @ self.triangle.T
        return rows - rows @ self.left.T @ self.right

    def adjoint(self, white: np.ndarray) -> np.ndarray:
        """Apply the transposed map."""
        white = white - white @ self.right.T @ self.left
        return (white @ self.triangle if self.triangle.size else white) * self.gain

    def factors(self) -> np.ndarray:
        """Return U, where the squared length of the map is z'Mz with M = A'A - U U'.

        A is the map's first step. The rest shrinks it along the rows of `right`, by their lengths.
        """
        shrink = np.linalg.norm(self.right, axis=1)
        left = self.left @ self.triangle if self.triangle.size else self.left
        return (left * self.gain).T * np.sqrt(shrink * (2 - shrink))

    def diagonal(self) -> np.ndarray:
        """Return the diagonal of that M."""
        first = np.sum(self.triangle**2, axis=0) if self.triangle.size else 1
        return first * self.gain**2 - np.sum(self.factors() ** 2, axis=1)


class DenseCovariance:
    """Psi is the (p, p) sample correlation matrix; a constant channel has a row of zeros.

    The rank costs a factorisation, so it may be a picklable function, called when first needed.
    """

    def __init__(self, matrix: np.ndarray, rank: int | Callable[[], int]) -> None:
        self.matrix = matrix
        self._rank = rank

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "_rank": self._rank}  # without the p x p factors

    @property
    def rank(self) -> int:
        given = self._rank  # Another thread may replace it meanwhile.
        rank = int(given() if callable(given) else given)
        self._rank = rank
        return rank

    @cached_property
    def _inverse_cholesky(self) -> np.ndarray | None:
        """The inverse of Psi's Cholesky factor; None if some channels depend on others."""
        constant = self.diagonal() == 0
        if self.rank < np.count_nonzero(~constant):
            return None
        upper, failed = linalg.lapack.dpotrf((self.matrix + np.diag(constant)).T, overwrite_a=True)
        return None if failed else linalg.lapack.dtrtri(upper, overwrite_c=True)[0].T

    def whitening(self) -> Whitening:
        """Return a map that keeps the lengths of `whiten`, in half its arithmetic."""
        p = len(self.matrix)
        triangle = self._inverse_cholesky
        if triangle is None:
            roots, axes = self._spectrum
            upper = linalg.qr((axes[:, : self.rank] / roots).T[::-1, ::-1], mode="r")[0]
            triangle = np.vstack([np.zeros((p - self.rank, p)), upper[::-1, ::-1]])
        return Whitening(np.ones(p), triangle, np.empty((0, p)), np.empty((0, p)))

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the `rank` largest eigenvalues, and all the eigenvectors, descending."""
        values, axes = np.linalg.eigh(self.matrix)
        return np.sqrt(np.maximum(values[::-1][: self.rank], np.finfo(float).eps)), axes[:, ::-1]

    @property
    def null_axes(self) -> np.ndarray:
        """(p, p - rank): orthonormal directions in which the training data never moved."""
        return self._spectrum[1][:, self.rank :]

    def diagonal(self) -> np.ndarray:
        return np.diagonal(self.matrix)

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        """Return rows @ Psi."""
        return rows @ self.matrix

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Return rows @ T, of shape (n, rank), where T' Psi T = I."""
        roots, axes = self._spectrum
        return rows @ axes[:, : self.rank] / roots

    def whiten_adjoint(self, white: np.ndarray) -> np.ndarray:
        """Return white @ T', so that whitening and then this applies the inverse of Psi."""
        roots, axes = self._spectrum
        return (white / roots) @ axes[:, : self.rank].T

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Undo `whiten`: white rows of shape (n, rank) get the covariance Psi."""
        roots, axes = self._spectrum
        return (white * roots) @ axes[:, : self.rank].T

    def log_determinant(self, scale: np.ndarray) -> float:
        """Return the log pseudo-determinant of Psi in channels of the given scale."""
        inverse = self._inverse_cholesky
        if inverse is not None:
            return float(2 * (np.log(scale[scale > 0]).sum() - np.log(np.diagonal(inverse)).sum()))
        roots, axes = self._spectrum
        # Householder QR is accurate on rows of very different size if the large come first.
        scaled = (axes[:, : self.rank] * scale[:, None])[np.argsort(-scale)]
        stretch = np.abs(np.diagonal(linalg.qr(scaled, mode="r", pivoting=True)[0]))
        return float(2 * (np.log(roots).sum() + np.log(stretch).sum()))


@dataclass(frozen=True, eq=False)
class FactorCovariance:
    """Psi = F F' + diag(d), for data too wide for a p x p matrix; d is 0 on constant channels."""

    factors: np.ndarray  # F (p, k)
    remainder: np.ndarray  # d (p,)

    @cached_property
    def _varies(self) -> np.ndarray:
        return self.remainder > 0

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Psi = D (I + U diag(gain^2 - 1) U') D on the channels that vary; return D, U, gain."""
        roots = np.sqrt(self.remainder[self._varies])
        axes, singular, _ = np.linalg.svd(
            self.factors[self._varies] / roots[:, None], full_matrices=False
        )
        return roots, axes, np.sqrt(1 + singular**2)

    def _stretch(self, rows: np.ndarray, power: int) -> np.ndarray:
        """Multiply the rows along each axis U by that axis's gain to this power."""
        _, axes, gain = self._spectrum
        return rows + (rows @ axes * (gain**power - 1)) @ axes.T

    def _scatter(self, rows: np.ndarray) -> np.ndarray:
        """Widen rows of the channels that vary to all the channels, with zeros."""
        full = np.zeros((*rows.shape[:-1], len(self.remainder)))
        full[..., self._varies] = rows
        return full

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self._varies))

    @property
    def null_axes(self) -> np.ndarray:
        constant = np.flatnonzero(~self._varies)
        return (np.arange(len(self.remainder))[:, None] == constant).astype(float)

    def diagonal(self) -> np.ndarray:
        return np.sum(self.factors**2, axis=1) + self.remainder

    def multiply(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self.factors @ self.factors.T + rows * self.remainder

    def whitening(self) -> Whitening:
        roots, axes, gain = self._spectrum
        left = self._scatter(axes.T)
        right = left * (1 - 1 / gain)[:, None]
        return Whitening(self._scatter(1 / roots), np.empty((0, 0)), left, right)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._stretch(rows[..., self._varies] / self._spectrum[0], -1)

    def whiten_adjoint(self, white: np.ndarray) -> np.ndarray:
        return self._scatter(self._stretch(white, -1) / self._spectrum[0])

    def colour(self, white: np.ndarray) -> np.ndarray:
        return self._scatter(self._stretch(white, 1) * self._spectrum[0])

    def log_determinant(self, scale: np.ndarray) -> float:
        roots, _, gain = self._spectrum
        return float(2 * (np.log(roots * scale[self._varies]).sum() + np.log(gain).sum()))


Covariance = DenseCovariance | FactorCovariance
