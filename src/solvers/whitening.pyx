"""From moments to standardised channels, their rank, and coordinates in which they are white.

Every solver works in these white coordinates, where the channels have the covariance I. The
whitening is the inverse of a Cholesky factor with pivoting, which also reveals the rank.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt

from predvar._core cimport linalg, skinny
from predvar._core.workspace cimport (
    BRIEF_SIZE, Matrix, Workspace, at, block, column_block, row_block, view,
)

# Rounding in our own sums is taken to explain at least this share of a channel's variance.
cdef double MIN_ROUNDING_SHARE = 1e-13
# The most by which the rule that breaks ties between pivots raises a channel's weight.
cdef double TIE_BREAK = 0.01


cdef class Channels:
    """The mean (p,) of all rows, and the scale and the correlation of the windows' newest rows.

    `rounding` (p,) is the standardised variance that rounding error could explain. A channel that
    varies by no more than that is constant, and has the scale 0. If `scale` is given, it replaces
    the standard deviations, and `correlation` is a covariance in those units.
    """

    def __init__(self, moments, scale=None):
        cdef Matrix shift = view(moments.shift)
        cdef Matrix unit = view(moments.unit)
        cdef Matrix sums = view(moments.sums)
        cdef Matrix products = view(moments.products)
        cdef Matrix row_sums = view(moments.row_sums)
        cdef Matrix given_scale = unit if scale is None else view(scale)
        cdef Py_ssize_t p = shift.columns
        cdef Py_ssize_t i, j
        cdef double n = moments.n_windows
        cdef double n_rows = moments.n_rows
        cdef double precision = moments.precision
        cdef double variance, deviation, level, rounding
        self.mean = np.empty(p)
        self.scale = np.zeros(p)
        self.correlation = np.empty((p, p))
        cdef Matrix means = view(self.mean)
        cdef Matrix scales = view(self.scale)
        self.correlation_view = view(self.correlation)
        self.memory = Workspace()
        self.shift = moments.shift
        self.unit = moments.unit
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
            deviation = sqrt(max(variance, 0.0)) * unit.data[j]
            level = means.data[j] / deviation if deviation > 0 else INFINITY
            # The share of the variance that rounding, of the data or of our sums, could explain.
            rounding = precision**2 * (1 + level**2) + max(MIN_ROUNDING_SHARE, 4 * p * DBL_EPSILON)
            gain[j] = 0
            self.tolerance.data[j] = INFINITY
            if rounding < 1 and given_scale.data[j] > 0:
                scales.data[j] = deviation if scale is None else given_scale.data[j]
                gain[j] = unit.data[j] / scales.data[j]
                self.tolerance.data[j] = rounding * variance * gain[j] ** 2

        # Move the centre of the products from the moments' shift to the mean, and standardise.
        for i in range(p):
            for j in range(p):
                at(self.correlation_view, i, j)[0] = gain[i] * gain[j] * (
                    (at(products, i, j)[0] - (sums.data[i] * offset[j] + offset[i] * sums.data[j]))
                    * (1 / n) + offset[i] * offset[j]
                )


def rank_of(correlation, rounding):
    """Return the rank that a `Whitening` would find, from these two arrays of its `Channels`."""
    correlation = np.require(correlation, float, "CA")
    rounding = np.require(rounding, float, "CA")
    cdef Matrix matrix = view(correlation)
    cdef Matrix tolerance = view(rounding)
    cdef Matrix square, weight
    cdef Py_ssize_t p = tolerance.columns
    cdef Py_ssize_t rank
    cdef Workspace work = Workspace()
    cdef int* pivots
    if not matrix.rows == matrix.columns == p:
        raise ValueError("The shapes do not match.")
    with nogil:
        work.new(&square, p, p)
        work.new(&weight, 1, p)
        pivots = <int*>work.take(p * sizeof(int))
        rank = factor(matrix, tolerance, 0, square, pivots, weight, work)
    return rank


cdef class Whitening:
    """`basis` (rank, p) turns standardised channels into white ones.

    basis @ (correlation + shrinkage * I) @ basis.T = I, and its rows lie in the data's span.
    """

    def __init__(self, Channels channels not None, double shrinkage=0):
        cdef Py_ssize_t p = channels.gain.columns
        cdef Workspace work = Workspace()
        self.channels = channels
        self.scale = channels.scale
        self.shrinkage = shrinkage
        basis = np.empty((p, p))
        cdef Matrix square = view(basis)
        if p < BRIEF_SIZE:
            self.rank = whiten(channels, shrinkage, square, work)
        else:
            with nogil:
                self.rank = whiten(channels, shrinkage, square, work)
        self.basis = basis[: self.rank]
        self.basis_view = row_block(square, 0, self.rank)

    def to_basis(self, weights):
        """Return the rows (k, rank) in white coordinates that have these weights (k, p)."""
        loadings = weights @ self.channels.correlation + self.shrinkage * weights
        return loadings @ self.basis.T

    cdef int to_weights(self, Matrix basis, Matrix out, Workspace work) except -1 nogil:
        """Turn white rows (k, rank) into weights (k, p) of the standardised channels."""
        skinny.combinations(basis, self.basis_view, out)
        return 0

    cdef int to_white(self, Matrix covariances, Matrix out, Workspace work) except -1 nogil:
        """Turn covariances (k, p) with the standardised channels into those with the white ones."""
        skinny.dots(covariances, self.basis_view, out)
        return 0


cdef Py_ssize_t factor(
    Matrix correlation, Matrix tolerance, double shrinkage, Matrix square, int* pivots,
    Matrix weight, Workspace work,
) except -1 nogil:
    """Put the pivoted Cholesky factor of the weighted channels in `square`, and return its rank.

    `pivots` (p,) receives the order of the channels in the factor, and `weight` (1, p) their
    weights.
    """
    cdef Py_ssize_t p = square.rows
    cdef Py_ssize_t i, j
    cdef double tie_break
    # Weighted so, each channel meets its own tolerance at a pivot of 1. The tie-break makes the
    # pivots, and so the white coordinates, independent of the order of the channels.
    for j in range(p):
        tie_break = linalg.inner(row_block(correlation, j, 1), row_block(correlation, j, 1))
        weight.data[j] = (1 + TIE_BREAK * tie_break / (p + tie_break)) / sqrt(tolerance.data[j])
    for i in range(p):
        for j in range(p):
            at(square, i, j)[0] = at(correlation, i, j)[0] * weight.data[i] * weight.data[j]
        at(square, i, i)[0] += shrinkage * weight.data[i] ** 2
    return linalg.pivoted_cholesky(square, pivots, 1, work)


cdef Py_ssize_t whiten(
    Channels channels, double shrinkage, Matrix square, Workspace work
) except -1 nogil:
    """Write the basis into the first rows of `square`, and return the rank."""
    cdef Py_ssize_t p = square.rows
    cdef Py_ssize_t i, j, rank
    cdef int* pivots = <int*>work.take(p * sizeof(int))
    cdef Matrix weight, row
    work.new(&weight, 1, p)
    work.new(&row, 1, p)
    rank = factor(
        channels.correlation_view, channels.tolerance, shrinkage, square, pivots, weight, work
    )
    # Undo the weights, to get the factor of the correlation itself.
    for i in range(p):
        if weight.data[pivots[i]] > 0:
            linalg.rescale(block(square, i, 0, 1, min(i + 1, rank)), 1 / weight.data[pivots[i]])

    invert_factor(square, rank, pivots, weight.data, work)
    # Put the columns back in the order of the channels.
    for i in range(rank):
        linalg.copy(row_block(square, i, 1), row)
        for j in range(p):
            at(square, i, pivots[j])[0] = row.data[j]
    return rank


cdef int invert_factor(
    Matrix square, Py_ssize_t rank, const int* pivots, const double* weight, Workspace work
) except -1 nogil:
    """Replace L (p, rank) by its pseudo-inverse, so that copies of a channel share its weight."""
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t p = square.rows
    cdef Py_ssize_t n_dropped = p - rank
    cdef Py_ssize_t i
    cdef Matrix inverse = block(square, 0, 0, rank, rank)
    cdef Matrix null_space, overlap
    linalg.invert_lower(inverse)
    linalg.fill(block(square, 0, rank, rank, n_dropped), 0)
    # A dropped channel, less its regression on the kept ones, is a direction without variance.
    work.new(&null_space, n_dropped, p)
    linalg.fill(null_space, 0)
    for i in range(rank, p):
        if weight[pivots[i]] > 0:
            linalg.copy(block(square, i, 0, 1, rank), block(square, rank + count, 0, 1, rank))
            at(null_space, count, i)[0] = 1
            count += 1
    if count > 0:
        # null_space[:, :rank] = -L[dropped] @ inv(L[:rank])
        null_space = row_block(null_space, 0, count)
        linalg.multiply(
            block(square, rank, 0, count, rank),
            inverse,
            column_block(null_space, 0, rank),
            alpha=-1,
        )
        linalg.orthonormalise(null_space, work)
        work.new(&overlap, rank, count)
        linalg.remove_span(null_space, row_block(square, 0, rank), overlap)
    return 0
