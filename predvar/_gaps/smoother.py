"""The missing cells given all the others: their mean, their variance, or a random draw.

Under a `GapModel` the whitened one-step errors are linear in the cells. The conditional mean of the
missing cells minimises the sum of those errors' squares. With unit noise added to the errors, the
minimum is a draw with the conditional mean and covariance (Papandreou and Yuille, 2010).

The minimum is found by preconditioned conjugate gradients (Hestenes and Stiefel, 1952). The
preconditioner solves exactly for each channel's own cells. So the iterations need only settle what
the channels tell each other, however long an outage is.
"""

import numpy as np
from scipy.linalg.blas import daxpy

from predvar._core.gap_cells import Bands
from predvar._core.gap_errors import Errors
from predvar._gaps.table import RowsToFill
from predvar._model.filter import contiguous
from predvar._model.gap_model import GapModel
from predvar._runtime.numerics import reciprocal
from predvar._runtime.threads import share_out

# A standard deviation is simulated from this many draws. Its simulated part is then good to 14%.
_VARIANCE_DRAWS = 24

# These three only decide how many threads are worth starting.
_MEMORY_WAIT_PRODUCTS = 20  # A pass waits for a cell as long as this many multiplications take.
_PART_BYTES_PER_CHANNEL = 128
_BAND_FLOPS_PER_CELL_AND_LAG = 100


def errors_of(table: RowsToFill, model: GapModel, dtype: type) -> Errors:
    """Return the compiled filter from the table's cells to their one-step errors.

    Call this function, and the methods of its result, under `one_blas_thread`.
    """
    order, n_latent, _ = model.coefs.shape
    stacked_coefs = model.coefs.transpose(0, 2, 1).reshape(order * n_latent, n_latent)
    whitening = model.covariance.whitening()
    arrays = model.weights.T, model.loadings.T, stacked_coefs, model.own_lags, *whitening
    parameters: list[np.ndarray] = [np.array(array, dtype, order="C") for array in arrays]
    channels = [contiguous(array) for array in (model.mean, model.scale, reciprocal(model.scale))]

    whitening_products = len(whitening.triangle) + 4 * len(whitening.left)
    products_per_cell = _MEMORY_WAIT_PRODUCTS + 6 * n_latent + whitening_products
    n_parts, n_threads = share_out(
        2 * table.values.size * products_per_cell,
        part_bytes=_PART_BYTES_PER_CHANNEL * len(model.mean),
    )
    return Errors(table.starts, table.rows, table.active, channels, parameters, n_parts, n_threads)


def _jacobian_products(model: GapModel) -> np.ndarray:
    """Return (p, reach + 1, reach + 1), from which the core builds the banded preconditioner.

    Entry [j, a, b] is the inner product of the whitened error's derivatives with respect to channel
    j at the lags a and b. Before whitening, the derivative at lag a has two terms: own[a, j] in
    channel j alone, minus shared[a] @ weights[j] in all the channels.
    """
    p, n_latent = model.loadings.shape
    n_lags = model.reach + 1
    own = np.zeros((n_lags, p))
    own[0] = 1
    own[1 : len(model.own_lags) + 1] = -model.own_lags
    coefs = np.zeros((n_lags, n_latent, n_latent))
    coefs[0] = -np.eye(n_latent)
    coefs[1 : len(model.coefs) + 1] = model.coefs
    shared = model.loadings @ coefs + own[:, :, None] * model.loadings

    whitening = model.covariance.whitening()
    white_shared = whitening(shared.transpose(0, 2, 1).reshape(n_lags * n_latent, p))
    precision_times_shared = whitening.adjoint(white_shared).reshape(n_lags, n_latent, p)
    own_by_own = own[:, None] * own * whitening.diagonal()
    own_by_shared = own[:, None] * np.einsum("alj,jl->aj", precision_times_shared, model.weights)
    products = own_by_own - own_by_shared - own_by_shared.transpose(1, 0, 2)
    # Add the products of the two shared terms, a lag at a time to save memory.
    grams = (white_shared @ white_shared.T).reshape(n_lags, n_latent, n_lags * n_latent)
    for lag, gram in enumerate(grams):
        weighted = (model.weights @ gram).reshape(p, n_lags, n_latent)
        products[lag] += np.einsum("jal,jl->aj", weighted, model.weights)
    return contiguous(products.transpose(2, 0, 1))


class Smoother:
    """Solves for one table's missing cells. A vector here has a number for each of those cells."""

    def __init__(self, table: RowsToFill, model: GapModel, dtype: type = np.float64) -> None:
        self._errors = errors_of(table, model, dtype)
        self._n_missing = len(table.rows)
        flops = _BAND_FLOPS_PER_CELL_AND_LAG * model.reach * self._n_missing
        n_parts, n_threads = share_out(flops, part_bytes=1)
        self._preconditioner = Bands(
            table.starts, table.rows, table.active, _jacobian_products(model), n_parts, n_threads
        )

    def fill(self, values: np.ndarray, *, steps: int, tol: float = 0, noise: float = 0) -> bool:
        """Improve the missing cells of `values` in place, and return whether they have settled.

        They have once a step would take less than `tol` off the sum of squares. `noise` is 0 for
        the mean, 1 for a draw that is always the same, and -1 for that draw's antithetic twin.
        """
        gradient = self._errors.gradient(values, None, noise=noise)
        change, has_settled = self._solve(-gradient, steps, tol)
        self._errors.add(values, change)
        return has_settled

    def fill_independently(self, values: np.ndarray) -> None:
        """Fill in the mean in one step, which is exact if the model's channels are independent."""
        gradient = self._errors.gradient(values, None)
        self._errors.add(values, -self._preconditioner.solve(gradient))

    def variance(self, steps: int, tol: float) -> np.ndarray:
        """Return the variance of each missing cell, in standardised units.

        The variance given all the other channels is exact. Only what their own gaps add to it is
        simulated, as the distance between a joint draw and one for each channel by itself.
        """
        variance = self._preconditioner.inverse_diagonal()
        for seed in range(1, _VARIANCE_DRAWS + 1):
            noise = self._errors.gradient(None, None, seed=seed, noise=1)
            separate_draw = self._preconditioner.solve(noise)
            joint_draw, _ = self._solve(noise, steps, tol)
            variance += (joint_draw - separate_draw) ** 2 / _VARIANCE_DRAWS
        return variance

    def _solve(self, residual: np.ndarray, steps: int, tol: float) -> tuple[np.ndarray, bool]:
        """Return x with precision @ x = residual, and whether it settled. Overwrites `residual`."""
        solution = np.zeros(self._n_missing)
        direction = np.zeros(self._n_missing)
        previous_norm = np.inf
        for _ in range(steps):
            preconditioned = self._preconditioner.solve(residual)
            squared_norm = residual @ preconditioned
            if squared_norm <= tol:
                return solution, True
            # daxpy(x, y, a=a) adds a * x to y in place, and returns y.
            direction = daxpy(direction, preconditioned, a=squared_norm / previous_norm)
            previous_norm = squared_norm
            precision_times_direction = self._errors.gradient(None, direction)
            step_length = squared_norm / (direction @ precision_times_direction)
            daxpy(direction, solution, a=step_length)
            daxpy(precision_times_direction, residual, a=-step_length)
        return solution, False
