"""The symmetric eigendecomposition, through LAPACK. Eigenvectors are rows."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MANT_DIG, DBL_MIN
from libc.limits cimport INT_MAX
from libc.math cimport fabs
from libc.string cimport memcpy
from scipy.linalg cimport cython_lapack as lapack

from predvar._core.linalg cimport (
    PANEL, copy, fill, gram_lower, lapack_failed, leading, mirror_lower, mirror_upper, rescale,
)
from predvar._core.workspace cimport Matrix, Workspace, at, check, column_block, row_block, view

cdef int FEW_VECTORS = 16  # on fewer, bisection and blocks of reflectors cost more than they save


cdef int eigen(Matrix a, double* values, Workspace work) except -1 nogil:
    """Replace a symmetric matrix (its lower triangle) by its eigenvectors, as rows, ascending."""
    cdef int n = <int>a.rows, lda = leading(a), info, n_integers = 3 + 5 * n
    cdef Py_ssize_t mark = work.n_blocks, wanted = 1 + PANEL * n + 2 * a.rows * a.rows
    cdef int n_reals = <int>wanted
    cdef Py_ssize_t i
    check(a.rows == a.columns)
    if wanted > INT_MAX:
        lapack_failed(b"eigendecomposition", -8)
    cdef double* scratch = <double*>work.take(n_reals * sizeof(double))
    cdef double* triangle = <double*>work.take(a.rows * (a.rows + 1) // 2 * sizeof(double))
    for i in range(n):
        memcpy(triangle + i * (i + 1) // 2, at(a, i, 0), (i + 1) * sizeof(double))
    lapack.dsyevd(
        b"V", b"U", &n, a.data, &lda, values, scratch, &n_reals,
        <int*>work.take(n_integers * sizeof(int)), &n_integers, &info,
    )
    if info > 0:  # divide and conquer can fail on clustered eigenvalues, where the slower QR holds
        for i in range(n):
            memcpy(at(a, i, 0), triangle + i * (i + 1) // 2, (i + 1) * sizeof(double))
        lapack.dsyev(b"V", b"U", &n, a.data, &lda, values, scratch, &n_reals, &info)
    if info != 0:
        lapack_failed(b"eigendecomposition", info)
    work.release(mark)
    return 0


cdef int bisect(Matrix bands, int first, Matrix values, Workspace work) except -1 nogil:
    """Find eigenvalues from index `first` on, of a tridiagonal matrix of norm at most 1.

    All are bisected in step, so that their divisions overlap; LAPACK's dstebz waits for each. A
    lone eigenvalue fills that wait by cutting its interval in eight.
    Every index has its own interval, so a cut through tied eigenvalues needs no care.
    """
    cdef Py_ssize_t i, j, _, count = values.columns, bits = 3 if count == 1 else 1
    cdef Py_ssize_t moves, cuts = (1 << bits) - 1, n_points = count * cuts
    cdef double radius = 1.5, diagonal, coupling
    cdef double* centres = values.data
    cdef double* points = <double*>work.take(3 * n_points * sizeof(double))
    cdef double* pivots = points + n_points
    cdef double* n_below = pivots + n_points
    fill(values, 0)
    for _ in range(<Py_ssize_t>DBL_MANT_DIG // bits + 1):
        radius /= cuts + 1
        for j in range(n_points):
            points[j] = centres[0] + (2 * j + 1 - cuts) * radius if count == 1 else centres[j]
            pivots[j], n_below[j] = 1, 0
        for i in range(bands.columns):
            # A pivot of +0 makes the next one -inf, which counts rightly; -0 and 0 / 0 would not.
            diagonal = at(bands, 0, i)[0] + 0.0
            coupling = max(at(bands, 1, i - 1)[0] ** 2, DBL_MIN) if i > 0 else 0
            for j in range(n_points):
                pivots[j] = diagonal - points[j] - coupling / pivots[j]
                n_below[j] += 1.0 if pivots[j] < 0 else 0.0
        for j in range(count):
            moves = 0
            for i in range(j * cuts, (j + 1) * cuts):
                moves += -1 if n_below[i] > first + j else 1
            centres[j] += moves * radius
    for j in range(1, count):  # rounding must not unsort them
        centres[j] = max(centres[j], centres[j - 1])
    return 0


cdef int are_eigenvectors(
    Matrix bands, Matrix values, Matrix vectors, Workspace work
) except -1 nogil:
    """Return whether the rows are orthonormal eigenvectors of the tridiagonal matrix."""
    cdef Py_ssize_t i, j, n = bands.columns
    cdef double residual, tolerance = 4 * n * DBL_EPSILON
    cdef Matrix overlap
    work.new(&overlap, vectors.rows, vectors.rows)
    gram_lower(vectors, False, overlap)
    for j in range(vectors.rows):
        for i in range(j + 1):
            if not fabs(at(overlap, j, i)[0] - (i == j)) <= tolerance:
                return 0
        for i in range(n):
            residual = (at(bands, 0, i)[0] - values.data[j]) * at(vectors, j, i)[0]
            if i > 0:
                residual += at(bands, 1, i - 1)[0] * at(vectors, j, i - 1)[0]
            if i + 1 < n:
                residual += at(bands, 1, i)[0] * at(vectors, j, i + 1)[0]
            if not fabs(residual) <= tolerance:
                return 0
    return 1


cdef int find_range(Matrix a, int first, Matrix out, Matrix values, Workspace work) except -1 nogil:
    """Find the eigenpairs from index `first` on, ascending, or return 0. Destroys the lower half.

    These are the steps of dsyevr, which finds too few among ties and takes up to twice as long.
    """
    cdef int n = <int>a.rows, count = <int>out.rows, lda = leading(a), ldo = leading(out), info
    cdef int i, n_reals = PANEL * (n + PANEL + 1)
    cdef double norm = 0
    cdef double* scratch = <double*>work.take(n_reals * sizeof(double))
    cdef double* reflectors = <double*>work.take(n * sizeof(double))
    cdef int* blocks = <int*>work.take(3 * n * sizeof(int))
    cdef Matrix bands  # the diagonal, and the one beside it
    work.new(&bands, 2, n)
    fill(bands, 0)
    lapack.dsytrd(
        b"U", &n, a.data, &lda, bands.data, at(bands, 1, 0), reflectors, scratch, &n_reals, &info
    )
    for i in range(n):
        blocks[i] = 1
        norm = max(norm, fabs(at(bands, 0, i)[0]) + 2 * fabs(at(bands, 1, i)[0]))
    norm *= 2  # now above the sum of any row
    if not 1e-150 < norm < 1e150:  # the full decomposition rescales first
        return 0
    rescale(bands, 1 / norm)
    bisect(bands, first, values, work)
    lapack.dstein(
        &n, bands.data, at(bands, 1, 0), &count, values.data, blocks, &n, out.data, &ldo,
        scratch, blocks + n, blocks + 2 * n, &info,
    )
    if info != 0 or not are_eigenvectors(bands, values, out, work):
        return 0
    rescale(values, norm)
    if count < FEW_VECTORS:  # so little workspace makes dormtr apply its reflectors one by one
        n_reals = count
    lapack.dormtr(
        b"L", b"U", b"N", &n, &count, a.data, &lda, reflectors, out.data, &ldo, scratch, &n_reals,
        &info,
    )
    return info == 0


cdef int eigenvectors(
    Matrix a, bint largest, Matrix out, double* values, Workspace work
) except -1 nogil:
    """Put the eigenpairs at one end of the spectrum in `out` and `values`, the extreme first.

    Reads the lower triangle of `a`, and destroys all of it.
    """
    cdef Py_ssize_t i, source, n = a.rows, count = out.rows, mark = work.n_blocks
    cdef int first = <int>(n - count if largest else 0)
    cdef bint found = False
    cdef Matrix vectors, spectrum, diagonal
    check(a.rows == a.columns == out.columns and 1 <= count <= n)
    work.new(&spectrum, 1, n)
    if 2 * count <= n and n >= FEW_VECTORS:  # for more, the full decomposition is as fast
        work.new(&vectors, count, n)
        work.new(&diagonal, 1, n)
        mirror_lower(a)  # the upper half and the diagonal are the copy to fall back on
        for i in range(n):
            diagonal.data[i] = at(a, i, i)[0]
        found = find_range(a, first, vectors, column_block(spectrum, 0, count), work)
        if not found:
            mirror_upper(a, n)
            for i in range(n):
                at(a, i, i)[0] = diagonal.data[i]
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
