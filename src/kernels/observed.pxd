from predvar._core.workspace cimport Matrix, Workspace


cdef class MarginalPrecision:
    cdef Workspace work  # what is taken from it lasts until the next `set_gaps`
    cdef Py_ssize_t permanent_blocks  # the blocks of `work` that outlast `set_gaps`
    cdef Py_ssize_t n_channels

    # M is `dense`, or else diag(diagonal) - factors @ factors.T.
    cdef bint is_dense
    cdef Matrix dense  # (p, p)
    cdef Matrix diagonal  # (1, p)
    cdef Matrix factors  # (p, r)

    # The rest belongs to the present gaps m.
    cdef Py_ssize_t* gaps  # the missing channels, in ascending order
    cdef Py_ssize_t n_gaps  # -1 until gaps are set
    cdef Py_ssize_t width  # the length of a whitened row
    cdef Matrix root  # the Cholesky factor of M[m, m], or of the capacitance matrix
    cdef Matrix gap_factors  # (n_gaps, r) factors[m] / sqrt(diagonal[m])
    cdef Matrix cross  # the rows of M, or of factors.T, after `whiten`

    cdef bint has_same_gaps(self, const unsigned char* missing) noexcept nogil
    cdef int set_gaps(self, const unsigned char* missing) except -1 nogil
    cdef int gather_dense_block(self, Py_ssize_t n_gaps) except -1 nogil
    cdef int form_capacitance(self, Py_ssize_t n_gaps) except -1 nogil
    cdef void whiten(self, Matrix rows, Matrix out) noexcept nogil
    cdef void whiten_gathered(self, Matrix out) noexcept nogil
    cdef int marginalise_diagonal(self, double* diagonal) except -1 nogil
    cdef int marginalise_rows(self, Matrix whitened, Matrix rows) except -1 nogil
