"""A whitening by the plain Cholesky factor, for fits that are given their start.

It takes half the time of the pivoted one, to find and to apply. But it needs full rank, and its
white coordinates, on which a random start depends, change with the order of the channels.
"""

import numpy as np

from predvar._core cimport linalg, skinny
from predvar._core.whitening cimport Channels, Whitening
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, view

# The triangle is multiplied this many rows at a time, which is a multiple of the kernels' tiles.
cdef Py_ssize_t BAND = 48


cdef class TriangularWhitening(Whitening):
    """A whitening whose basis is inv(L), where L @ L.T = correlation + shrinkage * I.

    Its rank is p if the pivoted factor is sure to keep every channel. Otherwise its rank is 0, and
    the caller must use `Whitening` instead.
    """

    cdef object factor

    def __init__(self, Channels channels not None, double shrinkage):
        cdef Py_ssize_t p = channels.gain.columns
        cdef Py_ssize_t i, j
        cdef Workspace work = Workspace()
        cdef Matrix factor, precisions
        self.channels = channels
        self.scale = channels.scale
        self.shrinkage = shrinkage
        self.factor = channels.correlation.copy()
        self.basis = np.empty((p, p))
        factor = view(self.factor)
        self.basis_view = view(self.basis)
        with nogil:
            work.new(&precisions, 1, p)
            linalg.fill(precisions, 0)
            linalg.add_to_diagonal(factor, shrinkage)
            if linalg.cholesky(factor):
                for i in range(p):
                    linalg.fill(block(factor, i, i + 1, 1, p - i - 1), 0)
                linalg.copy(factor, self.basis_view)
                linalg.invert_lower(self.basis_view)
                # precisions = diag(inv(L @ L.T))
                for i in range(p):
                    for j in range(i + 1):
                        precisions.data[j] += at(self.basis_view, i, j)[0] ** 2
                # In any order, a pivot is at least the variance that all other channels leave.
                self.rank = p
                for j in range(p):
                    if not precisions.data[j] * channels.tolerance.data[j] < 1:
                        self.rank = 0

    def to_basis(self, weights):
        """Return weights @ L: the rows (k, p) in white coordinates that have these weights."""
        weights = np.require(weights, float, "CA")
        if weights.ndim != 2 or weights.shape[1] != self.rank:
            raise ValueError("The weights do not match the whitening.")
        basis = np.empty(weights.shape)
        skinny.combinations(view(weights), view(self.factor), view(basis))
        return basis

    cdef int to_weights(self, Matrix basis, Matrix out, Workspace work) except -1 nogil:
        """out = basis @ inv(L), in bands that skip the zeros above the diagonal."""
        cdef Py_ssize_t band, top, n
        linalg.fill(out, 0)
        for band in range((self.rank + BAND - 1) // BAND):
            top = band * BAND
            n = min(BAND, self.rank - band * BAND)
            skinny.add_combinations(
                column_block(basis, top, n), block(self.basis_view, top, 0, n, top + n),
                column_block(out, 0, top + n),
            )
        return 0

    cdef int to_white(self, Matrix covariances, Matrix out, Workspace work) except -1 nogil:
        """out = covariances @ inv(L).T, in bands that skip the zeros above the diagonal."""
        cdef Py_ssize_t band, top, n
        for band in range((self.rank + BAND - 1) // BAND):
            top = band * BAND
            n = min(BAND, self.rank - band * BAND)
            skinny.dots(
                column_block(covariances, 0, top + n), block(self.basis_view, top, 0, n, top + n),
                column_block(out, top, n),
            )
        return 0
