from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace


# An approximate inverse Hessian: one l x l block for each direction outside the basis.
cdef struct Curvature:
    Matrix directions  # (n, rank); with no rows, one block serves every direction
    Matrix autocovariances  # (n, (s + 1)^2): each direction's own lagged covariance
    Matrix inverses  # (n l, l): the inverted blocks, one below the other
    Matrix white_inverse  # (l, l): the inverted block of a direction that is white noise


cdef int allocate(Curvature* curvature, Py_ssize_t k, Workspace work) except -1 nogil
cdef int find_directions(
    Curvature* curvature, Statistics statistics, Matrix basis, Workspace work
) except -1 nogil
cdef int update(
    Curvature* curvature, Matrix residual_filter, Matrix weighted, Workspace work
) except -1 nogil
cdef int precondition(Curvature* curvature, Matrix rows, Workspace work) except -1 nogil
