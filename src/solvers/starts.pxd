from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace

cdef int box_tiao(Matrix gamma, Matrix basis, double* r_squared, Workspace work) except -1 nogil
cdef int one_shot(Matrix gamma, Matrix basis, Workspace work) except -1 nogil
cdef int subspace_iteration(
    Statistics statistics, Matrix basis, bint rough, Workspace work
) except -1 nogil
