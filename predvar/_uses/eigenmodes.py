"""The eigenmodes of the latent VAR (Neumaier and Schneider, 2001), from the model alone.

The state x_k = [v_k, ..., v_(k-s+1)] moves by the companion matrix A = U diag(z) U^-1. Row j of
U^-1 takes the state to the series of mode j, and the first block of column j of U takes it back.
"""

from dataclasses import dataclass

import numpy as np

from predvar._model.model import Model
from predvar._runtime.numerics import EPS
from predvar._uses.dynamics import companion

_LARGEST_ERROR = 1e-6  # of the sum of the parts, in standard deviations of a latent variable
_SAME_ROOT = 1e-6  # rounding splits a double root by about the square root of EPS
_CANCELLING = 1.5  # an inflation that a lone mode, whose own is 1, does not reach by chance
# A mode has one root, or two conjugate ones, for which the sum is twice the real part.
_ROOTS_IN_PAIR = 2


class DefectiveRootsError(ValueError):
    """A repeated root has too few eigenvectors, so no split into modes exists."""


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """v_k = Re(shapes @ filters @ x_k), for m modes with the largest share first."""

    roots: np.ndarray  # (m,) for one step of the VAR; of a pair, the one above the real axis
    shapes: np.ndarray  # (l, m) complex, with the free phase still arbitrary
    filters: np.ndarray  # (m, s l) complex; each gives a series of mean square 1
    variance_share: np.ndarray  # (m,)
    # (m,) The variance that each amplitude implies, over that of the whole dynamic part.
    # It is well above 1 only where parts cancel.
    inflation: np.ndarray
    is_repeated: np.ndarray  # (m,) whether another root equals this one, but for rounding
    lag: int

    @property
    def period(self) -> np.ndarray:
        """(m,) In the caller's rows; inf for a root that is real and not negative."""
        angle = np.abs(np.angle(self.roots))
        never = np.full(len(angle), np.inf)
        return np.divide(2 * np.pi * self.lag, angle, out=never, where=angle > 0)

    @property
    def decay_time(self) -> np.ndarray:
        """(m,) In the caller's rows; inf for a mode that does not decay."""
        with np.errstate(divide="ignore"):  # a root at 0 decays at once
            rate = -np.log(np.abs(self.roots))
        never = np.full(len(rate), np.inf)
        return np.divide(self.lag, rate, out=never, where=rate > 0)

    @property
    def overlaps(self) -> np.ndarray:
        """(m,) Whether a mode should be read only together with those of nearby roots."""
        return self.is_repeated | (self.inflation > _CANCELLING)


def eigenmodes(model: Model) -> Eigenmodes:
    dim = model.n_components
    roots, right, left = _diagonalise(companion(model.coefs), dim)
    is_repeated = np.sum(np.abs(roots[:, None] - roots) < _SAME_ROOT, axis=1) > 1

    # LAPACK gives a real root an imaginary part of exactly 0, and a pair exact conjugates.
    kept = roots.imag >= 0
    is_pair = roots[kept].imag > 0
    multiplicity = np.where(is_pair, _ROOTS_IN_PAIR, 1)
    shapes = right[:dim, kept] * multiplicity
    filters = np.where(is_pair[:, None], left[kept], left[kept].real)

    with_state = filters @ _state_covariance(model)
    mean_square = np.sum(with_state * filters.conj(), axis=1).real
    rounding = EPS * np.sum(np.abs(filters) ** 2, axis=1)
    size = np.sqrt(np.maximum(mean_square, rounding))

    # The share is the covariance of a part with the sum of all parts, so the shares add up.
    gram = model.standard_loadings.T @ model.standard_loadings
    weighted = gram @ shapes
    covariance = np.sum(with_state[:, :dim].T * weighted, axis=0).real
    share = covariance / max(np.count_nonzero(model.scale), 1)
    implied = np.sum(shapes.conj() * weighted, axis=0).real * size**2 / multiplicity

    ranking = np.argsort(-share, kind="stable")
    return Eigenmodes(
        roots=roots[kept][ranking],
        shapes=(shapes * size)[:, ranking],
        filters=(filters / size[:, None])[ranking],
        variance_share=share[ranking],
        inflation=implied[ranking] / np.trace(gram),
        is_repeated=is_repeated[kept][ranking],
        lag=model.lag,
    )


def standard_patterns(model: Model, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (m, p) complex patterns in standardised channels, and the (m,) turn of each.

    Each was multiplied by its turn, of modulus 1, which gives its strongest channel the phase 0.
    """
    patterns = shapes.T @ model.standard_loadings.T
    strongest = np.arange(len(patterns)), np.abs(patterns).argmax(axis=1)
    peaks = patterns[strongest]
    heights = np.abs(peaks)
    turns = np.divide(peaks.conj(), heights, out=np.ones_like(peaks), where=heights > 0)
    patterns *= turns[:, None]
    patterns[strongest] = heights
    patterns += 0j  # a negative zero would turn a phase of pi into -pi, and one of 0 into pi
    return patterns, turns


def _diagonalise(matrix: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, U and U^-1, if they give back the first `dim` entries of any state."""
    roots, right = np.linalg.eig(matrix)
    right = right.astype(complex)
    try:
        left = np.linalg.inv(right)
    except np.linalg.LinAlgError:
        left = np.full_like(right, np.nan)
    with np.errstate(over="ignore", invalid="ignore"):
        residual = np.abs(right[:dim] @ left - np.eye(dim, len(matrix)))
        cancellation = EPS * np.abs(right[:dim]) @ np.abs(left)
        is_finite = np.isfinite(np.abs(left) ** 2).all()
    if not (is_finite and np.all(residual + cancellation < _LARGEST_ERROR)):
        raise DefectiveRootsError(
            "The latent VAR has a repeated root with too few eigenvectors, so it does not split "
            "into modes. Remove any polynomial trend, or fit a lower order. roots() still gives "
            "the periods."
        )
    # Adding zero clears the negative zeros, whose angle is not 0.
    return roots.astype(complex) + 0j, right, left


def _state_covariance(model: Model) -> np.ndarray:
    """Return the covariance of [v_k, ..., v_(k-s+1)] over the training windows.

    `lag_cov` is that of one step earlier, where the covariance of v is only nearly I.
    """
    dim = model.n_components
    older = len(model.lag_cov) - dim
    # The normal equations give the covariance of v_k with its lags.
    cross = companion(model.coefs)[:dim] @ model.lag_cov[:, :older]
    if model.univariate:  # they then hold only for a variable's own lags
        is_own = np.tile(np.eye(dim, dtype=bool), max(model.order - 1, 0))
        cross = np.where(is_own, cross, model.lag_cov[:dim, dim:])
    return np.block([[np.eye(dim), cross], [cross.T, model.lag_cov[:older, :older]]])
