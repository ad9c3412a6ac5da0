from libc.string cimport memcpy

from predvar._core.workspace cimport Matrix, Workspace, matrix


cdef extern from "staging.h" nogil:
    # Where the values of a 2-D array lie, and their type. The steps are in bytes.
    ctypedef struct cells:
        const char* data
        Py_ssize_t row_step, column_step
        char kind, size, swapped

    double read_cell(const cells* source, Py_ssize_t row, Py_ssize_t column)


# Consecutive windows. `source` starts `order` rows before the first window's own row.
cdef struct Tile:
    cells source
    Py_ssize_t n_windows
    bint starts_segment, ends_segment


cdef class Series:
    cdef object arrays  # keeps the tiles' memory alive
    cdef Workspace memory
    cdef Tile* tiles
    cdef Py_ssize_t n_tiles
    cdef Py_ssize_t tile_rows  # the rows of the longest tile, with its `order` rows of history
    cdef readonly Py_ssize_t n_channels, order, n_windows, n_segments

    cdef void guess_shift_and_unit(
        self, double* shift, double* unit, double fallback
    ) noexcept nogil
    cdef int widen_unit(self, const double* shift, double* unit, Workspace work) except -1 nogil


cdef inline double cell(const cells* source, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    """Read one value of any type; a native double takes no call."""
    cdef double value
    if source.size != 8 or source.kind != b"f" or source.swapped:
        return read_cell(source, row, column)
    memcpy(&value, source.data + row * source.row_step + column * source.column_step, 8)
    return value


cdef inline Tile band_of(const Tile* tile, Py_ssize_t left) noexcept nogil:
    """Return a tile of the same rows, from the channel `left` on."""
    cdef Tile band = tile[0]
    band.source.data += left * band.source.column_step
    return band


cdef inline Matrix oriented(
    double* data, Py_ssize_t n_rows, Py_ssize_t n_channels, bint transposed
) noexcept nogil:
    """Return a contiguous matrix (n_rows, n_channels), or (n_channels, n_rows) if `transposed`."""
    if transposed:
        return matrix(data, n_channels, n_rows)
    return matrix(data, n_rows, n_channels)


cdef inline Py_ssize_t outer_step(const Tile* tile, bint transposed) noexcept nogil:
    """Return the number of cells between a tile's rows, or between its channels if `transposed`."""
    return (tile.source.column_step if transposed else tile.source.row_step) // tile.source.size


cdef inline bint is_plain_float(const Tile* tile, bint transposed) noexcept nogil:
    """Return whether the kernels can read a tile, or its transpose, without a copy.

    Its cells must be native, aligned floats, and adjacent along the inner axis.
    """
    cdef Py_ssize_t size = tile.source.size
    cdef Py_ssize_t inner = tile.source.row_step if transposed else tile.source.column_step
    cdef Py_ssize_t outer = tile.source.column_step if transposed else tile.source.row_step
    if tile.source.kind != b"f" or tile.source.swapped:
        return False
    return inner == size and outer % size == 0 and <size_t>tile.source.data % size == 0


cdef cells describe(object array, Py_ssize_t n_channels, Py_ssize_t* n_rows) except *
cdef bint runs_down_columns(const Tile* tile) noexcept nogil
cdef void stage_rows(
    const Tile* tile, Py_ssize_t first, const double* shift, const double* gain,
    Matrix out, bint transposed, double* sums, double* squares=*,
) noexcept nogil
