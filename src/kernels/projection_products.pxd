from predvar._core.parallel cimport Job
from predvar._core.series cimport Series, Tile
from predvar._core.workspace cimport Matrix, Workspace


cdef struct Scratch:
    Matrix mixed, spread, buffer, unused_sums


cdef struct Part:
    Matrix total, level
    Scratch* scratch  # of the thread that took the part


cdef class Passes(Job):
    cdef Series series
    cdef object centre
    cdef Matrix mean, ones, weights, offsets, latent, mix, spread
    cdef bint in_place, pulling, rough
    cdef Py_ssize_t n_mixing, n_spreading  # rows of the mix and of the spread that have lags
    cdef Py_ssize_t* starts
    cdef Workspace store
    cdef Part* parts
    cdef Scratch* scratches

    cdef Py_ssize_t length_of(self, Py_ssize_t item) noexcept nogil
    cdef Matrix latent_of(self, Py_ssize_t item) noexcept nogil
    cdef void multiply_tile(
        self, Part* part, const Tile* tile, Py_ssize_t first, Matrix few
    ) noexcept nogil
    cdef void apply(
        self, Part* part, Matrix few, Matrix large, bint turn, Matrix out, bint single
    ) noexcept nogil
    cdef int prepare(self, Py_ssize_t rows, Py_ssize_t columns) except -1 nogil
    cdef int gather(self, Matrix out) except -1 nogil
    cdef void project_tile(self, Part* part, Py_ssize_t item) noexcept nogil
    cdef void pull_tile(self, Part* part, Py_ssize_t item) noexcept nogil
    cdef int reserve(self, Matrix weights) except -1 nogil
    cdef int project(self, Matrix weights, Matrix gamma) except -1 nogil
    cdef int pull(self, Matrix mix, Matrix spread, Matrix out) except -1 nogil
