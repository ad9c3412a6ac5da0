from libc.limits cimport INT_MAX

from predvar._core.workspace cimport Matrix, Workspace, check

cdef enum:
    # Blocked LAPACK routines get this much workspace for each row, which is more than any needs.
    PANEL = 64


cdef inline int leading(Matrix a) noexcept nogil:
    """Return the leading dimension, as BLAS wants it."""
    # BLAS rejects a leading dimension of 0, even for an empty matrix.
    check(a.columns <= a.step <= INT_MAX and a.rows <= INT_MAX)
    return <int>max(a.step, 1)


cdef int lapack_failed(const char* task, int info) except -1 with gil

cdef void fill(Matrix out, double value) noexcept nogil
cdef void identity(Matrix out) noexcept nogil
cdef void copy(Matrix source, Matrix out) noexcept nogil
cdef void transpose(Matrix source, Matrix out) noexcept nogil
cdef void rescale(Matrix out, double factor) noexcept nogil
cdef void add(double factor, Matrix source, Matrix out) noexcept nogil
cdef void add_to_diagonal(Matrix out, double value) noexcept nogil
cdef void mirror_lower(Matrix out) noexcept nogil
cdef void mirror_upper(Matrix out, Py_ssize_t n_columns) noexcept nogil
cdef double inner(Matrix first, Matrix second) noexcept nogil

cdef void multiply(
    Matrix a, Matrix b, Matrix out, double alpha=*, double beta=*
) noexcept nogil
cdef void multiply_nt(
    Matrix a, Matrix b, Matrix out, double alpha=*, double beta=*
) noexcept nogil
cdef void multiply_tn(
    Matrix a, Matrix b, Matrix out, double alpha=*, double beta=*
) noexcept nogil
cdef void multiply_lower(Matrix lower, Matrix rows, bint transposed) noexcept nogil
cdef void add_single_product(Matrix a, Matrix b, bint transpose_b, Matrix out) noexcept nogil
cdef void gram_lower(
    Matrix a, bint of_columns, Matrix out, double alpha=*, double beta=*
) noexcept nogil
cdef void add_gram_upper(Matrix a, bint of_columns, Matrix out) noexcept nogil
cdef void single_gram_upper(
    float* a, Py_ssize_t step, Py_ssize_t length, bint of_columns, float* out, Py_ssize_t size,
    float beta,
) noexcept nogil

cdef bint cholesky(Matrix a) noexcept nogil
cdef Py_ssize_t pivoted_cholesky(
    Matrix a, int* order, double tolerance, Workspace work
) except -1 nogil
cdef void solve_lower(Matrix lower, Matrix rows, bint transposed) noexcept nogil
cdef int invert_lower(Matrix lower) except -1 nogil
cdef int orthonormalise(Matrix rows, Workspace work, Matrix* factor=*) except -1 nogil
cdef void remove_span(Matrix basis, Matrix rows, Matrix overlap) noexcept nogil
