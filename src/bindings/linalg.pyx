"""BLAS and LAPACK on row-major matrices, with NumPy's meaning and without the GIL.

Fortran sees each matrix transposed, so its "upper" triangle is our lower one, and its columns
(eigenvectors, orthonormal bases) are our rows. The functions here hide that from their callers.
"""

from libc.string cimport memcpy, memset
from scipy.linalg cimport cython_blas as blas, cython_lapack as lapack

from predvar._core.workspace cimport Matrix, Workspace, at, check

cdef enum:
    STRIP = 16  # A transpose moves this many columns at a time, so that they stay in the cache.


cdef int lapack_failed(const char* task, int info) except -1 with gil:
    """Raise the error for a LAPACK routine that returned the status `info`."""
    raise FloatingPointError(
        f"The {task.decode()} failed (status {info}). The likely cause is data whose values "
        "overflow or whose channels are nearly dependent: remove outliers, or set `shrinkage`."
    )


cdef void fill(Matrix out, double value) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        if value == 0:
            memset(out.data + i * out.step, 0, out.columns * sizeof(double))
        else:
            for j in range(out.columns):
                at(out, i, j)[0] = value


cdef void identity(Matrix out) noexcept nogil:
    fill(out, 0)
    add_to_diagonal(out, 1)


cdef void copy(Matrix source, Matrix out) noexcept nogil:
    cdef Py_ssize_t i
    check(source.rows == out.rows and source.columns == out.columns)
    for i in range(out.rows):
        memcpy(out.data + i * out.step, source.data + i * source.step, out.columns * sizeof(double))


cdef inline Py_ssize_t count_strips(Py_ssize_t length) noexcept nogil:
    return (length + STRIP - 1) // STRIP


cdef void transpose(Matrix source, Matrix out) noexcept nogil:
    """out = source.T, where the two must not overlap."""
    cdef Py_ssize_t i, j, strip, first
    for strip in range(count_strips(out.columns)):
        first = strip * STRIP
        for i in range(out.rows):
            for j in range(first, min(first + STRIP, out.columns)):
                at(out, i, j)[0] = at(source, j, i)[0]


cdef void rescale(Matrix out, double factor) noexcept nogil:
    """out *= factor"""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.columns):
            at(out, i, j)[0] *= factor


cdef void add(double factor, Matrix source, Matrix out) noexcept nogil:
    """out += factor * source"""
    cdef Py_ssize_t i, j
    check(source.rows == out.rows and source.columns == out.columns)
    for i in range(out.rows):
        for j in range(out.columns):
            at(out, i, j)[0] += factor * at(source, i, j)[0]


