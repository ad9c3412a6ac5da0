"""From moments to standardised channels, their rank, and coordinates in which they are white."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt

from predvar._core cimport linalg, skinny
from predvar._core.workspace cimport (
    BRIEF_SIZE, Matrix, Workspace, at, block, column_block, row_block, view,
)


cdef class Channels:
    """The mean of all rows, and the scale and correlation of the windows' newest rows.

    A channel that moves no more than its own rounding is constant, and has scale 0. If `scale` is
    given it replaces the standard deviations, and `correlation` is a covariance in those units.
    """

    def __init__(self, moments, scale=None):
        cdef Matrix shift = view(moments.shift), unit = view(moments.unit)
        cdef Matrix sums = view(moments.sums), products = view(moments.products)
        cdef Matrix row_sums = view(moments.row_sums)
        cdef Matrix ruler = unit if scale is None else view(scale)
        cdef Py_ssize_t i, j, p = shift.columns
        cdef double n = moments.n_windows, n_rows = moments.n_rows, precision = moments.precision
        cdef double variance, spread, level, rounding
        self.mean, self.scale, self.correlation = np.empty(p), np.zeros(p), np.empty((p, p))
        cdef Matrix means = view(self.mean), scales = view(self.scale)
        self.correlation_view = view(self.correlation)
        self.memory, self.shift, self.unit = Workspace(), moments.shift, moments.unit
        self.memory.new(&self.offset, 1, p)
        self.memory.new(&self.gain, 1, p)
        self.rounding = np.empty(p)
        self.tolerance = view(self.rounding)
        cdef double* offset = self.offset.data
        cdef double* gain = self.gain.data

        for j in range(p):
            offset[j] = row_sums.data[j] / n_rows
            means.data[j] = shift.data[j] + unit.data[j] * offset[j]
            variance = (at(products, j, j)[0] - 2 * sums.data[j] * offset[j]) / n + offset[j] ** 2
            spread = sqrt(max(variance, 0.0)) * unit.data[j]
            level = means.data[j] / spread if spread > 0 else INFINITY
            # The share of the variance that rounding, of the data or of our sums, could explain.
            rounding = precision**2 * (1 + level**2) + max(1e-13, 4 * p * DBL_EPSILON)
            gain[j], self.tolerance.data[j] = 0, INFINITY
            if rounding < 1 and ruler.data[j] > 0:
                scales.data[j] = spread if scale is None else ruler.data[j]
                gain[j] = unit.data[j] / scales.data[j]
                self.tolerance.data[j] = rounding * variance * gain[j] ** 2
        for i in range(p):
            for j in range(p):
                at(self.correlation_view, i, j)[0] = gain[i] * gain[j] * (
                    (at(products, i, j)[0] - (sums.data[i] * offset[j] + offset[i] * sums.data[j]))
                    * (1 / n) + offset[i] * offset[j]
                )


def rank_of(correlation, rounding):
    """Return the rank that a `Whitening` finds, from the two arrays of its channels."""
    arrays = [np.require(array, float, "CA") for array in (correlation, rounding)]
    cdef Matrix matrix = view(arrays[0]), tolerance = view(arrays[1]), square, weight
    cdef Py_ssize_t rank, p = tolerance.columns
    cdef Workspace work = Workspace()
    if not matrix.rows == matrix.columns == p:
        raise ValueError("The shapes do not match.")
    with nogil:
        work.new(&square, p, p)
        work.new(&weight, 1, p)
        rank = factor(matrix, tolerance, 0, square, <int*>work.take(p * sizeof(int)), weight, work)
    return rank


cdef class Whitening:
    """`basis` (rank, p) turns standardised channels into white ones.

    basis @ (correlation + shrinkage * I) @ basis.T = I, and its rows lie in the data's span.
    """

    def __init__(self, Channels channels not None, double shrinkage=0):
        cdef Py_ssize_t p = channels.gain.columns
        cdef Workspace work = Workspace()
        self.channels, self.scale, self.shrinkage = channels, channels.scale, shrinkage
        basis = np.empty((p, p))
        cdef Matrix square = view(basis)
        if p < BRIEF_SIZE:
            self.rank = whiten(channels, shrinkage, square, work)
        else:
            with nogil:
                self.rank = whiten(channels, shrinkage, square, work)
        self.basis, self.basis_view = basis[: self.rank], row_block(square, 0, self.rank)

    def to_basis(self, weights):
        """Undo `to_weights`."""
        loadings = weights @ self.channels.correlation + self.shrinkage * weights
        return loadings @ self.basis.T

    cdef int to_weights(self, Matrix basis, Matrix out, Workspace work) except -1 nogil:
        """From rows in white coordinates to weights of the standardised channels."""
        skinny.combinations(basis, self.basis_view, out)
        return 0

    cdef int to_white(self, Matrix covariances, Matrix out, Workspace work) except -1 nogil:
        """From covariances with the standardised channels to those with the white ones."""
        skinny.dots(covariances, self.basis_view, out)
        return 0


cdef Py_ssize_t factor(
    Matrix correlation, Matrix tolerance, double shrinkage, Matrix square, int* order,
    Matrix weight, Workspace work,
) except -1 nogil:
    """Put the pivoted Cholesky factor of the weighted channels in `square`; return its rank."""
    cdef Py_ssize_t i, j, p = square.rows
    cdef double tie_break
    # Weighted so, each channel meets its own tolerance at a pivot of 1. The tie-break makes the
    # pivots, and so the white coordinates, independent of the order of the channels.
    for j in range(p):
        tie_break = linalg.inner(row_block(correlation, j, 1), row_block(correlation, j, 1))
        weight.data[j] = (1 + 0.01 * tie_break / (p + tie_break)) / sqrt(tolerance.data[j])
    for i in range(p):
        for j in range(p):
            at(square, i, j)[0] = at(correlation, i, j)[0] * weight.data[i] * weight.data[j]
        at(square, i, i)[0] += shrinkage * weight.data[i] ** 2
    return linalg.pivoted_cholesky(square, order, 1, work)


cdef Py_ssize_t whiten(
    Channels channels, double shrinkage, Matrix square, Workspace work
) except -1 nogil:
    """Write the basis into the first rows of `square`, and return the rank."""
    cdef Py_ssize_t i, j, rank, p = square.rows
    cdef int* order = <int*>work.take(p * sizeof(int))
    cdef Matrix weight, row
    work.new(&weight, 1, p)
    work.new(&row, 1, p)
    rank = factor(
        channels.correlation_view, channels.tolerance, shrinkage, square, order, weight, work
    )
    for i in range(p):
        if weight.data[order[i]] > 0:
            linalg.rescale(block(square, i, 0, 1, min(i + 1, rank)), 1 / weight.data[order[i]])

    invert_factor(square, rank, order, weight.data, work)
    for i in range(rank):
        linalg.copy(row_block(square, i, 1), row)
        for j in range(p):
            at(square, i, order[j])[0] = row.data[j]
    return rank


cdef int invert_factor(
    Matrix square, Py_ssize_t rank, const int* order, const double* weight, Workspace work
) except -1 nogil:
    """Replace L (p, rank) by its pseudo-inverse, so that copies of a channel share its weight."""
    cdef Py_ssize_t i, count = 0, p = square.rows, n_dropped = p - rank
    cdef Matrix inverse = block(square, 0, 0, rank, rank), null, overlap
    linalg.invert_lower(inverse)
    linalg.fill(block(square, 0, rank, rank, n_dropped), 0)
    # A dropped channel, less its regression on the kept ones, is a direction without variance.
    work.new(&null, n_dropped, p)
    linalg.fill(null, 0)
    for i in range(rank, p):
        if weight[order[i]] > 0:
            linalg.copy(block(square, i, 0, 1, rank), block(square, rank + count, 0, 1, rank))
            at(null, count, i)[0] = 1
            count += 1
    if count > 0:
        null = row_block(null, 0, count)
        linalg.multiply(
            block(square, rank, 0, count, rank), inverse, column_block(null, 0, rank), -1
        )
        linalg.orthonormalise(null, work)
        work.new(&overlap, rank, count)
        linalg.remove_span(null, row_block(square, 0, rank), overlap)
    return 0
