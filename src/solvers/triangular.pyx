"""A whitening by the plain Cholesky factor, for fits that are given their start.

It takes half the time of the pivoted one, to find and to apply. But it needs full rank, and its
white coordinates, on which a random start depends, change with the order of the channels.
"""

import numpy as np

from predvar._core cimport linalg, skinny
from predvar._core.whitening cimport Channels, Whitening
from predvar._core.workspace cimport Matrix, Workspace, at, block, column_block, view

cdef Py_ssize_t BAND = 48  # rows of the triangle at a time; a multiple of the kernels' tiles


cdef class TriangularWhitening(Whitening):
    """Its rank is 0 unless the pivoted factor is sure to keep every channel."""

    cdef object factor

    def __init__(self, Channels channels not None, double shrinkage):
        cdef Py_ssize_t i, j, p = channels.gain.columns
        cdef Workspace work = Workspace()
        cdef Matrix factor, precisions
        self.channels, self.scale, self.shrinkage = channels, channels.scale, shrinkage
        self.factor, self.basis = channels.correlation.copy(), np.empty((p, p))
        factor, self.basis_view = view(self.factor), view(self.basis)
        with nogil:
            work.new(&precisions, 1, p)
            linalg.fill(precisions, 0)
            linalg.add_to_diagonal(factor, shrinkage)
            if linalg.cholesky(factor):
                for i in range(p):
                    linalg.fill(block(factor, i, i + 1, 1, p - i - 1), 0)
                linalg.copy(factor, self.basis_view)
                linalg.invert_lower(self.basis_view)
                for i in range(p):
                    for j in range(i + 1):
                        precisions.data[j] += at(self.basis_view, i, j)[0] ** 2
                # In any order, a pivot is at least the variance that all other channels leave.
                self.rank = p
                for j in range(p):
                    if not precisions.data[j] * channels.tolerance.data[j] < 1:
                        self.rank = 0

    def to_basis(self, weights):
        weights = np.require(weights, float, "CA")
        if weights.ndim != 2 or weights.shape[1] != self.rank:
            raise ValueError("The weights do not match the whitening.")
        basis = np.empty(weights.shape)
        skinny.combinations(view(weights), view(self.factor), view(basis))
        return basis

    cdef int to_weights(self, Matrix basis, Matrix out, Workspace work) except -1 nogil:
        cdef Py_ssize_t band, top, n
        linalg.fill(out, 0)
        for band in range((self.rank + BAND - 1) // BAND):
            top, n = band * BAND, min(BAND, self.rank - band * BAND)
            skinny.add_combinations(
                column_block(basis, top, n), block(self.basis_view, top, 0, n, top + n),
                column_block(out, 0, top + n),
            )
        return 0

    cdef int to_white(self, Matrix covariances, Matrix out, Workspace work) except -1 nogil:
        cdef Py_ssize_t band, top, n
        for band in range((self.rank + BAND - 1) // BAND):
            top, n = band * BAND, min(BAND, self.rank - band * BAND)
            skinny.dots(
                column_block(covariances, 0, top + n), block(self.basis_view, top, 0, n, top + n),
                column_block(out, top, n),
            )
        return 0