cdef void add_to_diagonal(Matrix out, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(min(out.rows, out.columns)):
        at(out, i, i)[0] += value


cdef void mirror_lower(Matrix out) noexcept nogil:
    """Fill the upper triangle from the lower one."""
    cdef Py_ssize_t i, j, strip, first
    for strip in range(count_strips(out.rows)):
        first = strip * STRIP
        for j in range(min(first + STRIP, out.rows)):
            for i in range(max(first, j + 1), min(first + STRIP, out.rows)):
                at(out, j, i)[0] = at(out, i, j)[0]


cdef void mirror_upper(Matrix out, Py_ssize_t n_columns) noexcept nogil:
    """Fill the first columns of the lower triangle from the upper one."""
    cdef Py_ssize_t i, j, strip, first
    for strip in range(count_strips(n_columns)):
        first = strip * STRIP
        for i in range(first, out.rows):
            for j in range(first, min(first + STRIP, n_columns, i)):
                at(out, i, j)[0] = at(out, j, i)[0]


cdef double inner(Matrix first, Matrix second) noexcept nogil:
    """Return the sum of the elementwise products."""
    cdef double total = 0
    cdef int n = <int>first.columns
    cdef int one = 1
    cdef Py_ssize_t i
    check(first.rows == second.rows and first.columns == second.columns)
    for i in range(first.rows):
        total += blas.ddot(
            &n, first.data + i * first.step, &one, second.data + i * second.step, &one
        )
    return total


cdef void gemm(
    Matrix a, Matrix b, Matrix out, double alpha, double beta, bint transpose_a, bint transpose_b
) noexcept nogil:
    """out = alpha * a @ b + beta * out, where either factor may be transposed first."""
    cdef int m = <int>out.rows
    cdef int n = <int>out.columns
    cdef int k = <int>(a.rows if transpose_a else a.columns)
    cdef int lda = leading(a)
    cdef int ldb = leading(b)
    cdef int ldo = leading(out)
    check(
        m == (a.columns if transpose_a else a.rows) and n == (b.rows if transpose_b else b.columns)
    )
    check(k == (b.columns if transpose_b else b.rows))
    # Fortran computes out.T = b.T @ a.T, so the factors change places.
    blas.dgemm(
        <char*>b"T" if transpose_b else <char*>b"N", <char*>b"T" if transpose_a else <char*>b"N",
        &n, &m, &k, &alpha, b.data, &ldb, a.data, &lda, &beta, out.data, &ldo,
    )


cdef void multiply(Matrix a, Matrix b, Matrix out, double alpha=1, double beta=0) noexcept nogil:
    """out = alpha * a @ b + beta * out"""
    gemm(a, b, out, alpha, beta, transpose_a=False, transpose_b=False)


cdef void multiply_nt(Matrix a, Matrix b, Matrix out, double alpha=1, double beta=0) noexcept nogil:
    """out = alpha * a @ b.T + beta * out"""
    gemm(a, b, out, alpha, beta, transpose_a=False, transpose_b=True)


cdef void multiply_tn(Matrix a, Matrix b, Matrix out, double alpha=1, double beta=0) noexcept nogil:
    """out = alpha * a.T @ b + beta * out"""
    gemm(a, b, out, alpha, beta, transpose_a=True, transpose_b=False)


cdef void multiply_lower(Matrix lower, Matrix rows, bint transposed) noexcept nogil:
    """rows = lower @ rows if transposed, else rows @ lower.T"""
    cdef int m = <int>rows.columns
    cdef int n = <int>rows.rows
    cdef int lda = <int>lower.step
    cdef int ldb = <int>rows.step
    cdef double one = 1
    blas.dtrmm(
        <char*>b"R" if transposed else <char*>b"L", b"U",
        <char*>b"N" if transposed else <char*>b"T", b"N",
        &m, &n, &one, lower.data, &lda, rows.data, &ldb,
    )


cdef void add_single_product(Matrix a, Matrix b, bint transpose_b, Matrix out) noexcept nogil:
    """out += a @ (b.T if turn_b else b), where all three point at float32 values."""
    cdef int m = <int>out.rows
    cdef int n = <int>out.columns
    cdef int k = <int>a.columns
    cdef int lda = leading(a)
    cdef int ldb = leading(b)
    cdef int ldo = leading(out)
    cdef float one = 1
    check(m == a.rows and n == (b.rows if transpose_b else b.columns))
    check(k == (b.columns if transpose_b else b.rows))
    blas.sgemm(
        <char*>b"T" if transpose_b else <char*>b"N", b"N", &n, &m, &k, &one,
        <float*>b.data, &ldb, <float*>a.data, &lda, &one, <float*>out.data, &ldo,
    )


cdef void syrk(
    Matrix a, bint of_columns, Matrix out, double alpha, double beta, bint upper
) noexcept nogil:
    """One triangle of out = alpha * (a.T @ a if of_columns else a @ a.T) + beta * out"""
    cdef int n = <int>out.rows
    cdef int k = <int>(a.rows if of_columns else a.columns)
    cdef int lda = leading(a)
    cdef int ldo = leading(out)
    check(n == out.columns == (a.columns if of_columns else a.rows))
    blas.dsyrk(
        <char*>b"L" if upper else <char*>b"U", <char*>b"N" if of_columns else <char*>b"T",
        &n, &k, &alpha, a.data, &lda, &beta, out.data, &ldo,
    )


cdef void gram_lower(
    Matrix a, bint of_columns, Matrix out, double alpha=1, double beta=0
) noexcept nogil:
    """The lower triangle of out = alpha * (a.T @ a if of_columns else a @ a.T) + beta * out"""
    syrk(a, of_columns, out, alpha, beta, upper=False)


cdef void add_gram_upper(Matrix a, bint of_columns, Matrix out) noexcept nogil:
    """Add the Gram matrix to the upper triangle, which OpenBLAS does faster if it is large."""
    syrk(a, of_columns, out, alpha=1, beta=1, upper=True)


cdef void single_gram_upper(
    float* a, Py_ssize_t step, Py_ssize_t length, bint of_columns, float* out, Py_ssize_t size,
    float beta,
) noexcept nogil:
    """The upper triangle of out = (a.T @ a if of_columns else a @ a.T) + beta * out, in float32.

    `out` is contiguous and size x size. `a` holds `size` vectors of the given length, and its rows
    are `step` apart.
    """
    cdef int n = <int>size
    cdef int k = <int>length
    cdef int lda = <int>step
    cdef float alpha = 1
    check(step >= max(size if of_columns else length, 1))
    blas.ssyrk(
        b"L", <char*>b"N" if of_columns else <char*>b"T", &n, &k, &alpha, a, &lda, &beta, out, &n
    )


cdef bint cholesky(Matrix a) noexcept nogil:
    """Overwrite the lower triangle with L, where a = L @ L.T; return whether a was definite."""
    cdef int n = <int>a.rows
    cdef int lda = leading(a)
    cdef int info
    check(a.rows == a.columns)
    lapack.dpotrf(b"U", &n, a.data, &lda, &info)
    # Some builds pass a NaN through without complaint; it then reaches the last pivot.
    return info == 0 and (n == 0 or at(a, n - 1, n - 1)[0] > 0)


cdef Py_ssize_t pivoted_cholesky(
    Matrix a, int* order, double tolerance, Workspace work
) except -1 nogil:
    """Factor a[order][:, order] until no pivot exceeds the tolerance, and return the rank.

    `a` must be whole and symmetric. The first `rank` columns of its lower triangle become L.
    """
    cdef int n = <int>a.rows
    cdef int lda = leading(a)
    cdef int rank = 0
    cdef int info
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i
    cdef double largest = 0
    for i in range(n):
        order[i] = <int>i + 1
        largest = max(largest, at(a, i, i)[0])
    # dpstrf takes its first pivot whatever the tolerance.
    if largest > tolerance:
        lapack.dpstrf(
            b"L", &n, a.data, &lda, order, &rank, &tolerance,
            <double*>work.take(2 * n * sizeof(double)), &info,
        )
        if info < 0:
            lapack_failed(b"rank decision", info)
    for i in range(n):
        order[i] -= 1  # Fortran counts from 1.
    # Fortran's lower triangle is the faster one to factor, and is our upper one.
    mirror_upper(a, rank)
    work.release(mark)
    return rank


cdef void solve_lower(Matrix lower, Matrix rows, bint transposed) noexcept nogil:
    """rows = rows @ inv(L.T) if transposed, else rows @ inv(L)"""
    cdef int m = <int>rows.columns
    cdef int n = <int>rows.rows
    cdef int lda = leading(lower)
    cdef int ldb = leading(rows)
    cdef double one = 1
    check(lower.rows == lower.columns == m)
    blas.dtrsm(
        b"L", b"U", <char*>b"T" if transposed else <char*>b"N", b"N",
        &m, &n, &one, lower.data, &lda, rows.data, &ldb,
    )


cdef int invert_lower(Matrix lower) except -1 nogil:
    """Invert a lower triangle in place, and clear the upper one."""
    cdef int n = <int>lower.rows
    cdef int lda = leading(lower)
    cdef int info
    cdef Py_ssize_t i, j
    check(lower.rows == lower.columns)
    lapack.dtrtri(b"U", b"N", &n, lower.data, &lda, &info)
    if info != 0:
        lapack_failed(b"whitening", info)
    for i in range(n):
        for j in range(i + 1, n):
            at(lower, i, j)[0] = 0
    return 0


cdef int orthonormalise(Matrix rows, Workspace work, Matrix* factor=NULL) except -1 nogil:
    """Replace the rows by orthonormal ones, Q, by Householder QR.

    The first j rows keep their span, for every j. If `factor` is given, it receives the lower
    triangle L with rows = L @ Q.
    """
    cdef int m = <int>rows.columns
    cdef int n = <int>rows.rows
    cdef int lda = leading(rows)
    cdef int info
    cdef int n_reals = <int>(PANEL * max(n, 1))
    cdef Py_ssize_t mark = work.n_blocks
    cdef Py_ssize_t i, j
    cdef double* reflectors = <double*>work.take(n * sizeof(double))
    cdef double* scratch = <double*>work.take(n_reals * sizeof(double))
    check(n <= m)
    lapack.dgeqrf(&m, &n, rows.data, &lda, reflectors, scratch, &n_reals, &info)
    if factor != NULL:
        for i in range(n):
            for j in range(n):
                at(factor[0], i, j)[0] = at(rows, i, j)[0] if j <= i else 0
    if info == 0:
        lapack.dorgqr(&m, &n, &n, rows.data, &lda, reflectors, scratch, &n_reals, &info)
    if info != 0:
        lapack_failed(b"orthonormalisation", info)
    work.release(mark)
    return 0


cdef void remove_span(Matrix basis, Matrix rows, Matrix overlap) noexcept nogil:
    """rows -= rows @ basis.T @ basis, for an orthonormal basis; `overlap` is scratch."""
    multiply_nt(rows, basis, overlap)
    multiply(overlap, basis, rows, alpha=-1, beta=1)
