from predvar._core.workspace cimport Matrix, Workspace


cdef class Observed:
    cdef Workspace work
    cdef Matrix dense, diagonal, factors  # the precision
    cdef Matrix root, gathered, cross  # of the present gaps
    cdef Py_ssize_t* gaps
    cdef Py_ssize_t n_channels, n_gaps, width, mark
    cdef bint is_dense

    cdef bint has_gaps(self, const unsigned char* missing) noexcept nogil
    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil
    cdef void whiten(self, Matrix rows, Matrix out) noexcept nogil
    cdef void whiten_gathered(self, Matrix out) noexcept nogil
    cdef int reduce_diagonal(self, double* diagonal) except -1 nogil
    cdef int reduce_rows(self, Matrix white, Matrix rows) except -1 nogil
