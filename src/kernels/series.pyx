"""How the kernels read the caller's arrays, whatever their type and layout.

A `Series` cuts unbroken segments of rows into tiles, which threads share out. To stage some rows is
to copy them, shifted and scaled, into a small buffer of native floats (see staging.c).
"""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.float cimport DBL_MIN
from libc.math cimport fabs

from predvar._core.skinny cimport KERNEL_ROWS
from predvar._core.workspace cimport Matrix, Workspace, check


cdef extern from "staging.h" nogil:
    ctypedef struct staged:
        void* data
        Py_ssize_t row_step, column_step
        double* squares

    void stage(
        const cells* source, Py_ssize_t rows, Py_ssize_t columns, const double* shift,
        const double* gain, const staged* out, double* sums,
    )


# A tile has up to about this many windows, which is long enough for BLAS.
cdef Py_ssize_t TILE_WINDOWS = 504
# A segment is cut into at least this many tiles, unless they would be too short.
cdef Py_ssize_t MIN_TILES = 4
# A tile with fewer windows than this would be mostly its neighbour's history.
cdef Py_ssize_t MIN_TILE_WINDOWS = 96

cdef enum:
    GUESS_ROWS = 32  # This many rows are enough to guess a centre and a spread.
    GUESS_STRIDE = 157  # They lie this far apart: a prime, to stay out of step with any period.


cdef cells describe(object array, Py_ssize_t n_channels, Py_ssize_t* n_rows) except *:
    """Return the layout of a real 2-D array, which must outlive it, and set `n_rows`."""
    cdef Py_buffer buffer
    cdef cells source
    dtype = array.dtype
    source.kind = ord(dtype.kind)
    if source.kind == b"b":  # A boolean is read as an unsigned byte.
        source.kind = b"u"
    source.size = dtype.itemsize
    source.swapped = not dtype.isnative
    cdef bint is_integer = source.kind == b"i" or source.kind == b"u"
    cdef bint is_float = source.kind == b"f" and source.size >= 4
    if source.size > 8 or not (is_integer or is_float):
        raise TypeError(f"Cannot read values of type {dtype}.")
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES)
    try:
        if buffer.ndim != 2 or buffer.shape[1] != n_channels:
            raise ValueError("Every array must be 2-D, with the same channels.")
        source.data = <const char*>buffer.buf
        source.row_step = buffer.strides[0]
        source.column_step = buffer.strides[1]
        n_rows[0] = buffer.shape[0]
    finally:
        PyBuffer_Release(&buffer)
    return source


