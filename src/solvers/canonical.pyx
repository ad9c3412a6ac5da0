"""The last step of every method: from any weights to the model in its canonical form."""

import numpy as np

from libc.math cimport fabs

from predvar._core cimport latent, linalg, symmetric_evd
from predvar._core.workspace cimport Matrix, Workspace, at, block, row_block, view

# An innovation variance is raised to at least this, so that a perfect prediction has a likelihood.
cdef double MIN_INNOVATION_VARIANCE = 1e-15
# Loadings within this relative distance are tied, so that rounding does not decide a sign.
cdef double TIE_TOLERANCE = 1e-9


cdef int raise_no_variance() except -1 with gil:
    raise ValueError(
        "Some latent variables have no variance, so n_components is above the rank of the data. "
        "Lower n_components."
    )


cdef class Solution:
    """A fitted model: what every solver returns.

    `weights` R and `loadings` P are (p, l), in the channels' own units. `coefs` B is (s, l, l),
    `innovation_cov` Sigma_eps is (l, l), and `gamma` is the lagged covariance of the latent series
    v.

    In the canonical form cov(v) = I, and the largest standardised loading of each variable is
    positive. The variables are rotated until Sigma_eps is diagonal and ascending, unless they are
    `univariate`, which means that each is predicted from its own past alone.
    """

    def __init__(self, Py_ssize_t p, Py_ssize_t k, Py_ssize_t order, bint univariate):
        self.univariate = univariate
        self.weights = np.empty((p, k))
        self.loadings = np.empty((p, k))
        self.innovation_cov = np.zeros((k, k))
        self.gamma = np.empty(((order + 1) * k, (order + 1) * k))
        coefs = np.empty((order * k, k))
        self.weights_view = view(self.weights)
        self.loadings_view = view(self.loadings)
        self.coefs_view = view(coefs)
        self.coefs = coefs.reshape(order, k, k)
        self.innovation_view = view(self.innovation_cov)
        self.gamma_view = view(self.gamma)

    @staticmethod
    def from_covariances(weights, cross, gamma, scale, bint univariate):
        """Return the solution that has these weights (l, p) of the standardised channels.

        `cross` (l, p) is the covariance of their latent series with those channels, `gamma` is its
        lagged covariance, and `scale` (p,) is the scale of the channels.
        """
        k, p = weights.shape
        cdef Solution self = Solution(p, k, len(gamma) // k - 1, univariate)
        if cross.shape != (k, p) or scale.shape != (p,):
            raise ValueError("The shapes do not match.")
        self.gamma[:] = gamma
        self.canonicalise(view(weights), view(cross), view(scale), Workspace())
        return self

    cdef int canonicalise(
        self, Matrix weights, Matrix cross, Matrix scale, Workspace work
    ) except -1 nogil:
        """Fill every array. On entry `gamma` belongs to the given weights."""
        cdef Py_ssize_t k = weights.rows
        cdef Py_ssize_t c, lag
        cdef Matrix gamma = self.gamma_view
        cdef Matrix change, rotation, root, values, residual
        cdef double variance
        work.new(&change, k, k)
        work.new(&rotation, k, k)
        work.new(&root, k, k)
        work.new(&values, 1, k)
        work.new(&residual, k, gamma.rows)

        # change = inv(cholesky(cross @ weights.T)) gives the latent variables the covariance I.
        linalg.multiply_nt(cross, weights, change)
        if not linalg.cholesky(change):
            raise_no_variance()
        linalg.invert_lower(change)
        latent.change_basis(gamma, change, gamma, work)

        # The rotation is the eigenvectors of Sigma_eps = root @ root.T.
        linalg.identity(rotation)
        if not self.univariate:
            latent.regress(gamma, residual, root, work)
            linalg.multiply_nt(root, root, rotation)
            symmetric_evd.eigen(rotation, values.data, work)
            for c in range(k):
                variance = max(values.data[c], MIN_INNOVATION_VARIANCE)
                at(self.innovation_view, c, c)[0] = min(variance, 1.0)
        self.write_weights_and_loadings(weights, cross, scale, change, rotation, work)

        # Fit the VAR again in the final coordinates. Its residual filter is [I, -B_1, ..., -B_s].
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

    cdef int write_weights_and_loadings(
        self, Matrix weights, Matrix cross, Matrix scale, Matrix change, Matrix rotation,
        Workspace work,
    ) except -1 nogil:
        """Write R and P for the variables rotation @ change @ v, and fix the rotation's signs."""
        cdef Py_ssize_t k = weights.rows
        cdef Py_ssize_t p = weights.columns
        cdef Py_ssize_t c, j
        cdef Matrix total, rows
        cdef double largest, inverse_scale
        work.new(&total, k, k)
        work.new(&rows, k, p)
        # The standardised loadings are rows = total @ cross, where total = rotation @ change.
        linalg.multiply(rotation, change, total)
        linalg.multiply(total, cross, rows)
        for c in range(k):
            largest = 0
            for j in range(p):
                if fabs(at(rows, c, j)[0]) > fabs(largest) * (1 + TIE_TOLERANCE):
                    largest = at(rows, c, j)[0]
            if largest < 0:
                linalg.rescale(row_block(rows, c, 1), -1)
                linalg.rescale(row_block(total, c, 1), -1)
                linalg.rescale(row_block(rotation, c, 1), -1)
        linalg.transpose(rows, self.loadings_view)
        # The standardised weights are rows = total @ weights.
        linalg.multiply(total, weights, rows)
        linalg.transpose(rows, self.weights_view)
        for j in range(p):
            inverse_scale = 1 / scale.data[j] if scale.data[j] > 0 else 0
            linalg.rescale(row_block(self.loadings_view, j, 1), scale.data[j])
            linalg.rescale(row_block(self.weights_view, j, 1), inverse_scale)
        return 0


cdef int regress_each(
    Matrix gamma, Matrix residual_filter, Matrix innovation_cov, Workspace work
) except -1 nogil:
    """Regress every variable on its own past alone; the innovations are then correlated."""
    cdef Py_ssize_t k = residual_filter.rows
    cdef Py_ssize_t c, lag
    cdef Matrix taps, half
    work.new(&taps, 1, gamma.rows // k)
    work.new(&half, k, gamma.rows)
    linalg.fill(residual_filter, 0)
    for c in range(k):
        latent.regress_alone(gamma, k, c, taps, work)
        for lag in range(taps.columns):
            at(residual_filter, c, lag * k + c)[0] = taps.data[lag]
    # innovation_cov = residual_filter @ gamma @ residual_filter.T
    linalg.multiply(residual_filter, gamma, half)
    linalg.multiply_nt(half, residual_filter, innovation_cov)
    linalg.mirror_lower(innovation_cov)
    return 0
