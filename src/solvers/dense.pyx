"""Small dense steps for the Python layers, on the core's own BLAS and without the GIL."""

import numpy as np

from predvar._core cimport linalg, symmetric_evd
from predvar._core.workspace cimport Matrix, Workspace, view


def product(first, second):
    """Return first @ second."""
    first, second = np.require(first, float, "CA"), np.require(second, float, "CA")
    if first.ndim != 2 or second.ndim != 2 or first.shape[1] != len(second):
        raise ValueError("The shapes do not match.")
    result = np.empty((len(first), second.shape[1]))
    cdef Matrix a = view(first), b = view(second), out = view(result)
    with nogil:
        linalg.multiply(a, b, out)
    return result


def orthonormal(rows, bint roughly=False):
    """Overwrite the rows with an orthonormal basis of their span, and return it.

    Cholesky QR is several times faster than Householder's. Once is orthonormal `roughly`, which
    serves a power step, and twice to rounding; nearly dependent rows fall back on Householder.
    """
    cdef Matrix basis = view(rows), gram, before
    cdef Workspace work = Workspace()
    cdef Py_ssize_t i, _turn, k = basis.rows
    cdef bint sound
    with nogil:
        work.new(&gram, k, k)
        work.new(&before, k, basis.columns)
        for _turn in range(1 if roughly else 2):
            linalg.gram_lower(basis, False, gram)
            for i in range(k):
                before.data[i] = gram.data[i * (k + 1)]
            sound = linalg.cholesky(gram)
            for i in range(k):
                sound &= gram.data[i * (k + 1)] ** 2 > 1e-11 * before.data[i]
            if not sound:
                linalg.orthonormalise(basis, work)
                break
            linalg.invert_lower(gram)
            linalg.copy(basis, before)
            linalg.multiply(gram, before, basis)
    return rows


def pivoted_factor(gram, double tolerance):
    """Return L (n, rank) with L L' = gram, and the pivots, at which L is lower triangular.

    A row adds to the rank if its squared distance from the span of the others is above the
    tolerance.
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
    vectors, values = np.array(symmetric, float, order="C"), np.empty(len(symmetric))
    cdef Matrix square = view(vectors), out = view(values)
    cdef Workspace work = Workspace()
    with nogil:
        symmetric_evd.eigen(square, out.data, work)
    return values[::-1], vectors[::-1]
