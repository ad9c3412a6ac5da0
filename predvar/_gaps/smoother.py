"""The missing cells given all the others, by conjugate gradients on the one-step errors."""

import numpy as np
from scipy.linalg.blas import daxpy

from predvar._core.gap_cells import Bands
from predvar._core.gap_errors import Errors
from predvar._gaps.table import Table
from predvar._model.filter import contiguous
from predvar._model.gap_model import GapModel
from predvar._runtime.numerics import reciprocal
from predvar._runtime.threads import share_out

_DRAWS = 24  # for a standard deviation, whose simulated part is then good to 14%


def errors_of(table: Table, model: GapModel, dtype: type) -> Errors:
    """Return the compiled model. Call this, and what it returns, under `one_blas_thread`."""
    order, dim, _ = model.coefs.shape
    taps = model.coefs.transpose(0, 2, 1).reshape(order * dim, dim)
    whitening = model.covariance.whitening()
    arrays = model.weights.T, model.loadings.T, taps, model.own_lags, *whitening
    parameters: list[np.ndarray] = [np.array(array, dtype, order="C") for array in arrays]
    channels = [contiguous(array) for array in (model.mean, model.scale, reciprocal(model.scale))]
    # The passes that do not multiply wait for memory, which costs as much as 20 more products.
    width = 20 + 6 * dim + len(whitening.triangle) + 4 * len(whitening.left)
    sharing = share_out(2 * table.values.size * width, 128 * len(model.mean))
    return Errors(table.starts, table.rows, table.active, channels, parameters, *sharing)


def _overlaps(model: GapModel) -> np.ndarray:
    """Return (p, reach + 1, reach + 1): e_k's whitened slopes in z_(k-a, j) times those in lag b.

    The slope at lag a is own[a, j] in channel j, less shared[a] @ R[j] in all of them.
    """
    (p, dim) = model.loadings.shape
    lags = model.reach + 1
    own = np.zeros((lags, p))
    coefs = np.zeros((lags, dim, dim))
    own[0] = 1
    own[1 : len(model.own_lags) + 1] = -model.own_lags
    coefs[0] = -np.eye(dim)
    coefs[1 : len(model.coefs) + 1] = model.coefs
    shared = model.loadings @ coefs + own[:, :, None] * model.loadings
    whitening = model.covariance.whitening()
    white = whitening(shared.transpose(0, 2, 1).reshape(lags * dim, p))
    pulled = whitening.adjoint(white).reshape(lags, dim, p)
    cross = own[:, None] * np.einsum("alj,jl->aj", pulled, model.weights)
    overlaps = own[:, None] * own * whitening.diagonal() - cross - cross.transpose(1, 0, 2)
    for lag, gram in enumerate((white @ white.T).reshape(lags, dim, lags * dim)):
        products = (model.weights @ gram).reshape(p, lags, dim)
        overlaps[lag] += np.einsum("jal,jl->aj", products, model.weights)
    return contiguous(overlaps.transpose(2, 0, 1))


class Smoother:
    """The conditional mean minimises the sum of squared whitened errors. With unit noise added to
    those errors, the minimum is a draw from the conditional distribution.

    Each channel's own cells are solved for exactly, so the iterations need only settle what the
    channels tell each other, however long an outage is.
    """

    def __init__(self, table: Table, model: GapModel, dtype: type = np.float64) -> None:
        self._errors = errors_of(table, model, dtype)
        self._size = len(table.rows)
        sharing = share_out(100 * model.reach * len(table.rows), 1)
        self._bands = Bands(table.starts, table.rows, table.active, _overlaps(model), *sharing)

    def fill(self, values: np.ndarray, steps: int, tol: float = 0, noise: float = 0) -> bool:
        """Improve the missing cells in place, and return whether they have settled.

        They have once a step would take less than `tol` off the sum of squares. `noise` is 0 for
        the mean, 1 for a draw that is always the same, and -1 for its mirror image about the mean.
        """
        change, settled = self._solve(-self._errors.gradient(values, None, 0, noise), steps, tol)
        self._errors.add(values, change)
        return settled

    def fill_independently(self, values: np.ndarray) -> None:
        """Find the mean, if the model leaves the channels independent."""
        self._errors.add(values, -self._bands.solve(self._errors.gradient(values, None)))

    def variance(self, steps: int, tol: float) -> np.ndarray:
        """Return each missing cell's, for the standardised channels.

        That given the other channels is exact, and only what their gaps add to it is simulated.
        """
        variance = self._bands.inverse_diagonal()
        for seed in range(1, _DRAWS + 1):
            pull = self._errors.gradient(None, None, seed, 1)
            alone = self._bands.solve(pull)
            variance += (self._solve(pull, steps, tol)[0] - alone) ** 2 / _DRAWS
        return variance

    def _solve(self, residual: np.ndarray, steps: int, tol: float) -> tuple[np.ndarray, bool]:
        (solution, direction) = np.zeros((2, self._size))
        before = np.inf
        for _ in range(steps):
            preconditioned = self._bands.solve(residual)
            if (left := residual @ preconditioned) <= tol:
                return solution, True
            direction = daxpy(direction, preconditioned, a=left / before)
            before = left
            image = self._errors.gradient(None, direction)
            length = left / (direction @ image)
            daxpy(direction, solution, a=length)
            daxpy(image, residual, a=-length)
        return solution, False
