from predvar._core.whitening cimport Whitening
from predvar._core.workspace cimport Matrix, Workspace


cdef class Statistics:
    cdef readonly Whitening whitening
    cdef readonly Py_ssize_t order, rank, n_windows
    cdef Matrix moments  # the white lagged covariance; its data is NULL on the data route
    cdef Workspace store  # holds what the last projection left for `adjoint_product`
    cdef bint rough  # A caller sets this while it needs only a few digits.

    cdef int project(self, Matrix basis, Matrix gamma, Workspace work) except -1 nogil
    cdef int adjoint_product(
        self, Matrix mix, Matrix lag_weights, Matrix out, Workspace work
    ) except -1 nogil