cdef Py_ssize_t tile_length(Py_ssize_t n_windows) noexcept:
    """Return a length that cuts a segment into an even number of nearly equal tiles.

    Threads then end together. The length is a multiple of KERNEL_ROWS, unless one tile holds all.
    """
    cdef Py_ssize_t count = 2 * ((n_windows - 1) // (2 * TILE_WINDOWS) + 1)
    if n_windows < 2 * MIN_TILE_WINDOWS:
        return n_windows
    count = max(count, min(MIN_TILES, n_windows // (2 * MIN_TILE_WINDOWS) * 2))
    return ((n_windows - 1) // (count * KERNEL_ROWS) + 1) * KERNEL_ROWS


cdef class Series:
    """The windows of `order + 1` rows that lie within any one of the given 2-D arrays.

    Tiles have `tile_windows` windows if that is given, and otherwise a length that suits threads.
    """

    def __init__(self, segments, Py_ssize_t order, Py_ssize_t tile_windows=0):
        cdef Py_ssize_t capacity = 0
        cdef Py_ssize_t n_rows, n_windows, length, count, index, first
        cdef cells source
        cdef Tile* tile
        self.arrays = tuple(segments)
        self.n_channels = self.arrays[0].shape[1]
        self.order = order
        self.n_segments = len(self.arrays)
        for array in self.arrays:
            capacity += len(array) // (tile_windows or TILE_WINDOWS) + MIN_TILES
        self.memory = Workspace()
        self.tiles = <Tile*>self.memory.take(capacity * sizeof(Tile))
        for array in self.arrays:
            source = describe(array, self.n_channels, &n_rows)
            n_windows = n_rows - order
            if n_windows < 1 or order < 0 or self.n_channels < 1:
                raise ValueError("Every array must hold at least one window.")
            length = tile_windows or tile_length(n_windows)
            count = (n_windows + length - 1) // length
            for index in range(count):
                first = index * length
                tile = &self.tiles[self.n_tiles + index]
                tile.source = source
                tile.source.data += first * source.row_step
                tile.n_windows = min(length, n_windows - first)
                tile.starts_segment = index == 0
                tile.ends_segment = index == count - 1
                self.tile_rows = max(self.tile_rows, tile.n_windows + order)
            self.n_tiles += count
            self.n_windows += n_windows

    cdef void guess_shift_and_unit(
        self, double* shift, double* unit, double fallback
    ) noexcept nogil:
        """Guess each channel's centre and spread from a few rows.

        If those rows are all 0, the unit is `fallback`. Sums taken about this shift and in this
        unit do not cancel, and overflow only if the guess missed a vast outlier.
        """
        cdef Py_ssize_t n = min(<Py_ssize_t>GUESS_ROWS, self.n_windows)
        cdef Py_ssize_t i, j
        cdef Tile* tile
        cdef double origin, difference
        cdef const cells* sources[GUESS_ROWS]
        cdef Py_ssize_t rows[GUESS_ROWS]
        for i in range(n):
            tile = &self.tiles[i * self.n_tiles // n]
            sources[i] = &tile.source
            rows[i] = self.order + i * GUESS_STRIDE % tile.n_windows
        for j in range(self.n_channels):
            origin = read_cell(&self.tiles[0].source, 0, j)
            shift[j] = 0
            unit[j] = 0
            for i in range(n):
                difference = read_cell(sources[i], rows[i], j) - origin
                shift[j] += difference / n
                unit[j] = max(unit[j], fabs(difference))
            shift[j] += origin
            if unit[j] == 0:
                unit[j] = fabs(origin) if origin != 0 else fallback
            unit[j] = max(unit[j], DBL_MIN)  # so that its reciprocal is finite

    cdef int widen_unit(self, const double* shift, double* unit, Workspace work) except -1 nogil:
        """Raise each unit to the channel's largest distance from its shift."""
        cdef Py_ssize_t i, j, row
        cdef double value
        for i in range(self.n_tiles):
            work.poll(b"outliers", i, self.n_tiles)
            for row in range(self.tiles[i].n_windows + self.order):
                for j in range(self.n_channels):
                    value = read_cell(&self.tiles[i].source, row, j)
                    unit[j] = max(unit[j], fabs(value - shift[j]))
        return 0


cdef bint runs_down_columns(const Tile* tile) noexcept nogil:
    """Return whether a channel's values lie closer in memory than a row's, as in Fortran order."""
    return fabs(tile.source.row_step) < fabs(tile.source.column_step)


cdef void stage_rows(
    const Tile* tile, Py_ssize_t first, const double* shift, const double* gain,
    Matrix out, bint transposed, double* sums, double* squares=NULL,
) noexcept nogil:
    """Fill `out`, or its transpose, with (rows - shift) * gain; add the column totals to `sums`.


    The rows are the tile's, from `first` on. If `squares` is given, `out` points at float32 values,
    and their squares are added to `squares` before they are rounded.
    """
    cdef cells source = tile.source
    cdef staged target
    check(first >= 0)
    source.data += first * source.row_step
    target.data = out.data
    target.squares = squares
    if transposed:
        target.row_step = 1
        target.column_step = out.step
        stage(&source, out.columns, out.rows, shift, gain, &target, sums)
    else:
        target.row_step = out.step
        target.column_step = 1
        stage(&source, out.rows, out.columns, shift, gain, &target, sums)
