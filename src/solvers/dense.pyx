"""Dense linear algebra for the Python layers, on SciPy's BLAS and without the GIL.

NumPy brings a BLAS of its own, whose idle threads would compete with SciPy's within a fit.
"""

import numpy as np

from predvar._core cimport linalg, symmetric_evd
from predvar._core.workspace cimport Matrix, Workspace, at, view

# Cholesky QR is safe while each row has this share of its squared norm outside the earlier rows.
cdef double MIN_INDEPENDENT_SHARE = 1e-11


def product(first, second):
    """Return first @ second."""
    first = np.require(first, float, "CA")
    second = np.require(second, float, "CA")
    if first.ndim != 2 or second.ndim != 2 or first.shape[1] != len(second):
        raise ValueError("The shapes do not match.")
    result = np.empty((len(first), second.shape[1]))
    cdef Matrix a = view(first)
    cdef Matrix b = view(second)
    cdef Matrix out = view(result)
    with nogil:
        linalg.multiply(a, b, out)
    return result


def orthonormal(rows, bint roughly=False):
    """Overwrite the rows (k, n) with an orthonormal basis of their span, and return it.

    This is Cholesky QR, which is several times faster than Householder's. One round makes the rows
    `roughly` orthonormal, which is enough for a power step, and two rounds (CholeskyQR2) reach
    rounding error. Nearly dependent rows fall back on Householder QR.
    """
    cdef Matrix basis = view(rows)
    cdef Matrix gram, before
    cdef Workspace work = Workspace()
    cdef Py_ssize_t k = basis.rows
    cdef Py_ssize_t n_rounds = 1 if roughly else 2
    cdef Py_ssize_t i, _round
    cdef bint is_safe
    with nogil:
        work.new(&gram, k, k)
        work.new(&before, k, basis.columns)
        for _round in range(n_rounds):
            # gram = basis @ basis.T, whose diagonal is kept in `before` for now.
            linalg.gram_lower(basis, of_columns=False, out=gram)
            for i in range(k):
                before.data[i] = at(gram, i, i)[0]
            is_safe = linalg.cholesky(gram)
            for i in range(k):
                is_safe &= at(gram, i, i)[0] ** 2 > MIN_INDEPENDENT_SHARE * before.data[i]
            if not is_safe:
                linalg.orthonormalise(basis, work)
                break
            # basis = inv(cholesky(gram)) @ basis
            linalg.invert_lower(gram)
            linalg.copy(basis, before)
            linalg.multiply(gram, before, basis)
    return rows


def pivoted_factor(gram, double tolerance):
    """Return L (n, rank) with L @ L.T = gram, and the pivots (rank,), by pivoted Cholesky.

    L[pivots] is lower triangular. A row adds to the rank if its squared distance from the span of
    the earlier pivots is above the tolerance.
    """
    square = np.array(gram, float, order="C")
    order = np.empty(len(square), np.intc)
    cdef int[::1] pivots = order
    cdef Matrix factor = view(square)
    cdef Workspace work = Workspace()
    cdef Py_ssize_t rank
    with nogil:
        rank = linalg.pivoted_cholesky(factor, &pivots[0], tolerance, work)
    result = np.empty((len(square), rank))
    result[order] = np.tril(square[:, :rank])
    return result, order[:rank]


def spectrum(symmetric):
    """Return the eigenvalues, descending, and the eigenvectors as rows."""
    vectors = np.array(symmetric, float, order="C")
    values = np.empty(len(symmetric))
    cdef Matrix square = view(vectors)
    cdef Matrix out = view(values)
    cdef Workspace work = Workspace()
    with nogil:
        symmetric_evd.eigen(square, out.data, work)
    return values[::-1], vectors[::-1]
