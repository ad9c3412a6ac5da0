from libc.string cimport memcpy

from predvar._core.workspace cimport Matrix, Workspace


cdef extern from "staging.h" nogil:
    ctypedef struct cells:
        const char* data
        Py_ssize_t row_step, column_step
        char kind, size, swapped

    double read_cell(const cells* source, Py_ssize_t row, Py_ssize_t column)


# Consecutive windows. `source` starts `order` rows before the first window's own row.
cdef struct Tile:
    cells source
    Py_ssize_t n_windows
    bint opens, closes  # whether it is the first, or the last, tile of its segment


cdef class Series:
    cdef object arrays
    cdef Workspace memory
    cdef Tile* tiles
    cdef Py_ssize_t n_tiles, tile_rows
    cdef readonly Py_ssize_t n_channels, order, n_windows, n_segments

    cdef void survey(self, double* shift, double* unit, double least) noexcept nogil
    cdef int widen(self, const double* shift, double* unit, Workspace work) except -1 nogil


cdef inline double cell(const cells* source, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    """Read one value of any type; a native double takes no call."""
    cdef double value
    if source.size != 8 or source.kind != b"f" or source.swapped:
        return read_cell(source, row, column)
    memcpy(&value, source.data + row * source.row_step + column * source.column_step, 8)
    return value


cdef inline Tile band_of(const Tile* tile, Py_ssize_t left) noexcept nogil:
    """The same rows, from this channel on."""
    cdef Tile band = tile[0]
    band.source.data += left * band.source.column_step
    return band


cdef bint runs_down_columns(const Tile* tile) noexcept nogil
cdef void stage_rows(
    const Tile* tile, Py_ssize_t first, const double* shift, const double* gain,
    Matrix out, bint transposed, double* sums, double* squares=*,
) noexcept nogil
