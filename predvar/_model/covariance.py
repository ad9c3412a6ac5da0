"""The covariance Psi of the standardised channels, dense or as factors plus a diagonal.

The static part of a model has covariance (I - P R') Psi (I - P R')'. Both forms offer the same
operations, each on an array whose rows are observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg


@dataclass(frozen=True, eq=False)
class DenseCovariance:
    """Psi is the sample correlation matrix; a constant channel has a row of zeros."""

    matrix: np.ndarray  # (p, p)
    rank: int

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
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

    def precision_diagonal(self) -> np.ndarray:
        """Return the diagonal of T T'."""
        roots, axes = self._spectrum
        return np.sum((axes[:, : self.rank] / roots) ** 2, axis=1)

    def log_determinant(self, scale: np.ndarray) -> float:
        """Return the log pseudo-determinant of Psi in channels of the given scale."""
        roots, axes = self._spectrum
        if self.rank == np.count_nonzero(scale):
            stretch = scale[scale > 0]
        else:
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
        _, axes, gain = self._spectrum
        return rows + (rows @ axes * (gain**power - 1)) @ axes.T

    def _scatter(self, rows: np.ndarray) -> np.ndarray:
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

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._stretch(rows[..., self._varies] / self._spectrum[0], -1)

    def whiten_adjoint(self, white: np.ndarray) -> np.ndarray:
        return self._scatter(self._stretch(white, -1) / self._spectrum[0])

    def colour(self, white: np.ndarray) -> np.ndarray:
        return self._scatter(self._stretch(white, 1) * self._spectrum[0])

    def precision_diagonal(self) -> np.ndarray:
        roots, axes, gain = self._spectrum
        return self._scatter((1 - axes**2 @ (1 - gain**-2)) / roots**2)

    def log_determinant(self, scale: np.ndarray) -> float:
        roots, _, gain = self._spectrum
        return float(2 * (np.log(roots * scale[self._varies]).sum() + np.log(gain).sum()))


Covariance = DenseCovariance | FactorCovariance
