from predvar._core.workspace cimport Matrix, Workspace


cdef class Solution:
    cdef readonly object weights, loadings, coefs, innovation_cov, gamma
    cdef readonly object basis  # (l, rank), in the white coordinates of the statistics
    cdef public Py_ssize_t n_iter
    cdef public bint converged
    cdef Matrix weights_view, loadings_view, coefs_view, innovation_view, gamma_view
    cdef bint univariate

    cdef int canonicalise(
        self, Matrix weights, Matrix cross, Matrix scale, Workspace work
    ) except -1 nogil
    cdef int write_weights_and_loadings(
        self, Matrix weights, Matrix cross, Matrix scale, Matrix change, Matrix rotation,
        Workspace work,
    ) except -1 nogil
