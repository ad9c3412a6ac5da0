"""The symmetric eigendecomposition, through LAPACK. Eigenvectors are rows."""

from libc.limits cimport INT_MAX
from scipy.linalg cimport cython_lapack as lapack

from predvar._core.linalg cimport PANEL, copy, lapack_failed, leading
from predvar._core.workspace cimport Matrix, Workspace, check, row_block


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


cdef int eigenvectors(
    Matrix a, bint largest, Matrix out, double* values, Workspace work
) except -1 nogil:
    """Put the eigenpairs at one end of the spectrum in `out` and `values`, the extreme first.

    Reads and destroys the lower triangle of `a`.
    """
    cdef int n = <int>a.rows, count = <int>out.rows, lda = leading(a), info = 0, found = 0
    cdef int first = n - count + 1 if largest else 1, last = first + count - 1
    cdef int n_reals = <int>(PANEL * n), n_integers = 10 * n
    cdef Py_ssize_t i, source, mark = work.n_blocks
    cdef double zero = 0
    cdef Matrix vectors, spectrum
    check(a.rows == a.columns == out.columns and 1 <= count <= n)
    work.new(&spectrum, 1, n)
    if 4 * count > n:
        eigen(a, spectrum.data, work)
        vectors = row_block(a, first - 1, count)
        spectrum.data += first - 1
    else:
        work.new(&vectors, count, n)
        lapack.dsyevr(
            b"V", b"I", b"U", &n, a.data, &lda, &zero, &zero, &first, &last, &zero, &found,
            spectrum.data, vectors.data, &n, <int*>work.take(2 * n * sizeof(int)),
            <double*>work.take(n_reals * sizeof(double)), &n_reals,
            <int*>work.take(n_integers * sizeof(int)), &n_integers, &info,
        )
        if info != 0 or found != count:
            lapack_failed(b"eigendecomposition", info)
    for i in range(count):
        source = count - 1 - i if largest else i
        copy(row_block(vectors, source, 1), row_block(out, i, 1))
        if values != NULL:
            values[i] = spectrum.data[source]
    work.release(mark)
    return 0
