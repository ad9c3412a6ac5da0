"""The last step of every method: from any weights to the model in its canonical form."""

import numpy as np

from libc.math cimport fabs

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.workspace cimport Matrix, Workspace, at, block, row_block, view


cdef int no_variance() except -1 with gil:
    raise ValueError(
        "Some latent variables have no variance, so n_components is above the rank of the data. "
        "Lower n_components."
    )


cdef class Solution:
    """R and P (p, l) in the user's units, B (s, l, l), Sigma_eps, and the latent gamma.

    cov(v) = I, and the largest standardised loading of each variable is positive. Unless they
    are `univariate`, the variables are rotated until Sigma_eps is diagonal and ascending.
    """

    def __init__(self, Py_ssize_t p, Py_ssize_t k, Py_ssize_t order, bint univariate):
        self.univariate = univariate
        self.weights, self.loadings = np.empty((p, k)), np.empty((p, k))
        self.innovation_cov = np.zeros((k, k))
        self.gamma = np.empty(((order + 1) * k, (order + 1) * k))
        coefs = np.empty((order * k, k))
        self.weights_view, self.loadings_view = view(self.weights), view(self.loadings)
        self.coefs_view, self.coefs = view(coefs), coefs.reshape(order, k, k)
        self.innovation_view, self.gamma_view = view(self.innovation_cov), view(self.gamma)

    @staticmethod
    def from_covariances(weights, cross, gamma, scale, bint univariate):
        """From standardised weights (l, p), their cov(v, standardised y) and their gamma."""
        k, p = weights.shape
        cdef Solution self = Solution(p, k, len(gamma) // k - 1, univariate)
        if cross.shape != (k, p) or scale.shape != (p,):
            raise ValueError("The shapes do not match.")
        self.gamma[:] = gamma
        self.settle(view(weights), view(cross), view(scale), Workspace())
        return self

    cdef int settle(
        self, Matrix weights, Matrix cross, Matrix scale, Workspace work
    ) except -1 nogil:
        """Fill every array. On entry `gamma` belongs to the given weights."""
        cdef Py_ssize_t c, j, lag, k = weights.rows, p = weights.columns
        cdef Matrix gamma = self.gamma_view, change, rotation, root, total, values, residual, half
        cdef double largest
        work.new(&change, k, k)
        work.new(&rotation, k, k)
        work.new(&root, k, k)
        work.new(&total, k, k)
        work.new(&values, 1, k)
        work.new(&residual, k, gamma.rows)
        linalg.multiply_nt(cross, weights, change)
        if not linalg.cholesky(change):
            no_variance()
        linalg.invert_lower(change)
        latent.change_basis(gamma, change, gamma, work)
        linalg.identity(rotation)
        if not self.univariate:
            latent.regress(gamma, residual, root, work)
            linalg.multiply_nt(root, root, rotation)
            symmetric_evd.eigen(rotation, values.data, work)
            for c in range(k):
                at(self.innovation_view, c, c)[0] = min(max(values.data[c], 1e-15), 1.0)

        linalg.multiply(rotation, change, total)
        work.new(&half, k, p)
        linalg.multiply(total, cross, half)
        for c in range(k):
            largest = 0
            for j in range(p):
                if fabs(at(half, c, j)[0]) > fabs(largest) * (1 + 1e-9):
                    largest = at(half, c, j)[0]
            if largest < 0:
                linalg.rescale(row_block(half, c, 1), -1)
                linalg.rescale(row_block(total, c, 1), -1)
                linalg.rescale(row_block(rotation, c, 1), -1)
        linalg.transpose(half, self.loadings_view)
        linalg.multiply(total, weights, half)
        linalg.transpose(half, self.weights_view)
        for j in range(p):
            linalg.rescale(row_block(self.loadings_view, j, 1), scale.data[j])
            linalg.rescale(
                row_block(self.weights_view, j, 1), 1 / scale.data[j] if scale.data[j] > 0 else 0
            )

        latent.change_basis(gamma, rotation, gamma, work)
        if self.univariate:
            regress_each(gamma, residual, self.innovation_view, work)
        else:
            latent.regress(gamma, residual, root, work)
        linalg.fill(self.coefs_view, 0)
        for lag in range(gamma.rows // k - 1):
            linalg.add(
                -1, block(residual, 0, (lag + 1) * k, k, k), row_block(self.coefs_view, lag * k, k)
            )
        return 0


cdef int regress_each(
    Matrix gamma, Matrix residual_filter, Matrix innovation_cov, Workspace work
) except -1 nogil:
    """Regress every variable on its own past alone; the innovations are then correlated."""
    cdef Py_ssize_t c, lag, k = residual_filter.rows
    cdef Matrix taps, half
    work.new(&taps, 1, gamma.rows // k)
    work.new(&half, k, gamma.rows)
    linalg.fill(residual_filter, 0)
    for c in range(k):
        latent.regress_alone(gamma, k, c, taps, work)
        for lag in range(taps.columns):
            at(residual_filter, c, lag * k + c)[0] = taps.data[lag]
    linalg.multiply(residual_filter, gamma, half)
    linalg.multiply_nt(half, residual_filter, innovation_cov)
    linalg.mirror_lower(innovation_cov)
    return 0
