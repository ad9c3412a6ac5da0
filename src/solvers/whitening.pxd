from predvar._core.workspace cimport Matrix, Workspace


cdef class Channels:
    cdef readonly object mean, scale, correlation
    cdef Workspace memory
    cdef Matrix offset, gain, tolerance, correlation_view


cdef class Whitening:
    cdef readonly Channels channels
    cdef readonly object basis
    cdef readonly double shrinkage
    cdef readonly Py_ssize_t rank
    cdef Matrix basis_view
