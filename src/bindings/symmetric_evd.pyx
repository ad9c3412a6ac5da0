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

# On fewer vectors than this, bisection and blocks of reflectors cost more than they save.
cdef int FEW_VECTORS = 16
# Bisection squares the entries, so it takes only matrices whose norm is between these two.
cdef double MIN_NORM = 1e-150
cdef double MAX_NORM = 1e150
# This is the status that dsyevd gives for too little workspace.
cdef int WORKSPACE_TOO_SMALL = -8


cdef int eigen(Matrix a, double* values, Workspace work) except -1 nogil:
    """Replace a symmetric matrix (its lower triangle) by its eigenvectors, as rows, ascending."""
    cdef int n = <int>a.rows
    cdef int lda = leading(a)
    cdef int n_integers = 3 + 5 * n
    cdef int info
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t wanted = 1 + PANEL * n + 2 * a.rows * a.rows
    cdef int n_reals = <int>wanted
    cdef Py_ssize_t i
    check(a.rows == a.columns)
    if wanted > INT_MAX:
        lapack_failed(b"eigendecomposition", WORKSPACE_TOO_SMALL)
    cdef double* scratch = <double*>work.take(n_reals * sizeof(double))
    cdef double* triangle = <double*>work.take(a.rows * (a.rows + 1) // 2 * sizeof(double))
    # Keep a packed copy of the lower triangle, in case the first method fails.
    for i in range(n):
        memcpy(triangle + i * (i + 1) // 2, at(a, i, 0), (i + 1) * sizeof(double))
    lapack.dsyevd(
        b"V", b"U", &n, a.data, &lda, values, scratch, &n_reals,
        <int*>work.take(n_integers * sizeof(int)), &n_integers, &info,
    )
    # Divide and conquer can fail on clustered eigenvalues, where the slower QR algorithm works.
    if info > 0:
        for i in range(n):
            memcpy(at(a, i, 0), triangle + i * (i + 1) // 2, (i + 1) * sizeof(double))
        lapack.dsyev(b"V", b"U", &n, a.data, &lda, values, scratch, &n_reals, &info)
    if info != 0:
        lapack_failed(b"eigendecomposition", info)
    work.release(mark)
    return 0


cdef int bisect(Matrix tridiagonal, int first, Matrix values, Workspace work) except -1 nogil:
    """Fill `values` with the eigenvalues from index `first` on, by bisection on Sturm counts.

    `tridiagonal` (2, n) holds the diagonal and the off-diagonal of a matrix of norm at most 1. The
    number of its eigenvalues below a point is the number of negative pivots of the shifted matrix
    (Barth, Martin and Wilkinson, 1967).

    All eigenvalues are bisected in step, so that the processor overlaps their divisions, whereas
    LAPACK's dstebz waits for each. A lone eigenvalue gets the same gain by cutting its interval in
    eight. Every index has its own interval, so tied eigenvalues need no care.
    """
    cdef Py_ssize_t count = values.columns
    cdef Py_ssize_t bits = 3 if count == 1 else 1
    cdef Py_ssize_t i, j, _
    cdef Py_ssize_t n_cuts = (1 << bits) - 1
    cdef Py_ssize_t n_points = count * n_cuts
    cdef Py_ssize_t moves
    cdef double radius = 1.5
    cdef double diagonal, coupling
    cdef double* centres = values.data
    cdef double* points = <double*>work.take(3 * n_points * sizeof(double))
    cdef double* pivots = points + n_points
    cdef double* n_below = pivots + n_points
    fill(values, 0)
    for _ in range(<Py_ssize_t>DBL_MANT_DIG // bits + 1):
        radius /= n_cuts + 1
        for j in range(n_points):
            if count == 1:
                points[j] = centres[0] + (2 * j + 1 - n_cuts) * radius
            else:
                points[j] = centres[j]
            pivots[j] = 1
            n_below[j] = 0
        for i in range(tridiagonal.columns):
            # A pivot of +0 makes the next one -inf, which counts rightly; -0 and 0 / 0 would not.
            diagonal = at(tridiagonal, 0, i)[0] + 0.0
            coupling = max(at(tridiagonal, 1, i - 1)[0] ** 2, DBL_MIN) if i > 0 else 0
            for j in range(n_points):
                pivots[j] = diagonal - points[j] - coupling / pivots[j]
                n_below[j] += 1.0 if pivots[j] < 0 else 0.0
        # Each cut moves the centre one new radius towards the side that holds the eigenvalue.
        for j in range(count):
            moves = 0
            for i in range(j * n_cuts, (j + 1) * n_cuts):
                moves += -1 if n_below[i] > first + j else 1
            centres[j] += moves * radius
    for j in range(1, count):  # rounding must not unsort them
        centres[j] = max(centres[j], centres[j - 1])
    return 0


cdef int are_eigenvectors(
    Matrix tridiagonal, Matrix values, Matrix vectors, Workspace work
) except -1 nogil:
    """Return whether the rows are orthonormal eigenvectors of the tridiagonal matrix."""
    cdef Py_ssize_t n = tridiagonal.columns
    cdef Py_ssize_t i, j
    cdef double tolerance = 4 * n * DBL_EPSILON
    cdef double residual
    cdef Matrix overlap
    work.new(&overlap, vectors.rows, vectors.rows)
    gram_lower(vectors, of_columns=False, out=overlap)
    for j in range(vectors.rows):
        for i in range(j + 1):
            if not fabs(at(overlap, j, i)[0] - (i == j)) <= tolerance:
                return 0
        for i in range(n):
            residual = (at(tridiagonal, 0, i)[0] - values.data[j]) * at(vectors, j, i)[0]
            if i > 0:
                residual += at(tridiagonal, 1, i - 1)[0] * at(vectors, j, i - 1)[0]
            if i + 1 < n:
                residual += at(tridiagonal, 1, i)[0] * at(vectors, j, i + 1)[0]
            if not fabs(residual) <= tolerance:
                return 0
    return 1


cdef int find_range(Matrix a, int first, Matrix out, Matrix values, Workspace work) except -1 nogil:
    """Find the eigenpairs from index `first` on, ascending, and return whether that succeeded.

    The steps are reduction to tridiagonal form, bisection, inverse iteration, and the
    transformation back. LAPACK's dsyevr has them too, but finds too few pairs among ties, and takes
    up to twice as long. The lower triangle of `a` is destroyed.
    """
    cdef int n = <int>a.rows
    cdef int count = <int>out.rows
    cdef int lda = leading(a)
    cdef int ldo = leading(out)
    cdef int info
    cdef int n_reals = PANEL * (n + PANEL + 1)
    cdef int i
    cdef double norm = 0
    cdef double* scratch = <double*>work.take(n_reals * sizeof(double))
    cdef double* reflectors = <double*>work.take(n * sizeof(double))
    cdef int* integers = <int*>work.take(3 * n * sizeof(int))
    cdef Matrix tridiagonal  # the diagonal, and the one beside it
    work.new(&tridiagonal, 2, n)
    fill(tridiagonal, 0)
    lapack.dsytrd(
        b"U", &n, a.data, &lda, tridiagonal.data, at(tridiagonal, 1, 0), reflectors, scratch,
        &n_reals, &info,
    )
    for i in range(n):
        integers[i] = 1
        norm = max(norm, fabs(at(tridiagonal, 0, i)[0]) + 2 * fabs(at(tridiagonal, 1, i)[0]))
    norm *= 2  # now above the sum of any row
    if not MIN_NORM < norm < MAX_NORM:  # The full decomposition can rescale such a matrix.
        return 0
    rescale(tridiagonal, 1 / norm)
    bisect(tridiagonal, first, values, work)
    # `integers` holds the block of each eigenvalue, then workspace, then the failures.
    lapack.dstein(
        &n, tridiagonal.data, at(tridiagonal, 1, 0), &count, values.data, integers, &n,
        out.data, &ldo, scratch, integers + n, integers + 2 * n, &info,
    )
    if info != 0 or not are_eigenvectors(tridiagonal, values, out, work):
        return 0
    rescale(values, norm)
    if count < FEW_VECTORS:  # With this little workspace, dormtr applies reflectors one by one.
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
    cdef Py_ssize_t n = a.rows
    cdef Py_ssize_t count = out.rows
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i, source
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
    values = np.empty(count)
    vectors = np.empty((count, len(a)))
    cdef Matrix source = view(a)
    cdef Matrix spectrum = view(values)
    cdef Matrix out = view(vectors)
    cdef Workspace work = Workspace()
    with nogil:
        eigenvectors(source, largest=largest, out=out, values=spectrum.data, work=work)
    return values, vectors
