# Operations on contiguous row-major matrices, in float32 or in float64, for gap_errors.pyx.
# The `Matrix` of linalg.pyx holds only float64, so these take plain pointers and sizes.

from cython cimport floating
from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from scipy.linalg cimport cython_blas as blas


cdef inline void gemm(
    floating* a, floating* b, floating* out, Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
    floating alpha, floating beta, bint transpose_b,
) noexcept nogil:
    """out = alpha * a @ (b.T if transpose_b else b) + beta * out

    `a` is (rows, inner), and `out` is (rows, columns).
    """
    cdef int m = <int>rows
    cdef int k = <int>inner
    cdef int n = <int>columns
    cdef int ldb = k if transpose_b else n
    cdef char* transpose = <char*>b"T" if transpose_b else <char*>b"N"
    if k == 0 or n == 0:
        return
    if floating is float:
        blas.sgemm(transpose, b"N", &n, &m, &k, &alpha, b, &ldb, a, &k, &beta, out, &n)
    else:
        blas.dgemm(transpose, b"N", &n, &m, &k, &alpha, b, &ldb, a, &k, &beta, out, &n)


cdef inline void multiply(
    floating* a, floating* b, floating* out, Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
    double alpha, double beta,
) noexcept nogil:
    """out = alpha * a @ b + beta * out"""
    gemm(a, b, out, rows, inner, columns, <floating>alpha, <floating>beta, transpose_b=False)


cdef inline void multiply_nt(
    floating* a, floating* b, floating* out, Py_ssize_t rows, Py_ssize_t inner, Py_ssize_t columns,
    double alpha, double beta,
) noexcept nogil:
    """out = alpha * a @ b.T + beta * out"""
    gemm(a, b, out, rows, inner, columns, <floating>alpha, <floating>beta, transpose_b=True)


cdef inline void multiply_by_lower(
    floating* a, floating* lower, Py_ssize_t rows, Py_ssize_t columns, bint transposed
) noexcept nogil:
    """a = a @ (lower.T if transposed else lower), for a lower triangle."""
    cdef int m = <int>columns
    cdef int n = <int>rows
    cdef floating one = 1
    cdef char* transpose = <char*>b"T" if transposed else <char*>b"N"
    if floating is float:
        blas.strmm(b"L", b"U", transpose, b"N", &m, &n, &one, lower, &m, a, &m)
    else:
        blas.dtrmm(b"L", b"U", transpose, b"N", &m, &n, &one, lower, &m, a, &m)


cdef inline void scale_columns(
    floating* a, floating* factors, Py_ssize_t rows, Py_ssize_t columns
) noexcept nogil:
    """a *= factors, with one factor for each column."""
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(columns):
            a[i * columns + j] *= factors[j]


cdef inline void subtract_lags(
    floating* a, floating* taps, floating* out, Py_ssize_t rows, Py_ssize_t columns,
    Py_ssize_t n_taps, Py_ssize_t direction,
) noexcept nogil:
    """out[k] = a[k] - sum_i taps[i] * a[k + (i + 1) * direction], where direction is 1 or -1.

    The rows that this reaches beyond the ends of `a` must exist.
    """
    cdef Py_ssize_t _k, i, j
    cdef const floating* tap
    cdef const floating* lagged
    for _k in range(rows):
        memcpy(out, a, columns * sizeof(floating))
        for i in range(n_taps):
            tap = taps + i * columns
            lagged = a + (i + 1) * direction * columns
            for j in range(columns):
                out[j] -= tap[j] * lagged[j]
        a += columns
        out += columns


cdef inline void add_random_signs(
    floating* row, Py_ssize_t columns, double size, uint64_t seed, Py_ssize_t k
) noexcept nogil:
    """Add `size` or `-size` to each cell of `row`, which is row k of some table.

    SplitMix64 (Steele, Lea and Flood, 2014) draws the signs from the seed and the cell's place, so
    that tiles which overlap get the same ones.
    """
    cdef Py_ssize_t n_words = (columns + 63) // 64
    cdef Py_ssize_t word, j
    cdef floating[2] signs = [<floating>-size, <floating>size]
    cdef uint64_t bits
    for word in range(n_words):
        bits = ((seed << 48) + <uint64_t>(k * n_words + word + 1)) * 0x9E3779B97F4A7C15ULL
        bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
        bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
        bits ^= bits >> 31
        for j in range(64 * word, min(64 * word + 64, columns)):
            row[j] += signs[bits & 1]
            bits >>= 1
