from predvar._core.workspace cimport Matrix, Workspace


cdef class Parameters:
    cdef readonly object weights, loadings, coefs, innovation_cov, gamma
    cdef Matrix weights_view, loadings_view, coefs_view, innovation_view, gamma_view
    cdef bint univariate

    cdef int settle(self, Matrix weights, Matrix cross, Matrix scale, Workspace work) \
        except -1 nogil
