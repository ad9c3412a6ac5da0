from predvar._core.workspace cimport Matrix, Workspace

cdef int eigen(Matrix a, double* values, Workspace work) except -1 nogil
cdef int eigenvectors(Matrix a, bint largest, Matrix out, double* values, Workspace work) \
    except -1 nogil
