from predvar._core.workspace cimport Matrix, Workspace


# How an iteration ended.
cdef struct Outcome:
    Py_ssize_t n_iter
    bint converged


cdef int factor_definite(Matrix covariance, Matrix factor) except -1 nogil
cdef int factor_past(Matrix gamma, Matrix factor, Matrix explained) except -1 nogil
cdef double regress(Matrix gamma, Matrix residual_filter, Matrix root, Workspace work) \
    except? 1e300 nogil
cdef int regress_alone(Matrix gamma, Py_ssize_t k, Py_ssize_t variable, Matrix taps,
                       Workspace work) except -1 nogil
cdef int change_basis(Matrix gamma, Matrix change, Matrix out, Workspace work) except -1 nogil
cdef void weigh(Matrix residual_filter, Matrix root, Matrix weighted, Matrix scratch) noexcept nogil
cdef double distance(Matrix basis, Matrix other, Workspace work) except -1 nogil
