from predvar._core.whitening cimport Whitening
from predvar._core.workspace cimport Matrix, Workspace


cdef class Statistics:
    cdef readonly Whitening whitening
    cdef readonly Py_ssize_t order, rank, n_windows
    cdef Matrix moments  # the white lagged covariance; its data is NULL on the data route
    cdef Workspace store
    cdef bint rough  # a caller that needs few digits says so here

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil
    cdef int pull(self, Matrix mix, Matrix spread, Matrix out, Workspace work) except -1 nogil
