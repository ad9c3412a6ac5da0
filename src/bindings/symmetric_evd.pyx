"""The symmetric eigendecomposition, through LAPACK. Eigenvectors are rows."""

import numpy as np

from libc.limits cimport INT_MAX
from scipy.linalg cimport cython_lapack as lapack

from predvar._core.linalg cimport PANEL, copy, lapack_failed, leading, mirror_lower, mirror_upper
from predvar._core.workspace cimport Matrix, Workspace, at, check, row_block, view


cdef int eigen(Matrix a, double* values, Workspace work) except -1 nogil:
    """Replace a symmetric matrix (its lower triangle) by its eigenvectors, as rows, ascending."""
    cdef int n = <int>a.rows, lda = leading(a), info, n_integers = 3 + 5 * n
    cdef Py_ssize_t mark = work.n_blocks, wanted = 1 + PANEL * n + 2 * a.rows * a.rows
    cdef int n_reals = <int>wanted
    check(a.rows == a.columns)
    if wanted > INT_MAX:
        lapack_failed(b"eigendecomposition", -8)
    lapack.dsyevd(
        b"V", b"U", &n, a.data, &lda, values,
        <double*>work.take(n_reals * sizeof(double)), &n_reals,
        <int*>work.take(n_integers * sizeof(int)), &n_integers, &info,
    )
    if info != 0:
        lapack_failed(b"eigendecomposition", info)
    work.release(mark)
    return 0


cdef int try_range(Matrix a, int first, Matrix out, double* values, Workspace work) except -1 nogil:
    """Find the eigenpairs from index `first` on, ascending; or return 0 and leave `a` as it was.

    Bisection cannot place a cut inside a group of tied eigenvalues, and then finds too few.
    """
    cdef int n = <int>a.rows, lda = leading(a), ldo = leading(out), info = 0, found = 0
    cdef int lowest = first + 1, highest = first + <int>out.rows
    cdef int n_reals = <int>(PANEL * n), n_integers = 10 * n
    cdef Py_ssize_t i
    cdef double zero = 0
    cdef double* diagonal = <double*>work.take(n * sizeof(double))
    mirror_lower(a)  # LAPACK leaves the other triangle alone
    for i in range(n):
        diagonal[i] = at(a, i, i)[0]
    lapack.dsyevr(
        b"V", b"I", b"U", &n, a.data, &lda, &zero, &zero, &lowest, &highest, &zero, &found,
        values, out.data, &ldo, <int*>work.take(2 * n * sizeof(int)),
        <double*>work.take(n_reals * sizeof(double)), &n_reals,
        <int*>work.take(n_integers * sizeof(int)), &n_integers, &info,
    )
    if info == 0 and found == out.rows:
        return 1
    mirror_upper(a, n)
    for i in range(n):
        at(a, i, i)[0] = diagonal[i]
    return 0


cdef int eigenvectors(
    Matrix a, bint largest, Matrix out, double* values, Workspace work
) except -1 nogil:
    """Put the eigenpairs at one end of the spectrum in `out` and `values`, the extreme first.

    Reads the lower triangle of `a`, and destroys all of it.
    """
    cdef Py_ssize_t i, source, n = a.rows, count = out.rows, mark = work.n_blocks
    cdef int first = <int>(n - count if largest else 0)
    cdef bint found = False
    cdef Matrix vectors, spectrum
    check(a.rows == a.columns == out.columns and 1 <= count <= n)
    work.new(&spectrum, 1, n)
    if 4 * count <= n:
        work.new(&vectors, count, n)
        found = try_range(a, first, vectors, spectrum.data, work)
    if not found:
        eigen(a, spectrum.data, work)
        vectors = row_block(a, first, count)
        spectrum.data += first
    for i in range(count):
        source = count - 1 - i if largest else i
        copy(row_block(vectors, source, 1), row_block(out, i, 1))
        if values != NULL:
            values[i] = spectrum.data[source]
    work.release(mark)
    return 0


def extreme_eigenpairs(a, Py_ssize_t count, bint largest=True):
    """Return `count` eigenvalues of a symmetric matrix, the extreme first, and their vectors."""
    a = np.array(a, dtype=float, order="C")
    if a.ndim != 2 or not 1 <= count <= len(a) == a.shape[1]:
        raise ValueError("Expected a square matrix with at least `count` rows.")
    values, vectors = np.empty(count), np.empty((count, len(a)))
    cdef Matrix source = view(a), spectrum = view(values), out = view(vectors)
    cdef Workspace work = Workspace()
    with nogil:
        eigenvectors(source, largest, out, spectrum.data, work)
    return values, vectors
