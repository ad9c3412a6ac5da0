from predvar._core.workspace cimport Matrix, Workspace


cdef class Channels:
    cdef readonly object mean, scale, correlation, rounding
    cdef object shift, unit  # of the moments, to which the offset and the gain belong
    cdef Workspace memory
    cdef Matrix offset, gain  # (1, p); a standardised channel is (z - offset) * gain
    cdef Matrix tolerance  # a view of `rounding`
    cdef Matrix correlation_view


cdef class Whitening:
    cdef readonly Channels channels
    cdef readonly object basis, scale
    cdef readonly double shrinkage
    cdef readonly Py_ssize_t rank
    cdef Matrix basis_view

    cdef int to_weights(self, Matrix basis, Matrix out, Workspace work) except -1 nogil
    cdef int to_white(self, Matrix covariances, Matrix out, Workspace work) except -1 nogil
