from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile
from predvar._core.workspace cimport Matrix, Workspace


# A thread's own memory.
cdef struct Scratch:
    Matrix mixed  # mix @ [v_k, ..., v_(k-s)] on one tile; in a projection, one stacked edge
    Matrix adjoint  # the series that the adjoint product multiplies a tile's rows by
    Matrix buffer  # staged rows
    Matrix unused_sums  # Staging always sums the rows, but nothing here needs that.


# The sums over one part of the tiles.
cdef struct Part:
    Matrix total
    Matrix adjoint_sums  # where rows are read uncentred, the multiples of the mean to subtract
    Scratch* scratch  # of the thread that took the part


cdef class Passes(Job):
    cdef Series series
    cdef object mean_array  # keeps the memory of `mean` alive
    cdef Matrix mean, ones
    cdef Matrix weights  # (k, p), of the last projection
    cdef Matrix offsets  # (1, k): mean @ weights.T
    cdef Matrix latent  # the last projection's series, tile after tile
    cdef Matrix mix, lag_weights  # of the adjoint product in hand; the second is transposed
    cdef Py_ssize_t n_lagged_mix, n_lagged_weights  # Their later rows are zero past lag 0.
    cdef bint in_place, is_adjoint, rough
    cdef Py_ssize_t* starts  # where each tile begins in `latent`, for one latent variable
    cdef Workspace store
    cdef Part* parts
    cdef Scratch* scratches

    cdef Py_ssize_t length_of(self, Py_ssize_t item) noexcept nogil
    cdef Matrix latent_of(self, Py_ssize_t item) noexcept nogil
    cdef void multiply_tile(
        self, Part* part, const Tile* tile, Py_ssize_t first, Matrix few
    ) noexcept nogil
    cdef void add_product(
        self, Part* part, Matrix few, Matrix large, bint transposed, Matrix out, bint single
    ) noexcept nogil
    cdef int allocate_parts(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil
    cdef int average_over_tiles(self, Matrix out) except -1 nogil
    cdef void project_tile(self, Part* part, Py_ssize_t item) noexcept nogil
    cdef void adjoint_tile(self, Part* part, Py_ssize_t item) noexcept nogil
    cdef int reserve(self, Matrix weights) except -1 nogil
    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil
    cdef int adjoint_product(self, Matrix mix, Matrix lag_weights, Matrix out) except -1 nogil
