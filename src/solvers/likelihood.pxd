from predvar._core.latent cimport Outcome
from predvar._core.routes cimport Statistics
from predvar._core.workspace cimport Matrix, Workspace

cdef int minimise(
    Statistics statistics, Matrix basis, Matrix gamma, double tol, Py_ssize_t max_iter,
    Outcome* outcome, Workspace work,
) except -1 nogil
